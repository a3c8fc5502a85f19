import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Floats, Indices

MARK_NON_ASCII: int
SPARE_BYTES: int

class TextColumn:
    has_missing: bool
    def __len__(self) -> int: ...

def from_arrays(capsules: list[tuple[object, object]]) -> TextColumn: ...
def from_stream(capsule: object) -> TextColumn: ...
def from_packed(data: Codes, offsets: Indices, valid: Codes | None = None) -> TextColumn: ...
def from_objects(values: np.ndarray, na: object, nat: object) -> TextColumn | None: ...
def from_code_points(points: NDArray[np.uint32]) -> TextColumn: ...
def code_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    column: TextColumn,
    cuts: Indices,
    sort: bool,
    codes: NDArray[np.int32],
    n_labels: Indices,
    found: dict[int, tuple[Codes, Indices]],
) -> None: ...
def code_column(column: TextColumn) -> tuple[NDArray[np.int32], Codes, Indices, bool]: ...
def deal_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    column: TextColumn,
    groups: np.ndarray,
    cuts: Indices,
    cursors: Indices,
    dealt: Codes | None,
) -> None: ...
def code_dealt_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    dealt: Codes,
    begins: Indices,
    ends: Indices,
    offsets: Indices,
    codes: NDArray[np.int32],
    n_labels: Indices,
    found: dict[int, tuple[Codes, Indices]],
) -> None: ...
def join_packed(parts: list[tuple[Codes, Indices]]) -> tuple[Codes, Indices]: ...
def screen_chunk(
    work: Floats, start: int, stop: int, *, data: Codes, offsets: Indices, firsts: Indices, marks: Codes
) -> None: ...
def decode(data: Codes, offsets: Indices, positions: Indices) -> list[str]: ...
