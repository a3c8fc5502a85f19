"""Risk ratios and differences: of single tables, and common to strata. A lane holds a fit.

The risk of a row is the share of its first column, and the first row is set against the second.
"""

from libc.stdint cimport uint8_t

from common.lanes cimport (
    LANES, first_lanes, is_finite, lane, mask, recip, splat, store_first, vlog, vmax, vmin, vsqrt,
)
from common.masks cimport kept, positive
from tables.fourfold cimport Cells, all_counts, gather_cells, with_zero_rule, write_status
from tables.zeros cimport AddTo


cdef struct Effect:
    lane estimate, variance


cdef struct Sums:  # over the strata in which both rows have counts; n1 and n2 are the rows' totals
    lane weight         # n1 n2 / n
    lane first, second  # a n2 / n and c n1 / n
    lane spread         # the numerator of Greenland and Robins's variance
    lane slope, level   # Sato's is (slope * difference + level) / weight^2
    mask valid


cdef inline mask has_rows(Cells x) noexcept nogil:
    return positive(vmin(x.a + x.b, x.c + x.d))


cdef inline Effect effect_of(Cells x, bint ratio) noexcept nogil:
    cdef lane n1 = x.a + x.b, n2 = x.c + x.d, p1 = x.a / n1, p2 = x.c / n2, q1 = x.b / n1, q2 = x.d / n2
    if ratio:
        return Effect(vlog(p1 / p2), q1 / x.a + q2 / x.c)  # 1/a - 1/n1 cancels where the risk is near 1
    return Effect(p1 - p2, p1 * q1 / n1 + p2 * q2 / n2)


cdef Sums stratum_sums(const double* strata, Py_ssize_t m, Py_ssize_t n_fits) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane n1, n2, unit, share1, share2
    cdef Sums t
    cdef Cells x
    t.weight = t.first = t.second = t.spread = t.slope = t.level = splat(0)
    t.valid = first_lanes(LANES)
    for i in range(m):
        x = gather_cells(strata + 4 * i, 4 * m, n_fits)
        t.valid &= all_counts(x)
        n1, n2 = x.a + x.b, x.c + x.d
        unit = kept(has_rows(x), recip(n1 + n2))
        share1, share2 = n1 * unit, n2 * unit
        t.weight, t.first, t.second = t.weight + n1 * share2, t.first + x.a * share2, t.second + x.c * share1
        t.spread += x.a * unit * x.d * share1 + x.b * unit * x.c * share2
        t.slope += share1 * share1 * x.c - share2 * share2 * x.a + 0.5 * share1 * share2 * (n2 - n1)
        t.level += 0.5 * (x.a * unit * x.d + x.b * unit * x.c)
    return t


cdef inline Effect common_effect(const Sums* t, bint ratio) noexcept nogil:
    if ratio:
        return Effect(vlog(t.first / t.second), t.spread / t.first / t.second)
    cdef lane difference = (t.first - t.second) / t.weight
    return Effect(difference, vmax(splat(0), t.slope * difference + t.level) / t.weight / t.weight)


def risk_cost(Py_ssize_t n_strata):
    """Roughly the nanoseconds of one fit."""
    return 6 + 4 * n_strata


def risk_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, ::1] tables, bint ratio,
               double add, int add_to, double[::1] estimate, double[::1] variance, uint8_t[::1] status):
    """`tables` is (fits, 4). The estimate is the log of the ratio, or else the difference."""
    cdef Py_ssize_t k
    cdef Cells x
    cdef Effect effect
    with nogil:
        for k from start <= k < stop by LANES:
            x = gather_cells(&tables[k, 0], 4, stop - k)
            effect = effect_of(with_zero_rule(x, add, <AddTo> add_to), ratio)
            store_first(&estimate[k], effect.estimate, stop - k)
            store_first(&variance[k], effect.variance, stop - k)
            write_status(&status[k], stop - k, all_counts(x), positive(x.a + x.b + x.c + x.d),
                         has_rows(x) & is_finite(effect.estimate) & is_finite(effect.variance))


def common_risk_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] strata,
                      bint ratio, double[::1] estimate, double[::1] se, uint8_t[::1] status):
    """Mantel and Haenszel's estimate from `strata`, (fits, m, 4)."""
    cdef Py_ssize_t k
    cdef Sums t
    cdef Effect effect
    with nogil:
        for k from start <= k < stop by LANES:
            t = stratum_sums(&strata[k, 0, 0], strata.shape[1], stop - k)
            effect = common_effect(&t, ratio)
            store_first(&estimate[k], effect.estimate, stop - k)
            store_first(&se[k], vsqrt(effect.variance), stop - k)
            write_status(&status[k], stop - k, t.valid, positive(t.weight),
                         is_finite(effect.estimate) & is_finite(effect.variance))
