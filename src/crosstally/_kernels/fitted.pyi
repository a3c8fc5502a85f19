import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices

def fixed_chunk(
    work: Floats, start: int, stop: int, *, places: Indices, x: Floats, x_starts: Indices, coef: Floats, eta_out: Floats
) -> None: ...
def levels_work_size(n_codes: int) -> int: ...
def levels_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    places: Indices,
    codes: NDArray[np.int32],
    code_starts: Indices,
    n_codes: int,
    labels: Indices,
    label_starts: Indices,
    n_levels: Indices,
    recode: Indices | None,
    level_out: Indices,
) -> None: ...
