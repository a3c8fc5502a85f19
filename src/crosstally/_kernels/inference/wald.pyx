"""Wald tests of one linear hypothesis in many fits."""

from libc.math cimport fabs, sqrt

from common.base cimport *
from linalg.dense cimport cholesky, dot, solve_lower
from common.lanes cimport chi2_sf, get_lane, splat

cdef double RANK_TOL = 1e-11


cdef struct Scratch:
    double* spread  # L cov L', then its factor
    double* gap     # L coef - b
    double* scale   # the size of the terms in each gap
    double* row


cdef Scratch lay_out(Arena* arena, Py_ssize_t q, Py_ssize_t p) noexcept nogil:
    return Scratch(take_doubles(arena, q * q), take_doubles(arena, q), take_doubles(arena, q), take_doubles(arena, p))


def work_size(Py_ssize_t q, Py_ssize_t p):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, q, p)
    return arena.used


def wald_chunk(const double[:, ::1] matrix, const double[::1] values, const double[:, ::1] coef,
               const double[:, :, ::1] cov, double[::1] statistic, double[::1] df, double[::1] pvalue,
               uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """`status` comes in as the fits' own."""
    cdef Py_ssize_t k, q = matrix.shape[0], p = matrix.shape[1]
    cdef Arena arena = arena_on(&work[0])
    cdef Scratch scratch = lay_out(&arena, q, p)
    with nogil:
        for k in range(start, stop):
            if status[k] > BOUNDARY:
                continue
            if test(&matrix[0, 0], &values[0], &coef[k, 0], &cov[k, 0, 0], q, p, &scratch, &statistic[k], &df[k]):
                pvalue[k] = get_lane(chi2_sf(splat(statistic[k]), splat(df[k])), 0)
            else:
                status[k] = SINGULAR


cdef bint test(const double* matrix, const double* values, const double* coef, const double* cov,
               Py_ssize_t q, Py_ssize_t p, Scratch* s, double* statistic, double* df) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double most
    for i in range(q):
        most, s.scale[i] = 0, fabs(values[i])
        for j in range(p):
            s.row[j] = dot(cov + j * p, matrix + i * p, p)
            most += fabs(matrix[i * p + j]) * sqrt(fabs(cov[j * p + j]))
            s.scale[i] += fabs(matrix[i * p + j] * coef[j])
        for j in range(i + 1):
            s.spread[i * q + j] = dot(s.row, matrix + j * p, p)
        if s.spread[i * q + i] <= 1e-14 * most * most:  # nothing but rounding is left of it
            s.spread[i * q + i] = 0
        s.gap[i] = dot(matrix + i * p, coef, p) - values[i]
    df[0] = cholesky(s.spread, q, RANK_TOL)
    copy(s.row, s.gap, q)
    solve_lower(s.spread, q, s.row)
    for i in range(q):  # a row with no variance of its own must follow from the rows before it
        if s.spread[i * q + i] == 0 and not fabs(s.gap[i] - dot(s.spread + i * q, s.row, i)) <= 1e-7 * s.scale[i]:
            return False
    statistic[0] = dot(s.row, s.row, q)
    return True
