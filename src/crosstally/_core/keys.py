"""The labels of the fits in a batch, and how to find a fit by them."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np

from .records import Record, record, shared
from .types import Flags, Index, Indices, PerFitCount

_KEYS_SHOWN = 5


@record
class Units(Record):
    """Labels along the last batch axis, which may differ from one key to the next."""

    #: Each fit's place in `labels`; -1 for padding, which is no fit at all.
    codes: PerFitCount
    labels: Index = shared()

    def n_axes(self, n_unkeyed_axes: int) -> int:
        """How many of the last axes they label: after several unstackings, one for each of their levels."""
        return self.labels.nlevels if self.labels.nlevels <= n_unkeyed_axes else 1


def named_key(keys: Index, position: int) -> tuple[tuple[Hashable, Any], ...]:
    """The key at a position, as a name and a plain Python value for each of its levels."""
    key = keys[position]
    parts = key if _has_levels(keys) else (key,)
    plain = (part.item() if isinstance(part, np.generic) else part for part in parts)
    return tuple(zip(keys.names, plain, strict=True))


def locate(keys: Index, wanted: Any) -> int | slice | Indices | Flags:
    """The position of a whole key, or the positions of a partial key, a list of keys or a slice of them."""
    if isinstance(wanted, slice):
        return keys.slice_indexer(wanted.start, wanted.stop, wanted.step)
    if isinstance(wanted, tuple | str | bytes) or not np.iterable(wanted):
        return _locate_one(keys, wanted)
    items: list[Any] = list(wanted)
    if items and all(isinstance(item, bool | np.bool_) for item in items) and keys.inferred_type != "boolean":
        if len(items) == len(keys):
            return _mask(keys, wanted)
        if not _has_levels(keys):
            raise KeyError(f"a mask needs an entry for each of the {len(keys):,} keys, not {len(items):,}")
    positions = np.arange(len(keys))
    return np.concatenate([positions[:0], *(np.atleast_1d(positions[_locate_one(keys, item)]) for item in items)])


def _has_levels(keys: Index) -> bool:
    return hasattr(keys, "levels")


def _mask(keys: Index, wanted: Any) -> Flags:
    """A Series that is labelled by the keys is matched to them."""
    if hasattr(wanted, "reindex") and keys.isin(wanted.index).all():
        wanted = wanted.reindex(keys)
    return np.asarray(wanted, bool)


def _locate_one(keys: Index, key: Any) -> int | slice | Flags:
    if not _has_levels(keys):
        try:
            return _find(keys, key)
        except KeyError:
            raise _no_such_key(keys, key) from None
    parts = key if isinstance(key, tuple) else (key,)
    if not 0 < len(parts) <= keys.nlevels:
        raise _no_such_key(keys, key)
    match, whole = np.ones(len(keys), bool), len(parts) == keys.nlevels
    for part, level, codes in zip(parts, keys.levels, keys.codes, strict=False):
        try:
            found = locate(level, part) if isinstance(part, slice | list) else _find(level, part)
        except KeyError:
            raise _no_such_key(keys, key) from None
        if isinstance(found, int):
            match &= codes == found
        else:
            match &= np.isin(codes, np.arange(len(level))[found])
            whole = False
    if not match.any():
        raise _no_such_key(keys, key)
    return int(match.argmax()) if whole and np.count_nonzero(match) == 1 else match


def _find(labels: Index, label: Any) -> int | slice | Flags:
    from pandas.errors import InvalidIndexError

    if labels.dtype.kind == "M" and type(label) is datetime.date:
        label = datetime.datetime.combine(label, datetime.time(), getattr(labels, "tz", None))
    try:
        found = labels.get_loc(label)
    except (TypeError, InvalidIndexError):
        raise KeyError(label) from None
    return int(found) if isinstance(found, np.integer) else found


def _no_such_key(keys: Index, key: Any) -> KeyError:
    listed = ", ".join([*map(repr, keys[:_KEYS_SHOWN].tolist()), *["..."][: len(keys) > _KEYS_SHOWN]])
    names = ", ".join(str(name) for name in keys.names if name is not None)
    return KeyError(f"no fit has the key {key!r}; the keys{f' ({names})' if names else ''} are {listed or 'none'}")
