"""Tables side by side in lanes: sums over their cells, and the ways in and out."""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int32_t, uint8_t

from common.lanes cimport LANES, at_most, chi2_sf, is_finite, lane, mask, recip, splat, store_first, vmin, where
from common.masks cimport kept, ones, positive
from ipf.design cimport Design
from ipf.jobs cimport DF, Figures, Masks, PVALUE, STATISTIC, figure_at, mask_of


cdef inline double* in_lane(const lane* values, Py_ssize_t i) noexcept nogil:
    """Lane i of an array; its entries are LANES apart."""
    return <double*> values + i


cdef inline lane inverse(lane x) noexcept nogil:
    """1 / x, and 0 at 0."""
    return kept(positive(x), recip(x))


cdef inline lane quotient(lane top, lane bottom) noexcept nogil:
    """top / bottom, corrected so that a whole answer is exact; 0 where bottom is 0."""
    cdef lane r = inverse(bottom), q = top * r
    return q + (top - q * bottom) * r


cdef inline void add_margins(const Design* d, const lane* cells, lane* sums) noexcept nogil:
    cdef Py_ssize_t label, k
    cdef const int32_t* starts = d.starts
    cdef const int32_t* members = d.members
    cdef lane total
    for label in range(d.n_labels):
        total = splat(0)
        for k in range(starts[label], starts[label + 1]):
            total += cells[members[k]]
        sums[label] = total


cdef inline lane checked_total(const lane* values, Py_ssize_t n) noexcept nogil:
    """The sum, or NaN if a value is negative or the sum is not finite."""
    cdef Py_ssize_t c
    cdef lane total = splat(0), least = splat(0)
    for c in range(n):
        total += values[c]
        least = vmin(least, values[c])
    return where(is_finite(total) & at_most(splat(0), least), total, splat(NAN))


cdef inline lane count_positive(const lane* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t c
    cdef lane total = splat(0)
    for c in range(n):
        total += ones(positive(values[c]))
    return total


cdef inline lane least_positive(const lane* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t c
    cdef lane least = splat(INFINITY)
    for c in range(n):
        least = vmin(least, where(positive(values[c]), values[c], splat(INFINITY)))
    return least


cdef inline void put_row(lane* to, Py_ssize_t i, const double* row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(n):
        in_lane(to, i)[c * LANES] = row[c]


cdef inline void put_flags(lane* to, Py_ssize_t i, const uint8_t* flags, Py_ssize_t n, bint wanted) noexcept nogil:
    """Lane i becomes 1 where the flag is as wanted, and 0 elsewhere."""
    cdef Py_ssize_t c
    for c in range(n):
        in_lane(to, i)[c * LANES] = (flags[c] != 0) == wanted


cdef inline void gather_flags(lane* to, Masks masks, Py_ssize_t n_cells, Py_ssize_t k, Py_ssize_t n,
                              bint wanted) noexcept nogil:
    """The masks of the n tables from k on."""
    cdef Py_ssize_t i
    for i in range(LANES):
        put_flags(to, i, mask_of(masks, k + min(i, n - 1), n_cells), n_cells, wanted)


cdef inline void store_test(Figures figures, Py_ssize_t first, Py_ssize_t k, Py_ssize_t n, lane statistic, lane df,
                            mask live) noexcept nogil:
    """Store a chi-squared test of the n fits from k on, from the figure `first` on."""
    store_first(figure_at(figures, first + STATISTIC, k), statistic, n)
    store_first(figure_at(figures, first + DF, k), df, n)
    store_first(figure_at(figures, first + PVALUE, k), chi2_sf(kept(live, statistic), kept(live, df)), n)
