"""What the results of `gee` and `working_likelihood` share: predictions and residuals."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_choice
from .._core.records import record
from .._core.runner import Runner
from .._core.types import DataLike, Floats, Indices, PerFit, PerFitCount
from .._inference.reports import FormulaResult
from .._input.arrays import array_names, as_floats, broadcast_batches, has_labels
from ._rows import FittedRows as FittedRows
from ._waves import Waves

if TYPE_CHECKING:
    from .._input.frames import Frame


@record
class MarginalResult(FormulaResult):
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

    def predict(self, data: DataLike | None = None, *, offset: ArrayLike | None = None) -> Floats:
        """Means; with `trials`, proportions.

        Parameters
        ----------
        data : frame, or array_like of shape (..., m, p), optional
            New rows, of the kind that was fitted. A frame must hold the fit's offset column too. If X lent
            its names to the coefficients, a frame's columns are matched to those.
        offset : array_like of shape (..., m), optional
            The offset of new rows, for a fit to arrays.

        Returns
        -------
        ndarray
            Without `data`, a value for each input row in its order, NaN where it was not used:
            ``(..., n)`` for arrays and for ``responses=``, and one column for a frame, also after ``by=``.
            A part of such a batch, like ``result[i]``, gives its own rows only. With `data`, ``(..., m)``;
            but if a frame holds the ``by`` columns, each row goes to the fit with its key, and gives ``(m,)``,
            or ``(responses, m)``. A row is NaN if its key has no fit, or its fit lacks one of its levels.
        """
        rows = self._rows
        self._check_offset(data, offset)
        if data is None:
            return rows.as_given(rows.means(rows.eta[rows.positions()]))
        with np.errstate(invalid="ignore", over="ignore"):
            eta = self._array_predictor(data, offset) if rows.terms is None else self._frame_predictor(data)
        return rows.means(np.ascontiguousarray(eta))

    def residuals(self, kind: Literal["pearson", "response"] = "pearson") -> Floats:
        """``(y - mu) sqrt(weight / V(mu))``, or ``y - mu``; shaped and ordered as ``predict()``."""
        pearson = check_choice(kind, "kind", ("pearson", "response")) == "pearson"
        return self._rows.as_given(self._rows.residuals(pearson, Runner()))

    def _link(self) -> str:
        return self._rows.link

    def _check_offset(self, data: Any, offset: Any) -> None:
        if offset is not None and (data is None or self._rows.terms is not None):
            raise ValueError("offset is for new rows given as an array; a frame holds its offset in a column")

    def _array_predictor(self, data: Any, offset: Any) -> Floats:
        design, shift = self._read_arrays(data, offset, self.names)
        return np.einsum("...mj,...j->...m", design, self.coef) + shift

    def _read_arrays(self, data: Any, offset: Any, names: tuple[str, ...]) -> tuple[Floats, Floats]:
        """New rows of an X whose columns have these names, and their offset."""
        if has_labels(data):
            data, offset = self._match_labels(data, offset, names)
        design = as_floats(data, "data", 2)
        if design.shape[-1] != len(names):
            raise ValueError(f"data must have the fit's {len(names)} columns, but its shape is {design.shape}")
        if offset is None and self._rows.offset is not None:
            raise ValueError("the fit had an offset, so new rows need one too: pass offset=")
        shift = as_floats(0 if offset is None else offset, "offset")
        if shift.shape[-1:] not in ((), design.shape[-2:-1]):
            raise ValueError(f"offset must have a value for each of data's rows, but its shape is {shift.shape}")
        broadcast_batches({"the fit": self.batch_shape, "data": design.shape[:-2], "offset": shift.shape[:-1]})
        return design, shift

    def _match_labels(self, data: Any, offset: Any, names: tuple[str, ...]) -> tuple[Any, Any]:
        """A frame's columns in the order of the coefficients, and the offset in that of its rows."""
        from .._input.alignment import column_names, pair_rows
        from .._input.frames import Frame, is_frame

        data, offset = pair_rows({"data": data, "offset": offset}, axes={"data": 0}).values()
        if is_frame(data) and (isinstance(data, dict) or column_names(data)):
            frame = Frame(data)
            if names != array_names(len(names)) or all(map(frame.holds, names)):
                data = np.column_stack([frame.numbers(name, "the fit's X") for name in names])
        return data, offset

    def _frame_predictor(self, data: Any) -> Floats:
        from .._input.frames import Frame

        assert self._formula is not None
        frame, coef = Frame(data, runner=Runner()), self._solution()[0]
        design, shift = self._formula.linear_rows(frame)
        by = self._formula.by
        if self.keys is None or not by or not all(map(frame.holds, by)):
            eta = np.einsum("mj,kj->km", design, coef)
            if self._aliased is not None:
                eta[~self._aliased.estimable(design[np.newaxis])] = np.nan
            return eta.reshape(*self.batch_shape, frame.n_rows) + shift
        fits = self._fit_of_each_row(frame)
        eta = np.einsum("mj,...mj->...m", design, np.vstack([coef, np.full(len(self.names), np.nan)])[fits])
        if self._aliased is not None:
            own = self._aliased._select((fits.ravel(),))
            rows = np.broadcast_to(design, (*fits.shape, design.shape[1])).reshape(fits.size, 1, design.shape[1])
            eta[~own.estimable(rows).reshape(fits.shape)] = np.nan
        return eta + shift

    def _fit_of_each_row(self, frame: "Frame") -> Indices:
        """``(rows,)``, or ``(responses, rows)``; -1 where the key is missing, or is that of no fit."""
        from .._input.joins import fit_of_each_row

        assert self.keys is not None
        by = list(self._rows.by)
        key_of, keys = self.keys.droplevel(list(range(len(by), self.keys.nlevels))).factorize()
        places = fit_of_each_row(frame, keys, by)
        many = self._rows.response_of is not None
        response_of = np.unique(self._rows.response_of, return_inverse=True)[1] if many else np.zeros_like(key_of)  # type: ignore[call-overload]
        fits = np.full((response_of.max(initial=0) + 1, len(keys) + 1), -1)
        fits[response_of, key_of] = np.arange(len(key_of))
        return fits[:, places] if many else fits[0, places]

    @classmethod
    def _upgrade(cls, fields: dict[str, Any], stored_format: int) -> None:
        super()._upgrade(fields, stored_format)
        rows = fields["_rows"]
        if rows.terms is not None:
            from .._input.formula.fitted import FittedFormula

            fields["_formula"] = FittedFormula(terms=rows.terms, by=rows.by, offset=rows.offset)
