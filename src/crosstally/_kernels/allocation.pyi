from .._core.types import Codes, Floats, Indices

MAX_PRODUCT: int

class Operand:
    def __init__(self, *, values: Floats, at: Indices) -> None: ...

def variance_cost(n_counts: int) -> float: ...
def variance_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    variance: Operand,
    importance: Operand,
    counts: Operand,
    out: Floats,
    status: Codes,
) -> None: ...

class Problem:
    def __init__(
        self,
        *,
        variance: Operand,
        importance: Operand,
        cost: Operand,
        lower: Operand,
        upper: Operand,
        budget: Floats,
        factors: Indices,
        whole: bool,
    ) -> None: ...
    def work_size(self) -> int: ...
    def cost(self) -> float: ...

class Answers:
    def __init__(
        self, *, counts: Floats, total_variance: Floats, spent: Floats, exact: Codes, status: Codes
    ) -> None: ...

def allocate_chunk(work: Floats, start: int, stop: int, *, problem: Problem, answers: Answers) -> None: ...
