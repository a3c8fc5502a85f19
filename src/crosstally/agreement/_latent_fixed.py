"""The fixed probabilities of a latent class model, by position or by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.types import Floats
from .._input.arrays import as_floats, has_labels
from .._input.whole_numbers import levels_index
from ._latent_input import Answers

#: How far fixed probabilities may be from summing to 1.
_SUM_TOL = 1e-8


def read_fixed(fixed: Any, n_classes: int, answers: Answers) -> Floats:
    """(slots, classes), with NaN where a probability is free."""
    first_slot = answers.first_slot
    table = np.full((first_slot[-1], n_classes), np.nan)
    classes = None
    for j, (argument, given) in _by_item(fixed, answers.items).items():
        if has_labels(given):
            given, classes = _on_levels(given, argument, answers, j, classes)
        block = table[first_slot[j] : first_slot[j + 1]]
        block[...] = _checked(as_floats(given, argument), block.T.shape, argument).T
    return table


def _by_item(fixed: Any, items: tuple[Any, ...]) -> dict[int, tuple[str, Any]]:
    """What is given for each item that has something, and its name for messages, by the item's position."""
    if fixed is None:
        return {}
    if isinstance(fixed, Mapping):
        for name in fixed:
            if name not in items:
                raise ValueError(f"fixed names {name!r}, which is not among the items {list(items[:30])}")
        return {j: (f"fixed[{name!r}]", fixed[name]) for j, name in enumerate(items) if fixed.get(name) is not None}
    if not isinstance(fixed, list | tuple | np.ndarray) or getattr(fixed, "ndim", 1) == 0 or len(fixed) != len(items):
        raise ValueError(
            f"fixed must be a list with None or a (classes, levels) array for each of the {len(items)} items, "
            "or a dict of those by item"
        )
    return {j: (f"fixed[{j}]", given) for j, given in enumerate(fixed) if given is not None}


def _on_levels(given: Any, argument: str, answers: Answers, item: int, classes: Any) -> tuple[Any, Any]:
    """A frame with a column for each of the item's levels, and its rows in the order of the `classes` seen so far."""
    import pandas as pd

    from .._input.alignment import is_default, reorder
    from .._input.wide import as_labelled

    frame = as_labelled(given, argument, label_columns=True)
    frame = frame.to_frame().T.reset_index(drop=True) if isinstance(frame, pd.Series) else frame
    levels = levels_index(answers.levels[item]).rename("level")  # with a name, 0 and 1 count as labels
    if frame.columns.inferred_type == "string" and levels.inferred_type != "string":
        frame = frame.rename(columns=dict(zip(levels.astype(str), levels, strict=True)))  # as Polars must spell them
    if isinstance(given, Mapping):
        frame = frame.rename_axis(columns="level")
    if answers.labelled or frame.columns.isin(levels).all():
        frame = reorder(frame, levels, argument, f"item {answers.items[item]!r}", axis=1, lacking="allow")
    if classes is None:
        return frame, None if is_default(frame.index) else frame.index
    return reorder(frame, classes, argument, "the classes in fixed", unrelated="warn"), classes


def _checked(given: Floats, shape: tuple[int, ...], argument: str) -> Floats:
    if given.shape != shape:
        raise ValueError(f"{argument} must have the shape {shape} of classes by levels, not {given.shape}")
    if ((given < 0) | (given > 1)).any():
        raise ValueError(f"{argument} must hold probabilities, or NaN where they are free")
    totals = np.nansum(given, axis=1)
    wrong = (totals > 1 + _SUM_TOL) | (~np.isnan(given).any(axis=1) & (totals < 1 - _SUM_TOL))
    if wrong.any():
        raise ValueError(f"each class in {argument} must sum to 1, but class {wrong.argmax()} has {totals[wrong][0]:g}")
    return given
