"""The univariate and multivariate tests, and those of the covariance matrices."""

from libc.math cimport NAN, exp, fabs, isnan, log, log1p

from anova.panel cimport Panel, group_size
from common.arena cimport Arena, take_doubles
from common.lanes cimport chi2_sf, get_lane, splat
from linalg.dense cimport dot, log_determinant, symmetric_eigen


cdef struct Effect:
    double ss, error_ss, statistic, df1, df2


cdef struct Test:
    double statistic, df, pvalue


cdef struct Epsilons:
    double gg, hf


cdef struct Roots:  # of E^-1 H, summed as the multivariate tests need them
    double n_responses, df_effect, df_error
    double minus_log_wilks, pillai, pillai_rest, hotelling, roy


cdef struct Eigen:
    double* matrix
    double* values
    double* vectors


cdef inline Eigen lay_out_eigen(Arena* arena, Py_ssize_t n) noexcept nogil:
    return Eigen(take_doubles(arena, n * n), take_doubles(arena, n), take_doubles(arena, n * n))


cdef inline Effect f_test(const Panel* s, double ss, double error_ss, double df1, double df2) noexcept nogil:
    cdef double statistic = 0 if df1 == 0 else ss / df1 / (error_ss / df2)
    if error_ss <= s.noise:
        statistic, error_ss = NAN, 0
    return Effect(ss * s.unit * s.unit, error_ss * s.unit * s.unit, statistic, df1, df2)


cdef inline Epsilons sphericity(const Panel* s, const double* error, double trace) noexcept nogil:
    cdef Py_ssize_t i, d = s.p - 1
    cdef const double* row
    cdef double squares = 0
    for i in range(d):
        row = error + i * s.p
        squares += 2 * dot(row, row, i) + row[i] * row[i]
    return epsilons_of(s, d, trace, squares)


cdef inline Epsilons epsilons_of(const Panel* s, Py_ssize_t d, double trace, double squares) noexcept nogil:
    """From the trace of the error matrix of d contrasts, and the sum of its squared entries."""
    cdef Py_ssize_t df = s.n - s.n_groups
    cdef Epsilons epsilon
    cdef double kept = min(<double> d, trace * trace / squares)  # the df that the correction keeps
    epsilon.gg = kept / d
    epsilon.hf = min(1.0, ((df + 1) * kept - 2) / (d * (df - kept))) if kept < df else 1
    if df == 1:  # the estimate is 0 / 0
        epsilon.hf = 1 if d == 1 else NAN
    if trace <= s.noise:
        epsilon.gg = epsilon.hf = NAN
    return epsilon


cdef inline double tail(double statistic, double df) noexcept nogil:
    return get_lane(chi2_sf(splat(statistic), splat(df)), 0)


cdef inline Test mauchly(const Panel* s, const double* factor, Py_ssize_t rank, double trace,
                         double* w) noexcept nogil:
    cdef Py_ssize_t i
    cdef double d = s.p - 1, df = d * (d + 1) / 2 - 1, log_w = 0, size, second, statistic, first, pvalue
    if rank < d:
        w[0] = NAN
        return Test(NAN, df, NAN)
    for i in range(s.p - 1):
        log_w -= log(factor[i * s.p + i] * factor[i * s.p + i] * trace / d)
    log_w = log_w if d > 1 and log_w < 0 else 0
    size = s.n - s.n_groups - (2 * d * d + d + 2) / (6 * d)
    # R has the number of measures in the linear term of this polynomial, and so have we.
    second = (d + 2) * (d - 1) * (d - 2) * (2 * d * d * d + 6 * d * d + 3 * s.p + 2) / (288 * d * d * size * size)
    statistic = fabs(size * log_w)
    first = tail(statistic, df)
    pvalue = min(1.0, first + second * (tail(statistic, df + 4) - first))
    w[0] = exp(log_w)
    return Test(statistic, df, pvalue)


cdef inline Test box_m(const Panel* s, const double* factor, Py_ssize_t rank, double group_logs) noexcept nogil:
    cdef Py_ssize_t g
    cdef double p = s.p, q = s.n_groups - 1, pooled = s.n - s.n_groups, df = q * p * (p + 1) / 2
    cdef double reciprocals = -1 / pooled, statistic
    if rank == s.p and q == 0:
        return Test(0, 0, 1)
    if rank < s.p or isnan(group_logs):
        return Test(NAN, df, NAN)
    for g in range(s.n_groups):
        reciprocals += 1.0 / (group_size(s, g) - 1)
    statistic = max(0.0, pooled * (log_determinant(factor, s.p) - p * log(pooled)) - group_logs)
    statistic *= 1 - reciprocals * (2 * p * p + 3 * p - 1) / (6 * (p + 1) * q)
    return Test(statistic, df, tail(statistic, df))


cdef inline Roots sum_roots(const Panel* s, Eigen* eigen, const double* whitened, Py_ssize_t q, Py_ssize_t width,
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
            eigen.matrix[i * n_roots + j] = eigen.matrix[j * n_roots + i] = total
    symmetric_eigen(eigen.matrix, n_roots, eigen.values, eigen.vectors)
    for i in range(n_roots):
        root = max(0.0, eigen.values[i])
        sums.minus_log_wilks += log1p(root)
        sums.pillai += root / (1 + root)
        sums.pillai_rest += 1 / (1 + root)
        sums.hotelling += root
        sums.roy = root
    return sums
