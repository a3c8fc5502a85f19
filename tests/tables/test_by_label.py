"""Models, cells, designs, scores and events, given by label."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")

ADMISSIONS = ct.datasets.load("admissions")
TABLE = ct.tabulate(ADMISSIONS, ["department", "sex", "decision"], weights="count")
PAIN = pd.DataFrame(
    [[30, 12, 8], [20, 18, 12], [9, 16, 25]],
    pd.Index(["ward a", "ward b", "ward c"], name="ward"),
    ["low", "medium", "high"],
)
DESIGN = pd.DataFrame({"base": 1, "trend": [0, 1, 3]}, PAIN.index)


@pytest.mark.parametrize(
    "model",
    [
        [("sex", "department"), "decision"],
        [(0, "sex"), 2],
        "department*sex + decision",
        "n ~ (sex + department)^2 + decision",
    ],
)
def test_margins_go_by_name(model):
    fit, want = ct.loglinear(TABLE, model), ct.loglinear(TABLE, [(0, 1), (2,)])
    assert (fit.g2, fit.model) == (want.g2, want.model)
    assert "department*sex + decision" in str(fit)
    assert_array_equal(fit.parameters()["department", "sex"].estimate, want.parameters()[0, 1].estimate)
    assert_array_equal(ct.cell_tests(TABLE, model).pvalue, ct.cell_tests(TABLE, want.model).pvalue)


def test_an_unknown_axis_is_named():
    with pytest.raises(ValueError, match=r"'gender'.*'sex'"):
        ct.loglinear(TABLE, "department + gender")
    with pytest.raises(TypeError, match="labelled"):
        ct.loglinear(TABLE.counts, ["sex"], ndim=3)
    with pytest.raises(KeyError, match="order"):
        ct.loglinear(TABLE, "department*sex").parameters()["sex", "department"]


def test_compare_refuses_other_counts_with_the_same_total():
    with pytest.raises(ValueError, match="same data"):
        ct.compare(ct.loglinear([[9, 5], [3, 1]], "equiprobability"), ct.loglinear([[9, 4], [4, 1]]))


def test_a_cell_of_whole_numbers_is_warned_of_where_it_has_two_readings():
    table = pd.DataFrame(PAIN.to_numpy(), [1, 2, 3], [1, 2, 3])

    def estimate(*cell):
        return ct.log_odds_ratio(table.to_numpy(), cell=cell).estimate

    with pytest.warns(ct.DataWarning, match=r"positions.*\(2, 3\)"):
        assert ct.log_odds_ratio(table, cell=(1, 2)).estimate == estimate(1, 2)
    assert ct.log_odds_ratio(table, cell=(1.0, 2.0)).estimate == estimate(0, 1)
    assert ct.log_odds_ratio(table, cell=(3, 1)).estimate == estimate(2, 0)


@pytest.mark.parametrize(
    "design",
    [
        DESIGN[::-1],
        DESIGN[::-1].reset_index(),
        pl.from_pandas(DESIGN[::-1].reset_index()),
        DESIGN.to_dict("list"),
        pd.concat([DESIGN[:1].rename({"ward a": "other"}), DESIGN]),
    ],
)
def test_a_design_is_matched_to_the_samples(design):
    fit = ct.wls(PAIN, "mean", design)
    assert fit.names == ("base", "trend")
    assert_array_equal(fit.coef, ct.wls(PAIN.to_numpy(), "mean", DESIGN.to_numpy()).coef)
    assert fit.wald("trend = 0").statistic == fit.wald("x1 = 0").statistic


def test_a_design_with_several_rows_per_sample():
    matrix = np.column_stack([np.tile(np.eye(2), (3, 1)), np.repeat([0, 1, 3], 2)])
    design = pd.DataFrame(matrix, pd.MultiIndex.from_product([PAIN.index, ["low", "medium"]]), ["a", "b", "trend"])
    want = ct.wls(PAIN, "cumulative-logit", matrix).coef
    for given in (design[::-1], design.droplevel(1).iloc[[4, 5, 0, 1, 2, 3]], design.reset_index(drop=True)):
        assert_array_equal(ct.wls(PAIN, "cumulative-logit", given).coef, want)
    with pytest.raises(ValueError, match=r"2 rows.*1 for 'ward a'"):
        ct.wls(PAIN, "cumulative-logit", design[1:])


def test_a_numeric_label_is_a_key_and_a_covariate():
    table = pd.DataFrame(PAIN.to_numpy(), pd.Index([0, 1, 3], name="dose"), PAIN.columns)
    want = ct.wls(PAIN, "mean", DESIGN).coef
    assert_array_equal(ct.wls(table, "mean", pd.DataFrame({"base": 1, "dose": [3, 1, 0]})).coef, want)
    assert_allclose(ct.wls(table, "mean", pd.DataFrame({"base": 1, "dose": [0, 10, 30]})).coef, want / [1, 10])


def test_samples_of_several_variables():
    samples = ADMISSIONS[["sex", "department"]].drop_duplicates()[::-1]
    design = samples.assign(base=1, male=samples["sex"] == TABLE.levels[1][1])
    want = ct.wls(TABLE.counts.reshape(12, 2), design=np.column_stack([np.ones(12), np.tile([0, 1], 6)])).coef
    wide = ADMISSIONS.pivot(index=["department", "sex"], columns="decision", values="count")
    for counts in (TABLE, wide):
        for given in (design, design.set_index(["sex", "department"])):
            assert_array_equal(ct.wls(counts, design=given).coef, want)


def test_scores_go_by_label_and_keep_unused_grades():
    want = ct.wls(PAIN.to_numpy(), "mean", scores=[1, 2, 4]).coef
    alphabetical, scores = PAIN.sort_index(axis=1), {"medium": 2, "great": 3, "low": 1, "high": 4}
    assert_allclose(ct.wls(alphabetical, "mean", scores=scores).coef, want)
    assert_allclose(ct.wls(alphabetical, "mean", scores=pd.Series(scores)).coef, want)
    grades = pd.CategoricalIndex(PAIN.columns, ["low", "medium", "great", "high"], ordered=True)
    for given in (None, [1, 2, 4], [1, 2, 3, 4], scores):
        assert_allclose(ct.wls(PAIN.set_axis(grades, axis=1), "mean", scores=given).coef, want)
    assert ct.wls(PAIN.set_axis(grades, axis=1), "cumulative-logit").ok
    for response in ("mean", "cumulative-logit"):
        with pytest.warns(ct.DataWarning, match="alphabet.*'high'"):
            ct.wls(alphabetical, response)
    with pytest.raises(ValueError, match="scores lacks the label 'high'"):
        ct.wls(PAIN, "mean", scores={"low": 1, "medium": 2})


@pytest.mark.parametrize("labels", [[0, 1], [False, True], [0.0, 1.0], ["0", "1"]])
def test_the_event_is_the_first_category_unless_named(labels):
    table = pd.DataFrame([[30, 10], [15, 25]], ["control", "treated"], labels)
    with pytest.warns(ct.DataWarning, match="event"):
        assert_allclose(ct.wls(table).coef, np.log([3, 0.6]))
    assert_allclose(ct.wls(table, event=labels[0]).coef, np.log([3, 0.6]))
    fit = ct.wls(table, "proportion", event=1)
    assert_allclose(fit.coef, [0.25, 0.625])
    assert f"event {labels[1]!r}" in str(fit)


@pytest.mark.parametrize(
    ("counts", "response", "event"),
    [
        (PAIN, "logit", "low"),
        (PAIN.iloc[:, :2], "mean", "low"),
        (PAIN.iloc[:, :2], "logit", 1),
        ([[1, 2]], "logit", "a"),
    ],
)
def test_an_event_that_does_not_apply_is_refused(counts, response, event):
    with pytest.raises(ValueError, match="event"):
        ct.wls(counts, response, event=event)


@pytest.mark.parametrize(
    ("counts", "response", "design", "words"),
    [
        (PAIN.mul([1, 0, 1], axis=0), "logit", None, "sample 'ward b' is empty"),
        (PAIN.replace(18, 0), "logit", None, "'medium' in sample 'ward b'; give add="),
        (PAIN.replace(18, 0), "proportion", None, "no variance"),
        (PAIN, "mean", DESIGN.assign(twice=[0, 2, 6]), "column 'twice'"),
    ],
)
def test_a_failed_wls_names_its_cause(counts, response, design, words):
    with pytest.warns(ct.FitWarning, match=words):
        ct.wls(counts, response, design)
