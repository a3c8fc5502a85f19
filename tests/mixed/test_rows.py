"""Predictions, residuals and draws."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.tour import clean_frame

DATA = clean_frame().sample(frac=1, random_state=0).reset_index(drop=True)
RIGHT = "~ visit + (visit | subject)"
Y = np.array([DATA["level"], DATA["level"] * DATA["weight"]])
Y[1, 5] = np.nan


def test_a_new_level_has_no_effect_and_a_missing_one_no_prediction():
    fit = ct.mixed_model("level ~ visit + (1 | subject/site)", DATA)
    new = {"visit": [0] * 4, "subject": ["s01", "s01", "s99", None], "site": ["east", "south", "east", "east"]}
    subject, within = fit.effects("subject").loc["s01"].item(), fit.effects("subject:site").loc["s01", "east"].item()
    assert_allclose(fit.predict(pl.DataFrame(new)) - fit.coef[0], [subject + within, subject, 0, np.nan], atol=1e-12)
    assert_allclose(fit.predict({"visit": [0]}, random=False), fit.coef[:1])
    with pytest.warns(ct.DataWarning, match="another type"):
        fit.predict(new | {"subject": [1] * 4})


def test_labels_that_are_coded_within_their_fit():
    rng = np.random.default_rng(0)
    site, subject = np.divmod(rng.permutation(40_000) // 2, 10_000)
    y = rng.normal(size=(2, 10_000))[site, subject] + rng.normal(size=40_000)
    data = pd.DataFrame({"site": site, "subject": [f"s{i}" for i in subject + 5000 * site], "y": y})
    fits = ct.mixed_model("y ~ (1 | subject)", data, by="site")
    assert_array_equal(fits.predict(data[:500]), fits.predict()[:500])


def test_responses_and_keys_together():
    fits = ct.mixed_model(RIGHT, DATA, responses=Y, by="site")
    alone = [ct.mixed_model("y" + RIGHT, DATA.assign(y=y), by="site") for y in Y]
    assert_array_equal(fits.residuals(), [fit.residuals() for fit in alone])
    assert_array_equal(fits.predict(DATA[:9]), [fit.predict(DATA[:9]) for fit in alone])
    assert_array_equal(fits.loc["west"].predict(), [fit.loc["west"].predict() for fit in alone])
    assert fits.predict(DATA[:9].drop(columns="site")).shape == (6, 9)
    assert fits.simulate(3).shape == (2, 3, 240)
    with pytest.warns(ct.DataWarning, match="no fit"):
        assert np.isnan(fits.predict(DATA[:1].assign(site="south"))).all()


def test_a_level_that_a_fit_lacks_has_no_prediction_there():
    data = DATA[(DATA["site"] != "east") | (DATA["grade"] != "a")]
    fits = ct.mixed_model("level ~ grade + (1 | subject)", data, by="site")
    alone = ct.mixed_model("level ~ grade + (1 | subject)", data[data["site"] == "east"])
    assert_allclose(fits[0].predict(), alone.predict())
    assert_array_equal(np.isnan(fits.predict(DATA)), ~DATA.index.isin(data.index))


def test_a_result_holds_nothing_that_its_caller_can_change():
    y, columns = Y.copy(), {name: DATA[name].to_numpy(np.float64, copy=True) for name in ("visit", "weight", "dose")}
    columns["subject"] = pd.factorize(DATA["subject"])[0]
    fits = ct.mixed_model(RIGHT, columns, responses=y, weights="weight", offset="dose")
    before = fits.residuals("pearson"), fits.simulate(2)
    for array in (y, *columns.values()):
        array[...] = 0
    for fit in (fits, pickle.loads(pickle.dumps(fits))):
        assert_array_equal(fit.residuals("pearson"), before[0])
        assert_array_equal(fit.simulate(2), before[1])


@pytest.mark.parametrize("by", [None, "site"])
def test_a_large_array_of_responses_is_asked_for_again(by, monkeypatch):
    kept = ct.mixed_model(RIGHT, DATA, responses=Y, by=by)
    monkeypatch.setattr("crosstally._mixed.rows.MAX_KEPT_RESPONSES", Y.size - 1)
    fits = ct.mixed_model(RIGHT, DATA, responses=Y, by=by)
    assert_array_equal(fits.predict(), kept.predict())
    assert_array_equal(fits.residuals(responses=Y), kept.residuals())
    with pytest.raises(ValueError, match=r"residuals\(responses="):
        fits.residuals()
    with pytest.raises(ValueError, match=r"shape \(240,\)"):
        fits[0].residuals(responses=Y)
    assert_array_equal(fits[1].residuals(responses=Y[1]), kept[1].residuals())
    labelled = pd.DataFrame(Y, ["b", "a"], [f"cell {i}" for i in range(240)])
    fits = ct.mixed_model(RIGHT, DATA.set_axis(labelled.columns), responses=labelled, by=by)
    assert_array_equal(fits.residuals(responses=labelled.iloc[::-1, ::-1]), kept.residuals())
    assert_array_equal(fits[1].residuals(responses=labelled.loc["a"][::-1]), kept[1].residuals())
    named = ct.mixed_model(RIGHT, DATA.assign(a=Y[0], b=Y[1]), responses=["a", "b"], by=by)
    assert_array_equal(named.residuals(), kept.residuals())


@pytest.mark.parametrize("options", [{"weights": "weight"}, {"variances": "weight"}])
def test_gaussian_draws_have_the_moments_of_the_model(options):
    data = DATA.assign(year=DATA["visit"] + 2020)[:80]
    fit = ct.mixed_model("level ~ visit + (year | subject) + (1 | dose)", data, **options)
    Z = np.column_stack([np.ones(80), data["year"]])
    same = {name: np.equal.outer(data[name].to_numpy(), data[name].to_numpy()) for name in fit.omega}
    V = Z @ fit.omega["subject"] @ Z.T * same["subject"] + fit.omega["dose"] * same["dose"]
    V += np.diag(fit.scale / data["weight"] if "weights" in options else data["weight"])
    n = 20_000
    white = np.linalg.solve(np.linalg.cholesky(V), (fit.simulate(n) - fit.predict(random=False)).T)
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(n)
    assert np.abs(white @ white.T / n - np.eye(80)).max() < 6 / np.sqrt(n)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_other_draws_have_the_moments_of_the_model_and_can_be_refitted(family):
    herds, binomial = ct.datasets.load("herds"), family == "binomial"
    options = {"family": family, "trials": "size" if binomial else None}
    fit = ct.mixed_model("cases ~ period + (1 | herd)", herds, **options)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    eta = fit.coef[0] + fit.coef[1] * herds[["period"]].to_numpy() + np.sqrt(fit.omega["herd"][0, 0]) * nodes
    size = herds[["size"]].to_numpy()
    mean = size / (1 + np.exp(-eta)) if binomial else np.exp(eta)
    variance = mean + mean**2 * (-1 / size if binomial else np.nan_to_num(1 / fit.theta))
    drawn = fit.simulate(20_000, seed=3)
    for power, moment in ((1, mean), (2, variance + mean**2)):
        error = (drawn**power).mean(axis=0) - moment @ weights / weights.sum()
        assert (np.abs(error) < 5 * (drawn**power).std(axis=0) / np.sqrt(len(drawn))).all()
    assert_array_equal(fit.simulate(3, seed=3), drawn[:3])
    assert ct.mixed_model("~ period + (1 | herd)", herds, responses=drawn[:3], **options).ok.all()


def test_the_fits_of_a_batch_are_drawn_independently():
    drawn = ct.mixed_model(RIGHT, DATA, responses=[Y[0], Y[0]]).simulate(2000)
    assert abs(np.corrcoef(drawn[:, :, 0])[0, 1]) < 0.1


def test_too_many_draws_are_refused():
    with pytest.raises(ValueError, match="limit"):
        ct.mixed_model("level" + RIGHT, DATA).simulate(10**8)


@pytest.mark.parametrize("n_levels", [128, 129, 2**15 + 1])
def test_long_columns_with_many_levels_are_kept_whole(n_levels):
    rng = np.random.default_rng(0)
    level = np.arange(100_003) % n_levels
    data = pd.DataFrame({"level": level, "y": rng.normal(size=n_levels)[level] + rng.normal(size=len(level))})
    fit = ct.mixed_model("y ~ 0 + (1 | level)", data, threads=2)
    assert_array_equal(fit.residuals(), data["y"] - fit.effects("level")["Intercept"].to_numpy()[level])
