"""A response that holds categories, as the numbers 0, 1, ... of their levels."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from .._core.runner import Runner
from .._core.types import Floats, Missing
from .frames import Frame, is_frame
from .labels import Labels, as_labels, batch_labels, unite_labels
from .regression_rows import Column, Observations
from .responses import named_responses

_DECLARED = re.compile(r"^\s*(?:C|(?:as[._])?(?:factor|ordered))\(\s*([^(),]+?)\s*\)\s*~")


class CategoricalResponse:
    """Codes the response of a call. `read_observations` then takes `formula` and `data`, and `finish` its answer."""

    def __init__(self, formula: Any, data: Any, responses: Any, missing: Missing, runner: Runner) -> None:
        self.formula, self.data, self._runner = formula, data, runner
        self.labels: Labels | None = None
        if isinstance(formula, str):
            self.formula, self.data = _DECLARED.sub(r"\1 ~", formula), Frame(data, missing, runner)
            self._code_columns(responses)
        elif not (is_frame(formula) and isinstance(data, str)):
            codes = self._code([as_labels(formula, "y", runner)])[0]
            if isinstance(formula, pd.Series):
                self.formula = pd.Series(codes, formula.index)
            elif isinstance(formula, pd.DataFrame):
                self.formula = pd.DataFrame(codes, formula.index, formula.columns)
            else:
                self.formula = codes

    def finish(self, rows: Observations) -> Observations:
        """The rows, with the categories as the levels of y. Numbers that were computed are coded now."""
        values = rows.y.values
        if self.labels is None:
            values = self._code([as_labels(values, "the response", self._runner)])[0]
        assert self.labels is not None
        return dataclasses.replace(rows, y=Column(values, rows.y.starts, self.labels.levels))

    def _code_columns(self, responses: Any) -> None:
        from .formula.parsing import RandomTermError, parse

        if responses is not None:
            argument, names = "responses", named_responses(responses, self.data) or []
        else:
            try:
                left = parse(self.formula, self.data).left
            except RandomTermError:
                return  # for `read_observations` to refuse, with its advice
            argument, names = "formula", [side.column for side in left if isinstance(side.column, str)]
        if names:
            codes = self._code([self.data.labels(name, argument) for name in names])
            self.data.category_codes.update(zip(names, codes, strict=True))

    def _code(self, columns: list[Labels]) -> list[Floats]:
        """On the levels that some row has. An infinite number is no category, and stays infinite."""
        columns = unite_labels(columns, "responses") if len(columns) > 1 else columns
        first = columns[0]
        infinite = first.levels.isin([-np.inf, np.inf] if first.levels.dtype.kind == "f" else [])
        used = np.logical_or.reduce([column.in_use() for column in columns]) & ~infinite
        places = np.where(used, used.cumsum() - 1, -1)
        if first.categorical:  # whose whole order is that of all the partitions
            own = Labels(np.flatnonzero(used), first.levels, True, first.ordered)
        else:
            own = Labels(places[used], first.levels[used], False, first.ordered)
        self.labels = batch_labels(own, keep_unused=False)
        numbers = np.append(np.where(infinite, np.inf, np.nan), np.nan)
        numbers[:-1][used] = self.labels.codes
        return [numbers[column.compact] for column in columns]
