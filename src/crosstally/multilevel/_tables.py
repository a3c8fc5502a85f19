"""The two-level model for a sample of contingency tables."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_choice, check_integer, check_iteration, check_limit
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Errors, Floats, Progress
from .._input.tables import TableBatch, as_tables
from .._kernels import multilevel
from ..tables._responses import Response, read_response, response_functions
from ..tables._zeros import AddTo, ZeroRule, read_zero_rule
from ._fitting import Data, fit
from ._quadrature import MAX_NODES, quadrature_rules
from ._results import MultilevelTablesResult
from ._structure import read_structure

_INVALID = "tables holds a negative, infinite or NaN count, or design or covariates is not finite"


def multilevel_tables(
    tables: Any,
    design: ArrayLike | None = None,
    *,
    response: str | Sequence[Any] = "logit",
    method: Literal["igls", "rigls", "likelihood"] | None = None,
    add: float = 0.5,
    add_to: AddTo = "all",
    scores: ArrayLike | None = None,
    covariates: Mapping[int, ArrayLike] | None = None,
    random: Sequence[int] | None = None,
    covariance: str | Sequence[ArrayLike] = "unstructured",
    level1: Literal["known", "estimated"] = "known",
    constraints: Any = None,
    nodes: int | None = None,
    tol: float = 1e-7,
    max_iter: int = 200,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> MultilevelTablesResult:
    """Fit the model of `multilevel_linear` to the response functions of m tables.

    Parameters
    ----------
    tables : array_like of shape (..., m, s, r), or Tables
        Each table has s independent multinomial samples over r categories. A sample with no counts
        is absent and gets nothing added, so ragged batches are padded with zeros.
    design : array_like of shape (n_functions, t) or (..., m, n_functions, t), optional
        A row per response function, sample by sample; the identity by default.
    response, scores
        As in `wls`.
    method : {"igls", "rigls", "likelihood"}, optional
        IGLS and restricted IGLS are ML and REML for the response functions, taken as normal with the
        covariances of the observed proportions. ``"likelihood"`` is the exact binomial likelihood, for
        logits of two categories and at most three random columns. It is the default for such logits,
        where IGLS is biased towards 0, unless the level-1 variance is estimated; otherwise ``"rigls"`` is.
    add, add_to
        The constant for zero cells, and where it goes. The exact likelihood adds nothing.
    covariates, random, covariance, level1, constraints, tol, max_iter
        As in `multilevel_linear`.
    nodes : int
        Points of adaptive Gauss-Hermite quadrature per random column. 1 is Laplace's approximation.

    Returns
    -------
    MultilevelTablesResult
        Under IGLS the log of a zero is ``UNDEFINED``, and a function with no sampling variance is
        ``SINGULAR``. Under the exact likelihood `cov` and `omega_se` come from the observed
        information of all parameters, with a variance of 0 held there, and estimates that run off to
        infinity, as when one arm never fails, are ``NOT_CONVERGED``.

    Notes
    -----
    The IGLS model is that of Montero, Castell and Ojeda, *Fitting a Multilevel Linear Model to a
    Sample of Contingency Tables Using Generalized Least Squares*. The exact likelihood is that of
    lme4's ``glmer`` with ``nAGQ=nodes``, but `loglik` holds the binomial coefficients and `effects`
    are posterior means, where lme4 gives modes.

    Examples
    --------
    >>> trials = [[[8, 12], [15, 5]], [[11, 9], [10, 10]], [[6, 14], [19, 1]], [[10, 10], [13, 7]]]
    >>> fit = ct.multilevel_tables(trials, [[1, 0], [1, 1]], random=[1])
    >>> fit.coef.round(2), fit.omega.round(2)
    (array([-0.25,  1.28]), array([[0.58]]))
    """
    runner = Runner(errors, threads, progress)
    scaled = check_choice(level1, "level1", ("known", "estimated")) == "estimated"
    iteration, zeros = check_iteration(tol, max_iter), read_zero_rule(add, add_to)
    if nodes is not None:
        nodes = check_integer(nodes, "nodes", 1)
        check_limit(nodes, MAX_NODES, "nodes", "points per random column")
    found = as_tables(tables, 3, fixed=True)
    if found.exclude is not None and found.exclude.any():
        raise ValueError("tables has structural zeros, which multilevel_tables cannot fit; take a subtable")
    m, s, r = found.shape
    functions = read_response(response, scores, (s, r))
    structure = read_structure(m, functions.n_functions, design, covariates, random, covariance, constraints)

    binary = functions.name == "logit" and r == 2
    chosen = method if method is not None else "likelihood" if binary and not scaled else "rigls"
    rules: tuple[Floats, ...] = ()
    if check_choice(chosen, "method", ("igls", "rigls", "likelihood")) == "likelihood":
        rules = _rules(binary, scaled, nodes, len(structure.random))
        zeros = read_zero_rule(0.5, "all")  # for the logits that the search starts from
    return fit(
        MultilevelTablesResult,
        _observe(found, functions, zeros, scaled, runner),
        structure,
        runner,
        method=chosen,
        iteration=iteration,
        invalid=_INVALID,
        rules=rules,
        units=None if found.levels is None else found.levels[0],
    )


def _rules(binary: bool, scaled: bool, nodes: int | None, k: int) -> tuple[Floats, ...]:
    if not binary:
        raise ValueError("method='likelihood' needs response='logit' and tables of two categories")
    if scaled:
        raise ValueError("method='likelihood' has no level-1 variance to estimate; level1 must be 'known'")
    if k > (most := multilevel.MAX_INTEGRATED_COLUMNS):
        raise ValueError(
            f"random gives {k} random columns, and the limit for method='likelihood' is {most}; "
            "list fewer, or use method='rigls'"
        )
    return quadrature_rules(nodes)


def _observe(tables: TableBatch, response: Response, zeros: ZeroRule, scaled: bool, runner: Runner) -> Data:
    (n, m, s, r), q = tables.counts.shape, response.n_functions
    values, blocks, status = response_functions(tables.counts.reshape(n * m, s, r), response, zeros, runner)
    return Data(
        "tables",
        tables.batch,
        values.reshape(n, m, q),
        None if scaled else blocks.reshape(n, m, q, response.width),
        tables.batch.shape,
        Status.SINGULAR,
        tables.counts,
        status.reshape(n, m).max(axis=1).astype(np.uint8),
    )
