"""The test that a table with an axis for each of several raters has the same margin on all of them.

It is Bennett's statistic, with each category but the last as a behaviour.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t

from agreement.bennett cimport Differences, lay_out_differences, quadratic_form
from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles, take_indices
from common.runs cimport fill, sum_of
from common.status cimport INVALID, OK, TOO_FEW, UNDEFINED, Status


cdef extern from *:
    const double BHAPKAR_ROUNDING "1e-11"  # 1 - Q / n below this is what the eliminations' rounding left of a zero


cdef struct Walk:
    Py_ssize_t k, ndim
    int64_t* category  # by rater, in the cell reached
    int64_t* places    # the differences that are not 0 there, in rising order
    double* signs
    Differences differences


cdef Walk lay_out(Arena* arena, Py_ssize_t k, Py_ssize_t ndim) noexcept nogil:
    cdef Walk walk = Walk(k, ndim, take_indices(arena, ndim), take_indices(arena, 2 * ndim),
                          take_doubles(arena, 2 * ndim), lay_out_differences(arena, (ndim - 1) * (k - 1)))
    walk.differences.n = (ndim - 1) * (k - 1)
    return walk


def needs(*, Py_ssize_t k, Py_ssize_t ndim):
    """The nanoseconds that a table takes, and the doubles of workspace."""
    cdef Arena arena = counting_arena()
    cdef double n = lay_out(&arena, k, ndim).differences.n
    return 50 + (<double> k) ** ndim * ndim * ndim + n * n * n / 8, arena.used


def homogeneity_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, ::1] counts, Py_ssize_t k,
                      Py_ssize_t ndim, bint bhapkar, double[::1] statistic, double[::1] df, uint8_t[::1] status):
    cdef Py_ssize_t fit
    cdef Arena arena = open_arena(work)
    cdef Walk walk = lay_out(&arena, k, ndim)
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            status[fit] = test_table(&walk, &counts[fit, 0], counts.shape[1], bhapkar, &arena, &statistic[fit], &df[fit])


cdef Status test_table(Walk* walk, const double* table, Py_ssize_t n_cells, bint bhapkar, const Arena* arena,
                       double* statistic, double* df) noexcept nogil:
    cdef Py_ssize_t c
    cdef double total = sum_of(table, n_cells)
    for c in range(n_cells):
        if table[c] < 0:
            return INVALID
    if not total < INFINITY:
        return INVALID
    if total == 0:
        return TOO_FEW
    sum_differences(walk, table, n_cells, total)
    cdef Status status = quadratic_form(&walk.differences, arena, statistic, df)
    if bhapkar and status == OK:
        if 1 - statistic[0] <= BHAPKAR_ROUNDING:
            return UNDEFINED
        statistic[0] /= 1 - statistic[0]
    statistic[0] *= total
    return status


cdef void sum_differences(Walk* walk, const double* table, Py_ssize_t n_cells, double total) noexcept nogil:
    """Their means and mean products over the subjects."""
    cdef Py_ssize_t c, t, a, b, n = walk.differences.n
    cdef double* products = walk.differences.cross_products
    fill(products, n * n, 0)
    fill(walk.differences.total, n, 0)
    for t in range(walk.ndim):
        walk.category[t] = 0
    for c in range(n_cells):
        if table[c] > 0:
            add_cell(walk, table[c])
        for t in range(walk.ndim - 1, -1, -1):
            walk.category[t] += 1
            if walk.category[t] < walk.k:
                break
            walk.category[t] = 0
    for a in range(n):
        walk.differences.total[a] /= total
        for b in range(a + 1):
            products[a * n + b] = products[b * n + a] = products[a * n + b] / total


cdef inline void add_cell(Walk* walk, double count) noexcept nogil:
    cdef Py_ssize_t t, a, b, own, category, m = 0, width = walk.k - 1, last = walk.category[walk.ndim - 1]
    cdef double* row
    for t in range(walk.ndim - 1):
        own = walk.category[t]
        for a in range(2 if own != last else 0):
            category = max(own, last) if a else min(own, last)
            walk.places[m], walk.signs[m] = t * width + category, 1 if category == own else -1
            m += category < width
    for a in range(m):
        walk.differences.total[walk.places[a]] += count * walk.signs[a]
        row = walk.differences.cross_products + walk.places[a] * walk.differences.n
        for b in range(a + 1):
            row[walk.places[b]] += count * walk.signs[a] * walk.signs[b]
