import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Floats, Indices

def needs(*, layout: object, n_codes: int) -> tuple[float, int]: ...
def light_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    codes: NDArray[np.int32],
    n_codes: int,
    layout: object,
    estimate: Floats,
    se: Floats,
    n_pairs: Indices,
    pairs: Floats | None,
    by_category: Floats | None,
    status: Codes,
) -> None: ...
