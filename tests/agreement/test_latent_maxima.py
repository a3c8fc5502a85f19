"""The search for the highest maximum, and the count of parameters by rank."""

import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.agreement import plain_latent as plain
from tests.helpers import assert_same_bits

NAN = np.nan


def test_a_small_class_that_random_starts_miss():
    table = np.reshape([0, 0, 4, 2, 1, 0, 8, 7, 1, 2, 7, 2, 1, 0, 12, 13], (2, 2, 2, 2))
    for seed in range(10):
        fit = ct.latent_class(table, 2, seed=seed)
        assert_allclose(fit.loglik, -131.788451, rtol=0, atol=1e-6)  # plain EM in R, the best of 60 starts
        assert_allclose(fit.class_probabilities, [0.956607, 0.043393], atol=1e-5)
    for scale in (1000, 1 / 60):
        assert_allclose(ct.latent_class(table * scale, 2).loglik, scale * fit.loglik)


def test_plain_em_from_uneven_starts_gets_no_higher():
    rng = np.random.default_rng(0)
    tables = [plain.as_table(plain.random_answers(rng, 40, (2,) * 5, 1), (2,) * 5) for _ in range(40)]
    fits = ct.latent_class(tables, 2, ndim=5)
    theirs = []
    for table in tables:
        starts = [rng.dirichlet([0.4, 0.4], (60, 2)) for _ in range(5)]
        theirs.append(plain.em(*plain.cells_of(table), rng.dirichlet([0.7, 0.7], 60), starts, 60).max())
    assert (fits.loglik >= np.array(theirs) - 1e-8).all()
    assert (ct.latent_class(tables, 2, ndim=5, n_starts=1).loglik < np.array(theirs) - 1e-3).sum() >= 3


def test_the_order_of_subjects_changes_no_bit():
    rng = np.random.default_rng(1)
    rows = plain.random_answers(rng, 60, (2, 3, 2, 2, 2), 2, absent=0.2)
    rows, order = np.where(rows < 0, NAN, rows), rng.permutation(60)
    fit, shuffled = (ct.latent_class(n_classes=3, responses=x) for x in (rows, rows[order]))
    assert_array_equal(fit.posterior[order], shuffled.posterior)
    summed_over_rows = ["loglik", "aic", "bic", "entropy"]
    assert_same_bits(fit, shuffled, skip=["posterior", *summed_over_rows])
    for name in summed_over_rows:
        np.testing.assert_allclose(getattr(fit, name), getattr(shuffled, name), 1e-14)


def numerical_rank(shape, n_classes, fixed=None):
    """Of the cells' Jacobian, by complex steps in unnormalised weights at a random point."""
    rng = np.random.default_rng(2)
    given = [np.full((n_classes, k), NAN) if f is None else np.array(f) for k, f in zip(shape, fixed, strict=True)]
    sizes = np.cumsum([n_classes, *(item.size for item in given)])

    def cells(weights):
        classes, *items = np.split(weights, sizes[:-1])
        joint = classes / classes.sum()
        for own, known in zip(items, given, strict=True):
            free = np.isnan(known) * own.reshape(known.shape)
            share = free / (free.sum(axis=1, keepdims=True) + ~np.isnan(known).any(axis=1, keepdims=True))
            item = np.nan_to_num(known) + share * (1 - np.nansum(known, axis=1, keepdims=True))
            joint = (joint.reshape(n_classes, -1, 1) * item[:, None]).reshape(n_classes, -1)
        return joint.sum(axis=0)

    point = rng.uniform(0.05, 1, sizes[-1]) ** 2
    return np.linalg.matrix_rank([cells(point + 1e-30j * step).imag / 1e-30 for step in np.eye(len(point))], 1e-11)


TWINS = [[0.2, 0.8], [0.2, 0.8]]


@pytest.mark.parametrize(
    ("shape", "n_classes", "fixed", "redundant"),
    [
        ((2, 2, 2), 2, None, 0),
        ((2, 2, 2, 2), 3, None, 1),
        ((2,) * 5, 5, None, 0),
        ((4, 4), 2, None, 2),
        ((7, 1, 6), 3, None, 6),
        ((3, 4, 4), 5, None, 1),
        ((2, 2, 3, 3), 5, None, 1),
        ((2, 9, 2), 3, None, 3),
        ((4, 4), 2, [[[0.1, 0.2, 0.3, 0.4], [NAN] * 4], None], 1),
        ((4, 4), 2, [[[0, NAN, NAN, NAN], [NAN, 0, NAN, NAN]], None], 0),
        ((2, 2, 2), 2, [TWINS, None, None], 2),
        ((2, 2, 2), 2, [TWINS] * 3, 1),
        ((2, 2), 3, [[[0.1, 0.9], [0.5, 0.5], [0.9, 0.1]], [[0.3, 0.7]] * 3], 1),
    ],
)
def test_parameters_are_counted_by_rank(shape, n_classes, fixed, redundant):
    table = np.random.default_rng(3).poisson(20, shape)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        fit = ct.latent_class(table, n_classes, fixed=fixed, n_starts=2)
    rank = numerical_rank(shape, n_classes, fixed or [None] * len(shape))
    assert (fit.n_parameters, fit.df, fit.identified) == (rank, table.size - 1 - rank, not redundant)
    assert_allclose([fit.aic, fit.bic], np.array([2, np.log(table.sum())]) * rank - 2 * fit.loglik)
    assert [f"{rank + redundant} free parameters act as {rank}" in str(w.message) for w in told] == [True][:redundant]
    assert ("not identified" in str(fit)) == bool(redundant)


def test_each_set_of_responses_has_its_own_rank():
    rows = np.random.default_rng(4).integers(0, 2, (3, 200, 5)).astype(float)
    rows[1, :, 4], rows[2, :, 2:] = 0, NAN
    for fixed in (None, [None] * 4 + [[[1, NAN], [NAN] * 2, [NAN] * 2]]):
        fits = ct.latent_class(n_classes=3, responses=rows, fixed=fixed, n_starts=2, errors="ignore")
        assert_array_equal(fits.identified, [True, False, False])
        assert_array_equal(fits.n_parameters, [17 - (fixed is not None), 13, NAN])
    with pytest.warns(ct.DataWarning, match="1 of 2 fits, such as 1"):
        ct.latent_class(n_classes=3, responses=rows[:2], n_starts=2)


def test_many_items_with_fixed_probabilities_are_ranked_by_a_few():
    rows = np.random.default_rng(5).integers(0, 2, (50, 100))
    fixed = [TWINS] * 30 + [[[0.5, 0.5], [NAN, NAN]]] * 70
    fit = ct.latent_class(n_classes=2, responses=rows, fixed=fixed, n_starts=1)
    assert (fit.identified, fit.n_parameters) == (True, 71)


def test_a_stored_fit_learns_whether_it_is_identified():
    stored = pickle.loads(lzma.decompress((Path(__file__).parents[1] / "stored/format-1.pickle.xz").read_bytes()))
    assert stored["latent_class"].identified.all()
    fit = ct.latent_class(np.arange(1, 17).reshape(2, 2, 2, 2), 3, errors="ignore")
    fields = fit._fields() | {"n_parameters": 14.0}
    del fields["identified"]
    old = object.__new__(type(fit))
    old.__setstate__({"format": 1, "fields": fields})
    assert old.ok and not old.identified
