"""What every family shares: the import, a second thread, and memory over many calls. Linux only."""

import gc
import resource
import subprocess
import sys
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import crosstally as ct
from bench.workloads import rating_tables
from crosstally._core.runner import Runner
from crosstally._kernels import special
from tests import tour


def test_import_time(figure):
    code = "import numpy, time; t = time.perf_counter(); import crosstally; print(time.perf_counter() - t)"
    seconds = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))
    figure("overhead", "`import crosstally`, after NumPy", 1e3 * seconds, at_most=50, unit=" ms")


def test_what_a_second_thread_can_give(time_ratio):
    """Much vector arithmetic on little memory, with nothing shared or serial: the most that the hardware allows."""
    x, df, out = np.linspace(1, 70, 2_000_000), np.full(2_000_000, 79.0), np.ones(2_000_000)
    kernel = partial(special.chi2_sf_chunk, x=x, df=df, out=out)
    one, two = (partial(Runner(threads=n).run, kernel, len(x), cost=40) for n in (1, 2))
    time_ratio("threads", "Control: vector arithmetic alone", one, two, rounds=9)
    assert out[-1] < 1


def resident_bytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


@pytest.mark.filterwarnings("ignore::crosstally.FitWarning")
def test_100000_calls_leak_nothing(figure):
    calls = []
    for function, array in tour.array_calls(2).values():
        spoilt = array.astype(float)
        spoilt[1] = np.nan
        calls.append(lambda function=function, spoilt=spoilt: function(spoilt, errors="ignore"))
    threaded = np.random.default_rng(0).poisson(9, (4000, 4, 4)).astype(float)
    frame = tour.clean_frame()
    calls.append(lambda: ct.loglinear(threaded, "quasi-independence", threads=2))
    calls.append(lambda: ct.gee("level ~ dose", frame, groups="subject", by="site"))

    def run(n):
        for call in islice(cycle(calls), n):
            call()

    run(5_000)  # caches and the allocator's pools fill here
    before, blocks = resident_bytes(), sys.getallocatedblocks()
    run(100_000)
    grown, more_blocks = resident_bytes() - before, sys.getallocatedblocks() - blocks
    figure(
        "overhead", "Growth of resident memory over 100,000 calls of all estimators", grown / 1e6, at_most=1, unit=" MB"
    )
    # Each estimator ran 2,700 times, so one object lost per call would show.
    assert more_blocks < 1_000


@pytest.mark.parametrize("labels", ["positions", "text"])
def test_a_frame_of_many_fits(time_ratio, labels):
    tables = rating_tables()
    if labels == "text":
        grades = pd.Index(["none", "mild", "moderate", "marked", "severe"])
        keys = pd.Index([f"site {i:06}" for i in range(len(tables))], name="site")
        tables = ct.Tables(counts=tables, levels=(grades.rename("first"), grades.rename("second")), keys=keys)
    fit = partial(ct.loglinear, tables, "quasi-independence")
    result = fit()
    workload = f"`to_frame()` of 100,000 log-linear fits of 5 x 5, labelled by {labels}, over the fits' time"
    time_ratio("overhead", workload, result.to_frame, fit, rounds=9, at_most=1)
    np.testing.assert_array_equal(result.to_frame()["fitted"], result.fitted.ravel())
