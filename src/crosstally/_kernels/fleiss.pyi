import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Floats

FIELDS: tuple[str, ...]

def needs(*, layout: object, n_codes: int) -> tuple[float, int]: ...
def ratings_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    codes: NDArray[np.int32],
    layout: object,
    out: Floats,
    by_category: Floats,
    status: Codes,
) -> None: ...
def counts_chunk(
    work: Floats, start: int, stop: int, *, counts: Floats, out: Floats, by_category: Floats, status: Codes
) -> None: ...
