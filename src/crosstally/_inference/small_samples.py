"""Inference in small samples: the degrees of freedom of a contrast, and sandwiches that rest on single clusters.

Contrasts are ``(fits, q, p)`` with the fits flat, or ``(1, q, p)`` for all of them.
"""

import math
from functools import partial

import numpy as np

from .._core.checks import check_choice
from .._core.records import Record, record
from .._core.runner import Runner
from .._core.types import Floats, Inference
from .._kernels import contrasts as kernel

#: With fewer clusters or units, an asymptotic summary points to small-sample inference.
FEW_CLUSTERS = 40
#: The share of a contrast's variance that counts as none of it, and the share short of 1 that counts as all.
NO_SHARE = 1e-9
_SAME_DF = 1e-6  # relative: the df of a balanced design agree to the precision of its fit


def check_inference(inference: Inference) -> Inference:
    return check_choice(inference, "inference", ("asymptotic", "small-sample"))


def asymptotic_note(reason: str) -> str:
    """The sentence that ends an asymptotic summary of a small sample."""
    return f'Tests and intervals are asymptotic, and {reason}; consider inference="small-sample".'


def flat_fits(array: Floats, tail: int) -> Floats:
    """An array with one axis for the fits before its last `tail`, as kernels take it."""
    split = array.ndim - tail
    return np.ascontiguousarray(array).reshape(math.prod(array.shape[:split]), *array.shape[split:])


@record
class DfRule(Record):
    """What a fit keeps to give the degrees of freedom of any contrast."""

    def of_contrasts(self, contrasts: Floats, cov: Floats) -> Floats:
        """``(fits, q)``, given the coefficients' covariance ``(fits, p, p)``."""
        raise NotImplementedError

    def of_coefficients(self, cov: Floats) -> Floats:
        return self.of_contrasts(np.eye(cov.shape[-1])[np.newaxis], cov)


@record
class Satterthwaite(DfRule):
    """The df of the chi-squared that has the mean and variance of a contrast's estimated variance."""

    #: The derivative of the coefficients' covariance in each variance parameter, ``(..., m, p, p)``.
    cov_gradient: Floats
    #: The covariance of those parameters, ``(..., m, m)``, with zeros for one that is held at its bound.
    parameter_cov: Floats

    def of_contrasts(self, contrasts: Floats, cov: Floats) -> Floats:
        m, (q, p) = self.parameter_cov.shape[-1], contrasts.shape[1:]
        df = np.empty((len(cov), q))
        chunk = partial(
            kernel.satterthwaite_chunk,
            contrasts=contrasts,
            cov=cov,
            cov_gradient=flat_fits(self.cov_gradient, 3),
            parameter_cov=flat_fits(self.parameter_cov, 2),
            df_out=df,
        )
        Runner().run(chunk, df.size, cost=20 + (m + 1) * p * p / 2, work=kernel.satterthwaite_work_size(m))
        return df


@record
class ColumnDf(DfRule):
    """Each coefficient has df of its own, and a contrast takes the least of those in it."""

    df: Floats

    def of_contrasts(self, contrasts: Floats, cov: Floats) -> Floats:
        df = np.empty((len(cov), contrasts.shape[1]))
        chunk = partial(kernel.least_df_chunk, contrasts=contrasts, cov=cov, column_df=flat_fits(self.df, 1), df_out=df)
        Runner().run(chunk, df.size, cost=10 + 4 * cov.shape[-1])
        return df

    def of_coefficients(self, cov: Floats) -> Floats:
        return flat_fits(self.df, 1)


def denominator_df(df: Floats, rank: Floats) -> Floats:
    """The second df of an F, from those of its uncorrelated contrasts: the first `rank` of each row of `df`.

    It gives F the mean of the average squared t (Fai and Cornelius, 1996). That mean is infinite where some
    df is at most 2, and the answer is then 2, as in lmerTest. Equal df are kept as they are.
    """
    used = np.arange(df.shape[1]) < rank[:, np.newaxis]
    least, most = df.min(axis=1, initial=np.inf, where=used), df.max(axis=1, initial=0, where=used)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.where(used, 2 / (df - 2), 0).sum(axis=1)  # of each mean of t squared over 1
        combined = np.where(least <= 2, 2, 2 + 2 * rank / excess)
    return np.where(np.isnan(rank), np.nan, np.where(most <= least * (1 + _SAME_DF), least, combined))


@record
class SingleClusters(Record):
    """The model's covariance of the coefficients, split into what rests on single clusters and the rest.

    A cluster that alone determines some combination of the coefficients has no residual along it, so
    a sandwich finds no variance there, whatever the data.
    """

    lone: Floats
    rest: Floats

    def share_of_coefficients(self) -> Floats:
        """The share of each coefficient's variance that rests on single clusters, ``(..., p)``."""
        return _share(*(np.diagonal(part, axis1=-2, axis2=-1) for part in (self.lone, self.rest)))

    def share_of_contrasts(self, contrasts: Floats) -> Floats:
        """The same for contrasts, ``(fits, q)``."""
        parts = flat_fits(self.lone, 2), flat_fits(self.rest, 2)
        variances = np.empty((2, len(parts[0]), contrasts.shape[1]))
        for part, out in zip(parts, variances, strict=True):
            chunk = partial(
                kernel.combine_chunk, contrasts=contrasts, coef=None, cov=part, estimate_out=None, variance_out=out
            )
            Runner().run(chunk, out.size, cost=10 + part.shape[-1] ** 2 / 2)
        return _share(*variances)

    def largest_share(self, contrasts: Floats) -> Floats:
        """The largest share among the combinations of each fit's contrasts, ``(fits,)``."""
        lone, whole, (q, p) = flat_fits(self.lone, 2), flat_fits(self.lone + self.rest, 2), contrasts.shape[1:]
        share = np.empty(len(lone))
        chunk = partial(kernel.share_chunk, contrasts=contrasts, part=lone, whole=whole, share_out=share)
        Runner().run(chunk, len(share), cost=100 + q * q * (p * p + 20 * q), work=kernel.joint_work_size(q), step=1)
        return share


def _share(lone: Floats, rest: Floats) -> Floats:
    return np.divide(lone, lone + rest, out=np.zeros(lone.shape), where=lone > 0)
