"""The rule by which random effects are integrated out."""

from functools import cache

import numpy as np

from .types import Floats

MAX_NODES = 100


@cache
def gauss_hermite(nodes: int) -> Floats:
    """A row of nodes, and a row of the logs of their weights over the standard normal kernel."""
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return np.array([x, np.log(weights / weights.sum()) + x * x / 2])
