from typing import Any

from .._core.types import Codes, Floats

MAX_TOTAL: int

def plan(*, n_rows: int, n_columns: int, n_draws: int) -> dict[str, Any]: ...
def exact_chunk(
    work: Floats, start: int, stop: int, *, tables: Floats, n_draws: int, seed: int, pvalue: Floats, status: Codes
) -> None: ...
