from .._core.types import Codes, Floats, Indices

TRANSFORMS: dict[str | None, int]

def blocks_cost(n: int, n_blocks: int) -> float: ...
def blocks_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    y: Floats,
    y_at: Indices,
    trials: Floats,
    trials_at: Indices,
    size: int,
    transform: int,
    out: Floats,
    status: Codes,
) -> None: ...
def lowess_work_size(n: int) -> int: ...
def lowess_cost(n: float, frac: float, iterations: float) -> float: ...
def lowess_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    x: Floats,
    order: Indices,
    x_at: Indices,
    y: Floats,
    y_at: Indices,
    frac: float,
    iterations: int,
    out: Floats,
    status: Codes,
) -> None: ...
