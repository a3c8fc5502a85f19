import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Floats, Indices

CHANCES: tuple[str, ...]
DISTANCES: tuple[str, ...]
FIELDS: tuple[str, ...]

class Problem:
    def __init__(
        self,
        *,
        codes: NDArray[np.int32],
        layout: object,
        n_codes: int,
        chance: str,
        distance: str,
        scores: Floats | None,
        penalty: Floats | None,
        all_codes: bool,
    ) -> None: ...
    def work_size(self) -> int: ...
    def cost(self) -> float: ...
    def fit_chunk(
        self, work: Floats, start: int, stop: int, *, out: Floats, n_subjects: Indices, status: Codes
    ) -> None: ...
