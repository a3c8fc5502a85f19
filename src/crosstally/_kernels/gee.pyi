from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Floats, Indices

CORRELATIONS: dict[str, int]
COVARIANCES: dict[str, int]

class _Column(Protocol):
    @property
    def values(self) -> np.ndarray: ...
    @property
    def starts(self) -> Indices: ...

class _Waves(Protocol):
    @property
    def order(self) -> NDArray[np.int32]: ...
    @property
    def subject(self) -> NDArray[np.int32]: ...
    @property
    def wave(self) -> NDArray[np.int32]: ...
    @property
    def starts(self) -> Indices: ...
    @property
    def n_subjects(self) -> Indices: ...
    @property
    def longest(self) -> Indices: ...
    @property
    def n_waves(self) -> Indices: ...

class Answers:
    def __init__(
        self,
        *,
        row_starts: Indices,
        eta: Floats,
        response: Floats | Codes,
        weight: Floats | None,
        fractional: Codes,
        coef: Floats,
        cov: Floats,
        cov_naive: Floats,
        alpha: Floats,
        df: Floats,
        lone: Floats,
        rest: Floats,
        has_lone: Codes,
        scale: Floats,
        deviance: Floats,
        pearson: Floats,
        penalty: Floats,
        rho: Floats,
        rho_se: Floats,
        rate: Floats,
        dispersion: Floats,
        n: Indices,
        n_groups: Indices,
        n_dropped: Indices,
        iterations: Indices,
        df_corrected: Codes,
        clash: Codes,
        status: Codes,
    ) -> None: ...

class Problem:
    def __init__(
        self,
        *,
        family: str,
        link: str,
        correlation: str,
        order: int,
        fixed: Floats | None,
        covariance: str,
        scale: float,
        dispersion: float,
        binary: bool,
        markov: bool,
        expected: bool,
        tol: float,
        max_iter: int,
        y: _Column,
        X: _Column,
        weights: _Column | None,
        trials: _Column | None,
        offset: _Column | None,
        times: _Column | None,
        sizes: Indices,
        waves: _Waves,
        basis: Floats | None,
        origin: Floats | None,
        used: Codes | None,
        df_correction: Codes,
        contrasts: Floats,
        at_offset: bool,
    ) -> None: ...
    def plan(self, threads: int) -> tuple[Plan, list[Plan]]: ...

class Plan:
    def __init__(self, problem: Problem) -> None: ...
    def cost(self) -> float: ...
    def work_size(self) -> int: ...
    def fit_chunk(self, work: Floats, start: int, stop: int, *, answers: Answers) -> None: ...
    def spread_chunk(
        self, work: Floats, start: int, stop: int, *, answers: Answers, run: Callable[..., None]
    ) -> None: ...

class Team:
    def block_chunk(self, work: Floats, start: int, stop: int) -> None: ...
