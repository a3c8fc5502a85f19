import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import crosstally as ct
from crosstally._input.arrays import as_floats
from crosstally._input.frames import Frame
from crosstally._input.labels import as_labels
from tests.helpers import assert_same_bits

COUNTS = np.random.default_rng(0).integers(1, 100, (6, 3, 3))


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda x, t=t: x.astype(t) for t in ("i1", "u1", "u8", "f2", "f4", ">f8", np.longdouble, object)),
        np.asfortranarray,
        np.ndarray.tolist,
        lambda x: np.repeat(x, 2, axis=2)[::-1, :, ::2][::-1],
        lambda x: np.frombuffer(b"." + x.astype(float).tobytes(), offset=1).reshape(x.shape),
        np.ma.array,
    ],
)
def test_any_dtype_order_or_stride(convert):
    given = convert(COUNTS)
    assert_same_bits(ct.loglinear(given), ct.loglinear(COUNTS.astype(float)))
    np.testing.assert_array_equal(given, COUNTS)


def test_missing_numbers_become_nan():
    np.testing.assert_array_equal(as_floats([1, None, pd.NA, decimal.Decimal(2)], "x"), [1, np.nan, np.nan, 2])
    masked = np.ma.array([1.0, 2.0], mask=[0, 1])
    np.testing.assert_array_equal(as_floats(masked, "x"), [1, np.nan])
    assert masked.data[1] == 2


@pytest.mark.parametrize("values", [["1", "2"], np.array([1, "1,5"], object), [1j], [[1, 2], [3]], [{}]])
def test_what_is_not_a_number_is_refused_by_name(values):
    with pytest.raises((TypeError, ValueError), match="weights"):
        as_floats(values, "weights")


DAYS = [datetime.date(2024, 1, day) for day in (9, 2, 9)]


@pytest.mark.parametrize(
    "values",
    [
        ["b", "a", "b", np.nan],
        ["é", "e", "é", None],
        [2.5, -1, 2.5, np.nan],
        [True, False, True, None],
        [*DAYS, None],
        np.array([*DAYS, "NaT"], "M8[D]"),
        np.ma.array([7, 3, 7, 0], mask=[0, 0, 0, 1]),
        pd.array([2**62 + 1, 2**62, 2**62 + 1, None], "Int64"),
        pd.Categorical(["a", "z", "a", None], ["z", "a"]),
        pl.Series([2**62 + 1, 2**62, 2**62 + 1, None]),
        pl.Series(["b", "a", "b", None], dtype=pl.Categorical),
        pl.Series(["a", "z", "a", None], dtype=pl.Enum(["z", "a"])),
        pl.Series([*DAYS, None]),
        pl.Series([True, False, True, None]),
        pa.array([2**62 + 1, 2**62, 2**62 + 1, None]),
        pa.array([2.0, 1.0, 2.0, np.nan]),
        pa.array(pd.Categorical(["a", "z", "a", None], ["z", "a"])),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(pd.Categorical(["a", "z", "a", None], ["z", "a"])))),
    ],
)
def test_labels_of_every_kind(values):
    labels = as_labels(values, "x")
    assert labels.codes.tolist() == [1, 0, 1, -1]
    assert len(labels.levels) == 2


@pytest.mark.parametrize("values", [[-(2**63), 2**63 - 1], np.array([1, 2**64 - 1], "u8"), np.array([-128, 127], "i1")])
def test_integer_labels_do_not_overflow(values):
    labels = as_labels(values, "x")
    assert (labels.codes.tolist(), labels.levels.tolist()) == ([0, 1], list(values))


@pytest.mark.parametrize("low", [0, 1, -3, 1020, -(2**63), 2**63 - 20_000])
@pytest.mark.parametrize(("n", "span"), [(50, 7), (50, 1024), (50, 1025), (5000, 16_384), (5000, 16_385)])
def test_integer_labels_of_any_range_are_ranked(low, n, span):
    values = low + np.append(np.random.default_rng(0).integers(0, span, n - 2), [0, span - 1])
    labels, (levels, codes) = as_labels(values, "x"), np.unique(values, return_inverse=True)
    assert (labels.codes.tolist(), labels.levels.tolist()) == (codes.tolist(), levels.tolist())


def test_lookalike_labels_stay_apart_with_a_warning():
    with pytest.warns(ct.DataWarning, match=r"'site'.*\['North', 'north '\]"):
        table = ct.tabulate({"site": ["North", "north ", "south"]}, "site")
    assert table.counts.tolist() == [1, 1, 1]


def test_labels_that_cannot_be_sorted():
    with pytest.raises(TypeError, match="'site'"):
        ct.tabulate({"site": [1, "a"]}, "site")


@pytest.mark.parametrize("seed", range(6))
def test_groups_equal_those_of_pandas(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "a": rng.choice([1.5, 2.5, -1, np.nan], 300),
            "b": rng.choice([-5, 0, 10**12] if seed % 2 else [3, 4, 6], 300),
            "c": pd.Categorical(rng.choice(["y", "x"], 300), ["z", "y", "x"]),
        }
    )
    by = list(rng.permutation(list(data))[: seed % 3 + 1])
    data = data.sort_values(by, ignore_index=True) if seed > 3 else data
    groups = Frame(data).groups(by)
    rows = np.split(groups.sort(np.arange(300)), groups.offsets[1:-1])
    want = data.groupby(by if len(by) > 1 else by[0], observed=True)
    assert [(key, part.tolist()) for key, part in zip(groups.batch.keys, rows, strict=True)] == [
        (key, list(part.index)) for key, part in want
    ]
    assert groups.batch.n_unkeyed == data[by].isna().any(axis=1).sum()


def test_keys_whose_crossing_would_overflow():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.permutation(3000) for name in "abcdefg"})
    assert Frame(data).groups(list(data)).batch.keys.tolist() == sorted(data.itertuples(index=False, name=None))
