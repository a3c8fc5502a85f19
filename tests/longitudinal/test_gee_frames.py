"""`gee` and `working_likelihood` on labelled frames: labels decide, and a failure names its cause."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct

pytestmark = pytest.mark.filterwarnings("error")
VISITS = {"groups": "id", "time": "visit"}


@pytest.fixture
def trial():
    """A simulated trial at three sites, in shuffled rows."""
    rng = np.random.default_rng(3)
    subject, visit = np.divmod(rng.permutation(36 * 12), 12)
    frame = pd.DataFrame({"id": subject, "visit": visit + 1, "dose": rng.gamma(4, size=len(visit))})
    frame = frame.assign(site=np.array(list("nse"))[subject % 3], arm=np.array(list("abc"))[subject // 3 % 3])
    frame["score"] = frame["dose"] / 2 + np.sin(visit / 2 + subject) + rng.normal(0, 0.5, len(visit))
    frame["hits"] = rng.binomial(9, 0.4, len(visit))
    return frame.assign(event=frame["score"] + rng.normal(size=len(visit)) > 2)


def test_time_as_text_is_ordered_by_value_even_where_only_a_later_call_needs_it(trial):
    text = trial.assign(visit="V" + trial["visit"].astype(str), id="p" + trial["id"].astype(str).str.zfill(2))
    for correlation in ("ar", "exchangeable"):
        got, want = (ct.gee("score ~ dose", rows, **VISITS, correlation=correlation) for rows in (text, trial))
        assert_array_equal(got.alpha, want.alpha)
        assert_array_equal(*(ct.residual_autocorrelation(fit).estimate for fit in (got, want)))
    chains = [ct.working_likelihood("event ~ dose", rows, **VISITS, order=1) for rows in (text, trial)]
    assert chains[0].rho == chains[1].rho


def test_words_as_time_warn_only_when_their_order_is_used(trial):
    words = trial.assign(visit=np.array(list("qwertyuiopas"))[trial["visit"] - 1])
    fit = ct.gee("score ~ dose", words, **VISITS, correlation="exchangeable")
    ct.working_likelihood("event ~ dose", words, **VISITS)
    for use in (
        lambda: ct.residual_autocorrelation(fit),
        lambda: ct.gee("score ~ dose", words, **VISITS, correlation="ar"),
        lambda: ct.working_likelihood("event ~ dose", words, **VISITS, order=1),
    ):
        with pytest.warns(ct.DataWarning, match="visit.*alphabet"):
            use()


def test_offset_and_cbind_equal_the_arguments(trial):
    rows = trial.assign(exposure=np.log(trial["dose"]), tries=9)
    for formula, options, family in [
        ("hits ~ visit + offset(log(dose))", {"offset": "exposure"}, "poisson"),
        ("cbind(hits, 9 - hits) ~ visit", {"trials": "tries"}, "binomial"),
    ]:
        got = ct.gee(formula, rows, groups="id", family=family)
        want = ct.gee("hits ~ visit", rows, groups="id", family=family, **options)
        assert_allclose(got.cov, want.cov, rtol=1e-12)
        assert_allclose(got.predict(rows), want.predict(), rtol=1e-12)
    with pytest.raises(ValueError, match="cbind needs family='binomial'"):
        ct.gee("cbind(hits, 9 - hits) ~ visit", rows, groups="id")


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_responses_by_key_equal_their_fits_alone(trial, library):
    trial.loc[:5, "hits"] = np.nan
    options = {**VISITS, "correlation": "ar", "inference": "small-sample"}
    both = ct.gee("~ dose", library(trial), responses=["score", "hits"], by="site", **options)
    alone = [ct.gee(f"{name} ~ dose", trial, by="site", **options) for name in ("score", "hits")]
    assert_array_equal(both.loc["s", "hits"].df, alone[1].loc["s"].df)
    assert_array_equal(both.residuals(), [fits.residuals() for fits in alone])
    assert_array_equal(both.predict(trial), [fits.predict(trial) for fits in alone])
    assert_array_equal(both.loc["s", "hits"].predict(), alone[1].loc["s"].predict())
    assert_array_equal(both.loc["s"].predict(), [fits.loc["s"].predict() for fits in alone])
    assert_array_equal(ct.residual_autocorrelation(both).estimate[1::2], ct.residual_autocorrelation(alone[1]).estimate)

    whole = ct.gee("~ dose", library(trial), responses=["score", "hits"], **options)
    assert whole.predict().shape == whole.predict(trial).shape == (2, len(trial))
    assert_array_equal(whole[1].residuals(), ct.gee("hits ~ dose", trial, **options).residuals())


@pytest.mark.parametrize("absent", ["a", "c"])
def test_a_fit_that_lacks_a_level_equals_its_rows_alone(trial, absent):
    rows = trial[(trial["site"] != "n") | (trial["arm"] != absent)]
    own = rows[rows["site"] == "n"]
    for call, options in [
        (ct.gee, {"family": "binomial", "correlation": "exchangeable", "inference": "small-sample"}),
        (ct.working_likelihood, {"order": 1}),
    ]:
        fits = call("event ~ arm + dose", rows, **VISITS, by="site", **options)
        got, want = fits.loc["n"], call("event ~ arm + dose", own, **VISITS, **options)
        assert fits.ok.all()
        assert_array_equal(np.isnan(got.coef), [absent == "a", absent == "a", True, False])
        assert_array_equal(np.isnan(got.cov_naive), np.isnan(got.cov))
        for field in ("coef", "se", "df"):
            assert_allclose(getattr(got, field)[-1], getattr(want, field)[-1], rtol=1e-6)
        assert_allclose(got.predict(), want.predict(), rtol=1e-6)
        assert_allclose(got.prediction_frame(own), want.prediction_frame(own), rtol=1e-6)
        lacking = ((trial["site"] == "n") & (trial["arm"] == absent)).to_numpy()
        assert_array_equal(np.isnan(fits.predict(trial)), lacking)
        assert_array_equal(np.isnan(got.predict(trial)), trial["arm"] == absent)
    assert got.df_resid == want.df_resid


def test_predictions_go_by_key_from_any_thread(trial):
    fits = ct.gee("score ~ log(dose) + arm", trial, groups="id", by=["site"])
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(fits.predict, [trial, pl.from_pandas(trial), trial.set_index("site")] * 4):
            assert_allclose(found, fits.predict(), rtol=1e-12)
    assert warnings.filters == filters
    assert_allclose(fits[::-1].predict(trial), fits.predict(), rtol=1e-12)


def test_labelled_arrays_are_paired_by_label(trial):
    X = trial[["dose", "visit"]].assign(one=1)
    want = ct.gee(trial["score"].to_numpy(), X.to_numpy(), groups=trial["id"].to_numpy(), offset=trial["hits"].array)
    got = ct.gee(trial["score"], X[::-1], groups=trial["id"].sort_values(), offset=trial["hits"].sort_values())
    assert got.names == ("dose", "visit", "one")
    assert_array_equal(got.cov, want.cov)
    assert_allclose(got.predict(X.iloc[:, ::-1], offset=trial["hits"][::-1]), want.predict(), rtol=1e-12)
    with pytest.raises(ValueError, match="visit"):
        got.predict(X.rename(columns={"visit": "week"}), offset=0)


def test_a_labelled_correlation_is_matched_to_the_times(trial):
    matrix = trial.pivot(index="id", columns="visit", values="score").corr()
    want = ct.gee("score ~ dose", trial, **VISITS, correlation=matrix.to_numpy())
    shuffled = matrix.iloc[::-1, np.arange(12) * 5 % 12]
    as_read = shuffled.rename(columns=str)
    for given in (shuffled, as_read, pl.from_pandas(as_read.loc[shuffled.columns])):
        got = ct.gee("score ~ dose", trial, **VISITS, correlation=given)
        assert_allclose(got.cov, want.cov, rtol=1e-12)
        assert_allclose(got.correlation_matrix(), matrix, rtol=1e-12)
    with pytest.raises(ValueError, match="lacks the label 12"):
        ct.gee("score ~ dose", trial, **VISITS, correlation=matrix.iloc[:11, :11])
    with pytest.warns(ct.DataWarning, match="share no label"):
        ct.gee("score ~ dose", trial, **VISITS, correlation=matrix.add_prefix("y").add_prefix("y", axis=0))

    rows = trial[(trial["site"] != "n") | (trial["visit"] % 3 != 1)]
    options = {**VISITS, "inference": "small-sample"}
    got = ct.gee("score ~ dose", rows, **options, correlation=shuffled, by="site").loc["n"]
    own = matrix.drop(index=[1, 4, 7, 10], columns=[1, 4, 7, 10])
    want = ct.gee("score ~ dose", rows[rows["site"] == "n"], **options, correlation=own.to_numpy())
    assert_allclose(got.cov, want.cov, rtol=1e-12)
    assert_allclose(got.contrast([1, 2]).df, want.contrast([1, 2]).df, rtol=1e-9)
    assert_allclose(got.correlation_matrix(), own, rtol=1e-12)


def test_subjects_keep_their_text_labels_in_each_fit(trial):
    rows = trial.assign(id="p" + trial["id"].astype(str)).query("id != 'p0'")
    found = pickle.loads(pickle.dumps(ct.residual_autocorrelation(ct.gee("score ~ 1", rows, **VISITS, by="site"))))
    want = sorted(rows.loc[rows["site"] == "n", "id"].unique())
    assert found.loc["n"].subjects.tolist() == want
    assert found.subjects[1].tolist() == [*want, None]
    assert found.to_frame().query("site == 'n' and lag == 1")["subject"].tolist() == want


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("score ~ dose + I(2 * dose)", {}, r"SINGULAR.*I\(2 \* dose\) is collinear with dose"),
        ("hits ~ dose", {"family": "binomial"}, r"hits.* holds \d.*cbind"),
        ("score ~ dose", {"family": "gamma"}, "score.* holds -"),
        ("hits ~ dose", {"weights": "score"}, "score.*weights.* is negative"),
        ("I(dose > 3) ~ visit + dose", {"family": "binomial"}, "the term dose separates"),
        ("I(hits * (arm != 'b')) ~ arm", {"family": "poisson"}, r"the term arm\[T.b\] separates"),
        ("I(0 * hits) ~ dose", {"family": "poisson"}, "has no events"),
        ("event ~ dose", {"family": "binomial", "max_iter": 2}, "max_iter=2"),
        ("score ~ dose", {"time": "stamp", "correlation": "ar"}, "stamp.*time.* too few pairs"),
        ("score ~ dose", {"groups": "site", "by": "site", "time": None}, "site.*groups.* one subject"),
        ("score ~ dose", {"correlation": 1.5 * np.eye(12) - 0.5}, "given as correlation is not positive"),
        ("score ~ dose", {"groups": "arm", "correlation": "ar"}, "subject 'a' has two rows with the same time"),
        ("score ~ dose", {"correlation": "ar1"}, "give 'ar'"),
    ],
)
def test_a_failure_names_its_cause(trial, formula, options, words):
    trial["stamp"] = 100 * trial["visit"] + trial["id"]
    with pytest.raises(ValueError, match=words):
        ct.gee(formula, trial, **VISITS | options, errors="raise")


def test_compare_refuses_another_response_and_takes_another_order(trial):
    general = ct.working_likelihood("event ~ dose", trial, **VISITS, order=1)
    assert ct.compare(ct.working_likelihood("event ~ dose", trial[::-1], **VISITS), general).df == 1
    with pytest.raises(ValueError, match="responses differ"):
        ct.compare(ct.working_likelihood("I(hits > 3) ~ 1", trial, **VISITS), general)


def curves(*arguments, **options):
    plt.switch_backend("agg")
    ax = ct.plot.trajectories(*arguments, **options)
    plt.close(ax.figure)
    return np.array([line.get_ydata() for line in ax.lines])


def test_trajectories_do_not_depend_on_the_order_of_rows(trial):
    trial.loc[:9, "dose"], trial.loc[10:19, "id"] = np.nan, np.nan
    fit = ct.gee("cbind(hits, 9 - hits) ~ dose", trial, groups="id", family="binomial")
    want = curves(fit, trial, time="visit", by="arm")
    assert_allclose(want[0], trial.dropna().query("arm == 'a'").groupby("visit")["hits"].mean() / 9)
    other = trial.sort_values("score")
    texts = other.assign(visit="V" + other["visit"].astype(str))
    for rows in (other, other.reset_index(drop=True), pl.from_pandas(texts), other[["visit", "arm"]]):
        assert_allclose(curves(fit, rows, time="visit", by="arm"), want)
    assert_allclose(curves(fit, time=other["visit"], by=trial["arm"][::-1]), want)
    with pytest.raises(ValueError, match="rows that were fitted"):
        curves(fit, trial[50:], time="visit")
    with pytest.warns(ct.DataWarning, match="taken in the order"):
        curves(fit, pl.from_pandas(trial[["visit"]]), time="visit")


def test_trajectories_of_one_key_pass_over_the_other_rows(trial):
    own = trial[trial["site"] == "s"]
    want = curves(ct.gee("score ~ dose", own, groups="id"), own, time="visit")
    fits = ct.gee("~ dose", trial, responses=["hits", "score"], groups="id", by="site")
    assert_allclose(curves(fits.loc["s", "score"], trial[::-1], time="visit"), want)


def test_the_legend_of_three_arms_fits_the_figure(trial):
    plt.switch_backend("agg")
    rows = trial.assign(treatment=trial["arm"].map({"a": "placebo", "b": "low dose", "c": "high dose, daily"}))
    ax = ct.plot.trajectories(ct.gee("score ~ visit", rows, groups="id"), rows, time="visit", by="treatment")
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    assert ax.get_position().width > 0.8
