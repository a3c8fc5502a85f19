from typing import Any

from .._core.types import Codes, Floats

def cmh_plan(shape: tuple[int, ...], row_scores: Floats | None, column_scores: Floats | None) -> dict[str, Any]: ...
def cmh_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    strata: Floats,
    row_scores: Floats | None,
    column_scores: Floats | None,
    statistic: Floats,
    df: Floats,
    status: Codes,
) -> None: ...
