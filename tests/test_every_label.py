"""In every function, on seeded random data: the frame library, the order of rows, columns and labels, and text in
place of integers change nothing; and clean input raises no warning.
"""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import crosstally as ct
from tests import tour

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")

LIBRARIES = [
    lambda data: data,
    lambda data: data.astype(object),
    lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    lambda data: {name: column.set_axis(np.roll(column.index, i)) for i, (name, column) in enumerate(data.items())},
    pl.from_pandas,
    lambda data: pa.Table.from_pandas(data, preserve_index=False),
    lambda data: pa.RecordBatch.from_pandas(data, preserve_index=False),
]


def random_rows(rng):
    """Twelve sites, subjects and visits, so that text does not sort as the numbers do. Some values are missing."""
    site, subject, visit = np.indices((11, 12, 12)).reshape(3, -1)
    level = rng.normal(size=(11, 12))[site, subject] + np.sin(visit / 2 + subject) + rng.normal(size=len(site))
    columns = {
        "site": site,
        "subject": subject + 7 * site,
        "visit": visit,
        "moment": 12 * subject + visit,
        "arm": subject % 2,
        "grade": np.digitize(level, [-0.5, 0.7]),
        "second": np.digitize(level + rng.normal(size=len(site)), [-0.5, 0.7]),
        "dose": rng.uniform(1, 4, len(site)),
        "weight": rng.uniform(0.5, 2, len(site)),
        "level": np.where(rng.random(len(site)) < 0.01, np.nan, level),
        "high": 1 * (level > 0.3),
        "odd": rng.integers(0, 2, len(site)),
    }
    return pd.DataFrame(columns)


def as_typed(data, rng, library):
    """Labels as text, and the rows and columns in no order."""
    text = {name: f"{name} " + data[name].astype(str) for name in ("site", "subject", "visit", "moment", "arm")}
    text |= {name: "grade " + data[name].astype(str) for name in ("grade", "second")}
    shuffled = data.assign(**text).iloc[rng.permutation(len(data)), rng.permutation(data.shape[1])]
    return LIBRARIES[library](shuffled)


def frame_calls():
    calls = tour.frame_calls()
    panel = {"groups": "subject", "time": "visit"}
    return calls | {
        "transitions": partial(ct.transitions, code="grade", time="moment"),
        "kappa": lambda data, by: ct.kappa(ct.tabulate(data, ["grade", "second"], by=by)),
        "empirical_bayes": partial(ct.empirical_bayes, "level", "weight", "dose + arm"),
        "gee with a lag": partial(ct.gee, "level ~ lag(level) + C(grade) * dose", correlation="exchangeable", **panel),
        "nested components": partial(ct.variance_components, "level ~ C(grade) + (1 | arm/subject) + (1 | visit)"),
    }


def per_fit(result):
    """The numbers whose place does not follow the order of the rows, the subjects or the raters."""
    found = tour.numbers(result)
    ordered = ("pairs", "shrinkage", "posterior_mean", "posterior_var", "estimates", "variances", "iterations")
    return {path: array for path, array in found.items() if path.rpartition(".")[2] not in ordered}


@pytest.mark.parametrize("library", range(len(LIBRARIES)))
@pytest.mark.parametrize("name", frame_calls())
def test_rows_of_any_library_in_any_order_with_text_labels(name, library):
    rng, call = np.random.default_rng([library, len(name)]), frame_calls()[name]
    data = random_rows(rng)
    want, got = call(data=data, by="site"), call(data=as_typed(data, rng, library), by="site")
    assert np.all(getattr(want, "ok", True))
    tour.assert_close(per_fit(got.loc[[f"site {key}" for key in want.keys]]), per_fit(want))


def crosstabs(rng, shape, n, rows="abcd", columns="abcd"):
    """Tables as arrays, and as frames in each of which the labels stand in an order of its own."""
    counts = rng.poisson(8, (n, *shape)) + 1 + 15 * np.eye(*shape)
    frames = [pd.DataFrame(table, list(rows[: shape[0]]), list(columns[: shape[1]])) for table in counts]
    return counts, [
        frames[0],
        *(frame.iloc[rng.permutation(shape[0]), rng.permutation(shape[1])] for frame in frames[1:]),
    ]


def as_library(frame, library):
    """Polars and Arrow have no index, so the labels of the rows are a column."""
    return (
        frame
        if library == "pandas"
        else {"polars": pl.from_pandas, "arrow": pa.table}[library](frame.reset_index(names="row"))
    )


TABLE_CALLS = {
    "kappa": (ct.kappa, (4, 4)),
    "agreement_indices": (ct.agreement_indices, (3, 3)),
    "marginal_homogeneity": (ct.marginal_homogeneity, (4, 4)),
    "agreement_model": (ct.agreement_model, (4, 4)),
    "loglinear": (partial(ct.loglinear, model="quasi-symmetry"), (4, 4)),
    "cell_tests": (ct.cell_tests, (3, 4)),
    "lag_statistics": (ct.lag_statistics, (3, 3)),
    "log_odds_ratio": (ct.log_odds_ratio, (2, 2)),
    "log_risk_ratio": (ct.log_risk_ratio, (2, 2)),
    "risk_difference": (ct.risk_difference, (2, 2)),
    "cmh_test": (ct.cmh_test, (3, 4)),
    "mantel_haenszel": (ct.mantel_haenszel, (2, 2)),
    "empirical_bayes": (lambda tables: ct.empirical_bayes(ct.log_odds_ratio(tables)), (2, 2)),
    "multilevel_tables": (partial(ct.multilevel_tables, design=[[1, 0], [1, 1]], random=[0]), (2, 2)),
    "wls": (partial(ct.wls, response="logit"), (4, 3)),
    "rake": (lambda tables: ct.rake(tables, {0: [1, 2, 3], 1: [3, 1, 2]}), (3, 3)),
    "latent_class": (partial(ct.latent_class, n_classes=1, ndim=2), (3, 4)),
}


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", TABLE_CALLS)
def test_labelled_tables_with_their_labels_in_any_order(name, seed, library):
    call, shape = TABLE_CALLS[name]
    counts, frames = crosstabs(np.random.default_rng(seed), shape, 6)
    frames = [as_library(frame, library) for frame in frames]
    want = tour.numbers(call(counts))
    for given in (frames, dict(zip("zyxwvu", frames, strict=True))):
        tour.assert_close(tour.numbers(call(given)), {k: v for k, v in want.items() if not k.endswith("n_dropped")})


WIDE_CALLS = {
    "fleiss_kappa": (ct.fleiss_kappa, True),
    "light_kappa": (ct.light_kappa, True),
    "krippendorff_alpha": (ct.krippendorff_alpha, True),
    "icc": (ct.icc, False),
    "cochran_q": (ct.cochran_q, False),
    "kr20": (ct.kr20, False),
    "repeated_anova": (ct.repeated_anova, False),
    "latent_class": (lambda ratings: ct.latent_class(n_classes=2, responses=ratings), True),
}


@pytest.mark.parametrize("library", range(len(LIBRARIES)))
@pytest.mark.parametrize("name", WIDE_CALLS)
def test_wide_frames_of_any_library_in_any_order(name, library):
    rng, (call, takes_text) = np.random.default_rng([library, len(name)]), WIDE_CALLS[name]
    marks = 1 * (rng.random((300, 5)) < np.where(rng.random((300, 1)) < 0.4, 0.8, 0.2))
    wide = pd.DataFrame(np.array(["no", "yes"])[marks] if takes_text else marks, columns=list("vwxyz"))
    want, got = call(marks), call(LIBRARIES[library](wide.iloc[rng.permutation(300), rng.permutation(5)]))
    figures = [field for field in ("estimate", "se", "statistic", "loglik", "epsilon_gg") if hasattr(want, field)]
    assert figures
    for field in figures:
        np.testing.assert_allclose(getattr(got, field), getattr(want, field), rtol=1e-6)


def paired_calls(rng):
    """By name: a function, and its arguments with an entry per row."""
    data = random_rows(rng).query("site == 0").dropna().assign(one=1.0)
    data.index = [f"row {i}" for i in data.index]
    X, y = data[["one", "dose"]], data["level"]
    return {
        "gee": (
            lambda y, X, **more: ct.gee(y, X, correlation="ar", **more).coef,
            {
                "y": y,
                "X": X,
                "groups": data["subject"],
                "time": data["visit"],
                "weights": data["weight"],
                "offset": data["odd"],
            },
        ),
        "working_likelihood": (
            lambda y, X, **more: ct.working_likelihood(y, X, order=1, **more).coef,
            {"y": data["high"], "X": X, "groups": data["subject"], "time": data["visit"]},
        ),
        "variance_components": (
            lambda y, X, who, weights: ct.variance_components(y, X, random=[who], weights=weights).variance,
            {"y": y, "X": X, "who": data["subject"], "weights": data["weight"]},
        ),
        "empirical_bayes": (
            lambda **given: ct.empirical_bayes(**given).coef,
            {"estimates": y, "variances": data["weight"], "X": X, "tau2_by": data["arm"]},
        ),
        "lowess": (lambda x, y: np.sort(ct.lowess(x, y)), {"x": data["dose"], "y": y}),
        "block_proportions": (
            lambda y, trials: ct.block_proportions(y, 10, trials=trials),
            {"y": data["grade"], "trials": data["second"] + 2},
        ),
        "design_variance": (
            ct.design_variance,
            {"variance": data[["dose", "weight"]], "counts": data[["weight", "dose"]] + 1, "importance": data["dose"]},
        ),
        "repeated_anova": (
            lambda y, between: ct.repeated_anova(y, between).between.statistic,
            {"y": data[["level", "dose", "weight"]], "between": data["arm"]},
        ),
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", paired_calls(np.random.default_rng(0)))
def test_labelled_arguments_are_paired_by_label(name, seed):
    rng = np.random.default_rng(seed)
    call, arguments = paired_calls(rng)[name]
    first, *others = arguments
    shuffled = {
        first: arguments[first],
        **{other: arguments[other].sample(frac=1, random_state=rng) for other in others},
    }
    np.testing.assert_allclose(call(**shuffled), call(**arguments), rtol=1e-6)
