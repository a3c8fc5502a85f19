from .._core.types import Codes, Floats

def log_odds_cost(n_rows: int, n_columns: int) -> float: ...
def log_odds_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    tables: Floats,
    exclude: Codes | None,
    row: int,
    column: int,
    add: float,
    add_to: int,
    estimate: Floats,
    variance: Floats,
    status: Codes,
) -> None: ...
def mantel_haenszel_cost(n_strata: int) -> float: ...
def mantel_haenszel_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    strata: Floats,
    estimate: Floats,
    se: Floats,
    association: Floats,
    homogeneity: Floats,
    status: Codes,
    association_status: Codes,
) -> None: ...
