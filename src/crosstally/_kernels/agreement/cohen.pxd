"""Cohen's kappa and its standard errors (Fleiss, Cohen and Everitt, 1969).

It is worked in disagreements, which are sums of positive terms, and both variances are taken about their means.
"""

from agreement.squares cimport Squares, table_row, undefined_unless
from common.arena cimport Arena
from common.lanes cimport (at_most, fill_lanes, lane, less, mask, normal_sf, recip, splat, take_lanes, vabs,
                           vsqrt, where)


cdef extern from *:
    # A variance under chance below this share of its terms' squares is what rounding left of a zero.
    const double NULL_VARIANCE_ROUNDING "1e-27"


cdef struct Penalties:
    const double* by_cell  # one less the agreement weights
    lane* by_row           # their means over the other rater's margin
    lane* by_column


cdef struct Disagreement:
    lane observed, chance


cdef struct Kappa:
    lane estimate, se, se0, statistic, pvalue, observed, expected


cdef inline Penalties lay_out_penalties(Arena* arena, Py_ssize_t k) noexcept nogil:
    return Penalties(NULL, take_lanes(arena, k), take_lanes(arena, k))


cdef inline Disagreement disagreement(Squares* tables, Penalties* penalties) noexcept nogil:
    """Also fills in the mean penalties."""
    cdef Py_ssize_t i, j, k = tables.k
    cdef const lane* x
    cdef const double* penalty = penalties.by_cell
    cdef lane mean, observed = splat(0), chance = splat(0)
    cdef Disagreement found
    fill_lanes(penalties.by_column, k, 0)
    for i in range(k):
        x, mean = table_row(tables, i), splat(0)
        for j in range(k):
            observed += penalty[i * k + j] * x[j]
            mean += penalty[i * k + j] * tables.columns[j]
            penalties.by_column[j] += penalty[i * k + j] * tables.rows[i]
        penalties.by_row[i] = mean
        chance += tables.rows[i] * mean
    found.observed, found.chance = observed / tables.total, chance
    return found


cdef inline void cohen_kappa(Squares* tables, Penalties* penalties, Kappa* out) noexcept nogil:
    cdef Py_ssize_t i, j, k = tables.k
    cdef const lane* x
    cdef const double* penalty = penalties.by_cell
    cdef Disagreement found = disagreement(tables, penalties)
    cdef lane zero = splat(0), variance = zero, null_variance = zero, size = zero, ratio = found.observed / found.chance
    cdef lane mean, gap, row_null_variance, scale
    for i in range(k):
        x, row_null_variance = table_row(tables, i), zero
        for j in range(k):
            mean = penalties.by_row[i] + penalties.by_column[j]
            gap = penalty[i * k + j] + found.observed - ratio * mean
            variance += x[j] * gap * gap
            gap = penalty[i * k + j] + found.chance - mean
            row_null_variance += tables.columns[j] * gap * gap
        null_variance += tables.rows[i] * row_null_variance
        size += (tables.rows[i] * penalties.by_row[i] * penalties.by_row[i]
                 + tables.columns[i] * penalties.by_column[i] * penalties.by_column[i])
    # Some margins fix kappa at 0, as when one rater uses one category.
    cdef mask fixed = at_most(null_variance, NULL_VARIANCE_ROUNDING * size)
    scale = recip(found.chance * vsqrt(tables.total))
    out.estimate = where(fixed, zero, 1.0 - ratio)
    out.se = where(fixed, zero, vsqrt(variance / tables.total) * scale)
    out.se0 = where(fixed, zero, vsqrt(null_variance) * scale)
    out.statistic = out.estimate / out.se0
    out.pvalue = 2.0 * normal_sf(vabs(out.statistic))
    out.observed, out.expected = 1.0 - found.observed, 1.0 - found.chance
    undefined_unless(tables, less(zero, found.chance))
