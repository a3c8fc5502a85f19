from typing import Any

from .._core.types import Codes, Floats, Indices

KINDS: tuple[str, ...]
ELEMENTWISE: dict[str, int]

def plan(
    *, response: str, n_samples: int, n_categories: int, n_functions: int, width: int, steps: Indices, numbers: Floats
) -> dict[str, Any]: ...
def responses_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    counts: Floats,
    response: str,
    steps: Indices,
    numbers: Floats,
    add: float,
    add_to: int,
    need_every_sample: bool,
    values: Floats,
    blocks: Floats,
    status: Codes,
) -> None: ...
