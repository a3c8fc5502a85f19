"""How many of a latent class model's parameters are redundant: their number less the model's generic rank.

That is the rank of the Jacobian of the cells' probabilities at a point in general position. It depends on the levels,
the classes and what is fixed, and not on the data.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from .._core.types import Flags, Floats, Indices

#: The most parameters whose Jacobian is formed. Past that only the bound of `_redundant_in_matrix` is applied.
MAX_RANKED = 2_000

# A singular value over the largest. Those of a generic Jacobian stay far above it, and rounding far below.
_RANK_TOL = 1e-10
# Fixed probabilities that leave less than this leave nothing free, as in the kernel.
_NO_MASS = 1e-12
# The first items that are tried alone.
_FIRST_ITEMS = 16
# The summed variance of a random row's weights over the items. More reaches higher interactions, and spreads the
# products over more powers of ten.
_ROW_VARIANCE = 8.0


def count_redundant(fixed: Floats, first_slot: Indices, is_level: Flags) -> Indices:
    """For each row of `is_level`, ``(fits, slots)``. `fixed` is ``(slots, classes)``, with NaN where free."""
    if not len(is_level):
        return np.zeros(0, np.int64)
    all_free = bool(np.isnan(fixed).all())
    kinds: np.ndarray = is_level[:1] if (is_level == is_level[0]).all() else is_level
    if all_free:  # only the numbers of levels matter, in any order
        running = np.pad(kinds.cumsum(axis=1), ((0, 0), (1, 0)))
        kinds = np.sort(np.diff(running[:, first_slot]), axis=1)
    kind_of = np.zeros(len(is_level), np.int64)
    if len(kinds) > 1:
        kinds, kind_of = np.unique(kinds, axis=0, return_inverse=True)
    if all_free:
        found = [redundant_when_free(tuple(kind[kind > 1].tolist()), fixed.shape[1]) for kind in kinds]
    else:
        found = [_redundant(_items(fixed, first_slot, kind), fixed.shape[1]) for kind in kinds]
    return np.array(found, np.int64)[kind_of.ravel()]


@lru_cache(maxsize=1024)
def redundant_when_free(n_levels: tuple[int, ...], n_classes: int) -> int:
    """With nothing fixed, and no more parameters than cells less one."""
    if n_classes == 1 or _meets_kruskal(n_levels, n_classes):
        return 0
    # The classes span no more dimensions of an item than there are classes, and further levels add no redundancy.
    capped = [min(n, n_classes) for n in n_levels]
    if len(capped) == 2 or n_classes * (sum(capped) - len(capped) + 1) > MAX_RANKED:
        return _redundant_in_matrix(n_levels, n_classes)
    return _redundant([np.full((n_classes, n), np.nan) for n in capped], n_classes)


def _meets_kruskal(n_levels: Sequence[int], n_classes: int) -> bool:
    """Kruskal's condition for a unique decomposition, on the items dealt into three groups of like size."""
    cells = [1, 1, 1]
    for n in sorted(n_levels, reverse=True):
        cells[0] = min(cells[0] * n, n_classes)
        cells.sort()
    return sum(cells) >= 2 * n_classes + 2


def _redundant_in_matrix(n_levels: Sequence[int], n_classes: int) -> int:
    """The largest item against all others is a matrix of rank `n_classes`, whose dimension bounds the model's."""
    rows = max(n_levels)
    columns = math.prod(n_levels) // rows
    rank = min(n_classes, rows, columns)
    return max(n_classes * (sum(n_levels) - len(n_levels) + 1) - rank * (rows + columns - rank), 0)


def _items(fixed: Floats, first_slot: Indices, is_level: Flags) -> list[Floats]:
    """Each answered item's probabilities, classes by levels, with NaN where they are parameters."""
    items = []
    for low, high in pairwise(first_slot):
        if is_level[low:high].any():
            item = fixed[low:high].T.copy()
            free, mass = np.isnan(item), 1 - np.nansum(item, axis=1, keepdims=True)
            estimated = free & is_level[low:high] & (mass >= _NO_MASS)
            even = np.where(estimated.any(axis=1, keepdims=True), 0, mass / np.maximum(free.sum(axis=1)[:, None], 1))
            items.append(np.where(free & ~estimated, even, item))
    return items


def _redundant(items: list[Floats], n_classes: int) -> int:
    """A model is identified if some of its items are, since they tell the classes apart for all the others."""
    n_items = _FIRST_ITEMS
    while True:
        some = items[:n_items]
        if sum(np.isnan(item).sum() - np.isnan(item).any(axis=1).sum() for item in some) + n_classes > MAX_RANKED:
            return 0
        jacobian = _jacobian(some, n_classes)
        values = np.linalg.svd(jacobian, compute_uv=False)
        redundant = jacobian.shape[1] - int(np.count_nonzero(values > _RANK_TOL * values[0]))
        if not redundant or n_items >= len(items):
            return redundant
        n_items *= 4


def _jacobian(items: list[Floats], n_classes: int) -> Floats:
    """A column per parameter, and one for the table's total.

    The cells are too many to be its rows. A row is a random weighted sum of them instead, with a product of weights
    over the items, so that each class's sum is a product too. The point need not lie among the probabilities, since
    the Jacobian is a polynomial; one far outside sets the classes well apart.
    """
    rng = np.random.default_rng(0)
    n_rows = 2 * (n_classes + sum(int(np.isnan(item).sum()) for item in items)) + 10
    spread = min(1.0, math.sqrt(_ROW_VARIANCE / max(len(items), 1)))
    weights = [1 + spread * rng.normal(size=(n_rows, item.shape[1])) for item in items]
    sums = [weight @ _generic(item, rng).T for item, weight in zip(items, weights, strict=True)]
    products = np.prod([np.ones((n_rows, n_classes)), *sums], axis=0)
    columns = [products]
    for item, weight, own in zip(items, weights, sums, strict=True):
        for c, row in enumerate(item):
            free = np.flatnonzero(np.isnan(row))
            columns.append((weight[:, free[1:]] - weight[:, free[:1]]) * (products[:, [c]] / own[:, [c]]))
    jacobian = np.hstack(columns)
    for axis in (0, 1, 0):
        jacobian /= np.linalg.norm(jacobian, axis=axis, keepdims=True)
    return jacobian


def _generic(item: Floats, rng: np.random.Generator) -> Floats:
    """The item with random values, of either sign, in place of its NaN. Each class sums to 1."""
    free = np.isnan(item)
    filled = np.where(free, rng.normal(size=item.shape) / math.sqrt(item.shape[1]), item)
    return filled + free * (1 - filled.sum(axis=1, keepdims=True)) / np.maximum(free.sum(axis=1, keepdims=True), 1)
