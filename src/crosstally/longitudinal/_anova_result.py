"""The results of `repeated_anova`, with the multivariate tests."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice
from .._core.frames import long_frame
from .._core.records import record, shared
from .._core.results import Result, Test
from .._core.types import Floats, PerFit, PerFitCount
from .._inference.manova import FTest as FTest  # pickles of format 1 look for these two here
from .._inference.manova import ManovaTest as ManovaTest
from .._inference.manova import f_tail as f_tail
from .._inference.manova import manova_fields
from .._kernels import anova

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = ("ss", "error_ss", "statistic", "df1", "df2", "pvalue", "pvalue_gg", "pvalue_hf", "pvalue_conservative")
#: What is kept of each effect.
LINE_COLUMNS = (*_SHOWN, "epsilon_gg")


@record
class AnovaEffect(FTest):
    """A line of the analysis of variance.

    Attributes
    ----------
    ss, error_ss : float or ndarray
        The effect's Type III sum of squares, and that of its error term.
    """

    ss: PerFit
    error_ss: PerFit


@record
class WithinEffect(AnovaEffect):
    """A line of the analysis of variance whose plain p-value assumes sphericity.

    Attributes
    ----------
    pvalue_gg, pvalue_hf : float or ndarray
        With both df multiplied by `epsilon_gg` or `epsilon_hf`.
    pvalue_conservative : float or ndarray
        With both df multiplied by the least possible epsilon, ``1 / (measures - 1)``.
    """

    pvalue_gg: PerFit
    pvalue_hf: PerFit
    pvalue_conservative: PerFit


@record
class RepeatedAnovaResult(Result):
    """A repeated-measures analysis of variance. A test that needs a singular covariance matrix is NaN.

    With several factors between subjects or within them, the tests are in `effect_frame`, and the
    fields from `between` to `box_m` are None.

    Attributes
    ----------
    between : AnovaEffect or None
        Do the groups differ in their mean over the measures? None with no `between`.
    within : WithinEffect
        Do the measures differ, in the unweighted mean over the groups?
    interaction : WithinEffect or None
        Do the groups' profiles differ in shape? None with no `between`.
    epsilon_gg, epsilon_hf : float or ndarray
        The corrections of Greenhouse and Geisser, and of Huynh and Feldt in Lecoutre's form, at most 1.
    mauchly_w : float or ndarray
    mauchly : Test
        Of sphericity, with the second-order term in its p-value.
    box_m : Test
        That the groups share one covariance matrix, in its chi-squared form; 0 df for one group.
    n_subjects, n_incomplete : int or ndarray
        Subjects used, and subjects dropped for lack of a measure or a group.
    n_dropped : int or ndarray
        Rows with a missing value. In an array a row is a subject.
    """

    between: AnovaEffect | None
    within: WithinEffect | None
    interaction: WithinEffect | None
    epsilon_gg: PerFit | None
    epsilon_hf: PerFit | None
    mauchly_w: PerFit | None
    mauchly: Test | None
    box_m: Test | None
    n_subjects: PerFitCount
    n_incomplete: PerFitCount
    n_dropped: PerFitCount
    #: Per effect, the dimensions of its multivariate test and sums over the roots of E^-1 H.
    _roots: Floats | None
    #: By the names of their factors; None in a result that was stored without them.
    _effect_names: tuple[str, ...] | None = shared(default=None)
    #: With several factors, ``(..., effects, LINE_COLUMNS)``.
    _table: Floats | None = None

    _title = "Repeated-measures ANOVA"

    def effect_frame(self) -> "pd.DataFrame":
        """The analysis of variance, with a row per fit and effect.

        Returns
        -------
        pandas.DataFrame
            The keys, then ``effect`` (its factors joined by ``:``, those between subjects first), ``ss``
            (Type III), ``df1``, ``df2``, ``statistic``, ``pvalue``, ``epsilon_gg`` and ``pvalue_gg`` (NaN for
            an effect between subjects), and ``eta2_partial``, which is ``ss`` over itself plus its error's.
        """
        lines = self._lines()
        columns = {name: lines[name] for name in ("ss", "df1", "df2", "statistic", "pvalue", "epsilon_gg", "pvalue_gg")}
        with np.errstate(all="ignore"):  # from F, which stays in range whatever the data's units
            share = 1 / (1 + lines["df2"] / (lines["statistic"] * lines["df1"]))
        columns["eta2_partial"] = np.where(lines["df1"] == 0, 0 * lines["statistic"], share)
        return long_frame(self, {"effect": self._effect_names or list(self._effects())}, columns, {})

    def manova(
        self,
        effect: Literal["within", "interaction", "between"],
        statistic: Literal["wilks", "pillai", "hotelling", "roy"] = "wilks",
    ) -> ManovaTest:
        """The multivariate test of an effect, which does not assume sphericity.

        ``"between"`` tests that the groups have equal mean vectors. Roy's F is an upper bound, so
        its p-value is a lower one. The test is NaN where the error matrix is singular.
        """
        if self._roots is None:
            raise ValueError("manova needs one factor within subjects and at most one between; see effect_frame()")
        check_choice(effect, "effect", anova.EFFECTS)
        check_choice(statistic, "statistic", ("wilks", "pillai", "hotelling", "roy"))
        if getattr(self, effect) is None:
            raise ValueError(f"effect {effect!r} needs groups, and this fit had no between")
        sums = self._flat(self._roots)[:, anova.EFFECTS.index(effect)].T
        fields = manova_fields(statistic, *sums)
        return Batch.of(self).build(ManovaTest, self._flat(self.status).astype(np.uint8), **fields)

    def _effects(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in anova.EFFECTS if getattr(self, name) is not None}

    def _row_axes(self) -> dict[str, Any]:
        return {"effect": list(self._effects()) if self._table is None else self._effect_names}

    def _row_columns(self) -> dict[str, Any]:
        return {name: values for name, values in self._lines().items() if name in _SHOWN}

    def _lines(self) -> dict[str, Floats]:
        """Each of `LINE_COLUMNS`, ``(..., effects)``."""
        if self._table is not None:
            return dict(zip(LINE_COLUMNS, np.moveaxis(self._table, -1, 0), strict=True))
        absent, effects = np.full(self.batch_shape, np.nan), self._effects()
        lines = {name: [getattr(effect, name, absent) for effect in effects.values()] for name in _SHOWN}
        lines["epsilon_gg"] = [absent if name == "between" else self.epsilon_gg for name in effects]
        return {name: np.stack(values, -1) for name, values in lines.items()}

    def _fit_columns(self) -> dict[str, Any]:
        hidden = anova.EFFECTS + (("box_m",) if self.between is None else ())
        return {name: value for name, value in super()._fit_columns().items() if not name.startswith(hidden)}
