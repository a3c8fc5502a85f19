"""The random terms of a call, from lme4's notation and from `random`, and the rows that they label."""

import functools
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.types import By, Missing
from .._input.frames import Frame, column_list, is_frame
from .._input.observations import Column, Observations, cross_columns, read_observations
from .._kernels import reml

#: Random factors in one model.
MAX_FACTORS = reml.MOST_COMPONENTS

RESIDUAL = "residual"

_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", re.DOTALL)
_NAME = r"`[^`]+`|[^`:/*+|(),~]+"
_AS_FACTOR = re.compile(rf"\b(?:C|factor|as\.factor)\(\s*({_NAME})\s*\)")


class Term(NamedTuple):
    """A random intercept for each combination of some columns."""

    name: Hashable
    columns: tuple[Hashable, ...]


def read_model(
    formula: Any, data: Any, *, random: Any, weights: Any, by: By, responses: Any, missing: Missing, runner: Runner
) -> tuple[Observations, dict[Hashable, Column]]:
    """The rows of a call, and each factor's labels by its name."""
    numbers = {"weights": weights, "offset": None}
    read = functools.partial(
        read_observations, numbers=numbers, by=by, responses=responses, missing=missing, runner=runner
    )
    if not isinstance(formula, str):
        if isinstance(data, str):
            raise TypeError("formula comes first, and then data")
        arrays = _named_arrays(random)
        _check_names(list(arrays))
        labels = {f"random[{name!r}]": values for name, values in arrays.items()}
        rows = read(formula, data, labels=labels)
        return rows, {name: _renamed(rows.labels[key], name) for name, key in zip(arrays, labels, strict=True)}

    frame = Frame(data, missing, runner)
    fixed, terms = split_formula(formula)
    terms += _listed_terms(random, frame)
    _check_names([term.name for term in terms])
    columns = dict.fromkeys(column for term in terms for column in term.columns)
    keys = {column: f"random factor {i}" for i, column in enumerate(columns, 1)}
    rows = read(fixed, frame, labels={key: column for column, key in keys.items()})
    return rows, {term.name: cross_columns([rows.labels[keys[column]] for column in term.columns]) for term in terms}


@functools.lru_cache(maxsize=256)
def split_formula(formula: str) -> tuple[str, tuple[Term, ...]]:
    """The formula without its terms such as ``(1 | a)``, and those terms."""
    fixed, group, terms, depth, barred = "", "", [], 0, False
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
        if barred and not re.search(r"[\w`]$", before):  # or it holds a function's arguments
            if not (before[-1:] in ("", "~", "+") and after[:1] in ("", "+", "-")):
                raise ValueError(f"formula must add the random term {group} to its right side with '+'")
            terms += _barred_terms(group, "formula")
            fixed = before[:-1] if before.endswith("+") else f"{before} 1"
        else:
            fixed += group
        group, barred = "", False
    return fixed + group, tuple(terms)


def _barred_terms(group: str, argument: str) -> list[Term]:
    effect, _, grouping = group[1:-1].partition("|")
    if effect.strip() != "1":
        raise ValueError(
            f"{argument} has the random slope {group}; only random intercepts such as (1 | a) can be fitted"
        )
    return _expand(grouping.removeprefix("|").strip(), argument)


def _listed_terms(random: Any, frame: Frame) -> tuple[Term, ...]:
    if random is None:
        return ()
    if isinstance(random, Mapping | set | frozenset):
        raise TypeError(f"with a frame, random must be a list of column names, not a {type(random).__name__}")
    terms = []
    for item in column_list(random):
        if not isinstance(item, Hashable):
            raise TypeError(f"with a frame, random must name columns, not hold a {type(item).__name__}")
        if not isinstance(item, str) or frame.holds(item):
            terms.append(Term(item, (item,)))
        elif "|" in item:  # as nlme and metafor write it: "~ 1 | a/b"
            text = item.strip().removeprefix("~").strip()
            terms += _barred_terms(text if text.startswith("(") else f"({text})", "random")
        else:
            terms += _expand(item, "random")
    return tuple(terms)


def _expand(text: Any, argument: str) -> list[Term]:
    """``a:b`` is one term, and ``a/b`` is a and then a:b. Any column is taken as a factor, asked for or not."""
    text = _AS_FACTOR.sub(r"\1", text)
    if not re.fullmatch(rf"\s*({_NAME})(\s*[:/]\s*({_NAME}))*\s*", text):
        raise ValueError(f"{argument} has the grouping {text!r}, which is not columns joined by ':' or '/'")
    terms, columns = [], []
    for name, joint in re.findall(rf"\s*({_NAME})\s*([:/]|$)", text):
        columns.append(name[1:-1] if name[0] == "`" else name.strip())
        if joint != ":":
            terms.append(Term(":".join(columns), tuple(dict.fromkeys(columns))))
    return terms


def _named_arrays(random: Any) -> dict[Hashable, Any]:
    if not isinstance(random, Mapping) and is_frame(random):
        random = {name: random[name] for name in Frame(random).columns}
    if isinstance(random, list | tuple):
        random = {f"z{i}": values for i, values in enumerate(random)}
    if random is not None and (not isinstance(random, Mapping) or any(values is None for values in random.values())):
        raise TypeError("with (y, X) arrays, random must be a list of label arrays, or a dict or frame of them")
    return dict(random or {})


def _check_names(names: list[Hashable]) -> None:
    if not names:
        raise ValueError("the model has no random factor: give random=, or a term such as (1 | a) in formula")
    check_limit(len(names), MAX_FACTORS, "random", "factors")
    for name in names:
        if [*names, RESIDUAL].count(name) > 1:
            raise ValueError(f"random and formula give the model two components named {name!r}")


def _renamed(column: Column, name: Hashable) -> Column:
    assert column.levels is not None
    return Column(column.values, column.starts, column.levels.rename(name))
