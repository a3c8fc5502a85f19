from .._core.types import Codes, Floats, Indices

MOST_FACTORS: int
LINE_FIELDS: tuple[str, ...]

class Problem:
    def __init__(
        self,
        *,
        y: Floats,
        labels: Indices,
        n_labels: int,
        n_subjects: Indices,
        n_measures: Indices,
        y_starts: Indices,
        label_starts: Indices,
        label_levels: Indices,
        within_levels: Indices,
    ) -> None: ...
    def most_measures(self) -> int: ...
    def most_groups(self) -> int: ...
    def cost(self) -> float: ...
    def work_size(self) -> int: ...

def factorial_chunk(
    work: Floats, start: int, stop: int, *, problem: Problem, lines: Floats, n_complete: Indices, status: Codes
) -> None: ...
