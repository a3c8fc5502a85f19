"""Text labels that are blank, or probably not what was meant."""

import re
import unicodedata
from collections.abc import Hashable
from decimal import Decimal, InvalidOperation

import numpy as np

from .._core.runner import Runner
from .._core.status import warn
from .._core.types import Indices
from .._kernels.text import MARK_NON_ASCII
from .levels import TextLevels
from .text import screen

_MISSING_WORDS = frozenset({"na", "n/a", "#n/a", "nan", "null"})
_INVISIBLE = re.compile("[\x00-\x08\x0e-\x1b\u200b\ufeff]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)


def check_text(
    levels: TextLevels, firsts: Indices, argument: str, runner: Runner, *, nan_is_missing: bool = False
) -> list[int]:
    """Warn of doubtful labels, and give the positions of those that stand for a missing value.

    Group k has the levels [firsts[k], firsts[k + 1]), and only labels of one group can be alike.
    """
    marks = screen(levels, firsts, runner)
    if not marks.any():
        return []
    positions = np.arange(len(marks)) if (marks & MARK_NON_ASCII).any() else np.flatnonzero(marks)
    groups = np.searchsorted(firsts, positions, side="right").tolist()
    missing: list[int] = []
    words: list[str] = []
    alike: list[str] = []
    seen: dict[tuple[int, Hashable], str] = {}
    for position, group, label in zip(positions.tolist(), groups, levels.strings(positions), strict=True):
        folded = _fold(label)
        if not label.strip() or (nan_is_missing and label == "nan"):
            missing.append(position)
            continue
        if folded in _MISSING_WORDS and label not in words:
            words.append(label)
        first = seen.setdefault((group, _value(folded)), label)
        if first != label and not alike:
            alike = [first, label]
    if words:
        warn(
            f"{argument} has the label {', '.join(map(repr, words[:3]))}, which is kept as a label; "
            "if it means a missing value, replace it with None, or list it as one when reading the file"
        )
    if alike:
        warn(
            f"{argument} has labels that {_difference(*alike)}; they are kept apart, so make them equal if they are one"
        )
    return missing


def _fold(label: str) -> str:
    if not (label.isascii() and label.isprintable()):
        label = " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", label)).split())
    label = label.strip().lower()
    return label.removesuffix(".") or label


def _value(folded: str) -> Hashable:
    try:
        return Decimal(folded) if _NUMBER.fullmatch(folded) else folded
    except InvalidOperation:  # an exponent past all bounds
        return folded


def _difference(first: str, second: str) -> str:
    pair = [first, second]
    if first.strip().lower() == second.strip().lower():
        return f"differ only in case or outer spaces, such as {pair}"
    if _fold(first) == _fold(second) and not _NUMBER.fullmatch(_fold(first)) and first.isascii() and second.isascii():
        return f"differ only in case, spaces or a full stop, such as {pair}"
    if _fold(first) == _fold(second) and not (first.isascii() and second.isascii()):
        return f"differ only in their Unicode form, such as {first!r}, written {pair!a}"
    return f"spell one number in two ways, such as {pair}"
