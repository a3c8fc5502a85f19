"""Sizing the fits of a call, and running them: small ones side by side, large ones on LAPACK."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

from .._core.checks import check_limit
from .._core.runner import Runner
from .._kernels import reml

#: Levels and coefficients in the dense block of one fit: those that are crossed with its largest
#: factor. The block takes 32 bytes times their square, which is 7 GB at the limit.
MAX_CROSSED_LEVELS = 15_000

_SIDE_BY_SIDE = 2_000  # the largest dense block of which each thread may hold its own


def schedule_fits(problem: reml.Problem, argument: str, runner: Runner) -> reml.Schedule:
    """The sizes of the fits. A problem past the limit is refused here, before its memory is taken."""
    schedule = reml.Schedule(problem)
    run = schedule.measuring()
    if run.n_fits:
        kernel = partial(reml.measure_chunk, schedule=schedule, run=run)
        runner.run(kernel, run.n_fits, cost=run.cost, work=run.work, step=1, quiet=True)
        limit = MAX_CROSSED_LEVELS // schedule.copies
        check_limit(
            schedule.largest_block(), limit, argument, "levels and coefficients crossed with its largest factor"
        )
    return schedule


def run_fits(problem: reml.Problem, answers: reml.Answers, schedule: reml.Schedule, runner: Runner) -> None:
    small, large = schedule.fitting(large=False), schedule.fitting(large=True)
    if not large.n_fits:
        kernel = partial(reml.fit_chunk, problem=problem, answers=answers, run=small, routines=None)
        return runner.run(kernel, small.n_fits, cost=small.cost, work=small.work, step=1)

    from .._kernels import blas

    def run_part(run: reml.Pass, done: int, threads: int, routines: object) -> None:
        report, total = runner.progress, small.n_fits + large.n_fits
        part = Runner(runner.errors, threads, report and (lambda count, _: report(done + count, total)))
        kernel = partial(reml.fit_chunk, problem=problem, answers=answers, run=run, routines=routines)
        part.run(kernel, run.n_fits, cost=run.cost, work=run.work, step=1)

    if small.n_fits:
        run_part(small, 0, runner.threads, None)
    with share_threads(large.n_fits, schedule.copies * schedule.largest_block(), runner.threads) as threads:
        run_part(large, small.n_fits, threads, blas.routines())


@contextlib.contextmanager
def share_threads(n_fits: int, largest_block: int, threads: int) -> Iterator[int]:
    """Give the threads to large fits side by side, or else to BLAS within each. Yields those that run fits."""
    side_by_side = n_fits >= threads and largest_block <= _SIDE_BY_SIDE
    with _blas_threads(1 if side_by_side else threads):
        yield threads if side_by_side else 1


@contextlib.contextmanager
def _blas_threads(most: int) -> Iterator[None]:
    """Hold BLAS to `most` threads. The setting belongs to the process, so calls take turns."""
    libraries, lock = _blas_libraries(os.getpid())
    with lock, libraries.limit(limits=min([most, *(library["num_threads"] or most for library in libraries.info())])):
        yield


@functools.cache
def _blas_libraries(process: int) -> tuple[Any, Any]:
    """Found once per process: a forked child must not inherit a lock that is held."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas"), threading.RLock()
