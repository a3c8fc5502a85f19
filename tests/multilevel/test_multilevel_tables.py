import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved, frozen
from tests.multilevel.plain_models import ARMS, Problem, binomial, binomial_differences, binomial_problem, roots_of

R = frozen(__file__, "multilevel")
SMALL = np.reshape(R["small_trials"], (25, 2, 2)).astype(float)


def trials(n=6, m=12, size=30, seed=0):
    rng = np.random.default_rng(seed)
    events = rng.binomial(size, special.expit(rng.normal([-0.5, 1], 0.6, (n, m, 2)) @ ARMS.T))
    return np.stack([events, size - events], -1).astype(float)


@pytest.mark.parametrize(
    ("name", "random", "nodes"), [("slope", [1], 15), ("level", [0], 15), ("three_nodes", [1], 3), ("laplace", None, 1)]
)
def test_likelihood_matches_glmer(name, random, nodes):
    fit, expected = ct.multilevel_tables(SMALL, ARMS, random=random, nodes=nodes), R["glmer"][name]
    assert fit.method == "likelihood"
    assert_allclose(fit.loglik, expected["loglik"], rtol=0, atol=1e-6)
    assert_allclose(fit.coef, expected["coef"], rtol=1e-5)
    assert_allclose(fit.omega, expected["omega"], rtol=1e-4)
    assert_allclose(fit.se, expected["se"], rtol=2e-4)  # lme4 differences the likelihood twice


def assert_binomial_maximum(problem, nodes):
    fit, present = problem.fit(nodes=nodes), problem.counts.any((1, 2))
    plain = binomial(problem, fit.coef, fit.omega, nodes)
    assert_allclose(fit.loglik, plain["loglik"], rtol=0, atol=1e-5)
    assert_allclose(fit.effects[present], plain["effects"][present], atol=1e-4)
    assert_allclose(fit.effects_cov[present], plain["effects_cov"][present], atol=1e-4)

    gradient, hessian = binomial_differences(problem, fit, nodes, 2e-4)
    cov, basis, roots = np.linalg.inv(-hessian), problem.free[1], roots_of(problem, fit)
    p = basis.shape[1]
    assert np.linalg.eigvalsh(cov)[0] > 0
    assert gradient @ cov @ gradient < 1e-8
    assert_allclose(fit.cov, basis @ cov[:p, :p] @ basis.T, rtol=1e-3, atol=1e-4 * fit.cov.max())
    slopes = np.array([problem.omega(roots + h) - problem.omega(roots - h) for h in np.eye(len(roots))]) / 2
    varying = np.outer(*[np.diag(fit.omega) > 0] * 2)
    se = np.sqrt(np.einsum("aij,ab,bij->ij", slopes, cov[p:, p:], slopes))
    assert_allclose(fit.omega_se, np.where(varying, se, np.nan), rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("seed", range(16))
def test_likelihood_meets_its_defining_equations(seed):
    problem = binomial_problem(seed)
    assert_binomial_maximum(problem, 20 if len(problem.random) < 3 else 8)


@pytest.mark.parametrize("covariance", ["unstructured", "diagonal", "scalar", "compound"])
def test_three_random_columns(covariance):
    rng = np.random.default_rng(1)
    events = rng.binomial(80, special.expit(rng.normal(0, 0.4, (9, 1)) + rng.normal(0, 0.4, (9, 3))))
    counts = np.stack([events, 80 - events], -1).astype(float)
    assert_binomial_maximum(
        Problem(np.tile(np.eye(3), (9, 1, 1)), [0, 1, 2], covariance, "likelihood", counts=counts), 7
    )


def test_huge_counts_give_the_normal_model():
    tables = trials(size=10**9)
    exact, normal = ct.multilevel_tables(tables, ARMS), ct.multilevel_tables(tables, ARMS, method="igls")
    for name in ("coef", "se", "omega", "omega_se", "effects"):
        assert_allclose(getattr(exact, name), getattr(normal, name), rtol=1e-4, atol=1e-6, err_msg=name)


def test_identical_tables_give_the_pooled_logits():
    tables = np.tile([[6, 4], [8, 2]], (20, 1, 1))
    for options in ({}, {"covariance": "compound"}, {"random": []}):
        fit = ct.multilevel_tables(tables, **options)
        assert fit.status == (ct.Status.OK if "random" in options else ct.Status.BOUNDARY)
        assert_allclose(fit.coef, np.log([6 / 4, 8 / 2]), rtol=1e-7)
        assert_allclose(fit.se, np.sqrt([1 / 120 + 1 / 80, 1 / 160 + 1 / 40]), rtol=1e-6)
        assert not fit.omega.any()
        assert not fit.effects.any()


def test_the_likelihood_adds_nothing():
    assert_same_bits(ct.multilevel_tables(SMALL, ARMS, add=0), ct.multilevel_tables(SMALL, ARMS, add=3))


def test_one_large_sample_recovers_its_parameters():
    fit = ct.multilevel_tables(trials(1, 20_000, size=12)[0], ARMS, covariance="diagonal", nodes=7)
    assert (np.abs(fit.coef - [-0.5, 1]) < 4 * fit.se).all()
    assert (np.abs(fit.variances - 0.36) < 4 * np.diag(fit.omega_se)).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"response": "cumulative-logit"},
        {"response": "proportion", "add_to": "zero-cells"},
        {"response": "mean", "scores": [0, 1, 5]},
        {"response": ["log", [[1, 0, -1, -1, 0, 1]]], "add": 0.25},
    ],
)
@pytest.mark.parametrize(("method", "linear"), [("igls", "ml"), (None, "reml")])
def test_igls_is_the_linear_model_of_the_wls_functions(options, method, linear):
    rng = np.random.default_rng(0)
    tables = rng.multinomial(30, rng.dirichlet([3, 3, 3], (15, 2)))
    each = ct.wls(tables, **{"add": 0.5, **options})
    fit = ct.multilevel_tables(tables, method=method, **options)
    expected = ct.multilevel_linear(each.functions, each.functions_cov, method=linear)
    for name in ("coef", "cov", "omega", "loglik", "effects", "observed", "observed_var"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-6, atol=1e-9, err_msg=name)


def test_an_estimated_level1_variance_defaults_to_rigls():
    fit = ct.multilevel_tables(SMALL, ARMS, random=[1], level1="estimated")
    logits = np.log((SMALL[..., 0] + 0.5) / (SMALL[..., 1] + 0.5))
    assert fit.method == "rigls"
    assert_allclose(fit.scale, ct.multilevel_linear(logits, None, ARMS, random=[1], level1="estimated").scale)


@pytest.mark.parametrize("method", ["rigls", "likelihood"])
def test_empty_tables_are_absent(method):
    padded = np.insert(SMALL, [0, 7, 25], 0, axis=0)
    fit, expected = (ct.multilevel_tables(tables, ARMS, method=method) for tables in (padded, SMALL))
    assert (fit.n, fit.n_units) == (50, 25)
    assert_allclose(fit.loglik, expected.loglik, rtol=1e-12)
    assert_allclose(fit.effects[padded.any((1, 2))], expected.effects, atol=1e-6)
    assert np.isnan(fit.effects[0]).all()


@pytest.mark.parametrize("options", [{"method": "rigls"}, {"random": [1]}, {"covariance": "compound", "nodes": 4}])
def test_a_batch_equals_its_fits_alone(options):
    tables = trials(60)
    tables[2], tables[3, 0, 0, 0], tables[4, :, 1, 1], tables[5, 6:] = 0, np.nan, 0, 0
    batch = ct.multilevel_tables(tables, ARMS, threads=2, errors="ignore", **options)
    for i in (0, 2, 4, 5, 6, 59):
        assert_same_bits(batch[i], ct.multilevel_tables(tables[i], ARMS, errors="ignore", **options))
    assert_well_behaved(batch)
    assert_allclose(batch[0].median_odds_ratio, np.exp(0.6745 * np.sqrt(2 * np.diag(batch.omega[0]))), rtol=1e-4)


def test_labelled_tables():
    cells = pd.MultiIndex.from_product([list("abcdefghijkl"), [0, 1], [0, 1]], names=["trial", "arm", "outcome"])
    frame = cells.to_frame(index=False).assign(count=trials(1).ravel())
    fit = ct.multilevel_tables(ct.tabulate(frame, ["arm", "outcome"], by="trial", weights="count"), ARMS, event=0)
    assert fit.units.tolist() == list("abcdefghijkl")
    assert_same_bits(fit, ct.multilevel_tables(trials(1)[0], ARMS), skip=["_members", "event", "_response"])


def test_statuses_of_the_likelihood():
    tables = trials(6)
    tables[0], tables[1, 0, 0, 0], tables[2, :, 0] = 0, -1, 0
    tables[3, :, 1, 1] = 0  # the second arm never fails
    tables[4, :7, :, 0] = tables[4, 7:, :, 1] = 0  # each table has one outcome, so the variance is infinite
    with pytest.warns(ct.FitWarning):
        fit = ct.multilevel_tables(tables, ARMS, random=[0])
    names = [ct.Status(code).name for code in fit.status]
    assert names == ["TOO_FEW", "INVALID", "SINGULAR", "NOT_CONVERGED", "NOT_CONVERGED", "OK"]
    assert ct.multilevel_tables(tables[5], ARMS, max_iter=1, errors="ignore").status == ct.Status.NOT_CONVERGED
    single_trials = np.eye(2)[np.arange(30) % 3 // 2, None]
    assert ct.multilevel_tables(single_trials, errors="ignore").status == ct.Status.SINGULAR


@pytest.mark.parametrize("nodes", [1, 2, 5, 15, 40])
@pytest.mark.parametrize("size", [2, 30, 10_000])
def test_an_infinite_variance_is_never_a_fit(nodes, size):
    tables = trials(1, size=size)[0] + 1
    tables[:4, 1, 0] = tables[4:, 1, 1] = 0
    assert (
        ct.multilevel_tables(tables, ARMS, random=[1], nodes=nodes, errors="ignore").status == ct.Status.NOT_CONVERGED
    )


def test_statuses_of_igls():
    assert ct.multilevel_tables(SMALL, method="igls", add=0, errors="ignore").status == ct.Status.UNDEFINED
    assert ct.multilevel_tables(SMALL, response="proportion", add=0, errors="ignore").status == ct.Status.SINGULAR
    with pytest.raises(ValueError, match="tables"):
        ct.multilevel_tables(-SMALL, method="igls")


def test_compare():
    general = ct.multilevel_tables(SMALL, ARMS)
    assert_array_equal(ct.compare(ct.multilevel_tables(SMALL, ARMS, random=[1], constraints="x1 = 0"), general).df, 3)
    with pytest.raises(ValueError, match="binomial"):
        ct.compare(ct.multilevel_tables(SMALL, ARMS, random=[1], method="igls"), general)
    with pytest.raises(ValueError, match="method"):
        ct.compare(ct.multilevel_tables(SMALL, ARMS, random=[1], method="rigls"), general)


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("tables", {"tables": np.ones((2, 2))}),
        ("method", {"method": "reml"}),
        ("method", {"method": "likelihood", "response": "proportion"}),
        ("method", {"method": "likelihood", "tables": np.ones((5, 2, 3))}),
        ("level1", {"method": "likelihood", "level1": "estimated"}),
        ("random", {"tables": np.ones((5, 4, 2))}),
        ("nodes", {"nodes": 0}),
        ("nodes", {"nodes": 101}),
        ("design", {"design": np.ones((3, 1))}),
        ("add", {"add": -1}),
    ],
)
def test_bad_arguments(argument, options):
    with pytest.raises((ValueError, TypeError), match=argument):
        ct.multilevel_tables(**{"tables": SMALL, **options})
