import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Floats

LEVELS: tuple[str, ...]

def needs(*, level: str, layout: object, n_codes: int) -> tuple[float, int]: ...
def alpha_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    level: str,
    values: Floats,
    codes: NDArray[np.int32],
    n_codes: int,
    layout: object,
    estimate: Floats,
    se: Floats,
    status: Codes,
) -> None: ...
