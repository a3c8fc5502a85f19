import datetime
import decimal

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import crosstally as ct
from crosstally._input.arrays import as_floats
from crosstally._input.formulas import build_design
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


def sample():
    rng = np.random.default_rng(1)
    columns = {"y": rng.normal(size=40), "x": rng.uniform(1, 2, 40), "dose mg": rng.integers(1, 4, 40)}
    return pd.DataFrame({**columns, "g": rng.choice(list("cab"), 40), "flag": rng.random(40) < 0.5})


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ x + `dose mg` + flag - 1",
        "np.exp(y) ~ g * np.log(x)",
        "y ~ C(`dose mg`) + `dose mg`:x",
        "y ~ C(g, contr.sum) + C(flag) + center(x) + I(x ** 2) + x.abs()",
        "y ~ poly(x, degree=2) + Q('dose mg') + I(g == 'a')",
        "y ~ .",
    ],
)
def test_designs_are_formulaics(formula):
    data = sample()
    y, X = formulaic.model_matrix(formula, data.astype({"g": object}))
    design = build_design(formula, Frame(data))
    assert design.terms.names == tuple(X.columns)
    np.testing.assert_allclose(design.X, X.to_numpy(float))
    np.testing.assert_allclose(design.y, y.to_numpy()[:, 0])
    np.testing.assert_allclose(design.terms.matrix(Frame(data.iloc[3:5])), design.X[3:5])


def test_a_level_seen_only_in_dropped_rows_gets_no_column():
    data = sample()
    data.loc[data["g"] == "a", "y"] = np.nan
    design = build_design("y ~ g", Frame(data))
    assert design.terms.names == ("Intercept", "g[T.c]")
    with pytest.raises(ValueError, match="'a'"):
        design.terms.matrix(Frame(data))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ z", "'z'"),
        ("y ~ log(z)", "z"),
        ("y ~ (", "formula"),
        ("x", "response"),
        ("g ~ x", "'g'"),
        ("y + x ~ g", "one"),
    ],
)
def test_bad_formulas(formula, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build_design(formula, Frame(sample()))


def test_numbers_stored_as_text():
    data = sample().assign(x=["1,5", "2,25", "3", "n/a"] * 10)
    for formula in ("y ~ x", "x ~ 1", "y ~ np.log(x)"):
        with pytest.raises(TypeError, match=r"'x'.*'1,5'"):
            build_design(formula, Frame(data))
    assert len(build_design("y ~ C(x)", Frame(data)).terms.names) == 4


def test_an_id_in_a_formula_is_refused_before_its_matrix_is_made():
    data = pd.DataFrame({"y": np.zeros(200_000), "id": np.arange(200_000)})
    with pytest.raises(ValueError, match=r"200,001 columns.*5,000"):
        build_design("y ~ C(id)", Frame(data))


def test_labels_and_column_names_are_never_evaluated():
    trap = "__import__('builtins').exit()"
    data = sample().rename(columns={"x": trap}).assign(g=["a", trap] * 20)
    assert build_design(f"y ~ g + `{trap}`", Frame(data)).X.shape == (40, 3)
    assert build_design("y ~ .", Frame(data)).X.shape == (40, 5)
    assert list(ct.tabulate(data, "g", by="flag", weights=trap).levels[0]) == [trap, "a"]
