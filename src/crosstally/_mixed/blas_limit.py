"""Holding BLAS to one thread, since its own threads spin while they wait and so crawl on a busy machine.

The limit belongs to the process in some libraries (OpenBLAS on pthreads), and to the calling thread in others (OpenMP
builds, MKL). One rule serves both: every thread that calls BLAS sets the limit, and the last to leave puts back what
the first found. Only threads that end with their call should do so, as a limit of their own is not put back.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


class BlasLimit:
    """A count of the threads that hold the limit. The lock guards the count, and is never held during a fit."""

    def __init__(self, libraries: list[Any]) -> None:
        self.libraries = libraries
        self.lock = threading.Lock()
        self.holders = 0
        self.found: list[int | None] = []

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.holders:
                self.found = [library.get_num_threads() for library in self.libraries]
            for library in self.libraries:
                _set_threads(library, 1)
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self._restore()

    def _restore(self) -> None:
        for library, threads in zip(self.libraries, self.found, strict=True):
            if threads and library.get_num_threads() == 1:  # any other setting is newer than ours
                _set_threads(library, threads)

    def _after_fork(self) -> None:
        """The child has none of the holders. A new thread stands in for the last, to spare this one's own limit."""
        self.lock.release()
        if self.holders:
            self.holders = 0
            last = threading.Thread(target=self._restore)
            last.start()
            last.join()


def _set_threads(library: Any, threads: int) -> None:
    # Recent threadpoolctl gives OpenBLAS to the first thread that sets it, and ignores the others without a word.
    # Our first holder need not be the last, and the user's thread may own it already.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)


def limit_loaded_libraries() -> BlasLimit:
    """To be called once in a process, after SciPy's BLAS is loaded."""
    limit = BlasLimit(ThreadpoolController().select(user_api="blas").lib_controllers)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=limit.lock.acquire, after_in_parent=limit.lock.release, after_in_child=limit._after_fork
        )
    return limit
