from .._core.types import Codes, Floats

def risk_cost(n_strata: int) -> float: ...
def risk_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    tables: Floats,
    ratio: bool,
    add: float,
    add_to: int,
    estimate: Floats,
    variance: Floats,
    status: Codes,
) -> None: ...
def common_risk_chunk(
    work: Floats, start: int, stop: int, *, strata: Floats, ratio: bool, estimate: Floats, se: Floats, status: Codes
) -> None: ...
