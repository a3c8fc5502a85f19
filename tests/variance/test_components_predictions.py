"""Predictions and residuals of variance components, from the effects that the fit reports."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.tour import clean_frame

DATA = clean_frame().sample(frac=1, random_state=0)
FORMULA = "level ~ dose + (1 | subject) + (1 | visit)"


def by_hand(fit, data):
    effects = sum(data[name].map(fit.effects(name)).fillna(0) for name in ("subject", "visit"))
    return (fit.coef[0] + fit.coef[1] * data["dose"] + effects).to_numpy()


def test_pastes_are_as_in_lme4():
    fit = ct.variance_components("strength ~ (1 | batch/cask)", ct.datasets.load("pastes"))
    assert_allclose(fit.predict()[[0, 2, 59]], [62.62866462, 61.18662875, 57.81845873], atol=1e-4)
    assert_allclose(fit.residuals()[[0, 2, 59]], [0.1713353823, -1.086628748, -1.21845873], atol=1e-4)


@pytest.mark.parametrize("method", ["reml", "anova"])
def test_each_row_has_the_effects_of_its_own_key(method):
    fits = ct.variance_components(FORMULA, DATA, by="site", method=method)
    for site, fit in zip(fits.keys, fits, strict=True):
        own = (DATA["site"] == site).to_numpy()
        assert_allclose(fits.predict()[own], by_hand(fit, DATA[own]))
        assert_array_equal(fit.predict(), fits.predict()[own])
    assert_allclose(fits.predict(DATA), fits.predict())
    assert_allclose(fits.residuals(), DATA["level"] - fits.predict())


@pytest.mark.parametrize("scaled", [True, False])
def test_pearson_residuals_take_the_weights_of_the_fit(scaled):
    data = DATA.assign(weight=DATA["weight"].where(DATA["dose"] > 1, 0))
    fits = ct.variance_components(FORMULA, data, weights="weight", scale_weights=scaled, by="site")
    weights = data["weight"].where(data["weight"] > 0)
    weights /= weights.groupby(data["site"]).transform("mean") if scaled else 1
    assert_allclose(fits.residuals("pearson"), (data["level"] - fits.predict()) * np.sqrt(weights))
    assert_array_equal(np.isnan(fits.predict()), weights.isna())


def test_a_fit_to_arrays_keeps_its_own_rows():
    fit = ct.variance_components(FORMULA, DATA)
    y, X = np.tile(DATA["level"], (2, 1)), np.column_stack([np.ones(240), DATA["dose"]])
    labels = [pd.factorize(DATA[name])[0] for name in ("subject", "visit")]
    arrays = ct.variance_components(y, X, random=labels)
    assert_allclose(arrays.predict(X[:3], random=False), [fit.predict(random=False)[:3]] * 2)
    with pytest.raises(ValueError, match="random=False"):
        arrays.predict(X)
    for array in (y, X, *labels):
        array[...] = 0
    assert_allclose(arrays.residuals(), [fit.residuals()] * 2, atol=1e-8)


def test_a_result_of_the_first_release_says_that_it_lacks_its_rows():
    stored = pickle.loads(lzma.decompress((Path(__file__).parents[1] / "stored/format-1.pickle.xz").read_bytes()))
    for method in (stored["variance_components by"].predict, stored["variance_components"].residuals):
        with pytest.raises(ValueError, match="stored without its rows"):
            method()


def test_refusals_of_random_terms_name_mixed_model():
    with pytest.raises(ValueError, match=r"\(dose \| subject\).*mixed_model"):
        ct.variance_components("level ~ dose + (dose | subject)", DATA)
    with pytest.raises(ValueError, match=r"groups=.*mixed_model"):
        ct.gee("level ~ dose + (1 | subject)", DATA, groups="subject")
