"""Routines for large symmetric matrices, passed to kernels in a capsule so that only large fits load SciPy.

A matrix is n x n, in rows of `stride` doubles.
"""


cdef struct LargeRoutines:
    # Invert the upper triangle in place. A variable whose pivot is not above `least` is left out,
    # with a pivot of 0 and a zero row.
    void (*invert)(double* a, Py_ssize_t n, Py_ssize_t stride, const double* least, double* pivot) noexcept nogil
    void (*multiply)(double* a, double* b, double* out, Py_ssize_t n, Py_ssize_t stride) noexcept nogil
