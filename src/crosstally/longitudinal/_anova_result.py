"""The results of `repeated_anova`, with the multivariate tests."""

from typing import Any, Literal

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice
from .._core.records import record
from .._core.results import Result, Test
from .._core.types import Floats, PerFit, PerFitCount
from .._kernels import anova


@record
class FTest(Result):
    """An F test. With ``df1 == 0`` there is nothing to test: the statistic is 0 and the p-value 1.

    Attributes
    ----------
    statistic, df1, df2, pvalue : float or ndarray
    """

    statistic: PerFit
    df1: PerFit
    df2: PerFit
    pvalue: PerFit

    _title = "F test"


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
class ManovaTest(FTest):
    """A multivariate test, with the F approximation of R's ``summary.manova``.

    Attributes
    ----------
    value : float or ndarray
        Wilks' lambda, Pillai's or Hotelling's trace, or the largest root of ``E^-1 H``.
    """

    value: PerFit

    _title = "Multivariate test"


@record
class RepeatedAnovaResult(Result):
    """A repeated-measures analysis of variance. A test that needs a singular covariance matrix is NaN.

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
    within: WithinEffect
    interaction: WithinEffect | None
    epsilon_gg: PerFit
    epsilon_hf: PerFit
    mauchly_w: PerFit
    mauchly: Test
    box_m: Test
    n_subjects: PerFitCount
    n_incomplete: PerFitCount
    n_dropped: PerFitCount
    #: Per effect, the dimensions of its multivariate test and sums over the roots of E^-1 H.
    _roots: Floats

    _title = "Repeated-measures ANOVA"

    def manova(
        self,
        effect: Literal["within", "interaction", "between"],
        statistic: Literal["wilks", "pillai", "hotelling", "roy"] = "wilks",
    ) -> ManovaTest:
        """The multivariate test of an effect, which does not assume sphericity.

        ``"between"`` tests that the groups have equal mean vectors. Roy's F is an upper bound, so
        its p-value is a lower one. The test is NaN where the error matrix is singular.
        """
        check_choice(effect, "effect", anova.EFFECTS)
        check_choice(statistic, "statistic", ("wilks", "pillai", "hotelling", "roy"))
        if getattr(self, effect) is None:
            raise ValueError(f"effect {effect!r} needs groups, and this fit had no between")
        sums = self._flat(self._roots)[:, anova.EFFECTS.index(effect)].T
        with np.errstate(all="ignore"):
            value, ratio, df1, df2 = _approximate(statistic, *sums)
            f = np.where(df1 == 0, 0 * value, np.where(df2 > 0, ratio * df2 / df1, np.nan))
        df2 = np.where(df2 > 0, df2, np.nan)
        fields = {"value": value.copy(), "statistic": f, "df1": df1, "df2": df2, "pvalue": f_tail(f, df1, df2)}
        return Batch.of(self).build(ManovaTest, self._flat(self.status).astype(np.uint8), **fields)

    def _effects(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in anova.EFFECTS if getattr(self, name) is not None}

    def _row_axes(self) -> dict[str, Any]:
        return {"effect": list(self._effects())}

    def _row_columns(self) -> dict[str, Any]:
        absent = np.full(self.batch_shape, np.nan)
        names = ("ss", "error_ss", "statistic", "df1", "df2", "pvalue", "pvalue_gg", "pvalue_hf", "pvalue_conservative")
        return {name: np.stack([getattr(e, name, absent) for e in self._effects().values()], -1) for name in names}

    def _fit_columns(self) -> dict[str, Any]:
        hidden = anova.EFFECTS + (("box_m",) if self.between is None else ())
        return {name: value for name, value in super()._fit_columns().items() if not name.startswith(hidden)}


def f_tail(statistic: Floats, df1: Floats, df2: Floats) -> Floats:
    from scipy.special import fdtrc

    return np.where(df1 == 0, 1 + 0 * statistic, fdtrc(df1, df2, statistic))


def _approximate(name: str, p: Floats, q: Floats, error: Floats, *sums: Floats) -> tuple[Floats, ...]:
    """A statistic's value, its F times df1 / df2, and those df, for p responses and q df of hypothesis."""
    minus_log_wilks, pillai, pillai_rest, hotelling, roy = sums
    s = np.minimum(p, q)
    if name == "wilks":
        power = np.where(p * p + q * q > 5, np.sqrt((p * p * q * q - 4) / (p * p + q * q - 5)), 1)
        df2 = (error - (p - q + 1) / 2) * power - p * q / 2 + 1
        return np.exp(-minus_log_wilks), np.expm1(minus_log_wilks / power), p * q, df2
    if name == "pillai":
        return pillai, pillai / pillai_rest, p * q, s * (error - p + s)
    if name == "hotelling":
        return hotelling, hotelling / s, p * q, s * (error - p - 1) + 2
    return roy, roy, np.maximum(p, q) * (q > 0), error - p + s
