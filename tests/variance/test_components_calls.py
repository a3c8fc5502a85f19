"""`variance_components` as a call: terms, batches, statuses, the result and bad arguments."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from crosstally._mixed.schedule import MAX_CROSSED_LEVELS
from tests.helpers import assert_same_bits, assert_well_behaved
from tests.variance.dense import random_cell, simulate

METHODS = ("reml", "ml", "anova", "minque")
RNG = np.random.default_rng(0)
CELL = simulate(RNG, {"a": RNG.integers(0, 5, 60), "b": RNG.integers(0, 4, 60), "c": RNG.integers(0, 3, 60)}, [1, 1, 1])
CELLS = pd.concat([random_cell(RNG).assign(area=i // 4, period=i % 4) for i in range(24)]).sample(
    frac=1, random_state=0
)


def fit_cells(cells=CELLS, **options):
    return ct.variance_components("y ~ x", cells, random=["a", "b"], weights="w", errors="ignore", **options)


@pytest.mark.parametrize(
    ("formula", "random", "components", "names"),
    [
        ("y ~ (1|a/b)", None, ("a", "a:b"), ("Intercept",)),
        ("y ~ (1 | a / b:c)", None, ("a", "a:b:c"), ("Intercept",)),
        ("y ~ (1 | a/b/c) + x", None, ("a", "a:b", "a:b:c"), ("Intercept", "x")),
        ("y ~ x + (1 || `b`) - 1", "a", ("b", "a"), ("x",)),
        ("y ~ (1 | b) + 0 + x", ["a/c"], ("b", "a", "a:c"), ("x",)),
        ("y ~ I((x > 1) | (x < -1)) + (1 | a)", None, ("a",), ("Intercept", "I((x > 1) | (x < -1))")),
        ("y ~ (x + w) + (1 | a)", None, ("a",), ("Intercept", "x", "w")),
    ],
)
def test_terms(formula, random, components, names):
    fit = ct.variance_components(formula, CELL, random=random)
    assert (fit.components, fit.names) == ((*components, "residual"), names)


def test_odd_column_names_are_looked_up():
    data = CELL.rename(columns={"a": "sales area | (é)", "b": "b:c", "c": 7})
    fit = ct.variance_components("y ~ (1 | `sales area | (é)`)", data, random=["b:c", 7])
    assert_array_equal(fit.variance, ct.variance_components("y ~ 1", CELL, random=["a", "b", "c"]).variance)
    assert_well_behaved(fit)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.convert_dtypes(), dict])
def test_other_frames(convert):
    data = CELL.assign(a=CELL["a"].map("área {}".format), b=pd.Timestamp(0) + pd.to_timedelta(CELL["b"], "D"))
    fit, plain = (ct.variance_components("y ~ x + (1 | a/b)", d, weights="w") for d in (convert(data), CELL))
    assert_same_bits(fit, plain)


def test_effects_follow_a_categorical_and_leave_out_unused_levels():
    data = CELL.assign(a=pd.Categorical(CELL["a"], [9, 4, 3, 2, 1, 0]))
    fit, plain = (ct.variance_components("y ~ (1 | a)", d) for d in (data, CELL))
    pd.testing.assert_series_equal(fit.effects("a"), plain.effects("a")[::-1], check_index_type=False)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_equals_its_fits_alone(method):
    batch = fit_cells(by=["area", "period"], method=method, threads=2)
    for fit, (_, cell) in zip(batch, CELLS.groupby(["area", "period"]), strict=True):
        alone = fit_cells(cell, method=method, threads=1)
        assert_same_bits(fit, alone)
        pd.testing.assert_series_equal(fit.effects("b"), alone.effects("b"), check_exact=True)
    assert_well_behaved(batch)


def test_large_and_small_fits_share_a_batch():
    rng = np.random.default_rng(1)
    large = [simulate(rng, {name: rng.integers(0, 200, 900) for name in "ab"}, [1, 1]) for _ in range(2)]
    cells, seen = [large[0], CELL.drop(columns="c"), large[1]], []
    data = pd.concat(cells, keys=range(3), names=["cell", None]).reset_index(0)
    batch = fit_cells(data, by="cell", threads=2, progress=lambda *counts: seen.append(counts))
    assert_allclose(batch.variance, [fit_cells(cell).variance for cell in cells], 1e-9)
    assert seen == sorted(seen)
    assert seen[-1] == (3, 3)


def test_arrays_broadcast():
    y = np.stack([CELL["y"], CELL["y"] ** 2, -CELL["y"]])
    labels, X = np.stack([CELL["a"], CELL["b"]])[:, None], np.column_stack([np.ones(60), CELL["x"]])
    batch = ct.variance_components(y, X, random={"g": labels, "c": CELL["c"]}, weights=CELL["w"])
    alone = ct.variance_components("y ~ x + (1 | b) + (1 | c)", CELL, weights="w")
    assert (batch.batch_shape, batch.components, batch.names) == ((2, 3), ("g", "c", "residual"), ("x0", "x1"))
    assert_same_bits(batch[1, 0], alone, skip=("names", "components"))
    assert_array_equal(batch[1, 0].effects("g"), alone.effects("b"))
    assert_allclose(batch.average()["variance"], batch.variance.mean((0, 1)))


def test_an_empty_frame_gives_an_empty_batch():
    empty = fit_cells(CELLS[:0], by="area")
    assert list(empty.to_frame()) == list(fit_cells(by="area").to_frame())
    assert (len(empty), len(empty.average("area"))) == (0, 0)
    assert fit_cells(CELLS[:0]).status == ct.Status.TOO_FEW


def test_missing_values_are_dropped_and_zero_weights_left_out():
    extra = CELL[:5].astype(float)
    for row, column in enumerate(["y", "x", "a", "w"]):
        extra.loc[row, column] = np.nan
    extra.loc[4, ["w", "a", "y"]] = 0, 99, np.inf
    data = pd.concat([extra, CELL])
    fit = fit_cells(data, min_rows=60)
    assert (fit.n, fit.n_dropped) == (60, 4)
    assert_same_bits(fit, fit_cells(CELL), skip=("n_dropped",))
    with pytest.raises(ValueError, match="missing"):
        fit_cells(data, missing="raise")


@pytest.mark.parametrize("method", METHODS)
def test_a_factor_with_one_level_is_left_out(method):
    fit = fit_cells(CELL.assign(a="only", b=CELL["a"]), method=method)
    without = ct.variance_components("y ~ x + (1 | a)", CELL, weights="w", method=method)
    assert fit.status == ct.Status.OK
    assert_array_equal(fit.variance, [0, *without.variance])
    assert_array_equal(fit.variance_se, [np.nan, *without.variance_se])
    assert fit.effects("a").to_dict() == {"only": 0}
    neither = ct.variance_components("y ~ (1 | a)", CELL.assign(a=1), method=method)
    assert_allclose(neither.variance, [0, CELL["y"].var(ddof=method != "ml")])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("status", "formula", "changes"),
    [
        ("SINGULAR", "y ~ x + z + (1 | a)", {"z": 3 * CELL["x"] + 1e6}),
        ("SINGULAR", "y ~ (1 | a) + (1 | z)", {"z": 9 - CELL["a"]}),
        ("SINGULAR", "y ~ C(a) + (1 | a) + (1 | b)", {}),
        ("SINGULAR", "y ~ (1 | z)", {"z": range(60), "w": 2}),
        ("UNDEFINED", "y ~ (1 | a)", {"y": 0.1}),
        ("UNDEFINED", "y ~ x + (1 | a)", {"y": 0.1 * CELL["x"] + 7}),
        ("TOO_FEW", "y ~ x + (1 | a)", {"w": [1, 1] + [0] * 58}),
        ("INVALID", "y ~ (1 | a)", {"w": [-1] + [1] * 59}),
        ("INVALID", "y ~ (1 | a)", {"w": [np.inf] + [1] * 59}),
        ("INVALID", "y ~ x + (1 | a)", {"x": [np.inf] + [1] * 59}),
    ],
)
def test_statuses(status, formula, changes, method):
    data = CELL.assign(**changes, key=0)
    with pytest.warns(ct.FitWarning, match=status):
        fit = ct.variance_components(formula, data, weights="w", by="key", method=method)[0]
    assert fit.status == ct.Status[status]
    assert np.isnan([*fit.variance, *fit.coef, fit.loglik, *fit.effects(fit.components[0])]).all()
    assert_well_behaved(fit)


@pytest.mark.parametrize("rows", [14, 60])
@pytest.mark.parametrize("y", [np.sqrt(CELL["a"]), np.sqrt(CELL["a"]) + np.exp(CELL["b"])])
def test_factors_that_fit_exactly_leave_the_likelihood_unbounded(y, rows):
    data = CELL.assign(y=y)[:rows]
    assert fit_cells(data).status == fit_cells(data, method="ml").status == ct.Status.UNDEFINED
    assert fit_cells(data, method="anova").variance[-1] == 0


@pytest.mark.parametrize("method", METHODS)
def test_one_contrast_cannot_hold_two_variances(method):
    fit = ct.variance_components([0.7, 0.1], random=[[0, 1]], weights=[0.02, 50], method=method, errors="ignore")
    assert fit.status == ct.Status.SINGULAR


def test_a_type_one_term_needs_df():
    fit = ct.variance_components("y ~ 1", CELL, random=["a:b", "a"], method="anova", errors="ignore")
    assert fit.status == ct.Status.SINGULAR


def test_max_iter_and_min_rows():
    assert fit_cells(CELL, max_iter=1).status == ct.Status.NOT_CONVERGED
    assert fit_cells(CELL, min_rows=61).status == ct.Status.TOO_FEW
    assert fit_cells(CELL, tol=1e-12).iterations > fit_cells(CELL, tol=1e-2).iterations


def test_average():
    data = CELLS.assign(a=CELLS["a"].where((CELLS["area"] > 0) & (CELLS["period"] > 0), 0))
    data.loc[data["area"] == 5, "y"] = np.nan
    batch = fit_cells(data, by=["area", "period"], min_rows=16)
    table, rows = batch.average("area").set_index(["area", "component"]), batch.to_frame()
    rows = rows[rows["ok"] & np.pad(batch.n_levels > 1, ((0, 0), (0, 1)), constant_values=True).ravel()]
    expected = rows.groupby(["area", "component"]).agg(
        variance=("variance", "mean"), se=("variance_se", "mean"), count=("n", "size")
    )
    expected.insert(2, "cv", expected["se"] / expected["variance"])
    pd.testing.assert_frame_equal(table.loc[expected.index], expected)
    assert_array_equal(table.loc[0, "a"], [0, np.nan, np.nan, 0])
    assert_array_equal(table.loc[5, "b"], [np.nan, np.nan, np.nan, 0])
    assert list(batch.average(["period", "area"]))[:3] == ["period", "area", "component"]


def test_the_result_shows_both_kinds_of_estimate():
    fit = fit_cells(CELL)
    assert fit.to_frame()["component"].tolist() == ["a", "b", "residual"]
    assert fit.to_frame("coef")["coef"].tolist() == fit.coef.tolist()
    assert all(word in text for word in ("residual", "Intercept") for text in (repr(fit), fit._repr_html_()))


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: ct.variance_components("y ~ x", CELL), "random"),
        (lambda: ct.variance_components("y ~ (0 + x | a)", CELL), r"0 \+ x \| a"),
        (lambda: ct.variance_components("y ~ x:(1 | a)", CELL), r"\(1 \| a\)"),
        (lambda: ct.variance_components("y ~ (1 | a + b)", CELL), r"a \+ b"),
        (lambda: ct.variance_components("y ~ (1 | a)", CELL, random="a"), "two components"),
        (lambda: ct.variance_components("y ~ 1", CELL, random="a:barrel"), "barrel"),
        (lambda: ct.variance_components("y ~ 1", CELL, random=[CELL["a"]]), "random"),
        (lambda: ct.variance_components(CELL["y"], random=["a"]), "random"),
        (lambda: ct.variance_components(CELL["y"], random=[[1, 2]]), "random"),
        (lambda: ct.variance_components(CELL["y"], random=[CELL["a"]] * 64), "limit"),
        (lambda: fit_cells(CELL.assign(w=-1)), "weights"),
        (lambda: fit_cells(information="best"), "information"),
        (lambda: fit_cells(min_rows=2.5), "min_rows"),
        (lambda: fit_cells(scale_weights="yes"), "scale_weights"),
        (lambda: fit_cells().effects("residual"), "name"),
        (lambda: fit_cells(by="area").effects("a"), r"result\[i\]"),
        (lambda: fit_cells(by="area").average("period"), "period"),
    ],
)
def test_bad_calls(call, word):
    with pytest.raises((ValueError, TypeError), match=word):
        call()


def test_a_crossed_problem_past_the_limit_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    labels = [rng.permutation(160_000) % 20_000 for _ in range(2)]
    with pytest.raises(ValueError, match=f"20,001 .* {MAX_CROSSED_LEVELS:,}"):
        ct.variance_components(rng.normal(size=160_000), random=labels)


@pytest.mark.subprocess
def test_small_cells_do_not_load_scipy():
    call = "ct.variance_components([1, 3, 4, 6, 7, 9], random=[[0, 0, 1, 1, 2, 2]])"
    subprocess.run(
        [sys.executable, "-c", f"import sys, crosstally as ct; {call}; assert 'scipy' not in sys.modules"], check=True
    )
