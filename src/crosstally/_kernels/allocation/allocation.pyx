"""The variance of a sample design, and the design with the least variance within a budget."""

from libc.math cimport (INFINITY, ceil, copysign, exp, fabs, floor, frexp, isfinite, ldexp, log, nextafter, remainder,
                        rint, sqrt)
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from common.base cimport *

cdef double LARGEST_COUNT = 1e15  # doubles still count in ones; a larger one is on its way to infinity

include "allocation_real.pxi"
include "allocation_whole.pxi"

MAX_PRODUCT = MAX_FACTORS


def variance_chunk(const double[:, :, :] variance, const double[:, :, :] importance, const double[:, :, :] counts,
                   const int64_t[:, ::1] at, double[::1] out, uint8_t[::1] status, double[::1] work,
                   Py_ssize_t start, Py_ssize_t stop):
    """Row k of `at` says which entry of each argument, in order, belongs to design k."""
    cdef Py_ssize_t k, cell, j
    cdef double weight, part, count
    with nogil:
        for k in range(start, stop):
            out[k], status[k] = 0, OK
            for cell in range(variance.shape[1]):
                for j in range(variance.shape[2]):
                    weight, part = importance[at[k, 1], cell, j], variance[at[k, 0], cell, j]
                    count = counts[at[k, 2], cell, j]
                    if not (is_amount(part) and is_amount(weight) and count >= 0):
                        status[k] = INVALID
                    elif part > 0 and weight > 0:
                        out[k] += weight * weight * part / fabs(count)


cdef inline bint is_amount(double value) noexcept nogil:
    return 0 <= value < INFINITY


cdef void lay_out(Design* d, Search* s, Arena* arena, Py_ssize_t n, bint whole) noexcept nogil:
    d.n, d.product_of = n, take_indices(arena, n)
    d.variance, d.cost, d.count = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    d.lower, d.upper = take_doubles(arena, n), take_doubles(arena, n)
    if whole:
        s.arena, s.heap = arena, <Step*> take(arena, n, sizeof(Step))
        s.best, s.trial, s.relaxed = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
        s.kept_lower, s.kept_upper, s.least = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
        s.states, s.choices = <State*> take(arena, MAX_STATES, sizeof(State)), take_doubles(arena, MAX_CHOICES)
        s.front = <State*> take(arena, MAX_FRONT, sizeof(State))
        s.merged = <State*> take(arena, MAX_FRONT, sizeof(State))


def work_size(Py_ssize_t n, bint whole):
    cdef Arena arena = arena_on(NULL)
    cdef Design d
    cdef Search s
    lay_out(&d, &s, &arena, n, whole)
    return arena.used


def allocate_chunk(const double[:, :, :] variance, const double[:, :, :] importance, const double[:, :, :] cost,
                   const double[:, :, :] lower, const double[:, :, :] upper, const int64_t[:, ::1] at,
                   const double[::1] budget, const int64_t[::1] factors, bint whole, double[:, :, ::1] counts,
                   double[::1] variances, double[::1] spent, uint8_t[::1] exact, uint8_t[::1] status,
                   double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Row k of `at` says which entry of each argument, in order, belongs to design k."""
    cdef Py_ssize_t k, cell, i, j, m = counts.shape[2]
    cdef Arena arena = arena_on(&work[0])
    cdef Design d
    cdef Search s
    cdef double weight, variance_unit, cost_unit
    lay_out(&d, &s, &arena, counts.shape[1] * m, whole)
    d.n_columns, d.n_factors, d.factors = m, factors.shape[0], &factors[0]
    with nogil:
        mark_products(&d)
        for k in range(start, stop):
            status[k] = OK if isfinite(budget[k]) else INVALID
            for cell in range(counts.shape[1]):
                for j in range(m):
                    i, weight = cell * m + j, importance[at[k, 1], cell, j]
                    d.variance[i], d.cost[i] = weight * weight * variance[at[k, 0], cell, j], cost[at[k, 2], cell, j]
                    d.lower[i], d.upper[i] = lower[at[k, 3], cell, j], upper[at[k, 4], cell, j]
                    if not (weight >= 0 and variance[at[k, 0], cell, j] >= 0 and is_amount(d.variance[i])
                            and is_amount(d.cost[i]) and is_amount(d.lower[i]) and d.upper[i] >= 0):
                        status[k] = INVALID
            if status[k] != OK:
                continue
            variance_unit, cost_unit = rescale(d.variance, d.n), rescale(d.cost, d.n)
            d.budget = budget[k] / cost_unit
            d.limit = d.budget * (1 + BUDGET_TOL) + d.n * TINY
            status[k] = allocate(&d, &s, whole, &exact[k])
            if status[k] == OK:
                status[k] = write_counts(&d, &counts[k, 0, 0])
                variances[k] = total_variance(&d, d.count) * variance_unit
                spent[k] = total_cost(&d, &counts[k, 0, 0]) * cost_unit
            exact[k] &= status[k] == OK


cdef void mark_products(Design* d) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(d.n):
        d.product_of[i] = -1
        if d.n_factors and (i + 1) % d.n_columns == 0:
            d.product_of[i] = i
            for j in range(d.n_factors):
                d.product_of[member(d, i, j)] = i


cdef double rescale(double* values, Py_ssize_t n) noexcept nogil:
    """Divide by a power of two near the largest, which changes no digit, and return it."""
    cdef Py_ssize_t i
    cdef double unit = 0
    cdef int exponent
    for i in range(n):
        unit = max(unit, values[i])
    frexp(unit, &exponent)
    unit = ldexp(1, exponent - 1)
    for i in range(n):
        values[i] /= unit
    return unit


cdef Status allocate(Design* d, Search* s, bint whole, uint8_t* exact) noexcept nogil:
    if not tighten_bounds(d, whole):
        return INFEASIBLE
    if whole:
        return allocate_whole(d, s, exact)
    exact[0] = True
    return OK if relax(d, d.budget) else INFEASIBLE


cdef bint tighten_bounds(Design* d, bint whole) noexcept nogil:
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


cdef bint has_zero_factor(const Design* d, Py_ssize_t block) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(d.n_factors):
        if d.lower[member(d, block, j)] == TINY and d.variance[member(d, block, j)] == 0:
            return True
    return False


cdef inline bint needs_factors(const Design* d, Py_ssize_t block) noexcept nogil:
    return d.variance[block] > 0 or d.lower[block] > product(d, block, d.lower)


cdef Status write_counts(const Design* d, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(d.n):
        if d.count[i] >= LARGEST_COUNT:
            return NOT_CONVERGED
    for i in range(d.n):
        out[i] = 0 if d.count[i] <= TINY or (is_product(d, i) and product(d, i, out) == 0) else d.count[i]
        if out[i] == 0 and d.variance[i] > 0:
            return INFEASIBLE
    return OK
