"""Why a Gaussian fit failed, in the user's terms, where its columns do not show it."""

from collections.abc import Sequence
from typing import NamedTuple

from .._core.status import Status
from .model import GaussianOptions, RandomTerm


class FailedFit(NamedTuple):
    n: int
    n_free: int
    #: The variances and covariances of the random terms.
    n_components: int
    n_levels: list[int]
    iterations: int
    #: The term that the kernel blames for SINGULAR; one past the last for the residual, and -1 for none.
    confounded: int
    known_variances: bool


def explain_fit(status: Status, fit: FailedFit, terms: Sequence[RandomTerm], options: GaussianOptions) -> str | None:
    if status == Status.TOO_FEW:
        few = f"below min_rows={options.min_rows}" if fit.n < options.min_rows else f"for {fit.n_free} coefficients"
        return f"n is {fit.n:,}, {few}"
    if status == Status.UNDEFINED:
        exact = "the fixed effects fit" if options.method in ("anova", "minque") else "the model fits"
        return f"{exact} the response exactly, or its variance is beyond the range of a double"
    if status == Status.NOT_CONVERGED:
        too_far = "the variances are too far apart for double precision"
        return f"max_iter={options.max_iter} was reached" if fit.iterations == options.max_iter else too_far
    return _explain_singular(fit, terms, options.method) if status == Status.SINGULAR else None


def _explain_singular(fit: FailedFit, terms: Sequence[RandomTerm], method: str) -> str | None:
    if fit.confounded < 0:
        contrasts = fit.n - fit.n_free
        too_many = contrasts * (contrasts + 1) // 2 < fit.n_components + (not fit.known_variances)
        return f"{fit.n} rows are too few for this many variances" if too_many else None
    if fit.n in fit.n_levels and not fit.known_variances:
        return f"the factor {terms[fit.n_levels.index(fit.n)].name!r} has one row per level, as the residual has"
    if fit.confounded == len(terms):
        crowded = [
            term.name
            for term, n_levels in zip(terms, fit.n_levels, strict=True)
            if n_levels * sum(len(other.columns) for other in terms if other.levels is term.levels) >= fit.n
        ]
        if crowded:
            return f"the factor {crowded[0]!r} has as many effects as there are rows, which leaves the residual no df"
        return "the factors and the fixed effects leave the residual no df"
    term, n_levels = terms[fit.confounded], fit.n_levels[fit.confounded]
    if method == "anova":
        return f"the factor {term.name!r} has no df after the terms before it; list outer factors first"
    if any(column is not None for other in terms if other.levels is term.levels for column in other.columns):
        return (
            f"the variances and covariances of {term.name!r} cannot all be told apart; a random column may repeat "
            "others, not vary within the levels, or be among the fixed effects level by level"
        )
    twins = [other.name for other, count in zip(terms, fit.n_levels, strict=True) if count == n_levels]
    others = " or ".join(repr(other) for other in twins if other != term.name) or "the other factors"
    return f"the factor {term.name!r} cannot be told apart from {others}, or from the fixed effects"
