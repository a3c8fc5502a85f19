import numpy as np

from .._core.types import Codes, Floats, Indices

class Answers:
    def __init__(
        self,
        *,
        class_probabilities: Floats,
        conditional: Floats,
        posterior: Floats,
        fitted: Floats | None,
        margins: Floats,
        loglik: Floats,
        saturated: Floats,
        g2: Floats,
        df: Floats,
        n_parameters: Floats,
        n: Floats,
        entropy: Floats,
        iterations: Indices,
        n_best: Indices,
        status: Codes,
    ) -> None: ...

class Problem:
    def __init__(
        self,
        *,
        rows: np.ndarray,
        counts: Floats | None,
        weights: Floats | None,
        first_slot: Indices,
        fixed: Floats,
        n_starts: int,
        seed: int,
        tol: float,
        max_iter: int,
    ) -> None: ...
    def work_size(self) -> int: ...
    def cost(self) -> float: ...
    def fit_chunk(self, work: Floats, start: int, stop: int, *, answers: Answers) -> None: ...
