"""What ``progress=True`` shows."""

import io
import sys

import numpy as np

import crosstally as ct
from crosstally._core import progress

TABLES = np.random.default_rng(0).poisson(9, (50, 3, 3))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_log_gets_one_line(capsys):
    ct.loglinear(np.tile(TABLES, (400, 1, 1)), progress=True)
    assert capsys.readouterr().err == "crosstally: 20,000 of 20,000 fits\n"


def test_a_terminal_gets_tqdms_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    ct.loglinear(TABLES, progress=True)
    assert "100%" in sys.stderr.getvalue()
    assert "50/50" in sys.stderr.getvalue()


def test_without_tqdm_the_bar_has_the_time_left(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setattr(progress, "perf_counter", iter([100.0, 130.0, 130.01, 200.0]).__next__)
    bar = progress.ProgressBar()
    for done in (1000, 1001, 4000):
        bar(done, 4000)
    _, first, last = sys.stderr.getvalue().split("\r")
    assert first == "crosstally: [#####               ] 1,000 of 4,000 fits, 0:01:30 left"
    assert last == "crosstally: 4,000 of 4,000 fits".ljust(len(first)) + "\n"
