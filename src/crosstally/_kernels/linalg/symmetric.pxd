"""Symmetric matrices whose rows are `stride` doubles apart."""

from linalg.dense cimport solve_lower, solve_upper


cdef inline void symmetric_copy(double* to, const double* lower, Py_ssize_t n, Py_ssize_t stride) noexcept nogil:
    """The leading n x n of a lower triangle, as a full matrix."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i + 1):
            to[i * n + j] = to[j * n + i] = lower[i * stride + j]


cdef inline void solve_both_sides(const double* factor, Py_ssize_t n, double* matrix, Py_ssize_t stride,
                                  bint upper) noexcept nogil:
    """M becomes L^-1 M L^-T. With `upper` it becomes L^-T M L^-1: a covariance, back from orthogonal columns."""
    cdef Py_ssize_t side, i, j
    for side in range(2):
        for i in range(n):
            if upper:
                solve_upper(factor, n, matrix + i * stride)
            else:
                solve_lower(factor, n, matrix + i * stride)
        for i in range(n):
            for j in range(i):
                if side == 0:
                    matrix[i * stride + j], matrix[j * stride + i] = matrix[j * stride + i], matrix[i * stride + j]
                else:
                    matrix[j * stride + i] = matrix[i * stride + j]
