"""Text as labels: every layout gives NumPy's codes, and doubtful labels are told of."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crosstally as ct
from crosstally._core.runner import Runner
from crosstally._input.frames import Frame
from crosstally._input.labels import as_labels

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")


def in_chunks(texts, kind):
    whole = pa.array(["unread", *texts], kind)[1:]
    return pa.chunked_array([whole[:3], whole[3:3], whole[3:1500], whole[1500:]], kind)


LAYOUTS = {
    "list": list,
    "objects": lambda texts: np.array(texts, object),
    "pandas": lambda texts: pd.Series(texts, dtype="string[python]"),
    "pandas on arrow": lambda texts: pd.Series(texts, dtype="string[pyarrow]"),
    "arrow": lambda texts: in_chunks(texts, pa.string()),
    "large arrow": lambda texts: in_chunks(texts, pa.large_string()),
    "polars": lambda texts: pl.concat(
        [pl.Series(part, dtype=pl.String) for part in (["unread", *texts[:5]], texts[5:])]
    )[1:],
    "polars categorical": lambda texts: pl.Series(texts, dtype=pl.Categorical),
}


def assert_coded(labels, texts):
    levels = sorted({text for text in texts if text is not None and text.strip()})
    place = {text: i for i, text in enumerate(levels)}
    assert labels.levels.tolist() == levels
    assert labels.codes.tolist() == [place.get(text, -1) for text in texts]


@given(
    st.lists(st.none() | st.text("ab \0é\u4e2d\U0001f600", max_size=20), max_size=40), st.sampled_from(["", "a" * 13])
)
def test_any_strings_in_any_layout(endings, prefix):
    texts = [text and prefix + text for text in endings * 2]
    filled = [text.rstrip("\0") for text in texts if text is not None]
    with warnings.catch_warnings(action="ignore", category=ct.DataWarning):  # of labels that look alike
        for convert in LAYOUTS.values():
            assert_coded(as_labels(convert(texts), "x"), texts)
        assert_coded(as_labels(np.array(filled, str), "x"), filled)


@pytest.mark.parametrize("layout", ["objects", "arrow", "polars"])
@pytest.mark.parametrize("pattern", ["id{}", "a long way before the number {} and after"])
def test_many_labels_on_threads(layout, pattern):
    numbers = np.random.default_rng(0).integers(-500, 30_000, 310_000)
    texts = [None if number < 0 else pattern.format(number) for number in numbers.tolist()]
    assert_coded(as_labels(LAYOUTS[layout](texts), "x", Runner(threads=3)), texts)


@pytest.mark.parametrize("layout", ["objects", "arrow", "polars"])
def test_labels_within_fits(layout):
    rng = np.random.default_rng(1)
    fit = rng.choice([0, 1, 2, 3, np.nan], 9000, p=[0.7, 0.2, 0.05, 0.01, 0.04])
    texts = [
        [None, " "][number] if number < 2 else f"subject {number}" + "." * (300 if number % 97 == 0 else 0)
        for number in rng.integers(0, 2000, 9000)
    ]
    frame = Frame({"fit": fit, "who": LAYOUTS[layout](texts)}, runner=Runner(threads=2))
    groups = frame.groups("fit")
    labels = frame.labels_within("who", "groups", groups)
    for rows, codes in zip(*(np.split(a, groups.offsets[1:-1]) for a in (groups.order, labels.codes)), strict=True):
        own = [texts[row] if texts[row] != " " else None for row in rows]
        assert [labels.levels[code] if code >= 0 else None for code in codes] == own
        assert labels.lazy_levels.take(np.unique(codes[codes >= 0])).tolist() == sorted(set(own) - {None})


@pytest.mark.parametrize("convert", [*LAYOUTS.values(), pd.Categorical, np.array])
@pytest.mark.parametrize(
    ("texts", "words"),
    [
        *((["yes", word], f"{word!r}.*missing") for word in ("NA", "n/a", "#N/A", "NaN", "Null", " na")),
        (["North", "north "], "case or outer spaces"),
        (["A long name of a place", "a long name of a PLACE"], "case or outer spaces"),
        (["tea\u00a0", "tea"], "case or outer spaces"),
        (["positive", "Positive."], "full stop"),
        (["Ann and Bo", "Ann\tand Bo"], "spaces"),
        (["caf\u00e9", "cafe\u0301"], "Unicode"),
        *(
            (pair, "one number")
            for pair in (["1", "1.0"], ["07", "7"], ["1e3", "1000"], ["-0", "0.0"], [".5", "+0.50"])
        ),
    ],
)
def test_doubtful_labels_stay_with_one_warning(convert, texts, words):
    with pytest.warns(ct.DataWarning, match=f"'site'.*{words}") as caught:
        table = ct.tabulate({"site": convert([*texts, "z"])}, ["site"])
    assert (table.counts.tolist(), len(caught)) == ([1, 1, 1], 1)


@pytest.mark.parametrize(
    "texts", [["None", "no", "n", "nil"], ["1", "10", "100", "0.1", "-1", "1e"], ["a_", "a\x7f", "é", "e"]]
)
def test_clean_labels_raise_no_alarm(texts):
    assert ct.tabulate({"site": texts}, "site").counts.tolist() == [1] * len(texts)


def test_doubtful_subjects_are_told_of_within_a_fit_only():
    def read(sites):
        frame = Frame({"site": sites + [0] * 200, "who": ["ann", "Ann", "bo", "cy", *(f"p{i}" for i in range(200))]})
        return frame.labels_within("who", "groups", frame.groups("site"))

    assert read([0, 1, 0, 1]).n_levels == 204
    with pytest.warns(ct.DataWarning, match=r"'who'.*Ann"):
        read([0, 0, 1, 1])


@pytest.mark.parametrize("convert", [*LAYOUTS.values(), pd.Categorical, np.array])
def test_blank_text_is_missing_unless_levels_names_it(convert):
    data = {"answer": convert(["yes", "", "no", "\u00a0", " \t", ""])}
    plain, named = ct.tabulate(data, "answer"), ct.tabulate(data, "answer", levels=["yes", "no", ""])
    assert (plain.counts.tolist(), plain.n_dropped) == ([1, 1], 4)
    assert (named.counts.tolist(), named.n_dropped) == ([1, 1, 2], 2)
    with pytest.raises(ValueError, match=r"'answer'.*row 1"):
        ct.tabulate(data, "answer", missing="raise")


def test_nan_is_missing_in_numpys_text_alone():
    assert ct.tabulate({"a": np.array(["x", np.nan])}, "a").n_dropped == 1
    assert ct.tabulate({"a": ["x", "NA"]}, "a", levels=["x", "NA"]).counts.tolist() == [1, 1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert ct.tabulate({"a": ["x", "nan"]}, "a").n_dropped == 0
    assert "'nan'" in str(caught[0].message)


def test_a_key_that_no_row_has_is_told_of():
    with pytest.warns(ct.DataWarning, match=r"'site'.*no fits"):
        assert len(ct.tabulate({"site": ["", " "], "a": [1, 2]}, "a", by="site")) == 0


@pytest.mark.parametrize(
    ("header", "words"),
    [
        (["a;b"], "';'"),
        (["a\tb"], "tabs"),
        ([" A", "b"], "did you mean ' A'"),
        (["Title", "Unnamed: 1", "Unnamed: 2"], "header"),
    ],
)
def test_a_misread_header_is_named_as_the_cause(header, words):
    with pytest.raises(ValueError, match=words):
        ct.tabulate(pd.DataFrame([[1] * len(header)], columns=header), "a")
