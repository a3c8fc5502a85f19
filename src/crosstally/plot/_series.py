"""Plots of longitudinal fits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._core.types import ColumnLike, FrameLike
from .._inference.distributions import normal_quantile
from ..longitudinal._autocorrelation import AutocorrelationResult, residual_autocorrelation
from ..longitudinal._lowess import lowess
from ..longitudinal._marginal import MarginalResult
from ._series_rows import match_rows
from ._style import BLUE, COLOURS, GREY, ORANGE, PALE, axes_or_new, label_ticks, legend_above, literal, one_fit

_MOST_LEGEND_TEXT = 50  # characters: with more, the column's name stands once, as the legend's title


def trajectories(
    fit: MarginalResult,
    data: FrameLike | None = None,
    *,
    time: ColumnLike,
    by: ColumnLike | None = None,
    frac: float = 2 / 3,
    ax: Axes | None = None,
) -> Axes:
    """A fit's mean over time, beside the observed means and their lowess smooth.

    Parameters
    ----------
    fit : one fit of `gee` or `working_likelihood`
    data : frame, optional
        The rows that were fitted, in any order; those of other keys are passed over. Without it, `time` and `by`
        have a value for each of the fit's rows.
    time : column name or array_like
        Numbers, dates, or labels, which are ordered as in `gee`.
    by : column name or array_like, optional
        A curve for each of its labels.
    frac : float
        The span of the smooth, which takes no robustness steps, since those distort binary data.
    ax : matplotlib.axes.Axes, optional
    """
    fit = one_fit(fit, MarginalResult, "gee or working_likelihood", "fit")
    observed, fitted, times, groups, response = match_rows(fit, data, time, by)
    kind = times.levels.dtype.kind
    places = times.levels.to_numpy() if kind in "iufM" else np.arange(len(times.levels))
    distances = ((times.levels - times.levels[0]).total_seconds() if kind == "M" else places).astype(float)

    ax = axes_or_new(ax)
    entries: list[tuple[Any, str]] = []
    for code, label in enumerate([None] if groups is None else groups.levels):
        rows = np.flatnonzero(~np.isnan(fitted) & (times.codes >= 0) & (groups is None or groups.codes == code))
        if not len(rows):
            continue
        present, at, counts = np.unique(times.codes[rows], return_inverse=True, return_counts=True)
        order, colour = np.argsort(np.asarray(distances)[present]), COLOURS[code % len(COLOURS)]
        means, model = (np.bincount(at, values[rows])[order] / counts[order] for values in (observed, fitted))
        smooth = lowess(np.asarray(distances)[present][order], means, frac=frac, iterations=0)
        x = places[present][order]
        ax.plot(x, means, "o", color=colour, markersize=3 if len(x) > 30 else 5, alpha=0.45, markeredgewidth=0)
        ax.plot(x, smooth, "--", color=colour, linewidth=1.3)
        (line,) = ax.plot(x, model, color=colour, linewidth=2)
        if groups is not None:
            entries.append((line, literal(label)))
    if kind not in "iufM":
        label_ticks(ax, "x", times.levels)
    shade = BLUE if groups is None else GREY
    styles = [(Line2D([], [], color=shade, marker="o", linestyle="", alpha=0.45), "Observed")]
    styles.append((Line2D([], [], color=shade, linestyle="--"), "Lowess"))
    styles.append((Line2D([], [], color=shade, linewidth=2), "Fitted"))
    named = [(line, f"{literal(by)} = {label}") for line, label in entries]
    brief = sum(len(label) for _, label in named) <= _MOST_LEGEND_TEXT
    legend_above(
        ax,
        named if brief and data is not None else entries,
        styles,
        title=None if brief or data is None else literal(by),
    )
    ax.set(xlabel="Time" if data is None else literal(time), ylabel=f"Mean {literal(response or 'response')}")
    return ax


def autocorrelation(
    result: AutocorrelationResult | MarginalResult, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each subject's residual autocorrelations by lag, and their mean.

    The band is where a subject with the median number of rows would mostly fall if its residuals were independent.

    Parameters
    ----------
    result : one result of `residual_autocorrelation`, or the fit to take it from
    level : float
        Of the band.
    ax : matplotlib.axes.Axes, optional
    """
    if isinstance(result, MarginalResult):
        result = residual_autocorrelation(result, errors="ignore")
    found = one_fit(result, AutocorrelationResult, "residual_autocorrelation")
    values, known = found.estimate, np.isfinite(found.estimate)
    lags, reach = np.arange(1, values.shape[1] + 1), normal_quantile(level) / np.sqrt(np.median(found.n[found.n > 0]))
    counts = known.sum(axis=0)
    means = np.sum(values, axis=0, where=known) / np.where(counts, counts, np.nan)

    ax = axes_or_new(ax)
    band = ax.axhspan(-reach, reach, color=PALE, alpha=0.6, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    spread = lags + np.linspace(-0.15, 0.15, len(values) + 2)[1:-1, None]
    (points,) = ax.plot(spread[known], values[known], "o", color=BLUE, markersize=4, alpha=0.6, markeredgewidth=0)
    mean = ax.hlines(means, lags - 0.25, lags + 0.25, color=ORANGE, linewidth=2.5)
    ax.set(xlim=(0.5, lags[-1] + 0.5), xlabel="Lag", ylabel="Autocorrelation of Pearson residuals")
    label_ticks(ax, "x", lags, lags)
    legend_above(ax, [(points, "Subject"), (mean, "Mean"), (band, f"{100 * level:g}% band under independence")])
    return ax
