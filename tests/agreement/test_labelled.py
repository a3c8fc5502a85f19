"""Labels decide in the functions of agreement, and doubtful frames are named. The ratings are simulated."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import assert_same_bits

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
CODES = np.where(RNG.random((40, 4)) < 0.5, RNG.integers(0, 3, (40, 1)), RNG.integers(0, 3, (40, 4)))
GRADES = np.array(["low", "medium", "high"])
SCALE = pd.CategoricalDtype(GRADES, ordered=True)
TEXT = pd.DataFrame(GRADES[CODES], columns=["ann", "bob", "cy", "di"])
NUMBERS = pd.DataFrame(CODES + 1, columns=TEXT.columns)
TABLE = pd.crosstab(CODES[:, 0], CODES[:, 1]).to_numpy()
WEIGHTS = pd.DataFrame([[1, 0.5, 0], [0.4, 1, 0.1], [0, 0.2, 1]], GRADES, GRADES)

of_two = pytest.mark.parametrize("function", [ct.kappa, ct.agreement_indices, ct.marginal_homogeneity])
of_labels = pytest.mark.parametrize("function", [ct.fleiss_kappa, ct.light_kappa, ct.krippendorff_alpha])
each_library = pytest.mark.parametrize(
    "convert",
    [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, pa.RecordBatch.from_pandas, lambda f: f.to_dict("list")],
)


# Two raters


@of_two
@pytest.mark.parametrize("vector", [list, np.array, pd.Series, pl.Series, pa.array, pd.Categorical])
def test_two_vectors_stand_for_their_table(function, vector):
    first, second = (vector(TEXT[name].tolist()) for name in ("ann", "bob"))
    assert_same_bits(function(first, second), function(pd.crosstab(TEXT["ann"], TEXT["bob"])))


def test_vectors_pair_by_position_and_count_what_is_missing():
    first = pd.Series([*CODES[:, 0], None, 1], index=np.arange(42)[::-1], dtype="Int64")
    fit = ct.kappa(tables=first, second=pd.Series([*CODES[:, 1], 0, np.nan]), weights="linear")
    assert_same_bits(fit, ct.kappa(TABLE, weights="linear"), skip=["n_dropped"])
    assert fit.n_dropped == 2
    assert ct.kappa([True, False, True, False], [1, 0, 1, 1]).estimate == 0.5


def test_tuples_are_labels_and_lists_are_a_batch():
    assert ct.kappa(*([(code, "x") for code in own] for own in CODES.T[:2])).estimate == ct.kappa(TABLE).estimate
    batch = ct.kappa(CODES[:, 0], CODES.T.tolist())
    assert_allclose(batch.estimate, ct.light_kappa(CODES).pairs[0])


def test_one_ordered_vector_orders_both():
    fit = ct.kappa(TEXT["ann"], TEXT["bob"].astype(SCALE), weights="quadratic")
    assert_same_bits(fit, ct.kappa(TABLE, weights="quadratic"))
    with pytest.warns(ct.DataWarning, match="alphabet.*'high', 'low', 'medium'"):
        ct.kappa(TEXT["ann"], TEXT["bob"], weights="quadratic")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TABLE, "linear"), "keywords"),
        ((TABLE, WEIGHTS.to_numpy()), "weights="),
        ((TEXT[["ann"]], TEXT[["bob"]]), "one column"),
        ((TEXT["ann"], TEXT["bob"][1:]), "40 and 39"),
        ((TEXT["ann"],), "the other's"),
        (([], []), "no rows"),
        ((TEXT[["ann", "bob"]],), "tabulate"),
    ],
)
def test_mistaken_vectors_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ct.kappa(*arguments)


def test_vectors_that_share_no_label_warn():
    with pytest.warns(ct.DataWarning, match="share no label"):
        ct.kappa(TEXT["ann"], NUMBERS["bob"])


@pytest.mark.parametrize(
    "weights",
    [
        WEIGHTS.iloc[::-1, [1, 2, 0]],
        WEIGHTS.reindex(index=["none", *GRADES], columns=[*GRADES, "none"]),
        pl.from_pandas(WEIGHTS.reset_index()),
        WEIGHTS.stack(),
        WEIGHTS.to_dict("index"),
    ],
)
def test_labelled_weights(weights):
    expected = ct.kappa(TABLE, weights=WEIGHTS.to_numpy()).estimate
    assert_allclose(ct.kappa(TEXT["ann"], TEXT["bob"], weights=weights).estimate, expected)


def test_weights_whose_labels_do_not_serve():
    assert_same_bits(ct.kappa(TABLE, weights=WEIGHTS.iloc[:, ::-1]), ct.kappa(TABLE, weights=WEIGHTS.to_numpy()))
    with pytest.raises(ValueError, match="weights lacks the label 'high'"):
        ct.kappa(TEXT["ann"], TEXT["bob"], weights=WEIGHTS.iloc[:2, :2])
    for weights in (WEIGHTS.to_numpy(), pd.DataFrame(WEIGHTS.to_numpy())):
        with pytest.warns(ct.DataWarning, match="alphabet"):
            ct.kappa(TEXT["ann"], TEXT["bob"], weights=weights)
    assert_same_bits(ct.kappa(TEXT["ann"], TEXT["bob"], weights=np.eye(3)), ct.kappa(TEXT["ann"], TEXT["bob"]))


def test_masks_go_by_label():
    table, near = pd.crosstab(TEXT["ann"], TEXT["bob"]), np.abs(np.subtract(*np.indices((3, 3)))) < 2
    fit = partial(ct.agreement_model, model="quasi-equiprobability")
    assert_allclose(
        fit(table, agree=pd.DataFrame(near, GRADES, GRADES)).probability, fit(TABLE, agree=near).probability
    )
    assert_allclose(fit(table, systematic=[("low", "high")]).g2, fit(TABLE, systematic=np.eye(3, k=2)).g2)
    with pytest.warns(ct.DataWarning, match="alphabet"):
        fit(table, agree=near)


def test_the_summary_names_the_occurrence():
    first, second = CODES.T[:2] > 0
    as_text = ct.agreement_indices(first.astype(str), second.astype(str))
    assert as_text.occurrence == ct.agreement_indices(first, second).occurrence
    assert "occurrence is 'True'" in str(as_text)
    assert "occurrence is 'no'" in str(ct.agreement_indices(*np.where([first, second], "yes", "no")))


# Several occasions


def test_every_labelled_form_of_occasions():
    rows = pd.concat([TEXT, TEXT[:1].assign(di=None)])
    expected = ct.repeated_agreement(np.bincount(CODES @ [27, 9, 3, 1], minlength=81).reshape(9, 9))
    tables = ct.tabulate(rows, list(rows))
    forms = [
        tables,
        TEXT.value_counts(),
        pd.crosstab([TEXT["ann"], TEXT["bob"]], [TEXT["cy"], TEXT["di"]]).iloc[::-1],
        pd.crosstab(TEXT["ann"] + "/" + TEXT["bob"], TEXT["cy"] + "/" + TEXT["di"]).iloc[:, ::-1],
        pd.crosstab(10 * NUMBERS["ann"] + NUMBERS["bob"], 10 * NUMBERS["cy"] + NUMBERS["di"]),
    ]
    for form in forms:
        fit = ct.repeated_agreement(form)
        assert_allclose([*fit.probability, fit.statistic], [*expected.probability, expected.statistic], rtol=1e-6)
    fits = ct.repeated_agreement({"all": tables, "early": ct.tabulate(TEXT[:30], list(rows))}, errors="ignore")
    assert (list(fits.keys), fits.n_dropped.tolist()) == (["all", "early"], [1, 0])


def test_occasions_whose_labels_show_no_pairs():
    table = pd.DataFrame(RNG.integers(1, 20, (4, 4)), list("pqrs"), list("pqrs"))
    with pytest.warns(ct.DataWarning, match="taken as pairs"):
        assert_same_bits(ct.repeated_agreement(table.iloc[:, ::-1]), ct.repeated_agreement(table.to_numpy()))
    with pytest.raises(ValueError, match="tabulate"):
        ct.repeated_agreement(pd.crosstab(TEXT["ann"], TEXT["bob"]))
    with pytest.raises(ValueError, match="occasions=3"):
        ct.repeated_agreement(ct.tabulate(TEXT.assign(e="low", f="low"), [*TEXT, "e", "f"]))


# Many raters


@of_labels
@each_library
def test_wide_text_with_blanks(function, convert):
    frame, codes = TEXT.copy(), CODES.astype(float)
    frame.iloc[0, 0], frame.iloc[1, 2], frame.iloc[2, 3] = "", "  ", None
    codes[[0, 1, 2], [0, 2, 3]] = np.nan
    fit, expected = function(convert(frame.iloc[::-1, ::-1].reset_index(drop=True))), function(codes)
    assert_allclose([fit.estimate, fit.se], [expected.estimate, expected.se])


@of_labels
def test_columns_of_different_types(function):
    numbers = NUMBERS.astype({"ann": float, "bob": "Int8", "cy": "category"}).assign(nobody=None)
    text = TEXT.astype({"ann": SCALE, "bob": "category", "cy": object}).assign(nobody=np.nan)
    for frame in (numbers, text, numbers.drop(columns="cy"), NUMBERS.astype({"ann": float}) / 2):
        assert_allclose(
            function(frame).estimate, function(CODES[:, [i for i, x in enumerate(TEXT) if x in frame]]).estimate
        )


def test_ordinal_alpha_warns_only_of_the_alphabet():
    alpha = partial(ct.krippendorff_alpha, level="ordinal")
    for frame in (TEXT.astype({"bob": SCALE}), TEXT.astype(pd.CategoricalDtype(GRADES))):
        assert_same_bits(alpha(frame), alpha(CODES))
    for ratings in (TEXT, TEXT.astype("category"), TEXT.to_numpy()):
        with pytest.warns(ct.DataWarning, match="alphabet"):
            alpha(ratings)


@pytest.mark.parametrize("function", [ct.fleiss_kappa, ct.light_kappa, ct.krippendorff_alpha, ct.icc])
@each_library
def test_an_id_column(function, convert):
    with pytest.warns(ct.DataWarning, match="'id' of ratings looks like an id"):
        function(convert(NUMBERS.assign(id=range(40))), errors="ignore")
    with pytest.warns(ct.DataWarning, match="'id' of ratings looks like an id"):
        function(convert(NUMBERS.assign(id=np.arange(40) // 2, site=np.arange(40) % 2)), by="site", errors="ignore")
    named = convert(NUMBERS.assign(id=[f"P{i}" for i in range(40)]))
    with pytest.raises(TypeError, match=r"'id' of ratings .* looks like an id"):
        function(named)
    assert_same_bits(function(named, subject="id"), function(CODES + 1))


def test_columns_of_text_that_are_no_raters():
    with pytest.warns(ct.DataWarning, match="'id' of ratings looks like an id"):
        ct.fleiss_kappa(TEXT.assign(id=[f"P{i}" for i in range(40)]))
    with pytest.warns(ct.DataWarning, match="'site' of ratings .* by="):
        ct.fleiss_kappa(TEXT.assign(site=["north", "south"] * 20))
    with pytest.raises(TypeError, match=r"'bob'.* such as '\?'"):
        ct.fleiss_kappa(NUMBERS.assign(bob=NUMBERS["bob"].astype(str).mask(NUMBERS.index == 7, "?")))


def test_a_long_frame_without_its_column_names():
    long = NUMBERS.set_axis(range(4), axis=1).stack().rename_axis(["item", "judge"]).reset_index(name="mark")
    with pytest.warns(ct.DataWarning, match="'item' and 'judge' stands once.*rater="):
        ct.icc(long)
    with pytest.raises(TypeError, match="subject 0 has several rows"):
        ct.icc(long, subject="item")
    with pytest.raises(ValueError, match="'item' stands twice"):
        ct.icc(long, subject="item", rater="judge", value="item")
    indexed = ct.icc(long.set_index(["item", "judge"]), subject="item", rater="judge", value="mark")
    assert_same_bits(indexed, ct.icc(NUMBERS))


def test_a_row_of_units_and_a_column_of_remarks():
    frame = pd.concat([NUMBERS[:1].map(lambda _: "mm"), NUMBERS.astype(str)])
    with pytest.warns(ct.DataWarning, match="'mm' in its first rows"):
        ct.fleiss_kappa(frame)
    with pytest.raises(TypeError, match="'mm' in its first rows"):
        ct.icc(frame)
    with pytest.warns(ct.DataWarning, match="'remarks' of ratings .* drop it"):
        ct.fleiss_kappa(TEXT.assign(remarks="checked"))


def test_a_column_of_totals_is_refused():
    with pytest.raises(ValueError, match="'Total'"):
        ct.icc(NUMBERS.assign(Total=NUMBERS.sum(axis=1)))


def test_a_list_of_series_is_matched_by_label():
    rows = [row[::-1] if i % 2 else row for i, row in NUMBERS.iterrows()]
    assert_same_bits(ct.icc(rows), ct.icc(NUMBERS))
    with pytest.warns(ct.DataWarning, match="pd.concat"):
        ct.icc([NUMBERS[name] for name in NUMBERS])


@each_library
def test_counts_in_a_frame(convert):
    counts = pd.DataFrame((CODES[..., None] == np.arange(3)).sum(axis=1), columns=GRADES)
    fit = ct.fleiss_kappa(counts=convert(counts.assign(id=[f"P{i}" for i in range(40)])))
    assert_same_bits(fit, ct.fleiss_kappa(CODES))
    assert list(fit.levels) == list(GRADES)
    with pytest.raises(ValueError, match="'Total'"):
        ct.fleiss_kappa(counts=convert(counts.assign(Total=4)))
    with pytest.warns(ct.DataWarning, match="looks like an id"):
        ct.fleiss_kappa(counts=convert(counts.assign(id=range(40))))
    with pytest.warns(ct.DataWarning, match="counts="):
        ct.fleiss_kappa(convert(counts))
    with pytest.warns(ct.DataWarning, match="raw answers"):
        ct.fleiss_kappa(counts=convert(NUMBERS))
    with pytest.raises(TypeError, match=r"ct.fleiss_kappa\(ratings\)"):
        ct.fleiss_kappa(counts=convert(TEXT))


def test_counts_keep_what_their_tables_dropped():
    long = TEXT.mask(TEXT.index.to_series() < 2, axis=0).melt(ignore_index=False).reset_index()
    assert ct.fleiss_kappa(counts=ct.tabulate(long, ["index", "value"])).n_dropped == 8
    assert ct.fleiss_kappa(counts=pd.crosstab(long["index"], long["value"].fillna(""))).n_dropped == 8


@pytest.mark.parametrize("function", [ct.fleiss_kappa, ct.light_kappa, ct.icc])
@each_library
def test_long_frames_with_text_subjects_that_recur_under_each_key(function, convert):
    site, subject, rater = np.indices((2, 20, 4)).reshape(3, -1)
    long = pd.DataFrame(
        {"site": site, "s": [f"P{i:02}" for i in subject], "r": TEXT.columns[rater], "v": CODES.ravel()}
    )
    long = pd.concat([long, long[:1].assign(s=" "), long[:1].assign(site=2, s=None)]).sample(frac=1, random_state=0)
    fit = function(convert(long.reset_index(drop=True)), subject="s", rater="r", value="v", by="site", errors="ignore")
    assert_array_equal(fit.estimate[:2], function(CODES.reshape(2, 20, 4)).estimate)
    assert fit.n_dropped.tolist() == ([0, 0, 0] if function is ct.icc else [1, 0, 1])
    assert fit.status[2] == ct.Status.TOO_FEW


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.kr20((NUMBERS > 1).assign(cy=2)), "column 'cy' has 2"),
        (lambda: ct.krippendorff_alpha(NUMBERS.assign(di=-1), level="ratio"), "column 'di' has -1"),
        (
            lambda: ct.icc(NUMBERS.assign(absent=np.nan), errors="raise"),
            "0 of 40 subjects .* 5 raters, and 'absent' rated 0",
        ),
        (lambda: ct.fleiss_kappa(TEXT[:0], errors="raise"), "no rows"),
        (lambda: ct.icc(NUMBERS.assign(r=None), subject="ann", rater="r", value="cy", errors="raise"), "40 rows lacks"),
        (lambda: ct.icc(NUMBERS.assign(di=np.inf)), "column 'di' has inf"),
        (lambda: ct.icc({"ann;bob": ["1;2", "2;2"]}), "separated by ';'"),
        (lambda: ct.kappa(["a"] * 3, ["a"] * 3, errors="raise"), "one category"),
        (lambda: ct.agreement_model(TABLE[:2, :2], "quasi-independence", errors="raise"), "two categories"),
        (lambda: ct.classification_consistency([1, 2, 11], 10, 5), "it has 11"),
    ],
)
def test_messages_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


# Classification consistency


def test_groups_of_scores_keep_their_keys():
    scores = pd.DataFrame(RNG.binomial(10, RNG.beta(3, 2, (2, 30))), ["b", "a"]).add_prefix("e")
    fit = partial(ct.classification_consistency, n_items=10, cut=6, method="subkoviak")
    expected = fit(scores.to_numpy(), reliability=[0.5, 0.8])
    for frame in (scores, pl.from_pandas(scores.reset_index())):
        for reliability in (pd.Series({"a": 0.8, "b": 0.5}), {"c": 0.1, "a": 0.8, "b": 0.5}):
            assert_same_bits(fit(frame, reliability=reliability).loc["a"], expected[1])
    with pytest.warns(ct.DataWarning, match=r"scores\.T"):
        fit(scores.T, reliability=0.5, errors="ignore")
    with pytest.warns(ct.DataWarning, match=r"sum\(axis=1\)"):
        ct.classification_consistency(NUMBERS > 1, 4, 2, errors="ignore")
