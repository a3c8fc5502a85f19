from .._core.types import Codes, Floats, Indices

MAX_INTEGRATED_COLUMNS: int

class Problem:
    def __init__(
        self,
        *,
        y: Floats,
        variance: Floats | None,
        counts: Floats | None,
        design: Floats,
        covariates: Floats,
        positions: Indices,
        terms: Indices,
        random: Indices,
        matrices: Floats | None,
        basis: Floats | None,
        origin: Floats | None,
        rules: tuple[Floats, ...],
        reml: bool,
        bad_variance: int,
        tol: float,
        max_iter: int,
    ) -> None: ...
    def work_size(self) -> int: ...
    def cost(self) -> float: ...

class Answers:
    def __init__(
        self,
        *,
        status: Codes,
        cause: Codes,
        cause_at: Indices,
        coef: Floats,
        cov: Floats,
        omega: Floats,
        omega_se: Floats,
        variances: Floats,
        scale: Floats,
        loglik: Floats,
        effects: Floats,
        effects_cov: Floats,
        unit_coef: Floats,
        fitted: Floats,
        iterations: Indices,
        nodes: Indices,
        n: Indices,
        n_units: Indices,
    ) -> None: ...

def multilevel_chunk(work: Floats, start: int, stop: int, *, problem: Problem, answers: Answers) -> None: ...
