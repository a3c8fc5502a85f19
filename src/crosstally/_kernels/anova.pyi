from .._core.types import Codes, Floats, Indices

SUMMARY_FIELDS: list[tuple[str, object]]
EFFECTS: tuple[str, ...]
N_ROOT_SUMS: int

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
    ) -> None: ...
    def most_measures(self) -> int: ...
    def cost(self) -> float: ...
    def work_size(self) -> int: ...

def anova_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    problem: Problem,
    summaries: Floats,
    roots: Floats,
    n_complete: Indices,
    status: Codes,
) -> None: ...
