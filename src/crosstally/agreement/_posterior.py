"""Small-sample limits for a statistic of a table: its quantiles over a Dirichlet posterior of the cells."""

import math
from collections.abc import Callable

import numpy as np

from .._core.checks import check_integer, check_number
from .._core.runner import Runner
from .._core.types import Flags, Floats, Indices
from .._inference.small_samples import FEW_CLUSTERS, asymptotic_note
from .._kernels import dirichlet

#: The limits of a 95% interval then move by about 0.06 standard errors from one seed to the next.
N_DRAWS = 2_000

#: The prior, in subjects: one who is agreed on, and a fifth per category, up to one, who is not. More disagreement
#: widens the interval of a perfect table, and less leaves a true 0.8 uncovered too often. Chosen by simulation.
_PRIOR_AGREEMENT = 1.0
_PRIOR_DISAGREEMENT = 0.2
_MOST_PRIOR_DISAGREEMENT = 1.0

#: The usual bar for an expected count.
_SMALL_COUNT = 5
#: Limits are NaN if the statistic fails in more than this share of the draws.
_MOST_FAILED = 0.01
#: Doubles of drawn tables that a thread holds at a time, unless one table is larger.
_HELD = 2**17

#: Takes drawn tables (fits, draws, cells) and those fits' positions, and gives (fits, draws), NaN where it fails.
Statistic = Callable[[Floats, Indices], Floats]


def check_seed(seed: int) -> int:
    return check_integer(seed, "seed", 0, 2**64 - 1)


def small_sample_notes(n_subjects: Floats, expected: Floats | None) -> list[str]:
    """What an asymptotic summary says of small tables. `expected` is (fits, cells), and failed fits have NaN."""
    some = " in some tables" if len(n_subjects) > 1 else ""
    if (n_subjects < FEW_CLUSTERS).any():
        return [asymptotic_note(f"there are fewer than {FEW_CLUSTERS} subjects{some}")]
    if expected is not None and ((expected > 0).sum(axis=1) > 2 * (expected >= _SMALL_COUNT).sum(axis=1)).any():
        return [asymptotic_note(f"most expected counts are below {_SMALL_COUNT}{some}")]
    return []


def prior_counts(agree: Flags, disagree: Flags, n_categories: Indices | int) -> Floats:
    """The prior, spread evenly over the cells of each mask, (fits, cells)."""
    doubt = np.minimum(_PRIOR_DISAGREEMENT * np.reshape(n_categories, (-1, 1)), _MOST_PRIOR_DISAGREEMENT)
    return _PRIOR_AGREEMENT * _evenly(agree) + doubt * _evenly(disagree)


def posterior_limits(
    tables: Floats,
    prior: Floats,
    estimate: Floats,
    statistic: Statistic,
    *,
    level: float,
    seed: int,
    cost: float,
    least: float = 0.0,
) -> Floats:
    """Equal-tailed limits, (fits, 2), widened where need be to hold the estimate. They are NaN where that is.

    `tables` is (fits, k, ..., k), and `prior` has flat cells. `cost` is the nanoseconds that `statistic` takes for
    one table. A drawn cell that is not empty is raised to `least`.
    """
    tail = (1 - check_number(level, "level", 0, 1, closed=False)) / 2
    good = np.flatnonzero(~np.isnan(estimate))
    limits, pool, n_cells = np.full((len(tables), 2), np.nan), _pool(seed), math.prod(tables.shape[1:])
    prior = np.broadcast_to(prior, (len(tables), n_cells))
    n_fits, n_draws = max(_HELD // (N_DRAWS * n_cells), 1), min(max(_HELD // n_cells, 8), N_DRAWS)

    def chunk(work: Floats, start: int, stop: int) -> None:
        for low in range(start, stop, n_fits):
            fits = good[low : min(low + n_fits, stop)]
            shapes, streams = tables[fits].reshape(-1, n_cells) + prior[fits], _streams(tables[fits])
            values = np.empty((len(fits), N_DRAWS))
            for first in range(0, N_DRAWS, n_draws):
                drawn = np.empty((len(fits), min(n_draws, N_DRAWS - first), n_cells))
                dirichlet.draw_tables(
                    work, pool=pool, shapes=shapes, streams=streams, first_draw=first, least=least, drawn=drawn
                )
                values[:, first : first + n_draws] = statistic(drawn, fits)
            limits[fits] = _quantiles(values, tail)

    drawing, work = dirichlet.needs(n_cells)
    Runner().run(chunk, len(good), cost=N_DRAWS * (cost + drawing), work=work, step=1)
    return np.column_stack([np.minimum(limits[:, 0], estimate), np.maximum(limits[:, 1], estimate)])


def _evenly(mask: Flags) -> Floats:
    return mask / np.maximum(mask.sum(axis=1, keepdims=True), 1)


def _pool(seed: int) -> Floats:
    rng, size = np.random.default_rng(seed), dirichlet.POOL_SIZE
    pool = np.vstack([rng.standard_normal(size), -rng.standard_exponential((2, size))])
    return np.pad(pool, ((0, 0), (0, dirichlet.POOL_OVERLAP)), "wrap")


def _streams(tables: Floats) -> Indices:
    """Each cell's stream of random numbers, (fits, cells).

    Categories are ranked by their counts, so that unused ones change no draw, and nor does their order unless they tie.
    """
    n, k, axes = len(tables), tables.shape[1], range(1, tables.ndim)
    margins = [tables.sum(tuple(other for other in axes if other != axis)) for axis in axes]
    diagonal = tables.reshape(n, -1)[:, :: sum(k**power for power in range(len(axes)))]
    ranks = np.lexsort([-key for key in (diagonal, *margins)]).argsort(axis=1)
    n_used = np.count_nonzero(sum(margins), axis=1)
    streams = ranks
    for _ in axes[1:]:
        streams = ((streams * n_used[:, None])[:, :, None] + ranks[:, None, :]).reshape(n, -1)
    return np.ascontiguousarray(streams, np.int64)


def _quantiles(values: Floats, tail: float) -> Floats:
    """Both tails of each row, whose failed draws are left out."""
    values.sort(axis=1)
    n = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    place = np.clip(np.array([tail, 1 - tail]) * (n + 1) - 1, 0, np.maximum(n - 1, 0))
    below, above = (np.take_along_axis(values, side(place).astype(np.int64), 1) for side in (np.floor, np.ceil))
    return np.where(n >= (1 - _MOST_FAILED) * N_DRAWS, below + place % 1 * (above - below), np.nan)
