"""Wide frames and Series in repeated_anova, lowess and block_proportions are matched by label."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import crosstally as ct
from tests.helpers import assert_same_bits

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.normal(size=(12, 4)), [f"s{i}" for i in range(12)], ["V1", "V2", "V9", "V10"])
ARM = pd.Series(list("aaaaabbbcccc"), WIDE.index)
WANT = ct.repeated_anova(WIDE.to_numpy(), ARM.to_numpy())


def test_between_is_matched_to_the_subjects():
    for between in (ARM[::-1], ARM[::-1].to_dict(), pd.concat([pd.Series({"s99": "a"}), ARM]), ARM.tolist()):
        assert_same_bits(ct.repeated_anova(WIDE, between), WANT)
    with pytest.raises(ValueError, match="between lacks the label 's0'"):
        ct.repeated_anova(WIDE, ARM[1:])


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_between_may_be_a_column_of_a_wide_frame(form):
    assert_same_bits(ct.repeated_anova(form(WIDE.assign(arm=ARM).to_dict("list")), "arm"), WANT)


def test_columns_that_are_no_measures():
    with pytest.warns(ct.DataWarning, match="'patient' of y looks like an id"):
        ct.repeated_anova(WIDE.assign(patient=np.arange(12) + 100))
    with pytest.raises(TypeError, match=r"column 'arm'.*a long one needs value="):
        ct.repeated_anova(WIDE.assign(arm=ARM))


def test_margins_are_refused():
    long = WIDE.rename_axis(index="who", columns="visit").stack().rename("y").reset_index()
    for wide in (long.pivot_table("y", "who", "visit", margins=True), WIDE.assign(mean=WIDE.mean(axis=1))):
        with pytest.raises(ValueError, match="holds its own margins"):
            ct.repeated_anova(wide)
    assert ct.repeated_anova(WIDE.rename(columns={"V10": "total"})).ok


def test_too_few_says_why():
    long = WIDE.rename_axis(index="who", columns="visit").stack().rename("y").reset_index()
    scattered = long.assign(visit=long["who"] + long["visit"])
    for data, why in [(long[:0], "no rows"), (long[::4], "one level"), (scattered, "0 of 12 subjects have all 48")]:
        with pytest.warns(ct.FitWarning, match=why):
            ct.repeated_anova(data, value="y", subject="who", within="visit")


def test_lowess_pairs_by_label():
    x, y = WIDE["V1"], WIDE["V2"]
    want = ct.lowess(x.to_numpy(), y.to_numpy())
    assert_array_equal(ct.lowess(x.sort_values(), y), want)
    assert_array_equal(ct.lowess(x.sort_values(), WIDE.T)[1], want)
    assert_array_equal(ct.lowess(x.reset_index(drop=True), y), want)


def test_trials_pair_by_label():
    trials = pd.DataFrame(RNG.integers(5, 50, WIDE.shape), *WIDE.axes)
    y = trials // 3
    want = ct.block_proportions(y.to_numpy(), 2, trials=trials.to_numpy())
    assert_array_equal(ct.block_proportions(y, 2, trials=trials.iloc[::-1, ::-1]), want)
    assert_array_equal(ct.block_proportions(pl.from_pandas(y), 2, trials=pl.from_pandas(trials.iloc[:, ::-1])), want)
    most = trials.max(axis=1)
    by_subject = ct.block_proportions(y.to_numpy(), 2, trials=most.to_numpy()[:, None])
    assert_array_equal(ct.block_proportions(y, 2, trials=most[::-1]), by_subject)
