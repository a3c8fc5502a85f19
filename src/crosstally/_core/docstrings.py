"""The text on the keywords that many public functions share, written once."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: By the keyword that calls for it. The entry of `rater` covers all that go with it.
_SHARED = {
    "rater": """\
data : frame
    Another name for `ratings`.
subject, rater, value : column names
    Of a long frame, with a row per rating. Two ratings of a subject by one rater are an error. Without them a
    frame is wide, with a column per rater; `subject` alone then names its column of ids.
missing : {"drop", "raise"}
    Whether a missing rating is passed over or refused. In a long frame that is a row with a
    missing value; the functions that need complete subjects also refuse a subject that lacks a row.
""",
    "by": """\
by : column or list of columns, optional
    Makes one fit per distinct key, sorted by key. ``result.loc[key]`` picks one.
""",
    "missing": """\
missing : {"drop", "raise"}
    Whether a row that lacks a value is dropped and counted in `n_dropped`, or refused.
""",
    "max_iter": """\
max_iter : int
    The most iterations. A fit that needs more is ``NOT_CONVERGED``.
""",
    "errors": """\
errors : {"warn", "raise", "ignore"}
    How to report failed fits: by one `FitWarning` per call, by a `FitError`, or not at all. A failed fit
    has NaN estimates, and changes nothing in the others.
""",
    "threads": """\
threads : int, optional
    The most threads to use. By default ``CROSSTALLY_THREADS``, or else ``OMP_NUM_THREADS``, or else the
    usable CPUs. The answers do not depend on it.
""",
    "progress": """\
progress : bool or callable, optional
    True shows a bar with the time left. A callable is given ``done, total`` as the work goes on.
""",
}

_RETURNS = "\nReturns\n-------\n"
_ENTRY_NAMES = re.compile(r"^(\w+(?:, \w+)*)(?: : .*)?\n ", re.MULTILINE)


def described(text: str) -> set[str]:
    """The parameters that have an entry with a description in this part of a docstring."""
    return {name for names in _ENTRY_NAMES.findall(text) for name in names.split(", ")}


def with_common_keywords(function: _Function) -> _Function:
    """End the docstring's parameters with the shared keywords that the function takes and does not describe."""
    if function.__doc__:  # python -OO strips it
        head, returns, rest = inspect.cleandoc(function.__doc__).partition(_RETURNS)
        code = function.__code__
        wanted = set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]) - described(head)
        for keyword, entry in _SHARED.items():
            if keyword in wanted:
                head += entry
                wanted -= described(entry)
        function.__doc__ = head + returns + rest
    return function
