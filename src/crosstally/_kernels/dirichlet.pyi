from .._core.types import Floats, Indices

POOL_SIZE: int
POOL_OVERLAP: int

def needs(n_cells: int) -> tuple[float, int]: ...
def draw_tables(
    work: Floats, *, pool: Floats, shapes: Floats, streams: Indices, first_draw: int, least: float, drawn: Floats
) -> None: ...
