"""What ``progress=True`` shows on standard error."""

import sys
from datetime import timedelta
from time import perf_counter
from typing import Any

_BAR_WIDTH = 20
_REDRAW_SECONDS = 0.1


class ProgressBar:
    """A bar with the time left, for one call: tqdm's if that is installed. A log file gets one line, at the end."""

    def __init__(self) -> None:
        self.began, self.drawn, self.width = perf_counter(), -_REDRAW_SECONDS, 0
        self.live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self.tqdm = _find_tqdm() if self.live else None
        self.bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        if self.tqdm is None:
            return self._print(done, total)
        if self.bar is None:
            self.bar = self.tqdm(total=total, initial=done, desc="crosstally", unit=" fits")
        self.bar.update(done - self.bar.n)
        if done == total:
            self.bar.close()
            self.bar = None

    def _print(self, done: int, total: int) -> None:
        elapsed, count = perf_counter() - self.began, f"{done:,} of {total:,} fits"
        if done == total:
            line, end = f"crosstally: {count}", "\n"
        elif self.live and done and elapsed - self.drawn >= _REDRAW_SECONDS:
            left = timedelta(seconds=round(elapsed * (total - done) / done))
            line, end = f"crosstally: [{'#' * (_BAR_WIDTH * done // total):{_BAR_WIDTH}}] {count}, {left} left", ""
        else:
            return
        self.drawn, self.width = elapsed, max(self.width, len(line))
        print(f"\r{line:{self.width}}" if self.live else line, end=end, file=sys.stderr, flush=True)


def _find_tqdm() -> Any:
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm
