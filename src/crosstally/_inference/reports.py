"""What a fit of a formula can report: tests of its terms, predictions and marginal means."""

from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice, check_number
from .._core.frames import long_frame
from .._core.records import record
from .._core.results import Result
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import ColumnName, Floats, FrameLike, Indices, per_fit
from .._kernels import contrasts as kernel
from .._kernels import means
from .distributions import t_interval
from .regression import Combinations, JointTests, RegressionResult
from .small_samples import NO_SHARE

if TYPE_CHECKING:
    import pandas as pd

    from .._input.formula.fitted import FittedFormula
    from .._input.formula.structure import Term
    from .._input.frames import Frame

Scale = Literal["mean", "link"]


@record
class FormulaResult(RegressionResult):
    """A regression result that knows its terms. The methods here need a fit of a formula, not of arrays."""

    _formula: "FittedFormula | None" = None

    def term_tests(self) -> "pd.DataFrame":
        """Type II Wald tests: each term after all the others, except those that contain it.

        Returns
        -------
        pandas.DataFrame
            The keys, then ``term``, ``statistic``, ``df``, ``df2`` and ``pvalue``, with no row for the intercept.
            The statistic is the chi-squared of car's ``Anova``, and ``df2`` is infinite; under small-sample
            inference it is that over ``df``, an F. A fit that lacks a level tests the levels that it has.
        """
        terms = self._tested_terms()
        batch, good = Batch.of(self), self._flat(self.ok)
        columns = {name: batch.floats(len(terms)) for name in JointTests._fields}
        for i, term in enumerate(terms):
            test = self._test_jointly(self._type_two(term, terms), np.zeros(len(term.columns)), self._status_codes())
            for name, values in test._asdict().items():
                columns[name][:, i] = values
        untested, share = (columns.pop("status") > Status.BOUNDARY) & good[:, np.newaxis], columns.pop("lone_share")
        names = [term.name for term in terms]

        def explain(position: int, code: Status) -> str:
            which = ", ".join(name for name, missed in zip(names, untested[position], strict=True) if missed)
            return f"no test of {which}, since cov has too little rank, as with few clusters or under constraints"

        self._warn_of_shares(share, lambda i: f"the term {names[i]}")
        untested &= share < 1 - NO_SHARE
        batch.report(Runner(), untested.any(axis=1) * np.uint8(Status.SINGULAR), "", explain)
        return self._frame({"term": names}, columns)

    def prediction_frame(self, data: FrameLike, level: float = 0.95, scale: Scale = "mean") -> "pd.DataFrame":
        """Predicted means with their errors, from the fixed part of the model.

        Parameters
        ----------
        data : frame
            New rows, with the columns of the formula's right side and of any offset.
        level : float
            Of the intervals, which are for the mean and not for a new observation.
        scale : {"mean", "link"}
            Limits are always taken on the link's scale. ``se`` on the mean's is by the delta method.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, a row for each row of `data` and with its index. They
            are NaN where the row lacks a value, or has a level that the fit lacks. If `data` holds the ``by``
            columns of a batch, each row goes to the fit with its key. If it holds only some of the keys,
            or none, each row goes to every fit that agrees with it, and the keys and ``row`` come first.
        """
        import pandas as pd

        from .._input.frames import Frame
        from .._input.joins import fit_of_each_row

        formula, frame = self._fitted_formula("prediction_frame"), Frame(data, runner=Runner())
        _check_options(level, scale)
        design, offset = formula.linear_rows(frame)
        index = pd.RangeIndex(frame.n_rows) if frame.index is None else frame.index

        def name(row: int) -> str:
            return f"the prediction for row {index[row : row + 1].tolist()[0]!r}"

        held = [column for column in formula.by if frame.holds(column)]
        if held and self.keys is not None and len(self.batch_shape) == 1:
            whole_key = len(held) == self.keys.nlevels
            if whole_key:
                fits, rows = fit_of_each_row(frame, self.keys, held), np.arange(frame.n_rows)
            else:
                fits, rows = pair_by_part_of_key(frame, self.keys, held)
            found = self._combine_by_fit(design[rows], fits)
            self._warn_of_shares(found.lone_share, lambda pair: name(rows[pair]))
            columns = self._limits(found, offset[rows], level, scale)
            if whole_key:
                return pd.DataFrame(columns, index)
            pairs = Result(status=per_fit(self.status[fits]), keys=self.keys.take(fits))
            return long_frame(pairs, {}, {}, {"row": index.to_flat_index().take(rows).to_numpy(), **columns})
        found = self._combine(design[np.newaxis])
        self._warn_of_shares(found.lone_share, name)
        columns = self._limits(found, offset, level, scale)
        if self.batch_shape:
            return self._frame({"row": index.to_flat_index()}, columns)
        return pd.DataFrame({name: values[0] for name, values in columns.items()}, index)

    def marginal_means(self, factor: ColumnName, level: float = 0.95, scale: Scale = "link") -> "pd.DataFrame":
        """The mean at each level of a factor, adjusted for the other terms, as in emmeans.

        The levels of other factors are weighted equally. Numbers, 0/1 ones too, and any offset stand at their
        unweighted means in the fit's rows. The average is taken on the link's scale.

        Parameters
        ----------
        factor : str
            A column that the formula takes as labels.
        level, scale
            As in `prediction_frame`.

        Returns
        -------
        pandas.DataFrame
            The keys, a column named as the factor, then ``estimate``, ``se``, ``lower`` and ``upper``. They are
            NaN for a level that the fit lacks, or whose average needs an empty cell of an interaction.
        """
        formula = self._fitted_formula("marginal_means")
        _check_options(level, scale)
        grid = formula.reference_grid(factor, np.size(self.status), Runner())
        found = self._combine(grid.rows)
        self._warn_of_shares(found.lone_share, lambda i: f"the mean at {grid.levels.tolist()[i]!r}")
        columns = self._limits(found, grid.offset[:, np.newaxis], level, scale)
        return self._frame({grid.levels.name: grid.levels}, columns)

    def _link(self) -> str:
        """For a family to override."""
        return "identity"

    def _tested_terms(self) -> list["Term"]:
        """With the positions of their coefficients as their columns."""
        return [term for term in self._fitted_formula("term_tests").terms.terms if term.factors]

    def _fitted_formula(self, method: str) -> "FittedFormula":
        if self._formula is None:
            raise ValueError(
                f"{method} needs a formula, and this is a fit of arrays or was stored without one; use contrast or wald"
            )
        return self._formula

    def _type_two(self, term: "Term", terms: list["Term"]) -> Floats:
        """The rows of a term's hypothesis. With no term above it they are the same in every fit."""
        own = np.array(term.columns, np.int64)
        above = np.array([j for other in terms if other.factors > term.factors for j in other.columns], np.int64)
        if not len(above):
            return np.equal.outer(own, np.arange(len(self.names)))[np.newaxis].astype(np.float64)
        cov = self._solution()[1]
        contrasts = np.empty((len(cov), len(own), len(self.names)))
        chunk = partial(kernel.type_two_chunk, own=own, above=above, cov=cov, contrasts_out=contrasts)
        cost = 50 + len(self.names) ** 2 * (len(own) + len(above) / 6)
        Runner().run(chunk, len(cov), cost=cost, work=kernel.joint_work_size(len(above)), step=1)
        return contrasts

    def _combine_by_fit(self, design: Floats, fits: Indices) -> Combinations:
        """Each row of `design` in its own fit, or in none for -1. The fields run along the rows."""
        out = np.full((len(Combinations._fields), len(design)), np.nan)
        rows = np.flatnonzero(fits >= 0)
        rows = rows[np.argsort(fits[rows], kind="stable")]
        counts = np.bincount(fits[rows], minlength=len(self))
        places = _places_in_runs(counts)
        # Fits whose numbers of rows are within a factor of two go together, padded with rows of zeros.
        classes = np.frexp(counts)[1]
        for size_class in np.unique(classes[counts > 0]):
            members, chosen = np.flatnonzero(classes == size_class), classes[fits[rows]] == size_class
            cells = np.searchsorted(members, fits[rows[chosen]]), places[chosen]
            contrasts = np.zeros((len(members), counts[members].max(), design.shape[1]))
            contrasts[cells] = design[rows[chosen]]
            out[:, rows[chosen]] = [field[cells] for field in self[members]._combine(contrasts)]
        return Combinations(*out)

    def _limits(self, found: Combinations, offset: Floats, level: float, scale: Scale) -> dict[str, Floats]:
        estimate = found.estimate + offset
        se = np.where(np.isnan(estimate), np.nan, found.se)
        limits = t_interval(estimate, se, found.df, level)
        lower, upper = limits[..., 0], limits[..., 1]
        if scale == "mean" and self._link() != "identity":
            estimate, slope = _inverse_link(self._link(), estimate)
            ends = _inverse_link(self._link(), limits)[0]
            se, lower, upper = se * np.abs(slope), ends.min(axis=-1), ends.max(axis=-1)
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def _frame(self, axis: dict[Any, Any], columns: dict[str, Floats]) -> "pd.DataFrame":
        """From flat fits."""
        shaped = {name: values.reshape(*self.batch_shape, values.shape[-1]) for name, values in columns.items()}
        return long_frame(self, axis, shaped, {})


def pair_by_part_of_key(frame: "Frame", keys: "pd.MultiIndex", held: list[ColumnName]) -> tuple[Indices, Indices]:
    """Each fit with each row that has its values in the columns `held`, fit after fit."""
    from .._input.joins import fit_of_each_row

    parts = keys.droplevel([i for i, name in enumerate(keys.names) if name not in held])
    part_of_fit, distinct = parts.factorize()
    part_of_row = fit_of_each_row(frame, distinct.set_names(parts.names), list(parts.names))
    order = np.argsort(part_of_row, kind="stable")
    begins, ends = (np.searchsorted(part_of_row[order], part_of_fit, side) for side in ("left", "right"))
    fits = np.repeat(np.arange(len(keys)), ends - begins)
    return fits, order[begins[fits] + _places_in_runs(ends - begins)]


def _places_in_runs(counts: Indices) -> Indices:
    """0, 1, ... within each of some runs that follow one another."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _check_options(level: float, scale: Scale) -> None:
    check_number(level, "level", 0, 1, closed=False)
    check_choice(scale, "scale", ("mean", "link"))


def _inverse_link(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """The means and their slopes."""
    mean, slope = np.empty(eta.shape), np.empty(eta.shape)
    chunk = partial(means.mean_chunk, link=link, eta=eta.ravel(), mean_out=mean.ravel(), slope_out=slope.ravel())
    Runner().run(chunk, eta.size, cost=4)
    unknown = np.isnan(eta)
    mean[unknown] = slope[unknown] = np.nan
    return mean, slope
