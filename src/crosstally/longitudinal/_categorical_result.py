"""The result of `gee` for an ordinal or multinomial response."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_choice, check_number
from .._core.frames import long_frame
from .._core.records import record, shared
from .._core.results import Result
from .._core.runner import Runner
from .._core.types import ColumnName, DataLike, Flags, Floats, FrameLike, Index, Indices, per_fit
from .._inference.distributions import t_interval
from .._inference.hypotheses import Restriction
from .._inference.regression import Combinations
from .._inference.reports import Scale, pair_by_part_of_key
from ._categorical_solver import Layout, solve_categorical
from ._gee_result import GeeResult
from ._solver import Model, Runs

if TYPE_CHECKING:
    import pandas as pd

    from .._input.formula.structure import Term

_REFIT_STEPS = 10_000  # of a fit that is known to converge


@record
class CategoricalGeeResult(GeeResult):
    """The result of `gee` for ``family="ordinal"`` or ``"multinomial"``.

    Attributes
    ----------
    categories : pandas.Index
        Those of the whole batch, in their order. A fit that lacks one has NaN for its coefficients.
    names : tuple of str
        The thresholds, such as ``"low|medium"``, and then the terms; or ``"medium:dose"`` and so on, category by
        category.
    alpha : ndarray of shape (..., 1) or (..., 0)
        The local odds ratio, if the correlation is exchangeable.
    deviance, pearson : float or ndarray
        Under independence: -2 times the log-likelihood, and Pearson's statistic over all rows and categories.
    """

    categories: Index = shared()
    _columns: tuple[str, ...] = shared()  # of X
    _first_column: int = shared()
    _present: Flags
    #: Small-sample inference keeps these too.
    _offsets: Floats | None = shared(default=None)
    _origin: Floats | None = shared(default=None)

    def predict(self, data: DataLike | None = None, *, offset: ArrayLike | None = None) -> Floats:
        """Each category's probability. This is `GeeResult.predict` with a last axis along `categories`."""
        from .._input.frames import Frame

        rows = self._rows
        self._check_offset(data, offset)
        if data is None:
            return self._as_given(rows.eta[rows.positions()])
        if self._formula is None:
            design, shift = self._read_arrays(data, offset, self._columns)
            present = self._present[..., np.newaxis, :]
            coef = self._solution()[0].reshape(*self.batch_shape, 1, len(self.names))
            return self._probabilities(self._logits(design, shift, coef), present)
        frame = Frame(data, runner=Runner())
        design, shift = self._formula.linear_rows(frame)
        by = self._formula.by
        if self.keys is not None and by and all(map(frame.holds, by)):
            fits = self._fit_of_each_row(frame)
        else:
            fits = np.arange(np.size(self.status)).reshape(*self.batch_shape, 1)
        return self._chances(design, shift, fits)

    def residuals(self, kind: Literal["pearson", "response"] = "pearson") -> Floats:
        """Each category's indicator less its probability, for Pearson's times ``sqrt(weight / probability)``.

        They are shaped and ordered as ``predict()``.
        """
        pearson = check_choice(kind, "kind", ("pearson", "response")) == "pearson"
        rows, at = self._rows, self._rows.positions()
        chances = rows.eta[at]
        residuals = np.equal.outer(rows.response[at], np.arange(chances.shape[1])) - chances
        if pearson:
            weight = 1 if rows.weight is None else np.abs(rows.weight[at, np.newaxis])
            residuals *= np.sqrt(weight / np.where(chances > 0, chances, 1))
        return self._as_given(residuals)

    def correlation_matrix(self) -> Floats:
        """Refused: each subject has a matrix of its own, which follows from `alpha` and its probabilities."""
        raise ValueError(f"family={self.family!r} has no one correlation matrix; alpha is its local odds ratio")

    def prediction_frame(self, data: FrameLike, level: float = 0.95, scale: Scale = "mean") -> "pd.DataFrame":
        """Predicted probabilities, or with ``scale="link"`` the model's logits, with their errors.

        Returns
        -------
        pandas.DataFrame
            ``row``, ``category`` (or ``logit``), ``estimate``, ``se``, ``lower`` and ``upper``. A probability's
            limits are taken on its own logit. If `data` holds a batch's keys, each row goes to the fit with its key.
            Otherwise it goes to every fit that agrees with it, and the keys come first.
        """
        import pandas as pd

        from .._input.frames import Frame
        from .._input.joins import fit_of_each_row

        formula, frame = self._fitted_formula("prediction_frame"), Frame(data, runner=Runner())
        design, offset = formula.linear_rows(frame)
        index = pd.RangeIndex(frame.n_rows) if frame.index is None else frame.index.to_flat_index()
        held = [column for column in formula.by if frame.holds(column)]
        if not held or self.keys is None or len(self.batch_shape) != 1:
            return self._report({"row": index}, self._estimate(design, offset, None, level, scale), scale)
        outcomes, whole_key = self._outcomes(scale), len(held) == self.keys.nlevels
        if whole_key:
            fits, rows = fit_of_each_row(frame, self.keys, held), np.arange(frame.n_rows)
        else:
            fits, rows = pair_by_part_of_key(frame, self.keys, held)
        found = self._estimate(design[rows], offset[rows], fits, level, scale)
        columns = {
            "row": index.take(rows.repeat(len(outcomes))).to_numpy(),
            str(outcomes.name): np.tile(outcomes, len(rows)),
            **{name: values.ravel() for name, values in found.items()},
        }
        if whole_key:
            return pd.DataFrame(columns)
        fits = fits.repeat(len(outcomes))
        return long_frame(Result(status=per_fit(self.status[fits]), keys=self.keys.take(fits)), {}, {}, columns)

    def marginal_means(self, factor: ColumnName, level: float = 0.95, scale: Scale = "link") -> "pd.DataFrame":
        """The model's logits at each level of a factor, averaged over the other terms, or the probabilities there.

        The frame is that of `GeeResult.marginal_means`, with a column ``logit`` or ``category`` after the factor's.
        """
        grid = self._fitted_formula("marginal_means").reference_grid(factor, np.size(self.status), Runner())
        columns = self._estimate(grid.rows, grid.offset[:, np.newaxis], None, level, scale)
        return self._report({grid.levels.name: grid.levels}, columns, scale)

    @property
    def _layout(self) -> Layout:
        return Layout(self.family == "ordinal", self._present.shape[-1], len(self._columns), self._first_column)

    def _tested_terms(self) -> list["Term"]:
        terms = super()._tested_terms()
        return [dataclasses.replace(term, columns=self._layout.positions(term.columns)) for term in terms]  # type: ignore[arg-type]

    def _as_given(self, values: Floats) -> Floats:
        if self._rows.terms is None or not self._rows.by:
            return np.array(values).reshape(*self.batch_shape, self._rows.n_rows, values.shape[1])
        return np.stack([self._rows.as_given(column) for column in values.T], axis=-1)

    def _logits(self, design: Floats, offset: Floats, coef: Floats) -> Floats:
        """``(..., rows, logits)``; the arguments broadcast, `coef` with an axis for the rows."""
        layout, m = self._layout, self._layout.n_logits
        with np.errstate(invalid="ignore", over="ignore"):
            if layout.ordinal:
                shift = np.einsum("...j,...j->...", design[..., layout.first_column :], coef[..., m:]) + offset
                return coef[..., :m] - shift[..., np.newaxis]
            return np.einsum("...j,...kj->...k", design, coef.reshape(*coef.shape[:-1], m, layout.n_columns))

    def _cuts(self, logits: Floats, present: Flags) -> Floats:
        """The cumulative logits, between -inf and inf. A category that the fit lacks lies between two equal ones."""
        later = np.logical_or.accumulate(present[..., :0:-1], axis=-1)[..., ::-1]
        own = np.where(later, np.where(present[..., :-1], logits, -np.inf), np.inf)
        ends = [(0, 0)] * (own.ndim - 1) + [(1, 1)]
        return np.maximum.accumulate(np.pad(own, ends, constant_values=(-np.inf, np.inf)), axis=-1)

    def _probabilities(self, logits: Floats, present: Flags) -> Floats:
        from scipy.special import expit, softmax

        with np.errstate(invalid="ignore"):
            if self.family == "ordinal":
                cuts = self._cuts(logits, present)
                below, above = expit(cuts), expit(-cuts)
                chances = below[..., 1:] * above[..., :-1] - below[..., :-1] * above[..., 1:]
            else:
                all_logits = np.pad(logits, [(0, 0)] * (logits.ndim - 1) + [(1, 0)])
                chances = softmax(np.where(present, all_logits, -np.inf), axis=-1)
        unknown = np.isnan(logits).any(axis=-1, keepdims=True) | (not logits.shape[-1])
        return np.where(unknown, np.nan, chances)

    def _of_fits(self, fits: Indices) -> tuple[Floats, Flags]:
        """The coefficients and the categories of some flat fits. The fit -1 has NaN for the first."""
        coef = np.vstack([self._solution()[0], np.full(len(self.names), np.nan)])
        return coef[fits], np.vstack([self._flat(self._present), np.ones(self._present.shape[-1], bool)])[fits]

    def _chances(self, design: Floats, offset: Floats, fits: Indices) -> Floats:
        """The probabilities of rows in the flat `fits`, which broadcast with them; NaN in the fit -1."""
        coef, present = self._of_fits(fits)
        chances = self._probabilities(self._logits(design, offset, coef), present)
        if self._aliased is not None and fits.size and len(self._flat(self.ok)):
            # A row with a level that the fit lacks has no estimable contrast between two of the fit's categories.
            shape, last = chances.shape[:-1], present.shape[-1] - 1 - present[..., ::-1].argmax(axis=-1)
            wide = np.pad(self._layout.widen(design), [(0, 0)] * (design.ndim - 1) + [(1, 0), (0, 0)])
            pick = np.eye(present.shape[-1])[present.argmax(axis=-1)]
            pick = np.roll(pick, 1, axis=-1) if self.family == "ordinal" else pick - np.eye(present.shape[-1])[last]
            rows = np.einsum("...k,...kq->...q", pick, wide).reshape(-1, 1, len(self.names))
            own, flat = self._aliased, np.broadcast_to(fits, shape).ravel().clip(0)
            own = own._select(np.unravel_index(flat, self.batch_shape)) if self.batch_shape else own
            chances[~own.estimable(rows).reshape(shape)] = np.nan
        return chances

    def _gradients(self, wide: Floats, logits: Floats, present: Flags, chances: Floats) -> Floats:
        """Of each probability's logit, ``(..., rows, categories, coefficients)``."""
        from scipy.special import expit

        size = chances.shape[-1]
        if self.family == "ordinal":
            cuts = self._cuts(logits, present)
            # The cut after a category that the fit lacks is the one before it.
            source = np.maximum.accumulate(np.where(present[..., :-1], np.arange(size - 1), 0), axis=-1)
            slopes = np.eye(size - 1)[source] * (expit(cuts) * expit(-cuts))[..., 1:-1, np.newaxis]
            by_logit = np.diff(slopes, axis=-2, prepend=0, append=0)
        else:
            by_logit = chances[..., np.newaxis] * (np.eye(size) - chances[..., np.newaxis, :])[..., 1:]
        spread = chances * (1 - chances)
        return by_logit @ wide / np.where(spread > 0, spread, np.inf)[..., np.newaxis]

    def _estimate(
        self, design: Floats, offset: Floats, own_fits: Indices | None, level: float, scale: Scale
    ) -> dict[str, Floats]:
        """``(fits, rows, outcomes)``; or, if each row has a fit of its own, ``(rows, outcomes)``."""
        from scipy.special import expit, logit

        check_number(level, "level", 0, 1, closed=False)
        check_choice(scale, "scale", ("mean", "link"))
        fits = np.arange(np.size(self.status))[:, np.newaxis] if own_fits is None else own_fits
        coef, present = self._of_fits(fits)
        logits, contrasts = self._logits(design, offset, coef), self._layout.widen(design)
        if scale == "mean":
            chances = self._chances(design, offset, fits)
            contrasts = self._gradients(contrasts, logits, present, chances)
        centre = logit(chances) if scale == "mean" else logits
        contrasts = np.broadcast_to(contrasts, (*centre.shape, len(self.names)))
        if own_fits is None:
            found = self._combine(contrasts.reshape(len(centre), np.prod(centre.shape[1:]), len(self.names)))
        else:
            found = self._combine_by_fit(contrasts.reshape(centre.size, len(self.names)), fits.repeat(centre.shape[-1]))
        self._warn_of_shares(found.lone_share, lambda _: "a prediction")
        found = Combinations(*(field.reshape(centre.shape) for field in found))
        centre = np.where(np.isnan(found.estimate), np.nan, centre)
        se = np.where(np.isnan(centre), np.nan, found.se)
        lower, upper = np.moveaxis(t_interval(centre, se, found.df, level), -1, 0)
        if scale == "mean":
            centre, se, lower, upper = chances, se * chances * (1 - chances), expit(lower), expit(upper)
        return {"estimate": centre, "se": se, "lower": lower, "upper": upper}

    def _outcomes(self, scale: Scale) -> Index:
        import pandas as pd

        if scale == "mean":
            return self.categories.rename("category")
        return pd.Index(self._layout.logit_names(self.categories), name="logit")

    def _report(self, axis: dict[Any, Any], columns: dict[str, Floats], scale: Scale) -> "pd.DataFrame":
        outcomes = self._outcomes(scale)
        shaped = {name: values.reshape(*self.batch_shape, *values.shape[1:]) for name, values in columns.items()}
        return long_frame(self, {**axis, outcomes.name: outcomes}, shaped, {})

    def _contrast_df(self, contrasts: Floats) -> Floats:
        """The fits are made again, from the rows that they used."""
        fitted, rows = self._rows, self._kept_rows()
        basis = self._design.basis if self._design else None
        rows = dataclasses.replace(
            rows,
            y=Runs(np.where(np.isnan(fitted.eta[:, 0]), np.nan, fitted.response), rows.y.starts),
            offset=None if self._offsets is None else Runs(self._offsets, rows.y.starts),
            restriction=None if basis is None or self._origin is None else Restriction(self._origin, basis),
        )
        model = Model(
            family=self.family,
            link=self.link,
            correlation=self.correlation,
            covariance="naive",
            scale=1,
            max_iter=_REFIT_STEPS,
        )
        return solve_categorical(model, self._layout, rows, Runner(), contrasts).df

    def _model(self) -> str:
        link = "cumulative logits" if self.family == "ordinal" else "logits against the first category"
        association = "uniform local odds ratio" if self.correlation == "exchangeable" else "independence correlation"
        return f"{self.family}, {link}, {association}, {self.covariance} covariance"
