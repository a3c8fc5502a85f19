"""Why a fit of many raters failed, in terms of the user's raters and columns."""

from collections.abc import Callable, Hashable

import numpy as np

from .._core.status import Status
from .._core.types import Flags, Floats
from ._layout import Ratings


def explain_agreement(found: Ratings, fit: int, status: Status) -> str | None:
    """For the measures that take incomplete subjects."""
    if status == Status.TOO_FEW:
        return _no_ratings(found, fit) or "fewer than two subjects have two ratings"
    return "the ratings that can be compared are all the same" if status == Status.UNDEFINED else None


def explain_too_few_complete(found: Ratings, fit: int, n_complete: int, n_raters: int) -> str:
    n_subjects = found.layout.n_subjects[fit]
    if nothing := _no_ratings(found, fit):
        return nothing
    if n_raters < 2 or n_subjects < 2:
        return f"there is only one {'rater' if n_raters < 2 else 'subject'}"
    values, raters = _own_ratings(found, fit)
    own, places = np.unique(raters, return_inverse=True)
    rated = np.bincount(places, ~np.isnan(values).any(axis=1))
    return (
        f"{n_complete} of {n_subjects} subjects have a rating from each of the {n_raters} raters, "
        f"and {_rater(found, own[rated.argmin()])!r} rated {rated.min():.0f}"
    )


def name_wrong_value(found: Ratings, fit: int, is_wrong: Callable[[Floats], Flags]) -> str | None:
    """The first of a fit's values that `is_wrong`, with its rater or column."""
    values, raters = _own_ratings(found, fit)
    if values.dtype.kind == "i":
        values = np.append(np.asarray(found.levels, np.float64), np.nan)[values]
    wrong = np.argwhere(is_wrong(values))
    if not wrong.size:
        return None
    rating, behaviour = wrong[0]
    rater, value = _rater(found, raters[rating]), values[rating, behaviour]
    if found.value_names:
        return f"column {found.value_names[behaviour]!r} has {value:g} from rater {rater!r}"
    return f"{'rater' if found.rater_names is None else 'column'} {rater!r} has {value:g}"


def _own_ratings(found: Ratings, fit: int) -> tuple[np.ndarray, np.ndarray]:
    """A fit's values, (ratings, depth), and the rater of each."""
    layout = found.layout
    start, stop = layout.spans[fit] * layout.n_raters if layout.starts is None else layout.starts[layout.spans[fit]]
    values = found.values[start * found.depth : stop * found.depth].reshape(-1, found.depth)
    return values, np.arange(stop - start) % layout.n_raters if layout.raters is None else layout.raters[start:stop]


def _rater(found: Ratings, code: int) -> Hashable:
    return int(code) if found.rater_names is None else found.rater_names.tolist()[code]


def _no_ratings(found: Ratings, fit: int) -> str | None:
    if found.layout.starts is not None and found.n_dropped[fit] and not len(_own_ratings(found, fit)[0]):
        return f"each of its {found.n_dropped[fit]:,} rows lacks a subject, a rater or a value"
    if not found.layout.n_subjects[fit]:
        return "it has no rows"
    return None if found.layout.n_raters else "it has no raters"
