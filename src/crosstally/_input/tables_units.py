"""Batch axes whose labels differ from key to key, such as the studies of each outcome."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.keys import Units
from .._core.types import Indices, Shape, per_fit


class Layout(NamedTuple):
    """A new arrangement of a batch."""

    shape: Shape
    keys: pd.Index | None
    units: Units
    #: The flat positions of the tables in the old batch and in the new one. Padding has none.
    source: Indices
    target: Indices


def units_by_axis(units: Units | None, n_axes: int, keyed: bool) -> dict[int, Units]:
    """The labels of each batch axis that has some, with a code for every table."""
    if units is None or n_axes <= keyed:
        return {}
    labels = units.labels
    if not isinstance(labels, pd.MultiIndex) or units.n_axes(n_axes - keyed) == 1:
        return {n_axes - 1: units}
    return {
        n_axes - labels.nlevels + i: Units(codes=per_fit(np.append(codes, -1)[units.codes]), labels=level)
        for i, (level, codes) in enumerate(zip(labels.levels, labels.codes, strict=True))
    }


def crossed_units(parts: list[Units]) -> Units:
    """The reverse of `units_by_axis`."""
    if len(parts) == 1:
        return parts[0]
    present = np.logical_and.reduce([part.codes >= 0 for part in parts])
    distinct, inverse = np.unique([part.codes[present] for part in parts], axis=1, return_inverse=True)
    codes = np.full(present.shape, -1, np.int64)
    codes[present] = inverse.ravel()
    levels = [part.labels for part in parts]
    labels = pd.MultiIndex(levels=levels, codes=list(distinct), names=[level.name for level in levels])
    return Units(codes=per_fit(codes), labels=labels)


def unstacked(keys: pd.Index, key: Hashable, shape: Shape, units: Units | None) -> Layout:
    """Make one level of `keys` the last axis of a batch of `shape`."""
    level = _find_level(keys, key)
    if not keys.is_unique:
        raise ValueError(f"unstack needs distinct keys, but {keys[keys.duplicated()].tolist()[0]!r} stands twice")
    if isinstance(keys, pd.MultiIndex):
        others = [codes for i, codes in enumerate(keys.codes) if i != level] or [np.zeros(len(keys), int)]
        _, firsts, outer = np.unique(others, axis=1, return_index=True, return_inverse=True)
        used, inner = np.unique(keys.codes[level], return_inverse=True)
        labels = keys.levels[level][used]
        left = keys.droplevel(level)[firsts] if keys.nlevels > 1 else None
    else:
        outer, inner, labels, left = np.zeros(len(keys), np.int64), np.arange(len(keys)), keys, None

    source = np.arange(np.prod(shape, dtype=np.int64)) if units is None else np.flatnonzero(units.codes >= 0)
    first, *places = np.unravel_index(source, shape)
    group, lengths = outer.ravel()[first], list(shape[1:])
    labelled = {
        axis - 1: (own.labels, np.ravel(own.codes)[source])
        for axis, own in units_by_axis(units, len(shape), True).items()
    }
    labelled[len(places)] = labels, inner[first]
    places, lengths = [*places, first], [*lengths, 0]
    for axis, (own, codes) in labelled.items():
        places[axis] = _rank_within(group, codes, len(own))
        lengths[axis] = int(places[axis].max(initial=-1)) + 1
    if left is not None:
        places, lengths = [group, *places], [len(left), *lengths]
    target = np.ravel_multi_index(tuple(places), lengths) if len(source) else source

    def laid_out(codes: Indices) -> Indices:
        padded = np.full(lengths, -1, np.int64)
        padded.flat[target] = codes
        return padded

    parts = [Units(codes=per_fit(laid_out(codes)), labels=own) for own, codes in labelled.values()]
    return Layout(tuple(lengths), left, crossed_units(parts), source, target)


def _find_level(keys: pd.Index, key: Hashable) -> int:
    names = list(keys.names)
    if isinstance(key, Hashable) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise ValueError(f"key must name one level of the keys, {names}, not {key!r}")


def _rank_within(groups: Indices, codes: Indices, n_codes: int) -> Indices:
    """The place of each code among the distinct ones of its group."""
    pairs, inverse = np.unique(groups.astype(np.int64) * n_codes + codes, return_inverse=True)
    return inverse - np.searchsorted(pairs, groups.astype(np.int64) * n_codes)
