import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from crosstally._kernels import ipf
from crosstally.tables import _design
from tests.helpers import assert_same_bits, assert_well_behaved, frozen
from tests.tables import equations

R = frozen(__file__, "model")
TABLE = np.reshape(R["counts"], (4, 4))
OK, BOUNDARY = ct.Status.OK, ct.Status.BOUNDARY


@pytest.mark.parametrize("bound", ["bounded", "free"])
@pytest.mark.parametrize("model", equations.CHANCE_MODELS)
def test_equals_glm(model, bound):
    fit, peer = ct.agreement_model(TABLE, model, constrain=bound == "bounded"), R["models"][model][bound]
    assert fit.status == (BOUNDARY if bound == "bounded" else OK)
    assert_allclose(fit.by_cell.ravel(), peer["by_cell"], rtol=1e-8)
    assert_allclose(fit.fitted.ravel(), peer["fitted"], rtol=1e-8)
    assert_allclose([fit.g2, fit.df, fit.against_chance.statistic], [peer["g2"], peer["df"], peer["drop"]], rtol=1e-8)
    assert_allclose(fit.se, peer["se"], rtol=1e-6)  # R's is a numerical derivative
    assert_allclose(fit.confint().mean(), fit.by_category.sum())
    assert_well_behaved(fit)


@pytest.mark.parametrize("number", range(60))
def test_random_fits_meet_their_equations(number, monkeypatch):
    if number % 4 == 0:
        monkeypatch.setattr(ipf, "LANE_CELLS", 0)
        monkeypatch.setattr(_design, "_REMEMBERED_SIZE", 0)
    rng = np.random.default_rng([1, number])
    shape = equations.random_shape(rng, square=True)
    agree = equations.diagonal(shape)
    table, systematic = equations.random_table(rng, shape) + 2 * agree, ~agree & (rng.random(shape) < 0.05)
    model, constrain = equations.CHANCE_MODELS[number % 3], number % 5 > 0
    fit = ct.agreement_model(table, model, systematic=systematic, constrain=constrain, ndim=len(shape), errors="ignore")
    equations.check_agreement(fit, table, model, agree | systematic, constrain)
    if fit.ok:
        assert_allclose(
            [fit.probability, fit.systematic_probability],
            [fit.by_cell[m].sum() for m in (agree, systematic)],
            atol=1e-12,
        )


@pytest.mark.parametrize("constrain", [True, False])
@pytest.mark.parametrize("model", equations.CHANCE_MODELS)
def test_perfect_agreement(model, constrain):
    fit = ct.agreement_model(np.diag([5, 7, 9]), model, constrain=constrain)
    assert (fit.status, fit.probability, fit.disagreement, fit.g2, fit.df) == (BOUNDARY, 1, 0, 0, 0)
    assert fit.se < 1e-8


@pytest.mark.parametrize(("corner", "chance"), [(20, [4, 4]), (1, [1, 16])])
def test_an_open_share_is_the_least(corner, chance):
    """The two swapped cells fix only the product of the first two chance counts, at 2 * 8."""
    table = np.array([[corner, 2, 0], [8, 30, 0], [0, 0, 10]])
    fit = ct.agreement_model(table)
    assert (fit.status, fit.df) == (BOUNDARY, 0)
    assert_allclose(fit.by_category * table.sum(), np.diag(table) - [*chance, 0], rtol=1e-7)


def test_only_the_bound_keeps_a_chance_count_finite():
    table = [[14, 2, 0], [3, 22, 5], [0, 4, 17]]
    assert ct.agreement_model(table).by_category[1] == 0
    assert ct.agreement_model(table, constrain=False, errors="ignore").status == ct.Status.NOT_CONVERGED


def test_a_large_class_that_is_barely_at_the_bound():
    table = np.array([[1, 0, 2], [2, 1e3, 1], [2, 1e6, 1e6]])
    fit = ct.agreement_model(table)
    equations.check_agreement(fit, table, "quasi-independence", equations.diagonal((3, 3)))
    assert fit.iterations < 50


def test_a_class_of_exactly_zero_is_at_the_bound():
    fit = ct.agreement_model([[5, 5], [5, 9]])
    assert (fit.status, fit.df, fit.by_category[0]) == (BOUNDARY, 2, 0)


@pytest.mark.parametrize("model", equations.CHANCE_MODELS[1:])
def test_two_categories_identify_only_equiprobability(model):
    assert ct.agreement_model([[40, 20], [2, 38]], model, errors="ignore").status == ct.Status.SINGULAR
    assert ct.agreement_model([[40, 20], [2, 38]], "auto").model == "quasi-equiprobability"


@pytest.mark.parametrize("constrain", [True, False])
def test_auto_in_a_batch_equals_the_chosen_model_alone(constrain):
    rng = np.random.default_rng(2)
    rows, columns = rng.lognormal(0, 1, (2, 45, 4)) ** rng.choice([0, 1, 1], (45, 1))
    columns[::2] = rows[::2]
    tables = rng.poisson(2 * rows[:, :, None] * columns[:, None] + 6 * np.eye(4)).astype(float)
    tables[3], tables[8, 0, 1] = 0, np.nan
    systematic = (rng.random(tables.shape) < 0.03) & (np.eye(4) == 0)
    options = {"constrain": constrain, "errors": "ignore"}
    batch = ct.agreement_model(tables, "auto", systematic=systematic, **options)
    assert set(batch.model) == set(equations.CHANCE_MODELS)
    assert batch.status[[3, 8]].tolist() == [ct.Status.TOO_FEW, ct.Status.INVALID]
    for i in np.flatnonzero(batch.ok):
        fits = [ct.agreement_model(tables[i], m, systematic=systematic[i], **options) for m in equations.CHANCE_MODELS]
        assert_same_bits(batch[i], next((fit for fit in fits if fit.pvalue > 0.05), fits[-1]))
    assert_well_behaved(batch)


def test_sparse_bootstrap_tables_all_fit():
    table = np.array([[5, 3, 0, 0], [1, 6, 2, 0], [0, 1, 2, 1], [0, 0, 1, 7]])
    tables = np.random.default_rng(3).multinomial(29, table.ravel() / 29, 5000).reshape(-1, 4, 4)
    fit = ct.agreement_model(tables, threads=3)
    assert fit.ok.all()
    assert fit.iterations.max() < 30
    assert_same_bits(fit, ct.agreement_model(tables, threads=1))
    order = np.ix_(range(5000), [2, 0, 3, 1], [2, 0, 3, 1])
    moved = ct.agreement_model(tables[order] * 1e-30)
    assert_allclose(moved.by_cell, fit.by_cell[order], atol=1e-7)
    assert_allclose(moved.se * 1e-15, fit.se, atol=1e-7)
    assert_array_equal(moved.df, fit.df)


def test_labels_are_aligned_and_excluded_cells_left_out():
    frame = pd.DataFrame(TABLE, index=list("abcd"), columns=list("abcd"))
    assert_same_bits(ct.agreement_model(frame[list("dbca")]), ct.agreement_model(TABLE), skip=["levels"])
    exclude = np.zeros((4, 4), bool)
    exclude[0, 3] = True
    first, second = (
        ct.agreement_model(ct.Tables(counts=TABLE + extra * exclude, levels=(pd.RangeIndex(4),) * 2, exclude=exclude))
        for extra in (0, 50)
    )
    assert_same_bits(first, second, skip=["fitted"])
    assert (second.fitted[0, 3], second.df) == (TABLE[0, 3] + 50, ct.agreement_model(TABLE).df - 1)


def test_compare_takes_two_chance_models():
    simple, wide = (ct.agreement_model(TABLE, model) for model in equations.CHANCE_MODELS[1:])
    assert_allclose(ct.compare(simple, wide).statistic, simple.g2 - wide.g2)


def test_an_empty_batch():
    fit = ct.agreement_model(np.zeros((0, 3, 3)), "auto")
    assert list(fit.to_frame()) == list(ct.agreement_model(TABLE[None]).to_frame())


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"model": "independence"}, "model"),
        ({"systematic": np.eye(4)}, "overlap"),
        ({"agree": np.eye(3)}, "agree"),
        ({"constrain": 1}, "constrain"),
        ({"ndim": 1}, "ndim"),
        ({"tables": TABLE[:3]}, "square"),
        ({"tables": -TABLE}, "tables"),
    ],
)
def test_a_mistake_is_named(options, word):
    with pytest.raises((ValueError, TypeError), match=word):
        ct.agreement_model(**{"tables": TABLE} | options)
