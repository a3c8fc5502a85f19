import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved, frozen
from tests.tables import equations

R = frozen(__file__, "loglinear")
OK, BOUNDARY, INFEASIBLE = ct.Status.OK, ct.Status.BOUNDARY, ct.Status.INFEASIBLE


def test_equals_loglin_with_axes_in_the_order_written():
    seed, source = (np.reshape(values, (3, 2, 4)) for values in (R["seed"], R["three_way"]["counts"]))
    fit = ct.rake(seed, {(0, 1): source.sum(2), (2, 0): source.sum(1).T, (-2, -1): source.sum(0)}, ndim=3)
    assert_allclose(fit.fitted.ravel(), R["raked"], rtol=1e-8)
    assert fit.gap < 1e-9


@pytest.mark.parametrize("number", range(50))
def test_random_fits_meet_their_equations(number):
    rng = np.random.default_rng([1, number])
    shape = equations.random_shape(rng)
    margins, seed = equations.random_margins(rng, len(shape)), rng.lognormal(0, 2, shape) * (rng.random(shape) > 0.3)
    source = equations.random_table(rng, shape) * (seed > 0 if number % 2 else 1)
    targets = {margin: source.sum(tuple(set(range(len(shape))) - set(margin))) for margin in margins}
    equations.check_rake(ct.rake(seed, targets, ndim=len(shape), errors="ignore"), seed, source, margins)


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
@pytest.mark.parametrize(
    ("seed", "rows", "columns", "status", "fitted"),
    [
        ([[1, 1], [0, 1]], [1, 1], [1, 1], BOUNDARY, [[1, 0], [0, 1]]),
        ([[1, 1], [0, 1]], [0.1 + 0.2, 0.7], [0.3, 0.7], BOUNDARY, [[0.3, 0], [0, 0.7]]),
        ([[1, 1], [0, 1]], [1 + 1e-6, 1], [1, 1 + 1e-6], OK, [[1, 1e-6], [0, 1]]),
        ([[1, 1], [0, 1]], [1, 1 + 1e-6], [1 + 1e-6, 1], INFEASIBLE, np.nan),
        ([[1, 0], [0, 1]], [3, 7], [6, 4], INFEASIBLE, np.nan),
        ([[1, 1], [1, 1]], [4, 6], [5, 5.000001], INFEASIBLE, np.nan),
        ([[1, 1], [0, 0]], [2, 1e-12], [1, 1], INFEASIBLE, np.nan),
        ([[0, 0], [0, 0]], [1, 1], [1, 1], INFEASIBLE, np.nan),
        ([[1, 1], [1, 1]], [0, 10], [4, 6], OK, [[0, 0], [4, 6]]),
        ([[1, 1], [1, 1]], [0, 0], [0, 0], OK, 0),
        ([[1, 1], [1e-16, 1]], [1, 1], [1, 1], OK, [[1, 1e-8], [1e-8, 1]]),
    ],
)
def test_zeros_and_contradictions(seed, rows, columns, status, fitted, unit):
    targets = {0: np.multiply(rows, unit), 1: np.multiply(columns, unit)}
    fit = ct.rake(np.divide(seed, unit), targets, errors="ignore")
    assert fit.status == status
    assert_allclose(fit.fitted / unit, np.broadcast_to(fitted, (2, 2)), rtol=1e-6)


def test_margins_that_agree_in_pairs_may_still_fit_no_table():
    same, opposite = np.eye(2) + 0.1, 1.1 - np.eye(2)
    fit = ct.rake(np.ones((2, 2, 2)), {(0, 1): same, (1, 2): same, (0, 2): [same, opposite]}, ndim=3, errors="ignore")
    assert fit.status.tolist() == [OK, INFEASIBLE]


def test_overlapping_margins_must_agree():
    targets = {(0, 1): [[1, 2], [3, 4]], 0: [[3, 7], [4, 6]]}
    assert ct.rake(np.ones((2, 2, 3)), targets, ndim=3, errors="ignore").status.tolist() == [OK, INFEASIBLE]


def test_tol_admits_rounded_targets():
    targets = {0: [0.3333, 0.3333, 0.3333], 1: [0.5, 0.5]}
    assert ct.rake(np.ones((3, 2)), targets, errors="ignore").status == INFEASIBLE
    assert_allclose(ct.rake(np.ones((3, 2)), targets, tol=1e-3).gap, 5e-5, rtol=1e-3)


def test_batch_axes_broadcast_and_each_fit_is_as_alone():
    rng = np.random.default_rng(2)
    seeds, rows = rng.poisson(0.9, (12, 1, 3, 4)).astype(float), rng.multinomial(8, [1 / 3] * 3, 3)
    seeds[4, 0, 0, 0] = -1
    batch = ct.rake(seeds, {0: rows, 1: [2, 2, 2, 2]}, errors="ignore")
    assert set(batch.status_counts()) == {"OK", "BOUNDARY", "INFEASIBLE", "INVALID"}
    for i, j in np.argwhere(batch.status != ct.Status.INVALID):
        assert_same_bits(batch[i, j], ct.rake(seeds[i, 0], {0: rows[j], 1: [2, 2, 2, 2]}, errors="ignore"))
    assert_well_behaved(batch)
    assert ct.rake(seeds[:0], {0: rows}).fitted.shape == (0, 3, 3, 4)


def test_a_large_triangular_seed_leaves_its_diagonal():
    fit = ct.rake(np.triu(np.ones((90, 90))), {0: np.ones(90), 1: np.ones(90)})
    assert fit.status == BOUNDARY
    assert_allclose(fit.fitted, np.eye(90))


def test_tables_bring_keys_and_exclusions():
    levels, keys = (pd.RangeIndex(2),) * 2, pd.Index(["a", "b"])
    seeds = ct.Tables(counts=np.ones((2, 2, 2)), levels=levels, keys=keys, exclude=np.eye(2, dtype=bool))
    fit = ct.rake(seeds, {0: [1, 2]})
    assert list(fit.keys) == ["a", "b"]
    assert_array_equal(fit[1].fitted, [[0, 1], [2, 0]])
    totals = ct.Tables(counts=np.array([[5.0, 6], [1, 2]]), levels=levels[:1], keys=keys[::-1])
    assert_allclose(ct.rake(seeds, {0: totals}).fitted.sum(axis=-1), [[1, 2], [5, 6]])


def test_out_of_iterations():
    fit = ct.rake([[9, 1], [1, 9]], {0: [1, 5], 1: [5, 1]}, max_iter=1, errors="ignore")
    assert fit.status == ct.Status.NOT_CONVERGED


@pytest.mark.parametrize(
    "targets",
    [
        {},
        [[1, 2]],
        {0: [1, 2, 3]},
        {2: [1, 2]},
        {"row": [1, 2]},
        {0: 3},
        {0: [1, -2]},
        {0: np.ones((2, 2)), 1: np.ones((3, 3))},
    ],
)
def test_a_mistake_is_named(targets):
    with pytest.raises((ValueError, TypeError), match="targets"):
        ct.rake(np.ones((2, 3)), targets)
