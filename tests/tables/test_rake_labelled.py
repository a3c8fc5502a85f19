"""Targets are matched to the seed by axis names, labels and keys, in whatever form they come."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")

LABELS = {"region": ["east", "west"], "zone": [1, 2, 3], "sex": ["f", "m"], "age": [20, 40, 60], "car": ["n", "y"]}


def people(seed):
    """Simulated respondents."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame({name: rng.choice(labels, 2000) for name, labels in LABELS.items()})


SAMPLE, CENSUS = people(0), people(1)


def forms(keys, axes):
    """The census's margin in every form, each in an order of its own."""
    sizes = CENSUS.groupby(keys + axes).size().sample(frac=1, random_state=0)
    long = sizes.reset_index(name="n")
    found = [sizes, sizes.to_dict(), long, long.iloc[:, ::-1], pl.from_pandas(long), pa.table(long)]
    found += [CENSUS.value_counts((keys + axes)[::-1]), ct.tabulate(CENSUS, axes[::-1], by=keys or None)]
    found += [ct.tabulate(CENSUS, axes + keys)] * (len(keys) == 1)
    if len(keys + axes) > 1:
        wide = sizes.unstack(axes[-1]).iloc[::-1, ::-1]
        found += [wide, wide.T, wide.reset_index(), pl.from_pandas(wide.rename(columns=str).reset_index())]
    if len(keys + axes) == 2:
        found += [wide.to_dict("index"), wide.to_dict(), wide.rename_axis(index=None, columns=None).T]
    return found


@pytest.mark.parametrize("keys", [[], ["zone"], ["region", "zone"]])
@pytest.mark.parametrize("axes", [["sex"], ["age"], ["age", "sex"]])
def test_every_form_of_target_gives_the_same_fit(keys, axes):
    seed = ct.tabulate(SAMPLE, ["sex", "age", "car"], by=keys or None)
    numbers = tuple(["sex", "age"].index(name) for name in axes)
    want = ct.rake(seed.counts, {numbers: ct.tabulate(CENSUS, axes, by=keys or None).counts}, ndim=3).fitted
    for number, target in enumerate(forms(keys, axes)):
        assert_array_equal(ct.rake(seed, {tuple(axes): target}).fitted, want, err_msg=f"form {number}")


def test_targets_are_matched_to_each_other_where_the_seed_has_no_labels():
    sex, age = (pd.crosstab(CENSUS["zone"], CENSUS[name]) for name in ("sex", "age"))
    fit = ct.rake(np.ones((2, 3)), {0: sex, 1: age[::-1]})
    assert list(fit.keys) == [1, 2, 3]
    assert_array_equal(fit.fitted, ct.rake(np.ones((2, 3)), {0: sex.to_numpy(), 1: age.to_numpy()}).fitted)
    joint = pd.crosstab(CENSUS["sex"], CENSUS["age"])
    assert_allclose(ct.rake(np.ones((2, 3)), {(0, 1): joint, 0: joint.sum(axis=1)[::-1]}).fitted, joint)


def test_some_levels_of_the_keys_are_enough():
    seed = ct.tabulate(SAMPLE, ["sex", "age"], by=["region", "zone"])
    by_zone = pd.crosstab(CENSUS["zone"], CENSUS["sex"])
    assert_allclose(ct.rake(seed, {"sex": by_zone}).fitted.sum(axis=-1), np.tile(by_zone, (2, 1)))
    assert_allclose(ct.rake(seed[:2], {"sex": by_zone}).fitted.sum(axis=-1), by_zone[:2])


@pytest.mark.parametrize("keys", [["region"], ["zone"], ["zone", "region"]])
def test_unstacked_seeds_are_matched_on_their_units_too(keys):
    seed = ct.tabulate(SAMPLE, ["sex", "age"], by=["region", "zone"])[1:]
    target = {"sex": CENSUS.groupby([*keys, "sex"]).size()}
    pd.testing.assert_frame_equal(ct.rake(seed.unstack("zone"), target).to_frame(), ct.rake(seed, target).to_frame())


def test_a_frame_without_the_keys_pairs_by_position():
    seed, margins = ct.tabulate(SAMPLE, ["sex"], by="region"), pd.DataFrame({"m": [4, 1], "f": [6, 9]})
    with pytest.warns(ct.DataWarning, match="keys.*'east'"):
        assert_allclose(ct.rake(seed, {0: margins}).fitted, [[6, 4], [9, 1]])
    assert_allclose(ct.rake(seed[0], {0: margins}).fitted, [[6, 4], [9, 1]])
    assert_allclose(ct.rake(seed[0], {0: pd.Series([3, 7])}).fitted, [3, 7])


def test_absent_combinations_and_unused_labels_have_no_total():
    seed = ct.tabulate(SAMPLE, ["sex", "car"])
    joint = pd.Series({("f", "n"): 1, ("m", "y"): 2, ("m", "n"): 3})
    assert_allclose(ct.rake(seed, {("sex", "car"): joint}).fitted, [[1, 0], [3, 2]])
    assert_allclose(ct.rake(seed, {"sex": {"x": 0, "m": 1, "f": 2}}).fitted.sum(axis=1), [2, 1])
    with pytest.warns(ct.DataWarning, match="missing label"):
        assert_allclose(ct.rake(seed, {"sex": pd.Series([5, 1, 2], [None, "m", "f"])}).fitted.sum(axis=1), [2, 1])


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        ({"sex": {"f": 1}}, "lacks the label 'm'"),
        ({"sex": {"f": 1, "m": 1, "x": 1}}, "has the label 'x'"),
        ({"age": {0: 1, 1: 1, 2: 1}}, "lacks the label 20"),
        ({"gender": [1, 1]}, r"'gender'.*\['sex', 'age'\]"),
        ({"sex": CENSUS.value_counts("age")}, "margin of 'age'"),
        ({"sex": pd.crosstab(CENSUS["zone"], CENSUS["sex"], margins=True)}, "totals"),
        ({"sex": pd.crosstab(CENSUS["zone"], CENSUS["sex"])[:2]}, "lacks the label 3"),
        ({"sex": pd.DataFrame({"f": [1, 2, 3, 4], "m": 1}, [1, 2, 3, 3])}, "different totals in the rows of 3"),
    ],
)
def test_targets_that_do_not_match_are_refused(targets, words):
    with pytest.raises(ValueError, match=words):
        ct.rake(ct.tabulate(SAMPLE, ["sex", "age"], by="zone"), targets)


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        ({0: [60, 77], 1: [50, 102]}, r"137 in targets\[0\], 152 in targets\[1\]"),
        ({(0, 1): [[0, 2], [3, 4]], 0: [3, 6]}, "give 'f' the totals 2 and 3"),
        ({(0, 1): [[1, 2], [3, 4]]}, r"\('f', 'no'\), where seed is empty"),
        ({0: [8, 2], 1: [3, 7]}, "zeros of seed"),
    ],
)
def test_an_infeasible_fit_names_its_cause(targets, words):
    with pytest.warns(ct.FitWarning, match=words):
        ct.rake(pd.DataFrame([[0, 1], [1, 1]], ["f", "m"], ["no", "yes"]), targets)


def test_the_seed_brings_its_dropped_rows():
    seed = ct.tabulate({"sex": ["f", "m", None]}, "sex")
    assert ct.rake(seed, {"sex": [[1, 2], [3, 4]]}).n_dropped.tolist() == [1, 1]
