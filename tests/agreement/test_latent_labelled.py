"""Latent classes from frames and labelled tables."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.agreement import plain_latent as plain
from tests.helpers import assert_same_bits

pytestmark = pytest.mark.filterwarnings("error")

CODES = plain.random_answers(np.random.default_rng(0), 300, (2, 3, 2, 2), 2, spread=2)
WORDS = pd.DataFrame(np.array(["no", "some", "yes"])[CODES], columns=["w", "x", "y", "z"])
NAN = np.nan
BY_POSITION = [None, [[0.2, NAN, 0.5], [NAN, NAN, 0.1]], [[0.3, 0.7], [NAN, NAN]], None]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_blank_text_is_no_answer(convert):
    columns = {name: column.tolist() for name, column in WORDS.items()}
    columns["x"][:3] = "", " ", None
    codes = CODES.astype(float)
    codes[:3, 1] = NAN
    fit = ct.latent_class(n_classes=2, responses=convert(columns))
    assert_same_bits(fit, ct.latent_class(n_classes=2, responses=codes), skip=["items"])
    assert (fit.items, list(fit.levels[1])) == (tuple("wxyz"), ["no", "some", "yes"])


@pytest.mark.parametrize("ids", [np.arange(300), [f"S{i}" for i in range(300)]])
def test_a_column_of_ids_is_told_of(ids):
    with pytest.warns(ct.DataWarning, match="'person' of responses looks like an id"):
        ct.latent_class(n_classes=2, responses=WORDS.assign(person=ids), n_starts=1)
    assert ct.latent_class(n_classes=2, responses=WORDS.set_axis(ids)).items == tuple("wxyz")


def test_answers_in_place_of_counts_are_refused():
    with pytest.raises((TypeError, ValueError), match="tabulate"):
        ct.latent_class(WORDS, 2)


def test_tables_bring_their_labels_and_dropped_counts():
    tables = ct.tabulate(WORDS.assign(w=WORDS["w"].where(WORDS.index >= 4)), list("wxyz"))
    fit = ct.latent_class(tables, 2)
    assert (fit.n, fit.n_dropped) == (296, 4)
    assert_same_bits(ct.latent_class(WORDS[4:].value_counts(), 2), fit, skip=["n_dropped"])


@pytest.mark.parametrize(
    "fixed",
    [
        {"y": BY_POSITION[2], "x": BY_POSITION[1], "w": None},
        {"y": {"some": [0.7, NAN], "no": [0.3, NAN]}, "x": {"yes": [0.5, 0.1], "no": [0.2, NAN]}},
        [None, pl.DataFrame({"yes": [0.5, 0.1], "no": [0.2, None]}), pd.DataFrame(BY_POSITION[2]), None],
        {
            "x": pd.DataFrame({"yes": [0.5, 0.1], "no": [0.2, NAN]}, index=["ill", "well"]),
            "y": pd.DataFrame({"some": [NAN, 0.7], "no": [NAN, 0.3]}, index=["well", "ill"]),
        },
    ],
)
def test_fixed_probabilities_by_label(fixed):
    expected = ct.latent_class(n_classes=2, responses=CODES, fixed=BY_POSITION)
    assert_array_equal(ct.latent_class(n_classes=2, responses=WORDS, fixed=fixed).posterior, expected.posterior)
    assert_allclose(ct.latent_class(ct.tabulate(WORDS, list("wxyz")), 2, fixed=fixed).loglik, expected.loglik)


@pytest.mark.parametrize("item", [{1: [0.7, NAN]}, {0: [0.3, NAN]}, pl.DataFrame({"1": [0.7, None], "0": [0.3, None]})])
@pytest.mark.parametrize("given", [{"responses": CODES}, {"tables": plain.as_table(CODES, (2, 3, 2, 2))}])
def test_fixed_probabilities_of_numbered_levels(item, given):
    fit = ct.latent_class(n_classes=2, fixed={2: item}, **given)
    assert_allclose(fit.conditional[2][0], [0.3, 0.7])


@pytest.mark.parametrize(
    ("fixed", "named"),
    [({"q": None}, "'q'.*items"), ({"x": {"yes": [0.5, 0.1], "maybe": [0.1, 0.1]}}, r"fixed\['x'\].*'maybe'")],
)
def test_unknown_labels_in_fixed_are_refused(fixed, named):
    with pytest.raises(ValueError, match=named):
        ct.latent_class(n_classes=2, responses=WORDS, fixed=fixed)


def test_a_failure_names_its_cause():
    with pytest.warns(ct.FitWarning, match="7 free parameters, and the items allow 5"):
        ct.latent_class(n_classes=2, responses=WORDS[["w", "x"]])
    with pytest.warns(ct.FitWarning, match="a zero in fixed"):
        ct.latent_class(n_classes=2, responses=WORDS, fixed={"x": {"yes": [0, 0]}})


def test_compare_knows_the_data():
    general = ct.latent_class(ct.tabulate(WORDS, list("zyxw")), 2)
    assert ct.compare(ct.latent_class(n_classes=2, responses=CODES[::-1], fixed=BY_POSITION), general).df == 4
    other = np.column_stack([CODES[::-1, 0], CODES[:, 1:]])
    with pytest.raises(ValueError, match="same data"):
        ct.compare(ct.latent_class(n_classes=1, responses=other), general)
