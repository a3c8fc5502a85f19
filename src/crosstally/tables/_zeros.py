"""Zero cells: the constant that is added for them, and structural ones."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._core.checks import check_choice, check_number
from .._core.types import Floats
from .._input.tables import TableBatch

AddTo: TypeAlias = Literal["all", "zero-tables", "zero-cells"]

TARGETS = ("all", "zero-tables", "zero-cells")


class ZeroRule(NamedTuple):
    """`add` and `add_to` as kernels take them; _kernels/tables/zeros.pxd applies the rule."""

    add: float
    add_to: int


def read_zero_rule(add: Any, add_to: Any) -> ZeroRule:
    return ZeroRule(check_number(add, "add", 0), TARGETS.index(check_choice(add_to, "add_to", TARGETS)))


def included_counts(tables: TableBatch) -> Floats:
    """The counts with the excluded cells emptied. One that is invalid stays so."""
    if tables.exclude is None:
        return tables.counts
    return np.where(tables.exclude & np.isfinite(tables.counts) & (tables.counts > 0), 0.0, tables.counts)
