"""`multirater_kappa` beside irrCAC; both give standard errors.

irrCAC pins an old SciPy, so install it with ``pip install --no-deps irrCAC``.
"""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crosstally as ct
from bench.measure import best_time
from bench.test_raters import rating_sets


@pytest.mark.parametrize(
    ("chance", "weights", "name"), [("gwet", None, "Gwet's AC1"), ("conger", "linear", "Conger's weighted kappa")]
)
def test_batch(versus, chance, weights, name):
    peer, sets = pytest.importorskip("irrCAC.raw"), rating_sets(absent=0.1)
    frames = [pd.DataFrame(ratings) for ratings in sets[:10]]

    def theirs():
        return [
            getattr(peer.CAC(frame, weights or "identity", [1, 2, 3, 4, 5], digits=12), chance)()["est"]
            for frame in frames
        ]

    seconds, found = best_time(theirs, 3)
    ours = versus(
        f"{name}, 50 subjects x 5 raters",
        lambda: ct.multirater_kappa(sets, chance=chance, weights=weights),
        fits=len(sets),
        peer="irrCAC",
        peer_seconds=seconds / len(frames),
        goal=30,
        rounds=3,
    )
    assert_allclose(
        [ours.estimate[:10], ours.se[:10]], [[f[key] for f in found] for key in ("coefficient_value", "se")], 1e-8
    )
