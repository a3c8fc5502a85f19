"""Running fits whose dense block needs BLAS: side by side, and with helpers that share each fit's tiles.

Importing this loads SciPy's BLAS, so it is left until a call has such a fit.
"""

import threading
from collections.abc import Callable
from functools import partial

from .._core.runner import Runner
from .._core.types import Floats
from .._kernels import blas
from .blas_limit import limit_loaded_libraries

_SIDE_BY_SIDE = 2_000  # the largest dense block of which each thread may hold its own
_WATCHED_COST = 1e8  # nanoseconds; the runner keeps fits this long off the caller's thread, as the BLAS limit needs

_LIMIT = limit_loaded_libraries()


def run_large(
    kernel: Callable[..., object], n_fits: int, runner: Runner, *, n_large: int, block: int, cost: float, work: int
) -> None:
    """Run `kernel(work, start, stop, routines=)` over fits of which `n_large` need BLAS, on blocks up to `block`."""
    leaders = min(n_large, runner.threads) if block <= _SIDE_BY_SIDE else 1
    helpers = min(runner.threads // leaders - 1, block // blas.VARIABLES_PER_HELPER)
    Runner(runner.errors, leaders, runner.progress).run(
        partial(_lead, kernel, helpers), n_fits, cost=max(cost, _WATCHED_COST), work=work, step=1
    )


def _lead(kernel: Callable[..., object], n_helpers: int, work: Floats, start: int, stop: int) -> None:
    crew, helpers = blas.Crew(work), []
    with _LIMIT.held():
        try:
            for _ in range(n_helpers):
                helper = threading.Thread(target=_help, args=(crew,), name="crosstally", daemon=True)
                try:
                    helper.start()
                except RuntimeError:  # the system has no more threads to give
                    break
                helpers.append(helper)
            crew.lead(partial(kernel, work, start, stop))
        finally:
            crew.dismiss()
            for helper in helpers:
                helper.join()


def _help(crew: blas.Crew) -> None:
    with _LIMIT.held():
        crew.help()
