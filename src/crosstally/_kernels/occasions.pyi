from .._core.types import Codes, Floats, Indices

METHODS: tuple[str, ...]

class Problem:
    def __init__(
        self, *, counts: Floats, n_occasions: int, design: Floats, chance: Codes, method: str, tol: float, max_iter: int
    ) -> None: ...
    def needs(self, *, joint: bool) -> tuple[float, int]: ...

def margins_needs(*, n_patterns: int, n_occasions: int, k: int) -> tuple[float, int]: ...
def margins_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    counts: Floats,
    n_occasions: int,
    k: int,
    add: float,
    smoothed: Floats | None,
    margins: Floats,
    kappa: Floats | None,
    kappa_cov: Floats | None,
    status: Codes,
) -> None: ...
def joint_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    problem: Problem,
    margins: Floats,
    fitted: Floats,
    g2: Floats,
    iterations: Indices,
    status: Codes,
) -> None: ...
def wls_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    problem: Problem,
    observed: Floats,
    margins: Floats,
    statistic: Floats,
    own_statistic: Floats,
    own_df: Floats,
    status: Codes,
) -> None: ...
def covariance_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    problem: Problem,
    tables: Floats,
    observed: Floats,
    margins: Floats,
    classes: Floats,
    agree: Codes | None,
    status: Codes,
    cov: Floats,
) -> None: ...
