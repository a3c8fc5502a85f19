"""Frames as people have them give the clean frame's result, in every function that takes one."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import crosstally as ct
from tests import tour

CLEAN = tour.clean_frame()
LABELS = ["site", "subject", "arm", "grade"]
each_call = pytest.mark.parametrize("name", tour.frame_calls())


def with_empty_rows(data):
    return data.set_axis(range(0, 2 * len(data), 2)).reindex(range(2 * len(data)))


def with_unused_levels(data):
    # A table keeps a categorical's unused levels by design, so `grade` gets none.
    unused = {c: pd.Categorical(data[c], ["-", *sorted(set(data[c])), "~"]) for c in ("site", "subject", "arm")}
    return data.assign(**unused, grade=data["grade"].astype("category"))


def with_dates(data):
    return data.assign(visit=pd.Timestamp("2024-03-01") + pd.to_timedelta(data["visit"] * 7, "D"))


def with_accents(data):
    return data.assign(**{column: data[column] + " é中$" for column in LABELS})


def to_polars(data):
    return pl.DataFrame({column: data[column].tolist() for column in data})


FORMS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow dtypes": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "small integers": lambda data: data.astype({"visit": "u1", "dose": "i1", "high": "u1", "odd": "f4"}),
    "unused levels": with_unused_levels,
    "booleans": lambda data: data.astype({"high": bool, "odd": "boolean"}),
    "dates": with_dates,
    "dates with a zone": lambda data: with_dates(data).assign(visit=lambda d: d["visit"].dt.tz_localize("UTC")),
    "date objects": lambda data: with_dates(data).assign(visit=lambda d: d["visit"].dt.date),
    "accents": with_accents,
    "repeated index": lambda data: data.set_axis(np.zeros(len(data), int)),
    "empty rows": with_empty_rows,
    "nullable empty rows": lambda data: with_empty_rows(data.convert_dtypes()),
    "dict": lambda data: data.to_dict("list"),
    "polars": to_polars,
    "polars categoricals": lambda data: to_polars(data).cast(dict.fromkeys(LABELS, pl.Categorical)),
    "polars dates and nulls": lambda data: pl.from_pandas(with_empty_rows(with_dates(data).convert_dtypes())),
    "arrow": lambda data: pa.Table.from_pandas(data),
    "arrow chunks": lambda data: pa.concat_tables([pa.Table.from_pandas(data[i : i + 60]) for i in range(0, 240, 60)]),
    "arrow dictionaries": lambda data: pa.Table.from_pandas(with_unused_levels(data)),
    "arrow nulls": lambda data: pa.Table.from_pandas(with_empty_rows(data.astype({"high": bool}).convert_dtypes())),
}


def assert_same_numbers(got, want):
    got, want = tour.numbers(got), tour.numbers(want)
    assert got.keys() == want.keys()
    for path, array in want.items():
        np.testing.assert_array_equal(got[path], array, err_msg=path)


@each_call
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(name, form):
    call = tour.frame_calls()[name]
    assert_same_numbers(call(data=FORMS[form](CLEAN), by="site"), call(data=CLEAN, by="site"))


@each_call
def test_awkward_column_names(name):
    def awkward(column):
        return f"the {column} (é): <b>$x$</b> + 1"

    got = tour.frame_calls(awkward)[name](data=CLEAN.rename(columns=awkward), by=awkward("site"))
    assert_same_numbers(got, tour.frame_calls()[name](data=CLEAN, by="site"))
    assert "<b>" not in got._repr_html_() + got[0]._repr_html_()


@each_call
def test_a_key_equals_its_rows_alone_and_the_frame_is_unchanged(name):
    call, data = tour.frame_calls()[name], CLEAN.copy()
    batch = call(data=data, by="site")
    assert list(batch.keys) == ["east", "north", "west"]
    assert_same_numbers(batch[1], call(data=data[data["site"] == "north"]))
    pd.testing.assert_frame_equal(data, CLEAN)


@each_call
def test_an_empty_frame_is_an_empty_batch(name):
    result = tour.frame_calls()[name](data=CLEAN[:0], by="site")
    assert result.batch_shape == (0,)
    assert result.to_frame().empty


@each_call
def test_missing_values_can_be_refused(name):
    with pytest.raises(ValueError, match="missing"):
        tour.frame_calls()[name](data=with_empty_rows(CLEAN), missing="raise")


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in tour.frame_calls()
        if name not in ("transitions", "fleiss_kappa", "light_kappa", "multirater_kappa")
    ],
)
def test_numbers_stored_as_text_are_refused(name):
    data = CLEAN.assign(**dict.fromkeys(["level", "weight", "high"], "1,5"))
    with pytest.raises((TypeError, ValueError), match=r"'(level|weight|high)'.*'1,5'"):
        tour.frame_calls()[name](data=data, by="site")


@each_call
def test_lookalike_keys_stay_apart_with_a_warning(name):
    data = CLEAN.replace({"site": {"west": "East "}})
    with pytest.warns(ct.DataWarning, match="'East ', 'east'"):
        assert len(tour.frame_calls()[name](data=data, by="site")) == 3
