"""`variance_components` against lme4 and against its definitions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import frozen
from tests.variance.dense import DenseModel, dense_model, layouts, random_problem, simulate

R = frozen(__file__, "components")
QUOTES = pd.DataFrame(R["quotes"])
HARD = pd.read_csv(Path(__file__).parent / "reference" / "hard_cells.csv")
METHODS = ("reml", "ml", "anova", "minque")

# lme4 searches without derivatives, so it finds the estimates to about the root of the likelihood's precision.
LME4_RTOL = 2e-5
# The search stops within `tol` = 1e-6 standard errors; informations move a few times as fast.
SEARCH_TOL = 2e-5


def assert_meets_definition(fit, model, factors, method, information="average"):
    used = np.append(fit.n_levels > 1, True)
    variance, variance_cov = fit.variance[used], fit.variance_cov[np.ix_(used, used)]
    if method in ("reml", "ml"):
        assert model.slack(variance, method) < 1e-6
        assert fit.loglik == pytest.approx(model.loglik(variance, method), abs=1e-7)
        assert (fit.status == ct.Status.BOUNDARY) == (variance == 0).any()
        assert_array_equal(np.isnan(fit.variance_se[used]), variance == 0)
        positive = np.ix_(variance > 0, variance > 0)
        variance_cov = variance_cov[positive]
        expected_cov = np.linalg.inv(model.derivatives(variance, method)[1][information][positive])
    else:
        expected, expected_cov = model.moments(method)
        assert_allclose(variance, expected, atol=1e-9 * np.abs(expected).max())
        assert fit.status == ct.Status.OK
        assert np.isnan(fit.loglik)
    assert_same_covariance(variance_cov, expected_cov)
    if variance[-1] >= 0:
        coef, cov, effects = model.predictions(np.maximum(variance, 0))
        assert_allclose(fit.coef, coef, atol=SEARCH_TOL * fit.se.max(initial=0))
        assert_same_covariance(fit.cov, cov)
        for name, values in zip(factors, effects, strict=True):
            assert_allclose(fit.effects(name), values, atol=SEARCH_TOL * model.y.std())


def assert_same_covariance(found, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / scale, expected / scale, atol=SEARCH_TOL)


@pytest.mark.parametrize("peer", R["fits"], ids=lambda peer: f"{peer['method']} {peer['formula']}")
def test_lme4(peer):
    fit = ct.variance_components(peer["formula"], QUOTES, weights="w", method=peer["method"])
    variance = [peer["variance"][name] for name in (*fit.components[:-1], "Residual")]
    assert_allclose(fit.variance, variance, LME4_RTOL)
    assert_allclose(fit.coef, peer["coef"], LME4_RTOL)
    assert_allclose(fit.cov, peer["cov"], LME4_RTOL, 1e-8)
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-8)
    for name, effects in peer["effects"].items():
        found = {":".join(map(str, np.atleast_1d(level))): u for level, u in fit.effects(name).items()}
        assert found == pytest.approx(effects, abs=LME4_RTOL)


@pytest.mark.parametrize("i", range(len(R["hard"])))
def test_the_highest_of_several_maxima(i):
    cell, peer = HARD[HARD["cell"] == i], R["hard"][i]
    random, method = list(cell["factors"].iloc[0]), cell["method"].iloc[0]
    fit = ct.variance_components("y ~ 1", cell, random=random, weights="w", method=method)
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert_array_equal(fit.variance == 0, np.array(peer["variance"]) < 1e-8)
    assert_meets_definition(fit, dense_model(cell, random), random, method)


@pytest.mark.parametrize("seed", range(24))
def test_definitions_on_random_cells(seed):
    problem, information = random_problem(7, seed), ("average", "expected", "observed")[seed % 3]
    model = dense_model(problem.cell, problem.factors_in_use, problem.covariates)
    for method in METHODS:
        fit = ct.variance_components(problem.formula, problem.cell, weights="w", method=method, information=information)
        assert_meets_definition(fit, model, problem.factors_in_use, method, information)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["nested", "deep", "nested and crossed", "crossed in blocks", "crossed"])
def test_definitions_on_each_layout(name, method):
    labels = layouts(name)
    factors = sorted(labels, key=lambda factor: len(set(labels[factor])))
    cell = simulate(np.random.default_rng(1), labels, [1, 0.5 * (method != "ml"), 1, 1][: len(labels)])
    fit = ct.variance_components("y ~ x", cell, random=factors, weights="w", method=method, information="observed")
    assert_meets_definition(fit, dense_model(cell, factors, ["x"]), factors, method, "observed")


def test_a_tail_too_large_for_the_exact_information_in_every_step():
    rng = np.random.default_rng(2)
    labels = {"a": rng.permutation(640) % 305, "b": np.arange(640) % 302}
    cell = simulate(rng, labels, [2, 1])
    fit = ct.variance_components("y ~ x + (1 | a) + (1 | b)", cell, weights="w", information="expected")
    assert_meets_definition(fit, dense_model(cell, "ab", ["x"]), "ab", "reml", "expected")


def test_many_nested_levels_meet_the_closed_form():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(5_000, 1, 1)) + rng.normal(size=(5_000, 20, 1)) + rng.normal(size=(5_000, 20, 2))
    school, room, pupil = y.mean((1, 2)).var(ddof=1), y.mean(2).var(1, ddof=1).mean(), y.var(2, ddof=1).mean()
    rows = np.arange(y.size)
    for method in ("reml", "anova"):
        fit = ct.variance_components(y.ravel(), random=[rows // 40, rows // 2], method=method, information="expected")
        assert_allclose(fit.variance, [school - room / 20, room - pupil / 2, pupil], 1e-8)
        assert fit.variance_se[0] == pytest.approx(np.sqrt(2 * school**2 / 4_999 + 2 * (room / 20) ** 2 / 95_000))


@pytest.mark.parametrize("noise", [1e-2, 1e-5, 1e-8])
def test_a_residual_far_below_the_factor(noise):
    rng = np.random.default_rng(4)
    y = rng.normal(size=(12, 1)) + noise * rng.normal(size=(12, 5))
    fit = ct.variance_components(y.ravel(), random=[np.arange(60) // 5])
    within = y.var(1, ddof=1).mean()
    assert_allclose(fit.variance, [y.mean(1).var(ddof=1) - within / 5, within], 1e-6)


@pytest.mark.parametrize(("method", "spread"), [("reml", 0), ("ml", 1)])
def test_no_ordinary_cell_fails(method, spread):
    """About one of these in 10,000 has a bent step that points downhill, or a last step that rounding hides."""
    rng, cells, n = np.random.default_rng(0), 10_000, 30
    labels = rng.integers(0, [[[3]], [[4]], [[10]]], (3, cells, n))
    effects = np.take_along_axis(rng.normal(size=(3, cells, 20)), labels, axis=2)
    y = np.tensordot([1, 1, 10], effects, 1) + rng.normal(size=(cells, n))
    X, w = np.column_stack([np.ones(n), rng.normal(size=(n, 2))]), rng.lognormal(0, spread, (cells, n))
    fits = ct.variance_components(y, X, random=list(labels), weights=w, method=method)
    assert fits.ok.all()
    for k in np.argsort(fits.iterations)[-3:]:
        assert DenseModel(y[k], X, labels[:, k], w[k]).slack(fits.variance[k], method) < 1e-6


def test_scoring_does_not_swing_across_the_maximum():
    cell = pd.read_csv(Path(__file__).parent / "reference" / "swinging_cell.csv")  # simulated
    fit = ct.variance_components("y ~ 1", cell, random=list("abc"), weights="w", method="ml", max_iter=15)
    assert_meets_definition(fit, dense_model(cell, "abc", []), "abc", "ml")


def test_a_residual_far_below_crossed_factors():
    rng = np.random.default_rng(4)
    y = rng.normal(size=(9, 1)) + rng.normal(size=7) + 1e-4 * rng.normal(size=(9, 7))
    fit = ct.variance_components(y.ravel(), random=list(np.indices(y.shape).reshape(2, -1)))
    within = np.square(y - y.mean(0) - y.mean(1)[:, None] + y.mean()).sum() / 48
    assert_allclose(
        fit.variance, [y.mean(1).var(ddof=1) - within / 7, y.mean(0).var(ddof=1) - within / 9, within], 1e-6
    )


@pytest.mark.parametrize("noise", [1e-7, 1e-8])
def test_variances_too_far_apart_for_rounding_give_no_answer(noise):
    rng = np.random.default_rng(4)
    y = rng.normal(size=(9, 1)) + rng.normal(size=7) + noise * rng.normal(size=(9, 7))
    fit = ct.variance_components(y.ravel(), random=list(np.indices(y.shape).reshape(2, -1)), errors="ignore")
    assert fit.status == ct.Status.NOT_CONVERGED


@pytest.mark.parametrize("seed", range(6))
def test_one_row_per_level_is_told_apart_by_its_weight(seed):
    rng = np.random.default_rng(seed)
    w = rng.lognormal(0, 1, 40)
    y = rng.normal(size=40) * np.sqrt(1 + 0.1 / w)
    fit = ct.variance_components(y, random=[np.arange(40)], weights=w)
    assert_meets_definition(fit, DenseModel(y, np.ones((40, 1)), [np.arange(40)], w), ["z0"], "reml")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_and_origins_change_nothing(method, unit):
    formula = "y ~ x + (1 | item) + (1 | psu/outlet)"
    plain = ct.variance_components(formula, QUOTES, weights="w", method=method)
    moved = QUOTES.assign(y=(QUOTES["y"] + 1e6) * unit, x=(QUOTES["x"] - 1e5) / unit, w=QUOTES["w"] * unit**4)
    fit = ct.variance_components(formula, moved, weights="w", method=method)
    assert_allclose(fit.variance / unit**2, plain.variance, 1e-7)
    assert_allclose(fit.variance_se / unit**2, plain.variance_se, 1e-6)
    assert fit.statistic[1] == pytest.approx(plain.statistic[1])


def test_the_order_of_rows_changes_nothing():
    fit, shuffled = (
        ct.variance_components("y ~ x + (1 | item) + (1 | psu/outlet)", rows, weights="w")
        for rows in (QUOTES, QUOTES.sample(frac=1, random_state=0))
    )
    assert_allclose(shuffled.variance, fit.variance, 1e-9)
    pd.testing.assert_series_equal(shuffled.effects("psu:outlet"), fit.effects("psu:outlet"))


@pytest.mark.parametrize("method", METHODS)
def test_unscaled_weights_change_the_residual_alone(method):
    scaled, raw = (
        ct.variance_components("y ~ (1 | item)", QUOTES, weights="w", method=method, scale_weights=flag)
        for flag in (True, False)
    )
    factor = np.array([1, QUOTES["w"].mean()])
    assert_allclose(raw.variance, scaled.variance * factor)
    assert_allclose(raw.variance_cov, scaled.variance_cov * np.outer(factor, factor))
    assert_array_equal(raw.loglik, scaled.loglik)


def test_constraints_are_a_smaller_design_with_an_offset():
    data = QUOTES.assign(z=QUOTES["x"] ** 2)
    fit = ct.variance_components("y ~ x + z + (1 | item)", data, constraints="x + z = 1")
    design = np.column_stack([np.ones(len(data)), (data["x"] - data["z"]) / np.sqrt(2)])
    reduced = ct.variance_components(data["y"] - (data["x"] + data["z"]) / 2, design, random=[data["item"]])
    assert_allclose(fit.variance, reduced.variance)
    assert fit.loglik == pytest.approx(reduced.loglik)
    assert_allclose(fit.coef[1:], 0.5 + reduced.coef[1] * np.array([1, -1]) / np.sqrt(2))


@pytest.mark.parametrize("method", METHODS)
def test_no_free_coefficient(method):
    fit = ct.variance_components("y ~ 0 + (1 | item)", QUOTES.assign(y=QUOTES["y"] - 2), method=method)
    assert_meets_definition(fit, DenseModel(QUOTES["y"] - 2, np.ones((90, 0)), [QUOTES["item"]]), ["item"], method)
    fixed = ct.variance_components("y ~ (1 | item)", QUOTES, method=method, constraints="Intercept = 2")
    assert_allclose(fixed.variance, fit.variance)
    assert (fixed.coef.tolist(), fixed.se.tolist()) == ([2], [0])


def test_a_negative_residual_counts_as_zero_in_the_effects():
    data = pd.DataFrame({"g": [0] * 6 + [1] * 6 + [2, 2], "y": [5, 6, 5, 4, 5, 5, -5, -6, -5, -4, -5, -5, 0, 1.0]})
    fit = ct.variance_components("y ~ (1 | g)", data, method="minque")
    assert fit.variance[1] < 0
    assert_allclose(fit.coef + fit.effects("g"), [5, -5, 0.5], 1e-7)


def test_compare():
    small, large = (
        ct.variance_components(formula, QUOTES, method="ml")
        for formula in ("y ~ (1 | item)", "y ~ x + (1|item) + (1|psu)")
    )
    test = ct.compare(small, large)
    assert (test.df, test.statistic) == (2, pytest.approx(2 * (large.loglik - small.loglik)))
    with pytest.raises(ValueError, match="method"):
        ct.compare(ct.variance_components("y ~ (1 | item)", QUOTES), large)
