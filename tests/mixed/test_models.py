"""`mixed_model` against frozen fits of lme4, lmerTest, glmmTMB and metafor, and against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crosstally as ct
from tests.helpers import assert_well_behaved, frozen
from tests.mixed.problems import dense_loglik, random_problem

R = frozen(__file__, "models")
SHOWN = [0, 9, 55]

SLEEP, HERDS, CALENDARS = map(ct.datasets.load, ("sleep", "herds", "calendars"))
SLEEP["phase"] = pd.cut(SLEEP["days"], [-1, 2, 6, 9], labels=["a", "b", "c"])
SLEEP["w"] = 1 + np.arange(1, 181) % 3
SLEEP.loc[[3, 50], "reaction"] = np.nan

CALLS = {
    "slope": ("reaction ~ days + (days | subject)", SLEEP, {}),
    "weighted": ("reaction ~ days + (1 + days | subject)", SLEEP, {"weights": "w", "method": "ml"}),
    "call": ("reaction ~ days + (sqrt(days) | subject)", SLEEP, {}),
    "scaled": ("reaction ~ scale(days) + (scale(days) || subject)", SLEEP, {}),
    "factor": ("reaction ~ phase + (phase || subject)", SLEEP, {}),
    "crossed": ("reaction ~ days + offset(days^2) + (1 | subject:phase) + (days | subject)", SLEEP, {}),
    "logit": ("cbind(cases, size - cases) ~ C(period) + (1 | herd)", HERDS, {"family": "binomial"}),
    "poisson": ("cases ~ factor(period) + offset(log(size)) + (1 | herd)", HERDS, {"family": "poisson"}),
    "probit": ("cases ~ C(period) + (1 | herd)", HERDS, {"family": "binomial", "link": "probit", "trials": "size"}),
    "overdispersed": (
        "size ~ C(period) + (1 | herd) + offset(-log(1 + cases))",
        HERDS,
        {"family": "negative-binomial"},
    ),
    "pooled": ("effect ~ 1 + (1 | district/school)", CALENDARS, {"variances": "variance"}),
    "moderated": (
        "effect ~ I(year - 1990) + (1 | district/school)",
        CALENDARS,
        {"variances": "variance", "method": "ml"},
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_against_r(name):
    formula, data, options = CALLS[name]
    fit, want = ct.mixed_model(formula, data, **options), R[name]
    assert fit.status == ct.Status.OK
    assert_well_behaved(fit)
    assert_allclose(fit.loglik, want["loglik"], rtol=0, atol=1e-6)
    # The peers search without derivatives, or stop early, and take their Hessians by differences.
    assert_allclose(fit.coef, want["coef"], rtol=1e-4)
    assert_allclose(fit.se, want["se"], rtol=1e-3)
    assert_allclose(np.concatenate([np.diag(omega) for omega in fit.omega.values()]), want["variances"], rtol=1e-3)
    assert_allclose(fit.effects(next(iter(fit.omega))).iloc[1], want["effects"], rtol=1e-3)
    assert_allclose(fit.df, want.get("df") or np.inf, rtol=1e-3)
    if "variances" in options:
        assert fit.scale == 1
        return
    assert_allclose([fit.aic, fit.bic], [want["aic"], want["bic"]], rtol=0, atol=2e-6)
    assert_allclose(fit.theta if name == "overdispersed" else np.sqrt(fit.scale), want["sigma"], rtol=1e-3)
    assert np.isnan(fit.theta) == (name != "overdispersed")
    assert_allclose(fit.predict()[SHOWN], want["fitted"], rtol=1e-4)
    assert_allclose(fit.predict(data)[SHOWN], want["fitted"], rtol=1e-4)
    assert_allclose(fit.residuals("pearson")[SHOWN], want["pearson"], rtol=1e-3, atol=1e-5)  # one is next to 0


@pytest.mark.parametrize("number", range(60))
def test_a_random_problem_has_the_likelihood_of_its_estimates(number):
    problem = random_problem(1, number)
    options = problem.options | {"nodes": 1}
    fit = ct.mixed_model(problem.formula, problem.data, **options)
    assert_allclose(fit.loglik, dense_loglik(problem, fit.coef, fit.omega, fit.scale, fit.theta), rtol=0, atol=1e-6)
    ranks = [
        np.linalg.matrix_rank(omega, 1e-9 * np.linalg.norm(omega, 2)) == len(omega) for omega in fit.omega.values()
    ]
    assert (fit.status == ct.Status.OK) == (all(ranks) and not np.isinf(fit.theta))


@pytest.mark.parametrize("number", [3, 339, 1192, 1536, 1685, 2039, 2099])
def test_where_glmmtmb_lets_theta_run_off(number):
    """It stops beyond 1e9, where rounding puts its log-likelihood above ours. One of these has a finite maximum."""
    problem = random_problem(0, number)
    fit, poisson = (ct.mixed_model(problem.formula, problem.data, family=f) for f in (problem.family, "poisson"))
    assert np.isinf(fit.theta) == (number != 1685)
    assert fit.loglik > poisson.loglik - 1e-7
    assert_allclose(dense_loglik(problem, fit.coef, fit.omega, 1, fit.theta), fit.loglik, rtol=0, atol=1e-6)
    assert all(dense_loglik(problem, fit.coef, fit.omega, 1, theta) < fit.loglik for theta in (30, 300, 3000))


def test_compare_counts_parameters_across_families_and_functions():
    formula, data, _ = CALLS["overdispersed"]
    poisson, wide = (ct.mixed_model(formula, data, family=family) for family in ("poisson", "negative-binomial"))
    test = ct.compare(poisson, wide)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (wide.loglik - poisson.loglik)))
    slopes = ct.mixed_model(CALLS["slope"][0], SLEEP, method="ml")
    assert ct.compare(ct.variance_components("reaction ~ days + (1 | subject)", SLEEP, method="ml"), slopes).df == 2
    assert ct.compare(ct.mixed_model("reaction ~ 1", SLEEP, method="ml"), slopes).df == 4
    with pytest.raises(ValueError, match="Gaussian likelihood and general a Poisson"):
        ct.compare(ct.mixed_model(formula, data, method="ml"), wide)
    with pytest.raises(ValueError, match="responses differ"):
        ct.compare(ct.mixed_model("cases ~ 1", data, family="poisson"), wide)
