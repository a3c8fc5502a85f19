"""The response functions of Grizzle, Starmer and Koch, with their covariances."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_choice, check_limit
from .._core.runner import Runner
from .._core.types import Codes, Floats, Indices, Shape
from .._input.arrays import as_floats
from .._input.tables import TableBatch, has_labels
from .._kernels import responses
from ._zeros import ZeroRule

NAMED = ("logit", "cumulative-logit", "proportion", "mean", "log", "gamma")

#: One of those names, or steps, each a matrix, "log" or "exp".
ResponseLike: TypeAlias = (
    Literal["logit", "cumulative-logit", "proportion", "mean", "log", "gamma"] | Sequence[ArrayLike]
)
#: A number per category, in their order or by label.
ScoresLike: TypeAlias = ArrayLike | Mapping[Any, float]

#: Functions that are correlated with each other: those of one sample, or all that a list of steps gives.
MAX_CORRELATED_FUNCTIONS = 2_000
#: For a list of steps, the functions times the cells of a table.
MAX_SLOPES = 10_000_000


@dataclass(frozen=True)
class Response:
    """A checked `response`, for tables of one shape."""

    #: One of `NAMED`, or "steps".
    name: str
    n_functions: int
    #: The covariance matrix is block diagonal, with blocks of this size. A list of steps has one block.
    width: int
    #: Per step, the lengths of its input and its output, and where its matrix starts in `numbers`.
    steps: Indices
    #: The scores of a mean, or the matrices of the steps.
    numbers: Floats
    #: Of two categories, the one whose logit, proportion or log this is; None if it has no label and was not named.
    event: Hashable = None

    @property
    def by_sample(self) -> bool:
        """Whether each sample has `width` functions of its own."""
        return self.name not in ("steps", "gamma")

    def describe(self) -> str:
        """For a summary's heading."""
        if self.name == "steps":
            return "response by steps"
        return self.name.replace("-", " ") + ("" if self.event is None else f" of event {self.event!r}")


class Functions(NamedTuple):
    """The response functions of n tables."""

    #: ``(n, n_functions)``, sample by sample. NaN where a function has no value or needs an empty sample.
    values: Floats
    #: ``(n, n_functions // width, width, width)``. The row and column of a NaN function mean nothing.
    blocks: Floats
    #: Per table: INVALID, TOO_FEW, UNDEFINED (the log of a zero, or gamma with every pair tied) or OK.
    status: Codes


def read_response_of(
    tables: TableBatch, response: ResponseLike, scores: ScoresLike | None, event: Hashable
) -> tuple[TableBatch, Response]:
    """The tables, whose last two axes are samples and categories, as `response` needs them; and the response."""
    name = check_choice(response, "response", NAMED) if isinstance(response, str) else "steps"
    tables, event = tables.with_event(event, binary=name in ("logit", "cumulative-logit", "proportion", "log"))
    if name == "cumulative-logit":
        tables.warn_of_order("cumulative logits")
    elif name == "gamma":
        tables.warn_of_order("gamma", axis=-2)
        tables.warn_of_order("gamma")
    elif name == "mean":
        tables, scores = _scored(tables, scores)
    return tables, replace(read_response(response, scores, tables.shape[-2:]), event=event)


def _scored(tables: TableBatch, scores: Any) -> tuple[TableBatch, Any]:
    """The tables on their whole scale, and scores in the order of its categories."""
    if has_labels(scores):
        from .._input.alignment import reorder
        from .._input.tables_axes import is_unlabelled

        labels = tables.labels(-1)
        scores = reorder(scores, None, "scores", tables.argument)
        if labels is None or not is_unlabelled(getattr(scores, "index", labels)):
            wanted = labels if labels is not None else tables.levels and tables.levels[-1]
            return tables, reorder(scores, wanted, "scores", tables.argument, extra="allow")
    whole = tables.on_scale("scores", least=2)
    return tables if scores is not None and np.shape(scores) == tables.shape[-1:] else whole, scores


def read_response(response: Any, scores: Any, shape: Shape) -> Response:
    """Check `response` and `scores` for tables of `shape`: samples by categories."""
    s, r = shape
    if scores is not None and not (isinstance(response, str) and response == "mean"):
        raise ValueError("scores goes only with response='mean'")
    if not isinstance(response, str):
        return _read_steps(response, s * r)
    check_choice(response, "response", NAMED)
    if r < 2:
        raise ValueError(f"response {response!r} needs at least 2 categories, but a table has the shape {shape}")
    if response == "gamma" and s < 2:
        raise ValueError(f"response 'gamma' needs at least 2 samples, but a table has the shape {shape}")
    width = 1 if response in ("mean", "gamma") else r - 1
    check_limit(width, MAX_CORRELATED_FUNCTIONS, "response", "functions per sample")
    numbers = np.arange(1.0, r + 1) if scores is None else as_floats(scores, "scores")
    if numbers.shape != (r,) or not np.isfinite(numbers).all():
        raise ValueError(f"scores must be {r} finite numbers, one per category, not {scores!r}")
    return Response(response, 1 if response == "gamma" else s * width, width, np.empty((0, 3), np.int64), numbers)


def _read_steps(response: Any, n_cells: int) -> Response:
    if not isinstance(response, list | tuple) or not response:
        raise TypeError(f"response must be one of {NAMED} or a list of steps, each a matrix, 'log' or 'exp'")
    steps, matrices, length, offset = [], [], n_cells, 0
    for i, step in enumerate(response):
        where = f"step {i} of response"
        if isinstance(step, str):
            steps.append((length, length, responses.ELEMENTWISE[check_choice(step, where, responses.ELEMENTWISE)]))
            continue
        matrix = np.atleast_2d(as_floats(step, where))
        if matrix.ndim != 2 or matrix.shape[1] != length or not len(matrix):
            raise ValueError(f"{where} must be a matrix with {length} columns, but its shape is {matrix.shape}")
        if not np.isfinite(matrix).all():
            raise ValueError(f"{where} must be finite")
        steps.append((length, len(matrix), offset))
        matrices.append(matrix.ravel())
        length, offset = len(matrix), offset + matrix.size
    check_limit(length, MAX_CORRELATED_FUNCTIONS, "response", "functions")
    check_limit(length * n_cells, MAX_SLOPES, "response", "functions times cells")
    return Response("steps", length, length, np.array(steps, np.int64), np.concatenate(matrices or [np.zeros(1)]))


def response_functions(
    counts: Floats, response: Response, zeros: ZeroRule, runner: Runner, *, need_every_sample: bool = False
) -> Functions:
    """The functions of contiguous `counts` ``(n, s, r)``, from the proportions after the constant is added.

    A sample with no counts is absent: it gets nothing added, and its zeros do not make its table a
    zero table. It makes the table TOO_FEW only if `need_every_sample`.
    """
    (n, s, r), q, width = counts.shape, response.n_functions, response.width
    found = Functions(np.empty((n, q)), np.empty((n, q // width, width, width)), np.empty(n, np.uint8))
    kernel = partial(
        responses.responses_chunk,
        counts=counts,
        response=response.name,
        steps=response.steps,
        numbers=response.numbers,
        add=zeros.add,
        add_to=zeros.add_to,
        need_every_sample=need_every_sample,
        values=found.values,
        blocks=found.blocks,
        status=found.status,
    )
    plan = responses.plan(
        response=response.name,
        n_samples=s,
        n_categories=r,
        n_functions=q,
        width=width,
        steps=response.steps,
        numbers=response.numbers,
    )
    runner.run(kernel, n, **plan, quiet=True)
    return found


def block_diagonal(blocks: Floats) -> Floats:
    """The whole matrices ``(..., k * w, k * w)`` of `blocks` ``(..., k, w, w)``."""
    *batch, k, width, _ = blocks.shape
    whole = np.zeros((*batch, k, width, k, width))
    np.einsum("...iaib->...iab", whole)[...] = blocks
    return whole.reshape(*batch, k * width, k * width)
