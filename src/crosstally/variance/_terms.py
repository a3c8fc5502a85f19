"""The random terms of a call, from lme4's notation and from `random`, and the rows that they label."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import check_limit
from .._core.types import By, Missing
from .._input.frames import Frame, column_list
from .._input.groups import combine_labels
from .._input.labels import Labels
from .._input.observations import Column, Observations, read_observations
from .._kernels import reml

#: Random factors in one model.
MAX_FACTORS = reml.MOST_COMPONENTS

RESIDUAL = "residual"

_TOKEN = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", re.DOTALL)
_NAME = r"`[^`]+`|[^`:/*+|(),~]+"


@dataclass(frozen=True)
class Term:
    """A random intercept for each combination of some columns."""

    name: Hashable
    columns: tuple[Hashable, ...]


def read_model(
    formula: Any, data: Any, random: Any, weights: Any, by: By, missing: Missing
) -> tuple[Observations, dict[Hashable, Column]]:
    """The rows of a call, and each factor's labels by its name."""
    if not isinstance(formula, str):
        arrays = _named_arrays(random)
        _check_names(list(arrays))
        labels = {f"random[{name!r}]": values for name, values in arrays.items()}
        rows = read_observations(formula, data, numbers={"weights": weights}, labels=labels, by=by, missing=missing)
        return rows, {name: _renamed(rows.labels[key], name) for name, key in zip(arrays, labels, strict=True)}

    fixed, terms = split_formula(formula)
    terms += _listed_terms(random, Frame(data).columns)
    _check_names([term.name for term in terms])
    columns = dict.fromkeys(column for term in terms for column in term.columns)
    keys = {column: f"random factor {i}" for i, column in enumerate(columns, 1)}
    labels = {key: column for column, key in keys.items()}
    rows = read_observations(fixed, data, numbers={"weights": weights}, labels=labels, by=by, missing=missing)
    return rows, {term.name: _crossed([rows.labels[keys[column]] for column in term.columns]) for term in terms}


def split_formula(formula: str) -> tuple[str, list[Term]]:
    """The formula without its terms such as ``(1 | a)``, and those terms."""
    fixed, group, terms, depth, barred = "", "", [], 0, False
    for match in _TOKEN.finditer(formula):
        token = match[0]
        group += token
        depth += (token in "([{") - (token in ")]}")
        barred |= depth == 1 and token == "|" and group[0] == "("
        if depth:
            continue
        before, after = fixed.rstrip(), formula[match.end() :].lstrip()
        if barred and not re.search(r"[\w`]$", before):  # or it holds a function's arguments
            if not (before.endswith(("~", "+")) and after[:1] in ("", "+", "-")):
                raise ValueError(f"formula must add the random term {group} to its right side with '+'")
            terms += _barred_terms(group)
            fixed = before[:-1] if before.endswith("+") else f"{before} 1"
        else:
            fixed += group
        group, barred = "", False
    return fixed + group, terms


def _barred_terms(group: str) -> list[Term]:
    effect, _, grouping = group[1:-1].partition("|")
    if effect.strip() != "1":
        raise ValueError(f"formula has the random slope {group}; only random intercepts such as (1 | a) can be fitted")
    return _expand(grouping.removeprefix("|").strip(), "formula")


def _listed_terms(random: Any, columns: list[Hashable]) -> list[Term]:
    if isinstance(random, Mapping | set | frozenset):
        raise TypeError(f"with a frame, random must be a list of column names, not a {type(random).__name__}")
    terms = []
    for item in column_list(random):
        if not isinstance(item, Hashable):
            raise TypeError(f"with a frame, random must name columns, not hold a {type(item).__name__}")
        is_term = isinstance(item, str) and item not in columns
        terms += _expand(item, "random") if is_term else [Term(item, (item,))]
    return terms


def _expand(text: Any, argument: str) -> list[Term]:
    """``a:b`` is one term, and ``a/b`` is a and then a:b."""
    if not re.fullmatch(rf"\s*({_NAME})(\s*[:/]\s*({_NAME}))*\s*", text):
        raise ValueError(f"{argument} has the grouping {text!r}, which is not columns joined by ':' or '/'")
    terms, columns = [], []
    for name, joint in re.findall(rf"\s*({_NAME})\s*([:/]|$)", text):
        columns.append(name[1:-1] if name[0] == "`" else name.strip())
        if joint != ":":
            terms.append(Term(":".join(columns), tuple(dict.fromkeys(columns))))
    return terms


def _named_arrays(random: Any) -> dict[Hashable, Any]:
    if isinstance(random, list | tuple):
        random = {f"z{i}": values for i, values in enumerate(random)}
    if random is not None and (not isinstance(random, Mapping) or any(values is None for values in random.values())):
        raise TypeError("with (y, X) arrays, random must be a list of label arrays, or a dict of them by name")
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


def _crossed(columns: list[Column]) -> Column:
    if len(columns) == 1:
        return columns[0]
    labels = [Labels(column.values, column.levels) for column in columns]
    codes, members = combine_labels(labels)
    levels = [found.levels for found in labels]
    index = pd.MultiIndex(levels, members, names=[level.name for level in levels], verify_integrity=False)
    return Column(np.ascontiguousarray(codes), columns[0].starts, index)
