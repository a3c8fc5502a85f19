"""One call of every estimator on simulated data, for the checks that hold for all of them.

``python -m tests.tour write FILE`` stores the answers, and ``compare FILE`` checks this machine's against them.
"""

import dataclasses
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import crosstally as ct


def array_calls(n=11):
    """By name, a function and an array with a batch axis of length n to call it on."""
    rng = np.random.RandomState(0)  # its stream is frozen across NumPy's versions
    square = rng.poisson(6, (n, 4, 4)) + 12 * np.eye(4)
    sparse = rng.poisson(0.9, (n, 4, 4)) + 5 * np.eye(4)
    cube = rng.poisson(5, (n, 2, 3, 3)).astype(float)
    chance = 1 / (1 + np.exp(-rng.normal([0, 0.6], 0.7, (n, 12, 2))))
    events = rng.binomial(40, chance)
    trials = np.stack([events, 40 - events], -1).astype(float)
    truth = rng.randint(0, 3, (n, 25, 1))
    ratings = np.where(rng.rand(n, 25, 4) < 0.6, truth, rng.randint(0, 3, (n, 25, 4))).astype(float)
    answers = (rng.rand(n, 300, 5) < np.where(rng.rand(n, 300, 1) < 0.4, 0.8, 0.25)).astype(float)
    subject, wave = np.divmod(np.arange(120), 4)
    X = np.column_stack([np.ones(120), rng.normal(size=120)])
    y = (
        0.5 * X[:, 1]
        + rng.normal(size=(n, 30))[:, subject]
        + rng.normal(size=(n, 4))[:, wave]
        + rng.normal(size=(n, 120))
    )
    binary, measures = (y > y.mean(axis=1, keepdims=True)).astype(float), y.reshape(n, 30, 4)
    occasions, variances = (
        rng.poisson(9, (n, 4, 4)) * np.outer([5, 1, 1, 5], [5, 1, 1, 5]),
        rng.uniform(0.2, 2, (n, 2, 3)),
    )
    slope = [[1, 0], [1, 1]]

    def pool(tables, **options):
        return ct.empirical_bayes(ct.log_odds_ratio(tables), **options)

    def latent(outcome, **options):
        return ct.latent_regression(outcome, X[:, 1] + np.cos(subject) + wave, 0.1 + 0.1 * wave, X, **options)

    def nested(tables, **options):
        fits = (ct.loglinear(tables, model, errors="ignore") for model in ("symmetry", "quasi-symmetry"))
        return ct.compare(*fits, **options)

    def autocorrelation(y, **options):
        return ct.residual_autocorrelation(ct.gee(y, X, groups=subject, errors="ignore"), 2, **options)

    def mixed(y, **options):
        design = {"x": X[:, 1], "subject": subject, "wave": wave}
        return ct.mixed_model("~ x + (x | subject) + (1 | wave)", design, responses=y, **options)

    return {
        "rake": (partial(ct.rake, targets={0: [1, 2, 3, 4], 1: [4, 3, 2, 1]}), square),
        "loglinear": (partial(ct.loglinear, model="quasi-independence"), square),
        "loglinear sparse": (partial(ct.loglinear, model="quasi-independence"), sparse),
        "loglinear three-way": (partial(ct.loglinear, model=[(0, 1), (0, 2), (1, 2)], ndim=3), cube),
        "loglinear exact": (partial(ct.loglinear, inference="small-sample", n_draws=99), sparse),
        "cell_tests": (ct.cell_tests, square),
        "compare": (nested, square),
        "log_odds_ratio": (ct.log_odds_ratio, trials[:, 0]),
        "log_risk_ratio": (ct.log_risk_ratio, trials[:, 0]),
        "risk_difference": (ct.risk_difference, trials[:, 0]),
        "mantel_haenszel": (ct.mantel_haenszel, trials),
        "mantel_haenszel of risks": (partial(ct.mantel_haenszel, measure="risk-difference"), trials),
        "cmh_test": (ct.cmh_test, cube),
        "wls": (partial(ct.wls, response="mean", design=np.ones((4, 1))), square),
        "kappa": (partial(ct.kappa, weights="linear"), square),
        "agreement_indices": (ct.agreement_indices, trials[:, 0]),
        "marginal_homogeneity": (ct.marginal_homogeneity, square),
        "agreement_model": (ct.agreement_model, square),
        "repeated_agreement": (ct.repeated_agreement, occasions),
        "repeated_agreement systematic": (
            partial(ct.repeated_agreement, systematic=np.tri(2, k=-1, dtype=bool), add=0.5),
            occasions,
        ),
        "marginal_homogeneity three-way": (partial(ct.marginal_homogeneity, ndim=3), cube[:, :, :2, :2]),
        "observer_manova": (ct.observer_manova, y.reshape(n, 15, 4, 2)),
        "wls log": (partial(ct.wls, response="log"), trials[:, 0]),
        "wls gamma": (partial(ct.wls, response="gamma"), square),
        "latent_class": (
            lambda x, **options: ct.latent_class(n_classes=2, responses=x, n_starts=3, **options),
            answers,
        ),
        "fleiss_kappa": (ct.fleiss_kappa, ratings),
        "multirater_kappa": (partial(ct.multirater_kappa, chance="conger", weights="linear"), ratings),
        "icc reml": (partial(ct.icc, method="reml"), measures),
        "light_kappa": (ct.light_kappa, ratings),
        "krippendorff_alpha": (partial(ct.krippendorff_alpha, level="ordinal"), ratings),
        "icc": (ct.icc, ratings),
        "cochran_q": (ct.cochran_q, answers),
        "kr20": (ct.kr20, answers),
        "bennett_test": (ct.bennett_test, answers[..., :4].reshape(n, 300, 2, 2)),
        "classification_consistency": (partial(ct.classification_consistency, n_items=5, cut=3), answers.sum(-1)),
        "lag_statistics": (ct.lag_statistics, square),
        "stationarity": (ct.stationarity, trials.reshape(n, 6, 2, 2, 2)),
        "empirical_bayes": (pool, trials),
        "latent_regression": (latent, y),
        "latent_regression constrained": (partial(latent, constraints="x1 = 0.5"), y),
        "multilevel_linear": (
            partial(ct.multilevel_linear, variance=None, level1="estimated", design=np.ones((4, 1))),
            measures,
        ),
        "multilevel_tables": (partial(ct.multilevel_tables, design=slope, random=[1]), trials),
        "multilevel_tables rigls": (partial(ct.multilevel_tables, design=slope, method="rigls"), trials),
        "variance_components": (
            lambda y, **options: ct.variance_components(y, X, random=[subject, wave], **options),
            y,
        ),
        "mixed_model": (mixed, y),
        "mixed_model poisson": (partial(mixed, family="poisson"), np.floor(np.exp(y / 2))),
        "allocate": (partial(ct.allocate, cost=[3, 2, 1], budget=60, integer=True), variances),
        "gee": (
            lambda y, **options: ct.gee(y, X, groups=subject, family="binomial", correlation="ar", **options),
            binary,
        ),
        "gee exponential": (lambda y, **options: ct.gee(y, X, groups=subject, correlation="exponential", **options), y),
        "gee ordinal": (
            lambda y, **options: ct.gee(y, X[:, 1:], groups=subject, family="ordinal", **options),
            binary + (y > 0),
        ),
        "working_likelihood": (
            lambda y, **options: ct.working_likelihood(y, X, groups=subject, order=1, **options),
            binary,
        ),
        "residual_autocorrelation": (autocorrelation, y),
        "repeated_anova": (partial(ct.repeated_anova, between=np.arange(30) % 2), measures),
    }


def clean_frame():
    """Three sites, each with 20 subjects seen on four visits."""
    rng = np.random.RandomState(1)
    site, subject, visit = np.indices((3, 20, 4)).reshape(3, -1)
    level = rng.normal(size=(3, 20))[site, subject] + rng.normal(size=240) + 0.4 * visit
    columns = {
        "site": np.array(["east", "north", "west"])[site],
        "subject": [f"s{i:02d}" for i in subject],
        "visit": visit + 1,
        "arm": np.array(["control", "treated"])[subject % 2],
        "dose": rng.randint(1, 5, 240),
        "weight": rng.uniform(0.5, 2, 240),
        "level": level,
        "high": (level > 0.6).astype(int),
        "odd": rng.randint(0, 2, 240),
        "grade": np.array(["a", "b", "c"])[np.digitize(level, [0, 1.2])],
    }
    return pd.DataFrame(columns)


def frame_calls(name=str):
    """By name, a function of ``data`` and ``by``. `name` gives what each column is called."""

    def long(function, value, **options):
        return partial(function, subject=name("subject"), rater=name("visit"), value=value, **options)

    def formula(response):
        return f"`{name(response)}` ~ `{name('dose')}` + `{name('arm')}`"

    panel = {"groups": name("subject"), "time": name("visit")}
    return {
        "tabulate": partial(ct.tabulate, columns=[name("grade"), name("high")], weights=name("weight")),
        "rake_weights": partial(
            ct.rake_weights,
            targets={name("odd"): {0: 0.48, 1: 0.52}, name("high"): {0: 0.55, 1: 0.45}},
            weights=name("weight"),
            bounds=(0.3, 3),
        ),
        "transitions": partial(ct.transitions, code=name("grade"), time=name("visit")),
        "fleiss_kappa": long(ct.fleiss_kappa, name("grade")),
        "multirater_kappa": long(ct.multirater_kappa, name("dose"), chance="gwet", weights="quadratic"),
        "latent_class": partial(
            ct.latent_class, n_classes=1, items=[name("high"), name("odd"), name("grade")], weights=name("weight")
        ),
        "light_kappa": long(ct.light_kappa, name("grade")),
        "krippendorff_alpha": long(ct.krippendorff_alpha, name("level"), level="interval"),
        "icc": long(ct.icc, name("level")),
        "cochran_q": long(ct.cochran_q, name("high")),
        "kr20": long(ct.kr20, name("high")),
        "observer_manova": long(ct.observer_manova, [name("level"), name("dose")]),
        "bennett_test": long(ct.bennett_test, [name("high"), name("odd")]),
        "variance_components": partial(
            ct.variance_components, formula("level"), random=[name("subject"), name("visit")], weights=name("weight")
        ),
        "mixed_model": partial(ct.mixed_model, f"{formula('level')} + (`{name('dose')}` | `{name('subject')}`)"),
        "mixed_model binomial": partial(
            ct.mixed_model, f"{formula('high')} + (1 | `{name('subject')}`)", family="binomial", nodes=5
        ),
        "gee": partial(ct.gee, formula("level"), correlation="ar", weights=name("weight"), **panel),
        "gee negative binomial": partial(ct.gee, formula("high"), family="negative-binomial", theta=2, **panel),
        "gee multinomial": partial(ct.gee, formula("grade"), family="multinomial", weights=name("weight"), **panel),
        "working_likelihood": partial(ct.working_likelihood, formula("high"), order=1, **panel),
        "repeated_anova": partial(
            ct.repeated_anova, value=name("level"), subject=name("subject"), within=name("visit"), between=name("arm")
        ),
        "repeated_anova factorial": partial(
            ct.repeated_anova,
            value=name("level"),
            subject=name("subject"),
            within=[name("visit")],
            between=[name("arm"), name("site")],
        ),
    }


def results():
    found = {name: function(array) for name, (function, array) in array_calls().items()}
    return found | {f"{name} by": call(data=clean_frame(), by="site") for name, call in frame_calls().items()}


def numbers(value, path=""):
    """The public numeric arrays in a result, by their path."""
    if dataclasses.is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if not f.name.startswith("_")}
    if isinstance(value, dict) and path.endswith(".omega"):  # its keys are the names of columns
        value = tuple(value.values())
    if isinstance(value, tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        return {key: array for name, item in value.items() for key, array in numbers(item, f"{path}.{name}").items()}
    return {path: value} if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" else {}


def assert_close(got, want):
    """Equal to the precision at which the fits stop; the paths' roundings may stop them a step apart."""
    for path, array in want.items():
        if not path.endswith("iterations"):
            np.testing.assert_allclose(got[path], array, rtol=1e-5, atol=1e-6, err_msg=path)


if __name__ == "__main__":
    answers, file = numbers(results()), Path(sys.argv[2])
    if sys.argv[1] == "write":
        file.write_bytes(pickle.dumps({path: array.tolist() for path, array in answers.items()}))
    else:
        assert_close(answers, pickle.loads(file.read_bytes()))
        print(f"{ct.show_config()['simd']}: {len(answers)} fields agree")
