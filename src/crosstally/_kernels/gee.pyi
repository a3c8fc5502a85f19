from collections.abc import Callable
from typing import Any, TypeAlias

from .._core.runner import Kernel
from .._core.types import Floats

#: The most rows, subjects, rows of one subject, and waves.
_Extent: TypeAlias = tuple[int, ...]

CORRELATIONS: dict[str, int]
COVARIANCES: dict[str, int]

class Problem:
    def __init__(self, model: Any, rows: Any, waves: Any, restriction: Any, out: Any) -> None: ...
    def work_size(self, extent: _Extent) -> int: ...
    def block_work_size(self, extent: _Extent) -> int: ...
    def fit_chunk(self, extent: _Extent, work: Floats, start: int, stop: int) -> None: ...
    def spread_chunk(
        self, k: int, extent: _Extent, run: Callable[[Kernel, int], None], work: Floats, start: int, stop: int
    ) -> None: ...
