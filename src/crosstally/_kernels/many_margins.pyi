from .._core.types import Codes, Floats

def needs(*, k: int, ndim: int) -> tuple[float, int]: ...
def homogeneity_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    counts: Floats,
    k: int,
    ndim: int,
    bhapkar: bool,
    statistic: Floats,
    df: Floats,
    status: Codes,
) -> None: ...
