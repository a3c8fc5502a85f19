"""Frames and labelled tables give the fit of the arrays that their labels describe."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct

ARMS = np.array([[1, 0], [1, 1]])
DESIGN = pd.DataFrame({"vaccine": [1, 0], "baseline": 1}, index=["vaccinated", "control"])[["baseline", "vaccine"]]
TRIALS = ct.datasets.load("bcg").assign(trial=[f"T{i:02}" for i in range(13)])
CELLS = ["control_ill", "control_well", "vaccinated_ill", "vaccinated_well"]
COUNTS = TRIALS[CELLS].to_numpy().reshape(13, 2, 2)
LATITUDE = TRIALS[["latitude"]].to_numpy()
LIBRARIES = {
    "pandas": lambda frame: frame,
    "index": lambda frame: frame.set_index([name for name in ("outcome", "trial") if name in frame]),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "dict": lambda frame: frame.to_dict("list"),
}


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def cells_of(trials=TRIALS):
    cells = trials.melt("trial", CELLS, "cell", "count")
    cells[["arm", "state"]] = cells.cell.str.split("_", expand=True)
    return shuffled(cells)


def tabulated(cells=None, by="trial"):
    return ct.tabulate(cells_of() if cells is None else cells, ["arm", "state"], by=by, weights="count")


def assert_same_fit(fit, expected):
    assert np.all(fit.ok)
    for name in ("coef", "cov", "omega", "loglik"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-5, atol=1e-7, err_msg=name)


def test_the_event_is_modelled_and_named():
    fit = ct.multilevel_tables(tabulated(), ARMS, event="well")
    assert_same_fit(fit, ct.multilevel_tables(COUNTS[..., ::-1], ARMS))
    assert_same_fit(fit, ct.multilevel_tables(COUNTS, ARMS, event=1))
    assert fit.event == "well"
    assert "'well'" in str(fit)
    assert "'ill'" in str(ct.multilevel_tables(tabulated(), ARMS))


def test_an_outcome_of_zeros_and_ones_warns_of_its_event():
    tables = tabulated(cells_of().assign(state=lambda cells: (cells.state == "ill").astype(int)))
    with pytest.warns(ct.DataWarning, match="event=1"):
        ct.multilevel_tables(tables, ARMS)
    assert_same_fit(ct.multilevel_tables(tables, ARMS, event=1), ct.multilevel_tables(COUNTS, ARMS))


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_design_and_covariates_are_matched_by_label_and_lend_their_names(library):
    covariates = {"vaccine": LIBRARIES[library](shuffled(TRIALS[["latitude", "trial"]]))}
    fit = ct.multilevel_tables(tabulated(), DESIGN, covariates=covariates, random=["vaccine"])
    assert_same_fit(fit, ct.multilevel_tables(COUNTS, ARMS, covariates={1: LATITUDE}, random=[1]))
    assert fit.names == ("baseline", "vaccine", "vaccine:latitude")
    assert fit.wald("vaccine:latitude = 0").statistic == fit.wald("x2 = 0").statistic
    assert fit.units.tolist() == TRIALS.trial.tolist()


def test_places_name_the_coefficients_whatever_else_does():
    latitude = TRIALS.set_index("trial").latitude
    for covariates, names in [
        ({0: latitude}, ("x0", "latitude", "x2")),
        ({0: latitude, 1: latitude}, ("x0", "x0:latitude", "x2", "x2:latitude")),
        ({0: dict(latitude)}, ("x0", "x1", "x2")),
    ]:
        fit = ct.multilevel_tables(tabulated(), ARMS, method="igls", covariates=covariates, constraints="x1 = 0")
        assert fit.names == names
        assert fit.coef[1] == 0


@pytest.mark.parametrize("method", ["likelihood", "rigls"])
def test_a_unit_without_covariates_is_absent_and_counted(method):
    known = TRIALS[["trial", "latitude"]].drop(3).assign(latitude=lambda rows: rows.latitude.where(rows.index != 5))
    fit = ct.multilevel_tables(tabulated(), ARMS, covariates={1: known}, method=method)
    kept = np.delete(np.arange(13), [3, 5])
    assert_same_fit(fit, ct.multilevel_tables(COUNTS[kept], ARMS, covariates={1: LATITUDE[kept]}, method=method))
    assert (fit.n_dropped, fit.n_units) == (2, 11)


def test_covariates_without_the_keys_warn_and_ones_that_disagree_are_refused():
    with pytest.warns(ct.DataWarning, match="'trial'"):
        fit = ct.multilevel_tables(tabulated(), ARMS, covariates={1: TRIALS[["latitude"]]})
    assert_same_fit(fit, ct.multilevel_tables(COUNTS, ARMS, covariates={1: LATITUDE}))
    with pytest.raises(ValueError, match="give it 'trial'"):
        ct.multilevel_tables(tabulated(), ARMS, covariates={1: TRIALS[["latitude"]][:5]})
    twice = pd.concat([TRIALS, TRIALS.assign(latitude=0)])[["trial", "latitude"]]
    with pytest.raises(ValueError, match="different values"):
        ct.multilevel_tables(tabulated(), ARMS, covariates={1: twice})


OUTCOMES = {"death": np.arange(4, 12), "illness": np.arange(11)}


def by_outcome():
    cells = pd.concat([cells_of(TRIALS.iloc[rows]).assign(outcome=name) for name, rows in OUTCOMES.items()])
    lost = cells.iloc[:3].assign(state=None)
    return tabulated(pd.concat([cells, lost]), ["outcome", "trial"]).unstack("trial")


@pytest.mark.parametrize("library", LIBRARIES)
def test_unstacked_tables_give_a_fit_per_outcome(library):
    frame = LIBRARIES[library](shuffled(TRIALS[["trial", "latitude"]]))
    fits = ct.multilevel_tables(by_outcome(), DESIGN, covariates={1: frame}, random=[1])
    assert fits.n_dropped.tolist() == [3, 0]
    for name, rows in OUTCOMES.items():
        alone = ct.multilevel_tables(COUNTS[rows], ARMS, covariates={1: LATITUDE[rows]}, random=[1])
        assert_same_fit(fits.loc[name], alone)
        assert fits.loc[name].units.tolist() == TRIALS.trial[rows].tolist()
        own = fits.unit_frame().query("outcome == @name and column == 'vaccine'")
        assert own.trial.tolist() == TRIALS.trial[rows].tolist()
        assert_allclose(own.coef, alone.unit_coef[:, 1], rtol=1e-5)
        assert_allclose(own.effect_se**2, alone.effects_cov[:, 0, 0], rtol=1e-4, atol=1e-9)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fits)).unit_frame(), fits.unit_frame())


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_covariate_may_differ_between_outcomes(library):
    parts = [TRIALS.assign(outcome="death", dose=TRIALS.year), TRIALS.assign(outcome="illness", dose=TRIALS.latitude)]
    frame = LIBRARIES[library](shuffled(pd.concat(parts)[["trial", "dose", "outcome"]]))
    fits = ct.multilevel_tables(by_outcome(), ARMS, covariates={1: frame}, method="rigls")
    for fit, part, rows in zip(fits, parts, OUTCOMES.values(), strict=True):
        dose = part.dose.to_numpy()[rows]
        assert_same_fit(fit, ct.multilevel_tables(COUNTS[rows], ARMS, covariates={1: dose}, method="rigls"))


def test_an_array_beside_unstacked_tables_follows_the_labels_not_the_padding():
    by_label = ct.multilevel_tables(by_outcome(), ARMS, covariates={1: LATITUDE[:12]})
    assert_same_fit(by_label, ct.multilevel_tables(by_outcome(), ARMS, covariates={1: TRIALS[["trial", "latitude"]]}))
    with pytest.raises(ValueError, match="each of their 12 labels"):
        ct.multilevel_tables(by_outcome(), ARMS, covariates={1: LATITUDE[:11]})


def test_a_frame_of_unlabelled_units_has_no_padding():
    padded = np.stack([COUNTS, COUNTS * (np.arange(13) < 9)[:, None, None]])
    frame = ct.multilevel_tables(padded, ARMS, random=[1]).unit_frame()
    assert list(frame) == ["fit", "unit", "column", "coef", "effect", "effect_se"]
    assert frame.groupby("fit").unit.max().tolist() == [12, 8]
    assert (frame.effect[frame.column == 0] == 0).all()


LOGITS = np.log(COUNTS[..., 0] / COUNTS[..., 1])
VARIANCES = (1 / COUNTS).sum(-1)
Y, V = (pd.DataFrame(x, pd.Index(TRIALS.trial), ["control", "vaccinated"]) for x in (LOGITS, VARIANCES))


@pytest.mark.parametrize("library", LIBRARIES)
def test_responses_variances_design_and_covariates_in_any_order(library):
    frames = Y, shuffled(V).iloc[:, ::-1], TRIALS.set_index("trial")[["latitude"]][::-1]
    y, variance, latitude = (LIBRARIES[library](frame.reset_index()) for frame in frames)
    fit = ct.multilevel_linear(y, variance, DESIGN, covariates={"vaccine": latitude})
    assert_same_fit(fit, ct.multilevel_linear(LOGITS, VARIANCES, ARMS, covariates={1: LATITUDE}))
    assert fit.unit_frame().trial[::2].tolist() == TRIALS.trial.tolist()


def test_variances_with_names_of_their_own_go_by_position():
    plain = ct.multilevel_linear(LOGITS, VARIANCES)
    assert_same_fit(ct.multilevel_linear(Y, V.add_prefix("var_")), plain)
    with pytest.warns(ct.DataWarning, match="'var_control' seems to belong to 'control'"):
        ct.multilevel_linear(Y, V.add_prefix("var_").iloc[:, ::-1])


def test_the_default_index_is_a_label_only_beside_the_same_numbers():
    y, v = Y.reset_index(drop=True), V.reset_index(drop=True)
    plain = ct.multilevel_linear(LOGITS, VARIANCES, covariates={0: LATITUDE})
    assert_same_fit(ct.multilevel_linear(y, shuffled(v), covariates={"control": shuffled(TRIALS.latitude)}), plain)
    assert_same_fit(ct.multilevel_linear(shuffled(y), v, covariates={0: TRIALS.latitude}), plain)
    assert_same_fit(ct.multilevel_linear(y, V, covariates={0: TRIALS.latitude.set_axis(range(3, 16))}), plain)


def test_beside_an_array_the_frames_are_matched_to_each_other():
    trials = TRIALS.set_index("trial")
    fit = ct.multilevel_linear(LOGITS, V, covariates={0: shuffled(trials.latitude)})
    assert_same_fit(fit, ct.multilevel_linear(LOGITS, VARIANCES, covariates={0: LATITUDE}))
    fit = ct.multilevel_tables(COUNTS, ARMS, covariates={0: trials.latitude, 1: shuffled(trials.latitude)})
    assert_same_fit(fit, ct.multilevel_tables(COUNTS, ARMS, covariates={0: LATITUDE, 1: LATITUDE}))


def test_a_series_is_one_row_per_unit_and_a_unit_without_a_variance_is_absent():
    fit = ct.multilevel_linear(Y.control, shuffled(V.control[1:]).rename("v"))
    assert_same_fit(fit, ct.multilevel_linear(LOGITS[1:, :1], VARIANCES[1:, :1]))
    assert fit.n_dropped == 1


def test_a_dict_of_frames_is_a_keyed_batch():
    y = {"late": shuffled(Y[5:]), "early": Y[:9].iloc[:, ::-1]}
    for variance in (V, {"early": V[:9], "late": V[5:]}):
        fits = ct.multilevel_linear(y, variance, DESIGN, covariates={1: TRIALS[["trial", "latitude"]]})
        for name, rows in (("late", slice(5, None)), ("early", slice(9))):
            alone = ct.multilevel_linear(LOGITS[rows], VARIANCES[rows], ARMS, covariates={1: LATITUDE[rows]})
            assert_same_fit(fits.loc[name], alone)
        assert_array_equal(fits.n_dropped, 0)


def test_a_long_design_gives_each_unit_its_own_rows():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("abcdefgh"), ["v1", "v2", "v3", "v4"]], names=["subject", "visit"])
    long = pd.DataFrame({"Intercept": 1, "age": rng.random(32), "y": rng.normal(size=32)}, index)
    design = shuffled(long[["Intercept", "age"]]).reset_index()
    fit = ct.multilevel_linear(long.y.unstack(), None, design, random="Intercept", level1="estimated")
    y, X = long.y.to_numpy().reshape(8, 4), long[["Intercept", "age"]].to_numpy().reshape(8, 4, 2)
    assert_same_fit(fit, ct.multilevel_linear(y, None, X, random=[0], level1="estimated"))
    assert fit.names == ("Intercept", "age")


def test_the_matrices_of_a_covariance_are_matched_to_the_random_columns():
    matrix = pd.DataFrame(np.diag([1.0, 9.0]), ["vaccine", "baseline"], ["vaccine", "baseline"])
    fit = ct.multilevel_linear(Y, V, DESIGN, covariance=[matrix])
    assert_same_fit(fit, ct.multilevel_linear(LOGITS, VARIANCES, ARMS, covariance=[np.diag([9.0, 1.0])]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ct.multilevel_linear(Y, V, DESIGN.assign(twice=DESIGN.vaccine * 2), random=[0]),
            "'twice' is zero, or",
        ),
        (lambda: ct.multilevel_linear(Y[:1], V[:1], DESIGN[["baseline"]]), "one unit"),
        (lambda: ct.multilevel_linear(Y, V, covariance=[np.eye(2), 2 * np.eye(2)]), "cannot be told apart"),
        (lambda: ct.multilevel_linear(Y, V, max_iter=1), "max_iter steps"),
        (lambda: ct.multilevel_linear(Y, V.mul(np.where(V.index == "T06", -1, 1), axis=0)), "variance of unit 'T06'"),
        (lambda: ct.multilevel_linear(Y.replace(Y.iloc[9, 0], np.inf), V), "unit 'T09' has an infinite"),
        (lambda: ct.multilevel_tables(tabulated(cells_of(TRIALS.assign(vaccinated_ill=0))), DESIGN), "'vaccine' grows"),
        (lambda: ct.multilevel_tables([[[3, 0]], [[0, 3]]] * 4), "omega grows"),
        (lambda: ct.multilevel_tables([[[3, 1]], [[0, 3]]] * 4, method="igls", add=0), "unit 1 has no value"),
    ],
)
def test_a_failure_names_its_cause(call, message, recwarn):
    try:
        call()
        told = str(recwarn.pop(ct.FitWarning).message)
    except ValueError as error:
        told = str(error)
    assert message in told


def test_an_unknown_column_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match=r"'vacine'.*\['baseline', 'vaccine'\]"):
        ct.multilevel_tables(COUNTS, DESIGN, random=["vacine"])
    with pytest.raises(ValueError, match="y has no rows"):
        ct.multilevel_linear(Y[:0], V[:0])
