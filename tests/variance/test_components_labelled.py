"""`variance_components` on labelled data: many responses, absent levels, R's spellings, and what its messages name."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved
from tests.variance.dense import simulate

RNG = np.random.default_rng(0)
CELL = simulate(RNG, {"a": RNG.integers(0, 12, 72), "b": RNG.integers(0, 5, 72)}, [1, 1])
CELL = CELL.assign(arm=np.array(list("pqr"))[np.arange(72) % 3], z=(CELL["y"] ** 2).where(CELL.index != 3))


@pytest.mark.parametrize("method", ["reml", "anova"])
def test_responses_equal_their_own_fits(method):
    options = {"weights": "w", "method": method}
    named = ct.variance_components("~ arm + offset(x) + (1 | a/b)", CELL, responses=["z", "y"], **options)
    wide = CELL[["z", "y"]].T.iloc[:, ::-1]
    assert list(named.keys) == ["z", "y"]
    assert_same_bits(ct.variance_components("~ arm + offset(x) + (1 | a/b)", CELL, responses=wide, **options), named)
    for name in ("z", "y"):
        alone = ct.variance_components(f"{name} ~ arm + offset(x) + (1 | a/b)", CELL, **options)
        assert_same_bits(named.loc[name], alone)
        pd.testing.assert_series_equal(named.loc[name].effects("a:b"), alone.effects("a:b"), check_exact=True)
    assert_well_behaved(named)


def test_responses_by_key_average_over_either():
    data = CELL.assign(half=np.arange(72) % 2)
    fits = ct.variance_components("~ (1 | b)", data, responses=["y", "x"], by="half")
    assert_same_bits(fits.loc[1, "x"], ct.variance_components("x ~ (1 | b)", data[data["half"] == 1]))
    assert_allclose(fits.average("half")["variance"], fits.variance.reshape(2, 2, 2).mean(axis=1).ravel())


def test_an_offset_is_taken_from_the_response():
    fit = ct.variance_components("y ~ arm + offset(2 * x) + (1 | a)", CELL)
    assert_same_bits(fit, ct.variance_components("y - 2 * x ~ arm + (1 | a)", CELL))


@pytest.mark.parametrize("method", ["reml", "ml", "anova", "minque"])
def test_a_fit_that_lacks_a_level_equals_the_fit_of_its_rows(method):
    parts = [CELL, CELL[CELL["arm"] != "q"], CELL[CELL["arm"] != "p"], CELL]
    options = {"method": method, "inference": "small-sample" if method in ("reml", "ml") else "asymptotic"}
    data = pd.concat(parts, keys=range(4), names=["site", None]).reset_index(0)
    fits = ct.variance_components("y ~ arm + x + (1 | a)", data, by="site", **options)
    alone = [ct.variance_components("y ~ arm + x + (1 | a)", part, **options) for part in parts]
    assert_array_equal(np.isnan(fits.coef), [[0, 0, 0, 0], [0, 1, 0, 0], [1, 1, 1, 0], [0, 0, 0, 0]])
    for field in ("variance", "loglik"):
        assert_allclose(getattr(fits, field), [getattr(fit, field) for fit in alone], 1e-9)
    for field in ("coef", "se", "df"):
        assert_allclose(getattr(fits, field)[1, [0, 2, 3]], getattr(alone[1], field), 1e-9)
        assert_allclose(getattr(fits, field)[2, 3], getattr(alone[2], field)[2], 1e-9)
    assert fits[2].contrast("`arm[T.r]` - `arm[T.q]`").estimate == pytest.approx(alone[2].coef[1])
    if method == "ml":
        without = ct.variance_components("y ~ x + (1 | a)", data, by="site", method="ml")
        assert ct.compare(without, fits).df.tolist() == [2, 1, 1, 2]
    assert_well_behaved(fits)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame])
def test_text_labels_of_each_key_come_back_sorted(convert):
    data = pd.concat([CELL.assign(site=site, a=[f"{site} {11 - a:02}" for a in CELL["a"]]) for site in ("n", "s")])
    data = data.sample(frac=1, random_state=0)
    fits = pickle.loads(pickle.dumps(ct.variance_components("y ~ (1 | a/b)", convert(data.to_dict("list")), by="site")))
    plain = ct.variance_components("y ~ (1 | a/b)", CELL)
    assert fits.loc["s"].effects("a").index.tolist() == [f"s {a:02}" for a in range(12)]
    assert_allclose(fits.loc["s"].effects("a"), plain.effects("a")[::-1], atol=1e-6)
    expected = {(f"n {11 - a:02}", b): effect for (a, b), effect in plain.effects("a:b").items()}
    nested = fits.loc["n"].effects("a:b")
    assert (nested.index.tolist(), nested.index.names) == (sorted(expected), ["a", "b"])
    assert nested.to_dict() == pytest.approx(expected, abs=1e-6)


def test_labelled_arrays_are_matched_by_their_index():
    data = CELL.assign(one=1.0).set_axis([f"row {i}" for i in range(72)])
    X, random, w = (data.sample(frac=1, random_state=seed) for seed in range(3))
    fit = ct.variance_components(data["y"], X[["one", "x"]], random=random[["a", "b"]], weights=w["w"])
    assert_same_bits(fit, ct.variance_components("y ~ x + (1 | a) + (1 | b)", data, weights="w"), skip=("names",))
    assert fit.names == ("one", "x")


@pytest.mark.parametrize(
    ("formula", "random"),
    [("y ~ (1 | factor(a)/as.factor(b))", None), ("y ~ 1", "~ 1 | a/b"), ("y ~ 1", ["(1 | a)", "a:C(b)"])],
)
def test_other_spellings(formula, random):
    assert_same_bits(ct.variance_components(formula, CELL, random=random), ct.variance_components("y ~ (1|a/b)", CELL))


def test_a_level_of_the_index_is_a_factor():
    fit = ct.variance_components("y ~ (1 | a)", CELL.set_index(["a", "b"]), random="b")
    assert_same_bits(fit, ct.variance_components("y ~ (1 | a) + (1 | b)", CELL))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + I(2 * x) + (1 | a)", {}, r"I\(2 \* x\) is collinear with x"),
        ("y ~ (1 | a) + (1 | twin)", {}, "'twin' cannot be told apart from 'a'"),
        ("y ~ arm + (1 | a) + (1 | arm)", {}, "'arm' cannot be told apart .* the fixed effects"),
        ("y ~ (1 | a) + (1 | row)", {}, "'row' has one row per level"),
        ("y ~ (1 | a:b) + (1 | b)", {"method": "anova"}, "'b' has no df"),
        ("twin ~ (1 | a)", {}, "fits the response exactly"),
        ("y ~ (1 | a)", {"min_rows": 100}, "72, below min_rows=100"),
        ("y ~ (1 | a) + (1 | b)", {"max_iter": 1}, "max_iter=1"),
        ("y ~ (1 | a)", {"weights": "x"}, "'x'.* is negative"),
    ],
)
def test_a_failed_fit_names_its_cause(formula, options, words):
    with pytest.raises(ct.FitError, match=words):
        ct.variance_components(formula, CELL.assign(twin=-CELL["a"], row=range(72)), errors="raise", **options)


def test_a_random_term_without_brackets_is_refused():
    with pytest.raises(ValueError, match="brackets"):
        ct.variance_components("y ~ x + 1 | a", CELL)
