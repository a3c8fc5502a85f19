"""Why a fit of variance components failed, in the user's terms, where its columns do not show it."""

from collections.abc import Hashable

from .._core.status import Status
from .._core.types import Indices


def explain_fit(
    status: Status,
    components: tuple[Hashable, ...],
    method: str,
    min_rows: int,
    max_iter: int,
    n_free: int,
    confounded: int,
    *,
    n: int,
    n_levels: Indices,
    iterations: int,
) -> str | None:
    """`confounded` is the component that the kernel blames for SINGULAR, or -1."""
    if status == Status.TOO_FEW:
        return f"n is {n:,}, " + (f"below min_rows={min_rows}" if n < min_rows else f"for {n_free} coefficients")
    if status == Status.UNDEFINED:
        exact = "the fixed effects fit" if method in ("anova", "minque") else "the model fits"
        return f"{exact} the response exactly, or its variance is beyond the range of a double"
    if status == Status.NOT_CONVERGED:
        too_far = "the variances are too far apart for double precision"
        return f"max_iter={max_iter} was reached" if iterations == max_iter else too_far
    if status != Status.SINGULAR:
        return None
    if confounded < 0:
        too_many = (n - n_free) * (n - n_free + 1) // 2 <= (n_levels > 1).sum()
        return f"{n} rows are too few for this many variances" if too_many else None
    if n in n_levels:
        return f"the factor {components[n_levels.tolist().index(n)]!r} has one row per level, as the residual has"
    name = components[confounded]
    if confounded == len(n_levels):
        return "the factors and the fixed effects leave the residual no df"
    if method == "anova":
        return f"the factor {name!r} has no df after the terms before it; list outer factors first"
    twins = [other for other, count in zip(components, n_levels, strict=False) if count == n_levels[confounded]]
    others = " or ".join(repr(other) for other in twins if other != name) or "the other factors"
    return f"the factor {name!r} cannot be told apart from {others}, or from the fixed effects"
