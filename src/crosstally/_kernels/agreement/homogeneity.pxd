"""Stuart and Maxwell's test that a square table has the same margins, and Bhapkar's.

The covariance of the margins' differences is the Laplacian of the graph of confusions. Eliminating a category leaves
a Laplacian, so each pivot is a sum of links: it is exactly 0 at the last category of a connected group. Unlike a
Cholesky factor, this finds the rank with no tolerance, whatever the sizes of the counts.
"""

from agreement.squares cimport Squares, is_ok, table_row, undefined_unless
from common.arena cimport Arena
from common.lanes cimport chi2_sf, fill_lanes, lane, less, mask, recip, splat, take_lanes, where


cdef extern from *:
    const double BHAPKAR_ROUNDING "1e-13"  # 1 - Q / n below this is what rounding left of a zero


cdef struct Homogeneity:
    lane statistic, df, pvalue
    lane* differences  # row total less column total
    lane* links        # the confusions of two categories, either way round: a packed lower triangle


cdef inline void lay_out_homogeneity(Homogeneity* test, Arena* arena, Py_ssize_t k) noexcept nogil:
    test.differences, test.links = take_lanes(arena, k), take_lanes(arena, k * (k + 1) // 2)


cdef inline lane* links_of(const Homogeneity* test, Py_ssize_t i) noexcept nogil:
    return test.links + i * (i + 1) // 2


cdef inline void stuart_maxwell(Squares* tables, Homogeneity* test) noexcept nogil:
    cdef Py_ssize_t i, j, m, k = tables.k
    cdef const lane* x
    cdef lane* links
    cdef lane* differences = test.differences
    cdef lane zero = splat(0), statistic = zero, df = zero, pivot, scale, share
    cdef mask linked
    fill_lanes(differences, k, 0)
    fill_lanes(test.links, k * (k + 1) // 2, 0)
    for i in range(k):
        x = table_row(tables, i)
        for j in range(k):
            if j != i:
                links_of(test, max(i, j))[min(i, j)] += x[j]
                differences[i] += x[j]
                differences[j] -= x[j]
    for i in range(k - 1, 0, -1):
        links, pivot = links_of(test, i), zero
        for j in range(i):
            pivot += links[j]
        linked = less(zero, pivot)
        scale = where(linked, recip(pivot), zero)
        statistic += differences[i] * scale * differences[i]
        df += where(linked, splat(1), zero)
        for j in range(i):
            share = links[j] * scale
            differences[j] += share * differences[i]
            for m in range(j):
                links_of(test, j)[m] += share * links[m]
    test.statistic, test.df = statistic, df


cdef inline void test_homogeneity(Squares* tables, bint bhapkar, Homogeneity* test) noexcept nogil:
    cdef lane rest
    stuart_maxwell(tables, test)
    if bhapkar:
        rest = 1.0 - test.statistic / tables.total
        test.statistic = test.statistic / rest
        undefined_unless(tables, less(splat(BHAPKAR_ROUNDING), rest))
    test.pvalue = chi2_sf(test.statistic, where(is_ok(tables), test.df, splat(0)))
