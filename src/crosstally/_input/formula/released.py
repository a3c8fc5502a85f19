"""The terms of a result of format 1, which held formulaic's own specification, as today's.

Their expressions keep the meaning that they had in the fit, so that predictions go with the coefficients.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from ..._core.records import stored
from ..._core.types import Flags
from ..labels import Labels, plain_index
from .expressions import Expression, column_expression, read_expression
from .functions import NAMES, Declared
from .structure import Block, Coding, Factor, code_factor, name_terms
from .values import Categories
from .variables import Panel, Variable


@stored
@dataclass(frozen=True)
class FormulaicExpression(Expression):
    """Its source is formulaic's, and so is the layout of its state."""

    @property
    def declares(self) -> None:
        return None

    def evaluate(self, values: Mapping[Any, Any], state: Any, active: Flags | None = None) -> tuple[Any, Flags]:
        names = LayeredMapping(
            LayeredMapping(dict(values), name="data"), {name: NAMES[name] for name in ("C", "hashed")}, TRANSFORMS
        )
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.source, names, None, state, None), np.False_  # type: ignore[return-value]
        except Exception as error:
            raise ValueError(f"formula cannot be evaluated at {self.name}: {error}") from None


def upgrade_terms(
    names: tuple[str, ...],
    plain: tuple[str | None, ...] | None,
    spec: Any,
    levels: tuple[tuple[str, pd.Index | None], ...],
    response: str | None,
) -> dict[str, Any]:
    """The fields of `Terms`, from those of format 1."""
    if plain is not None:
        columns = [name for name in plain if name is not None]
        variables = {name: Variable("number") for name in columns}
        factors = [Factor(column_expression(name), {}, None, Coding((name,), (0,)), None) for name in columns]
        members: list[tuple[int, ...]] = [() if name is None else (columns.index(name),) for name in plain]
        blocks = [[Block(tuple((i, False) for i in own), 1.0)] for own in members]
    else:
        variables = {name: _variable(name, own, spec) for name, own in levels}
        found = {factor.expr: factor for term in spec.structure for factor in term.term.factors}
        texts = [text for text, factor in found.items() if factor.eval_method.value != "literal"]
        factors = [_factor(found[text], spec, list(variables)) for text in texts]
        members = [tuple(texts.index(f.expr) for f in term.term.factors if f.expr in texts) for term in spec.structure]
        blocks = [
            [
                Block(tuple((texts.index(f.factor.expr), f.reduced) for f in own.factors), own.scale)
                for own in term.scoped_terms
            ]
            for term in spec.structure
        ]
    terms, _ = name_terms(members, blocks, factors)
    known = {"offsets": (), "states": {}, "panel": Panel(), "response": response}
    return {"names": names, "terms": terms, "factors": tuple(factors), "variables": variables, **known}


def _variable(name: str, levels: pd.Index | None, spec: Any) -> Variable:
    if levels is not None:
        return Variable("labels", levels)
    # It is not stored which columns were Boolean; only those can have stood beside these signs.
    logical = any(
        sign in text
        for text in spec.encoder_state
        for sign in (f"~{name}", f"{name} &", f"& {name}", f"{name} |", f"| {name}")
    )
    return Variable("boolean" if logical else "number")


def _factor(factor: Any, spec: Any, columns: list[str]) -> Factor:
    text, state = factor.expr, copy.deepcopy(spec.transform_state)
    expression = column_expression(text)
    if factor.eval_method.value == "python":
        across = "lag(" in text or read_expression(text, text, columns).across_rows
        expression = FormulaicExpression(text, text, tuple(name for name in columns if name in text), across)
    encoder = spec.encoder_state[text][1]
    if "categories" in encoder:
        labels = Labels(np.zeros(0, np.int32), plain_index(encoder["categories"]))
        return code_factor(expression, state, Categories(labels, Declared(None, encoder["contrasts"].contrasts)))
    parts = (part for name in spec.column_names for part in name.split(":"))
    own = tuple(dict.fromkeys(part for part in parts if part.startswith(f"{text}["))) or (text,)
    picks = tuple(range(len(own)))
    if text.startswith("hashed("):  # it keeps no categories
        return Factor(expression, state, pd.RangeIndex(len(own)), Coding(own, picks), None)
    spans = any(
        f.reduced and f.factor.expr == text for term in spec.structure for s in term.scoped_terms for f in s.factors
    )
    return Factor(
        expression, state, None, Coding(own, picks), Coding(own, tuple(i + 1 for i in picks)) if spans else None
    )
