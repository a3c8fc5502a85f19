"""A sample design: its counts, their bounds, and the products that tie them.

A *block* is a count that stands alone, or a product with its factors. It is named by the place of its last count.
"""

from libc.math cimport ceil, floor
from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles, take_indices

cdef extern from *:
    const double TINY "1e-30"           # stands for a count of 0, so that logs exist...
    const double VAST "1e30"            # ...and this for no upper bound
    const double LARGEST_COUNT "1e15"   # doubles still count in ones; a larger one is on its way to infinity
    const double BUDGET_TOL "1e-13"     # relative: the rounding in a sum of costs

cdef enum:
    MAX_FACTORS = 8  # of a product; with more, a product of TINY or VAST counts would leave the range of doubles


cdef struct Design:
    Py_ssize_t n, n_columns, n_factors
    const int64_t* factors  # the columns whose product is the last one
    int64_t* product_of     # a factor's product, a product's own place, or -1
    double* variance        # times the squared importance; this and the costs are scaled to about 1
    double* cost
    double* lower
    double* upper
    double* count
    double budget
    double limit            # the budget, with room for rounding
    double price            # the shadow price of variance, in money: 1 over the budget's Lagrange multiplier


cdef inline void lay_out_design(Arena* arena, Design* d, Py_ssize_t n) noexcept nogil:
    d.n, d.product_of = n, take_indices(arena, n)
    d.variance, d.cost, d.count = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    d.lower, d.upper = take_doubles(arena, n), take_doubles(arena, n)


cdef inline void mark_products(Design* d) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(d.n):
        d.product_of[i] = -1
        if d.n_factors and (i + 1) % d.n_columns == 0:
            d.product_of[i] = i
            for j in range(d.n_factors):
                d.product_of[member(d, i, j)] = i


cdef inline bint is_block(const Design* d, Py_ssize_t i) noexcept nogil:
    return d.product_of[i] < 0 or d.product_of[i] == i


cdef inline bint is_product(const Design* d, Py_ssize_t i) noexcept nogil:
    return d.product_of[i] == i


cdef inline bint is_free(const Design* d, Py_ssize_t i) noexcept nogil:
    return not is_product(d, i) and d.lower[i] < d.upper[i]


cdef inline Py_ssize_t n_members(const Design* d, Py_ssize_t block) noexcept nogil:
    return d.n_factors if is_product(d, block) else 1


cdef inline Py_ssize_t member(const Design* d, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
    """Factor j of a product, and after the factors the product itself."""
    return block - (d.n_columns - 1) + d.factors[j] if is_product(d, block) and j < d.n_factors else block


cdef inline double product(const Design* d, Py_ssize_t block, const double* values) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 1
    for j in range(d.n_factors):
        total *= values[member(d, block, j)]
    return total


cdef inline double total_cost(const Design* d, const double* count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(d.n):
        total += d.cost[i] * count[i]
    return total


cdef inline double total_variance(const Design* d, const double* count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(d.n):
        total += d.variance[i] / count[i]
    return total


cdef inline bint tighten_bounds(Design* d, bint whole) noexcept nogil:
    """Make the bounds positive and finite, and fix the counts that have nothing to decide."""
    cdef Py_ssize_t i, tied
    cdef bint useful
    for i in range(d.n):
        tied = d.product_of[i]
        useful = d.variance[i] > 0 or (tied >= 0 and (d.variance[tied] > 0 or d.lower[tied] > 0))
        if whole:
            d.lower[i], d.upper[i] = max(ceil(d.lower[i]), 1.0 if useful else 0.0), floor(d.upper[i])
        if d.lower[i] > d.upper[i] or (useful and d.upper[i] == 0):
            return False
        if tied != i:
            d.lower[i], d.upper[i] = max(d.lower[i], TINY), max(min(d.upper[i], VAST), TINY)
        elif d.upper[i] > 0 or has_zero_factor(d, i):
            d.lower[i], d.upper[i] = max(d.lower[i], product(d, i, d.lower)), min(d.upper[i] or VAST, VAST)
        else:
            return False
    for i in range(d.n):
        tied = d.product_of[i]
        if tied < 0 and d.variance[i] > 0 and d.cost[i] == 0:
            d.lower[i] = d.upper[i]
        elif tied != i and d.variance[i] == 0 and (tied < 0 or not needs_factors(d, tied)):
            d.upper[i] = d.lower[i]
    return True


cdef inline bint has_zero_factor(const Design* d, Py_ssize_t block) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(d.n_factors):
        if d.lower[member(d, block, j)] == TINY and d.variance[member(d, block, j)] == 0:
            return True
    return False


cdef inline bint needs_factors(const Design* d, Py_ssize_t block) noexcept nogil:
    return d.variance[block] > 0 or d.lower[block] > product(d, block, d.lower)
