"""`empirical_bayes` on labelled input: labels decide, and are kept. The data are simulated."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import assert_well_behaved

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
STUDIES = pd.DataFrame(
    {"study": [f"S{i}" for i in range(12)], "dose": rng.uniform(0, 4, 12).round(1), "site": list("ab") * 6}
).sort_values("study", ignore_index=True)
CELLS = pd.DataFrame(
    [
        (outcome, study, arm, state, rng.integers(5, 60))
        for outcome, studies in {"death": STUDIES["study"], "stroke": STUDIES["study"][3:10]}.items()
        for study in studies
        for arm in ("drug", "placebo")
        for state in ("event", "spared")
    ],
    columns=["outcome", "study", "arm", "state", "count"],
)
TABLES = ct.tabulate(CELLS, ["arm", "state"], by=["outcome", "study"], weights="count")
ODDS = ct.log_odds_ratio(ct.tabulate(CELLS[:48], ["arm", "state"], by="study", weights="count"))
BOTH = ct.log_odds_ratio(TABLES.unstack("study"))
ROWS = STUDIES.assign(y=ODDS.estimate, v=ODDS.variance)
MATRIX = np.column_stack([np.ones(12), STUDIES["dose"]])
PLAIN = ct.empirical_bayes(ODDS.estimate, ODDS.variance, MATRIX, tau2_by=STUDIES["site"].tolist())


def shuffled(seed, frame=ROWS):
    return frame.sample(frac=1, random_state=seed)


def by_study(seed):
    return shuffled(seed).set_index("study").assign(one=1)


def assert_like_plain(fit):
    assert_allclose([*fit.coef, *fit.tau2, fit.loglik], [*PLAIN.coef, *PLAIN.tau2, PLAIN.loglik], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        shuffled(1),
        by_study(1),
        by_study(1).rename_axis(None),
        pl.from_pandas(shuffled(1)),
        pa.table(shuffled(1).to_dict("list")),
        shuffled(1).to_dict("list"),
        pd.concat([shuffled(1), shuffled(2).assign(y=0), ROWS[:1].assign(study="other")]),
    ],
)
def test_a_keyed_result_is_joined_to_data(data):
    fit = ct.empirical_bayes(ODDS, X="dose", data=data, tau2_by="site")
    assert_like_plain(fit)
    assert_array_equal(fit.unit_frame()["study"], STUDIES["study"])


@pytest.mark.parametrize(
    "arguments",
    [
        (ODDS, None, by_study(3)[["one", "dose"]]),
        (ODDS, None, pl.from_pandas(by_study(3).reset_index()[["one", "study", "dose"]])),
        (by_study(1)["y"], by_study(2)["v"], by_study(3)[["one", "dose"]]),
        (by_study(1)["y"].to_dict(), by_study(2)["v"].to_dict(), by_study(3)[["one", "dose"]]),
        (by_study(2)["y"].to_numpy(), by_study(2)["v"], by_study(3)[["one", "dose"]]),
        (by_study(3)["y"].to_numpy(), by_study(3)["v"].to_numpy(), by_study(3)[["one", "dose"]]),
    ],
)
def test_series_and_frames_are_matched_by_label(arguments):
    for tau2_by in (by_study(4)["site"], by_study(4)["site"].to_dict()):
        fit = ct.empirical_bayes(*arguments, tau2_by=tau2_by)
        assert_like_plain(fit)
        assert fit.names == ("one", "dose")
        assert_allclose(pd.Series(fit.posterior_mean, fit.units).sort_index(), PLAIN.posterior_mean, rtol=1e-9)


@pytest.mark.parametrize(
    ("estimates", "variances", "data", "tau2_by"),
    [
        (by_study(1)["y"], "v", shuffled(2).reset_index(drop=True), "site"),
        ("y", by_study(1)["v"], pl.from_pandas(shuffled(2)), by_study(3)["site"]),
        ("y", shuffled(1)["v"], shuffled(2), shuffled(3)["site"]),
        ("y", shuffled(1)["v"], ROWS, shuffled(3)["site"]),
        (ROWS["y"], shuffled(1)["v"], shuffled(2), "site"),
        (shuffled(1)["y"], ROWS["v"], ROWS, ROWS["site"]),
        (ROWS["y"].set_axis(np.arange(12) * 2), "v", ROWS, ROWS["site"]),
        (ROWS["y"].set_axis([7] * 12), "v", ROWS.set_axis([7] * 12), "site"),
    ],
)
def test_series_meet_data(estimates, variances, data, tau2_by):
    assert_like_plain(ct.empirical_bayes(estimates, variances, "dose", data=data, tau2_by=tau2_by))


def test_a_wide_frame_has_a_fit_per_row():
    y = pd.DataFrame([ROWS["y"].to_numpy(), -ROWS["y"].to_numpy()], ["up", "down"], ROWS["study"])
    v = pd.DataFrame([2 * ROWS["v"].to_numpy(), ROWS["v"].to_numpy()], ["down", "up"], ROWS["study"]).iloc[:, ::-1]
    fits = ct.empirical_bayes(y, v, "dose", data=shuffled(1), tau2_by="site")
    assert_like_plain(fits.loc["up"])
    assert list(fits.unit_frame().iloc[12, :2]) == ["down", "S0"]


def test_a_unit_with_no_row_is_absent_and_rows_that_disagree_are_refused():
    fit = ct.empirical_bayes(ODDS, X="dose", data=shuffled(1, ROWS[2:]))
    assert (fit.n, fit.n_dropped, len(fit.unit_frame())) == (10, 2, 12)
    assert_allclose(fit.coef, ct.empirical_bayes("y", "v", "dose", data=ROWS[2:]).coef)
    with pytest.raises(ValueError, match="'S0'"):
        ct.empirical_bayes(ODDS, X="dose", data=pd.concat([ROWS, ROWS[:1].assign(dose=9)]))
    with pytest.raises(ValueError, match="variances lacks the label 'S0'"):
        ct.empirical_bayes(ROWS.set_index("study")["y"], ROWS.set_index("study")["v"][1:])


@pytest.mark.parametrize(
    "options", [{"X": "dose", "data": ROWS[["dose"]]}, {"X": pd.DataFrame(MATRIX)}, {"tau2_by": ROWS["site"]}]
)
def test_a_frame_without_the_keys_is_warned_of(options):
    with pytest.warns(ct.DataWarning, match="'study'"):
        assert ct.empirical_bayes(ODDS, **options).n == 12


@pytest.mark.parametrize("per_outcome", [False, True])
def test_a_fit_per_outcome(per_outcome):
    data = STUDIES
    if per_outcome:
        data = pd.concat([STUDIES.assign(outcome="death"), STUDIES.assign(outcome="stroke", dose=STUDIES["dose"] ** 2)])
    fits = ct.empirical_bayes(BOTH, X="dose + site", data=shuffled(1, data), missing="raise")
    stroke, own = fits.loc["stroke"], data[-9:-2]
    alone = ct.empirical_bayes(BOTH.estimate[1, :7], BOTH.variance[1, :7], "dose + site", data=own)
    assert_array_equal(stroke.coef, alone.coef)
    assert_allclose(stroke.marginal_means("site")["estimate"], alone.marginal_means("site")["estimate"])
    assert (list(fits.n), list(fits.n_dropped), fits.units) == ([12, 7], [0, 0], None)
    assert list(stroke.units) == list(stroke.unit_frame()["study"]) == list(own["study"])
    assert fits.unit_frame()[["outcome", "study"]].to_numpy().tolist() == list(map(list, TABLES.keys))
    assert_well_behaved(fits)
    if not per_outcome:
        assert_array_equal(ct.empirical_bayes(BOTH.loc["stroke"], X="dose + site", data=data).coef, alone.coef)


def test_by_takes_a_level_of_the_keys_or_a_column_of_data():
    fits, unstacked = ct.empirical_bayes(ct.log_odds_ratio(TABLES), by="outcome"), ct.empirical_bayes(BOTH)
    pd.testing.assert_frame_equal(fits.unit_frame(), unstacked.unit_frame())
    sites = ct.empirical_bayes(ODDS, data=shuffled(1, ROWS[1:]), by="site")
    assert (list(sites.loc["a"].units), sites.n_unkeyed) == (list(ROWS[1:].query("site == 'a'")["study"]), 1)


def test_by_shows_no_padding_but_keeps_absent_units():
    rows = ROWS.assign(key=[0] * 4 + [1] * 8, y=ROWS["y"].mask(ROWS.index == 3))
    assert list(ct.empirical_bayes("y", "v", data=rows, by="key").unit_frame()["unit"]) == [*range(4), *range(8)]
    frame = ct.empirical_bayes("y", "v", data=rows.set_index("study"), by="key").unit_frame()
    assert_array_equal(frame["study"], ROWS["study"])
    assert_array_equal(frame["estimate"], rows["y"])


@pytest.mark.parametrize("method", ["reml", "ml", "dl", "pm"])
@pytest.mark.parametrize("copies", [1, 60])
def test_a_fit_that_lacks_a_level_is_made_without_it(method, copies):
    rows = pd.concat([ROWS.assign(arm=list("pqr") * 4, key=0), ROWS.assign(arm=list("pr") * 6, key=1)] * copies)
    options = {"method": method, "inference": "small-sample"}
    fit = ct.empirical_bayes("y", "v", "arm + dose", data=rows, by="key", **options)[1]
    alone = ct.empirical_bayes("y", "v", "arm + dose", data=rows[rows["key"] == 1], **options)
    for name in ("coef", "se", "df"):
        assert_allclose(getattr(fit, name), np.insert(getattr(alone, name), 1, np.nan), rtol=1e-10, err_msg=name)
    for name in ("tau2", "tau2_se", "i2", "loglik", "posterior_mean"):
        assert_allclose(getattr(fit, name), getattr(alone, name), rtol=1e-10, err_msg=name)
    assert_allclose(fit.prediction_interval(), alone.prediction_interval(), rtol=1e-10)
    assert_allclose(fit.tau2_confint(), alone.tau2_confint(), rtol=1e-10)


def test_an_absent_estimate_can_take_the_reference_level_with_it():
    rows = ROWS.assign(arm=["p"] + list("qr") * 5 + ["q"])
    y = np.stack([ROWS["y"], ROWS["y"].mask(rows["arm"] == "p")])
    fits = ct.empirical_bayes(y, "v", "arm + dose", data=rows, tau2_by="site", method="ml")
    alone = ct.empirical_bayes("y", "v", "arm + dose", data=rows[1:], tau2_by="site", method="ml")
    assert_allclose(fits.coef[1], [np.nan] * 3 + [alone.coef[-1]])
    assert_allclose(fits.fitted[1, 1:], alone.fitted)
    assert_array_equal(ct.compare(ct.empirical_bayes(y, ROWS["v"], method="common"), fits).df, [5, 4])


@pytest.mark.parametrize("copies", [1, 30])
def test_an_offset_is_part_of_the_mean(copies):
    rows = pd.concat([ROWS] * copies, ignore_index=True)
    fit = ct.empirical_bayes("y", "v", "site + offset(dose / 9)", data=rows)
    moved = ct.empirical_bayes(rows["y"] - rows["dose"] / 9, "v", "site", data=rows)
    assert_allclose([*fit.coef, *fit.tau2_confint()], [*moved.coef, *moved.tau2_confint()])
    assert_allclose(fit.posterior_mean, moved.posterior_mean + rows["dose"] / 9)


def test_lag_stays_within_a_key():
    with pytest.warns(ct.DataWarning, match="lag"):
        fits = ct.empirical_bayes("y", "v", "lag(dose)", data=ROWS, by="site")
    rows = ROWS.assign(before=ROWS.groupby("site")["dose"].shift())
    assert_array_equal(fits.coef, ct.empirical_bayes("y", "v", "before", data=rows, by="site").coef)
    assert_array_equal(fits.n_dropped, [1, 1])


@pytest.mark.parametrize(
    ("cause", "changes", "options"),
    [
        ("the term twice is collinear with dose", {"twice": 2 * ROWS["dose"]}, {"X": "dose + twice"}),
        ("the term far is infinite", {"far": np.inf}, {"X": "far"}),
        ("variances is 0 for the unit 'S1'", {"v": [1, 0] + [1] * 10}, {}),
        ("it needs 3 units, and has 2", {"y": ROWS["y"][:2]}, {"X": "dose"}),
        ("variances of tau2_by cannot be told apart", {"own": ROWS.index == 0}, {"X": "own", "tau2_by": "own"}),
    ],
)
def test_a_failure_names_its_cause(cause, changes, options):
    with pytest.raises(ct.FitError, match=cause):
        ct.empirical_bayes("y", "v", data=ROWS.assign(**changes).set_index("study"), errors="raise", **options)


def test_a_formula_in_place_of_the_estimates_is_told_where_it_goes():
    with pytest.raises(ValueError, match="right side as X"):
        ct.empirical_bayes("y ~ dose", "v", data=ROWS)
    with pytest.raises(ValueError, match="give data"):
        ct.empirical_bayes(ODDS, X="dose")


def ticks(fit, **options):
    from matplotlib.figure import Figure

    return [tick.get_text() for tick in ct.plot.forest(fit, ax=Figure().subplots(), **options).get_yticklabels()]


def test_a_forest_shows_the_units_of_its_fit():
    fit, studies = ct.empirical_bayes(BOTH).loc["stroke"], list(STUDIES["study"][3:10])
    assert ticks(fit) == studies
    assert ticks(fit, labels=list("abcdefg")) == ticks(fit, labels=list("abcdefghijkl")) == list("abcdefg")
    assert ticks(fit, labels=by_study(1)["dose"]) == list(map(str, STUDIES["dose"][3:10]))
    assert ticks(fit, labels={studies[0]: "first"}) == ["first", *studies[1:]]
    with pytest.raises(ValueError, match="7 units"):
        ticks(fit, labels=["a"])
