"""Type names used across the package."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Codes: TypeAlias = NDArray[np.uint8]
Shape: TypeAlias = tuple[int, ...]

# Fields of results. One that always has axes of its own, such as `coef`, is `Floats`, `Indices` or `Flags`.

if TYPE_CHECKING:
    from pandas import Index as Index

    from .status import Status

    # A value per fit is an array in a batch and a scalar otherwise, and the caller knows which. A union
    # would refuse both ``fit.estimate[0]`` and ``round(fit.estimate)``, so each of these passes for either.

    class PerFit(np.ndarray[Any, np.dtype[np.float64]], float): ...  # type: ignore[misc]

    class PerFitCount(np.ndarray[Any, np.dtype[np.int64]], int): ...  # type: ignore[misc]

    class PerFitFlag(np.ndarray[Any, np.dtype[np.bool_]], bool): ...  # type: ignore[misc]

    class PerFitStatus(np.ndarray[Any, np.dtype[np.uint8]], Status): ...  # type: ignore[misc]

else:
    Index = Any  # pandas loads on first use
    PerFit, PerFitCount, PerFitFlag, PerFitStatus = Floats | float, Indices | int, Flags | bool, Codes | int


def per_fit(values: ArrayLike) -> Any:
    """Values in a batch's shape as one of those types: for a single fit, a scalar."""
    return np.asarray(values)[()]


# Data arguments. Numbers alone are NumPy's `ArrayLike`.


class HasColumns(Protocol):
    """A pandas, Polars or Arrow frame."""

    @property
    def columns(self) -> Any: ...


#: A frame, or a dict of columns.
FrameLike: TypeAlias = HasColumns | Mapping[Any, Any]
#: Labels of any kind, missing ones included, in an array, a Series or nested lists.
LabelsLike: TypeAlias = ArrayLike | Sequence[Any]
#: An array of counts, `Tables`, a crosstab, or a list or dict of labelled tables.
TablesLike: TypeAlias = ArrayLike | HasColumns | Sequence[Any] | Mapping[Any, Any]
#: A frame where the call names columns, and otherwise an array.
DataLike: TypeAlias = FrameLike | LabelsLike
#: A formula, or the response as an array.
FormulaLike: TypeAlias = str | ArrayLike
#: The name of a column.
ColumnName: TypeAlias = Hashable
#: The name of a column beside a frame, or its values beside arrays.
ColumnLike: TypeAlias = Hashable | LabelsLike
#: Equations as text; a matrix L, or a frame or dict of weights by the coefficients' names; or a pair (L, b).
Hypothesis: TypeAlias = str | ArrayLike | FrameLike | Sequence[ArrayLike | FrameLike]

# Options.

By: TypeAlias = Hashable | Sequence[Hashable] | None
Errors: TypeAlias = Literal["warn", "raise", "ignore"]
Inference: TypeAlias = Literal["asymptotic", "small-sample"]
Missing: TypeAlias = Literal["drop", "raise"]
Progress: TypeAlias = bool | Callable[[int, int], object] | None
