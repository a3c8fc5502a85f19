"""`latent_regression` against R's optimiser and its own likelihood, with labels, and on degenerate samples."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved, frozen
from tests.multilevel.latent_formulas import gradient, information, loglik, parameters, simulate

R = frozen(__file__, "latent_regression")
DATA = pd.DataFrame(
    {name: R[name] for name in ("outcome", "y", "v", "x")}, pd.Index(np.arange(50) + 100, name="couple")
)
DATA["kind"], DATA["site"] = np.resize(["a", "b", "c"], 50), np.repeat(["east", "west"], [20, 30])
OBSERVED = ("outcome", "estimates", "variances", "n_dropped")


def fit_frame(data=DATA, X="x", **options):
    return ct.latent_regression("outcome", "y", "v", X, data=data, **options)


def test_against_nlminb():
    fit = fit_frame()
    assert fit.names == ("Intercept", "x", "latent") and fit.status == ct.Status.OK
    for name, tolerance in {"coef": 1e-5, "tau2": 1e-5, "scale": 1e-5, "loglik": 1e-10, "cov": 1e-4}.items():
        assert_allclose(getattr(fit, name), R[name], tolerance)
    assert_well_behaved(fit)


@pytest.mark.parametrize(("m", "p", "noise"), [(12, 1, 1), (40, 3, 0.01), (60, 2, 1), (301, 3, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_the_score_vanishes_and_cov_inverts_the_information(m, p, noise, seed):
    sample = simulate(np.random.default_rng(seed), m, p, noise=noise)
    fit = ct.latent_regression(*sample)
    theta, free = parameters(fit, *sample), slice(None if fit.scale else -1)
    assert fit.status == (ct.Status.OK if fit.scale else ct.Status.BOUNDARY)
    assert_allclose(fit.loglik, loglik(theta, *sample), 1e-12)
    assert_allclose(gradient(theta, *sample)[free], 0, atol=1e-7)
    assert gradient(theta, *sample)[-1] < 1e-7
    assert_allclose(fit.cov, np.linalg.inv(information(theta, *sample)[free, free])[: p + 1, : p + 1], 1e-5, 1e-9)


@pytest.mark.parametrize("row", [[0, 1, 0], [0, 0, 1], [1, 0, 2]])
@pytest.mark.parametrize("seed", range(3))
def test_constraints_leave_no_score_in_their_free_directions(row, seed):
    sample = simulate(np.random.default_rng(seed))
    value = ct.latent_regression(*sample).contrast([row]).confint()[0, 0]
    fit = ct.latent_regression(*sample, constraints=([row], [value]))
    theta = parameters(fit, *sample)
    free = null_space([[*row, 0, 0, 0, 0], [0] * 6 + [fit.scale == 0]])
    assert_allclose([fit.coef @ row, fit.loglik], [value, loglik(theta, *sample)], atol=1e-10)
    assert_allclose(gradient(theta, *sample) @ free, 0, atol=1e-6)
    cov = free @ np.linalg.inv(free.T @ information(theta, *sample) @ free) @ free.T
    assert_allclose(fit.cov, cov[:3, :3], 1e-5, 1e-9)


def test_a_slope_of_zero_leaves_two_separate_regressions():
    data = DATA.query("site == 'west' or kind != 'b'")
    fits, free = (fit_frame(data, "x + kind", by="site", constraints=text) for text in ("latent = 0", None))
    pooled = ct.empirical_bayes("y", "v", "x + kind", data=data, by="site", method="ml")
    plain = ct.mixed_model("outcome ~ x + kind", data, by="site", method="ml")
    assert_allclose(fits.loglik, pooled.loglik + plain.loglik)
    assert_allclose(fits.se[:, :-1], plain.se)
    assert_allclose(fits.marginal_means("kind").estimate, plain.marginal_means("kind").estimate)
    assert ct.compare(fits, free).df.tolist() == [1, 1]
    assert fit_frame(DATA.assign(y=0.3), constraints="latent = 0").status == ct.Status.BOUNDARY
    assert fit_frame(DATA.assign(y=0.3), constraints="x = 0", errors="ignore").status == ct.Status.SINGULAR


def test_constraints_that_the_free_fit_meets_change_nothing():
    free = fit_frame()
    for rows in np.eye(3), np.eye(3)[:1]:
        fit = fit_frame(constraints=(rows, rows @ free.coef))
        assert_allclose([*fit.coef, fit.tau2, fit.scale, fit.loglik], [*free.coef, free.tau2, free.scale, free.loglik])


def test_exact_estimates_give_least_squares():
    outcome, y, v, X = simulate(np.random.default_rng(0))
    fit, design = ct.latent_regression(outcome, y, v * 1e-12, X), np.column_stack([X, y])
    assert_allclose(fit.coef, np.linalg.lstsq(design, outcome)[0], 1e-9)
    assert_allclose(fit.cov, fit.scale * np.linalg.inv(design.T @ design), 1e-8)


@pytest.mark.parametrize("m", [30, 300])
def test_a_batch_equals_its_fits_and_absent_units_change_no_bit(m):
    rng = np.random.default_rng(1)
    arrays = [np.array(part) for part in zip(*(simulate(rng, m) for _ in range(11)), strict=True)]
    for k, array in enumerate(arrays):
        array[k, rng.choice(m, m // 5, replace=False)] = np.nan
    fits = ct.latent_regression(*arrays, threads=2)
    for k, fit in enumerate(fits):
        kept = ~np.isnan(fit.outcome)
        assert_same_bits(fit, ct.latent_regression(*(array[k, kept] for array in arrays)), skip=OBSERVED)
    assert fits.n_dropped.tolist() == [m // 5] * 4 + [0] * 7
    assert_well_behaved(fits)


@pytest.mark.parametrize(("of_outcome", "of_estimates"), [(1e-40, 1), (1, 1e40), (1e30, 1e-30)])
def test_units_do_not_matter(of_outcome, of_estimates):
    data = DATA.assign(outcome=DATA.outcome * of_outcome, y=DATA.y * of_estimates, v=DATA.v * of_estimates**2)
    assert_allclose(fit_frame(data).statistic, fit_frame().statistic, 1e-9)


def test_labels_decide():
    want, shuffled = fit_frame(), DATA.sample(frac=1, random_state=0)
    assert_same_bits(ct.latent_regression(shuffled.outcome, DATA.y, DATA.v[::-1], "x", data=shuffled), want)
    assert_same_bits(
        ct.latent_regression("outcome", DATA.y, DATA.v, "x", data=pl.from_pandas(shuffled.reset_index())), want
    )
    assert ct.latent_regression(shuffled.outcome[3:], DATA.y, DATA.v).n_dropped == 3
    outcomes = pd.DataFrame({"now": shuffled.outcome, "doubled": 2 * shuffled.outcome}).T
    fits = ct.latent_regression(outcomes, DATA.y, DATA.v, "x", data=DATA)
    assert_allclose(fits.loc["doubled"].coef, 2 * want.coef)


def test_a_keyed_result_is_joined_to_its_frame():
    counts = np.random.default_rng(0).poisson(np.random.default_rng(1).uniform(5, 40, (50, 2, 2)))
    odds = ct.log_odds_ratio(
        {couple: pd.DataFrame(t, ["a", "b"], ["c", "d"]) for couple, t in zip(DATA.index, counts, strict=True)}
    )
    fit = ct.latent_regression("outcome", odds, data=DATA[::-1].rename_axis(None))
    assert_allclose(fit.coef, ct.latent_regression(R["outcome"], odds.estimate, odds.variance).coef)


def test_by_key_with_a_level_that_one_fit_lacks():
    data = DATA.query("site == 'west' or kind != 'b'")
    fits = fit_frame(data, "x + kind", by="site")
    alone = fit_frame(data.query("site == 'east'"), "x + kind")
    assert np.isnan(fits.coef[0, 2]) and fits.n_dropped.tolist() == [0, 0]
    assert_allclose(np.delete(fits.se[0], 2), alone.se)
    assert_allclose(fits.marginal_means("kind").estimate[[0, 2]], alone.marginal_means("kind").estimate)
    assert len(fit_frame(DATA.head(0), by="site")) == 0


def test_reports_know_the_latent_term():
    fit = fit_frame(X="x + kind")
    tests = fit.term_tests().set_index("term")
    assert_allclose(tests.statistic["latent"], fit.statistic[-1] ** 2)
    new = pd.DataFrame({"x": [0.5], "kind": ["b"], "latent": [2.0]})
    assert_allclose(fit.prediction_frame(new).estimate, fit.coef @ [1, 0.5, 1, 0, 2])
    means = fit.marginal_means("kind").set_index("kind").estimate
    assert_allclose(means[DATA.kind].mean(), DATA.outcome.mean())
    assert ct.compare(fit_frame(), fit).df == 4  # two in each of the two regressions
    with pytest.raises(ValueError, match="column 'latent'"):
        fit.prediction_frame(DATA)


@pytest.mark.parametrize(
    ("data", "X", "message"),
    [
        (DATA.assign(y=0.3), "x", "SINGULAR.*tau2 is 0"),
        (DATA.assign(outcome=0.1 + 3 * DATA.x), "x", "SINGULAR.*X fits it exactly"),
        (DATA.assign(twice=2 * DATA.x), "x + twice", "SINGULAR.*twice"),
        (DATA.head(3), "x", "TOO_FEW.*needs 4 units, and has 3"),
    ],
)
def test_a_failure_names_its_cause(data, X, message):
    with pytest.warns(ct.FitWarning, match=message):
        assert np.isnan(fit_frame(data, X).coef).all()


def test_refusals():
    with pytest.raises(ValueError, match="outcome is inf for the unit 102"):
        fit_frame(DATA.assign(outcome=DATA.outcome.mask(DATA.index == 102, np.inf)))
    with pytest.raises(ValueError, match="outcome"):
        fit_frame(DATA.assign(outcome=DATA.outcome.mask(DATA.index == 102)), missing="raise")
    with pytest.raises(ValueError, match="no offset"):
        fit_frame(X="offset(x)")
    with pytest.raises(ValueError, match="rename"):
        fit_frame(DATA.assign(latent=DATA.x), "latent")
    with pytest.raises(ValueError, match="outcome must have the 50 units"):
        ct.latent_regression(np.ones(49), R["y"], R["v"])
    assert fit_frame(max_iter=1, errors="ignore").status == ct.Status.NOT_CONVERGED


@settings(max_examples=60)
@given(st.lists(st.tuples(*[st.sampled_from([0.0, 1.0, 1.0, 4.0, -7.0, np.nan])] * 2), min_size=1, max_size=8))
def test_the_status_follows_from_the_moments(units):
    """With equal variances the maximum has a closed form."""
    outcome, y = np.transpose(units)
    status, kept = ct.latent_regression(outcome, y, 0.7, errors="ignore").status, ~np.isnan(outcome + y)
    if kept.sum() < 3 or not np.ptp(outcome[kept]):
        assert status == (ct.Status.TOO_FEW if kept.sum() < 3 else ct.Status.SINGULAR)
        return
    (spread, covariance), (_, variance) = np.cov(outcome[kept], y[kept], ddof=0)
    explained = covariance**2 / spread
    boundary = ct.Status.BOUNDARY if kept.sum() * explained / 0.7 > 1e-3 else ct.Status.SINGULAR
    assert status == (ct.Status.OK if variance - explained > 0.7 else boundary)
