from typing import Any

from .._core.types import Codes, Floats, Indices

def plan(*, n_functions: int, width: int, p: int) -> dict[str, Any]: ...
def gls_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    values: Floats,
    blocks: Floats,
    designs: Floats,
    offsets: Floats,
    design_of: Indices,
    coef: Floats,
    cov: Floats,
    statistic: Floats,
    status: Codes,
    singular_cov: Codes,
) -> None: ...
