"""Few subjects: Bell and McCaffrey's df, single clusters, and fits that scoring alone would lose."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import crosstally as ct
from tests.longitudinal import dense_gee as dense

CLUB = json.loads((Path(__file__).parent / "reference" / "small_sample.json").read_text())
SMALL = {"inference": "small-sample"}


@pytest.mark.filterwarnings("ignore:.*in part on a single cluster")
@pytest.mark.parametrize("want", CLUB["fits"], ids=lambda want: want["formula"])
def test_club_sandwich(want):
    rows = ct.datasets.load("orthodont").iloc[CLUB["rows"]].assign(arm=CLUB["arm"])
    fit = ct.gee(want["formula"], rows, groups="child", **SMALL)
    contrast = fit.contrast(want["contrast"])
    assert_allclose([fit.se, fit.df, fit.pvalue], [want["se"], want["df"], want["pvalue"]], rtol=1e-8)
    assert_allclose([contrast.se[0], contrast.df[0]], [want["contrast_se"], want["contrast_df"]], rtol=1e-8)


@pytest.mark.parametrize("correlation", dense.CORRELATIONS)
@pytest.mark.parametrize(
    ("family", "n_waves", "p", "year"), [("binomial", 6, 3, 0), ("poisson", 3, 7, 0), ("gamma", 4, 4, 2000)]
)
def test_df_meet_their_definition(family, n_waves, p, year, correlation):
    rng = np.random.default_rng(1)
    link = "log" if family == "gamma" else None
    y, X, options = dense.random_problem(rng, family, link, correlation, 70, n_waves, p, 0.1, extras=True)
    X[:, 1] += year
    fit, model = ct.gee(y, X, **options, **SMALL), dense.DenseGEE(y, X, **options, covariance="kauermann-carroll")
    dense.assert_meets_definitions(fit, model)
    contrasts = np.vstack([np.eye(p), rng.normal(size=(2, p))])
    want = [dense.bell_mccaffrey(model, fit.coef, contrast) for contrast in contrasts]
    assert_allclose(fit.df, want[:p], rtol=1e-6)
    X[:] = 0  # the result has a copy
    assert_allclose(pickle.loads(pickle.dumps(fit)).contrast(contrasts).df, want, rtol=1e-6)


def test_df_in_a_batch_under_constraints_and_on_threads():
    y, X, options = dense.random_problem(np.random.default_rng(2), "gaussian", None, "exchangeable", 9, 4, 4)
    batch = np.stack([y, y * np.nan, y[::-1]])
    fits = ct.gee(batch, X, **options, **SMALL, constraints="x1 = x2, x3 = 0.5", errors="ignore")
    merged = np.column_stack([X[:, 0], X[:, 1] + X[:, 2]])
    want = ct.gee(batch[2], merged, **options, **SMALL, offset=0.5 * X[:, 3])
    assert_allclose(fits.df[2], [*want.df, want.df[1], np.inf])
    assert np.isnan(fits.df[1]).all()
    assert_array_equal(fits.confint()[2, 3], [0.5, 0.5])
    assert_allclose(fits.contrast([1, 1, 1, 7]).df[2], want.contrast([1, 2]).df)
    assert_array_equal(fits[2].contrast([1, 1, 1, 7]).df, fits.contrast([1, 1, 1, 7]).df[2])

    y, X, options = dense.random_problem(np.random.default_rng(2), "poisson", None, "ar", 14_000)
    one, two = (ct.gee(y, X, **options, **SMALL, threads=threads) for threads in (1, 2))
    assert_array_equal([one.se, one.df], [two.se, two.df])


def test_more_contrasts_than_one_pass_takes():
    y, X, options = dense.random_problem(np.random.default_rng(2), "gaussian", None, "ar", 12, 4, 4)
    fit, contrasts = ct.gee(y, X, **options, **SMALL), np.random.default_rng(0).normal(size=(7000, 4))
    assert_allclose(fit.contrast(contrasts).df[::999], fit.contrast(contrasts[::999]).df, rtol=1e-12)


def arms_of_one(family):
    """Arms b and c have one subject each. The columns are arms a, b and c, and the visit."""
    rng = np.random.default_rng(5)
    groups, time = np.divmod(np.arange(80), 8)
    X = np.column_stack([groups < 8, groups == 8, groups == 9, time * (groups < 8)]).astype(float)
    y = rng.poisson(5, 80) if family != "binomial" else rng.random(80) < 0.5
    return y, X, {"groups": groups, "time": time}


@pytest.mark.parametrize("covariance", ["robust", "kauermann-carroll", "mancl-derouen"])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar"])
@pytest.mark.parametrize(("family", "unit"), [("gaussian", 1e-8), ("gaussian", 1e8), ("poisson", 1), ("binomial", 1)])
def test_what_rests_on_single_subjects_has_no_standard_error(family, unit, correlation, covariance):
    y, X, options = arms_of_one(family)
    options |= {"family": family, "correlation": correlation, "covariance": covariance}
    with pytest.warns(ct.DataWarning, match="x1 has no standard error"):
        fit = ct.gee(y * unit, X, **options)
    assert fit.status == ct.Status.OK
    for values in (fit.se, fit.pvalue, fit.confint()[:, 0]):
        assert_array_equal(np.isnan(values), [False, True, True, False])
    dense.assert_meets_definitions(fit, dense.DenseGEE(y * unit, X, **options))
    with pytest.warns(ct.DataWarning, match="no standard error.*in part"):
        found = fit.contrast("x1 - x2, x1 - x0, x3")
    assert_allclose(found.se, [np.nan, fit.se[0], fit.se[3]], rtol=1e-6)
    with pytest.warns(ct.FitWarning, match="single clusters"):
        assert np.isnan(fit.wald("x1 = 0, x3 = 0").pvalue)


@pytest.mark.parametrize("order", [0, 1])
def test_single_subjects_in_a_working_likelihood(order):
    y, X, options = arms_of_one("binomial")
    with pytest.warns(ct.DataWarning, match="x1 has no standard error"):
        fit = ct.working_likelihood(y, X, **options, order=order)
    assert_array_equal(np.isnan(fit.se), [False, True, True, False])


@pytest.mark.filterwarnings("error")
def test_single_subjects_do_not_touch_the_naive_covariance_or_other_fits():
    y, X, options = arms_of_one("gaussian")
    assert np.isfinite(ct.gee(y, X, **options, covariance="naive").se).all()
    # Three subjects leave the sandwich of four coefficients singular, but none has a direction to itself.
    assert np.isfinite(
        ct.gee(y[:24], np.random.default_rng(0).normal(size=(24, 4)), groups=options["groups"][:24]).se
    ).all()
    with pytest.warns(ct.DataWarning, match="x1 at 1 has"):
        fits = ct.gee(y, X, groups=np.stack([np.arange(80) // 2, options["groups"]]), **SMALL)
    alone = ct.gee(y, X, groups=np.arange(80) // 2, **SMALL)
    assert_array_equal([fits.se[0], fits.df[0]], [alone.se, alone.df])


def test_a_fit_that_only_the_df_correction_makes_infeasible_goes_without_it():
    rng = np.random.default_rng(0)
    groups = np.arange(18) // 3
    y = rng.normal(size=(200, 6))[:, groups] + rng.normal(0, 0.2, (200, 18))
    X = np.column_stack([np.ones(18), groups % 2])
    options = {"groups": groups, "time": np.arange(18) % 3, "correlation": "ar", **SMALL}
    fits, plain = (
        ct.gee(y, X, **options, errors="ignore"),
        ct.gee(y, X, **options, df_correction=False, errors="ignore"),
    )
    without = ~fits.df_corrected
    assert 20 < without.sum() < 180
    assert not plain.df_corrected.any()
    assert_array_equal(fits.ok, plain.ok | fits.ok & fits.df_corrected)
    for field in ("coef", "cov", "alpha", "scale", "df"):
        assert_array_equal(getattr(fits, field)[without], getattr(plain, field)[without])
    assert_allclose(fits.contrast([0, 1]).df[:, 0], fits.df[:, 1], rtol=1e-6)
    for k in np.flatnonzero(without)[:5]:
        with pytest.raises(dense.Unfit, match="INFEASIBLE"):
            dense.DenseGEE(y[k], X, **options).solve()


@pytest.mark.parametrize(
    ("family", "link", "correlation"),
    [("inverse-gaussian", "log", "independence"), ("gamma", "identity", "independence"), ("gamma", "inverse", "ar")],
)
def test_roots_that_scoring_nears_slowly_are_reached(family, link, correlation):
    rng = np.random.default_rng(0)
    groups, time = np.divmod(np.arange(8), 2)
    y, X = np.exp(rng.normal(size=(20_000, 8))), np.column_stack([np.ones(8), np.arange(8) % 4])
    options = {"groups": groups, "time": time, "family": family, "link": link, "correlation": correlation}
    fits, patient = (ct.gee(y, X, **options, max_iter=most, errors="ignore") for most in (200, 5000))
    assert_array_equal(fits.ok, patient.ok)
    assert np.nanmax(patient.predict()) < 1e8  # no mean has run off to the pole of the link
    slow = np.flatnonzero(fits.ok & (fits.iterations > 30))[:10]
    assert len(slow) == 10
    for k in slow:
        model = dense.DenseGEE(y[k], X, **options, df_correction=fits.df_corrected[k])
        assert_allclose(optimize.root(model.step, fits.coef[k]).x, fits.coef[k], rtol=1e-6, atol=1e-8)


def test_a_root_at_the_independence_fit_is_not_lost_to_a_rough_start():
    X = [[1, 0, 0], [1, 0, 1], [1, 0, 0], [1, 1, 0]]
    with pytest.warns(ct.DataWarning, match="single cluster"):
        fit = ct.gee(
            [0.5, 0.5, 1, 1], X, groups=[0, 0, 1, 1], link="log", correlation="exchangeable", df_correction=False
        )
    assert_allclose(fit.predict(), [0.75, 0.5, 0.75, 1])


def test_a_flat_maximum_is_that_of_the_deviance():
    y, X = np.array([3.0, 3, 3, 22, 1, 23, 2, 2]), np.column_stack([np.ones(8), np.arange(8) % 4])
    fit = ct.gee(y, X, groups=np.arange(8) // 2, family="inverse-gaussian", link="log")
    least = optimize.minimize(
        lambda b: dense.unit_deviance("inverse-gaussian", y, np.exp(X @ b)).sum(), [1, 1], tol=1e-12
    )
    assert_allclose(fit.coef, least.x, rtol=1e-4)
    assert fit.deviance <= least.fun + 1e-12


def test_coefficients_that_drive_the_correlation_to_minus_one_are_no_answer():
    y = [1, 0, 1, 0, np.nan, np.nan, 1, np.nan, np.nan, 1, 1, 0, 0, np.nan]
    X = np.column_stack([np.ones(14), [1, -2, 1, 0, 1, 3, 0, -2, 0, 0, 0, -2, 3, -2]])
    options = {"groups": np.arange(14) // 2, "family": "binomial", "link": "probit", "correlation": "exchangeable"}
    for df_correction in (True, False):
        assert ct.gee(y, X, **options, df_correction=df_correction, errors="ignore").status == ct.Status.INFEASIBLE
