from .._core.types import Floats

FAMILIES: dict[str, int]
LINKS: dict[str, int]

def mean_chunk(
    work: Floats, start: int, stop: int, *, link: str, eta: Floats, mean_out: Floats, slope_out: Floats | None = None
) -> None: ...
def residual_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    family: str,
    link: str,
    pearson: bool,
    eta: Floats,
    y: Floats,
    weight: Floats | None,
    residual_out: Floats,
) -> None: ...
