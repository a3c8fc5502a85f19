import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved, frozen
from tests.multilevel.pooling_formulas import assert_highest_maximum, loglik, projection

REFERENCE = frozen(__file__, "pooling")
DATA = pd.DataFrame(REFERENCE["data"])
Y, V = DATA["y"].to_numpy(), DATA["v"].to_numpy()
DESIGN = np.column_stack([np.ones(len(DATA)), DATA["dose"]])
PER_UNIT = ("fitted", "shrinkage", "posterior_mean", "posterior_var")


def simulate(n, m, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    v = rng.lognormal(0, spread, (n, m))
    tau2 = rng.lognormal(0, spread, (n, 1)) * (rng.random((n, 1)) < 0.6)
    return rng.standard_t(3, (n, m)) * np.sqrt(v + tau2), v, np.column_stack([np.ones(m), rng.normal(size=m)])


@pytest.mark.parametrize("peer", REFERENCE["fits"], ids=lambda peer: f"{peer['method']}-{peer['formula']}")
def test_matches_metafor(peer):
    X = None if peer["formula"] == "1" else peer["formula"]
    fit = ct.empirical_bayes("y", "v", X, data=DATA, method=peer["method"])
    assert fit.status == ct.Status.OK
    for name in ("coef", "cov", "tau2", "i2", "posterior_mean", "tau2_se", "loglik"):
        moment = peer["method"] == "dl" and name in ("tau2_se", "loglik")
        assert_allclose(getattr(fit, name), np.nan if moment else peer[name], rtol=1e-9, err_msg=name)
    assert_allclose([fit.homogeneity.statistic, fit.homogeneity.pvalue], [peer["q"], peer["q_pvalue"]], rtol=1e-10)
    assert_allclose(fit.prediction_interval(0.9), peer["prediction"], rtol=1e-9)
    assert_allclose(fit.posterior_var, 1 / (1 / V + 1 / peer["tau2"]), rtol=1e-9)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_variance_per_label_matches_metafor(method):
    peer, fit = REFERENCE["grouped"][method], ct.empirical_bayes(Y, V, DESIGN, method=method, tau2_by=DATA["site"])
    assert list(fit.levels) == ["east", "north", "west"]
    for name, value in peer.items():  # metafor's optimiser gives the variances to about five digits
        assert_allclose(getattr(fit, name), value, rtol=1e-10 if name == "loglik" else 1e-4, atol=1e-8, err_msg=name)
    member = DATA["site"].to_numpy()[:, None] == fit.levels.to_numpy()
    tau2 = member @ fit.tau2
    P = projection(V + tau2, DESIGN) if method == "reml" else np.diag(1 / (V + tau2))
    assert_allclose(fit.tau2_se, np.sqrt(np.diag(np.linalg.inv(member.T @ P**2 @ member / 2))), rtol=1e-10)
    assert_allclose(fit.shrinkage, V / (V + tau2))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("covariate", [False, True])
def test_the_highest_of_several_maxima(method, covariate):
    y, v, X = simulate(150, 6, spread=3)
    X = X if covariate else X[:, :1]
    fit = ct.empirical_bayes(y, v, X if covariate else None, method=method)
    several = sum(assert_highest_maximum(fit[k], y[k], v[k], X) > 1 for k in range(len(y)))
    assert several >= 3


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_groups_that_disagree_get_the_highest_maximum(method):
    y, v, X = simulate(12, 7, seed=1, spread=1.5)
    groups = np.arange(7) % 2
    y += 6 * groups
    fit = ct.empirical_bayes(y, v, X, method=method, tau2_by=groups)
    axis = np.append(0, np.geomspace(1e-2, 1e3, 30))
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    for k in range(len(y)):
        assert_allclose(fit.loglik[k], loglik(y[k], v[k] + fit.tau2[k, groups], X, method), rtol=1e-10)
        assert fit.loglik[k] >= loglik(y[k], v[k] + grid[:, groups], X, method).max() - 1e-9


def test_a_maximum_that_no_trusted_group_leads_to():
    # The starts that trust no group, one, or all of them end at a lower maximum here.
    case = frozen(__file__, "pooling_maxima")
    fit = ct.empirical_bayes(case["y"], case["v"], case["X"], method="ml", tau2_by=case["groups"])
    y, v, X, tau2 = (np.array(case[name]) for name in ("y", "v", "X", "tau2"))
    assert fit.loglik >= loglik(y, v + tau2[case["groups"]], X, "ml")


def test_a_ridge_between_variances_is_followed():
    y, v, X = [0, 2.5, 0, 0], [0.01, 1, 1000, 0.5], [[1, 0], [1, -2], [1, 0], [1, 1]]
    fit = ct.empirical_bayes(y, v, X, tau2_by=[0, 0, 1, 2])
    assert_allclose(fit.tau2, [0, 0, 0.79], atol=1e-6)  # L-BFGS-B on the dense likelihood, from four starts


@pytest.mark.parametrize("m", [4, 5, 7])
def test_tiny_groups_of_unlike_precision_converge(m):
    rng = np.random.default_rng(0)
    y, v = rng.choice([0, 1, -1, 0.1, 2.5, 1000], (200, m)), rng.choice([1, 0.5, 0.01, 1e-3, 1e3], (200, m))
    assert ct.empirical_bayes(y, v, tau2_by=rng.integers(0, 3, (200, m)), max_iter=100).ok.all()


def test_groups_with_their_own_means_are_fitted_apart():
    member = pd.get_dummies(DATA["site"]).to_numpy(float)
    joint = ct.empirical_bayes(Y, V, member, tau2_by="site", data=DATA)
    apart = ct.empirical_bayes("y", "v", data=DATA, by="site")
    assert_allclose([joint.tau2, joint.tau2_se, joint.coef], [apart.tau2, apart.tau2_se, apart.coef[:, 0]], rtol=1e-9)
    assert_allclose(joint.loglik, apart.loglik.sum())


def test_labels_may_differ_by_fit_and_go_unused():
    labels = np.array([DATA["site"], DATA["site"].replace("east", "west"), DATA["site"].where(DATA["site"] != "east")])
    fit = ct.empirical_bayes(Y, V, tau2_by=labels)
    assert_array_equal(np.isnan(fit.tau2), [[0, 0, 0], [1, 0, 0], [1, 0, 0]])
    assert_array_equal(fit.tau2[1, 1:], ct.empirical_bayes(Y, V, tau2_by=labels[1]).tau2)
    assert_array_equal(fit.n_dropped, [0, 0, 6])
    assert "tau2[east]" in fit.to_frame()
    assert_well_behaved(fit)


@pytest.mark.parametrize("m", [9, 300])
@pytest.mark.parametrize("options", [{}, {"method": "ml"}, {"method": "dl"}, {"X": True}, {"tau2_by": True}])
def test_a_batch_equals_its_fits_alone(m, options):
    y, v, X = simulate(11, m)
    y[2, ::2], v[4, 1], y[6, 1:] = np.nan, -1, np.nan
    options = {name: {"X": X, "tau2_by": np.arange(m) % 2}.get(name, value) for name, value in options.items()}
    batch = ct.empirical_bayes(y, v, threads=2, errors="ignore", **options)
    assert batch.status[4] == ct.Status.INVALID and batch.status[6] == ct.Status.TOO_FEW
    for k in np.flatnonzero(batch.ok):
        alone = ct.empirical_bayes(y[k], v[k], threads=1, **options)
        assert_same_bits(batch[k], alone)
        for name in PER_UNIT:
            assert_array_equal(getattr(batch, name)[k], getattr(alone, name))
        assert_array_equal(batch.prediction_interval()[k], alone.prediction_interval())
    assert np.isnan(batch.posterior_mean[[4, 6]]).all() and np.isnan(batch.fitted[2, ::2]).all()
    assert_well_behaved(batch)


@pytest.mark.parametrize("formula", [None, "x"])
@pytest.mark.parametrize("sizes", [(5, 12, 40), (5, 700, 290)])
def test_by_equals_each_key_alone(formula, sizes):
    y, v, X = simulate(1, sum(sizes))
    frame = pd.DataFrame({"y": y[0], "v": v[0], "x": X[:, 1], "key": np.repeat(["c", "a", "b"], sizes)})
    frame.loc[1, "y"] = np.nan
    frame = frame.sample(frac=1, random_state=0)
    fit = ct.empirical_bayes("y", "v", formula, data=pl.from_pandas(frame), by="key")
    assert list(fit.keys) == ["a", "b", "c"] and list(fit.n_dropped) == [0, 0, 1]
    for k, (_, rows) in enumerate(frame.groupby("key")):
        alone = ct.empirical_bayes("y", "v", formula, data=rows)
        assert_same_bits(fit[k], alone, skip=("estimates", "variances"))
        assert_array_equal(fit.posterior_mean[k, : len(rows)], alone.posterior_mean)
    empty = ct.empirical_bayes("y", "v", formula, data=frame[:0], by="key")
    assert list(empty.to_frame()) == list(fit.to_frame()) and len(empty) == 0


def test_a_design_per_fit_broadcasts():
    y, v, X = simulate(6, 10)
    designs = np.stack([X, X**2, X[::-1]])
    fit = ct.empirical_bayes(y.reshape(2, 3, 10), v[:3], designs)
    alone = ct.empirical_bayes(y[5], v[2], designs[2])
    assert_same_bits(fit[1, 2], alone)
    assert_array_equal(fit[1].posterior_mean[2], alone.posterior_mean)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize("tau2_by", [None, DATA["site"]])
def test_units_and_origins_do_not_matter(scale, tau2_by):
    plain = ct.empirical_bayes(Y, V, DESIGN, tau2_by=tau2_by)
    moved = ct.empirical_bayes(
        (Y + 1e6) * scale, V * scale**2, (DESIGN + np.array([0, 1e6])) * [1, 1e-30], tau2_by=tau2_by
    )
    assert_allclose(moved.tau2, plain.tau2 * scale**2, rtol=1e-7)
    assert_allclose([moved.coef[1], moved.se[1]], np.array([plain.coef[1], plain.se[1]]) * scale * 1e30, rtol=1e-7)


@pytest.mark.parametrize("method", ["reml", "dl"])
@pytest.mark.parametrize("y", [Y, Y / 100])
def test_a_unit_with_hardly_any_variance(method, y):
    precise, extreme = (ct.empirical_bayes(y, np.append(v, V[1:]), method=method) for v in (1e-7, 1e-25))
    assert extreme.status == precise.status
    for name in ("tau2", "tau2_se", "i2", "loglik"):  # the traces are read to about four digits
        assert_allclose(getattr(extreme, name), getattr(precise, name), rtol=1e-3, err_msg=name)


def test_one_large_sample_meets_its_equations():
    rng = np.random.default_rng(3)
    v = rng.lognormal(0, 1, 100_000)
    y = rng.normal(2, np.sqrt(v + 0.5))
    fit = ct.empirical_bayes(y, v)
    w = 1 / (v + fit.tau2)
    assert_allclose(fit.coef, np.average(y, weights=w), rtol=1e-12)
    assert_allclose(((w * (y - fit.coef)) ** 2).sum(), w.sum() - (w**2).sum() / w.sum(), rtol=1e-10)


@pytest.mark.parametrize("method", ["reml", "ml", "dl"])
def test_constraints_are_an_offset(method):
    fit = ct.empirical_bayes(Y, V, "dose", data=DATA, constraints="dose = -0.1", method=method)
    moved = ct.empirical_bayes(Y + 0.1 * DATA["dose"], V, method=method)
    assert_allclose(
        [*fit.coef, *fit.se, fit.tau2, fit.loglik], [*moved.coef, -0.1, *moved.se, 0, moved.tau2, moved.loglik]
    )
    assert_allclose(fit.posterior_mean, moved.posterior_mean - 0.1 * DATA["dose"])


def test_a_known_mean_leaves_only_the_variance():
    fit = ct.empirical_bayes([3.0], 1.0, constraints="x0 = 1")
    assert_allclose([fit.tau2, *fit.coef, *fit.se, *fit.posterior_mean], [3, 1, 0, 2.5])


def test_compare_counts_coefficients_and_variances():
    small = ct.empirical_bayes(Y, V, method="ml")
    large = ct.empirical_bayes(Y, V, DESIGN, method="ml", tau2_by=DATA["site"])
    test = ct.compare(small, large)
    assert_allclose([test.statistic, test.df], [2 * (large.loglik - small.loglik), 3])
    with pytest.raises(ValueError, match="method"):
        ct.compare(ct.empirical_bayes(Y, V), large)


def test_log_odds_ratios_bring_their_keys_and_absences():
    rng = np.random.default_rng(4)
    log = pd.DataFrame({"code": rng.integers(0, 2, 300), "pair": np.repeat(list("abcde"), 60)})
    log.loc[log["pair"] == "c", "code"] = 0
    odds = ct.log_odds_ratio(ct.transitions(log, "code", by="pair"), add=0, errors="ignore")
    fit = ct.empirical_bayes(odds)
    assert (fit.n, fit.n_dropped, fit.keys) == (4, 1, None)
    assert_array_equal(fit.estimates, odds.estimate)
    assert_array_equal(fit.unit_frame().set_index("pair").loc[list("abcde"), "posterior_mean"], fit.posterior_mean)
    within = ct.empirical_bayes(ct.log_odds_ratio(ct.transitions(log, "code", by="pair", parts=3)))
    assert list(within.keys) == list("abcde") and within.units is None
    assert_well_behaved(fit)


def test_a_result_keeps_no_view_of_its_input():
    y, v, X = Y.copy(), V.copy(), DESIGN.copy()
    fit = ct.empirical_bayes(y, v, X)
    assert_array_equal(np.column_stack([y, v, X]), np.column_stack([Y, V, DESIGN]))
    y[:] = v[:] = X[:] = 1
    assert_array_equal(fit.posterior_mean, ct.empirical_bayes(Y, V, DESIGN).posterior_mean)
    assert not any(getattr(fit, name).flags.writeable for name in PER_UNIT)


@pytest.mark.parametrize(
    ("status", "y", "v", "options"),
    [
        ("BOUNDARY", [1, 1, 1], 1, {}),
        ("BOUNDARY", [1, 1, 5, -4], 1, {"tau2_by": list("aabb")}),
        ("NOT_CONVERGED", Y, V, {"max_iter": 2}),
        ("NOT_CONVERGED", Y, V, {"max_iter": 2, "tau2_by": DATA["site"]}),
        ("SINGULAR", Y, V, {"X": np.column_stack([DESIGN + np.array([0, 1e7]), DESIGN[:, 1]])}),
        ("SINGULAR", [0, 5], 1, {"tau2_by": ["a", "b"]}),
        ("SINGULAR", [0, 5, 2, 9], 1, {"tau2_by": list("abbb"), "X": [[1, 1], [0, 1], [0, 1], [0, 1]]}),
        ("TOO_FEW", [1, 2], 1, {"X": np.eye(2)}),
        ("TOO_FEW", [], [], {}),
        ("TOO_FEW", [1, 2], 1, {"tau2_by": [None, None]}),
        ("INVALID", [1, 2, 3], [1, 0, 1], {}),
        ("INVALID", [1, np.inf, 3], 1, {}),
        ("INVALID", [1, 2, 3], 1, {"X": [[1, 0], [1, np.inf], [1, 2]], "constraints": "x1 = 0"}),
    ],
)
def test_statuses(status, y, v, options):
    fit = ct.empirical_bayes([y], v, errors="ignore", **options)
    assert fit[0].status.name == status
    assert np.isnan(fit.coef).all() != fit.ok[0]
    assert_well_behaved(fit)
    assert len(fit.unit_frame()) == len(y)


@pytest.mark.parametrize(
    ("word", "options"),
    [
        ("method", {"method": "moments"}),
        ("variances", {"variances": None}),
        ("variances", {"variances": V[1:]}),
        ("variances", {"variances": -V}),
        ("variances", {"estimates": ct.log_odds_ratio(np.ones((3, 2, 2)))}),
        ("estimates", {"estimates": 1.0}),
        ("X", {"X": DESIGN[1:]}),
        ("X .* data", {"X": "dose"}),
        ("X: .*absent", {"X": "absent", "data": DATA}),
        ("X: .*response", {"X": "site ~ 1", "data": DATA}),
        ("X .* limit", {"X": np.ones((len(Y), 1001))}),
        ("data", {"data": DATA[1:]}),
        ("by", {"by": "site"}),
        ("by", {"by": "site", "data": DATA, "estimates": [Y, Y]}),
        ("tau2_by", {"tau2_by": ["a", "b"]}),
        ("tau2_by", {"tau2_by": DATA["site"], "method": "dl"}),
        ("tau2_by .* limit", {"estimates": np.ones(201), "variances": 1, "tau2_by": np.arange(201)}),
        ("missing", {"estimates": np.append(np.nan, Y[1:]), "missing": "raise"}),
        ("tol", {"tol": 0}),
    ],
)
def test_mistakes_name_their_argument(word, options):
    with pytest.raises(ValueError, match=word):
        ct.empirical_bayes(**{"estimates": Y, "variances": V} | options)


def test_a_maximum_that_sweeps_jump_over():
    y = np.array([1.17464262, -33.16749002, 7.7619238, 1.01491631, -0.65392029, 0.90185497])
    v = np.array([4.60422852, 193.573803, 5.59244389, 0.0465023025, 0.0022201058, 0.251130636])
    X = np.column_stack([np.ones(6), [-0.78987336, -0.7268861, 1.10637027, -0.47032113, -1.55856667, 0.16929011]])
    best_on_grid = loglik(y, v + np.tile([1.314, 0.651], 3), X, "reml")
    assert ct.empirical_bayes(y, v, X, tau2_by=np.arange(6) % 2).loglik >= best_on_grid
