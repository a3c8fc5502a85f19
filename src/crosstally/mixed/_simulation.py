"""Draws from fitted mixed models. Rows are flat: those of one fit after another's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices

#: Values in one answer (16 GB).
MAX_SIMULATED = 2**31
_BLOCK = 2**16  # values drawn at a time, so that what is made on the way stays in the cache
_NORMAL_COUNTS = 1e15  # from here on a Poisson count is normal to a part in ten million; NumPy stops at 9e18


class Effects(NamedTuple):
    """Those of one grouping factor."""

    #: ``(fits, k, k)``.
    omega: Floats
    n_levels: Indices
    #: Each row's level, counted over all fits.
    level: Indices
    #: The k columns of Z; None is an intercept.
    columns: list[Floats | None]


class Model(NamedTuple):
    family: str
    inverse_link: Callable[[Floats], Floats]
    #: The fixed part of the predictor; NaN in a row that is not drawn.
    eta: Floats
    effects: list[Effects]
    #: Precisions, or trials.
    weights: Floats | None
    #: For each row, the residual variance or theta.
    dispersion: Floats


def draw(model: Model, n: int, seed: int) -> Floats:
    """``(n, rows)``. Each kind of number has a stream of its own, so neither `n` nor the blocks change a draw."""
    noise, mixing, *streams = np.random.default_rng(seed).spawn(2 + len(model.effects))
    out = np.full((n, len(model.eta)), np.nan)
    known = np.isfinite(model.eta)
    used = slice(None) if known.all() else np.flatnonzero(known)
    fixed, dispersion = model.eta[used], model.dispersion[used]
    weights = np.ones(len(fixed)) if model.weights is None else model.weights[used]
    roots = [np.repeat(_root(effects.omega), effects.n_levels, axis=0) for effects in model.effects]
    step = max(_BLOCK // max(len(fixed), 1), 1)
    for start in range(0, n if len(fixed) else 0, step):
        eta = np.tile(fixed, (min(step, n - start), 1))
        for effects, root, stream in zip(model.effects, roots, streams, strict=True):
            normal, level = stream.standard_normal((len(eta), *root.shape[:2])), effects.level[used]
            for c, z in enumerate(effects.columns):
                effect = np.einsum("lj,dlj->dl", root[:, c], normal).take(level, axis=1)
                eta += effect if z is None else effect * z[used]
        mean = model.inverse_link(eta)
        if model.family == "gaussian":
            drawn = mean + np.sqrt(dispersion / weights) * noise.standard_normal(mean.shape)
        elif model.family == "binomial":
            drawn = noise.binomial(np.rint(weights).astype(np.int64), mean).astype(np.float64)
        else:
            drawn = _counts(noise, mean if model.family == "poisson" else mean * _gammas(mixing, dispersion, len(eta)))
        out[start : start + step, used] = drawn
    return out


def _root(omega: Floats) -> Floats:
    """R with R R' = omega, which may be singular. It goes through the correlations, so that units do not matter."""
    omega = np.nan_to_num(omega)
    spread = np.sqrt(np.diagonal(omega, axis1=1, axis2=2))[:, :, np.newaxis]
    unit = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(omega / unit / unit.swapaxes(1, 2))
    # The symmetric root does not depend on the signs that LAPACK gives to the vectors.
    return spread * (vectors * np.sqrt(np.maximum(values, 0))[:, np.newaxis]) @ vectors.swapaxes(1, 2)


def _gammas(stream: "np.random.Generator", theta: Floats, n: int) -> Floats:
    """With mean 1 and variance 1 / theta."""
    finite = np.isfinite(theta)
    shape = np.where(finite, theta, 1)
    return np.where(finite, stream.standard_gamma(shape, (n, len(shape))) / shape, 1)


def _counts(stream: "np.random.Generator", mean: Floats) -> Floats:
    capped = np.minimum(mean, _NORMAL_COUNTS)
    counts = stream.poisson(capped).astype(np.float64)
    if (large := mean > capped).any():
        counts[large] = np.rint(mean[large] + (counts[large] - capped[large]) * np.sqrt(mean[large] / capped[large]))
    return counts
