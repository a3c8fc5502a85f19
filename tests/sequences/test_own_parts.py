"""Parts and episodes that are keys of the tables are matched by label."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")

CODES = np.random.default_rng(0).integers(0, 2, (12, 3, 40))
PAIR, PHASE, TURN = np.indices(CODES.shape).reshape(3, -1)
LOG = pd.DataFrame(
    {
        "site": np.where(PAIR < 5, "north", "south"),
        "pair": [f"p{i:02}" for i in PAIR],
        "phase": np.array(["conflict", "play", "repair"])[PHASE],
        "turn": PHASE * 40 + TURN,
        "code": np.array(["neg", "pos"])[CODES.ravel()],
    }
)
LOG = LOG[(PAIR != 1) | (PHASE != 0)].sample(frac=1, random_state=0)  # one pair lacks the first phase
COUNTS = ct.transitions(CODES).counts.copy()
COUNTS[1, 0] = 0


def tables(*by, log=LOG, **options):
    return ct.transitions(log, "code", by=list(by), time="turn", **options)


def test_an_episode_may_lack_a_part():
    found, want = ct.stationarity(tables("pair", "phase").unstack("phase")), ct.stationarity(COUNTS)
    assert_array_equal(found.per_episode.statistic, want.per_episode.statistic)
    assert_array_equal(found.model.coef, want.model.coef)
    assert found.model.names == ("conflict", "play", "repair")
    assert found.model.wald("conflict = play, play = repair").df == 2
    assert found.per_episode.loc["p03"].statistic == want.per_episode.statistic[3]
    assert "parts by phase" in found.summary()
    assert found.model.unit_frame()["pair"].unique().tolist() == sorted(LOG.pair.unique())


def test_a_fit_per_site_with_episodes_of_its_own():
    found = ct.stationarity(tables("site", "pair", "phase").unstack("pair").unstack("phase"))
    found = pickle.loads(pickle.dumps(found))
    for site, own in {"north": COUNTS[:5], "south": COUNTS[5:]}.items():
        assert_allclose(found.loc[site].pooled.statistic, ct.stationarity(own).pooled.statistic, rtol=1e-9)
        assert len(found.loc[site].to_frame()) == len(own)
        assert found.loc[site].model.units.tolist() == sorted(LOG.pair[LOG.site == site].unique())
    for frame in (found.to_frame(), found.per_episode.to_frame()):
        assert frame["pair"].tolist() == sorted(set(LOG["pair"]))
        assert_array_equal(frame["statistic"], ct.stationarity(COUNTS).per_episode.statistic)
    assert "p04" in found.loc["north"].summary()


def test_equal_parts_stay_parts_when_the_episodes_are_unstacked():
    found = ct.stationarity(tables("site", "pair", parts=4).unstack("pair"))
    alone = ct.stationarity(tables("pair", parts=4, log=LOG[LOG["site"] == "south"]))
    assert_array_equal(found.loc["south"].per_episode.statistic, alone.per_episode.statistic)
    assert_array_equal(found.pooled.df, [3, 3])


def test_tables_with_no_parts_are_told_how_to_get_them():
    with pytest.raises(ValueError, match=r"unstack\('phase'\)"):
        ct.stationarity(tables("pair", "phase"))


def test_the_default_cell_is_no_label():
    log = LOG.assign(code=np.where(LOG["code"] == "neg", -1, 0))
    assert ct.stationarity(tables("pair", parts=2, log=log)).ok


def test_dropped_rows_are_carried_over():
    log = LOG.assign(turn=LOG["turn"].where(LOG["turn"] != 50))
    for cut in (tables("pair", "phase", log=log).unstack("phase"), tables("pair", parts=3, log=log)):
        assert ct.stationarity(cut).n_dropped == 12
    assert_array_equal(ct.lag_statistics(tables("pair", log=log)).n_dropped, np.ones(12))
