"""Satterthwaite's df against lmerTest and against their definition, and `compare`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved, frozen
from tests.variance.dense import DenseModel, dense_model, layouts, random_problem, simulate

QUOTES = pd.DataFrame(frozen(__file__, "components")["quotes"])
QUOTES = QUOTES.assign(
    region=np.array(list("abc"))[QUOTES["psu"] % 3], size=np.array(list("abcd"))[QUOTES["outlet"] - 1]
)
SMALL = {"inference": "small-sample"}

# lmerTest differentiates numerically, at an estimate that is itself good to about 2e-5.
LMER_TEST_RTOL = 2e-4
# The derivatives are taken within `tol` = 1e-6 standard errors of the estimate, and the df move several times as fast.
DF_RTOL = 1e-4


@pytest.mark.parametrize("peer", frozen(__file__, "satterthwaite")["fits"], ids=lambda p: p["method"] + p["formula"])
def test_lmer_test(peer):
    fit = ct.variance_components(peer["formula"], QUOTES, weights="w", method=peer["method"], **SMALL)
    assert_allclose(fit.coef, peer["coef"], LMER_TEST_RTOL)
    assert_allclose(fit.df, peer["df"], LMER_TEST_RTOL)
    assert_allclose(np.log(fit.pvalue), np.log(peer["pvalue"]), LMER_TEST_RTOL)
    joint = fit.wald(np.eye(len(fit.names))[1:])
    assert_allclose([joint.statistic, joint.df2], [peer["f"], peer["df2"]], LMER_TEST_RTOL)


def assert_df_meet_definition(fit, model, method):
    contrasts = np.vstack([np.eye(len(fit.names)), np.arange(1, len(fit.names) + 1)])
    expected = model.satterthwaite_df(fit.variance[np.append(fit.n_levels > 1, True)], method, contrasts)
    assert_allclose(fit.df, expected[:-1], DF_RTOL)
    assert_allclose(fit.contrast(contrasts).df, expected, DF_RTOL)


@pytest.mark.parametrize("seed", range(24))
def test_df_on_random_cells(seed):
    problem = random_problem(7, seed)
    options = {"weights": "w", "method": problem.method}
    fit = ct.variance_components(problem.formula, problem.cell, **options, **SMALL)
    assert_df_meet_definition(
        fit, dense_model(problem.cell, problem.factors_in_use, problem.covariates), problem.method
    )
    assert_same_bits(fit, ct.variance_components(problem.formula, problem.cell, **options), skip=("inference",))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ["deep", "nested and crossed", "crossed"])
def test_df_on_each_layout(name, method):
    labels = layouts(name)
    cell = simulate(np.random.default_rng(1), labels, [1] * len(labels))
    fit = ct.variance_components("y ~ x", cell, random=list(labels), weights="w", method=method, **SMALL)
    assert_df_meet_definition(fit, dense_model(cell, labels, ["x"]), method)


def test_df_with_a_residual_variance_of_zero():
    rng = np.random.default_rng(0)
    y, w, X = rng.normal(size=(8, 30)), rng.lognormal(0, 1, 30), np.column_stack([np.ones(30), rng.normal(size=30)])
    fits = ct.variance_components(y, X, random=[np.arange(30)], weights=w, **SMALL)
    assert (fits.variance[:, 1] == 0).any()
    for fit, own in zip(fits, y, strict=True):
        assert_df_meet_definition(fit, DenseModel(own, X, [np.arange(30)], w), "reml")


@pytest.mark.parametrize("unit", [1e-100, 1e70])
def test_df_have_no_units(unit):
    plain, scaled = (
        ct.variance_components("y ~ x + (1 | item)", QUOTES.assign(y=QUOTES["y"] * own), **SMALL) for own in (1, unit)
    )
    assert_allclose(scaled.df, plain.df, 1e-9)


def test_df_under_constraints_and_with_a_factor_left_out():
    data = QUOTES.assign(z=QUOTES["x"] ** 2, one=0)
    fit = ct.variance_components("y ~ x + z + (1 | one) + (1 | item)", data, constraints="x = z", **SMALL)
    assert_allclose(fit.df, ct.variance_components("y ~ I(x + z) + (1 | item)", data, **SMALL).df[[0, 1, 1]], 1e-7)


def test_a_failed_fit_has_no_df_and_costs_its_neighbour_nothing():
    data = pd.concat([QUOTES.assign(key=0, y=1.0), QUOTES.assign(key=1)])
    fits = ct.variance_components("y ~ x + (1 | item)", data, by="key", errors="ignore", **SMALL)
    assert np.isnan(fits.df[0]).all()
    assert fits.df[1].tolist() == ct.variance_components("y ~ x + (1 | item)", QUOTES, **SMALL).df.tolist()
    assert_well_behaved(fits)


@pytest.mark.parametrize("method", ["anova", "minque"])
def test_moment_methods_have_no_small_sample_inference(method):
    with pytest.raises(ValueError, match=f"inference.*{method}"):
        ct.variance_components("y ~ (1 | item)", QUOTES, method=method, **SMALL)
    assert "small-sample" not in repr(ct.variance_components("y ~ (1 | item)", QUOTES, method=method))


def test_a_summary_names_the_method_and_speaks_of_few_levels():
    few = repr(ct.variance_components("y ~ (1 | item) + (1 | one)", QUOTES.assign(one=0), method="ml"))
    many = repr(ct.variance_components("y ~ (1 | pair) + (1 | one)", QUOTES.assign(one=0, pair=QUOTES.index // 2)))
    assert ("(ML)" in few, "small-sample" in few, "(REML)" in many, "small-sample" in many) == (True, True, True, False)


def fit_by_ml(formula, data=QUOTES):
    return ct.variance_components(formula, data, method="ml")


def test_compare_takes_the_rows_in_any_order_and_an_offset():
    general = fit_by_ml("y ~ x + (1 | item)")
    restricted = fit_by_ml("y ~ offset(x / 2) + (1 | item)", QUOTES.sample(frac=1, random_state=0))
    test = ct.compare(restricted, general)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (general.loglik - restricted.loglik)))


def test_compare_refuses_another_response_or_other_rows():
    with pytest.raises(ValueError, match="responses differ"):
        ct.compare(fit_by_ml("I(2 * y) ~ (1 | item)"), fit_by_ml("y ~ x + (1 | item)"))
    data = QUOTES.assign(x=QUOTES["x"].where(QUOTES.index != 0), psu=QUOTES["psu"].where(QUOTES.index != 1))
    with pytest.raises(ValueError, match="responses differ"):
        ct.compare(fit_by_ml("y ~ (1 | psu)", data), fit_by_ml("y ~ x + (1 | item)", data))
