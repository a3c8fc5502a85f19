"""The exact test of independence, against the sum over every table with the same margins."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import crosstally as ct


def exact(tables, **options):
    return ct.loglinear(tables, inference="small-sample", **options)


def tables_with(rows, columns):
    if len(rows) == 1:
        yield [columns]
        return
    for start in itertools.product(*(range(min(total, rows[0]) + 1) for total in columns[:-1])):
        first = np.array([*start, rows[0] - sum(start)])
        if 0 <= first[-1] <= columns[-1]:
            yield from ([first, *rest] for rest in tables_with(rows[1:], columns - first))


def enumerated_pvalue(table):
    every = np.array(list(tables_with(table.sum(1), table.sum(0))))
    chances = special.softmax(-special.gammaln(every + 1).sum((1, 2)))
    return chances[special.xlogy(every, every).sum((1, 2)) >= special.xlogy(table, table).sum() - 1e-9].sum()


@pytest.mark.parametrize(
    ("shape", "mean"),
    [((2, 2), 2), ((2, 2), 40), ((2, 2), 3000), ((2, 3), 8), ((3, 3), 1.5), ((4, 2), 2), ((3, 4), 0.8)],
)
def test_draws_follow_the_exact_distribution(shape, mean):
    tables, n_draws = np.random.default_rng(0).poisson(mean, (6, *shape)), 99_999
    want = np.minimum([enumerated_pvalue(table) for table in tables], 1)
    error = np.abs(exact(tables, n_draws=n_draws).pvalue - want)
    assert (error <= 4 * np.sqrt(want * (1 - want) / n_draws) + 2 / n_draws).all()


@pytest.mark.parametrize("n_draws", [9, 200])
def test_the_count_is_binomial_whether_draws_go_alone_or_together(n_draws):
    table = np.array([[3, 1, 0], [0, 2, 1], [1, 0, 3]])
    counts = np.array([exact(table, n_draws=n_draws, seed=seed).pvalue for seed in range(1500)]) * (1 + n_draws) - 1
    mean, variance = stats.binom(n_draws, enumerated_pvalue(table)).stats()
    assert abs(counts.mean() - mean) < 4 * np.sqrt(variance / len(counts))
    assert_allclose(counts.var(), variance, rtol=0.17)  # four standard errors


def test_large_counts_reach_the_asymptotic_pvalue():
    table = np.random.default_rng(1).poisson(1e6, (2, 3))
    assert abs(exact(table).pvalue - ct.loglinear(table).pvalue) < 0.02


def test_the_pvalue_counts_the_table_itself():
    assert exact([[30, 0], [0, 30]], n_draws=99).pvalue == 0.01
    assert_array_equal(exact([[[4, 4], [4, 4]], [[3, 5], [0, 0]]]).pvalue, [1, 1])


def test_only_the_table_and_the_seed_decide():
    tables = np.random.default_rng(2).poisson(2, (9, 3, 4))
    batch = exact(tables, n_draws=999, threads=2)
    assert_array_equal(batch.pvalue, [exact(table, n_draws=999).pvalue for table in tables])
    rearranged = np.pad(tables[:, ::-1, [2, 0, 3, 1]], [(0, 0), (1, 0), (0, 0)]).transpose(0, 2, 1)
    assert_array_equal(exact(rearranged, n_draws=999).pvalue, batch.pvalue)
    assert (exact(tables, n_draws=999, seed=1).pvalue != batch.pvalue).any()
    assert_array_equal(batch.g2, ct.loglinear(tables).g2)
    assert "999 random tables" in str(pickle.loads(pickle.dumps(batch))[0])


def test_counts_must_be_whole():
    fits = exact([[[1, 2], [3, 4]], [[1.5, 2], [3, 4]], [[1e12, 2], [3, 4]], [[0, 0], [0, 0]]], errors="ignore")
    assert [fit.status.name for fit in fits] == ["OK", "INVALID", "INVALID", "TOO_FEW"]
    assert np.isnan(fits.pvalue).tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match="whole"):
        exact([[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    "options", [{"model": "symmetry"}, {"model": "quasi-independence"}, {"exclude": "diagonal"}, {"ndim": 3}]
)
def test_other_models_are_refused(options):
    with pytest.raises(ValueError, match="inference"):
        exact(np.ones((3, 3, 3)), **options)


def test_pearsons_pvalue_is_always_asymptotic():
    table = [[5, 0, 1, 2], [1, 3, 2, 0], [2, 2, 1, 4]]
    want = stats.chi2_contingency(table).pvalue
    assert_allclose([ct.loglinear(table).pvalue_x2, exact([table]).to_frame()["pvalue_x2"][0]], want, rtol=1e-10)


def test_a_summary_speaks_up_where_most_expected_counts_are_small():
    small, large = [[3, 1], [1, 3]], [[30, 10], [10, 30]]
    assert 'inference="small-sample"' in str(ct.loglinear(small))
    assert "below 5 in 1 fit" in str(ct.loglinear([large] * 9 + [small]))
    assert "only independence" in str(ct.loglinear(small, "equiprobability"))
    assert "asymptotic" not in str(ct.loglinear(large)) + str(exact(small))
