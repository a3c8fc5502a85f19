"""Latent classes from frames, with counts and keys."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import entropy

import crosstally as ct

ITEMS = list("ABCD")


def subjects():
    rng = np.random.default_rng(0)
    answers = np.where(rng.random((400, 4)) < np.where(rng.random((400, 1)) < 0.4, 0.85, 0.2), "yes", "no")
    data = pd.DataFrame(answers, columns=ITEMS).mask(rng.random((400, 4)) < 0.05)
    data.loc[7, ITEMS] = None
    return data.assign(site=rng.choice(["east", "west"], 400, p=[0.7, 0.3]), name=np.arange(400))


def test_each_key_equals_its_rows_alone():
    data = subjects()
    fits = ct.latent_class(data, 2, items=ITEMS, by="site")
    for site, rows in data.groupby("site"):
        alone, fit = ct.latent_class(n_classes=2, responses=rows[ITEMS]), fits.loc[site]
        assert (fit.loglik, fit.entropy) == (alone.loglik, alone.entropy)
        assert_array_equal(fit.posterior, alone.posterior)
        assert_array_equal(fits.predict()[rows.index], alone.posterior)


def test_a_count_stands_for_that_many_rows():
    data = subjects()
    patterns = data.groupby(["site", *ITEMS], dropna=False).size().reset_index(name="n")
    want, got = ct.latent_class(data, 2, items=ITEMS, by="site"), ct.latent_class(patterns, 2, weights="n", by="site")
    assert_allclose([got.loglik, got.bic, got.entropy, got.n], [want.loglik, want.bic, want.entropy, want.n], 1e-12)


def test_entropy_is_that_of_the_posteriors():
    data = subjects()[ITEMS]
    fit = ct.latent_class(n_classes=2, responses=data)
    assert fit.entropy == pytest.approx(1 - entropy(np.delete(fit.posterior, 7, 0), base=2, axis=1).mean())
    complete = data.dropna()
    by_table, by_rows = ct.latent_class(ct.tabulate(complete, ITEMS), 2), ct.latent_class(data=complete, n_classes=2)
    assert by_table.entropy == pytest.approx(by_rows.entropy)
    assert np.isnan(ct.latent_class(data=data, n_classes=1).entropy)


def test_a_bad_count_costs_only_its_own_fit():
    data = subjects().assign(n=1.0)
    east, west = (data.index[data["site"] == site][0] for site in ("east", "west"))
    data.loc[[east, west], "n"] = [np.nan, -1]
    with pytest.warns(ct.FitWarning, match="'n'.*negative"):
        fits = ct.latent_class(data, 2, items=ITEMS, weights="n", by="site")
    assert (fits.status[1], fits.n_dropped.tolist()) == (ct.Status.INVALID, [1, 0])
    assert fits.loglik[0] == ct.latent_class(data.drop(east), 2, items=ITEMS, by="site").loglik[0]
    with pytest.raises(ValueError, match="'n' stands twice"):
        ct.latent_class(data, 2, items=[*ITEMS, "n"], weights="n")
