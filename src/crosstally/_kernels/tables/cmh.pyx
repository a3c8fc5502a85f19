"""The generalised Cochran-Mantel-Haenszel tests (Landis, Heyman and Koch, 1978).

Each axis has its contrasts: one, its scores, or else an indicator of each category but a reference. Given a stratum's
margins, the contrasts of its counts less their expectation have the covariance n^2 / (n - 1) times the Kronecker
product of the axes' own covariances. Both are summed over the strata.
"""

from libc.math cimport INFINITY, isfinite
from libc.stdint cimport uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles
from common.runs cimport add_multiple, fill, sum_of
from common.status cimport INVALID, OK, Status, TOO_FEW, UNDEFINED
from common.tolerances cimport RANK_TOL
from linalg.dense cimport cholesky, dot, solve_lower


cdef enum:
    LEAST_STRATUM = 2  # a smaller one has no variance


cdef struct Axis:
    Py_ssize_t size, n_contrasts
    const double* scores  # NULL for indicators
    # The commonest category of the fit. If it were a rare or an empty one, rounding could pass for a rank.
    Py_ssize_t reference
    double* shares        # of the categories, in one stratum
    double mean_score     # in one stratum
    double* covariance    # of the contrasts, for one subject of that stratum


cdef struct Sums:
    Axis rows, columns
    double* residuals   # of one row
    double* by_row      # the rows' contrasts of the columns, contrasts by rows
    double* deviation   # the columns' contrasts by the rows'
    double* covariance  # of `deviation`: its lower triangle


cdef Axis lay_out_axis(Arena* arena, Py_ssize_t size, const double[::1] scores) noexcept:
    cdef Py_ssize_t n = size - 1 if scores is None else 1
    cdef Axis axis = Axis(size, n, NULL, 0, take_doubles(arena, size), 0, take_doubles(arena, n * n))
    if scores is not None:
        axis.scores = &scores[0]
    return axis


cdef Sums lay_out_sums(Arena* arena, Py_ssize_t r, Py_ssize_t c, const double[::1] row_scores,
                       const double[::1] column_scores) noexcept:
    cdef Axis rows = lay_out_axis(arena, r, row_scores), columns = lay_out_axis(arena, c, column_scores)
    cdef Py_ssize_t n = rows.n_contrasts * columns.n_contrasts
    return Sums(rows, columns, take_doubles(arena, c), take_doubles(arena, r * columns.n_contrasts),
                take_doubles(arena, n), take_doubles(arena, n * n))


cdef inline Py_ssize_t category(const Axis* axis, Py_ssize_t contrast) noexcept nogil:
    return contrast + (contrast >= axis.reference)


cdef inline double contrast_of(const Axis* axis, Py_ssize_t contrast, const double* values) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    if not axis.scores:
        return values[category(axis, contrast)]
    for i in range(axis.size):
        total += (axis.scores[i] - axis.mean_score) * values[i]
    return total


cdef inline void take_moments(Axis* axis) noexcept nogil:
    """`shares` comes in as the margin. An axis with one category in use gets a covariance of exactly 0."""
    cdef Py_ssize_t i, j, own, n = axis.n_contrasts
    cdef double* shares = axis.shares
    cdef double total = sum_of(shares, axis.size)
    for i in range(axis.size):
        shares[i] /= total
    if axis.scores:
        axis.mean_score, axis.covariance[0] = dot(shares, axis.scores, axis.size), 0
        for i in range(axis.size):
            axis.covariance[0] += shares[i] * (axis.scores[i] - axis.mean_score) * (axis.scores[i] - axis.mean_score)
        return
    for i in range(n):
        own = category(axis, i)
        for j in range(n):
            axis.covariance[i * n + j] = -shares[own] * shares[category(axis, j)]
        # The other shares are summed, since 1 - share cancels.
        total = sum_of(shares, own) + sum_of(shares + own + 1, axis.size - own - 1)
        axis.covariance[i * n + i] = shares[own] * total


cdef inline void add_margins(Sums* t, const double* table) noexcept nogil:
    cdef Py_ssize_t i, c = t.columns.size
    for i in range(t.rows.size):
        t.rows.shares[i] += sum_of(table + i * c, c)
        add_multiple(t.columns.shares, 1, table + i * c, c)


cdef inline void choose_reference(Axis* axis) noexcept nogil:
    cdef Py_ssize_t i
    axis.reference = 0
    for i in range(axis.size):
        if axis.shares[i] > axis.shares[axis.reference]:
            axis.reference = i


cdef inline void clear_margins(Sums* t) noexcept nogil:
    fill(t.rows.shares, t.rows.size, 0)
    fill(t.columns.shares, t.columns.size, 0)


cdef inline void add_stratum(Sums* t, const double* table, double total) noexcept nogil:
    cdef Py_ssize_t i, j, other, r = t.rows.size, c = t.columns.size, p = t.rows.n_contrasts, q = t.columns.n_contrasts
    cdef double factor = total / (total - 1) * total
    clear_margins(t)
    add_margins(t, table)
    take_moments(&t.rows)
    take_moments(&t.columns)
    for i in range(r):
        for j in range(c):
            t.residuals[j] = table[i * c + j] - total * t.rows.shares[i] * t.columns.shares[j]
        for j in range(q):
            t.by_row[j * r + i] = contrast_of(&t.columns, j, t.residuals)
    for j in range(q):
        for i in range(p):
            t.deviation[j * p + i] += contrast_of(&t.rows, i, t.by_row + j * r)
            for other in range(j + 1):
                add_multiple(t.covariance + (j * p + i) * p * q + other * p,
                             factor * t.columns.covariance[j * q + other], t.rows.covariance + i * p, p)


cdef Status test_strata(Sums* t, const double* strata, Py_ssize_t m, double* statistic, double* df) noexcept nogil:
    cdef Py_ssize_t i, cells = t.rows.size * t.columns.size, n = t.rows.n_contrasts * t.columns.n_contrasts
    cdef double total
    for i in range(m * cells):
        if not 0 <= strata[i] < INFINITY:
            return INVALID
    clear_margins(t)
    for i in range(m):
        if sum_of(strata + i * cells, cells) >= LEAST_STRATUM:
            add_margins(t, strata + i * cells)
    total = sum_of(t.rows.shares, t.rows.size)
    if not 0 < total < INFINITY:
        return INVALID if total else TOO_FEW
    choose_reference(&t.rows)
    choose_reference(&t.columns)
    fill(t.deviation, n, 0)
    fill(t.covariance, n * n, 0)
    for i in range(m):
        total = sum_of(strata + i * cells, cells)
        if total >= LEAST_STRATUM:
            add_stratum(t, strata + i * cells, total)
    df[0] = cholesky(t.covariance, n, RANK_TOL)
    solve_lower(t.covariance, n, t.deviation)
    statistic[0] = dot(t.deviation, t.deviation, n)
    return OK if isfinite(statistic[0]) else UNDEFINED


def cmh_plan(tuple shape, row_scores, column_scores):
    """The runner's `cost`, `work` and `step` for strata of the `shape` (m, r, c)."""
    cdef Arena arena = counting_arena()
    m, r, c = shape
    cdef Sums t = lay_out_sums(&arena, r, c, row_scores, column_scores)
    cdef double n = t.rows.n_contrasts * t.columns.n_contrasts
    return {"cost": m * (40 + 6 * r * c + n * n) + n * n * n / 10, "work": arena.used, "step": 1}


def cmh_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, :, ::1] strata,
              const double[::1] row_scores, const double[::1] column_scores, double[::1] statistic, double[::1] df,
              uint8_t[::1] status):
    """`strata` is (fits, m, r, c). An axis whose scores are None is nominal."""
    cdef Py_ssize_t k
    cdef Arena arena = open_arena(work)
    cdef Sums t = lay_out_sums(&arena, strata.shape[2], strata.shape[3], row_scores, column_scores)
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            status[k] = test_strata(&t, &strata[k, 0, 0, 0], strata.shape[1], &statistic[k], &df[k])
