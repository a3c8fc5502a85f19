from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Flags, Floats, Indices, Shape

MAX_PARAMETERS: int
LANE_CELLS: int
LANE_SLOTS: int
TEST_FIGURES: tuple[str, ...]
LOGLINEAR_FIGURES: tuple[str, ...]
AGREEMENT_FIGURES: tuple[str, ...]

class Model:
    offsets: Indices
    n_cells: int
    n_labels: int
    n_first: int
    n_slots: int
    rank: int
    step: int
    def __init__(
        self,
        *,
        labels: NDArray[np.int32],
        offsets: Indices,
        independent: Flags,
        n_tied: int,
        grid: Shape | None,
        raking: bool,
    ) -> None: ...
    def plan(
        self, job: Literal["loglinear", "cell_tests", "leverages", "effects", "rake", "agreement"]
    ) -> dict[str, Any]: ...

def loglinear_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    model: Model,
    tol: float,
    max_iter: int,
    tables: Floats,
    exclude: Codes,
    fitted: Floats,
    figures: Floats,
    iterations: Indices,
    status: Codes,
    compact: NDArray[np.float32],
    lossy: Codes,
) -> None: ...
def cell_tests_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    model: Model,
    tol: float,
    max_iter: int,
    tables: Floats,
    exclude: Codes,
    whole_g2: Floats,
    whole_df: Floats,
    whole_status: Codes,
    figures: Floats,
    refit_failed: Codes,
) -> None: ...
def leverages_chunk(
    work: Floats, start: int, stop: int, *, model: Model, fitted: Floats, exclude: Codes, leverages: Floats
) -> None: ...
def effects_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    model: Model,
    fitted: Floats,
    exclude: Codes,
    effects: Floats,
    own_variance: Floats,
    rank: Floats,
) -> None: ...
def rake_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    model: Model,
    tol: float,
    max_iter: int,
    seeds: Floats,
    seed_rows: Indices,
    targets: Floats,
    target_rows: Indices,
    contradictory: Codes,
    fitted: Floats,
    gaps: Floats,
    iterations: Indices,
    status: Codes,
) -> None: ...
def agreement_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    model: Model,
    tol: float,
    max_iter: int,
    constrain: bool,
    tables: Floats,
    agree: Codes,
    chance: Codes,
    exclude: Codes,
    fitted: Floats,
    by_cell: Floats,
    figures: Floats,
    iterations: Indices,
    status: Codes,
) -> None: ...
