"""What the results of `gee` and `working_likelihood` share: predictions and residuals."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._core.checks import check_choice
from .._core.records import Record, record, shared
from .._core.runner import Runner
from .._core.types import Floats, Indices, PerFit, PerFitCount
from .._inference.regression import RegressionResult
from .._input.arrays import as_floats, broadcast_batches
from .._kernels import means as kernel
from ._waves import Waves, offsets_of

if TYPE_CHECKING:
    from .._input.frames import Frame


@record
class FittedRows(Record):
    """A fit's rows stand in the shared arrays from its start on, in their input order."""

    family: str = shared()
    link: str = shared()
    eta: Floats = shared()  # NaN in a row that was not used
    response: np.ndarray = shared()  # a proportion, where there are trials; it may be bytes if all are 0 or 1
    weight: Floats | None = shared()
    starts: Indices
    sizes: Indices
    #: How to make a design from a frame; None for a fit to arrays.
    terms: Any = shared()
    #: The length of the frame, or of an array fit.
    n_rows: int = shared()
    #: The frame's row behind each row here; None if they are in the same order.
    frame_rows: Indices | None = shared()
    by: tuple[Hashable, ...] = shared()
    offset: Hashable | None = shared()

    def positions(self) -> slice | Indices:
        """Where the rows of these fits stand, fit after fit."""
        starts, offsets = np.ravel(self.starts), offsets_of(np.ravel(self.sizes))
        shifts = starts - offsets[:-1]
        if len(starts) and (shifts == shifts[0]).all():
            return slice(starts[0], starts[0] + offsets[-1])
        return np.repeat(shifts, np.ravel(self.sizes)) + np.arange(offsets[-1])

    def means(self, eta: Floats) -> Floats:
        out = np.empty(eta.shape)
        chunk = partial(kernel.mean_chunk, link=self.link, eta=eta.reshape(-1), mean_out=out.reshape(-1))
        Runner().run(chunk, out.size, cost=2)
        return out

    def residuals(self, pearson: bool, runner: Runner) -> Floats:
        """Fit after fit."""
        at = self.positions()
        response = self.response[at].astype(np.float64, copy=False)
        out = np.empty(len(response))
        chunk = partial(
            kernel.residual_chunk,
            family=self.family,
            link=self.link,
            pearson=pearson,
            eta=self.eta[at],
            y=response,
            weight=None if self.weight is None else self.weight[at],
            residual_out=out,
        )
        runner.run(chunk, len(out), cost=3, quiet=True)
        return out

    def as_given(self, values: Floats) -> Floats:
        """Values that run fit after fit, in the shape and order of the input."""
        if self.terms is None:
            return values.reshape(*np.shape(self.starts), self.n_rows)
        at = self.positions()
        rows = np.arange(len(self.eta))[at] if self.frame_rows is None else self.frame_rows[at]
        if len(values) == len(self.eta) and (np.ndim(self.starts) or not self.by):
            whole = np.full(self.n_rows, np.nan)
            whole[rows] = values
            return whole
        return values[np.argsort(rows, kind="stable")]


@record
class MarginalResult(RegressionResult):
    """A regression for the means of correlated rows."""

    cov_naive: Floats
    n: PerFitCount
    n_groups: PerFitCount
    n_dropped: PerFitCount
    deviance: PerFit
    pearson: PerFit
    iterations: PerFitCount
    _rows: FittedRows
    _waves: Waves

    def predict(self, data: Any = None, *, offset: Any = None) -> Floats:
        """Means; with `trials`, proportions.

        Parameters
        ----------
        data : frame, or array_like of shape (..., m, p), optional
            New rows, of the kind that was fitted. A frame must hold the fit's offset column too.
        offset : array_like of shape (..., m), optional
            The offset of new rows given as an array.

        Returns
        -------
        ndarray
            Without `data`, a value for each input row in its order, NaN where it was not used:
            ``(..., n)`` for arrays, and one column for a frame, also after ``by=``. A part of such a
            batch, like ``result[i]``, gives its own rows only. With `data`, ``(..., m)``; but if a
            frame holds the ``by`` columns, each row goes to the fit with its key, and gives ``(m,)``.
        """
        rows = self._rows
        if offset is not None and (data is None or rows.terms is not None):
            raise ValueError("offset is for new rows given as an array; a frame holds its offset in a column")
        if data is None:
            return rows.as_given(rows.means(rows.eta[rows.positions()]))
        with np.errstate(invalid="ignore", over="ignore"):
            eta = self._array_predictor(data, offset) if rows.terms is None else self._frame_predictor(data)
        return rows.means(np.ascontiguousarray(eta))

    def residuals(self, kind: Literal["pearson", "response"] = "pearson") -> Floats:
        """``(y - mu) sqrt(weight / V(mu))``, or ``y - mu``; shaped and ordered as ``predict()``."""
        pearson = check_choice(kind, "kind", ("pearson", "response")) == "pearson"
        return self._rows.as_given(self._rows.residuals(pearson, Runner()))

    def _array_predictor(self, data: Any, offset: Any) -> Floats:
        design = as_floats(data, "data", 2)
        if design.shape[-1] != len(self.names):
            raise ValueError(f"data must have the fit's {len(self.names)} columns, but its shape is {design.shape}")
        if offset is None and self._rows.offset is not None:
            raise ValueError("the fit had an offset, so new rows need one too: pass offset=")
        shift = as_floats(0 if offset is None else offset, "offset")
        if shift.shape[-1:] not in ((), design.shape[-2:-1]):
            raise ValueError(f"offset must have a value for each of data's rows, but its shape is {shift.shape}")
        broadcast_batches({"the fit": self.batch_shape, "data": design.shape[:-2], "offset": shift.shape[:-1]})
        return np.einsum("...mj,...j->...m", design, self.coef) + shift

    def _frame_predictor(self, data: Any) -> Floats:
        from .._input.frames import Frame

        frame, rows = Frame(data), self._rows
        design = rows.terms.matrix(frame)
        shift = 0 if rows.offset is None else frame.numbers(rows.offset, "offset")
        if self.keys is None or not all(name in frame.columns for name in rows.by):
            return np.einsum("mj,...j->...m", design, self.coef) + shift
        coef = np.vstack([self.coef, np.full(len(self.names), np.nan)])
        return np.einsum("mj,mj->m", design, coef[self._fit_of_each_row(frame)]) + shift

    def _fit_of_each_row(self, frame: "Frame") -> Indices:
        """-1 where the key is missing, or is that of no fit."""
        groups = frame.groups(list(self._rows.by))
        assert self.keys is not None and groups.batch.keys is not None
        position = {key: i for i, key in enumerate(self.keys.tolist())}
        return np.array([*(position.get(key, -1) for key in groups.batch.keys.tolist()), -1])[groups.codes]
