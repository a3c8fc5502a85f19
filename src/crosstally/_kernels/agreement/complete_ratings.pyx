"""Statistics of the subjects that every rater rated: mean squares, Cochran's Q, KR-20 and Bennett's test."""

from libc.math cimport INFINITY, fabs, frexp, ldexp

from common.base cimport *
from agreement.tally cimport Subjects, place, select_fit, subjects_of


cdef enum Statistic:
    MEAN_SQUARES, COCHRAN, KR20, BENNETT

STATISTICS = ("mean_squares", "cochran", "kr20", "bennett")

cdef double RANK_TOL = 1e-10
# A sum of squares below this share of the total is what rounding left of a zero.
cdef double ROUNDING = 1e-26


cdef struct Fit:
    Py_ssize_t n, k, depth  # complete subjects, raters, and values per rating
    const double** rows     # each complete subject's k * depth values
    double* by_subject
    double* by_rater
    double* gram            # Bennett's sum of d d', and the sum of d as a last row
    double* difference
    double* diagonal


cdef Fit lay_out(Arena* arena, Statistic statistic, Py_ssize_t subjects, Py_ssize_t raters,
                 Py_ssize_t depth) noexcept nogil:
    cdef Fit fit
    cdef Py_ssize_t p = max(raters - 1, 0) * depth if statistic == BENNETT else 0
    fit.n, fit.k, fit.depth = 0, 0, depth
    fit.rows = <const double**> take(arena, subjects, sizeof(double*))
    fit.by_subject, fit.by_rater = take_doubles(arena, subjects), take_doubles(arena, raters)
    fit.gram = take_doubles(arena, (p + 1) * p)
    fit.difference, fit.diagonal = take_doubles(arena, p), take_doubles(arena, p)
    return fit


def work_size(str statistic, layout, Py_ssize_t depth):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, STATISTICS.index(statistic), layout.most_subjects, layout.longest_subject, depth)
    return arena.used


def complete_chunk(str name, const double[::1] values, Py_ssize_t depth, layout, const int64_t[::1] n_raters,
                   double[:, ::1] out, int64_t[::1] n_subjects, uint8_t[::1] status, double[::1] work,
                   Py_ssize_t start, Py_ssize_t stop):
    """`out` has a row per figure: four mean squares, a test's statistic and df, or KR-20."""
    cdef const int64_t[:, ::1] spans = layout.spans
    cdef Statistic statistic = STATISTICS.index(name)
    cdef Py_ssize_t k
    cdef Arena arena = arena_on(&work[0])
    cdef Fit fit = lay_out(&arena, statistic, layout.most_subjects, layout.longest_subject, depth)
    cdef Subjects subjects = subjects_of(layout)
    with nogil:
        for k in range(start, stop):
            select_fit(&subjects, &spans[k, 0])
            fit.k = n_raters[k]
            if not find_complete(&fit, &values[0], &subjects, statistic != MEAN_SQUARES):
                status[k] = INVALID
            elif fit.n < 2 or fit.k < 2:
                status[k] = TOO_FEW
            elif statistic == MEAN_SQUARES:
                status[k] = mean_squares(&fit, &out[0, k], out.shape[1])
            elif statistic == BENNETT:
                status[k] = bennett(&fit, &arena, &out[0, k], &out[1, k])
            else:
                status[k] = from_totals(&fit, statistic, &out[0, k], out.shape[1])
            n_subjects[k] = fit.n


cdef bint find_complete(Fit* fit, const double* values, const Subjects* subjects, bint binary) noexcept nogil:
    """List the complete subjects. False if any subject has a value out of range."""
    cdef Py_ssize_t i, j, low, high, n = 0
    cdef bint whole, wrong = False
    cdef double x
    for i in range(subjects.n):
        low, high = place(subjects, i) * fit.depth, place(subjects, i + 1) * fit.depth
        whole = (high - low == fit.k * fit.depth) & (high > low)
        for j in range(low, high):
            x = values[j]
            whole &= x == x
            wrong |= ((x == x) & (x != 0) & (x != 1)) if binary else fabs(x) == INFINITY
        fit.rows[n] = values + low
        n += whole
    fit.n = n
    return not wrong


cdef Status mean_squares(Fit* fit, double* out, Py_ssize_t stride) noexcept nogil:
    """Between subjects, between raters, residual and within subjects, as multiples of the total sum of squares."""
    cdef Py_ssize_t i, j, n = fit.n, k = fit.k
    cdef double x, mean, top = 0, grand = 0, subjects = 0, raters = 0, residual = 0, total
    cdef int exponent
    for i in range(n):
        mean = 0
        for j in range(k):
            mean = max(mean, fabs(fit.rows[i][j]))
        top = max(top, mean)
    # A power of two keeps the squares in range, and the first rating makes equal ratings exactly zero.
    frexp(top, &exponent)
    cdef double unit = ldexp(1, -max(exponent, -1000)), origin = fit.rows[0][0] * unit
    fill(fit.by_rater, k, 0)
    for i in range(n):
        mean = 0
        for j in range(k):
            x = fit.rows[i][j] * unit - origin
            mean += x
            fit.by_rater[j] += x
        fit.by_subject[i] = mean / k
        grand += mean
    grand /= n * k
    for j in range(k):
        fit.by_rater[j] = fit.by_rater[j] / n - grand
        raters += n * fit.by_rater[j] * fit.by_rater[j]
    for i in range(n):
        subjects += k * (fit.by_subject[i] - grand) * (fit.by_subject[i] - grand)
        mean = 0
        for j in range(k):
            x = fit.rows[i][j] * unit - origin - fit.by_subject[i] - fit.by_rater[j]
            mean += x * x
        residual += mean
    total = subjects + raters + residual
    if not total > 0:
        return UNDEFINED
    subjects, raters, residual = share(subjects, total), share(raters, total), share(residual, total)
    out[0], out[stride] = subjects / (n - 1), raters / (k - 1)
    out[2 * stride], out[3 * stride] = residual / ((n - 1) * (k - 1)), (raters + residual) / (n * (k - 1))
    return OK


cdef inline double share(double part, double total) noexcept nogil:
    return part / total if part > ROUNDING * total else 0


cdef Status from_totals(Fit* fit, Statistic statistic, double* out, Py_ssize_t stride) noexcept nogil:
    """Cochran's Q and KR-20. Every sum is of whole numbers, so a zero is exact."""
    cdef Py_ssize_t i, j, n = fit.n, k = fit.k
    cdef double ones, total = 0, split = 0, spread = 0
    fill(fit.by_rater, k, 0)
    for i in range(n):
        ones = 0
        for j in range(k):
            ones += fit.rows[i][j]
            fit.by_rater[j] += fit.rows[i][j]
        fit.by_subject[i] = ones
        total += ones
    # Q sets the spread of the raters' totals against the split within subjects; KR-20 does the reverse.
    cdef const double* spread_of = fit.by_rater if statistic == COCHRAN else fit.by_subject
    cdef const double* split_of = fit.by_subject if statistic == COCHRAN else fit.by_rater
    cdef Py_ssize_t size = k if statistic == COCHRAN else n
    for i in range(size):
        spread += (size * spread_of[i] - total) * (size * spread_of[i] - total)
    spread /= size
    for i in range(n + k - size):
        split += split_of[i] * (size - split_of[i])
    if statistic == COCHRAN:
        out[0], out[stride] = (k - 1) * spread / split, k - 1
        return OK if split > 0 else UNDEFINED
    out[0] = k * (spread - split) / ((k - 1) * spread)
    return OK if spread > 0 else UNDEFINED


cdef Status bennett(Fit* fit, const Arena* arena, double* statistic, double* df) noexcept nogil:
    cdef Py_ssize_t i, j, a, depth = fit.depth, p = (fit.k - 1) * fit.depth
    cdef double* d = fit.difference
    fill(fit.gram, (p + 1) * p, 0)
    for i in range(fit.n):
        if interrupted(arena):
            return NOT_CONVERGED
        for a in range(fit.k - 1):
            for j in range(depth):
                d[a * depth + j] = fit.rows[i][a * depth + j] - fit.rows[i][p + j]
        for a in range(p):
            add_multiple(fit.gram + a * p, d, d[a], p)
        add_multiple(fit.gram + p * p, d, 1, p)
    return eliminate(fit, arena, p, statistic, df)


cdef Status eliminate(Fit* fit, const Arena* arena, Py_ssize_t p, double* statistic, double* df) noexcept nogil:
    """The quadratic form and the rank. Few subjects make the matrix singular, so the largest pivot goes first."""
    cdef Py_ssize_t a, pivot
    cdef double largest
    cdef double* gram = fit.gram
    cdef double* total = gram + p * p
    for a in range(p):
        fit.diagonal[a] = gram[a * p + a]
    statistic[0] = df[0] = 0
    while not interrupted(arena):
        pivot, largest = -1, 0
        for a in range(p):
            if gram[a * p + a] > max(largest, RANK_TOL * fit.diagonal[a]):
                pivot, largest = a, gram[a * p + a]
        if pivot < 0:
            return OK
        statistic[0] += total[pivot] * total[pivot] / largest
        df[0] += 1
        fit.diagonal[pivot] = INFINITY
        for a in range(p + 1):
            if a == p or fit.diagonal[a] < INFINITY:
                add_multiple(gram + a * p, gram + pivot * p, -gram[a * p + pivot] / largest, p)
    return NOT_CONVERGED


cdef inline void add_multiple(double* to, const double* row, double factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        to[j] += factor * row[j]
