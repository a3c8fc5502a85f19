from .._core.types import Codes, Floats

KAPPA_FIELDS: tuple[str, ...]
INDEX_FIELDS: tuple[str, ...]
BINARY_FIELDS: tuple[str, ...]

def kappa_needs(k: int) -> tuple[float, int]: ...
def kappa_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    counts: Floats,
    penalty: Floats,
    out: Floats,
    status: Codes,
) -> None: ...
def estimate_chunk(
    work: Floats, start: int, stop: int, *, counts: Floats, penalty: Floats, estimate: Floats
) -> None: ...
def indices_needs(k: int) -> tuple[float, int]: ...
def indices_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    counts: Floats,
    occurrence_last: bool,
    out: Floats,
    conditional_kappa: Floats,
    conditional_kappa_se: Floats,
    status: Codes,
) -> None: ...
def homogeneity_needs(k: int) -> tuple[float, int]: ...
def homogeneity_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    counts: Floats,
    bhapkar: bool,
    statistic: Floats,
    df: Floats,
    pvalue: Floats,
    status: Codes,
) -> None: ...
