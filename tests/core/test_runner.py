import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import crosstally as ct
from crosstally._core.runner import Runner
from tests.helpers import assert_same_bits


def tables(n=20_000, seed=0):
    return np.random.default_rng(seed).poisson(9, (n, 4, 4))


def fit(counts):
    return ct.loglinear(counts, "quasi-independence", threads=3)


@pytest.mark.parametrize("n", [0, 1, 7, 8, 1001])
@pytest.mark.parametrize(("threads", "cost", "step"), [(1, 1, 8), (3, 1e5, 8), (4, 1e5, 1), (2, 1e9, 1), (1, 1e9, 8)])
def test_each_fit_is_dealt_once(n, threads, cost, step):
    seen, owners = np.zeros(n, int), {}

    def kernel(work, start, stop):
        assert start % step == 0
        assert work.size >= 300
        assert work.ctypes.data % 64 == 0
        assert owners.setdefault(work.ctypes.data, threading.get_ident()) == threading.get_ident()
        seen[start:stop] += 1

    Runner(threads=threads).run(kernel, n, cost=cost, work=300, step=step)
    assert (seen == 1).all()
    assert len(owners) <= threads


def test_threads_run_at_once():
    together = threading.Barrier(3, timeout=30)
    Runner(threads=3).run(lambda work, start, stop: together.wait(), 3, cost=2e7, step=1)
    assert not together.broken


def test_progress_rises_to_the_total_in_the_calling_thread():
    calls = []
    runner = Runner(threads=2, progress=lambda done, total: calls.append((done, total, threading.get_ident())))
    runner.run(lambda work, start, stop: time.sleep(1e-4 * (stop - start)), 400, cost=1e5)
    done = [call[0] for call in calls]
    assert len(done) > 1
    assert done == sorted(set(done))
    assert done[-1] == 400
    assert {call[1:] for call in calls} == {(400, threading.get_ident())}


def test_an_error_in_any_thread_stops_the_run_and_reaches_the_caller():
    dealt = []

    def kernel(work, start, stop):
        dealt.append(start)
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError
        time.sleep(0.02)

    with pytest.raises(MemoryError):
        Runner(threads=2).run(kernel, 1000, cost=2e7, step=1)
    assert len(dealt) < 1000


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_asks_a_long_fit_to_stop():
    asked = []

    def kernel(work, start, stop):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        give_up = time.monotonic() + 30
        while not work[0] and time.monotonic() < give_up:
            time.sleep(0.001)
        asked.append(bool(work[0]))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Runner(threads=1).run(kernel, 5, cost=1e10, step=1)
    finally:
        signal.signal(signal.SIGINT, previous)
    for thread in threading.enumerate():
        if thread.name == "crosstally":
            thread.join()
    assert asked == [True]


def test_ctrl_c_ends_a_batch_between_chunks():
    seen = []

    def interrupt(done, total):
        seen.append(done)
        raise KeyboardInterrupt

    counts = tables(100_000)
    with pytest.raises(KeyboardInterrupt):
        ct.loglinear(counts, "quasi-independence", threads=1, progress=interrupt)
    assert len(seen) == 1
    assert seen[0] < len(counts)


def test_callers_in_several_threads():
    batches = [tables(seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for counts, result in zip(batches, pool.map(fit, batches), strict=True):
            assert_same_bits(result, ct.loglinear(counts, "quasi-independence", threads=1))


@pytest.mark.skipif(sys.platform != "linux", reason="fork is the default on Linux alone")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning", "ignore:.*fork:RuntimeWarning")
def test_after_fork():
    counts = tables()
    before = fit(counts)
    here, there = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=lambda: there.send(fit(counts).g2), daemon=True)
    child.start()
    assert here.poll(120)
    np.testing.assert_array_equal(here.recv(), before.g2)
    child.join()


@pytest.mark.parametrize(
    ("option", "value"), [("threads", 0), ("threads", 1.5), ("threads", True), ("errors", "loud"), ("progress", "yes")]
)
def test_bad_common_keywords(option, value):
    with pytest.raises((ValueError, TypeError), match=option):
        ct.loglinear([[1, 2], [3, 4]], **{option: value})


def python(code, **variables):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.subprocess
def test_an_unknown_vector_path_is_refused():
    assert "CROSSTALLY_SIMD is 'mmx'" in python("import crosstally", CROSSTALLY_SIMD="mmx").stderr


@pytest.mark.subprocess
def test_heavy_libraries_load_on_first_use():
    code = """
import sys, crosstally as ct
ct.loglinear([[1, 2], [3, 4]]), ct.kappa([[1, 2], [3, 4]])
print({"pandas", "scipy", "formulaic", "narwhals", "matplotlib", "dask"} & set(sys.modules))
"""
    assert python(code).stdout.strip() == "set()"
