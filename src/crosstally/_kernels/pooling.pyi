from .._core.types import Codes, Floats, Indices

METHODS: tuple[str, ...]

class Answers:
    def __init__(
        self,
        *,
        estimates: Floats,
        variances: Floats,
        coef: Floats,
        cov: Floats,
        tau2: Floats,
        tau2_se: Floats,
        i2: Floats,
        loglik: Floats,
        q: Floats,
        df: Floats,
        pvalue: Floats,
        scale: Floats | None,
        n: Indices,
        iterations: Indices,
        status: Codes,
    ) -> None: ...

class Problem:
    def __init__(
        self,
        *,
        y: Floats,
        v: Floats,
        method: str,
        tol: float,
        max_iter: int,
        labels: Indices | None = None,
        n_labels: int = 1,
        designs: Floats | None = None,
        offsets: Floats | None = None,
        design_of: Indices | None = None,
        basis: Floats | None = None,
        origin: Floats | None = None,
        used: Codes | None = None,
        targets: Floats | None = None,
    ) -> None: ...
    def work_size(self) -> int: ...
    def cost(self) -> float: ...
    def step(self) -> int: ...
    def fit_chunk(self, work: Floats, start: int, stop: int, *, answers: Answers) -> None: ...
