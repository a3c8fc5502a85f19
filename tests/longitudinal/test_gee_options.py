"""The exponential correlation, the negative binomial, rows as subjects, and the working likelihood's covariances."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.longitudinal import dense_families as families
from tests.longitudinal import dense_gee as dense

R = json.loads((Path(__file__).parent / "reference" / "families.json").read_text())


@pytest.mark.parametrize("time", ["age", None])
def test_exponential_is_geepacks_ar1_on_consecutive_times(time):
    wheeze = ct.datasets.load("wheeze")
    fit = ct.gee(
        "wheeze ~ age + smoke", wheeze, groups="child", time=time, family="binomial", correlation="exponential"
    )
    for name, want in R["ar1"].items():
        assert_allclose(getattr(fit, name), want, rtol=1e-7)
    assert_allclose(fit.correlation_matrix()[0], fit.alpha ** np.arange(4))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_exponential_definitions(family):
    y, X, options = families.random_times(np.random.default_rng(1), family)
    y[::11] = np.nan
    options["covariance"] = "kauermann-carroll"
    fit, model = ct.gee(y, X, **options, inference="small-sample"), families.DenseExponential(y, X, **options)
    assert fit.status == ct.Status.OK
    dense.assert_meets_definitions(fit, model)
    assert_allclose(fit.correlation_matrix(), model.at(fit.coef).matrix, atol=1e-7)
    assert_allclose(fit.contrast([[0, 1, 1]]).df, dense.bell_mccaffrey(model, fit.coef, np.array([0, 1, 1])), rtol=1e-6)


@pytest.mark.parametrize("near", [0.2, 0.9])
def test_exponential_takes_the_lower_of_two_minima(near):
    rng = np.random.default_rng(0)
    rho, gap = np.repeat([[near, 0.6], [0.01, 100]], [300, 60], axis=1)
    y = rng.normal(size=(2, 360))
    y[1] = (rho - 0.3 * (gap < 1)) * y[0] + np.sqrt(1 - rho**2) * y[1]
    options = {"groups": np.tile(np.arange(360), 2), "time": np.append(0 * gap, gap), "correlation": "exponential"}
    fit = ct.gee(y.ravel(), None, **options)
    model = families.DenseExponential(y.ravel(), np.ones((720, 1)), **options)
    assert_allclose(fit.correlation_matrix(), model.at(fit.coef).matrix, atol=1e-7)


@pytest.mark.parametrize(
    "spell",
    [
        lambda days: days.astype(str),
        lambda days: "Day " + days.astype(str),
        lambda days: pd.to_timedelta(days, "D"),
        lambda days: pd.to_datetime(days, unit="D").dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda days: pd.to_datetime(days, unit="D").dt.date,
        lambda days: pd.to_datetime(days, unit="D").dt.strftime("%Y-%m-%d"),
        lambda days: pd.to_datetime(days, unit="D").dt.strftime("%d %b %Y"),
        lambda days: days.astype("category"),
    ],
)
def test_exponential_reads_dates_and_text(spell):
    y, X, options = families.random_times(np.random.default_rng(2))
    days = pd.Series(options.pop("time") * 40).astype(int)
    want, got = (ct.gee(y, X, **options, time=time) for time in (days, spell(days)))
    assert_allclose(got.alpha, want.alpha, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_exponential_does_not_depend_on_the_unit_of_time(unit):
    y, X, options = families.random_times(np.random.default_rng(2))
    want, got = ct.gee(y, X, **options), ct.gee(y, X, **options | {"time": options["time"] * unit})
    assert got.status == ct.Status.OK
    assert got.alpha > 0
    assert_allclose(got.cov, want.cov, rtol=1e-7)
    assert_allclose(got.correlation_matrix(), want.correlation_matrix(), atol=1e-8)


def test_exponential_statuses():
    y = np.array(
        [[1, 7, 6, 2, 3, 8, 9, 1, 4, 5], [1, 1.5, 9, 9.5, 0, 0.3, 10, 10.1, 5, 5], [1, 2, 6, 4, 3, 5, 9, 6, 4, 5]]
    )
    options = {"groups": [1, 1, 2, 2, 3, 3, 4, 4, 5, 6], "correlation": "exponential", "errors": "ignore"}
    time = np.array([0, 1, 0, 2, 1, 2.5, 0, 3, 2, 3])
    fit = ct.gee(y, None, time=time, **options)
    assert fit.status.tolist() == [ct.Status.BOUNDARY, ct.Status.INFEASIBLE, ct.Status.OK]
    assert fit.alpha[0] == 0
    assert_array_equal(fit.correlation_matrix()[0], np.eye(5))
    assert_array_equal(fit.cov[2], ct.gee(y[2], None, time=time, **options).cov)
    with pytest.raises(ValueError, match="time finite"):
        ct.gee(y[2], None, time=np.where(time == 3, np.inf, time), **options)
    with pytest.raises(ValueError, match="distances between times"):
        ct.gee(y[2], None, time=pd.Categorical(["pre", "post"] * 5, ["pre", "post"], ordered=True), **options)


def test_a_long_series_has_the_same_bits_on_threads():
    y = np.convolve(np.random.default_rng(0).poisson(np.arange(60_002) % 9), np.ones(3), "valid")
    options = {"groups": np.arange(60_000) // 1500, "family": "negative-binomial", "correlation": "exponential"}
    one, two = (ct.gee(y, None, **options, threads=threads) for threads in (1, 2))
    assert one.status == ct.Status.OK
    assert_array_equal([*one.alpha, one.theta, *one.se], [*two.alpha, two.theta, *two.se])


def test_negative_binomial_is_the_glm_under_independence():
    fit = ct.gee(
        "y ~ trt + period", pd.DataFrame(R["seizure"]), groups="patient", family="negative-binomial", theta=1.5
    )
    assert_allclose([fit.coef, np.sqrt(np.diag(fit.cov_naive))], [R["negative"]["coef"], R["negative"]["naive"]], 1e-6)
    assert_allclose([fit.deviance, fit.theta, fit.scale], [R["negative"]["deviance"], 1.5, 1])


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar"])
def test_theta_makes_pearsons_statistic_its_df(correlation):
    rng = np.random.default_rng(3)
    y, X, options = families.random_counts(rng)
    options |= {"correlation": correlation, "weights": rng.uniform(1, 2, len(y)), "covariance": "robust"}
    fit = ct.gee(y, X, **options, inference="small-sample")
    model = families.DenseNegativeBinomial(y, X, fit.theta, **options)
    want = model.at(fit.coef)
    assert_allclose([fit.pearson, want.pearson], len(y) - 3)
    assert_allclose(want.step, 0, atol=1e-7)
    assert_allclose([fit.cov, fit.cov_naive], [want.cov, want.cov_naive / want.scale], rtol=1e-5)
    assert_allclose(fit.alpha, want.alpha, rtol=1e-6)
    assert_allclose(fit.residuals(), want.residuals, atol=1e-7)
    assert_allclose(fit.contrast([[0, 1, 1]]).df, dense.bell_mccaffrey(model, fit.coef, np.array([0, 1, 1])), rtol=1e-6)


def test_no_overdispersion_is_poisson_on_the_boundary():
    y, X, options = families.random_counts(np.random.default_rng(4))
    both = ct.gee([y, 3 + y % 2], X, **options)
    assert both.status.tolist() == [ct.Status.OK, ct.Status.BOUNDARY]
    assert both.theta[1] == both.to_frame().theta.iloc[-1] == np.inf
    assert "theta" in str(both[0])
    assert_array_equal(both[0].residuals(), ct.gee(y, X, **options).residuals())
    poisson = ct.gee(3 + y % 2, X, **options | {"family": "poisson"})
    assert_allclose(both.cov[1], poisson.cov)
    assert np.isnan(poisson.theta)
    for wrong, words in [
        ({"theta": 0}, "theta"),
        ({"link": "sqrt"}, "link"),
        ({"family": "poisson", "theta": 1}, "theta"),
    ]:
        with pytest.raises(ValueError, match=words):
            ct.gee(y, X, **options | wrong)


def test_without_groups_each_row_is_a_subject():
    counts = pd.DataFrame(R["seizure"]).sample(frac=1, random_state=0).assign(row=np.arange(236))
    got, want = (ct.gee("y ~ period", counts, groups=g, family="poisson", by="trt") for g in (None, "row"))
    assert_array_equal(got.cov, want.cov)
    assert_array_equal(got.n_groups, got.n)
    assert_allclose(ct.gee([counts.y] * 2, None, groups=None).se, counts.y.std(ddof=0) / np.sqrt(236))


def test_the_working_likelihoods_expected_information():
    y, X, groups, time = dense.random_chain(np.random.default_rng(5), 40, 6, 2, 0.2, 0.25)
    options = {"groups": groups, "time": time, "order": 1}
    fit, chain = ct.working_likelihood(y, X, **options), dense.DenseChain(y, X, groups, time)
    assert fit.status == ct.Status.OK
    theta, expected = np.append(fit.coef, fit.rho), 0
    marginal = chain.conditional(theta * [1, 1, 0], 0)
    for previous in (0, 1):
        chance = np.full(len(y), 0.5)  # a first row's mean is the same for both
        chance[chain.later] = np.abs(1 - previous - marginal[chain.later - 1])
        mean = chain.conditional(theta, previous)
        slopes = np.array([chain.conditional(theta + h, previous).imag * 1e30 for h in 1e-30j * np.eye(3)])
        expected = expected + slopes * chance / (mean * (1 - mean)) @ slopes.T
    bread, scores = np.linalg.inv(expected), chain.scores(theta)
    for covariance, information, want in [
        ("naive", "observed", chain.covariances(theta)[0]),
        ("naive", "expected", bread),
        ("robust", "expected", bread @ scores.T @ scores @ bread),
    ]:
        got = ct.working_likelihood(y, X, **options, covariance=covariance, information=information)
        assert_allclose(got.cov, want[:2, :2], rtol=1e-6)
        assert_allclose(got.rho_se**2, want[2, 2], rtol=1e-6)


def test_the_expected_information_keeps_every_status():
    _, X, groups, time = dense.random_chain(np.random.default_rng(6), 15, 5, 3, 0.1, 0)
    y = np.random.default_rng(7).random((60, 45))[:, groups] + 0.3 * X[:, 1] > 0.5
    options = {"groups": groups, "time": time, "order": 1, "errors": "ignore"}
    observed, expected = (ct.working_likelihood(y, X, **options, information=i) for i in ("observed", "expected"))
    assert (observed.status == ct.Status.BOUNDARY).sum() > 20
    assert_array_equal(expected.status[observed.ok], observed.status[observed.ok])
