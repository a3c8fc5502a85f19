"""The variance of a sample design, and the design with the least variance within a budget."""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite
from libc.stdint cimport int64_t, uint8_t

from allocation.design cimport (
    BUDGET_TOL, LARGEST_COUNT, MAX_FACTORS, TINY, Design, is_product, lay_out_design, mark_products, product,
    tighten_bounds, total_cost, total_variance,
)
from allocation.relaxation cimport relax
from allocation.whole cimport Search, allocate_whole, lay_out_search
from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.scaling cimport unit_near
from common.status cimport INFEASIBLE, INVALID, NOT_CONVERGED, OK, Status

MAX_PRODUCT = MAX_FACTORS


@cython.final
cdef class Operand:
    """An argument as (its own batch, cells, components), of which design k reads the entry at[k]."""

    cdef const double[:, :, :] values
    cdef const int64_t[::1] at

    def __init__(self, *, values, at):
        self.values, self.at = values, at


cdef inline double entry(Operand operand, Py_ssize_t k, Py_ssize_t cell, Py_ssize_t j) noexcept nogil:
    return operand.values[operand.at[k], cell, j]


cdef inline bint is_amount(double value) noexcept nogil:
    return 0 <= value < INFINITY


def variance_cost(Py_ssize_t n_counts):
    return 3 * n_counts


def variance_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Operand variance not None,
                   Operand importance not None, Operand counts not None, double[::1] out, uint8_t[::1] status):
    cdef Py_ssize_t k, cell, j
    cdef double weight, part, count, total
    with nogil:
        for k in range(start, stop):
            total, status[k] = 0, OK
            for cell in range(variance.values.shape[1]):
                for j in range(variance.values.shape[2]):
                    weight, part = entry(importance, k, cell, j), entry(variance, k, cell, j)
                    count = entry(counts, k, cell, j)
                    if not (is_amount(part) and is_amount(weight) and count >= 0):
                        status[k] = INVALID
                    elif part > 0 and weight > 0:
                        total += weight * weight * part / fabs(count)
            out[k] = total


@cython.final
cdef class Problem:
    """The input of a call to `allocate`. `factors` are the columns whose product is the last, if any."""

    cdef Operand variance, importance, unit_cost, lower, upper
    cdef const double[::1] budget
    cdef const int64_t[::1] factors
    cdef Py_ssize_t n_cells, n_columns
    cdef bint whole

    def __init__(self, *, Operand variance not None, Operand importance not None, Operand cost not None,
                 Operand lower not None, Operand upper not None, budget, factors, whole):
        self.variance, self.importance, self.unit_cost = variance, importance, cost
        self.lower, self.upper = lower, upper
        self.budget, self.factors, self.whole = budget, factors, whole
        self.n_cells, self.n_columns = variance.values.shape[1], variance.values.shape[2]

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Design d
        cdef Search s
        lay_out(self, &arena, &d, &s)
        return arena.used

    def cost(self):
        """In nanoseconds. A search is mostly far shorter, but may not be, and the caller must stay free for Ctrl-C."""
        return 1e8 if self.whole else self.n_cells * self.n_columns * (600 if self.factors.shape[0] else 80)


@cython.final
cdef class Answers:
    cdef double[:, :, ::1] counts
    cdef double[::1] total_variance, spent
    cdef uint8_t[::1] exact, status

    def __init__(self, *, counts, total_variance, spent, exact, status):
        self.counts, self.total_variance, self.spent = counts, total_variance, spent
        self.exact, self.status = exact, status


cdef void lay_out(Problem problem, Arena* arena, Design* d, Search* s) noexcept nogil:
    lay_out_design(arena, d, problem.n_cells * problem.n_columns)
    d.n_columns, d.n_factors, d.factors = problem.n_columns, problem.factors.shape[0], &problem.factors[0]
    if problem.whole:
        lay_out_search(arena, s, d.n)


def allocate_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem not None,
                   Answers answers not None):
    cdef Py_ssize_t k
    cdef Arena arena = open_arena(work)
    cdef Design d
    cdef Search s
    lay_out(problem, &arena, &d, &s)
    check_capacity(&arena)
    with nogil:
        mark_products(&d)
        for k in range(start, stop):
            answers.status[k] = allocate_one(problem, answers, k, &d, &s)
            answers.exact[k] &= answers.status[k] == OK


cdef Status allocate_one(Problem problem, Answers answers, Py_ssize_t k, Design* d, Search* s) noexcept nogil:
    cdef Status status
    cdef double* counts = &answers.counts[k, 0, 0]
    if not read_design(problem, k, d):
        return INVALID
    cdef double variance_unit = rescale(d.variance, d.n), cost_unit = rescale(d.cost, d.n)
    d.budget = problem.budget[k] / cost_unit
    d.limit = d.budget * (1 + BUDGET_TOL) + d.n * TINY
    if not tighten_bounds(d, problem.whole):
        return INFEASIBLE
    if problem.whole:
        status = allocate_whole(d, s, &answers.exact[k])
    else:
        status, answers.exact[k] = OK if relax(d, d.budget) else INFEASIBLE, True
    if status == OK:
        status = write_counts(d, counts)
        answers.total_variance[k] = total_variance(d, d.count) * variance_unit
        answers.spent[k] = total_cost(d, counts) * cost_unit
    return status


cdef bint read_design(Problem problem, Py_ssize_t k, Design* d) noexcept nogil:
    """False if an entry is invalid."""
    cdef Py_ssize_t cell, i, j
    cdef double weight, variance
    cdef bint valid = isfinite(problem.budget[k])
    for cell in range(problem.n_cells):
        for j in range(d.n_columns):
            i = cell * d.n_columns + j
            weight, variance = entry(problem.importance, k, cell, j), entry(problem.variance, k, cell, j)
            d.variance[i], d.cost[i] = weight * weight * variance, entry(problem.unit_cost, k, cell, j)
            d.lower[i], d.upper[i] = entry(problem.lower, k, cell, j), entry(problem.upper, k, cell, j)
            if not (weight >= 0 and variance >= 0 and is_amount(d.variance[i]) and is_amount(d.cost[i])
                    and is_amount(d.lower[i]) and d.upper[i] >= 0):
                valid = False
    return valid


cdef double rescale(double* values, Py_ssize_t n) noexcept nogil:
    """Divide by a power of two near the largest, which changes no digit, and return it."""
    cdef Py_ssize_t i
    cdef double unit = 0
    for i in range(n):
        unit = max(unit, values[i])
    unit = unit_near(unit)
    for i in range(n):
        values[i] /= unit
    return unit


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
