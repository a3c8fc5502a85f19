"""`repeated_agreement` with masks, more raters and Koch's rule; and its kappas."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from crosstally import Status
from tests.agreement import plain_observers as plain
from tests.agreement.plain_repeated import MODELS
from tests.helpers import assert_same_bits, assert_well_behaved

METHODS = ("ml", "latent", "wls")


def simulated(k, raters, seed=0):
    weight = np.ones(k**raters)
    weight[:: (k**raters - 1) // (k - 1)] = 4
    return np.random.default_rng(seed).poisson(6 * np.outer(weight, weight)) + 1.0


def masks(k, raters):
    """Agreement on all categories but the last, or on both of two; and one cell of systematic disagreement."""
    agree, systematic = np.zeros((2, *[k] * raters), bool)
    agree[(np.arange(max(k - 1, 2)),) * raters] = True
    systematic.flat[1] = True
    return {"agree": agree, "systematic": systematic}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("k", "raters"), [(3, 2), (2, 3), (3, 3), (2, 5)])
def test_the_joint_fit_with_masks(k, raters, model):
    table, own = simulated(k, raters), masks(k, raters)
    fit = ct.repeated_agreement(table, model, raters=raters, **own)
    assert_allclose([fit.statistic, fit.df], plain.joint_fit(table, ~(own["agree"] | own["systematic"]), model), 1e-7)
    assert_allclose(fit.probability + fit.systematic_probability + fit.disagreement, 1)
    alone = ct.agreement_model(fit.margins, model, ndim=raters, constrain=False, **own)
    assert_allclose(fit.by_category, alone.by_category, atol=1e-10)
    assert (fit.kappa is None) == (raters > 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("k", "raters"), [(3, 2), (2, 3)])
def test_covariances_with_systematic_classes_are_the_delta_method(k, raters, model, method):
    call = partial(ct.repeated_agreement, model=model, raters=raters, **masks(k, raters))
    table = call(simulated(k, raters)).fitted
    fit = call(table, method=method)
    assert_allclose(fit.cov, plain.delta_cov(lambda x: call(x, method=method).probability, table), 1e-4, 1e-9)
    cov = plain.delta_cov(lambda x: np.diff(call(x, method=method).disagreement), table)
    assert_allclose(fit.equal.statistic, np.diff(fit.disagreement).item() ** 2 / cov.item(), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_mask_for_each_table(method):
    tables, own = np.array([simulated(3, 2, seed) for seed in range(3)]), masks(3, 2)
    agree = np.array([own["agree"], np.eye(3, dtype=bool), np.eye(3, dtype=bool)])
    systematic = np.array([own["systematic"], np.zeros((3, 3), bool), np.tri(3, k=-1, dtype=bool)])
    call = partial(ct.repeated_agreement, method=method, errors="ignore")
    fits = call(tables, agree=agree, systematic=systematic)
    assert fits.status.tolist() == [Status.OK, Status.OK, Status.SINGULAR]
    for i in range(3):
        assert_same_bits(fits[i], call(tables[i], agree=agree[i], systematic=systematic[i]))
    assert_well_behaved(fits)


@pytest.mark.parametrize("method", METHODS)
def test_kochs_rule(method):
    table = simulated(2, 2)
    table[1] = 0
    negative = np.where(table == 0, -0.1, table)
    fits = ct.repeated_agreement([table, 0 * table, negative], add=0.5, method=method, errors="ignore")
    by_hand = ct.repeated_agreement((table + 0.5) * table.sum() / (table.sum() + 8), method=method)
    assert fits.status.tolist() == [Status.OK, Status.TOO_FEW, Status.INVALID]
    assert_allclose([*fits.se[0], fits.statistic[0]], [*by_hand.se, by_hand.statistic])
    assert_allclose(fits.kappa[0], plain.occasion_kappas(table[None], 2)[0])


@pytest.mark.parametrize(("k", "occasions"), [(2, 3), (3, 2)])
def test_correlated_kappas(k, occasions):
    table = np.random.default_rng(k).poisson(4, [k * k] * occasions).astype(float)
    fit = ct.repeated_agreement(table, occasions=occasions)
    cov, contrasts = plain.delta_cov(partial(plain.occasion_kappas, k=k), table), np.diff(np.eye(occasions), axis=0)
    assert_allclose(fit.kappa, plain.occasion_kappas(table[None], k)[0])
    assert_allclose(fit.kappa_cov, cov, atol=1e-10)
    gaps = contrasts @ fit.kappa
    assert_allclose(fit.equal_kappa.statistic, gaps @ np.linalg.solve(contrasts @ cov @ contrasts.T, gaps), 1e-6)
    assert fit.equal_kappa.df == occasions - 1


def test_kappas_that_cannot_be_compared():
    one_category, perfect = np.zeros((2, 4, 4))
    one_category[0], perfect[::3, ::3] = [9, 2, 1, 8], [[5, 2], [3, 7]]
    fits = ct.repeated_agreement([one_category, perfect])
    assert fits.ok.all()
    assert np.isnan(fits.kappa[0]).tolist() == [True, False]
    assert_array_equal(fits.kappa_cov[1], np.zeros((2, 2)))
    assert fits.equal_kappa.status.tolist() == [Status.UNDEFINED, Status.OK]
    assert (fits.equal_kappa.df[1], fits.equal_kappa.pvalue[1]) == (0, 1)


def test_three_raters_by_label():
    columns = ["a1", "b1", "c1", "a2", "b2", "c2"]
    codes = np.random.default_rng(0).integers(0, 2, (600, 6))
    frame = pd.DataFrame(np.array(["no", "yes"])[codes], columns=columns)
    counts = np.bincount(codes @ 2 ** np.arange(5, -1, -1), minlength=64).reshape(8, 8)
    want = ct.repeated_agreement(counts, raters=3, systematic=np.arange(8).reshape(2, 2, 2) == 1)
    crosstab = pd.crosstab([frame[c] for c in columns[:3]], [frame[c] for c in columns[3:]])
    spelled = crosstab.set_axis(crosstab.index.map("/".join)).set_axis(crosstab.columns.map("/".join), axis=1)
    for tables in (ct.tabulate(frame, columns), crosstab.iloc[::-1], spelled.iloc[::-1]):
        fit = ct.repeated_agreement(tables, raters=3, systematic=[("no", "no", "yes")])
        assert fit.model == "quasi-independence"
        assert_allclose(fit.systematic_probability, want.systematic_probability)
    for tables in (ct.tabulate(frame, columns), crosstab):
        with pytest.raises(ValueError, match="raters"):
            ct.repeated_agreement(tables)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"systematic": np.eye(2, dtype=bool)}, "may not overlap"),
        ({"agree": np.zeros((2, 2), bool)}, "at least one cell"),
        ({"agree": np.eye(4, dtype=bool)}, "agree must have the shape"),
        ({"raters": 3}, "patterns of ratings"),
        ({"raters": 1}, "raters"),
        ({"add": -1}, "add"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ct.repeated_agreement(simulated(2, 2), **options)
