"""The equations that define log-linear fits, raked tables and the agreement model, on a dense design matrix.

Each check raises AssertionError. The cells that must be zero come from SciPy's linear programming.
"""

import itertools

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import crosstally as ct

SQUARE_MODELS = ("symmetry", "quasi-symmetry", "symmetric-independence", "quasi-independence", "quasi-equiprobability")
CHANCE_MODELS = ("quasi-equiprobability", "symmetric-independence", "quasi-independence")


def design_matrix(shape, model):
    """A row per cell, and a column per entry of each margin."""
    cells = list(np.ndindex(*shape))

    def indicators(key):
        keys = [key(cell) for cell in cells]
        return np.array([[own == other for other in sorted(set(keys))] for own in keys], float)

    def margin(axes):
        return indicators(lambda cell: tuple(cell[axis] for axis in axes))

    if not isinstance(model, str):
        return np.hstack([margin(axes) for axes in model])
    one_way = [margin([axis]) for axis in range(len(shape))]
    if model == "symmetric-independence":
        return sum(one_way)
    if model.endswith("symmetry"):
        return np.hstack([indicators(lambda cell: tuple(sorted(cell))), *one_way * (model != "symmetry")])
    return np.hstack(one_way) if model.endswith("independence") else margin(range(len(shape) * (model == "saturated")))


def diagonal(shape):
    return np.array([len(set(cell)) == 1 for cell in np.ndindex(*shape)]).reshape(shape)


def is_extreme(*tables):
    """Whether fitted values may lie too far apart for double precision, so that NOT_CONVERGED is a fair answer."""
    return any(table.any() and table.max() > 1e8 * table[table > 0].min() for table in tables)


def rank(matrix):
    return np.linalg.matrix_rank(matrix) if matrix.size else 0


def reachable(matrix, totals, allowed):
    """The `allowed` cells that are positive in some table with a multiple of these totals."""
    n, found = allowed.sum(), np.zeros(len(matrix), bool)
    if n:
        # Each cell is a part of at most 1, which is rewarded, and a remainder.
        equations = np.column_stack([matrix[allowed].T, matrix[allowed].T, -totals])
        cost, bounds = np.r_[-np.ones(n), np.zeros(n + 1)], [(0, 1)] * n + [(0, None)] * (n + 1)
        found[allowed] = optimize.linprog(cost, A_eq=equations, b_eq=0 * totals, bounds=bounds).x[:n] > 0.5
    return found


def face(matrix, filled, allowed):
    return allowed if filled[allowed].all() else reachable(matrix, matrix[filled & allowed].sum(0), allowed)


def assert_in_span(matrix, values, atol=1e-6):
    if len(values):
        assert_allclose(matrix @ np.linalg.lstsq(matrix, values, rcond=1e-10)[0], values, rtol=0, atol=atol)


def check_statistics(fit, matrix, counts, fitted):
    """Over the cells that count, all of them positive in `fitted`."""
    assert fit.df == len(matrix) - rank(matrix)
    assert_allclose(fit.g2, 2 * special.kl_div(counts, fitted).sum(), rtol=1e-8, atol=1e-13 * counts.sum())
    assert_allclose(fit.pvalue, special.chdtrc(fit.df, fit.g2) if fit.df else 1, rtol=1e-9, atol=1e-290)


def check_loglinear(fit, table, model, exclude=False):
    off_diagonal = model in ("quasi-independence", "quasi-equiprobability")
    included = ~(exclude | (diagonal(table.shape) & off_diagonal)).ravel()
    matrix, counts, fitted = design_matrix(table.shape, model), table.ravel(), fit.fitted.ravel()
    if not (counts.any() and included.any()):
        assert fit.status == ct.Status.TOO_FEW
        return
    support = face(matrix, counts > 0, included)
    assert fit.status == (ct.Status.OK if (support == included).all() else ct.Status.BOUNDARY)
    assert_array_equal(included & (fitted > 0), support)
    assert_array_equal(fitted[~included], counts[~included])
    matrix, counts, fitted = matrix[support], counts[support], fitted[support]
    assert_allclose(fitted @ matrix, counts @ matrix, rtol=1e-9)
    assert_in_span(matrix, np.log(fitted))
    check_statistics(fit, matrix, counts, fitted)
    assert_allclose(fit.x2, ((counts - fitted) ** 2 / fitted).sum(), rtol=1e-8, atol=1e-13 * counts.sum())


def check_rake(fit, seed, source, margins):
    """The targets were the margins of `source`, which holds whole numbers."""
    matrix, seed, fitted = design_matrix(seed.shape, margins), seed.ravel(), fit.fitted.ravel()
    totals = source.ravel() @ matrix
    allowed = (seed > 0) & ~matrix[:, totals == 0].any(1)
    support = reachable(matrix, totals, allowed)
    if totals.any() and not support.any():
        assert fit.status == ct.Status.INFEASIBLE
        return
    assert fit.status == (ct.Status.OK if (support == allowed).all() else ct.Status.BOUNDARY)
    assert_array_equal(fitted > 0, support)
    assert_allclose(fitted @ matrix, totals, rtol=1e-8)
    assert_allclose(fit.gap, np.abs(fitted @ matrix - totals).max() / max(source.sum(), 1), atol=1e-14)
    assert_in_span(matrix[support], np.log(fitted[support] / seed[support]))


def check_agreement(fit, table, model, classes, constrain=True):
    """`classes` marks the cells of `agree` and of `systematic`."""
    matrix, counts, classes = design_matrix(table.shape, model), table.ravel(), classes.ravel()
    if not counts.any() or rank(matrix[~classes]) < rank(matrix):
        assert fit.status == (ct.Status.SINGULAR if counts.any() else ct.Status.TOO_FEW)
        return
    support = face(matrix, (counts > 0) & ~classes, np.ones(len(counts), bool))
    if not constrain and (face(matrix, counts > 0, ~classes) != support & ~classes).any():
        assert fit.status == ct.Status.NOT_CONVERGED
        return
    own, fitted, total = fit.by_cell.ravel(), fit.fitted.ravel(), counts.sum()
    free = own != 0 if constrain else classes
    held, chance = support & ~free, fitted - total * own
    assert fit.status == (ct.Status.OK if support.all() and (free == classes).all() else ct.Status.BOUNDARY)
    assert not own[~classes].any()
    assert_array_equal(fitted[free], counts[free])
    assert_allclose(chance[~support], 0, atol=1e-14 * total)
    assert_allclose(fitted[held] @ matrix[held], counts[held] @ matrix[held], rtol=1e-7)
    if constrain:
        assert (own >= 0).all()
        assert (fitted[classes] >= counts[classes] * (1 - 1e-7)).all()
    visible = held | (support & (chance > 1e-7 * counts))  # the subtraction above loses the others
    assert_in_span(matrix[visible], np.log(chance[visible]))
    check_statistics(fit, matrix[held], counts[held], fitted[held])
    assert_allclose(
        fit.probability + fit.systematic_probability + fit.disagreement, 1, atol=1e-7 * (1 + fit.disagreement)
    )
    # No move that keeps the held cells can lower the chance count in the free ones.
    slope = chance[free] @ matrix[free] / total
    if held.any():
        assert_in_span(matrix[held].T, slope, atol=1e-5 * max(1, slope.max()))


def random_model(rng, shape):
    """A named model or some margins."""
    if rng.random() < 0.4:
        return str(
            rng.choice(["equiprobability", "independence", "saturated", *SQUARE_MODELS * 2 * (len(set(shape)) == 1)])
        )
    return random_margins(rng, len(shape))


def random_margins(rng, ndim):
    margins = list(itertools.combinations(range(ndim), rng.integers(max(1, ndim - 2), ndim)))
    return [margin for margin in margins if rng.random() < 0.9] or margins


def random_shape(rng, square=False):
    ndim = rng.choice([2, 2, 3, 3, 4])
    lengths = rng.integers(2, {2: 7, 3: 5, 4: 4}[ndim], 1 if square or rng.random() < 0.5 else ndim)
    return tuple(np.broadcast_to(lengths, ndim).tolist())


def random_table(rng, shape):
    """Simulated counts, from nearly empty to large, and from even to very uneven."""
    spread = rng.choice([0.3, 1, 2.5])
    table = rng.poisson(rng.choice([0.3, 1, 4, 200]) * rng.lognormal(0, spread, shape))
    return table * (rng.random(shape) >= rng.choice([0, 0, 0.3, 0.5])).astype(float)


def dense_cmh(strata, row_scores=None, column_scores=None):
    """The statistic and df of a Cochran-Mantel-Haenszel test, from the covariance of all the cells."""
    _, r, c = strata.shape
    sides = [np.eye(k) if own is None else np.atleast_2d(own) for k, own in ((r, row_scores), (c, column_scores))]
    contrasts, deviation, cov = np.kron(*sides), np.zeros(r * c), np.zeros((r * c, r * c))
    for table in strata[strata.sum((1, 2)) >= 2]:
        n, p, q = table.sum(), table.sum(1) / table.sum(), table.sum(0) / table.sum()
        deviation += (table - n * np.outer(p, q)).ravel()
        cov += n * n / (n - 1) * np.kron(np.diag(p) - np.outer(p, p), np.diag(q) - np.outer(q, q))
    values, vectors = np.linalg.eigh(contrasts @ cov @ contrasts.T)
    kept = values > 1e-9  # for whole counts of ordinary size
    return np.sum((vectors.T @ contrasts @ deviation)[kept] ** 2 / values[kept]), kept.sum()
