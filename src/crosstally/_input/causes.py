"""Why a regression failed, in the user's terms. It is asked only of the few fits that a message names."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._core.status import Status
from .._core.types import Flags, Floats

#: What is left of a column of length 1 after the earlier ones are taken out, if it is a combination of them.
_COLLINEAR = 1e-9


def explain_rows(
    status: Status,
    columns: Mapping[str, np.ndarray],
    weights: Sequence[str],
    X: Floats,
    names: Sequence[str],
    used: Flags | None = None,
    basis: Floats | None = None,
) -> str | None:
    """`columns` are one fit's numbers and codes, by their titles, and `weights` the titles of those that weigh rows.

    `used` marks the free columns that it kept.
    """
    columns = {**columns, **{f"the term {name}": X[:, j] for j, name in enumerate(names)}}
    absent = {title: np.isnan(values) if values.dtype.kind == "f" else values < 0 for title, values in columns.items()}
    kept = ~np.logical_or.reduce([*absent.values(), *(columns[title] == 0 for title in weights)])
    if status == Status.TOO_FEW and not kept.any():
        empty = [title for title, flags in absent.items() if flags.all() and not title.startswith("the term")]
        return (
            "there are no rows"
            if not len(X)
            else f"{empty[0]} is missing in every row"
            if empty
            else "no row is complete"
        )
    infinite = [title for title, values in columns.items() if np.isinf(values[kept]).any()]
    if infinite:
        return f"{infinite[0]} is infinite in some row" if status == Status.INVALID else None
    negative = [title for title in weights if (columns[title][kept] < 0).any()]
    if negative and status == Status.INVALID:
        return f"{negative[0]} is negative in some row"
    return _name_collinear(X[kept], names, used, basis) if status == Status.SINGULAR else None


def _name_collinear(X: Floats, names: Sequence[str], used: Flags | None, basis: Floats | None) -> str | None:
    if basis is not None:
        X, names = X @ basis, [names[j] for j in np.abs(basis).argmax(axis=0)]
    if used is not None:
        X, names = X[:, used], [name for name, flag in zip(names, used, strict=True) if flag]
    if len(X) < X.shape[1] or not X.size:
        return None
    largest = np.abs(X).max(axis=0)
    if not largest.all():
        return f"the term {names[largest.argmin()]} is 0 in every row"
    X = X / largest
    r = np.asarray(np.linalg.qr(X / np.linalg.norm(X, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diagonal(r)) < _COLLINEAR)
    if not len(dependent):
        return None
    j = dependent[0]
    shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j]))
    others = [names[i] for i in np.flatnonzero(shares > 1e-6 * shares.max()).tolist()]
    if others == ["Intercept"]:
        return f"the term {names[j]} is the same in every row"
    return f"the term {names[j]} is collinear with {', '.join(others[:4])}{', ...' * (len(others) > 4)}"
