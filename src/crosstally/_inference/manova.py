"""F tests, and the multivariate tests with their F approximations."""

from typing import Any

import numpy as np

from .._core.records import record
from .._core.results import Result
from .._core.types import Floats, PerFit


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
class ManovaTest(FTest):
    """A multivariate test, with the F approximation of R's ``summary.manova``.

    Attributes
    ----------
    value : float or ndarray
        Wilks' lambda, Pillai's or Hotelling's trace, or the largest root of ``E^-1 H``.
    """

    value: PerFit

    _title = "Multivariate test"


def f_tail(statistic: Floats, df1: Floats, df2: Floats) -> Floats:
    from scipy.special import fdtrc

    return np.where(df1 == 0, 1 + 0 * statistic, fdtrc(df1, df2, statistic))


def manova_fields(name: str, p: Floats, q: Floats, error: Floats, *sums: Floats) -> dict[str, Any]:
    """Those of a `ManovaTest`, for p responses, q df of hypothesis and `error` df of error.

    `sums` are over the roots r of E^-1 H: of log(1 + r), which is all that Wilks's test needs; of r / (1 + r),
    1 / (1 + r) and r; and last the largest root.
    """
    with np.errstate(all="ignore"):
        value, ratio, df1, df2 = _approximate(name, p, q, error, *sums)
        f = np.where(df1 == 0, 0 * value, np.where(df2 > 0, ratio * df2 / df1, np.nan))
    df2 = np.where(df2 > 0, df2, np.nan)
    return {"value": value.copy(), "statistic": f, "df1": df1, "df2": df2, "pvalue": f_tail(f, df1, df2)}


def _approximate(name: str, p: Floats, q: Floats, error: Floats, *sums: Floats) -> tuple[Floats, ...]:
    """A statistic's value, its F times df1 / df2, and those df, for p responses and q df of hypothesis."""
    minus_log_wilks, *others = sums
    if name == "wilks":
        power = np.where(p * p + q * q > 5, np.sqrt((p * p * q * q - 4) / (p * p + q * q - 5)), 1)
        df2 = (error - (p - q + 1) / 2) * power - p * q / 2 + 1
        return np.exp(-minus_log_wilks), np.expm1(minus_log_wilks / power), p * q, df2
    pillai, pillai_rest, hotelling, roy = others
    s = np.minimum(p, q)
    if name == "pillai":
        return pillai, pillai / pillai_rest, p * q, s * (error - p + s)
    if name == "hotelling":
        return hotelling, hotelling / s, p * q, s * (error - p - 1) + 2
    return roy, roy, np.maximum(p, q) * (q > 0), error - p + s
