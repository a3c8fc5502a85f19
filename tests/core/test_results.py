import copy
import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crosstally as ct
from crosstally._core.batch import Batch
from crosstally._core.records import record, shared
from crosstally._core.runner import Runner
from crosstally._inference.hypotheses import read_constraints
from tests.helpers import assert_same_bits, assert_well_behaved

NAMES = ("a", "b", "a:b[T.x y]")


def regression(status=(0, 1, 3, 0), shape=(4,), keys=None, errors="ignore", names=NAMES):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(len(status), 3, 5))
    fields = {"names": names, "coef": rng.normal(size=(len(status), 3)), "cov": root @ root.swapaxes(1, 2)}
    codes = np.array(status, np.uint8)
    return Batch(shape, keys).finish(ct.RegressionResult, Runner(errors), codes, invalid="y is wrong", **fields)


def test_a_failed_fit_is_nan_and_counted():
    result = regression()
    assert result.ok.tolist() == [True, True, False, True]
    assert np.isnan(result.coef).all(axis=1).tolist() == [False, False, True, False]
    assert result.status_counts() == {"OK": 2, "BOUNDARY": 1, "SINGULAR": 1}
    assert result[2].status is ct.Status.SINGULAR
    assert_well_behaved(result)


def test_one_warning_with_causes_and_keys_points_at_the_caller():
    keys = pd.Index(list("pqrstu"), name="site")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        regression((3, 3, 7, 3, 3, 0), (6,), keys, "warn")
    (warning,) = seen
    assert (warning.category, warning.filename) == (ct.FitWarning, __file__)
    for words in ("5 of 6", "4 SINGULAR", "'p', 'q', 's', ...", "1 INVALID (y is wrong) at 'r'"):
        assert words in str(warning.message)


def test_errors_raise_and_invalid_data_alone():
    with pytest.raises(ct.FitError, match=r"SINGULAR.* at \(1, 0\)"):
        regression(shape=(2, 2), errors="raise")
    with pytest.raises(ValueError, match="y is wrong"):
        regression((7,), (), errors="ignore")


def test_results_cannot_change():
    for result in (regression(), pickle.loads(pickle.dumps(regression())), copy.deepcopy(regression())):
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.coef = None
        with pytest.raises(ValueError, match="read-only"):
            result[0].coef[0] = 1


def test_a_pickle_from_a_newer_format_is_refused():
    state = regression().__getstate__()
    with pytest.raises(ValueError, match="newer"):
        object.__new__(ct.RegressionResult).__setstate__(state | {"format": state["format"] + 1})


def test_indexing():
    result = regression(keys=pd.Index(list("pqrs"), name="site"))
    assert result[1].keys is None
    assert list(result[1:3].keys) == ["q", "r"]
    assert list(result[result.ok].keys) == ["p", "q", "s"]
    np.testing.assert_array_equal(result[[3, 0]].coef, result.coef[[3, 0]])
    assert [fit.status for fit in result] == list(result.status)
    assert_same_bits(regression(shape=(2, 2))[1, 1], result[3])
    for index in (4, (0, 0), "p", ...):
        with pytest.raises(IndexError):
            result[index]
    with pytest.raises(IndexError):
        result[0][0]


def test_to_frame_is_tidy_and_keyed():
    keys = pd.MultiIndex.from_product([["n", "s"], [1, 2]], names=["term", "year"])
    result = regression(keys=keys)
    frame = result.to_frame()
    assert list(frame) == ["term_key", "year", "term", "coef", "se", "statistic", "pvalue", "status", "ok"]
    assert frame.iloc[10].tolist()[:4] == ["s", 2, "b", result.coef[3, 1]]
    assert list(regression(shape=(2, 2)).to_frame())[:2] == ["fit_0", "fit_1"]


def test_labels_are_escaped_in_html():
    hostile = "<script>alert(1)</script>"
    result = regression(keys=pd.Index([hostile, "b", "c", "d"], name=hostile), names=(hostile, "b", "c"))
    table = ct.tabulate({hostile: [hostile], "b": [hostile]}, [hostile, "b"])
    for shown in (result, result[0], table):
        assert "<script>" not in shown._repr_html_()
        assert "&lt;script&gt;" in shown._repr_html_()


def test_intervals_and_wald_meet_their_definitions():
    fit = regression()[0]
    np.testing.assert_allclose(fit.confint(0.9).T, stats.norm.interval(0.9, fit.coef, fit.se))
    np.testing.assert_allclose(fit.pvalue, 2 * stats.norm.sf(np.abs(fit.coef / fit.se)))
    matrix, values = np.array([[1, -1, 0], [0, 0, 2.0]]), np.array([0, -1e-3])
    gap = matrix @ fit.coef - values
    want = gap @ np.linalg.solve(matrix @ fit.cov @ matrix.T, gap)
    forms = [(matrix, values), "a = b, 2 * a:b[T.x y] = -1e-3", ["-a + b = 0", "`a:b[T.x y]` = -.0005", "b = a"]]
    for hypothesis in forms:
        test = fit.wald(hypothesis)
        np.testing.assert_allclose([test.statistic, test.df, test.pvalue], [want, 2, stats.chi2.sf(want, 2)])
    batch = regression().wald(forms[0])
    assert batch.statistic[0] == fit.wald(forms[0]).statistic
    assert batch.status[2] == ct.Status.SINGULAR


def test_a_chain_of_equalities_is_an_equation_per_link():
    assert_same_bits(regression().wald("a = b = -1"), regression().wald("a = b, b = -1"))


def test_wald_under_constraints():
    rule = read_constraints("a = b", NAMES)
    fit = ct.RegressionResult(
        status=0, names=NAMES, coef=rule.expand_coef(np.array([3.0, 2.0])), cov=rule.expand_cov(np.eye(2))
    )
    test = fit.wald(np.eye(3))
    np.testing.assert_allclose([test.statistic, test.df], [13, 2])
    assert (fit.wald("a = b").df, fit.wald("a = b").pvalue) == (0, 1)
    with pytest.warns(ct.FitWarning):
        assert fit.wald("a = b + 1").status == ct.Status.SINGULAR


def test_constraints_give_an_orthonormal_basis_of_their_solutions():
    rng = np.random.default_rng(3)
    matrix, values = rng.normal(size=(2, 5)) * [1, 1e6, 0, 1e-6, 1], rng.normal(size=2)
    rule = read_constraints((np.vstack([matrix, matrix.sum(0)]), [*values, values.sum()]), list("abcde"))
    np.testing.assert_allclose(rule.basis.T @ rule.basis, np.eye(3), atol=1e-14)
    np.testing.assert_allclose(matrix @ rule.expand_coef(rng.normal(size=3)), values, atol=1e-8)


@pytest.mark.parametrize(
    "hypothesis", ["c = 0", "a * b = 0", "a = ", "2a = 1", "a = 1, a = 2", [1, 0], ([[1, 0, 0]], [1, 2])]
)
def test_bad_hypotheses(hypothesis):
    with pytest.raises(ValueError, match="hypothesis"):
        regression().wald(hypothesis)


def test_compare_refuses_fits_that_are_not_nested_on_the_same_data():
    table = np.array([[20, 5, 1], [9, 30, 4], [3, 8, 25]])
    small, large = ct.loglinear(table, "symmetry"), ct.loglinear(table, "quasi-symmetry")
    assert ct.compare(small, large).statistic == pytest.approx(small.g2 - large.g2)
    with pytest.raises(ValueError, match="swap"):
        ct.compare(large, small)
    with pytest.raises(ValueError, match="same data"):
        ct.compare(small, ct.loglinear(2 * table, "quasi-symmetry"))
    with pytest.raises(ValueError, match="same batch"):
        ct.compare(small, ct.loglinear([table], "quasi-symmetry"))
    with pytest.raises(TypeError, match="general"):
        ct.compare(small, ct.kappa(table))


def test_an_older_pickle_gets_defaults_and_is_upgraded():
    @record
    class Renamed(ct.Result):
        estimate: float
        method: str = shared(default="plain")

        @classmethod
        def _upgrade(cls, fields, stored_format):
            fields["estimate"] = fields["value"]

    result = object.__new__(Renamed)
    result.__setstate__({"format": 1, "fields": {"status": np.zeros(2, np.uint8), "value": np.array([3.0, 4.0])}})
    assert (result[1].estimate, result.method, result.n_dropped.tolist()) == (4, "plain", [0, 0])
    assert not hasattr(result, "value")


def test_messages_give_the_cause_of_the_fits_that_they_name():
    asked = []

    def explain(position, status):
        asked.append(position)
        return {ct.Status.SINGULAR: "dose is constant", ct.Status.INVALID: f"row {position}"}.get(status)

    status = np.array([3, 3, 7, 3, 3, 7, 6], np.uint8)
    with pytest.raises(ct.FitError) as caught:
        Batch((7,)).report(Runner("raise"), status, "y is wrong", explain)
    for words in ("at 0, 1, 3, ... (dose is constant);", "at 2 (row 2), 5 (row 5)", "observations) at 6;"):
        assert words in str(caught.value)
    assert 4 not in asked
    with pytest.raises(ValueError, match="y is wrong: row 0"):
        Batch(()).report(Runner("ignore"), status[2:3], "y is wrong", explain)
    with pytest.warns(ct.FitWarning, match="SINGULAR.*: dose is constant"):
        Batch(()).report(Runner(), status[:1], "", explain)


@pytest.mark.parametrize("constraints", ["b = 0", "a = -b", np.eye(3)])
def test_constraints_keep_missing_rows_missing_and_infinite_ones_infinite(constraints):
    design = np.array([[1, 2, 3], [1, np.inf, 3], [np.inf, np.inf, 0], [1, np.nan, np.inf]])
    reduced, offset = read_constraints(constraints, NAMES).reduce(design)
    rows = np.column_stack([reduced, offset])
    assert np.isfinite(rows[0]).all() and np.isinf(rows[1:3]).all() and np.isnan(rows[3]).all()


def test_a_name_is_found_whatever_its_spaces():
    fit = regression(names=("I(x ** 2)", "g[T.a b]", "g[T.ab]"))[0]
    np.testing.assert_array_equal(
        fit.contrast("I(x**2), g[T.a b], g[ T.ab ], g[T.ab]").estimate, fit.coef[[0, 1, 2, 2]]
    )
