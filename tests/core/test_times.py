"""Time as text is ordered by its value. Each list here is written in order of time."""

import numpy as np
import pandas as pd
import pytest

import crosstally as ct
from crosstally._input.frames import Frame

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")


def ranks(times):
    return Frame({"when": times}).times("when", "time").codes.tolist()


@pytest.mark.parametrize("convert", [list, pd.Categorical, np.array])
@pytest.mark.parametrize(
    "times",
    [
        ["-2", "0.5", "9", "10", "1e2"],
        ["\u22123", "2", " 10"],
        ["1700000000000000001", "1700000000000000002"],
        ["0,5", "2", "10,25"],
        ["999", "1,000", "12,000.5"],
        ["V1", "V2", "V10"],
        ["visit-2", "visit-9", "visit-10"],
        ["Day -7", "Day -1", "Day 0", "Day 14"],
        ["Day -10", "Day -9"],
        ["T-1", "T0", "T+1"],
        ["1 week", "2 weeks", "12 weeks"],
        ["Month 0.5", "Month 3", "Month 12"],
        ["S1V2", "S1V10"],
        ["2023Q4", "2024Q1"],
        ["Q4 2023", "Q1 2024"],
        ["2023-W52", "2024-W2", "2024-W10"],
        ["2024-01-09", "2024-02-05", "2024-03-01 08:00"],
        ["2024-1-5", "2024-1-10", "2024-10-2"],
        ["2024/1/5", "2024/1/10"],
        ["2023-11", "2024-2", "2024-10"],
        ["11/2023", "2/2024"],
        ["2024-03-01T09:30:00+02:00", "2024-03-01T08:00:00Z", "2024-03-01T04:00:00-05:00"],
        ["2024-3-1 9:30 +0200", "2024-3-1 8:00 UTC", "2024-3-1 4:00-05:00"],
        ["30/01/2024", "01/02/2024"],
        ["30.01.2024", "1.2.2024"],
        ["31/12/23", "1/1/24"],
        ["12/30/2023", "1/2/2024 9:05 AM", "1/2/2024 1:00 PM"],
        ["01/01/2023", "01/01/2024"],
        ["28 Mar 2024", "1 Apr 2024", "5 Sept 2024"],
        ["28-Mar-24", "01-Apr-24"],
        ["28MAR2024", "01APR2024"],
        ["March 5th, 2024", "April 1st, 2024"],
        ["Tue, 5 Mar 2024 10:00", "Mon, 1 Apr 2024 9:00"],
        ["Dec 2023", "Jan 2024", "February 2024"],
        ["9:58", "10:00", "10:00:30.25", "10:00:30.5"],
        ["12:30 AM", "9am", "12:00 p.m.", "1:00\u202fPM"],
        ["9:59", "59:58", "1:00:03"],
    ],
)
def test_text_is_ordered_by_its_value(times, convert):
    assert ranks(convert(times[::-1])) == list(range(len(times)))[::-1]


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (["1/9/2024", "2/5/2024", "10/2/2024"], "month is taken to come first"),
        (["999", "1,000"], "thousands"),
        (["baseline", "follow-up", "screening"], "alphabet"),
        (["V10", "V2", "baseline"], "alphabet"),
        (["01/13/2024", "13/01/2024"], "alphabet"),
        (["2024-02-30", "2024-03-01"], "alphabet"),
        (pd.Categorical(["V3", "V1", "V2"], ["V3", "V1", "V2"]), "unordered categorical"),
    ],
)
def test_a_doubtful_order_is_told_of(times, words):
    with pytest.warns(ct.DataWarning, match=f"'when'.*{words}"):
        assert ranks(times) == list(range(len(times)))


def test_a_categorical_keeps_the_order_that_it_was_given():
    assert ranks(pd.Categorical(["pre", "post"], ["pre", "post"])) == [0, 1]
    assert ranks(pd.Categorical(["V10", "V2"], ordered=True)) == [0, 1]


def test_two_spellings_of_one_time_are_one_wave():
    assert ranks(["2024-1-5", "2024-01-05", None, "2024-1-10", ""]) == [0, 0, -1, 1, -1]
