"""How `mixed_model` reads its terms and options, and what its result shows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved
from tests.tour import clean_frame

DATA = clean_frame().assign(count=lambda d: d["dose"] + d["high"])
ONE = ("Intercept",)


@pytest.mark.parametrize(
    ("random", "names"),
    [
        ("(dose|subject)", {"subject": ("Intercept", "dose")}),
        ("(dose - 1 | subject) + (1 | subject)", {"subject": ("dose", "Intercept")}),
        ("(1 | subject) + (1 | visit) + (0 + dose | subject)", {"subject": ("Intercept", "dose"), "visit": ONE}),
        ("(0 + dose | site/subject)", {"site": ("dose",), "site:subject": ("dose",)}),
        ("(1 | site:subject) + (0 + dose | subject:site)", {"site:subject": ("Intercept", "dose")}),
        ("(0 + grade || factor(subject))", {"subject": ("grade[a]", "grade[b]", "grade[c]")}),
        ("(0 + I((dose < 2 | dose > 3) * 1) | subject)", {"subject": ("I((dose < 2 | dose > 3) * 1)",)}),
        ("((1 | subject) + (0 + dose | subject))", {"subject": ("Intercept", "dose")}),
        ("(dose * odd || subject)", {"subject": ("Intercept", "dose", "odd", "dose:odd")}),
    ],
)
def test_terms(random, names):
    fit = ct.mixed_model(f"level ~ {random} + visit", DATA)
    assert fit.names == ("Intercept", "visit")
    assert list(fit.omega_names.items()) == list(names.items())
    assert_array_equal(fit.n_levels, [DATA.groupby(group.split(":")).ngroups for group in names])
    by_hand = fit.predict(random=False)
    for group, columns in names.items():
        assert fit.omega[group].shape == (len(columns),) * 2
        rows = fit.effects(group).reindex(DATA.set_index(group.split(":")).index).to_numpy()
        by_hand += (rows * np.column_stack([column_of(name) for name in columns])).sum(axis=1)
    assert_allclose(fit.predict(), by_hand)
    assert_allclose(fit.predict(DATA[::-1]), by_hand[::-1])


def column_of(name):
    grades = {f"grade[{grade}]": DATA["grade"] == grade for grade in "abc"}
    known = {"Intercept": np.ones(240), "dose:odd": DATA["dose"] * DATA["odd"], **grades, **DATA}
    return known.get(name, DATA["dose"].isin([1, 4]))


@pytest.mark.parametrize(
    "formula",
    [
        "level ~ visit + (x | subject)",
        "level ~ center(visit) + grade + (scale(x) | subject)",
        "level ~ scale(visit) + (log(x) | subject)",
    ],
)
@pytest.mark.parametrize("by", [None, "site"])
def test_a_row_that_one_part_lacks_is_dropped_from_both(formula, by):
    data = DATA.assign(x=DATA["weight"].where(DATA.index % 7 > 0, -1 if "log" in formula else np.nan))
    data.loc[7, "grade"] = "only in a dropped row"
    data.loc[8, "subject"] = None
    kept = (data["x"] > 0) & data["subject"].notna()
    fit, clean = (ct.mixed_model(formula, rows, by=by) for rows in (data, data[kept]))
    assert_same_bits(fit, clean, skip=["n_dropped"])
    assert np.sum(fit.n_dropped) == (~kept).sum()
    for values in (fit.predict(), fit.predict(data.assign(grade=DATA["grade"])), fit.residuals(), fit.simulate(1)[0]):
        assert_array_equal(np.isnan(values), ~kept)
    assert_allclose(fit.predict(data[kept][:5]), clean.predict()[:5])
    with pytest.raises(ValueError, match="missing='raise'"):
        ct.mixed_model(formula, data.drop(index=8), missing="raise")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("high ~ (1 | subject)", {"family": "gamma"}, "family"),
        ("high ~ (1 | subject)", {"link": "log"}, "link"),
        ("high ~ (1 | subject)", {"method": "minque"}, "method"),
        ("high ~ (1 | subject)", {"inference": "exact"}, "inference"),
        ("high ~ (1 | subject)", {"nodes": 5}, "nodes"),
        ("high ~ (1 | subject)", {"trials": "dose"}, "trials"),
        ("high ~ (1 | subject)", {"weights": "dose", "variances": "weight"}, "weights or variances"),
        ("high ~ (1 | subject)", {"responses": ["odd"]}, "left side"),
        ("high ~ (1 | subject)", {"family": "binomial", "method": "reml"}, "method='reml'"),
        ("high ~ (1 | subject)", {"family": "binomial", "weights": "dose"}, "weights.*trials="),
        ("high ~ (1 | subject)", {"family": "poisson", "variances": "dose"}, "variances"),
        ("high ~ (1 | subject)", {"family": "poisson", "inference": "small-sample"}, "small-sample"),
        ("high ~ (1 | subject)", {"family": "poisson", "nodes": 0}, "nodes"),
        ("high ~ (1 | subject)", {"family": "poisson", "nodes": 101}, "nodes"),
        ("high ~ (1 | subject) + (1 | visit)", {"family": "poisson", "nodes": 3}, "nodes"),
        ("high ~ (grade + dose | subject)", {"family": "poisson", "nodes": 3}, "nodes"),
        ("cbind(high, odd) ~ (1 | subject)", {"family": "poisson"}, "cbind"),
        ("~ (1 | subject)", {}, "response"),
        ("high ~ (1 | subject) + (dose | subject)", {}, r"Intercept twice.*\(0 \+ x"),
        ("high ~ (0 | subject)", {}, "before the bar"),
        ("high ~ ( | subject)", {}, "before the bar"),
        ("high ~ (offset(dose) | subject)", {}, "before the bar"),
        ("high ~ (log(odd) | subject)", {}, r"log\(odd\) is infinite"),
        ("high ~ (age | subject)", {}, "age"),
        ("high ~ (1 | subject * visit)", {}, "grouping"),
        ("high ~ dose | subject", {}, "brackets"),
        ("high ~ (subject | visit)", {}, "limit"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        ct.mixed_model(formula, DATA, **options)


def test_random_frame_has_each_upper_triangle():
    fits = ct.mixed_model("level ~ (visit | subject) + (1 | dose)", DATA.rename(columns={"site": "term"}), by="term")
    frame = fits.random_frame()
    assert list(frame) == ["term_key", "group", "term", "other", "covariance", "correlation"]
    omega, own = fits.loc["north"].omega["subject"], frame[frame["term_key"] == "north"]
    assert own[["term", "other"]][:3].agg(" ".join, axis=1).tolist() == [
        "Intercept Intercept",
        "Intercept visit",
        "visit visit",
    ]
    assert_array_equal(own["covariance"][:3], omega[np.triu_indices(2)])
    assert_allclose(own["correlation"][:3], [1, omega[0, 1] / np.sqrt(omega[0, 0] * omega[1, 1]), 1])
    assert_array_equal(frame["correlation"].isna(), frame["covariance"] == 0)


@pytest.mark.parametrize(("response", "family"), [("level", "gaussian"), ("count", "poisson")])
def test_a_batch_equals_its_fits_alone_and_a_failed_one_is_nan(response, family):
    data = DATA.assign(visit=DATA["visit"].where(DATA["site"] != "north", 1)).sample(frac=1, random_state=0)
    formula = f"{response} ~ visit + (weight | subject)"
    with pytest.warns(ct.FitWarning, match="north.*visit is the same in every row"):
        fits = ct.mixed_model(formula, data, family=family, by="site")
    assert_well_behaved(fits)
    alone = ct.mixed_model(formula, data[data["site"] == "west"], family=family)
    assert_same_bits(fits.loc["west"], alone)
    pd.testing.assert_frame_equal(fits.effects("subject").loc["west"], alone.effects("subject"))
    assert_array_equal(fits.loc["west"].simulate(2), alone.simulate(2))
    assert_array_equal(fits.loc["west"].residuals("pearson"), alone.residuals("pearson"))
    assert np.isnan(fits.omega["subject"][1]).all()
    assert fits[1].effects("subject").isna().all(axis=None)
    for values in (fits.predict(), fits.predict(data), fits.residuals(), fits.simulate(1)[0]):
        assert_array_equal(np.isnan(values), data["site"] == "north")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_no_terms_no_coefficients_and_no_rows(family):
    plain = ct.mixed_model("count ~ visit", DATA, family=family)
    arrays = ct.mixed_model(DATA["count"], np.column_stack([np.ones(240), DATA["visit"]]), family=family)
    assert_allclose(arrays.predict([[1, 4]]), plain.predict({"visit": [4]}))
    assert plain.random_frame().empty
    bare = ct.mixed_model("count ~ 0 + (1 | subject)", DATA, family=family)
    empty = ct.mixed_model("count ~ visit + (0 + grade | subject)", DATA[:0], family=family, by="site")
    assert (bare.names, len(empty)) == ((), 0)
    for fit, n_rows in ((plain, 240), (arrays, 240), (bare, 240), (empty, 0)):
        assert_well_behaved(fit)
        assert fit.simulate(2).shape == (2, n_rows)


def test_the_summary_names_the_model():
    text = ct.mixed_model("high ~ visit + (1 | subject)", DATA, family="binomial", link="probit", nodes=7).summary()
    assert text.startswith("Mixed model (binomial, probit link, ML, 7 nodes): OK")
    assert "theta" not in text
    assert "inference=" not in text
    assert "inference=" in ct.mixed_model("level ~ (1 | subject)", DATA, variances="weight").summary()


def test_dask_gives_a_slope_the_levels_of_the_whole_frame():
    dd, ct_dask = pytest.importorskip("dask.dataframe"), pytest.importorskip("crosstally.dask")
    data = DATA[(DATA["site"] != "east") | (DATA["grade"] != "c")]
    formula = "level ~ arm + (0 + grade || subject)"
    found = ct_dask.map_groups(ct.mixed_model, dd.from_pandas(data, npartitions=3), formula, by="site")
    found = found.compute(scheduler="synchronous").sort_values("site", kind="stable")
    want = ct.mixed_model(formula, data, by="site").to_frame()
    assert_array_equal(found[["coef", "df", "aic"]], want[["coef", "df", "aic"]])
