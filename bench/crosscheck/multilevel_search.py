"""A search for false OKs and false failures of the multilevel models, in batches of small, hard samples.

Run with ``python -m bench.crosscheck.multilevel_search [--problems N] [--seed S] [--tables N] [--pairs N]``.

- Linear fits meet a dense grid of variances, or with two random columns some hundreds of fits that each fix the
  shape of omega and so start elsewhere.
- Binomial fits with one random column meet SciPy's maximum of the likelihood on 1,601 evenly spaced nodes.
- Those with two meet the likelihood on 301 x 301 nodes at their estimate, and the fits of fixed shapes.
"""

import sys

import numpy as np
from scipy import optimize, special

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options

ARMS = np.array([[1.0, 0.0], [1.0, 1.0]])
BATCH = 100  # samples of one kind
LOGLIK_TOL = 0.01
#: Past this deviation or coefficient, the reference's maximum counts as one at infinity.
FAR = 40


def shapes(n_angles, ratios):
    """Covariance matrices of two columns, up to a factor."""
    for angle in np.linspace(0, np.pi, n_angles, endpoint=False):
        axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        yield from (axes * [1, ratio] @ axes.T for ratio in ratios)


def best_of(fit, covariances):
    """The highest log-likelihood of each sample, among the fits with each of these shapes."""
    return np.fmax.reduce([fit(covariance=[shape]).loglik for shape in covariances])


def grid_maximum(y, v, reml):
    """Of one estimate per unit, over 400 variances."""
    total = v + np.append(0, np.geomspace(1e-5, 1e5, 399))[:, None, None]
    precision = (1 / total).sum(-1)
    mean = (y / total).sum(-1) / precision
    deviance = (np.log(total) + (y - mean[..., None]) ** 2 / total).sum(-1) + reml * np.log(precision)
    return -(deviance.min(0) + (y.shape[-1] - reml) * np.log(2 * np.pi)) / 2


def search_linear(rng, kind):
    m, method = int(rng.choice([3, 4, 6, 10, 20])), str(rng.choice(["reml", "ml"]))
    s = {"one column": 1, "estimated level-1 variance": 4}.get(kind, 2)
    design = np.column_stack([np.ones(s), np.arange(s)])[:, : min(s, 2)]
    v = np.exp(rng.choice([0.3, 1, 2.5]) * rng.normal(size=(BATCH, m, s)))
    effects = rng.standard_t(3, (BATCH, m, design.shape[1])) * rng.choice([0, 0.5, 2], (BATCH, 1, design.shape[1]))
    y = effects @ design.T + np.sqrt(v) * rng.standard_t(rng.choice([3, 100]), v.shape)
    level1 = "estimated" if s == 4 else "known"
    if s == 4:
        y[:, 2:][rng.random((BATCH, m - 2, s)) < 0.3] = np.nan

    def fit(covariance):
        return ct.multilevel_linear(y, v, design, covariance=covariance, method=method, level1=level1, errors="ignore")

    ours = fit("diagonal" if kind == "diagonal" else "unstructured")
    if s == 1:
        best = grid_maximum(y[..., 0], v[..., 0], method == "reml")
    elif kind == "diagonal":
        best = best_of(fit, [np.diag([1, r]) for r in (0, *np.geomspace(1e-4, 1e4, 60))] + [np.diag([0, 1])])
    else:
        best = best_of(fit, shapes(40, [0, 0.003, 0.03, 0.3]))
    verdicts = np.where(best > ours.loglik + 1e-6, "FAULT: a higher maximum exists", "agree")
    return np.where(ours.ok, verdicts, "FAULT: the fit failed")


def draw_tables(rng, deviations):
    """Samples of two-arm trials that are small, and whose effects may dwarf the binomial error."""
    m, most = int(rng.choice([5, 10, 30])), int(rng.choice([1, 2, 5, 15]))
    sizes = rng.integers(1, most + 1, (BATCH, m, 2)) + (np.count_nonzero(deviations) > 1 or not deviations[0])
    coef = rng.normal([-1, 0.5], 1, (BATCH, 1, 2)) + rng.normal(size=(BATCH, m, 2)) * deviations
    events = rng.binomial(sizes, special.expit(coef @ ARMS.T))
    return np.stack([events, sizes - events], -1).astype(float)


def plain_loglik(tables, coef, root, n_nodes):
    """With effects ``root @ z``, by the trapezoid rule in z. The gradient is in `coef`, then in `root`."""
    axis = np.linspace(-8, 8, n_nodes)
    z = np.stack(np.meshgrid(*[axis] * root.shape[1]), -1).reshape(-1, root.shape[1])
    logit = (coef + z @ root.T) @ ARMS.T
    events, others = tables[..., 0], tables[..., 1]
    joint = events @ special.log_expit(logit).T + others @ special.log_expit(-logit).T
    joint += special.log_softmax(-(z * z).sum(1) / 2)
    top = joint.max(1, keepdims=True)
    mass = np.exp(joint - top)
    total = mass.sum(1, keepdims=True)
    score = ((mass / total).T @ events - (mass / total).T @ (events + others) * special.expit(logit)) @ ARMS
    constant = np.log(special.binom(events + others, events)).sum()
    return (np.log(total) + top).sum() + constant, score.sum(0), score.T @ z


def plain_maximum(tables, column):
    """The highest point that SciPy finds, and its parameters: the coefficients, then the deviation."""
    direction = np.eye(2)[:, [column]]

    def objective(x):
        value, by_coef, by_root = plain_loglik(tables, x[:2], x[2] * direction, 1601)
        return -value, -np.append(by_coef, by_root[column])

    options = {"jac": True, "bounds": [(-3 * FAR, 3 * FAR)] * 2 + [(0, 1.5 * FAR)], "tol": 1e-13}
    best = min((optimize.minimize(objective, [0, 0, start], **options) for start in (0.5, 8)), key=lambda end: end.fun)
    return -best.fun, best.x, objective


def judge_one_column(tables, column, fit):
    best, at, objective = plain_maximum(tables, column)
    # At a maximum that the data can tell from infinity, the likelihood falls in every direction.
    hessian = np.array([objective(at + 1e-4 * e)[1] - objective(at - 1e-4 * e)[1] for e in np.eye(3)]) / 2e-4
    finite = np.abs(at).max() < FAR and np.linalg.eigvalsh(hessian[:2, :2])[0] > 1e-5 and hessian[2, 2] > -1e-6
    if not fit.ok:
        if finite and np.linalg.eigvalsh(hessian)[0] > 1e-5:
            if fit.nodes == 100 and at[2] > 30:
                return "too steep for 100 nodes, with a deviation over 30"
            return f"FAULT: {fit.status.name}, but there is a maximum"
        return "rightly failed"
    if abs(fit.loglik - best) > LOGLIK_TOL:
        return "FAULT: loglik is not the maximum's"
    if not finite:
        return f"within {LOGLIK_TOL} of a maximum that is very far"
    se = np.sqrt(np.diag(np.linalg.pinv(hessian)))[:2]
    return "agree" if np.allclose(fit.se, se, rtol=0.05) else "agree, with a standard error over 5% off"


def search_one_column(rng):
    column = int(rng.integers(2))
    tables = draw_tables(rng, np.eye(2)[column] * rng.choice([0.5, 2, 4, 8]))
    fits = ct.multilevel_tables(tables, ARMS, random=[column], errors="ignore")
    return [judge_one_column(tables[i], column, fits[i]) for i in range(BATCH)]


def judge_two_columns(tables, fit, best):
    if not fit.ok:
        return fit.status.name
    values, vectors = np.linalg.eigh(fit.omega)
    root = vectors * np.sqrt(np.maximum(values, 0))
    if abs(plain_loglik(tables, fit.coef, root, 301 if values[1] < 100 else 901)[0] - fit.loglik) > LOGLIK_TOL:
        return "FAULT: loglik is off"
    return "FAULT: a higher maximum exists" if best > fit.loglik + 2 * LOGLIK_TOL else "agree"


def search_two_columns(rng):
    tables = draw_tables(rng, rng.choice([0.3, 1.5, 4], 2))

    def fit(**options):
        return ct.multilevel_tables(tables, ARMS, errors="ignore", **options)

    def along(shape):
        """A singular omega is one random column, which costs far less."""
        return ct.multilevel_tables(tables, ARMS @ shape, random=[0], errors="ignore").loglik

    turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in np.linspace(0, np.pi, 16, endpoint=False)]
    fits, best = fit(), np.fmax.reduce([*map(along, turns), fit(covariance="diagonal").loglik])
    return [judge_two_columns(tables[i], fits[i], best[i]) for i in range(BATCH)]


def main():
    args = read_options(
        __doc__,
        problems=4000,
        tables=(1000, "binomial samples with one random column"),
        pairs=(500, "binomial samples with two"),
    )
    searches = {
        f"linear, {kind}": (args.problems, lambda rng, kind=kind: search_linear(rng, kind))
        for kind in ("one column", "unstructured", "diagonal", "estimated level-1 variance")
    }
    searches["binomial, one column"] = args.tables, search_one_column
    searches["binomial, two columns"] = args.pairs, search_two_columns
    tally = Tally()
    for kind, (count, search) in searches.items():
        batches = [search(np.random.default_rng((args.seed, number))) for number in range(count // BATCH)]
        tally.note_all(kind, [str(verdict) for batch in batches for verdict in batch])
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
