"""Simulated raking problems, and their true status and defining equations by dense algebra."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import crosstally as ct


def random_problem(seed, number, sizes=(6, 15, 40, 200)):
    """A frame with the starting weights `w`, its targets, and bounds or None. Many have no solution."""
    rng = np.random.default_rng([seed, number])
    n, levels = rng.choice(sizes), rng.integers(2, 6, rng.integers(1, 6))
    common = rng.choice([0, 1, 3]) * rng.normal(size=n)
    cuts = [np.sort(rng.normal(size=k - 1)) for k in levels]
    data = pd.DataFrame({f"v{j}": np.digitize(common + rng.normal(size=n), own) for j, own in enumerate(cuts)})
    keys = list(data)
    if len(keys) > 2 and rng.random() < 0.3:
        keys = [("v0", "v1"), *keys[rng.integers(1, 3) :]]
    data["w"] = rng.lognormal(0, rng.choice([0.1, 1]), n) * (rng.random(n) > rng.choice([0, 0, 0.1]))
    ratio, kind = rng.lognormal(0, rng.choice([0.2, 1]), n), rng.integers(4)
    bounds = (rng.choice([0, 0.3, 0.6, 0.9]), rng.choice([1.2, 1.6, 3, np.inf])) if rng.random() < 0.6 else None
    if kind == 0:  # often on the edge of what can be met
        ratio = np.clip(ratio**3, *bounds) if bounds else ratio * (rng.random(n) < 0.6)
    wanted = data.assign(w=100 * data["w"] * ratio)
    data["w"] *= 100
    targets = {key: wanted.groupby(list(key) if isinstance(key, tuple) else key)["w"].sum() for key in keys}
    if kind == 1:
        moved = {key: own * rng.lognormal(0, 0.2, len(own)) for key, own in targets.items()}
        targets = {key: own * wanted["w"].sum() / own.sum() for key, own in moved.items()}
    return data, targets, bounds


def dense_design(data, targets):
    """The indicators of every label, rows by labels, and the labels' totals."""
    blocks = [
        np.eye(len(own))[own.index.get_indexer(data.set_index(list(key) if isinstance(key, tuple) else key).index)]
        for key, own in targets.items()
    ]
    return np.hstack(blocks), np.concatenate([own.to_numpy() for own in targets.values()])


def least_gap(X, totals, start, bounds):
    """The least error in the margins, over the total, that weights within the bounds can have."""
    (n, m), (low, high) = X.shape, bounds or (0, np.inf)
    scale = 1e3 / start.sum()
    limits = [(low * w, high * w if w else 0) for w in start * scale] + [(0, None)] * (2 * m)
    rows = np.hstack([X.T, np.eye(m), -np.eye(m)])
    return linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=rows, b_eq=totals * scale, bounds=limits).fun / 1e3


def has_raking_form(X, start, weights, bounds):
    """Whether some effects give every positive ratio as exp(x'effects), cut at the bounds."""
    (low, high), used = bounds or (0, np.inf), weights > 1e-7 * start
    X, logs = X[used], np.log(weights[used] / start[used])
    ratio = np.exp(logs)
    under, over = ratio < high * (1 - 1e-12), ratio > low * (1 + 1e-12)
    rows, sides = np.vstack([X[under], -X[over]]), np.r_[logs[under], -logs[over]] + 1e-6
    return not len(rows) or linprog(np.zeros(X.shape[1]), A_ub=rows, b_ub=sides, bounds=(None, None)).status == 0


def verdict(data, targets, bounds, fit):
    """What dense algebra makes of a fit; a fault of ours holds the word FAULT."""
    (X, totals), start = dense_design(data, targets), data["w"].to_numpy()
    if fit.iterations > 150:
        return "FAULT: it crawled"
    if not fit.ok:
        right = fit.status == ct.Status.INFEASIBLE and least_gap(X, totals, start, bounds) > 1e-10
        return "rightly infeasible" if right else f"FAULT: false {fit.status.name}"
    (low, high), used = bounds or (0, np.inf), start > 0
    ratio = fit.weights[used] / start[used]
    if not np.allclose(fit.weights @ X, totals, rtol=1e-7, atol=1e-9 * fit.weights.sum()):
        return "FAULT: the margins are missed"
    if ratio.min() < low * (1 - 1e-14) or ratio.max() > high * (1 + 1e-14) or fit.weights[~used].any():
        return "FAULT: a bound is passed"
    if not has_raking_form(X, start, fit.weights, bounds):
        return "FAULT: other weights than raking's"
    ratio = ratio[X[used] @ (totals == 0) == 0]
    room = min((ratio - low).min(initial=1), (high - ratio).min(initial=1))
    if (fit.status == ct.Status.OK and not ratio.all()) or (fit.status == ct.Status.BOUNDARY and room > 1e-6):
        return f"FAULT: wrongly {fit.status.name}"
    return fit.status.name
