"""Labelled arguments of allocate and design_variance are matched by label."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")

CELLS, COMPONENTS = ["north", "east", "south"], ["item", "outlet", "quote"]
RNG = np.random.default_rng(0)
VARIANCE, COST, UPPER = (pd.DataFrame(RNG.uniform(low, 3 * low, (3, 3)), CELLS, COMPONENTS) for low in (0.5, 2, 12))
WEIGHT = pd.Series([1.0, 2.0, 0.5], CELLS)


def plain(cost=COST, **options):
    return ct.allocate(VARIANCE.to_numpy(), np.asarray(cost), 600, **options).counts


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_labels_changes_nothing(seed):
    def shuffled(thing, offset):
        thing = thing.sample(frac=1, random_state=seed + offset)
        return thing if thing.ndim == 1 else thing.sample(frac=1, axis=1, random_state=seed + offset + 1)

    plan = ct.allocate(VARIANCE, shuffled(COST, 10), 600, upper=shuffled(UPPER, 20), importance=shuffled(WEIGHT, 30))
    assert_array_equal(plan.counts, plain(upper=UPPER.to_numpy(), importance=WEIGHT.to_numpy()))
    want = (WEIGHT.to_numpy()[:, None] ** 2 * VARIANCE.to_numpy() / UPPER.to_numpy()).sum()
    assert_allclose(ct.design_variance(VARIANCE, shuffled(UPPER, 40), shuffled(WEIGHT, 50)), want, rtol=1e-14)


@pytest.mark.parametrize(
    ("cost", "array"),
    [
        ({"quote": 2, "item": 9, "outlet": 4}, [9, 4, 2]),
        (pd.Series({"south": 2, "north": 9, "east": 4, "west": 1}), [[9], [4], [2]]),
        (pd.Series([9, 4, 2]), [9, 4, 2]),
        (pd.DataFrame({"quote": [2], "item": [9], "outlet": [4]}, ["euros"]), [9, 4, 2]),
        (pd.DataFrame({"euros": {"quote": 2, "item": 9, "outlet": 4}}), [9, 4, 2]),
        (pl.DataFrame({"quote": [2], "item": [9], "outlet": [4]}), [9, 4, 2]),
        (COST.T[::-1], COST.to_numpy()),
        (pa.Table.from_pandas(COST[::-1].rename_axis("zone").reset_index()), COST.to_numpy()),
    ],
)
def test_each_form_of_cost(cost, array):
    assert_array_equal(ct.allocate(VARIANCE, cost, 600).counts, plain(array))


def test_bounds_may_name_some_counts_and_product_takes_labels():
    plan = ct.allocate(VARIANCE, COST, 600, lower={"item": 2}, upper={"east": 9}, product=("outlet", "item"))
    assert_array_equal(plan.counts, plain(lower=[2, 1, 1], upper=[[np.inf], [9], [np.inf]], product=(0, 1)))


def test_without_labels_of_its_own_variance_takes_the_first():
    plan = ct.allocate(VARIANCE.to_numpy(), COST, 600, upper=UPPER.iloc[::-1, ::-1])
    assert_array_equal(plan.counts, plain(upper=UPPER.to_numpy()))
    assert plan.to_frame()["component"].tolist() == COMPONENTS * 3


def test_importance_as_a_frame_and_budgets_by_label():
    one_column = ct.allocate(VARIANCE, COST, 600, importance=WEIGHT[::-1].to_frame("weight"))
    assert_array_equal(one_column.counts, plain(importance=WEIGHT.to_numpy()))
    weights = pd.DataFrame([WEIGHT**0, WEIGHT], ["equal", "sales"]).iloc[:, ::-1]
    for given in (weights, weights.T):
        plans = ct.allocate(VARIANCE, COST, {"sales": 600, "equal": 300}, importance=given)
        assert_array_equal(plans.loc["sales"].counts, one_column.counts)


def test_the_frames_of_results_go_back_in():
    long = VARIANCE.rename_axis(index="zone", columns="component").stack().rename("variance").reset_index()
    for variance in (long.assign(se=0.1), pl.from_pandas(long)):
        plan = ct.allocate(variance, COST[::-1], 600)
        assert_array_equal(plan.counts, plain())
        assert_allclose(ct.design_variance(variance, plan.to_frame()[::-1]), plan.total_variance, rtol=1e-14)
    with pytest.raises(ValueError, match="has 0 for 'item' of the cell 'north'"):
        ct.allocate(long[1:], 1, 600)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": {"item": 1, "outlet": 2}}, "cost lacks the label 'quote' of the components"),
        ({"upper": {"item": 9, "outlets": 2}}, "upper has the label 'outlets'"),
        ({"importance": WEIGHT.rename({"east": "East"})}, "importance lacks the label 'east' of the cells"),
        ({"variance": VARIANCE.assign(Total=VARIANCE.sum(axis=1))}, "margins, in the column 'Total'"),
        ({"variance": pd.DataFrame({"component": [], "variance": []})}, "variance has no rows"),
        ({"product": ("item", "shop")}, "product names 'shop'"),
        ({"variance": VARIANCE.to_numpy(), "cost": 1, "upper": {"item": 9}}, "upper has 1 labels, but"),
    ],
)
def test_labels_that_do_not_match_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ct.allocate(**{"variance": VARIANCE, "cost": COST, "budget": 600} | options)


def test_a_series_of_variances_is_one_cell():
    plan = ct.allocate(VARIANCE.loc["east"], COST.loc["east"][::-1], 600)
    assert_array_equal(plan.counts, ct.allocate(VARIANCE.to_numpy()[1:2], COST.to_numpy()[1], 600).counts)


def test_numbers_as_text_are_not_taken_for_the_names_of_cells():
    with pytest.raises(TypeError, match=r"column 'item'.*'1,5'"):
        ct.allocate(VARIANCE.assign(item=["1,5", "2,25", "3"]), 1, 600)


def test_doubtful_forms_are_warned_of():
    with pytest.warns(ct.DataWarning, match="share no label"):
        assert_array_equal(ct.allocate(VARIANCE, pd.Series([9, 4, 2], list("abc")), 600).counts, plain([9, 4, 2]))
    with pytest.warns(ct.DataWarning, match="'stratum' of variance looks like an id"):
        ct.allocate(pl.DataFrame({"stratum": np.arange(101, 107), "item": RNG.random(6)}), 1, 600)
