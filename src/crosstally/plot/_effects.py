"""Plots of random effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._core.types import Flags, LabelsLike
from .._inference.distributions import normal_quantile
from .._input.alignment import align
from .._input.arrays import as_floats
from ..multilevel._pooling_result import EmpiricalBayesResult
from ..multilevel._results import MultilevelResult
from ._style import BLUE, GREY, ORANGE, axes_or_new, label_ticks, legend_above, name_of, one_fit


def forest(
    result: EmpiricalBayesResult | MultilevelResult,
    *,
    contrast: ArrayLike | None = None,
    labels: LabelsLike | Mapping[Any, Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each unit's own estimate beside its shrunken one, with intervals.

    Parameters
    ----------
    result : one fit of `empirical_bayes`, `multilevel_linear` or `multilevel_tables`
    contrast : array_like of shape (s,), optional
        For a multilevel fit, the weights of a unit's rows. With two rows it defaults to ``[-1, 1]``,
        the log odds ratio of a 2 x 2 table's second row against its first. The observed interval takes
        the rows as independent, and the shrunken values have none.
    labels : sequence, Series or dict, optional
        A name per unit; by default the units' own labels, or positions. A Series or a dict is matched
        to those labels. The padding of a fit from a batch is not drawn, and needs no name.
    level : float
    ax : matplotlib.axes.Axes, optional
    """
    fit: Any = one_fit(result, (EmpiricalBayesResult, MultilevelResult), "empirical_bayes or a multilevel model")
    own: Any
    shrunken: Any
    if isinstance(fit, EmpiricalBayesResult):
        own, shrunken, mean = (fit.estimates, fit.variances), (fit.posterior_mean, fit.posterior_var), fit.fitted
    else:
        own, shrunken, mean = _contrast(fit, contrast)
    shown, units = _shown_units(fit)
    own, shrunken, mean = np.asarray(own)[:, shown], np.asarray(shrunken)[:, shown], mean[shown]
    units = units if labels is None else _named(units, labels, shown)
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


def _shown_units(fit: EmpiricalBayesResult | MultilevelResult) -> tuple[Flags, pd.Index]:
    """Which places of the fit hold a unit, and the labels of those."""
    if fit._members is not None:
        shown = fit._members.codes >= 0
        return shown, fit._members.labels.take(fit._members.codes[shown])
    padding = fit._padding() if isinstance(fit, EmpiricalBayesResult) else np.isnan(fit.observed).all(axis=1)
    shown = ~np.asarray(padding)
    return shown, (pd.RangeIndex(len(shown)) if fit.units is None else fit.units)[shown]


def _named(units: pd.Index, labels: Any, shown: Flags) -> pd.Index:
    """The names that the user gave, for the units that are shown."""
    if isinstance(labels, Mapping):
        return pd.Index([labels.get(unit, unit) for unit in units.tolist()], tupleize_cols=False)
    name = getattr(labels, "name", None) or None
    names = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), name=name, tupleize_cols=False)
    if isinstance(labels, pd.Series) and (units.name is not None or units.dtype.kind != "i"):
        positions = align(labels.index, units, "labels", "the units", extra="allow", unrelated="warn")
        if positions is not None:
            return names.take(positions)
    if len(names) not in (len(units), len(shown)):
        raise ValueError(f"labels must name each of the {len(units)} units, but has {len(names)} entries")
    return names if len(names) == len(units) else names[shown]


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
