"""Plain, slow formulas for the tests of observers and categories, for gamma, and for the delta method."""

import itertools

import numpy as np
from scipy import linalg, special


def delta_cov(function, table, *, rows_fixed=False):
    """The covariance of a function of counts, from central differences. It is called once, on a batch."""
    x = np.asarray(table, float)
    steps = np.eye(x.size).reshape(-1, *x.shape) * 1e-4 * x
    values = function(np.concatenate([x + steps, x - steps])).reshape(2, x.size, -1)
    flat = x.reshape(len(x) if rows_fixed else 1, -1)
    slopes = (values[0] - values[1]) / np.where(x == 0, 1, 2e-4 * x).reshape(-1, 1)
    return slopes.T @ linalg.block_diag(*(np.diag(row) - np.outer(row, row) / row.sum() for row in flat)) @ slopes


def conditional_kappas(tables):
    """Given the first rater, for tables (..., k, k)."""
    rows, columns, n = tables.sum(-1), tables.sum(-2), tables.sum((-2, -1))[..., None]
    with np.errstate(all="ignore"):
        return (n * np.diagonal(tables, 0, -2, -1) - rows * columns) / (rows * (n - columns))


def occasion_kappas(tables, k):
    """For tables (batch, k * k, ..., k * k)."""
    axes = range(1, tables.ndim)
    margins = np.stack([tables.sum(tuple(a for a in axes if a != t)) for t in axes], 1).reshape(len(tables), -1, k, k)
    shares = margins / margins.sum((2, 3), keepdims=True)
    chance = (shares.sum(2) * shares.sum(3)).sum(2)
    return (np.trace(shares, 0, 2, 3) - chance) / (1 - chance)


def light_by_category(ratings, levels):
    found = []
    for a, b in itertools.permutations(ratings.T, 2):
        table = np.array([[np.sum((a == i) & (b == j)) for j in levels] for i in levels], float)
        found.append(conditional_kappas(table))
    with np.errstate(invalid="ignore"):
        return np.nansum(found, 0) / np.isfinite(found).sum(0)


def homogeneity(table):
    """Q and its df, as the regression of ones on the differences between successive raters."""
    indicators = np.eye(len(table))[np.argwhere(table)]
    root = np.sqrt(table[table > 0])
    design = np.diff(indicators, axis=1).reshape(len(root), -1) * root[:, None]
    coef, _, rank, _ = np.linalg.lstsq(design, root, rcond=1e-10)
    return np.sum((design @ coef) ** 2), rank


def wilks(scores):
    n, _, depth = scores.shape
    centred = scores - scores.mean(1, keepdims=True)
    effects = centred.mean(0)
    residuals = (centred - effects).reshape(-1, depth)
    return np.linalg.det(residuals.T @ residuals) / np.linalg.det(residuals.T @ residuals + n * effects.T @ effects)


def gammas(tables):
    """For tables (batch, s, r), over all pairs of cells."""
    rows, columns = np.indices(tables.shape[1:]).reshape(2, -1)
    sign, x = (
        np.sign(np.subtract.outer(rows, rows) * np.subtract.outer(columns, columns)),
        tables.reshape(-1, len(rows)),
    )
    return ((x @ sign) * x).sum(1) / ((x @ abs(sign)) * x).sum(1)


def marginal_constraints(table, chance, model):
    """The matrix from a table to the chance cells of its margins, and the contrasts of their logs that are 0."""
    cells, k = np.argwhere(chance), len(chance)
    by_rater = np.eye(k)[cells]
    design = {
        "quasi-equiprobability": np.ones((len(cells), 1)),
        "symmetric-independence": by_rater.sum(1),
        "quasi-independence": by_rater.reshape(len(cells), -1),
    }[model]
    places = np.indices(table.shape).reshape(table.ndim, 1, -1)
    sums = (places == np.flatnonzero(chance)[:, None]).reshape(-1, table.size).astype(float)
    return sums, np.kron(np.eye(table.ndim), linalg.null_space(design.T).T)


def joint_fit(table, chance, model):
    """G2 and df for a table with no zeros, by Aitchison and Silvey's iteration."""
    sums, contrasts = marginal_constraints(table, chance, model)
    x = mean = table.ravel().astype(float)
    for _ in range(2000):
        slopes = contrasts / (sums @ mean) @ sums * mean
        free = x / mean - 1
        gap = contrasts @ np.log(sums @ mean) + slopes @ free
        step = free - np.linalg.solve(slopes / mean @ slopes.T, gap) @ slopes / mean
        mean = mean * np.exp(0.25 * step / max(1, abs(step).max()))
        if abs(step).max() < 1e-9:
            return 2 * special.rel_entr(x, mean).sum(), len(contrasts)
    return np.nan, len(contrasts)
