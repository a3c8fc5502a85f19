"""The functions that a formula may call: formulaic's, and those that users of R expect."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS


@dataclass(frozen=True)
class Declared:
    """What ``C(...)`` gives: values to be taken as labels, and how to code them."""

    values: Any
    contrasts: Any = None
    levels: Iterable[Any] | None = None
    spans_intercept: bool = True


def as_number(values: Any) -> Any:
    """A Boolean counts as 0 or 1."""
    return values.astype(np.float64) if getattr(values, "dtype", None) == np.bool_ else values


def _declare(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Declared:
    if isinstance(data, Declared):
        return Declared(data.values, contrasts or data.contrasts, data.levels if levels is None else levels)
    return Declared(data, contrasts, levels, spans_intercept)


def _factor(x: Any, levels: Any = None) -> Declared:
    return _declare(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Declared:
    return _declare(x, TRANSFORMS["Treatment"](ref))


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Declared:
    codes = TRANSFORMS["hashed"](data, levels, **options).__wrapped__ if len(data) else np.zeros(0, np.int64)
    return Declared(codes, contrasts, range(levels), options.get("spans_intercept", False))


def _as_numeric(x: Any) -> Any:
    """A categorical gives the places of its categories, from 1, as a factor does in R."""
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        return x.cat.codes + 1.0 if x.cat.ordered else pd.to_numeric(x.astype(object)).astype(np.float64)
    return pd.Series(x).astype(np.float64)


def _cut(x: Any, breaks: Any, labels: Any = None, right: bool = True, include_lowest: bool = False) -> Any:
    if np.ndim(breaks) == 0:
        raise ValueError("cut needs its breaks, as in cut(x, c(0, 10, 20))")
    breaks, values = np.sort(np.array(breaks, np.float64)), np.asarray(x, np.float64)
    codes = np.searchsorted(breaks, values, side="left" if right else "right") - 1
    if include_lowest:
        codes = np.where(values == breaks[0 if right else -1], 0 if right else len(breaks) - 2, codes)
    if labels is None:
        shape = "({:g},{:g}]" if right else "[{:g},{:g})"
        labels = [shape.format(*pair) for pair in zip(breaks[:-1], breaks[1:], strict=True)]  # noqa: RUF007
    return pd.Series(pd.Categorical.from_codes(np.where(codes < len(breaks) - 1, codes, -1), list(labels)))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _if_else(test: Any, yes: Any, no: Any) -> pd.Series:
    yes, no = (np.asarray(side, object) if isinstance(side, str) else np.asarray(side) for side in (yes, no))
    return pd.Series(np.where(test, yes, no))


def _combine(*items: Any) -> list[Any]:
    return [value for item in items for value in (item if isinstance(item, list | range) else [item])]


def _special(name: str) -> Callable[..., Any]:
    def function(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return function


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values, **options: function(*map(as_number, values), **options)


_MATHEMATICS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sign", "floor", "trunc", "exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{name: _special(own) for name, own in {"qlogis": "logit", "plogis": "expit", "lgamma": "gammaln"}.items()},
    **{name: _special(own) for name, own in {"qnorm": "ndtri", "pnorm": "ndtr"}.items()},
    "log": _log,
    "exp10": lambda x: np.power(10.0, x),
    "ceiling": np.ceil,
    "round": lambda x, digits=0: np.round(x, digits),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
}

#: Each row's value rests on that row alone.
BY_ROW: dict[str, Any] = {
    **{name: _of_numbers(function) for name, function in _MATHEMATICS.items()},
    **dict.fromkeys(("factor", "as_factor"), _factor),
    **dict.fromkeys(("as_numeric", "as_double"), _as_numeric),
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "as_logical": lambda x: x != 0,
    "I": lambda x: x,
    "C": _declare,
    "c": _combine,
    "cut": _cut,
    "hashed": _hashed,
    "ifelse": _if_else,
    "relevel": _relevel,
}

#: These learn from the rows of a fit, and remember.
LEARNING = {name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs")}

NAMES: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **BY_ROW,
    "mean": np.mean,
    "median": np.median,
    "sd": functools.partial(np.std, ddof=1),
    "var": functools.partial(np.var, ddof=1),
    "rank": lambda x: pd.Series(x).rank(),
    "cumsum": np.cumsum,
    **{"TRUE": True, "T": True, "FALSE": False, "F": False, "NA": np.nan, "Inf": np.inf, "pi": np.pi},
}

#: What to write in place of a function that formulas lack.
INSTEAD = {
    "ns": "write cr(x, df=3, constraints='center') for a natural spline",
    "s": "write bs(x, df=5) or cr(x, df=5, constraints='center') for a spline",
    "is_na": "a row with a missing value is dropped, so fill it in, or mark it, in a column beforehand",
    "interaction": "write a:b",
    "ordered": "write C(x, contr.poly)",
    "as_ordered": "write C(x, contr.poly)",
    "as_character": "write C(x)",
    "Error": "give the subjects as a random term or as groups=",
    "offset": "offset(...) must be a term of its own, added with '+'",
    "cbind": "cbind(successes, failures) must be the whole left side",
}
