"""Knapp and Hartung's method, Paule and Mandel's, the common effect, the Q-profile interval, and pooled results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import crosstally as ct
from tests.helpers import assert_well_behaved, frozen
from tests.multilevel.pooling_formulas import projection
from tests.multilevel.test_pooling import DATA, DESIGN, V, Y, simulate

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("peer", frozen(__file__, "pooling_inference")["fits"], ids=lambda peer: peer["name"])
def test_matches_metafor(peer):
    fit = ct.empirical_bayes(
        Y * peer["scale"], V, peer["formula"], data=DATA, method=peer["method"], inference=peer["inference"]
    )
    assert fit.status == (ct.Status.OK if fit.tau2 or peer["method"] == "common" else ct.Status.BOUNDARY)
    ours = {"limits": fit.confint(0.9), "prediction": fit.prediction_interval(0.9), "profile": fit.tau2_confint(0.9)}
    for name, value in peer["values"].items():
        assert_allclose(ours[name] if name in ours else getattr(fit, name), value, rtol=1e-8, atol=1e-11, err_msg=name)
    if peer["inference"] == "small-sample":
        assert (fit.df == len(Y) - len(fit.names)).all() and fit.wald(np.eye(len(fit.names))).df2 == fit.df[0]
    assert_well_behaved(fit)


@pytest.mark.parametrize("m", [3, 8, 300])
def test_moment_equations_hold_at_very_unequal_variances(m):
    y, v, X = simulate(1200 // m if m < 100 else 3, m, spread=3)
    fits = ct.empirical_bayes(y, v, X, method="pm")
    roots = np.column_stack([fits.tau2, fits.tau2_confint()])
    targets = [m - 2, *chi2.ppf([0.975, 0.025], m - 2)]
    for k in range(len(y)):
        q = np.array([y[k] @ projection(v[k] + tau2, X) @ y[k] for tau2 in roots[k]])
        assert_allclose(np.where(roots[k] > 0, q, np.maximum(q, targets)), targets, rtol=1e-6)
    assert_array_equal(fits[2].tau2_confint(), roots[2, 1:])


def test_the_profile_of_failed_constrained_and_grouped_fits():
    fits = ct.empirical_bayes([Y, Y * np.nan], V, DESIGN, constraints="x0 + x1 = 1", errors="ignore")
    moved = ct.empirical_bayes(Y - 1, V, DESIGN[:, 1:] - 1)
    assert_allclose(fits.tau2_confint(), [moved.tau2_confint(), [np.nan] * 2])
    stored = object.__new__(type(fits))
    stored.__setstate__({"format": 1, "fields": fits._fields() | {"_basis": None, "_origin": None}})
    assert_allclose(stored.tau2_confint(), fits.tau2_confint())
    with pytest.raises(ValueError, match="tau2_by"):
        ct.empirical_bayes(Y, V, tau2_by=DATA["site"]).tau2_confint()


def test_knapp_and_hartung_with_a_variance_per_label():
    plain, small = (
        ct.empirical_bayes(Y, V, DESIGN, tau2_by=DATA["site"], inference=kind)
        for kind in ("asymptotic", "small-sample")
    )
    q = Y @ projection(V / plain.shrinkage, DESIGN) @ Y
    assert_allclose(small.cov, plain.cov * q / (len(Y) - 2))


def test_an_exact_fit_has_no_small_sample_error():
    with pytest.warns(ct.DataWarning, match="exactly in 1 of 2 fits, such as 1"):
        fits = ct.empirical_bayes([Y, 0.3 + 0.1 * DATA["dose"]], V, "dose", data=DATA, inference="small-sample")
    assert fits.ok.all()
    for values in (fits.se, fits.pvalue, fits.confint(), fits.contrast("dose").pvalue):
        assert np.isfinite(values[0]).all() and np.isnan(values[1]).all()


def test_compare_takes_a_common_effect_and_knows_the_data():
    general = ct.empirical_bayes(Y, V, DESIGN, method="ml")
    assert ct.compare(ct.empirical_bayes(Y[::-1], V[::-1], method="common"), general).df == 2
    for y, v in ((Y + 1, V), (Y, 2 * V)):
        with pytest.raises(ValueError, match="same data"):
            ct.compare(ct.empirical_bayes(y, v, method="ml"), general)


def test_kappas_are_pooled_and_one_with_no_error_is_absent():
    tables = [[[40, 9], [6, 45]], [[22, 14], [11, 33]], [[9, 0], [0, 5]], [[15, 8], [9, 18]], [[0, 0], [0, 0]]]
    kappas = ct.kappa(tables, errors="ignore")
    with pytest.warns(ct.DataWarning, match="standard error of 0 at 2"):
        fit = ct.empirical_bayes(kappas)
    assert (fit.n, fit.n_dropped) == (3, 2)
    assert fit.coef == ct.empirical_bayes(kappas.estimate[[0, 1, 3]], kappas.se[[0, 1, 3]] ** 2).coef


def test_each_contrast_is_pooled_over_the_fits():
    y, v, X = simulate(6, 10)
    rows = pd.DataFrame(
        {"y": y.ravel(), "v": v.ravel(), "x": np.tile(X[:, 1], 6), "site": np.repeat(list("abcdef"), 10)}
    )
    sites = ct.empirical_bayes("y", "v", "x", data=rows, by="site")
    slope = ct.empirical_bayes(sites.contrast("x"))
    assert slope.coef == ct.empirical_bayes(sites.coef[:, 1], sites.se[:, 1] ** 2).coef
    assert list(slope.units) == list("abcdef")
    assert ct.empirical_bayes(sites.contrast("Intercept, x")).loc["x"].coef == slope.coef
    with pytest.raises(TypeError, match="contrast"):
        ct.empirical_bayes(sites)
    with pytest.raises(ValueError, match="one fit"):
        ct.empirical_bayes(sites[0].contrast("Intercept, x"))


@pytest.mark.parametrize("method", ["pm", "common"])
def test_only_likelihoods_take_tau2_by(method):
    with pytest.raises(ValueError, match="tau2_by"):
        ct.empirical_bayes(Y, V, tau2_by=DATA["site"], method=method)
