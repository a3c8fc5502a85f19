import numpy as np

from .._core.types import Codes, Floats, Indices

MARK_COST: float

def mark_work_size(n_marks: int) -> int: ...
def mark_chunk(work: Floats, start: int, stop: int, *, codes: np.ndarray, seen: Codes) -> None: ...
def most_pieces(n_rows: int, n_levels: int) -> int: ...
def transitions_cost(n_rows: float, n_cells: float) -> float: ...
def transitions_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    codes: np.ndarray,
    starts: Indices,
    ends: Indices,
    places: Indices,
    lag: int,
    collapse: bool,
    counts: Floats,
) -> None: ...
