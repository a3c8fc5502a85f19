"""P-values, normal intervals, and the likelihood-ratio test of two fits."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_number
from .._core.results import Result, Test
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Errors, Floats, Indices, Progress
from .._kernels import special


def chi2_sf(statistic: Any, df: Any, runner: Runner | None = None) -> Floats:
    """The upper tail of chi-squared on whole `df`; 1 where `df` is 0."""
    x, k = (np.require(a, np.float64, "C") for a in np.broadcast_arrays(statistic, df))
    out = np.empty(x.shape)
    kernel = partial(special.chi2_sf_chunk, x.reshape(-1), k.reshape(-1), out.reshape(-1))
    (runner or Runner(threads=1)).run(kernel, out.size, cost=15, quiet=True)
    return out


def elementwise(name: str, values: Any) -> Floats:
    """One of the vector functions of ``special.FUNCTIONS``."""
    x = np.require(values, np.float64, "C")
    out = np.empty(x.shape)
    kernel = partial(special.elementwise_chunk, name, x.reshape(-1), out.reshape(-1))
    Runner(threads=1).run(kernel, out.size, cost=4)
    return out


def normal_pvalue(z: Any) -> Floats:
    """Two-sided."""
    tail = elementwise("normal_sf", np.abs(z))
    return np.multiply(tail, 2, out=tail)


def normal_quantile(level: float) -> float:
    """The multiple of a standard error that gives a two-sided interval at `level`."""
    from statistics import NormalDist

    return -NormalDist().inv_cdf((1 - check_number(level, "level", 0, 1, closed=False)) / 2)


def normal_interval(estimate: Any, se: Any, level: float) -> Floats:
    """Limits along a new last axis."""
    half = normal_quantile(level) * se
    return np.stack([estimate - half, estimate + half], axis=-1)


class Likelihood(NamedTuple):
    """What `compare` needs of a result, from its `_likelihood` method, which refuses a fit that has none."""

    #: -2 log-likelihood, up to a constant that fits of one `kind` to the same data share.
    deviance: Floats
    #: Free parameters, up to such a constant too.
    n_parameters: Floats | Indices | int
    kind: str
    #: Per fit, something that two fits to the same data agree on, such as their number of rows.
    n_observations: Floats | Indices


def compare(
    restricted: Result,
    general: Result,
    *,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> Test:
    """The likelihood-ratio test of two nested fits to the same data.

    Parameters
    ----------
    restricted, general : Result
        Log-linear or maximum-likelihood fits of one batch. REML and moment fits are refused. That
        the models are nested is the caller's to ensure.

    Returns
    -------
    Test
        On the difference in free parameters, with the plain chi-squared p-value also at a boundary.
        A fit that failed in either model keeps its status, and one
        is ``UNDEFINED`` where `general` has fewer parameters or fits worse than `restricted`.

    Examples
    --------
    >>> table = [[20, 5, 1], [9, 30, 4], [3, 8, 25]]
    >>> ct.compare(ct.loglinear(table, "symmetry"), ct.loglinear(table, "quasi-symmetry")).df.item()
    2.0
    """
    runner = Runner(errors, threads, progress)
    small, large = _likelihood(restricted, "restricted"), _likelihood(general, "general")
    if small.kind != large.kind:
        raise ValueError(f"restricted has a {small.kind} likelihood and general a {large.kind} one")
    keyed = restricted.keys is not None and general.keys is not None
    if restricted.batch_shape != general.batch_shape or (keyed and not restricted.keys.equals(general.keys)):  # type: ignore[union-attr]
        raise ValueError("restricted and general must be fits of the same batch")
    first, second = (np.ravel(fit.status).astype(np.uint8) for fit in (restricted, general))
    status = np.where(first > Status.BOUNDARY, first, np.maximum(first, second))
    ok = status <= Status.BOUNDARY
    if not np.allclose(np.ravel(small.n_observations)[ok], np.ravel(large.n_observations)[ok], rtol=1e-12, atol=0):
        raise ValueError("restricted and general were not fitted to the same data")

    statistic = np.ravel(small.deviance - large.deviance).astype(np.float64)
    df = np.broadcast_to(large.n_parameters - small.n_parameters, restricted.batch_shape).astype(np.float64).ravel()
    if ok.any() and (df[ok] < 0).all():
        raise ValueError("restricted has more free parameters than general; swap them")
    # Two fits of equal likelihood differ by what their iterations left.
    slack = 1e-5 + 1e-9 * np.abs(np.ravel(large.deviance))
    status[ok & ((df < 0) | (statistic < -slack))] = Status.UNDEFINED
    statistic = np.maximum(statistic, 0)
    pvalue = chi2_sf(statistic, df, runner)
    runner.report_done(len(status))
    return Batch.of(general).finish(
        Test,
        runner,
        status,
        invalid="restricted or general had invalid data",
        statistic=statistic,
        df=df,
        pvalue=pvalue,
    )


def _likelihood(fit: Any, argument: str) -> Likelihood:
    if not hasattr(fit, "_likelihood"):
        raise TypeError(f"{argument} must be a log-linear or maximum-likelihood fit, not a {type(fit).__name__}")
    return fit._likelihood(argument)
