"""Gwet's family of kappas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose

import crosstally as ct
from tests.helpers import assert_same_bits

CASES = json.loads((Path(__file__).parent / "reference" / "multirater.json").read_text())["cases"]
CHANCES = ["fleiss", "conger", "gwet", "brennan-prediger"]
GRADES = ["low", "medium", "high"]
each_chance = pytest.mark.parametrize("chance", CHANCES)


@each_chance
@pytest.mark.parametrize("case", CASES)
def test_against_irrcac_from_an_array_and_from_a_long_frame(case, chance):
    ratings = np.array(case["ratings"], float)
    long = pd.DataFrame(ratings).stack().rename_axis(["who", "by_whom"]).reset_index(name="label").iloc[::-1]
    options = {"chance": chance, "weights": case["weights"], "levels": case["levels"]}
    for fit in (
        ct.multirater_kappa(ratings, **options),
        ct.multirater_kappa(long, subject="who", rater="by_whom", value="label", **options),
    ):
        assert_allclose(
            [fit.estimate, fit.se, fit.observed, fit.expected, *fit.confint()], case["answers"][chance], 1e-9, 1e-12
        )


@pytest.mark.parametrize("weights", [None, "linear", "quadratic", [[1, 0.7, 0], [0.7, 1, 0.2], [0, 0.2, 1]]])
def test_congers_kappa_of_two_raters_is_cohens(weights):
    first, second = np.random.default_rng(0).integers(0, 3, (2, 60))
    fit = ct.multirater_kappa(np.column_stack([first, second]), chance="conger", weights=weights)
    assert fit.estimate == pytest.approx(ct.kappa(first, second, weights=weights).estimate)


@each_chance
@pytest.mark.parametrize("weights", [None, "quadratic"])
@pytest.mark.filterwarnings("ignore::crosstally.DataWarning")
def test_a_fit_has_its_own_categories_and_raters(chance, weights):
    ratings = np.array(list("abcdefghijklmnopqrst"), object)[np.random.default_rng(0).integers(0, 20, (3, 30, 4))]
    ratings[1] = np.where(ratings[1] < "g", "b", np.where(ratings[1] < "m", "c", "s"))
    ratings[1, :, 0] = None
    batch = ct.multirater_kappa(ratings, chance=chance, weights=weights)
    assert_same_bits(batch[1], ct.multirater_kappa(ratings[1], chance=chance, weights=weights))
    assert batch.se[1] == pytest.approx(ct.multirater_kappa(ratings[1, :, 1:], chance=chance, weights=weights).se)


def test_the_order_of_grades_comes_from_levels_a_categorical_or_the_weights_labels():
    codes = np.random.default_rng(0).integers(0, 3, (20, 3))
    text, want = (
        pd.DataFrame(np.array(GRADES)[codes]),
        ct.multirater_kappa(codes, chance="gwet", weights="linear").estimate,
    )
    matrix = pd.DataFrame(1 - np.abs(np.subtract.outer(range(3), range(3))) / 2, GRADES, GRADES)
    for ratings, options in [
        (text, {"weights": "linear", "levels": GRADES}),
        (text.astype(pd.CategoricalDtype(GRADES, ordered=True)), {"weights": "linear"}),
        (text, {"weights": matrix}),
    ]:
        assert ct.multirater_kappa(ratings, chance="gwet", **options).estimate == pytest.approx(want)
    with pytest.warns(ct.DataWarning, match="alphabet"):
        ct.multirater_kappa(text, weights="linear")
    with pytest.raises(ValueError, match="'high'"):
        ct.multirater_kappa(text, levels=GRADES[:2])


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2, min_side=0, max_side=5), elements=st.sampled_from([0, 1, 2, np.nan])
    )
)
def test_the_status_follows_from_the_ratings(ratings):
    paired, categories = ((~np.isnan(ratings)).sum(axis=1) > 1).sum(), len(np.unique(ratings[~np.isnan(ratings)]))
    want = ct.Status.TOO_FEW if paired < 2 else ct.Status.UNDEFINED if categories < 2 else ct.Status.OK
    for chance in CHANCES:
        fit = ct.multirater_kappa(ratings, chance=chance, errors="ignore")
        assert (fit.status, np.isfinite([fit.estimate, fit.se, *fit.confint()]).all()) == (want, want == ct.Status.OK)
