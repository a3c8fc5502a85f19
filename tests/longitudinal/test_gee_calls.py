"""Batches, threads, input as people have it, statuses and mistakes in the call."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import crosstally as ct
from crosstally import Status
from crosstally._core.runner import Runner
from tests.helpers import assert_same_bits, assert_well_behaved
from tests.longitudinal import dense_gee as dense


@pytest.fixture(scope="module")
def clinics():
    """Three simulated clinics with different subjects and numbers of visits, in shuffled rows."""
    rng, parts = np.random.default_rng(0), []
    for clinic, n_waves in (("b", 3), ("a", 5), ("c", 4)):
        y, X, options = dense.random_problem(rng, "poisson", None, "ar", 10 * n_waves, n_waves, absent=0.1)
        columns = {"y": y, "x": X[:, 1], "arm": np.where(X[:, 2], "new", "old"), "day": options["time"]}
        parts.append(pd.DataFrame({**columns, "who": [f"é{g}" for g in options["groups"]], "clinic": clinic}))
    frame = pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)
    frame["exposure"] = rng.normal(0, 0.1, len(frame))
    frame.loc[[3, 50], "x"] = np.nan
    return frame


CLINIC = {"groups": "who", "time": "day", "family": "poisson", "offset": "exposure"}


@pytest.mark.parametrize("correlation", dense.CORRELATIONS)
def test_a_batch_of_arrays_equals_its_fits_alone(correlation):
    rng = np.random.default_rng(1)
    y, X, options = dense.random_problem(rng, "poisson", None, correlation)
    ys = y + rng.poisson(1, (3, 4, len(y)))
    ys[0, 1, :9], ys[1, 0, 0], ys[1, 2] = np.nan, -1, 0
    options |= {"covariance": "kauermann-carroll", "errors": "ignore"}
    batch = ct.gee(ys, X, **options)
    assert batch.status_counts() == {"OK": 10, "NOT_CONVERGED": 1, "INVALID": 1}
    assert_well_behaved(batch)
    for index in np.ndindex(3, 4):
        if index != (1, 0):
            alone = ct.gee(ys[index], X, **options)
            assert_same_bits(batch[index], alone)
            np.testing.assert_array_equal(batch.residuals()[index], alone.residuals())
            np.testing.assert_array_equal(batch[:, index[1]].predict()[index[0]], alone.predict())


def test_each_fit_may_have_its_own_design_groups_and_weights():
    rng = np.random.default_rng(2)
    y, X = rng.normal(size=(3, 60)), rng.normal(size=(3, 60, 2))
    groups, weights = rng.integers(0, 12, (3, 60)), rng.choice([0, 1, 2], (3, 60))
    batch = ct.gee(y, X, groups=groups, weights=weights, correlation="ar")
    for k in range(3):
        assert_same_bits(batch[k], ct.gee(y[k], X[k], groups=groups[k], weights=weights[k], correlation="ar"))


@pytest.mark.parametrize("correlation", ["exchangeable", "ar", "unstructured"])
def test_keys_equal_their_fits_alone(clinics, correlation):
    batch = ct.gee("y ~ x + arm", clinics, **CLINIC, correlation=correlation, by="clinic")
    assert list(batch.keys) == ["a", "b", "c"]
    assert batch.n_dropped.sum() == 2
    assert_well_behaved(batch)
    for k, (_, part) in enumerate(clinics.groupby("clinic")):
        alone = ct.gee("y ~ x + arm", part, **CLINIC, correlation=correlation)
        assert_same_bits(batch[k], alone)
        np.testing.assert_array_equal(batch[k].residuals(), alone.residuals())
        np.testing.assert_array_equal(batch.predict()[part.index], alone.predict())
        size = len(alone.correlation_matrix())
        np.testing.assert_array_equal(batch.correlation_matrix()[k, :size, :size], alone.correlation_matrix())
        assert np.isnan(batch.correlation_matrix()[k, size:]).all()
    assert np.isnan(batch.alpha[1, 3:]).all()


@pytest.mark.parametrize("correlation", ["exchangeable", "ar", "unstructured"])
def test_a_large_fit_has_the_same_bits_on_any_threads(correlation):
    y, X, options = dense.random_problem(np.random.default_rng(3), "binomial", None, correlation, 16_000, 4, 3, 0.1)
    X[:, 1] += 1000
    one = ct.gee(y, X, **options, threads=1)
    for threads in (2, 5):
        spread = ct.gee(y, X, **options, threads=threads)
        assert_same_bits(one, spread)
        np.testing.assert_array_equal(one.predict(), spread.predict())


def test_an_interruption_of_a_large_fit_reaches_the_caller(monkeypatch):
    run, calls = Runner.run, []

    def interrupted(self, *args, **options):
        calls.append(None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        run(self, *args, **options)

    monkeypatch.setattr(Runner, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ct.gee(np.arange(60_000) % 7, None, groups=np.arange(60_000) // 3, correlation="ar", threads=2)
    assert len(calls) == 7


def test_one_subject_of_100_000_rows():
    rng, groups = np.random.default_rng(4), np.repeat([0, 1], [100_000, 50])
    noise = rng.normal(size=len(groups) + 1)
    y = noise[1:] + 0.5 * noise[:-1]
    for correlation in ("ar", "stationary"):
        assert ct.gee(y, None, groups=groups, correlation=correlation).alpha[0] == pytest.approx(0.4, abs=0.01)
    fit = ct.gee(y + 3 * groups, None, groups=groups, correlation="exchangeable", constraints="x0 = 1")
    assert fit.alpha[0] == pytest.approx(1 / 2.25, abs=0.01)


def test_row_order_and_the_kind_of_frame_do_not_matter(clinics):
    part = clinics[clinics.clinic == "a"]
    fit = ct.gee("y ~ x + arm", part, **CLINIC, correlation="ar")
    dated = part.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(part.day, "D"), y=part.y.astype("Int64"))
    for same in (part.sort_values(["who", "day"]), dated, pl.from_pandas(part)):
        assert_same_bits(fit, ct.gee("y ~ x + arm", same, **CLINIC, correlation="ar"))


def test_labels_from_a_wide_range_are_sorted_in_several_passes():
    rng = np.random.default_rng(5)
    y, time = rng.normal(size=(40, 60)), rng.permutation(2400).reshape(40, 60)
    groups = rng.permutation(400).reshape(40, 10).repeat(6, axis=1)
    batch = ct.gee(y, None, groups=groups, time=time, correlation="ar", errors="ignore")
    assert batch.ok.sum() > 20
    for k in range(40):
        assert_same_bits(
            batch[k], ct.gee(y[k], None, groups=groups[k], time=time[k], correlation="ar", errors="ignore")
        )


def test_dropped_rows_keep_their_waves():
    y, X, options = dense.random_problem(np.random.default_rng(6), "gaussian", None, "ar", absent=0)
    order = np.argsort(options["time"], kind="stable")
    y, X, groups, time = y[order], X[order], options["groups"][order], options["time"][order]
    X[time == 5] = np.nan
    timed, untimed = (ct.gee(y, X, groups=groups, time=t, correlation="ar") for t in (time, None))
    assert_same_bits(timed, untimed)
    assert (timed.n, timed.n_dropped, timed.correlation_matrix().shape) == (160, 40, (5, 5))
    weighted = ct.gee(y, np.nan_to_num(X), groups=groups, weights=time != 5, correlation="ar")
    assert (weighted.n, weighted.n_dropped) == (160, 0)
    np.testing.assert_allclose(weighted.coef, timed.coef)


def test_predictions_for_new_rows(clinics):
    batch = ct.gee("y ~ x + arm", clinics, **CLINIC, by="clinic")
    np.testing.assert_allclose(batch.predict(clinics), batch.predict())
    new = pd.DataFrame({"x": [0, 1], "arm": "old", "exposure": [0, 2]})
    np.testing.assert_allclose(batch.predict(new), np.exp(batch.coef @ [[1, 1], [0, 1], [1, 1]] + [0, 2]))
    with pytest.warns(ct.DataWarning, match="'z'"):
        np.testing.assert_allclose(batch.predict(new.assign(clinic=["c", "z"])), [batch[2].predict(new)[0], np.nan])
    with pytest.raises(ValueError, match="exposure"):
        batch.predict(new.drop(columns="exposure"))

    fit = ct.gee([1, 5, 6, 8], None, groups=[0, 0, 1, 1], family="poisson", offset=np.log([1, 2, 3, 4]))
    np.testing.assert_allclose(fit.predict([[1], [1]], offset=[0, np.log(10)]), [2, 20])
    with pytest.raises(ValueError, match="offset"):
        fit.predict([[1]])


def test_a_fit_with_fewer_waves_takes_the_start_of_a_fixed_matrix():
    y, X, options = dense.random_problem(np.random.default_rng(7), "gaussian", None, "fixed")
    time, matrix = options["time"], options["correlation"]
    times = np.stack([time, np.where(time == time.max(), np.nan, time)])
    alone = ct.gee(y, X, **options | {"time": times[1], "correlation": matrix[:-1, :-1]})
    np.testing.assert_array_equal(ct.gee(y, X, **options | {"time": times})[1].coef, alone.coef)


def test_a_result_keeps_nothing_of_the_callers():
    y, X, options = dense.random_problem(np.random.default_rng(7), "gaussian", None, "fixed", extras=True)
    fit = ct.gee(y, X, **options)
    before = fit.residuals(), fit.correlation_matrix(), ct.residual_autocorrelation(fit).estimate
    for array in (y, X, *(value for value in options.values() if isinstance(value, np.ndarray))):
        array[...] = 0
    np.testing.assert_equal(
        before, (fit.residuals(), fit.correlation_matrix(), ct.residual_autocorrelation(fit).estimate)
    )


@pytest.mark.parametrize("estimator", [ct.gee, ct.working_likelihood])
def test_an_empty_batch(clinics, estimator):
    frame = clinics.assign(y=clinics.y > 4)
    whole, empty = (estimator("y ~ x", part, groups="who", by="clinic") for part in (frame, frame[:0]))
    assert list(empty.to_frame()) == list(whole.to_frame())
    assert list(ct.residual_autocorrelation(empty).to_frame()) == list(ct.residual_autocorrelation(whole).to_frame())
    assert empty.predict().shape == (0,)
    assert estimator(np.zeros((0, 4)), None, groups=[0, 0, 1, 1]).predict().shape == (0, 4)


X12 = np.column_stack([np.ones(12), np.arange(12) % 3])
Y12 = np.array([0, 1, 0, 0, 0, 1, 1, 1, 1, 1, 0, 1.0])


@pytest.mark.parametrize(
    ("status", "changes"),
    [
        *[
            (Status.NOT_CONVERGED, {"formula": y, "family": "binomial", "link": link, "correlation": "exchangeable"})
            for y in (X12[:, 1] > 0, np.where(X12[:, 1] == 1, Y12, X12[:, 1] / 2))
            for link in ("logit", "probit", "cloglog", "identity")
        ],
        *[
            (Status.NOT_CONVERGED, {"formula": Y12 * (X12[:, 1] > 1), "family": "poisson", "link": link})
            for link in ("log", "sqrt", "identity")
        ],
        (Status.NOT_CONVERGED, {"family": "binomial", "max_iter": 1}),
        (Status.SINGULAR, {"data": np.column_stack([X12, 1e9 * (0.1 + X12[:, 1] / 3)])}),
        (Status.SINGULAR, {"data": X12 * [1, 0]}),
        (Status.INFEASIBLE, {"correlation": 1.6 * np.eye(3) - 0.6}),
        (Status.INFEASIBLE, {"formula": np.arange(12) // 3, "correlation": "stationary"}),
        (Status.INFEASIBLE, {"formula": np.arange(12) // 3, "correlation": "ar"}),
        (Status.INFEASIBLE, {"formula": np.arange(12) // 3, "correlation": "exchangeable"}),
        (Status.UNDEFINED, {"formula": X12 @ [0.1, 0.7], "correlation": "exchangeable"}),
        (Status.TOO_FEW, {"groups": np.zeros(12)}),
        (Status.TOO_FEW, {"data": np.eye(12)}),
        (Status.TOO_FEW, {"formula": Y12 * np.nan}),
        (Status.TOO_FEW, {"groups": np.minimum(np.arange(12), 10), "correlation": "exchangeable"}),
        (Status.TOO_FEW, {"time": np.arange(12) % 3 * 4 + np.arange(12) // 3, "correlation": "ar"}),
    ],
)
def test_statuses(status, changes):
    with pytest.warns(ct.FitWarning, match=status.name):
        fit = ct.gee(**{"formula": Y12, "data": X12, "groups": np.arange(12) // 3} | changes)
    assert fit.status == status
    for values in (fit.coef, fit.cov, fit.alpha, fit.predict(), fit.residuals(), fit.qic(), fit.correlation_matrix()):
        assert np.isnan(values).all()


def test_a_parameter_that_no_subject_needs_is_nan():
    single = ct.gee(Y12, X12, groups=np.arange(12), correlation="exchangeable")
    assert np.isnan(single.alpha).all()
    np.testing.assert_array_equal(single.coef, ct.gee(Y12, X12, groups=np.arange(12)).coef)
    ar, stationary = (ct.gee(Y12, X12, groups=np.arange(12) // 2, correlation=c, order=3) for c in ("ar", "stationary"))
    assert np.isnan(ar.alpha).tolist() == [False, True, True]
    assert_same_bits(ar, stationary, skip=("correlation",))


@pytest.mark.parametrize(
    ("error", "word", "changes"),
    [
        (ValueError, "family", {"family": "normal"}),
        (ValueError, "link", {"link": "cauchit"}),
        (ValueError, "covariance", {"covariance": "hc3"}),
        (ValueError, "correlation", {"correlation": "banded"}),
        (ValueError, "correlation", {"correlation": np.eye(4)}),
        (ValueError, "correlation", {"correlation": 2 * np.eye(3)}),
        (ValueError, "correlation", {"correlation": [0.5]}),
        (ValueError, "order", {"correlation": "ar", "order": 0}),
        (ValueError, "limit", {"correlation": "ar", "order": 101}),
        (ValueError, "scale", {"scale": 0}),
        (ValueError, "trials", {"trials": 2}),
        (ValueError, "time", {"time": np.arange(12) % 2, "correlation": "ar"}),
        (ValueError, "groups", {"groups": [1, 2]}),
        (TypeError, "df_correction", {"df_correction": 1}),
        (ValueError, "response", {"family": "gamma"}),
        (ValueError, "response", {"family": "binomial", "trials": 0.5}),
        (ValueError, "weights", {"weights": -1}),
        (ValueError, "offset", {"offset": np.inf}),
        (ValueError, "design", {"data": X12 + np.array([0, np.inf])}),
        (ValueError, "missing", {"formula": Y12 * np.nan, "missing": "raise"}),
    ],
)
def test_mistakes(error, word, changes):
    with pytest.raises(error, match=word):
        ct.gee(**{"formula": Y12, "data": X12, "groups": np.arange(12) // 3} | changes)


def test_limits_and_refusals():
    with pytest.raises(ValueError, match="1,001 waves"):
        ct.gee(np.ones(1001), None, groups=np.zeros(1001), correlation="unstructured")
    fit = ct.gee(Y12, X12, groups=np.arange(12) // 3, time=np.zeros(12), correlation="exchangeable")
    with pytest.raises(ValueError, match="method"):
        ct.compare(fit, fit)
