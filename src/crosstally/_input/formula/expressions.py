"""One call in a formula: what it reads, whether it looks across rows, and its value."""

import ast
import builtins
import functools
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._core.records import stored
from ..._core.types import Flags
from .functions import BY_ROW, INSTEAD, LEARNING, NAMES, as_number
from .spelling import to_python

_COMPARISONS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Is": "is_"}
_COMPARISONS |= {"IsNot": "is_not"}
_BY_ROW_IN_NUMPY = {"where", "clip", "round", "around", "select", "digitize", "isin", "interp", "nan_to_num", "array"}
_BY_ROW_IN_NUMPY |= {"asarray", "float64", "column_stack", "sinc", "fix", "polyval"}
_BY_ROW_IN_PANDAS = {"abs", "clip", "round", "map", "apply", "replace", "astype", "isin", "between", "where", "mask"}
_BY_ROW_IN_PANDAS |= {"add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "eq", "ne", "lt", "le", "gt"}
_BY_ROW_IN_PANDAS |= {"ge", "isna", "notna", "isnull", "notnull", "fillna", "values", "to_numpy", "str", "dt"}

#: What each transform of an expression has learnt, by its place in the source.
State = dict[int, dict[str, Any]]


class UnknownColumnError(ValueError):
    """Its argument is a name in a formula that is neither a column nor a function."""


@stored
@dataclass(frozen=True)
class Lag:
    """A variable whose value is that of `expression` some waves earlier."""

    expression: "Expression"
    waves: int


@stored
@dataclass(frozen=True)
class Expression:
    #: As the user wrote it.
    name: str
    #: Python, in which ``_c0``, ``_c1`` and so on are the variables.
    source: str
    variables: tuple[str | Lag, ...]
    #: Whether a row's value depends on the other rows, in a way that is not remembered.
    across_rows: bool = False

    @property
    def column(self) -> str | Lag | None:
        """The variable, if the expression is nothing else."""
        return self.variables[0] if self.source == "_c0" else None

    @property
    def declares(self) -> str | Lag | None:
        """The variable, if the expression only says that it holds labels, and how to code them."""
        declaring = self.source.startswith(("C(_c0", "factor(_c0", "as_factor(_c0", "relevel(_c0"))
        after = self.source.partition("_c0")[2]
        alone = after[:1] in ",)" and "_c" not in after and _is_one_call(self.source)
        return self.variables[0] if declaring and alone else None

    def evaluate(self, values: Mapping[str | Lag, Any], state: State, active: Flags | None = None) -> tuple[Any, Flags]:
        """The value, and the rows in which a comparison met a missing value.

        Transforms learn from the `active` rows, into `state`, unless they find that filled.
        """
        scope = _Scope(state, active)
        names = {f"_c{i}": values[variable] for i, variable in enumerate(self.variables)}
        try:
            with np.errstate(all="ignore"):  # log(-1) leaves NaN, and its row is dropped
                return eval(_compile(self.source), {**NAMES, "_scope": scope, **names}), scope.lost
        except Exception as error:
            raise ValueError(f"formula cannot be evaluated at {self.name}: {error}") from None


def column_expression(name: str) -> Expression:
    return Expression(name, "_c0", (name,))


def read_expression(text: str, name: str, columns: Collection[str]) -> Expression:
    source, read = to_python(text, columns)
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        advice = "; write a range as c(1, 2, 3)" if ":" in source else "; put a name with spaces in backticks"
        raise ValueError(f"formula cannot be read at {name}{advice}") from None
    _check_names(tree, name)
    return _expression(tree, name, {f"_c{i}": column for i, column in enumerate(read)})


def _expression(tree: ast.expr, name: str, known: Mapping[str, str]) -> Expression:
    numbering = _Variables(known)
    tree = numbering.visit(tree)
    variables = tuple(numbering.found)
    lagged = any(isinstance(variable, Lag) and variable.expression.across_rows for variable in variables)
    return Expression(name, ast.unparse(tree), variables, lagged or _looks_across(tree))


class _Variables(ast.NodeTransformer):
    """Makes a variable of each call of lag, and numbers the variables as they are met."""

    def __init__(self, known: Mapping[str, str]) -> None:
        self.known = known
        self.found: dict[str | Lag, str] = {}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._numbered(self.known[node.id]) if node.id in self.known else node

    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(self._numbered(self.known[node.arg]).id) if node.arg in self.known else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", None) != "lag" or not node.args:
            return self.generic_visit(node)
        lagged, *steps = *node.args, *(keyword.value for keyword in node.keywords)
        try:
            (waves,) = [operator.index(ast.literal_eval(step)) for step in steps] or [1]
        except (TypeError, ValueError):
            raise ValueError("lag in formula takes a column and a whole number of waves, as in lag(x, 2)") from None
        shown = ast.unparse(lagged)
        for placeholder in sorted(self.known, key=len, reverse=True):
            shown = shown.replace(placeholder, self.known[placeholder])
        return self._numbered(Lag(_expression(lagged, shown, self.known), waves))

    def _numbered(self, variable: str | Lag) -> ast.Name:
        return ast.Name(self.found.setdefault(variable, f"_c{len(self.found)}"), ast.Load())


def _check_names(tree: ast.expr, name: str) -> None:
    nodes = list(ast.walk(tree))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in bound or node.id.startswith("_c"):
            continue
        if node not in called:
            # A function that is not called is more likely a column that the data lack.
            if node.id not in NAMES and not isinstance(getattr(builtins, node.id, None), type):
                raise UnknownColumnError(node.id)
        elif not (node.id in NAMES or node.id in LEARNING or node.id == "lag" or hasattr(builtins, node.id)):
            advice = INSTEAD.get(node.id, "NumPy's are there as np.name, and anything else can be made a column first")
            raise ValueError(f"formula has {name}, and knows no function {node.id.replace('_', '.')} there; {advice}")


def _looks_across(tree: ast.AST) -> bool:
    """Whatever is not known to work row by row, or to remember, counts as looking across rows."""

    def reads(node: ast.AST) -> bool:
        return any(isinstance(inner, ast.Name) and inner.id.startswith("_c") for inner in ast.walk(node))

    def is_accessor(node: ast.AST) -> bool:
        return isinstance(node, ast.Attribute) and node.attr in ("str", "dt")

    if isinstance(tree, ast.Lambda) or not reads(tree):
        return False
    if isinstance(tree, ast.Attribute) and not (tree.attr in _BY_ROW_IN_PANDAS or is_accessor(tree.value)):
        return True
    if isinstance(tree, ast.Subscript) and reads(tree.value) and not is_accessor(tree.value):
        return not (isinstance(tree.slice, ast.Tuple) and ast.unparse(tree.slice.elts[0]) == ":") or _looks_across(
            tree.value
        )
    if isinstance(tree, ast.Call) and not reads(tree.func):
        module, _, function = ast.unparse(tree.func).rpartition(".")
        in_numpy = module == "np" and (
            function in _BY_ROW_IN_NUMPY or isinstance(getattr(np, function, None), np.ufunc)
        )
        if not (in_numpy or (not module and (function in BY_ROW or function in LEARNING))):
            return True
    return any(map(_looks_across, ast.iter_child_nodes(tree)))


@functools.lru_cache(maxsize=512)
def _is_one_call(source: str) -> bool:
    return isinstance(getattr(ast.parse(source, mode="eval").body, "func", None), ast.Name)


@functools.lru_cache(maxsize=512)
def _compile(source: str) -> CodeType:
    return compile(ast.fix_missing_locations(_ByElement().visit(ast.parse(source, mode="eval"))), "<formula>", "eval")


class _ByElement(ast.NodeTransformer):
    """Sends logic, comparisons, arithmetic and the transforms that learn through `_Scope`."""

    def __init__(self) -> None:
        self.n_learning = 0

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return node  # it sees one value at a time

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return ast.BinOp(_scoped("number", self.visit(node.left)), node.op, _scoped("number", self.visit(node.right)))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _scoped("negate", self.visit(node.operand))
        return ast.UnaryOp(node.op, _scoped("number", self.visit(node.operand)))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return _scoped("both" if isinstance(node.op, ast.And) else "either", *map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        signs = ast.Constant(" ".join(type(sign).__name__ for sign in node.ops))
        return _scoped("compare", signs, *map(self.visit, [node.left, *node.comparators]))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.func, ast.Name) or node.func.id not in LEARNING:
            return node
        self.n_learning += 1
        call = _scoped("learn", ast.Constant(self.n_learning), ast.Constant(node.func.id), *node.args)
        call.keywords = node.keywords
        return call


def _scoped(method: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name("_scope", ast.Load()), method, ast.Load()), list(arguments), [])


class _Scope:
    """One evaluation of one expression."""

    number = staticmethod(as_number)

    def __init__(self, state: State, active: Flags | None) -> None:
        self.state, self.active = state, active
        self.lost: Any = np.False_

    def negate(self, value: Any) -> Any:
        return np.logical_not(value)

    def both(self, *values: Any) -> Any:
        return functools.reduce(np.logical_and, values)

    def either(self, *values: Any) -> Any:
        return functools.reduce(np.logical_or, values)

    def compare(self, signs: str, *values: Any) -> Any:
        for value in values:
            if isinstance(value, pd.Series):
                self.lost = self.lost | value.isna().to_numpy()
        return self.both(*map(_compare, signs.split(), values, values[1:]))

    def learn(self, place: int, function: str, data: Any, /, *arguments: Any, **options: Any) -> Any:
        """Apply a transform to the rows that have a value, so that no other can spoil what it learns."""
        values = np.asarray(data, np.float64)
        across = tuple(range(1, values.ndim))
        rows = np.asarray(np.isfinite(values).all(axis=across))
        infinite = np.isinf(values).any(axis=across)
        rows = rows if self.active is None else rows & self.active
        state = self.state.setdefault(place, {})
        given = values[rows]
        if not len(given):  # the columns of the answer are still needed
            given = _stand_in(state, values.shape[1:])
        made = LEARNING[function](given, *arguments, _state=state, **options)

        def spread(part: Any) -> np.ndarray:
            whole = np.full((len(rows), *np.shape(part)[1:]), np.nan)
            whole[rows], whole[infinite] = np.asarray(part)[: np.count_nonzero(rows)], np.inf
            return whole

        return _keeping_names(made, spread)


def _stand_in(state: Mapping[str, Any], tail: tuple[int, ...]) -> np.ndarray:
    low, high = state.get("lower_bound", 0.0), state.get("upper_bound", 1.0)
    return np.linspace(np.full(tail, low), np.full(tail, high), 50)


def _keeping_names(made: Any, spread: Callable[[Any], np.ndarray]) -> Any:
    plain = getattr(made, "__wrapped__", made)
    whole: Any = {key: spread(part) for key, part in plain.items()} if isinstance(plain, dict) else spread(plain)
    if isinstance(whole, np.ndarray) and whole.ndim == 1:
        return pd.Series(whole)
    return FactorValues(whole, metadata=made.__formulaic_metadata__) if isinstance(made, FactorValues) else whole


def _compare(sign: str, left: Any, right: Any) -> Any:
    if sign in ("In", "NotIn"):
        found = pd.Series(left).isin(right if np.iterable(right) and not isinstance(right, str) else [right])
        return found if sign == "In" else ~found
    if all(isinstance(getattr(side, "dtype", None), pd.CategoricalDtype) for side in (left, right)):
        left, right = (left, right) if left.dtype == right.dtype else (left.astype(object), right.astype(object))
    return getattr(operator, _COMPARISONS[sign])(left, right)
