from .._core.types import Floats

N_LANES: int
FUNCTIONS: dict[str, int]

def elementwise_chunk(work: Floats, start: int, stop: int, *, name: str, x: Floats, out: Floats) -> None: ...
def chi2_sf_chunk(work: Floats, start: int, stop: int, *, x: Floats, df: Floats, out: Floats) -> None: ...
