import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats

def narrow(start: int, stop: int, values: np.ndarray, *, out: NDArray[np.int32]) -> tuple[int, int, int] | None: ...
def recode_chunk(
    work: Floats, start: int, stop: int, *, codes: NDArray[np.int32], low: int, table: NDArray[np.int32] | None
) -> None: ...
