from .._core.types import Codes, Floats, Indices

FIELDS: dict[str, tuple[str, ...]]

def needs(*, statistic: str, layout: object, depth: int) -> tuple[float, int]: ...
def complete_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    statistic: str,
    values: Floats,
    depth: int,
    layout: object,
    n_raters: Indices,
    out: Floats,
    n_subjects: Indices,
    status: Codes,
) -> None: ...
def count_raters(*, layout: object, last_fit: Indices, n_raters: Indices) -> None: ...
