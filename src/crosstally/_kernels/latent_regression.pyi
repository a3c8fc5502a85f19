from .._core.types import Codes, Floats, Indices

CAUSES: tuple[str, ...]

class Answers:
    def __init__(
        self,
        *,
        estimates: Floats,
        variances: Floats,
        coef: Floats,
        cov: Floats,
        tau2: Floats,
        scale: Floats,
        loglik: Floats,
        mean_true: Floats,
        n: Indices,
        iterations: Indices,
        status: Codes,
        cause: Codes,
    ) -> None: ...

class Problem:
    def __init__(
        self,
        *,
        outcome: Floats,
        y: Floats,
        v: Floats,
        designs: Floats | None,
        design_of: Indices | None,
        used: Codes | None,
        tol: float,
        max_iter: int,
    ) -> None: ...
    def work_size(self) -> int: ...
    def cost(self) -> float: ...
    def step(self) -> int: ...
    def fit_chunk(self, work: Floats, start: int, stop: int, *, answers: Answers) -> None: ...
