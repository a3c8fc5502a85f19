"""Reading many raters' ratings: wide arrays, wide frames and long frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice
from .._core.runner import Runner
from .._core.status import warn
from .._core.types import Missing
from .._input.arrays import as_floats, has_labels
from .._input.whole_numbers import Coded, code_array
from ._layout import Kind, Ratings, Request, even_layout


def read_ratings(request: Request, kind: Kind, runner: Runner, *, common_levels: bool = False) -> Ratings:
    """`common_levels` says that the levels shape the result."""
    check_choice(request.missing, "missing", ("drop", "raise"))
    if (request.ratings is None) == (request.data is None):
        raise TypeError("give the ratings once, as ratings or as data")
    source = request.data if request.ratings is None else request.ratings
    columns = {"subject": request.subject, "rater": request.rater, "value": request.value}
    absent = [name for name, column in columns.items() if column is None]
    if absent and (request.rater is not None or request.value is not None):
        raise TypeError(f"a long frame needs subject, rater and value, but {' and '.join(absent)} is not given")
    if request.subject is None and request.by is None:
        source = _rows_as_frame(source)
        if not is_frame(source):
            return _from_array(source, kind, request.missing, runner)
    if not is_frame(source):
        raise TypeError(f"{'by' if request.subject is None else 'subject'} names a column, so ratings must be a frame")
    from .._input.frames import Frame
    from ._rating_frames import from_long_frame, from_wide_frame

    frame = Frame(source, request.missing, runner)
    return (from_wide_frame if absent else from_long_frame)(frame, request, kind, common_levels)


def _rows_as_frame(source: Any) -> Any:
    """A list of Series or of dicts has a subject in each, whose raters are matched by label."""
    if not (isinstance(source, list | tuple) and source and has_labels(source[0])):
        return source
    import pandas as pd

    if not all(isinstance(row, pd.Series | Mapping) for row in source):
        return source
    frame = pd.DataFrame(list(source))
    if isinstance(source[0], pd.Series) and frame.shape[1] > 2 * len(frame):
        warn(
            f"ratings is taken as {len(frame)} subjects with {frame.shape[1]} raters; "
            "if each Series is a rater, join them with pd.concat(ratings, axis=1)"
        )
    return frame


def is_frame(source: Any) -> bool:
    """Decides for arrays and lists without loading pandas."""
    if isinstance(source, np.ndarray | list | tuple):
        return False
    from .._input import frames

    return frames.is_frame(source)


def _from_array(source: Any, kind: Kind, missing: Missing, runner: Runner) -> Ratings:
    ndim = 3 if kind == "vectors" else 2
    coded = Coded(np.empty(0, np.int32), ())
    if kind == "labels":
        coded = code_array(source, "ratings", runner)
        values: np.ndarray = coded.codes
    else:
        values = as_floats(source, "ratings")
    if values.ndim < ndim:
        axes = "subjects, raters, behaviours" if kind == "vectors" else "subjects, raters"
        raise ValueError(f"ratings must have the shape (..., {axes}), not {values.shape}")
    if missing == "raise":
        from .._input.frames import refuse_missing

        refuse_missing(values < 0 if kind == "labels" else np.isnan(values), "ratings")
    batch = Batch(values.shape[:-ndim])
    n_subjects, n_raters = values.shape[-ndim:][:2]
    layout = even_layout(batch.size, n_subjects, n_raters)
    depth = values.shape[-1] if kind == "vectors" else 1
    return Ratings(batch, layout, values.reshape(-1), batch.integers(), coded.levels, coded.alphabetical, depth=depth)
