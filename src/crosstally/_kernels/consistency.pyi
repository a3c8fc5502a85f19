from .._core.types import Codes, Floats, Indices

METHODS: tuple[str, ...]

def needs(*, method: str, n_items: int, n_examinees: int) -> tuple[float, int]: ...
def consistency_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    method: str,
    scores: Floats,
    cut: int,
    log_choose: Floats,
    halves: Floats,
    given: bool,
    reliability: Floats,
    agreement: Floats,
    kappa: Floats,
    mastery: Floats,
    n_dropped: Indices,
    status: Codes,
) -> None: ...
