from .._core.types import Codes, Floats, Indices

class Problem:
    def __init__(
        self,
        *,
        outcome: Floats,
        y: Floats,
        v: Floats,
        designs: Floats,
        design_of: Indices,
        basis: Floats,
        origin: Floats,
        used: Codes | None,
        tol: float,
        max_iter: int,
    ) -> None: ...
    def work_size(self) -> int: ...
    def cost(self) -> float: ...
    def fit_chunk(
        self,
        work: Floats,
        start: int,
        stop: int,
        *,
        wanted: Codes,
        points: Floats,
        cov: Floats,
        loglik: Floats,
        iterations: Indices,
        status: Codes,
    ) -> None: ...
