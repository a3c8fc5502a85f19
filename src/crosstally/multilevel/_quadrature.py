"""Rules for integrating out the effects. Each is a row of nodes, and a row of the logs of their weights over the
standard normal kernel. The kernel moves and scales them to each unit's posterior.
"""

from functools import cache

import numpy as np

from .._core.quadrature import MAX_NODES, gauss_hermite
from .._core.types import Floats

_FIRST_NODES = 15
#: The nodes that follow. Each rule gains about a digit on the last, and the final one only checks.
_MORE_NODES = (25, 40, 64, MAX_NODES, 160)
#: The outermost node of a stretched rule, over the root of their number. It trades the tail against the spacing.
_REACH = 2.5


def quadrature_rules(nodes: int | None) -> tuple[Floats, ...]:
    """The one rule with these nodes, or else those that a fit tries in turn."""
    if nodes is not None:
        return (gauss_hermite(nodes),)
    return (gauss_hermite(_FIRST_NODES), *map(stretched_trapezoid, _MORE_NODES))


@cache
def stretched_trapezoid(nodes: int) -> Floats:
    """The trapezoid rule in u, where x = sinh(u).

    Under a large variance a table with one outcome has a posterior with a cliff beside its mode and a long tail on the
    other side. This rule is dense at the one and reaches the other: 25 nodes do about as well as 100 of Gauss-Hermite.
    """
    u = np.linspace(-1, 1, nodes) * np.arcsinh(_REACH * np.sqrt(nodes))
    x, spacing = np.sinh(u), np.cosh(u)
    return np.array([x, np.log(spacing / (spacing @ np.exp(-x * x / 2)))])
