"""Small dense matrices, row-major. csrc/dense.h and csrc/cholesky.h give the conventions."""

from libc.math cimport log


cdef extern from "dense.h" nogil:
    double dot "ct_dot"(const double* a, const double* b, Py_ssize_t n)
    double cholesky "ct_cholesky"(double* a, Py_ssize_t n, double tol)  # the rank
    void solve_lower "ct_solve_lower"(const double* factor, Py_ssize_t n, double* b)
    void solve_upper "ct_solve_upper"(const double* factor, Py_ssize_t n, double* b)
    void cholesky_solve "ct_cholesky_solve"(const double* factor, Py_ssize_t n, double* b)
    void cholesky_invert "ct_cholesky_invert"(double* factor, Py_ssize_t n)
    void symmetric_eigen "ct_symmetric_eigen"(double* a, Py_ssize_t n, double* values, double* vectors)


cdef inline double log_determinant(const double* factor, Py_ssize_t n) noexcept nogil:
    """Of the matrix that was factored, over the variables that it kept."""
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        if factor[i * n + i] > 0:
            total -= 2 * log(factor[i * n + i])
    return total
