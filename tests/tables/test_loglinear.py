import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from crosstally._kernels import ipf
from crosstally.tables import _design
from tests.helpers import assert_same_bits, assert_well_behaved, frozen
from tests.tables import equations

R = frozen(__file__, "loglinear")
SQUARE = np.reshape(R["square"], (4, 4)).astype(float)
CUBE = np.reshape(R["three_way"]["counts"], (3, 2, 4)).astype(float)
PAIRS = [(0, 1), (0, 2), (1, 2)]
OK, BOUNDARY = ct.Status.OK, ct.Status.BOUNDARY


def assert_equals_glm(fit, peer):
    included = ~fit.exclude
    assert_allclose(fit.fitted[included], peer["fitted"], rtol=1e-9)
    assert_allclose([fit.g2, fit.x2, fit.df], [peer["g2"], peer["x2"], peer["df"]], rtol=1e-9)
    exact = np.abs(peer["pearson"]) < 1e-9  # there glm divides rounding by rounding
    for kind in ("pearson", "deviance", "adjusted"):
        residuals = fit.residuals(kind)
        assert np.isnan(residuals[~included]).all()
        assert_allclose(residuals[included][~exact], np.array(peer[kind], float)[~exact], rtol=1e-6)


@pytest.mark.parametrize("model", R["named"])
def test_named_models_equal_glm(model):
    assert_equals_glm(ct.loglinear(SQUARE, model), R["named"][model])


@pytest.mark.parametrize("name", ["whole", "without_cell_5"])
def test_three_way_fit_and_terms_equal_glm(name):
    peer = R["three_way"][name]
    fit = ct.loglinear(CUBE, PAIRS, exclude=np.arange(24).reshape(CUBE.shape) == (-1 if name == "whole" else 5), ndim=3)
    assert_equals_glm(fit, peer)
    terms = fit.parameters()
    assert list(terms) == [(), (0,), (1,), (2,), *PAIRS]
    for label, estimate in peer["coef"].items():  # such as "a2:c1"
        parts = [] if label == "(Intercept)" else label.split(":")
        term, place = terms[tuple("abc".index(p[0]) for p in parts)], tuple(int(p[1]) - 1 for p in parts)
        assert_allclose([term.estimate[place], term.se[place]], [estimate, peer["se"][label]], rtol=1e-6)
    for axes, term in terms.items():
        for axis in range(len(axes)):
            assert_allclose(term.estimate.sum(axis), 0, atol=1e-12)
        assert_well_behaved(term)


def test_terms_of_the_saturated_model_have_a_closed_form():
    term = ct.loglinear([[10, 20], [30, 45]], "saturated").parameters()[0, 1]
    assert_allclose(term.estimate, np.log(0.75) / 4 * np.array([[1, -1], [-1, 1]]))
    assert_allclose(term.se, np.sqrt(1 / 10 + 1 / 20 + 1 / 30 + 1 / 45) / 4)
    assert_allclose(np.diff(term.confint())[..., 0], 2 * 1.959963985 * term.se)


def test_terms_are_nan_on_the_boundary_and_where_unidentified():
    tables = np.array([SQUARE, SQUARE * [1, 1, 1, 0], SQUARE])
    exclude = np.zeros(tables.shape, bool)
    exclude[2, 0] = True
    term = ct.loglinear(tables, exclude=exclude).parameters()[0,]
    assert term.status.tolist() == [OK, ct.Status.UNDEFINED, ct.Status.SINGULAR]
    assert np.isnan(term.estimate).all(1).tolist() == np.isnan(term.se).any(1).tolist() == [False, True, True]


@pytest.mark.parametrize("seed", range(60))
def test_random_fits_meet_their_equations(seed):
    rng = np.random.default_rng([1, seed])
    shape = equations.random_shape(rng)
    table, model = equations.random_table(rng, shape), equations.random_model(rng, shape)
    exclude = rng.random(shape) < 0.15 * (seed % 2)
    fit = ct.loglinear(table, model, exclude=exclude, ndim=len(shape), errors="ignore")
    equations.check_loglinear(fit, table, model, exclude)


@pytest.mark.parametrize(
    ("shape", "model", "mean"),
    [
        ((5, 5), "quasi-independence", 0.5),
        ((3, 3, 3), PAIRS, 0.8),
        ((4, 4), "symmetric-independence", 0.3),
        ((20, 20), "quasi-symmetry", 0.1),
    ],
)
def test_a_batch_equals_its_fits_alone(shape, model, mean):
    rng = np.random.default_rng(2)
    tables = rng.poisson(mean * rng.choice([1, 1, 40], (21, *[1] * len(shape))), (21, *shape)).astype(float)
    tables[3], tables[9, 1], tables[12, 0] = 0, np.nan, -1
    exclude = rng.random(tables.shape) < 0.05
    options = {"ndim": len(shape), "errors": "ignore"}
    batch = ct.loglinear(tables, model, exclude=exclude, **options)
    assert set(batch.status_counts()) == {"OK", "BOUNDARY", "TOO_FEW", "INVALID"}
    adjusted = batch.residuals("adjusted")
    for i, table in enumerate(tables):
        if i not in (9, 12):
            alone = ct.loglinear(table, model, exclude=exclude[i], **options)
            assert_same_bits(batch[i], alone)
            assert_array_equal(adjusted[i], alone.residuals("adjusted"))
            assert_array_equal(adjusted[i], batch[i].residuals("adjusted"))
    assert_well_behaved(batch)


def test_terms_and_threads_change_no_bit():
    tables = np.random.default_rng(3).poisson(3, (4000, 9, 3))
    batch = ct.loglinear(tables, threads=3)
    assert_same_bits(batch, ct.loglinear(tables, threads=1))
    for axes, term in ct.loglinear(tables[77]).parameters().items():
        assert_same_bits(batch[:100].parameters()[axes][77], term)


def test_relabelling_only_permutes_the_fit():
    rng = np.random.default_rng(4)
    tables, order = rng.poisson(0.9, (200, 3, 4, 3)), np.ix_(range(200), [2, 0, 1], [3, 1, 0, 2], [1, 2, 0])
    fit, moved = (ct.loglinear(x, PAIRS, ndim=3) for x in (tables, tables[order]))
    assert_allclose(moved.fitted, fit.fitted[order], rtol=1e-7)
    assert_array_equal(moved.df, fit.df)


@pytest.mark.parametrize("unit", [1e-200, 1e-7, 1e12, 1e200])
@pytest.mark.parametrize("model", ["quasi-independence", "quasi-symmetry", "symmetric-independence"])
def test_units_do_not_matter(model, unit):
    tables = np.random.default_rng(5).poisson(0.8, (60, 4, 4))
    fit, scaled = ct.loglinear(tables, model), ct.loglinear(tables * unit, model)
    assert_array_equal([scaled.status, scaled.df], [fit.status, fit.df])
    assert_allclose(scaled.fitted / unit, fit.fitted, rtol=1e-8)
    assert_allclose(scaled.g2 / unit, fit.g2, rtol=1e-8, atol=1e-12)


def test_a_count_of_one_beside_huge_ones_is_resolved():
    table = np.full((2, 2, 2), 1e9)
    table[0, 0, 0], table[1, 1, 1] = 1, 0
    fit = ct.loglinear(table, PAIRS, ndim=3)
    assert fit.status == OK
    assert_allclose([fit.fitted[0, 0, 0], fit.fitted[1, 1, 1], fit.g2], [0.5, 0.5, 2 * np.log(2)], rtol=1e-5)


@pytest.mark.parametrize("model", ["quasi-independence", "quasi-symmetry", "symmetric-independence"])
def test_small_margins_are_met_beside_huge_ones(model):
    table = np.array([[2, 1e9, 1], [0.001, 1e9, 50], [0.5, 3, 50]])
    equations.check_loglinear(ct.loglinear(table, model), table, model)


def test_a_boundary_fit_does_not_crawl():
    fit = ct.loglinear([[20, 3, 5, 2], [4, 15, 0, 0], [6, 0, 11, 0], [1, 0, 0, 9]], "quasi-independence")
    assert (fit.status, fit.df, fit.g2, fit.pvalue) == (BOUNDARY, 0, 0, 1)
    assert fit.iterations < 20
    assert fit.residuals()[1, 2] == fit.residuals("deviance")[1, 2] == 0
    assert np.isnan(fit.residuals("adjusted")).all()


def test_a_table_that_is_empty_outside_its_exclusions_is_on_the_boundary():
    fit = ct.loglinear(np.diag([3, 4, 5]), "quasi-independence")
    assert (fit.status, fit.df, fit.g2) == (BOUNDARY, 0, 0)
    assert_array_equal(fit.fitted, np.diag([3, 4, 5]))


@pytest.mark.parametrize("model", ["quasi-independence", "quasi-symmetry", "symmetric-independence", PAIRS])
def test_the_kernel_for_large_tables_meets_the_equations(model, monkeypatch):
    monkeypatch.setattr(ipf, "LANE_CELLS", 0)
    monkeypatch.setattr(_design, "_REMEMBERED_SIZE", 0)
    shape = (3, 3, 3) if model == PAIRS else (5, 5)
    tables = np.random.default_rng(6).poisson(0.6, (10, *shape)).astype(float)
    for fit, table in zip(ct.loglinear(tables, model, ndim=len(shape)), tables, strict=True):
        equations.check_loglinear(fit, table, model)


def test_a_large_two_way_table():
    table = np.random.default_rng(7).poisson(0.01, (300, 400))
    fit, rows, columns = ct.loglinear(table), table.sum(1), table.sum(0)
    assert_allclose(fit.fitted, np.outer(rows, columns) / table.sum(), rtol=1e-12)
    assert (fit.status, fit.df) == (BOUNDARY, (np.count_nonzero(rows) - 1) * (np.count_nonzero(columns) - 1))


@pytest.mark.parametrize(("shape", "df"), [((2,) * 10, 1024 - 56), ((30, 30, 30), 29**3)])
def test_large_tables_of_many_ways(shape, df):
    table, axes = np.random.default_rng(8).poisson(1, shape), range(len(shape))
    fit = ct.loglinear(table, itertools.combinations(axes, 2), ndim=len(shape))
    assert (fit.status, fit.df) == (OK, df)
    for others in itertools.combinations(axes, len(shape) - 2):
        assert_allclose(fit.fitted.sum(others), table.sum(others), rtol=1e-9)


@pytest.mark.parametrize("shift", [0, 0.1, 2**25 + 1])
def test_a_result_outlives_changes_to_its_input(shift):
    table, exclude = SQUARE + shift, np.eye(4, dtype=bool)
    fit = ct.loglinear(table, exclude=exclude)
    before = fit.residuals()
    table[:], exclude[:] = 1, False
    assert_array_equal(fit.residuals(), before)
    assert_array_equal(fit.observed, SQUARE + shift)


def test_square_models_align_labels():
    table = pd.DataFrame([[4, 1, 2], [3, 9, 5]], index=["c", "a"], columns=["a", "b", "c"])
    fit = ct.loglinear(table, "symmetry")
    assert list(fit.levels[0]) == list(fit.levels[1]) == ["a", "b", "c"]
    assert_array_equal(fit.fitted, [[3, 4.5, 4.5], [4.5, 0, 0.5], [4.5, 0.5, 2]])
    assert list(fit.to_frame().columns[:4]) == ["row", "column", "observed", "fitted"]


def test_exclusions_unite():
    mask = np.zeros((4, 4), bool)
    mask[0, 1] = True
    tables = ct.Tables(counts=SQUARE, levels=(pd.RangeIndex(4),) * 2, exclude=mask)
    assert_array_equal(
        ct.loglinear(tables, "quasi-independence", exclude=mask.T).exclude, mask | mask.T | (np.eye(4) > 0)
    )


def test_margins_may_be_written_in_any_way():
    plain = ct.loglinear(CUBE, [(0, 1), (2,)], ndim=3)
    assert_same_bits(plain, ct.loglinear(CUBE, [-1, [1, 0], (0,), (0, 1)], ndim=3))


def test_compare():
    restricted, general = ct.loglinear(SQUARE), ct.loglinear(SQUARE, "quasi-independence")
    test = ct.compare(restricted, general)
    assert_allclose([test.statistic, test.df], [restricted.g2 - general.g2, 4])
    with pytest.raises(ValueError, match="same data"):
        ct.compare(restricted, ct.loglinear(SQUARE + 1, "saturated"))


def test_out_of_iterations():
    assert ct.loglinear(SQUARE, max_iter=1).status == OK
    with pytest.warns(ct.FitWarning, match="NOT_CONVERGED"):
        fit = ct.loglinear(CUBE, PAIRS, ndim=3, max_iter=1)
    assert np.isnan([fit.g2, fit.df, fit.parameters()[()].estimate, *fit.residuals("adjusted").ravel()]).all()


def test_an_empty_batch():
    fit = ct.loglinear(np.zeros((0, 3, 3)))
    assert fit.residuals("adjusted").shape == (0, 3, 3)
    assert fit.parameters()[1,].se.shape == (0, 3)
    assert list(fit.to_frame()) == list(ct.loglinear(np.ones((1, 3, 3))).to_frame())


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: ct.loglinear(SQUARE, "indepedence"), "model"),
        (lambda: ct.loglinear(SQUARE, [(0, 2)]), "model"),
        (lambda: ct.loglinear(SQUARE, [(0, 0)]), "model"),
        (lambda: ct.loglinear(SQUARE, [("a",)]), "model"),
        (lambda: ct.loglinear(SQUARE, []), "model"),
        (lambda: ct.loglinear(SQUARE, None), "model"),
        (lambda: ct.loglinear(SQUARE[:3], "symmetry"), "square"),
        (lambda: ct.loglinear(SQUARE, exclude=np.eye(3)), "exclude"),
        (lambda: ct.loglinear(SQUARE, tol=0), "tol"),
        (lambda: ct.loglinear(-SQUARE), "tables"),
        (lambda: ct.loglinear(SQUARE).residuals("raw"), "kind"),
        (lambda: ct.loglinear(SQUARE, "symmetry").parameters(), "hierarchical"),
        (lambda: ct.loglinear(np.ones((2, 2, 4000)), PAIRS, ndim=3), "12,001 parameters.*10,000"),
    ],
)
def test_a_mistake_is_named(call, word):
    with pytest.raises((ValueError, TypeError), match=word):
        call()
