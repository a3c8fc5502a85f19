"""Goodman and Kruskal's gamma of a table in each lane, whose rows are independent multinomial samples."""

from libc.math cimport INFINITY, NAN

from common.arena cimport Arena
from common.lanes cimport fill_lanes, lane, lanes_dot, less, mask, recip, splat, take_lanes, vabs, where
from common.masks cimport kept, ones, positive


cdef extern from *:
    const double SLOPE_ROUNDING "1e-14"  # a slope this near its row's mean, beside the size of their terms, equals it


cdef struct Pairs:
    Py_ssize_t s, r
    lane* shares      # by cell, of the table's total; 0 in an empty sample
    lane* concordant  # by cell: the share of the table that is ordered with it the same way on both axes
    lane* discordant
    lane* passed      # by category: the sum over the rows that a sweep has left behind


cdef inline Pairs lay_out_pairs(Arena* arena, Py_ssize_t s, Py_ssize_t r) noexcept nogil:
    return Pairs(s, r, take_lanes(arena, s * r), take_lanes(arena, s * r), take_lanes(arena, s * r),
                 take_lanes(arena, r))


cdef inline void sweep_rows(Pairs* pairs, bint downwards) noexcept nogil:
    """Add the partners that each cell has in the rows before it, or after it. Nothing is subtracted, so a 0 is exact."""
    cdef Py_ssize_t i, j, row, r = pairs.r
    cdef lane* to_the_left = pairs.concordant if downwards else pairs.discordant
    cdef lane* to_the_right = pairs.discordant if downwards else pairs.concordant
    cdef lane left, right
    fill_lanes(pairs.passed, r, 0)
    for i in range(pairs.s):
        row, left, right = (i if downwards else pairs.s - 1 - i) * r, splat(0), splat(0)
        for j in range(r):
            to_the_left[row + j] += left
            to_the_right[row + r - 1 - j] += right
            left += pairs.passed[j]
            right += pairs.passed[r - 1 - j]
        for j in range(r):
            pairs.passed[j] += pairs.shares[row + j]


cdef inline void gamma(Pairs* pairs, const lane* counts, const lane* totals, lane* value,
                       lane* variance) noexcept nogil:
    """It is NaN with fewer than two samples, and infinite where all their pairs are tied."""
    cdef Py_ssize_t i, c, r = pairs.r, cells = pairs.s * pairs.r
    cdef lane* slopes = pairs.concordant  # of gamma in each share, once the pairs are summed
    cdef lane total = splat(0), n_samples = splat(0), squares = splat(0), same, opposite, scale
    cdef lane rise, fall, share, mean, size, gap
    cdef mask present
    for i in range(pairs.s):
        present = positive(totals[i])
        total += kept(present, totals[i])
        n_samples += ones(present)
    scale = recip(total)
    for c in range(cells):
        pairs.shares[c] = kept(positive(counts[c]), counts[c] * scale)
    fill_lanes(pairs.concordant, cells, 0)
    fill_lanes(pairs.discordant, cells, 0)
    sweep_rows(pairs, True)
    sweep_rows(pairs, False)
    same, opposite = lanes_dot(pairs.shares, pairs.concordant, cells), lanes_dot(pairs.shares, pairs.discordant, cells)
    scale = 2.0 * recip(same + opposite)  # each pair was counted from both its ends
    for i in range(pairs.s):
        share, mean, size = splat(0), splat(0), splat(0)
        for c in range(i * r, (i + 1) * r):
            rise, fall = opposite * scale * pairs.concordant[c] * scale, same * scale * pairs.discordant[c] * scale
            slopes[c] = rise - fall
            size += kept(positive(pairs.shares[c]), rise + fall)
            share += pairs.shares[c]
            mean += pairs.shares[c] * slopes[c]
        mean = kept(positive(share), mean / share)
        for c in range(i * r, (i + 1) * r):
            gap = slopes[c] - mean
            squares += kept(less(SLOPE_ROUNDING * size, vabs(gap)), pairs.shares[c] * gap * gap)
    value[0] = where(positive(same + opposite), (same - opposite) / (same + opposite), splat(INFINITY))
    value[0] = where(less(n_samples, splat(2)), splat(NAN), value[0])
    variance[0] = squares / total
