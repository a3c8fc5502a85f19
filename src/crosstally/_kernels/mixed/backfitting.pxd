"""Starting variances for a fit whose evaluations are dear, from passes that treat the other components as known."""

from common.arena cimport Arena, take_doubles
from common.runs cimport copy, fill
from linalg.dense cimport dot
from linalg.padded cimport padded
from mixed.cross_products cimport CrossProducts
from mixed.design cimport Design, add_by_level, subtract_effects, weighted_dot
from mixed.pattern cimport Pattern


cdef extern from *:
    # Variances, over the response's. The passes raise a small one quickly, but never leave zero.
    const double FIRST_VARIANCE "0.1"
    const double LEAST_VARIANCE "1e-3"

cdef enum:
    BACKFITTING_PASSES = 8  # together far cheaper than one evaluation; more no longer save one


cdef struct Backfitting:
    double* effects
    double* change    # of one component's effects
    double* residual  # by row


cdef inline void lay_out_backfitting(Arena* arena, Backfitting* work, const Pattern* pattern) noexcept nogil:
    work.effects, work.change = take_doubles(arena, pattern.length), take_doubles(arena, pattern.size.absorbed)
    work.residual = take_doubles(arena, padded(pattern.size.n))


cdef inline void backfit(Backfitting* work, const CrossProducts* products, const double* y,
                         double* variance) noexcept nogil:
    """For a response that is orthogonal to X, with a mean square of 1."""
    cdef const Design* design = products.design
    cdef Py_ssize_t _, f, i, levels, k = design.k
    cdef const double* squares
    cdef double* effects
    cdef double used, df, penalty, inverse_pivot
    fill(work.effects, products.pattern.length, 0)
    copy(work.residual, y, padded(design.n))
    fill(variance, k, FIRST_VARIANCE)
    variance[k] = 1
    for _ in range(BACKFITTING_PASSES):
        df = design.n - design.p
        for f in range(k):
            levels, penalty, used = design.random[f].n_levels, variance[k] / variance[f], 0
            effects, squares = work.effects + products.pattern.first[f], products.squares + products.pattern.first[f]
            fill(work.change, levels, 0)
            add_by_level(design, f, work.residual, work.change)
            for i in range(levels):
                inverse_pivot = 1 / (squares[i] + penalty)
                work.change[i] = inverse_pivot * (work.change[i] - penalty * effects[i])
                effects[i] += work.change[i]
                used += inverse_pivot * squares[i]
            subtract_effects(design, f, work.change, work.residual)
            variance[f] = max(dot(effects, effects, levels) / used, LEAST_VARIANCE)
            df -= used
        variance[k] = weighted_dot(design, work.residual, work.residual) / max(df, 1.0)
        variance[k] = max(variance[k], LEAST_VARIANCE)
