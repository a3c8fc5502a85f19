"""lme4's random terms, such as ``(x | a/b)``, as they stand in a formula's text."""

import functools
import re
from collections.abc import Hashable
from typing import NamedTuple

from .spelling import split_at_bar

_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", re.DOTALL)
_NAME = r"`[^`]+`|[^`:/*+|(),~]+"
_AS_FACTOR = re.compile(rf"\b(?:C|factor|as\.factor)\(\s*({_NAME})\s*\)")


class Grouping(NamedTuple):
    """A factor with a level for each combination of some columns."""

    name: Hashable
    columns: tuple[Hashable, ...]


class BarredTerm(NamedTuple):
    #: As it was written, in its brackets.
    text: str
    #: The formula before the bar.
    effects: str
    #: False after a double bar.
    correlated: bool
    groupings: tuple[Grouping, ...]


@functools.lru_cache(maxsize=256)
def split_formula(formula: str) -> tuple[str, tuple[BarredTerm, ...]]:
    """The formula without its random terms, and those terms."""
    terms: list[BarredTerm] = []
    fixed, group, depth, barred = "", "", 0, False
    for match in _TOKEN.finditer(formula):
        token = match[0]
        group += token
        depth += (token in "([{") - (token in ")]}")
        barred |= depth == 1 and token == "|" and group[0] == "("
        if depth:
            continue
        if token == "|":
            raise ValueError(f"formula must have each random term in brackets, as in 'y ~ x + (1 | a)': {formula!r}")
        before, after = fixed.rstrip(), formula[match.end() :].lstrip()
        bracketed = group[0] == "(" and not re.search(r"[\w`]$", before)  # or it holds a function's arguments
        if bracketed and (found := (read_barred(group, "formula"),) if barred else _only_random(group[1:-1])):
            if not (before[-1:] in ("", "~", "+") and after[:1] in ("", "+", "-")):
                raise ValueError(f"formula must add the random term {group} to its right side with '+'")
            terms += found
            fixed = before[:-1] if before.endswith("+") else f"{before} 1"
        else:
            fixed += group
        group, barred = "", False
    return fixed + group, tuple(terms)


def _only_random(text: str) -> tuple[BarredTerm, ...]:
    """The terms within further brackets, if all are random. lme4 prints a double bar so."""
    fixed, terms = split_formula(text)
    return terms if fixed.strip() == "1" else ()


def read_barred(text: str, argument: str) -> BarredTerm:
    effects, bar, grouping = split_at_bar(text[1:-1])
    if not effects.strip():
        raise ValueError(f"{argument} has nothing before the bar of {text}; a random intercept is written (1 | a)")
    return BarredTerm(text, effects.strip(), bar == "|", read_groupings(grouping.strip(), argument))


def read_groupings(text: str, argument: str) -> tuple[Grouping, ...]:
    """``a:b`` is one factor, and ``a/b`` is a and then a:b. Any column is taken as labels, asked for or not."""
    text = _AS_FACTOR.sub(r"\1", text)
    if not re.fullmatch(rf"\s*({_NAME})(\s*[:/]\s*({_NAME}))*\s*", text):
        raise ValueError(f"{argument} has the grouping {text!r}, which is not columns joined by ':' or '/'")
    groupings, columns = [], []
    for name, joint in re.findall(rf"\s*({_NAME})\s*([:/]|$)", text):
        columns.append(name[1:-1] if name[0] == "`" else name.strip())
        if joint != ":":
            groupings.append(Grouping(":".join(columns), tuple(dict.fromkeys(columns))))
    return tuple(groupings)
