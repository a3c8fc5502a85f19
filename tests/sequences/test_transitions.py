import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import crosstally as ct

CODES = [1, 1, 5, 1, 2, 2, 5, 5, 1]
COUNTS = [[1, 1, 1], [0, 1, 1], [2, 0, 1]]


def looped(episode, lag, collapse, parts):
    pairs = []
    for broken, stretch in itertools.groupby(episode, lambda code: code is None):
        codes = [] if broken else [code for code, _ in itertools.groupby(stretch)] if collapse else list(stretch)
        pairs += zip(codes, codes[lag:], strict=False)
    counts = np.zeros((parts, 3, 3))
    for table, part in zip(counts, np.array_split(np.array(pairs, int).reshape(-1, 2), parts), strict=True):
        np.add.at(table, tuple(part.T), 1)
    return counts.squeeze()


@given(
    st.lists(st.lists(st.sampled_from([0, 0, 1, 1, 2, 2, None]), max_size=25), min_size=1, max_size=4),
    st.sampled_from([1, 1, 2, 3, 40]),
    st.booleans(),
    st.integers(1, 4),
)
def test_counts_equal_a_plain_loop(episodes, lag, collapse, parts):
    options = {"lag": lag, "collapse": collapse, "parts": parts}
    tables = ct.transitions(episodes, levels=[0, 1, 2], **options)
    assert_array_equal(tables.counts, [looped(episode, **options) for episode in episodes])
    assert_array_equal(tables.exclude, np.eye(3) if collapse and lag == 1 else None)
    whole = [[code for code in episode if code is not None] for episode in episodes]
    direct = ct.transitions([np.array(episode, np.int8) for episode in whole], levels=[0, 1, 2], **options)
    assert_array_equal(direct.counts, [looped(episode, **options) for episode in whole])


@pytest.mark.parametrize(
    "sequence",
    [
        CODES,
        tuple(CODES),
        *(np.array(CODES, dtype) for dtype in ("i1", "u1", "i2", "u2", "i4", ">i4", "i8", "u8", "f4", "O", "U1")),
        np.repeat(CODES, 2)[::2],
        np.array(CODES) - 2,
        np.array(CODES) * 1000,
        np.array(CODES, "u1") * 51,
        np.ma.masked_equal([*CODES, 0, 2], 0),
        pd.Series(CODES, index=[0] * 9),
        pd.Series([*CODES, None, 2], dtype="Int64"),
        pl.Series([*CODES, None, 2]),
        pa.array(CODES),
    ],
    ids=lambda sequence: f"{type(sequence).__name__}-{getattr(sequence, 'dtype', '')}",
)
def test_any_sequence_gives_the_same_counts(sequence):
    assert_array_equal(ct.transitions(sequence).counts, COUNTS)
    assert_array_equal(ct.transitions([sequence, sequence[:0], sequence]).counts, [COUNTS, np.zeros((3, 3)), COUNTS])


def test_an_array_has_its_sequences_along_the_last_axis():
    codes = np.random.default_rng(0).integers(0, 4, (2, 300, 1000))
    counts = ct.transitions(codes, threads=2).counts
    pairs = (codes[..., :-1] * 4 + codes[..., 1:]).reshape(600, -1)
    assert_array_equal(counts.reshape(600, 16), [np.bincount(row, minlength=16) for row in pairs])


@pytest.mark.parametrize("lag", [1, 3, 600_000])
def test_one_long_sequence_is_counted_alike_by_any_threads(lag):
    codes = np.random.default_rng(0).integers(0, 3, 1_500_000).astype(float)
    codes[[5, 499_998]] = np.nan
    assert_array_equal(*(ct.transitions(codes, lag=lag, threads=threads).counts for threads in (1, 3)))


def test_levels_keep_their_order():
    given = ct.transitions(np.array(CODES), levels=[5, 9, 1, 2])
    assert_array_equal(given.subtable([1, 2, 5], [1, 2, 5]).counts, COUNTS)
    scale = pd.Categorical(CODES, [5, 9, 1, 2])
    for tables in (ct.transitions(scale), ct.transitions([scale, scale])[1], ct.transitions({"c": scale}, "c")):
        assert list(tables.levels[0]) == [5, 9, 1, 2]
        assert_array_equal(tables.counts, given.counts)
    assert list(given.to_frame()) == ["antecedent", "consequent", "count"]


@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("clock", [float, int, "datetime64[s]", "Int64", "text"])
def test_time_orders_the_rows_of_each_episode(library, clock):
    times = pd.Series(np.tile(np.arange(9) * 7, 2))
    times = times.astype("datetime64[s]").astype(str) if clock == "text" else times.astype(clock)
    frame = pd.DataFrame({"the code": CODES + CODES[::-1], "pair": ["é"] * 9 + ["a"] * 9, "time": times})
    for rows in (frame, frame.sample(frac=1, random_state=1)):
        tables = ct.transitions(library(rows), "the code", by="pair", time="time")
        assert list(tables.keys) == ["a", "é"]
        assert_array_equal(tables.counts, [np.transpose(COUNTS), COUNTS])


def test_ties_keep_their_order():
    frame = {"code": CODES[5:] + CODES[:5], "time": [1] * 4 + [0] * 5}
    assert_array_equal(ct.transitions(frame, "code", time="time").counts, COUNTS)


def test_a_missing_time_or_key_drops_its_row_and_a_missing_code_breaks():
    frame = pd.DataFrame(
        {"code": [*"ab", None, *"abbab"], "time": [0, 1, 2, 3, None, 5, 6, 7], "key": [*"xxxxxxx", None]}
    )
    tables = ct.transitions(frame, "code", by="key", time="time", parts=2)
    assert_array_equal(tables.counts, [[[[0, 2], [0, 0]], [[0, 0], [1, 0]]]])
    assert (tables.n_dropped.tolist(), tables.n_unkeyed) == ([[1, 1]], 1)
    for column, options in {"code": {}, "time": {"time": "time"}, "key": {"by": "key"}}.items():
        with pytest.raises(ValueError, match=f"'{column}'.* missing"):
            ct.transitions(frame, "code", missing="raise", **options)


def test_no_rows_give_no_counts():
    frame = pd.DataFrame({"code": [1], "key": [1], "time": [1.0]})[:0]
    assert ct.transitions(frame, "code", by="key", time="time", levels=[1, 2]).counts.shape == (0, 2, 2)
    assert ct.transitions([]).counts.shape == (0, 0)
    assert_array_equal(ct.transitions(["a"]).counts, [[0]])


@pytest.mark.parametrize(
    ("word", "data", "options"),
    [
        ("lag", CODES, {"lag": 0}),
        ("parts", CODES, {"parts": 0}),
        ("parts .* limit", CODES, {"parts": 10**10}),
        ("collapse", CODES, {"collapse": "yes"}),
        ("levels", CODES, {"levels": [1, 2]}),
        ("levels", np.array(CODES), {"levels": [1, 2]}),
        ("by", CODES, {"by": "pair"}),
        ("code", {"c": CODES}, {}),
        ("code", {"c": CODES}, {"code": "d"}),
        ("data", "abba", {}),
        ("data", 3, {}),
        ("data", [[1, 2], 3], {}),
        ("data", [3, [1, 2]], {}),
        ("data", [[[1, 2]], [[1, 2]]], {}),
        ("data", [[1, 2], ["a"]], {}),
        ("data .* limit", np.arange(20_000), {}),
    ],
)
def test_mistakes_name_their_argument(word, data, options):
    with pytest.raises((ValueError, TypeError), match=word):
        ct.transitions(data, **options)


@pytest.mark.parametrize("rare", [0, 4, 9, 4095, 4096, -1, -(2**63), 2**63 - 1])
def test_a_code_that_first_occurs_late_in_a_long_sequence(rare):
    codes = np.random.default_rng(0).integers(1, 4, 5000)
    codes[4321] = rare
    table = ct.transitions(codes)
    assert table.levels[0].tolist() == sorted([1, 2, 3, rare])
    assert table.counts[table.levels[0].get_loc(rare)].sum() == 1
