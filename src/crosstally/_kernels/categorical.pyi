from .._core.types import Codes, Floats, Indices
from .gee import _Column, _Waves

class Answers:
    def __init__(
        self,
        *,
        row_starts: Indices,
        probabilities: Floats,
        response: Codes,
        present: Codes,
        coef: Floats,
        cov: Floats,
        cov_naive: Floats,
        alpha: Floats,
        df: Floats,
        lone: Floats,
        rest: Floats,
        has_lone: Codes,
        deviance: Floats,
        pearson: Floats,
        penalty: Floats,
        n: Indices,
        n_groups: Indices,
        n_dropped: Indices,
        iterations: Indices,
        clash: Codes,
        status: Codes,
    ) -> None: ...

class Problem:
    def __init__(
        self,
        *,
        ordinal: bool,
        n_categories: int,
        first_column: int,
        exchangeable: bool,
        covariance: str,
        scale: float,
        tol: float,
        max_iter: int,
        y: _Column,
        X: _Column,
        weights: _Column | None,
        offset: _Column | None,
        sizes: Indices,
        waves: _Waves,
        basis: Floats | None,
        origin: Floats | None,
        used: Codes | None,
        contrasts: Floats,
    ) -> None: ...
    def cost(self) -> float: ...
    def work_size(self) -> int: ...
    def fit_chunk(self, work: Floats, start: int, stop: int, *, answers: Answers) -> None: ...
