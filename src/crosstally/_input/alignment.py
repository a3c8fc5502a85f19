"""Where both sides have labels, labels decide. `align` is the one routine that applies that rule."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Indices
from .labels import find_labels


def is_default(index: pd.Index) -> bool:
    """Whether this is pandas' default index, 0 to n - 1 with no name."""
    if index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        return False
    return index.equals(pd.RangeIndex(len(index)))


def align(
    own: pd.Index | None,
    wanted: pd.Index | None,
    argument: str,
    other: str,
    *,
    lacking: Literal["refuse", "allow"] = "refuse",
    extra: Literal["refuse", "allow"] = "refuse",
    unrelated: Literal["refuse", "warn"] = "refuse",
) -> Indices | None:
    """For each label of `wanted`, its position in `own`; None where positions decide, or the labels are the same.

    Positions decide if either side has no labels. pandas' default index is none, unless the other side has those
    labels. The caller then checks the lengths.

    Parameters
    ----------
    argument, other
        What `own` and `wanted` belong to, for messages.
    lacking
        Whether `own` may lack a label of `wanted`, whose position is then -1.
    extra
        Whether `own` may have labels that `wanted` lacks.
    unrelated
        With "warn", two sides of one length that share no label are paired by position, with a warning.
    """
    if own is None or wanted is None or own is wanted:
        return None
    own = _in_order_of(own, wanted)
    if own.equals(wanted):
        return None
    if not own.is_unique:
        if is_default(wanted):
            return None
        twice = own[own.duplicated()].tolist()[0]
        raise ValueError(f"{argument} has the label {twice!r} twice, so it cannot be matched to {other}")
    positions = find_labels(own, wanted).astype(np.int64)
    absent = positions < 0
    stray = np.ones(len(own) + 1, bool)
    stray[positions] = False
    stray = stray[:-1]
    if len(own) == len(wanted) and (absent.any() or stray.any()):
        if is_default(own) or is_default(wanted):
            return None
        if absent.all() and unrelated == "warn":
            warn(
                f"{argument} and {other} share no label ({sample(own)} against {sample(wanted)}), so they are paired "
                "by position; give them the same labels, or pass an array to pair by position"
            )
            return None
    elif (is_default(own) and absent.any()) or (is_default(wanted) and absent.any()):
        return None
    if absent.any() and (lacking == "refuse" or absent.all()):
        raise ValueError(f"{argument} lacks the label {sample(wanted[absent])} of {other}; it has {sample(own)}")
    if stray.any() and extra == "refuse":
        raise ValueError(
            f"{argument} has the label {sample(own[stray])}, which {other} lacks; that has {sample(wanted)}"
        )
    return positions


def labels_of(thing: object) -> tuple[pd.Index, ...] | None:
    """The labels along each axis of a Series, a frame or a dict by label; None for anything else."""
    if isinstance(thing, pd.Series | pd.DataFrame):
        return tuple(thing.axes)
    return (pd.Index(list(thing)),) if isinstance(thing, Mapping) else None


def reorder(thing: Any, wanted: pd.Index | None, argument: str, other: str, *, axis: int = 0, **rules: Any) -> Any:
    """A Series or a frame with `axis` in the order of `wanted`; anything else, and what has no labels, as it is.

    A dict by label becomes a Series. `rules` are those of `align`, and a label that is lacking gets NaN.
    """
    if isinstance(thing, Mapping):
        thing = pd.Series(list(thing.values()), index=pd.Index(list(thing)))
    if not isinstance(thing, pd.Series | pd.DataFrame):
        return thing
    axis %= thing.ndim
    positions = align(thing.axes[axis], wanted, argument, other, **rules)
    if positions is None:
        return thing
    numbered = thing.set_axis(pd.RangeIndex(thing.shape[axis]), axis=axis)
    return numbered.reindex(positions, axis=axis).set_axis(wanted, axis=axis)


def pair_rows(arguments: Mapping[str, Any], axes: Mapping[str, int] | None = None) -> dict[str, Any]:
    """Arguments that have an entry per row, with those that have labels put in the order of the first such.

    `axes` gives the rows' axis in a frame, by argument; by default it is the last.
    """
    paired = dict(arguments)
    rows = {
        name: (axes or {}).get(name, -1) % thing.ndim
        for name, thing in arguments.items()
        if isinstance(thing, pd.Series | pd.DataFrame)
    }
    if len(rows) > 1:
        indexes = {name: arguments[name].axes[axis] for name, axis in rows.items()}
        first = next(iter(rows))
        for name, axis in rows.items():
            # An argument with the default index pairs by position with the first, unless a labelled one came between.
            lead = (
                first if not is_default(indexes[first]) or is_default(indexes[name]) else _first_labelled(paired, rows)
            )
            lead = first if lead == name else lead
            paired[name] = reorder(paired[name], paired[lead].axes[rows[lead]], name, lead, axis=axis, unrelated="warn")
    return paired


def column_names(thing: object) -> tuple[str, ...] | None:
    """The names that a frame or a named Series lends to coefficients; None unless they are distinct texts."""
    names: list[Hashable]
    if isinstance(thing, pd.Series):
        names = [thing.name]
    elif hasattr(thing, "column_names") and not isinstance(thing, pd.DataFrame):
        names = list(thing.column_names)
    else:
        names = list(getattr(thing, "columns", ()))
    texts = tuple(name for name in names if isinstance(name, str))
    return texts if texts and len(set(texts)) == len(names) else None


def sample(labels: pd.Index, most: int = 4) -> str:
    """A few labels, for a message."""
    return ", ".join([*map(repr, labels[:most].tolist()), *["..."][: len(labels) > most]]) or "none"


def _first_labelled(arguments: Mapping[str, Any], rows: Mapping[str, int]) -> str:
    return next(name for name, axis in rows.items() if not is_default(arguments[name].axes[axis]))


def _in_order_of(own: pd.Index, wanted: pd.Index) -> pd.Index:
    """The levels of a MultiIndex are matched by their names."""
    names = list(wanted.names)
    if own.nlevels > 1 and list(own.names) != names and set(own.names) == set(names) and len(set(names)) == len(names):
        return own.reorder_levels(names)
    return own
