"""Fits found by their keys, and the labels that parts of a batch keep."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import crosstally as ct
from crosstally._core.batch import Batch
from crosstally._core.keys import Units
from crosstally._core.runner import Runner

SITES = pd.Index(["west", "east", "north"], name="site")
CELLS = pd.MultiIndex.from_tuples([("s", 2), ("n", 1), ("s", 1), ("n", 3)], names=["area", "year"])


def numbered(keys, shape=None, status=None, errors="ignore", **options):
    """Tests whose statistic is their position."""
    batch = Batch(shape or (len(keys),), keys, **options)
    fields = {name: np.arange(batch.size, dtype=float) for name in ("statistic", "df", "pvalue")}
    codes = np.array(status or [0] * batch.size, np.uint8)
    return batch.finish(ct.Test, Runner(errors), codes, invalid="", **fields)


@pytest.mark.parametrize(
    ("keys", "wanted", "positions"),
    [
        (SITES, "east", 1),
        (SITES, ["north", "west"], [2, 0]),
        (SITES, SITES[1:], [1, 2]),
        (SITES, slice("east", None), [1, 2]),
        (SITES, [], []),
        (SITES, SITES != "east", [0, 2]),
        (SITES, pd.Series([True, False, False], ["north", "east", "west"]), [2]),
        (pd.Index([2, 0, 1]), 0, 1),
        (pd.Index([False, True]), [True, False], [1, 0]),
        (pd.Index([(1, 2), (3, 4)], tupleize_cols=False), (3, 4), 1),
        (pd.CategoricalIndex(["b", "a"]), "a", 1),
        (pd.to_datetime(["2024-01-05", "2024-02-01"]), datetime.date(2024, 2, 1), 1),
        (pd.to_datetime(["2024-01-05", "2024-02-01"]), "2024-01-05", 0),
        (CELLS, ("s", 1), 2),
        (CELLS, "n", [1, 3]),
        (CELLS, ("s",), [0, 2]),
        (CELLS, (slice(None), 1), [1, 2]),
        (CELLS, [("n", 3), "s"], [3, 0, 2]),
    ],
)
def test_loc(keys, wanted, positions):
    part = numbered(keys).loc[wanted]
    assert part.statistic.tolist() == positions
    if part.batch_shape:
        assert part.keys.equals(keys[positions])


@pytest.mark.parametrize(
    ("keys", "wanted"), [(SITES, 0), (SITES, ["east", "south"]), (CELLS, ("s", 3)), (CELLS, ("s", 1, 0)), (CELLS, "x")]
)
def test_an_unknown_key_is_told_with_the_keys_there_are(keys, wanted):
    with pytest.raises(KeyError, match=r"no fit has the key .* the keys \((site|area, year)\) are"):
        numbered(keys).loc[wanted]


def test_loc_needs_keys():
    with pytest.raises(KeyError, match="by position"):
        numbered(None, (3,)).loc[0]
    with pytest.raises(KeyError, match="not a batch"):
        numbered(SITES)[0].loc["west"]


def test_a_fit_from_a_batch_prints_its_key():
    assert "[site='east']" in repr(numbered(SITES)[1])
    fit = pickle.loads(pickle.dumps(numbered(CELLS, (4, 2)).loc["n", 3][0]))
    assert "[area='n', year=3]" in repr(fit)
    assert "year=3" in fit._repr_html_()


def test_rows_dropped_before_the_call_reach_the_result():
    result = numbered(SITES, n_dropped=np.array([0, 4, 1]))
    assert result.loc["east"].n_dropped == 4
    assert "n_dropped" in repr(result[1]) and "n_dropped" not in repr(result[0])
    assert numbered(SITES).n_dropped.tolist() == [0, 0, 0]


def test_units_show_their_labels_and_no_padding():
    units = Units(codes=np.array([[0, 2], [1, -1], [0, 1]]), labels=pd.Index(list("abc"), name="study"))
    with pytest.warns(ct.FitWarning, match=r"1 of 5 fits failed.*'north'\['b'\]"):
        result = numbered(SITES, (3, 2), [0, 0, 0, 6, 0, 3], "warn", units=units)
    frame = result.to_frame()
    assert frame.site.tolist() == ["west", "west", "east", "north", "north"]
    assert frame.study.tolist() == list("acbab")
    assert result.status_counts() == {"OK": 4, "SINGULAR": 1}
    fit = result.loc["west"].loc["c"]
    assert fit.statistic == result.loc["west", "c"].statistic == 1
    assert "[site='west', study='c']" in repr(fit)
