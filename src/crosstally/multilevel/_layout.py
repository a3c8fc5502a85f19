"""The shape of a multilevel call's samples, and whatever labels they have."""

from dataclasses import dataclass

import numpy as np

from .._core.batch import Batch
from .._core.keys import Units
from .._core.types import Index, per_fit


@dataclass(frozen=True)
class Layout:
    """A batch of samples, each of m units with s rows."""

    #: The argument that holds them.
    argument: str
    batch: Batch
    m: int
    s: int
    #: With codes ``(batch.size, m)``.
    units: Units | None = None
    #: The labels of a unit's rows, or of its samples if each of those has `width` rows, labelled as `functions`.
    rows: Index | None = None
    functions: Index | None = None
    width: int = 1

    def name_unit(self, sample: int, place: int) -> str:
        """For a message."""
        if self.units is None:
            return f"unit {place}"
        code = self.units.codes[sample, place]
        return f"unit {self.units.labels[code : code + 1].tolist()[0]!r}"


def same_units(labels: Index, batch: Batch) -> Units:
    """The units of samples that all have these labels."""
    return Units(codes=per_fit(np.broadcast_to(np.arange(len(labels)), (batch.size, len(labels)))), labels=labels)
