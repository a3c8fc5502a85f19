"""What the plots share: colours, axes, and labels that are drawn as they are written."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._core.results import Result

R = TypeVar("R", bound=Result)

# From Okabe and Ito's palette, whose colours stay apart under the common forms of colour blindness.
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"
COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY, PALE = "#666666", "#D9D9D9"

_MOST_TICKS = 40
_MOST_COLUMNS = 6
_LEGEND_ROOM = 1.1  # of the axes' width, which grows when the figure is laid out


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be a Matplotlib Axes, not {type(ax).__name__}")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return text.removesuffix(" 00:00:00").replace("$", r"\$")


def name_of(labels: Any, default: str) -> str:
    """The name of an Index, for an axis."""
    names = tuple(name for name in getattr(labels, "names", ()) if name is not None)
    return literal(names or default)


def label_ticks(ax: Axes, which: str, labels: Iterable[Any], positions: Any = None) -> None:
    """Label an axis with categories, thinned out if there are many and slanted if they would collide."""
    texts = [literal(label) for label in labels]
    positions = np.arange(len(texts)) if positions is None else np.asarray(positions)
    every = -(-len(texts) // _MOST_TICKS) or 1
    texts, positions = texts[::every], positions[::every]
    if which == "y":
        ax.set_yticks(positions, texts)
        return
    closest = np.diff(positions).min() / np.ptp(ax.get_xlim()) if len(texts) > 1 else 1
    crowded = max(map(len, texts), default=0) > 55 * closest
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(positions, texts, **slant)


def legend_above(ax: Axes, *sections: list[tuple[Any, str]], title: str | None = None) -> None:
    """A legend that cannot hide data, and fits the axes' width. If it takes several rows, each section starts one."""
    total, blank = sum(map(len, sections)), (Line2D([], [], linestyle=""), "")
    for n_columns in range(min(total, _MOST_COLUMNS), 0, -1):
        entries = [entry for own in sections for entry in own + [blank] * (-len(own) % n_columns * (n_columns < total))]
        by_column = [entry for column in range(n_columns) for entry in entries[column::n_columns]]
        legend = ax.legend(
            [handle for handle, _ in by_column],
            ["."] * len(by_column),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=n_columns,
            title=title,
            alignment="left",
            frameon=False,
            borderaxespad=0.2,
            columnspacing=1.2,
            handlelength=1.6,
        )
        # Set afterwards, since older Matplotlibs drop a label that starts with an underscore.
        for text, (_, label) in zip(legend.get_texts(), by_column, strict=True):
            text.set_text(label)
        if legend.get_window_extent().width <= _LEGEND_ROOM * ax.get_window_extent().width:
            return


def one_fit(result: Any, kinds: type[R] | tuple[type[R], ...], made_by: str, argument: str = "result") -> R:
    if not isinstance(result, kinds):
        raise TypeError(f"{argument} must come from {made_by}, not be a {type(result).__name__}")
    if result.batch_shape:
        raise ValueError(f"{argument} is a batch of shape {result.batch_shape}; plot one fit, {argument}[i]")
    if not result.ok:
        raise ValueError(f"{argument} has the status {result.status.name}, and nothing to plot")
    return result
