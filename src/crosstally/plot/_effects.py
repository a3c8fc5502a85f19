"""Plots of random effects."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._inference.distributions import normal_quantile
from .._input.arrays import as_floats
from ..multilevel._pooling_result import EmpiricalBayesResult
from ..multilevel._results import MultilevelResult
from ._style import BLUE, GREY, ORANGE, axes_or_new, label_ticks, legend_above, name_of, one_fit


def forest(
    result: Any, *, contrast: Any = None, labels: Any = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each unit's own estimate beside its shrunken one, with intervals.

    Parameters
    ----------
    result : one fit of `empirical_bayes`, `multilevel_linear` or `multilevel_tables`
    contrast : array_like of shape (s,), optional
        For a multilevel fit, the weights of a unit's rows. With two rows it defaults to ``[-1, 1]``,
        the log odds ratio of a 2 x 2 table. The observed interval takes the rows as independent, and
        the shrunken values have none.
    labels : sequence, optional
        A name per unit; by default the keys of the tables, or positions.
    level : float
    ax : matplotlib.axes.Axes, optional
    """
    fit: Any = one_fit(result, (EmpiricalBayesResult, MultilevelResult), "empirical_bayes or a multilevel model")
    if isinstance(fit, EmpiricalBayesResult):
        own, shrunken, mean = (fit.estimates, fit.variances), (fit.posterior_mean, fit.posterior_var), fit.fitted
    else:
        own, shrunken, mean = _contrast(fit, contrast)
    units = labels if labels is not None else getattr(fit, "units", None)
    units = range(len(mean)) if units is None else units
    if len(units) != len(mean):
        raise ValueError(f"labels must name each of the {len(mean)} units, but has {len(units)} entries")
    z, rows = normal_quantile(level), np.arange(len(mean))

    ax = axes_or_new(ax, (6.4, float(np.clip(1.4 + 0.28 * len(mean), 3, 11))))
    style: dict[str, Any] = {"markersize": 4.5, "elinewidth": 1.2}
    observed = ax.errorbar(own[0], rows - 0.17, xerr=z * np.sqrt(own[1]), fmt="o", color=GREY, mfc="white", **style)
    pooled = ax.errorbar(shrunken[0], rows + 0.17, xerr=z * np.sqrt(shrunken[1]), fmt="s", color=BLUE, **style)
    model = ax.vlines(mean, rows - 0.5, rows + 0.5, color=ORANGE, linewidth=1.2, zorder=1)
    ax.set(
        ylim=(len(mean) - 0.4, -0.6), xlabel=f"Estimate, with {100 * level:g}% interval", ylabel=name_of(units, "Unit")
    )
    label_ticks(ax, "y", units)
    legend_above(
        ax, [(observed, "Observed"), (pooled, "Shrunken"), (model, "Model mean")][: 2 + np.isfinite(mean).any()]
    )
    return ax


def _contrast(fit: MultilevelResult, contrast: Any) -> tuple[Any, Any, Any]:
    """The observed and the shrunken contrast, each with its variances, and no model mean."""
    m, s = fit.observed.shape
    weights = as_floats({1: [1], 2: [-1, 1]}.get(s, []) if contrast is None else contrast, "contrast")
    if weights.shape != (s,):
        raise ValueError(f"contrast must give a weight to each of a unit's {s} rows")
    used, unknown = weights != 0, np.full(m, np.nan)
    variances = np.full((m, s), fit.scale) if fit.observed_var is None else fit.observed_var
    own = fit.observed[:, used] @ weights[used], variances[:, used] @ weights[used] ** 2
    return own, (fit.fitted[:, used] @ weights[used], unknown), unknown
