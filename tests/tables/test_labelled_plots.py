import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import crosstally as ct

pytestmark = pytest.mark.filterwarnings("error::crosstally.DataWarning")


def test_only_partial_agreement_warns_of_the_alphabet():
    table = pd.DataFrame(np.eye(3) + 1, *[["high", "low", "medium"]] * 2)
    ct.plot.agreement(table, ax=Figure().subplots())
    with pytest.warns(ct.DataWarning, match="partial agreement.*'high'"):
        ct.plot.agreement(table, partial=1, ax=Figure().subplots())


def test_sessions_are_drawn_in_order_of_time_and_without_padding():
    rows = [("a", f"S{i}", "yes", "yes") for i in (1, 2, 3, 10)]
    rows += [("b", "S10", "yes", "no"), ("b", "S2", "no", "no")]
    data = pd.DataFrame(rows, columns=["child", "session", "first", "second"])
    tables = ct.tabulate(data, ["first", "second"], by=["child", "session"], levels=["yes", "no"])
    ax = ct.plot.disagreement_bands(tables.unstack("session").loc["b"], ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["S2", "S10"]
    assert (ax.lines[0].get_ydata().tolist(), ax.get_ylabel()) == ([0, 1], "Intervals marked yes")
