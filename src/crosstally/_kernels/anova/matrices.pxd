"""The error and hypothesis matrices of a panel, both as sums of squares and products of its rotated measures."""

from libc.math cimport NAN, log, sqrt

from anova.panel cimport Panel, group_size
from common.arena cimport Arena, interrupted
from common.runs cimport copy, fill
from common.tolerances cimport RANK_TOL
from linalg.dense cimport cholesky, dot, log_determinant


cdef inline void cross_products(const Panel* s, double* to, Py_ssize_t begin, Py_ssize_t size,
                                const Arena* arena) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(s.p):
        if interrupted(arena):
            return
        for j in range(i + 1):
            to[i * s.p + j] = dot(s.values + i * s.n + begin, s.values + j * s.n + begin, size)


cdef inline double pool_errors(const Panel* s, double* error, double* of_group, const Arena* arena) noexcept nogil:
    """Fill in `error`, and give the sum of df log|S| over the groups: NaN if one is singular."""
    cdef Py_ssize_t g, i, j, df, p = s.p, least = s.n
    cdef double total = 0
    for g in range(s.n_groups):
        least = min(least, group_size(s, g))
    if least <= p or s.n_groups == 1:
        cross_products(s, error, 0, s.n, arena)
        return NAN
    fill(error, p * p, 0)
    for g in range(s.n_groups):
        df = group_size(s, g) - 1
        cross_products(s, of_group, s.begin[g], df + 1, arena)
        for i in range(p):
            for j in range(i + 1):
                error[i * p + j] += of_group[i * p + j]
        total += df * (log_determinant(of_group, p) - p * log(df)) if factor_leading(s, of_group, df) == p else NAN
    return total


cdef inline Py_ssize_t factor_leading(const Panel* s, double* matrix, Py_ssize_t df) noexcept nogil:
    """Factor in place, and give the size of the largest leading block that is not singular."""
    cdef Py_ssize_t i
    cdef double scale
    cholesky(matrix, s.p, RANK_TOL)
    for i in range(s.p):
        scale = matrix[i * s.p + i]
        if i == df or scale == 0 or scale * scale * s.noise >= 1:
            return i
    return s.p


cdef inline void fill_contrasts(const Panel* s, double* contrast, double* earlier_mean) noexcept nogil:
    """A row per df of a hypothesis, so that H is their cross-product.

    Each group stands against the subjects of those before it. Last is the unweighted mean of the groups (Type III).
    """
    cdef Py_ssize_t g, j, p = s.p
    cdef double* mean = contrast + (s.n_groups - 1) * p
    cdef double share, weight, gap, reciprocals = 0
    copy(earlier_mean, s.means, p)
    for g in range(1, s.n_groups):
        share = <double> group_size(s, g) / s.begin[g + 1]
        weight = sqrt(share * s.begin[g])
        for j in range(p):
            gap = s.means[g * p + j] - earlier_mean[j]
            contrast[(g - 1) * p + j] = weight * gap
            earlier_mean[j] += share * gap
    fill(mean, p, 0)
    for g in range(s.n_groups):
        reciprocals += 1.0 / group_size(s, g)
    weight = 1 / sqrt(reciprocals)
    for g in range(s.n_groups):
        for j in range(p):
            mean[j] += weight * s.means[g * p + j]
