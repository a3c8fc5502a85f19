from .._core.types import Codes, Floats

def lag_work_size(rows: int, columns: int) -> int: ...
def lag_cost(rows: int, columns: int) -> float: ...
def lag_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    tables: Floats,
    exclude: Codes | None,
    probability: Floats,
    sackett_z: Floats,
    allison_liker_z: Floats,
    expected: Floats,
    adjusted_residual: Floats,
    log_odds_ratio: Floats,
    yules_q: Floats,
    status: Codes,
) -> None: ...
def parts_work_size(parts: int, columns: int) -> int: ...
def parts_cost(parts: int, rows: int, columns: int) -> float: ...
def parts_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    tables: Floats,
    exclude: Codes,
    statistic: Floats,
    df: Floats,
    pvalue: Floats,
    status: Codes,
) -> None: ...
