"""`repeated_anova` with more than one factor between subjects or within them."""

from functools import partial
from itertools import combinations

import numpy as np

from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Floats
from .._kernels import factorial
from ._anova_input import Panels
from ._anova_result import LINE_COLUMNS, RepeatedAnovaResult, f_tail

#: A fit holds a square matrix of its groups.
MAX_GROUPS = 2_000

_SINGLE_FACTOR_FIELDS = (
    "between",
    "within",
    "interaction",
    "epsilon_gg",
    "epsilon_hf",
    "mauchly_w",
    "mauchly",
    "box_m",
)


def analyse_factorial(panels: Panels, runner: Runner) -> RepeatedAnovaResult:
    batch, between, within = panels.batch, panels.between, panels.within
    check_limit(len(between) + len(within), factorial.MOST_FACTORS, "between with within", "factors")
    problem = factorial.Problem(**panels.arrays, label_levels=panels.label_levels, within_levels=panels.within_levels)
    panels.check_measures(problem.most_measures())
    check_limit(problem.most_groups(), MAX_GROUPS, "between", "combinations of levels")

    # The first pair, of no factors, is the grand mean.
    effects = [(inner, outer) for inner in _terms(len(within)) for outer in _terms(len(between))][1:]
    names = tuple(":".join([between[f] for f in outer] + [within[f] for f in inner]) for inner, outer in effects)
    strata, terms = ([sum(1 << f for f in term) for term in side] for side in zip(*effects, strict=True))
    lines = batch.floats(2 ** len(within), 2 ** len(between), len(factorial.LINE_FIELDS))
    table, n_subjects, status = batch.floats(len(effects), len(LINE_COLUMNS)), batch.integers(), batch.statuses()

    def kernel(work: Floats, start: int, stop: int) -> None:
        factorial.factorial_chunk(work, start, stop, problem=problem, lines=lines, n_complete=n_subjects, status=status)
        own = lines[start:stop, strata, terms]
        own[status[start:stop] != Status.OK] = np.nan
        columns = _with_pvalues(dict(zip(factorial.LINE_FIELDS, np.moveaxis(own, -1, 0), strict=True)))
        np.stack([columns[name] for name in LINE_COLUMNS], axis=-1, out=table[start:stop])

    runner.run(kernel, batch.size, cost=problem.cost() + 1000 * len(effects), work=problem.work_size(), step=1)
    return batch.finish(
        RepeatedAnovaResult,
        runner,
        status,
        invalid=panels.invalid,
        explain=partial(panels.explain, n_subjects),
        **dict.fromkeys(_SINGLE_FACTOR_FIELDS),
        **panels.counts(n_subjects),
        _roots=None,
        _effect_names=names,
        _table=table,
    )


def _terms(n_factors: int) -> list[tuple[int, ...]]:
    """Every set of factors, the smaller ones first."""
    return [term for size in range(n_factors + 1) for term in combinations(range(n_factors), size)]


def _with_pvalues(lines: dict[str, Floats]) -> dict[str, Floats]:
    statistic, df1, df2 = lines["statistic"], lines["df1"], lines["df2"]
    plain = f_tail(statistic, df1, df2)
    found = {"pvalue": plain}
    for name, field in ("gg", "epsilon_gg"), ("hf", "epsilon_hf"), ("conservative", "least_epsilon"):
        epsilon = lines[field]
        found[f"pvalue_{name}"] = corrected = np.where(epsilon == 1, plain, np.nan)
        due = epsilon < 1  # a tail costs more than the rest of a small fit
        corrected[due] = f_tail(statistic[due], (df1 * epsilon)[due], (df2 * epsilon)[due])
    return lines | found
