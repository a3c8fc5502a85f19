"""Two raters on several occasions: a chance model in each occasion's margin of one large table.

The cells of all margins are numbered together, occasion by occasion. Among an occasion's
disagreements with a positive count, the largest ones that identify the model are its *basis*. The
model then says that the log of every other one is a fixed combination of their logs.
"""

from libc.math cimport INFINITY, copysign, exp, fabs, isfinite, log, sqrt
from libc.stdint cimport int32_t

from common.base cimport *
from linalg.dense cimport cholesky, cholesky_solve, dot, solve_lower, solve_upper, symmetric_eigen

cdef double RANK_TOL = 1e-11


cdef enum Method:
    ML, LATENT, WLS

METHODS = {"ml": ML, "latent": LATENT, "wls": WLS}


cdef struct Margins:
    Py_ssize_t k, n_pairs, n_occasions, n, n_cells
    Py_ssize_t width      # the model's parameters per occasion
    const double* design  # n_pairs x width
    double* weights       # n x width: each margin cell in terms of its occasion's basis
    int64_t* basis        # n_occasions x width
    int64_t* rank
    int64_t* tied         # the other disagreements: a constraint each
    int64_t* tied_from    # each occasion's run of those
    uint8_t* disagrees
    double* rest
    double* pivot
    int64_t* place        # a cell of the table, as its cell in each margin


cdef void lay_out_margins(Margins* m, Arena* arena, Py_ssize_t k, Py_ssize_t n_occasions,
                          Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i, t
    m.k, m.n_pairs, m.n_occasions, m.n, m.width, m.n_cells = k, k * k, n_occasions, n_occasions * k * k, width, 1
    for t in range(n_occasions):
        m.n_cells *= m.n_pairs
    m.weights, m.rest = take_doubles(arena, m.n * width), take_doubles(arena, m.n_pairs * width)
    m.pivot, m.basis = take_doubles(arena, 2 * width), take_indices(arena, n_occasions * width)
    m.rank, m.place = take_indices(arena, n_occasions), take_indices(arena, n_occasions)
    m.tied, m.tied_from = take_indices(arena, m.n), take_indices(arena, n_occasions + 1)
    m.disagrees = take_flags(arena, m.n)
    for i in range(m.n if m.disagrees else 0):
        m.disagrees[i] = i % m.n_pairs % (k + 1) != 0


cdef inline bint is_disagreement(const Margins* m, Py_ssize_t cell) noexcept nogil:
    return m.disagrees[cell]


cdef inline void first_cell(Margins* m) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(m.n_occasions):
        m.place[t] = t * m.n_pairs


cdef inline void next_cell(Margins* m) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(m.n_occasions - 1, -1, -1):
        m.place[t] += 1
        if m.place[t] < (t + 1) * m.n_pairs:
            return
        m.place[t] -= m.n_pairs


cdef void sum_margins(Margins* m, const double* table, double* margins) noexcept nogil:
    cdef Py_ssize_t c, t
    fill(margins, m.n, 0)
    first_cell(m)
    for c in range(m.n_cells):
        for t in range(m.n_occasions):
            margins[m.place[t]] += table[c]
        next_cell(m)


cdef inline double total_of(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        total += values[i]
    return total


cdef void find_bases(Margins* m, const double* margins) noexcept nogil:
    cdef Py_ssize_t t, i, b, n_tied = 0
    cdef bint is_tied
    fill(m.weights, m.n * m.width, 0)
    for t in range(m.n_occasions):
        copy(m.rest, m.design, m.n_pairs * m.width)
        m.rank[t], m.tied_from[t] = 0, n_tied
        while extend_basis(m, t, margins + t * m.n_pairs):
            m.rank[t] += 1
        for i in range(t * m.n_pairs, (t + 1) * m.n_pairs):
            is_tied = margins[i] > 0 and is_disagreement(m, i)
            for b in range(m.rank[t]):
                is_tied &= m.basis[t * m.width + b] != i
            if is_tied:
                m.tied[n_tied] = i
                n_tied += 1
    m.tied_from[m.n_occasions] = n_tied


cdef bint extend_basis(Margins* m, Py_ssize_t t, const double* margin) noexcept nogil:
    """A step of Gaussian elimination on the design. Its entries stay halves and wholes, so zeros are exact."""
    cdef Py_ssize_t i, j, at = -1, column = 0, width = m.width
    cdef double* weights = m.weights + t * m.n_pairs * width
    cdef double factor, largest = 0
    for i in range(m.n_pairs):
        if margin[i] > largest and is_disagreement(m, i) and dot(m.rest + i * width, m.rest + i * width, width) > 0:
            at, largest = i, margin[i]
    if at < 0:
        return False
    m.basis[t * width + m.rank[t]] = t * m.n_pairs + at
    for j in range(width):
        m.pivot[j], m.pivot[width + j] = m.rest[at * width + j], (j == m.rank[t]) - weights[at * width + j]
        column = j if m.pivot[j] != 0 else column
    for i in range(m.n_pairs):
        factor = m.rest[i * width + column] / m.pivot[column]
        if factor != 0:
            for j in range(width):
                m.rest[i * width + j] -= factor * m.pivot[j]
                weights[i * width + j] += factor * m.pivot[width + j]
    return True


def margins_chunk(const double[:, ::1] counts, Py_ssize_t k, double[:, ::1] margins, uint8_t[::1] status,
                  double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Check each table and sum its margins, which are left empty for a table that fails."""
    cdef Py_ssize_t i, c
    cdef Arena arena = arena_on(&work[0])
    cdef Margins m
    cdef double total
    lay_out_margins(&m, &arena, k, margins.shape[1] // (k * k), 0)
    with nogil:
        for i in range(start, stop):
            sum_margins(&m, &counts[i, 0], &margins[i, 0])
            total = total_of(&margins[i, 0], m.n_pairs)
            status[i] = INVALID if not isfinite(total) else TOO_FEW if total == 0 else OK
            for c in range(m.n_cells):
                if counts[i, c] < 0:
                    status[i] = INVALID
            if status[i] != OK:
                fill(&margins[i, 0], m.n, 0)


include "occasions_joint.pxi"
include "occasions_wald.pxi"


def work_size(Py_ssize_t k, Py_ssize_t n_occasions, Py_ssize_t width, bint joint=False):
    cdef Arena arena = arena_on(NULL)
    cdef Margins m
    cdef Joint fit
    cdef Moments moments
    lay_out_margins(&m, &arena, k, n_occasions, width)
    if joint:
        lay_out_joint(&fit, &arena, &m)
    else:
        lay_out_moments(&moments, &arena, &m)
    return arena.used


def joint_chunk(const double[:, ::1] counts, Py_ssize_t k, const double[:, ::1] design, double tol,
                Py_ssize_t max_iter, double[:, ::1] margins, double[:, ::1] fitted, double[::1] g2,
                int64_t[::1] iterations, uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """`margins` come in as the fit of each one alone, and leave as those of the joint fit."""
    cdef Py_ssize_t i
    cdef Arena arena = arena_on(&work[0])
    cdef Margins m
    cdef Joint fit
    lay_out_margins(&m, &arena, k, margins.shape[1] // (k * k), design.shape[1])
    lay_out_joint(&fit, &arena, &m)
    m.design, fit.tol, fit.max_iter = &design[0, 0], tol, max_iter
    with nogil:
        for i in range(start, stop):
            if status[i] <= BOUNDARY:
                status[i] = fit_joint(&fit, &m, &counts[i, 0], &margins[i, 0], &fitted[i, 0], &g2[i])
                iterations[i] = fit.iterations
            if status[i] > BOUNDARY:
                fill(&margins[i, 0], m.n, 0)


def wls_chunk(const double[:, ::1] counts, Py_ssize_t k, const double[:, ::1] design, const double[:, ::1] observed,
              double[:, ::1] margins, double[::1] statistic, double[:, ::1] own_statistic, double[:, ::1] own_df,
              uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    cdef Py_ssize_t i
    cdef Arena arena = arena_on(&work[0])
    cdef Margins m
    cdef Moments s
    lay_out_margins(&m, &arena, k, own_df.shape[1], design.shape[1])
    lay_out_moments(&s, &arena, &m)
    m.design = &design[0, 0]
    with nogil:
        for i in range(start, stop):
            if status[i] == OK:
                status[i] = fit_wls(&s, &m, &counts[i, 0], &observed[i, 0], &margins[i, 0], &statistic[i],
                                    &own_statistic[i, 0], &own_df[i, 0])
            if status[i] != OK:
                fill(&margins[i, 0], m.n, 0)


def covariance_chunk(const double[:, ::1] tables, Py_ssize_t k, const double[:, ::1] design, Method method,
                     const double[:, ::1] observed, const double[:, ::1] margins, const double[:, :, ::1] classes,
                     const uint8_t[::1] status, double[:, :, ::1] cov, double[::1] work,
                     Py_ssize_t start, Py_ssize_t stop):
    """The covariance of the disagreements. `tables` are the fitted ones under ML, else the observed."""
    cdef Py_ssize_t i
    cdef Arena arena = arena_on(&work[0])
    cdef Margins m
    cdef Moments s
    lay_out_margins(&m, &arena, k, cov.shape[1], design.shape[1])
    lay_out_moments(&s, &arena, &m)
    m.design = &design[0, 0]
    with nogil:
        for i in range(start, stop):
            if status[i] <= BOUNDARY:
                disagreement_cov(&s, &m, method, &tables[i, 0], &observed[i, 0], &margins[i, 0], &classes[i, 0, 0],
                                 &cov[i, 0, 0])
