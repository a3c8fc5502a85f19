"""Repeated-measures analysis of variance, a fit at a time.

Each subject's measures are rotated to orthonormal contrasts followed by their scaled mean. One
Cholesky factor of the error matrix then serves the contrasts (its leading block) and all measures.
"""

from libc.math cimport INFINITY, NAN, exp, fabs, frexp, isnan, ldexp, log, log1p, sqrt

from common.base cimport *
from linalg.dense cimport cholesky, dot, log_determinant, solve_lower, symmetric_eigen
from common.lanes cimport chi2_sf, get_lane, splat

cdef double RANK_TOL = 1e-11
cdef double ROUNDING = 1e-29  # a sum of squares this small, beside that of the data, is rounding


cdef struct Effect:
    double ss, error_ss, statistic, df1, df2


cdef struct Roots:  # of E^-1 H, summed as the multivariate tests need them
    double n_responses, df_effect, df_error
    double minus_log_wilks, pillai, pillai_rest, hotelling, roy


cdef struct Test:
    double statistic, df, pvalue


cdef struct Fit:
    Effect between, within, interaction
    Test mauchly, box_m
    double epsilon_gg, epsilon_hf, mauchly_w

EFFECTS = ("between", "within", "interaction")
EFFECT_FIELDS = ("ss", "error_ss", "statistic", "df1", "df2")
N_FIELDS = sizeof(Fit) // sizeof(double)
N_ROOT_SUMS = sizeof(Roots) // sizeof(double)


cdef struct Panel:
    Py_ssize_t n, p, n_groups
    double unit       # a power of two that keeps squares in range
    double noise
    int64_t* slot     # of each label among this fit's groups; -1 between fits
    int64_t* label
    int64_t* group    # of each row, or -1
    int64_t* begin    # each group's run of subjects
    int64_t* cursor
    double* helmert
    double* values    # p x n: rotated, sorted by group, then about the group means
    double* means     # n_groups x p
    double* contrast  # a row per df of a hypothesis, so that H is their cross-product
    double* error
    double* part
    double* small
    double* vectors
    double* row


cdef void lay_out(Panel* s, Arena* arena, Py_ssize_t n, Py_ssize_t p, Py_ssize_t n_values,
                  Py_ssize_t n_labels) noexcept nogil:
    cdef Py_ssize_t g = min(n, n_labels), q = min(g, p)
    s.slot, s.label, s.group = take_indices(arena, n_labels), take_indices(arena, g), take_indices(arena, n)
    s.begin, s.cursor = take_indices(arena, g + 1), take_indices(arena, g)
    s.helmert, s.values, s.row = take_doubles(arena, p), take_doubles(arena, n_values), take_doubles(arena, p)
    s.means, s.contrast = take_doubles(arena, min(g * p, n_values)), take_doubles(arena, min(g * p, n_values))
    s.error, s.part = take_doubles(arena, p * p), take_doubles(arena, min(p * p, n_values))
    s.small, s.vectors = take_doubles(arena, q * q), take_doubles(arena, q * q)


def work_size(Py_ssize_t n, Py_ssize_t p, Py_ssize_t n_values, Py_ssize_t n_labels):
    cdef Arena arena = arena_on(NULL)
    cdef Panel s
    lay_out(&s, &arena, n, p, n_values, n_labels)
    return arena.used


def anova_chunk(const double[::1] y, const int64_t[::1] labels, const int64_t[:, ::1] layout, tuple largest,
                double[:, ::1] out, double[:, :, ::1] roots, int64_t[::1] n_subjects, uint8_t[::1] status,
                double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """A row of `layout` gives a fit's subjects, its measures, and where its values and its labels begin.

    `largest` holds the arguments of `work_size`.
    """
    cdef Py_ssize_t k, i, most_measures = largest[1], n_labels = largest[3]
    cdef Arena arena = arena_on(&work[0])
    cdef Panel s
    cdef const double* values
    lay_out(&s, &arena, largest[0], most_measures, largest[2], n_labels)
    with nogil:
        for i in range(n_labels):
            s.slot[i] = -1
        for i in range(1, most_measures):
            s.helmert[i] = 1 / sqrt(i * (i + 1.0))
        for k in range(start, stop):
            s.p, values = layout[k, 1], &y[0] + layout[k, 2]
            status[k] = find_groups(&s, values, &labels[0] + layout[k, 3], layout[k, 0])
            n_subjects[k] = s.n
            if status[k] == OK:
                rotate(&s, values, layout[k, 0])
                status[k] = analyse(&s, <Fit*> &out[k, 0], <Roots*> &roots[k, 0, 0], &arena)


cdef Status find_groups(Panel* s, const double* y, const int64_t* labels, Py_ssize_t n_rows) noexcept nogil:
    """Number the groups of the complete subjects as they first appear."""
    cdef Py_ssize_t i, j
    cdef double largest = 0, row_largest
    cdef bint complete
    cdef int exponent
    s.n = s.n_groups = s.begin[0] = 0
    for i in range(n_rows):
        complete, row_largest = labels[i] >= 0, 0
        for j in range(s.p):
            complete &= not isnan(y[i * s.p + j])
            row_largest = max(row_largest, fabs(y[i * s.p + j]))
        s.group[i] = -1
        if complete:
            if s.slot[labels[i]] < 0:
                s.slot[labels[i]], s.label[s.n_groups] = s.n_groups, labels[i]
                s.n_groups += 1
                s.begin[s.n_groups] = 0
            s.group[i] = s.slot[labels[i]]
            s.begin[s.group[i] + 1] += 1
            s.n += 1
            largest = max(largest, row_largest)
    for j in range(s.n_groups):
        s.slot[s.label[j]], s.cursor[j] = -1, s.begin[j]
        s.begin[j + 1] += s.begin[j]
    if largest == INFINITY:
        return INVALID
    frexp(largest, &exponent)
    s.unit = ldexp(1, max(-1000, min(exponent, 1000)))
    return OK if s.n > s.n_groups and s.p > 1 else TOO_FEW


cdef void rotate(Panel* s, const double* y, Py_ssize_t n_rows) noexcept nogil:
    """Fill in `values`, `means` and `noise`."""
    cdef Py_ssize_t i, j, g, n = s.n, p = s.p
    cdef const double* row
    cdef double* column
    cdef double origin = NAN, scale = 1 / s.unit, root = sqrt(<double> p), squares = 0, total, value, mean
    for i in range(n_rows):
        if s.group[i] < 0:
            continue
        row, column, total = y + i * p, s.values + s.cursor[s.group[i]], 0
        s.cursor[s.group[i]] += 1
        if isnan(origin):
            origin = row[0] * scale
        for j in range(1, p):
            value = row[j] * scale - row[0] * scale
            column[(j - 1) * n] = (j * value - total) * s.helmert[j]
            total += value
        column[(p - 1) * n] = (row[0] * scale - origin) * root + total / root
        squares += p * (row[0] * scale) * (row[0] * scale)
    s.noise = ROUNDING * (squares + dot(s.values, s.values, (p - 1) * n))
    for j in range(p):
        column = s.values + j * n
        for g in range(s.n_groups):
            origin, total = column[s.begin[g]], 0
            for i in range(s.begin[g], s.begin[g + 1]):
                total += column[i] - origin
            mean = s.means[g * p + j] = origin + total / group_size(s, g)
            for i in range(s.begin[g], s.begin[g + 1]):
                column[i] -= mean


cdef inline Py_ssize_t group_size(const Panel* s, Py_ssize_t g) noexcept nogil:
    return s.begin[g + 1] - s.begin[g]


cdef Status analyse(Panel* s, Fit* fit, Roots* roots, const Arena* arena) noexcept nogil:
    cdef Py_ssize_t g, p = s.p, d = s.p - 1, q = s.n_groups - 1, df = s.n - s.n_groups, rank
    cdef double trace = 0, between = 0, interaction = 0, group_logs = pool_errors(s, arena)
    for g in range(d):
        trace += s.error[g * p + g]
    sphericity(s, trace, fit)
    fill_contrasts(s)
    for g in range(q):
        between += s.contrast[g * p + d] * s.contrast[g * p + d]
        interaction += dot(s.contrast + g * p, s.contrast + g * p, d)
    fit.between = f_test(s, between, s.error[d * p + d], q, df)
    fit.interaction = f_test(s, interaction, trace, q * d, df * d)
    fit.within = f_test(s, dot(s.contrast + q * p, s.contrast + q * p, d), trace, d, df * d)

    rank = factor(s, s.error, df) if d <= df else 0
    if rank:
        for g in range(q + 1):
            solve_lower(s.error, p, s.contrast + g * p)
    roots[0] = sum_roots(s, s.contrast, q, p, rank)
    roots[1] = sum_roots(s, s.contrast + q * p, 1, d, rank)
    roots[2] = sum_roots(s, s.contrast, q, d, rank)
    mauchly(s, trace, rank, fit)
    fit.box_m = box_m(s, group_logs, rank)
    return UNDEFINED if isnan(fit.within.statistic) and (q == 0 or isnan(fit.between.statistic)) else OK


cdef void cross_products(const Panel* s, double* to, Py_ssize_t begin, Py_ssize_t size,
                         const Arena* arena) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(s.p):
        if interrupted(arena):
            return
        for j in range(i + 1):
            to[i * s.p + j] = dot(s.values + i * s.n + begin, s.values + j * s.n + begin, size)


cdef double pool_errors(Panel* s, const Arena* arena) noexcept nogil:
    """Fill in `error`, and give the sum of df log|S| over the groups: NaN if one is singular."""
    cdef Py_ssize_t g, i, j, df, p = s.p, least = s.n
    cdef double total = 0
    for g in range(s.n_groups):
        least = min(least, group_size(s, g))
    if least <= p or s.n_groups == 1:
        cross_products(s, s.error, 0, s.n, arena)
        return NAN
    fill(s.error, p * p, 0)
    for g in range(s.n_groups):
        df = group_size(s, g) - 1
        cross_products(s, s.part, s.begin[g], df + 1, arena)
        for i in range(p):
            for j in range(i + 1):
                s.error[i * p + j] += s.part[i * p + j]
        total += df * (log_determinant(s.part, p) - p * log(df)) if factor(s, s.part, df) == p else NAN
    return total


cdef Py_ssize_t factor(const Panel* s, double* matrix, Py_ssize_t df) noexcept nogil:
    """Factor in place, and give the size of the largest leading block that is not singular."""
    cdef Py_ssize_t i
    cdef double scale
    cholesky(matrix, s.p, RANK_TOL)
    for i in range(s.p):
        scale = matrix[i * s.p + i]
        if i == df or scale == 0 or scale * scale * s.noise >= 1:
            return i
    return s.p


cdef void fill_contrasts(Panel* s) noexcept nogil:
    """Each group against the subjects of those before it; last, the unweighted mean of the groups (Type III)."""
    cdef Py_ssize_t g, j, p = s.p
    cdef double* mean = s.contrast + (s.n_groups - 1) * p
    cdef double share, weight, gap, reciprocals = 0
    copy(s.row, s.means, p)
    for g in range(1, s.n_groups):
        share = <double> group_size(s, g) / s.begin[g + 1]
        weight = sqrt(share * s.begin[g])
        for j in range(p):
            gap = s.means[g * p + j] - s.row[j]
            s.contrast[(g - 1) * p + j] = weight * gap
            s.row[j] += share * gap
    fill(mean, p, 0)
    for g in range(s.n_groups):
        reciprocals += 1.0 / group_size(s, g)
    weight = 1 / sqrt(reciprocals)
    for g in range(s.n_groups):
        for j in range(p):
            mean[j] += weight * s.means[g * p + j]


cdef Effect f_test(const Panel* s, double ss, double error_ss, double df1, double df2) noexcept nogil:
    cdef double statistic = 0 if df1 == 0 else ss / df1 / (error_ss / df2)
    if error_ss <= s.noise:
        statistic, error_ss = NAN, 0
    return Effect(ss * s.unit * s.unit, error_ss * s.unit * s.unit, statistic, df1, df2)


cdef void sphericity(const Panel* s, double trace, Fit* fit) noexcept nogil:
    cdef Py_ssize_t i, d = s.p - 1, df = s.n - s.n_groups
    cdef const double* row
    cdef double squares = 0, kept
    for i in range(d):
        row = s.error + i * s.p
        squares += 2 * dot(row, row, i) + row[i] * row[i]
    kept = min(<double> d, trace * trace / squares)  # the df that the correction keeps
    fit.epsilon_gg = kept / d
    fit.epsilon_hf = min(1.0, ((df + 1) * kept - 2) / (d * (df - kept))) if kept < df else 1
    if df == 1:  # the estimate is 0 / 0
        fit.epsilon_hf = 1 if d == 1 else NAN
    if trace <= s.noise:
        fit.epsilon_gg = fit.epsilon_hf = NAN


cdef inline double tail(double statistic, double df) noexcept nogil:
    return get_lane(chi2_sf(splat(statistic), splat(df)), 0)


cdef void mauchly(const Panel* s, double trace, Py_ssize_t rank, Fit* fit) noexcept nogil:
    cdef Py_ssize_t i
    cdef double d = s.p - 1, df = d * (d + 1) / 2 - 1, log_w = 0, size, second, statistic, first, pvalue
    if rank < d:
        fit.mauchly_w, fit.mauchly = NAN, Test(NAN, df, NAN)
        return
    for i in range(s.p - 1):
        log_w -= log(s.error[i * s.p + i] * s.error[i * s.p + i] * trace / d)
    log_w = log_w if d > 1 and log_w < 0 else 0
    size = s.n - s.n_groups - (2 * d * d + d + 2) / (6 * d)
    # R has the number of measures in the linear term of this polynomial, and so have we.
    second = (d + 2) * (d - 1) * (d - 2) * (2 * d * d * d + 6 * d * d + 3 * s.p + 2) / (288 * d * d * size * size)
    statistic = fabs(size * log_w)
    first = tail(statistic, df)
    pvalue = min(1.0, first + second * (tail(statistic, df + 4) - first))
    fit.mauchly_w, fit.mauchly = exp(log_w), Test(statistic, df, pvalue)


cdef Test box_m(const Panel* s, double group_logs, Py_ssize_t rank) noexcept nogil:
    cdef Py_ssize_t g
    cdef double p = s.p, q = s.n_groups - 1, pooled = s.n - s.n_groups, df = q * p * (p + 1) / 2
    cdef double reciprocals = -1 / pooled, statistic
    if rank == s.p and q == 0:
        return Test(0, 0, 1)
    if rank < s.p or isnan(group_logs):
        return Test(NAN, df, NAN)
    for g in range(s.n_groups):
        reciprocals += 1.0 / (group_size(s, g) - 1)
    statistic = max(0.0, pooled * (log_determinant(s.error, s.p) - p * log(pooled)) - group_logs)
    statistic *= 1 - reciprocals * (2 * p * p + 3 * p - 1) / (6 * (p + 1) * q)
    return Test(statistic, df, tail(statistic, df))


cdef Roots sum_roots(Panel* s, const double* whitened, Py_ssize_t q, Py_ssize_t width,
                     Py_ssize_t rank) noexcept nogil:
    """For the first `width` columns of q whitened rows, from the smaller of their two cross-products."""
    cdef Py_ssize_t i, j, m, n_roots = min(q, width)
    cdef Py_ssize_t across = s.p if q <= width else 1, along = 1 if q <= width else s.p
    cdef double total, root
    cdef Roots sums = Roots(width, q, s.n - s.n_groups, 0, 0, 0, 0, 0)
    if rank < width:
        return Roots(width, q, sums.df_error, NAN, NAN, NAN, NAN, NAN)
    for i in range(n_roots):
        for j in range(i + 1):
            total = 0
            for m in range(max(q, width)):
                total += whitened[i * across + m * along] * whitened[j * across + m * along]
            s.small[i * n_roots + j] = s.small[j * n_roots + i] = total
    symmetric_eigen(s.small, n_roots, s.row, s.vectors)
    for i in range(n_roots):
        root = max(0.0, s.row[i])
        sums.minus_log_wilks += log1p(root)
        sums.pillai += root / (1 + root)
        sums.pillai_rest += 1 / (1 + root)
        sums.hotelling += root
        sums.roy = root
    return sums
