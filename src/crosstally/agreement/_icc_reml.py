"""Intraclass correlations from REML variance components, which keep incomplete subjects."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats, Indices
from .._input.groups import combine_labels
from .._input.labels import Labels
from ..variance._components import variance_components
from ._layout import Ratings

#: By the form's model: raters are absent, random or fixed.
_FORMULAS = {
    "1": "value ~ (1 | subject)",
    "2": "value ~ (1 | subject) + (1 | rater)",
    "3": "value ~ C(rater) + (1 | subject)",
}

CAUSES = {
    Status.TOO_FEW: "it needs two subjects, and more ratings than subjects or raters",
    Status.SINGULAR: "the raters cannot be told from the subjects or the error; if each has its own, use form 1",
    Status.UNDEFINED: "the ratings have no error, so the likelihood has no maximum",
}


def fit_components(found: Ratings, form: str, runner: Runner) -> tuple[Codes, dict[str, Any]]:
    """The status, and the fields of an `IccResult` that this method gives. `found` has no place for absent ratings."""
    layout, size = found.layout, found.batch.size
    assert layout.starts is not None and layout.raters is not None
    sizes, n_ratings = np.diff(layout.starts), np.diff(layout.starts[layout.spans])[:, 0]
    fit, rated = np.arange(size).repeat(n_ratings), np.append(0, (sizes > 0).cumsum())
    n_subjects = np.diff(rated[layout.spans])[:, 0]
    rater, n_raters = _within_fits(fit, layout.raters, size, layout.n_raters)
    rows = {"fit": fit, "subject": np.arange(len(sizes)).repeat(sizes), "rater": rater, "value": found.values}
    fits = variance_components(_FORMULAS[form[0]], rows, by="fit", errors="ignore", threads=runner.threads)
    runner.report_done(size)

    status, variance = np.full(size, Status.TOO_FEW, np.uint8), np.full((size, len(fits.components)), np.nan)
    status[n_ratings > 0], variance[n_ratings > 0] = fits.status, fits.variance
    status[((n_subjects < 2) | (n_raters < 2) | (n_ratings <= n_subjects)) & (status != Status.INVALID)] = (
        Status.TOO_FEW
    )
    k: Floats = n_ratings / np.maximum(n_subjects, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        estimate = variance[:, 0] / (variance[:, 0] + variance[:, 1:].sum(axis=1) / (k if form[-1] == "k" else 1))
    counts = {"n_subjects": n_subjects, "n_raters": n_raters, "n_dropped": layout.n_subjects - n_subjects}
    return status, {"estimate": estimate, "mean_ratings": k, **counts}


def _within_fits(fit: Indices, raters: np.ndarray, n_fits: int, n_raters: int) -> tuple[Indices, Indices]:
    """Raters counted from 0 in each fit, so that as fixed effects they need few columns; and how many each has."""
    pairs, (owners, _) = combine_labels([Labels(fit, pd.RangeIndex(n_fits)), Labels(raters, pd.RangeIndex(n_raters))])
    firsts = np.searchsorted(owners, np.arange(n_fits + 1))
    return pairs - firsts[fit], np.diff(firsts)
