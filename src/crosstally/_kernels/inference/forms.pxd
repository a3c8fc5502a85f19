"""Quadratic forms in a fit's p x p matrices. Most rows of a hypothesis are mostly zeros, which are skipped."""

from libc.math cimport fabs, sqrt

from linalg.dense cimport dot


cdef extern from *:
    # A variance over the most that its terms could add up to, at or below which nothing but rounding is left of it.
    const double CANCELLED_VARIANCE "1e-14"


cdef struct Rows:
    const double* values  # q x p
    Py_ssize_t q, p


cdef inline double bilinear_form(const double* left, const double* matrix, const double* right,
                                 Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0
    for j in range(p):
        if left[j] != 0:
            total += left[j] * dot(matrix + j * p, right, p)
    return total


cdef inline double largest_deviation(const double* row, const double* cov, Py_ssize_t p) noexcept nogil:
    """The standard deviation that a combination would have if its terms all moved together."""
    cdef Py_ssize_t j
    cdef double total = 0
    for j in range(p):
        if row[j] != 0:
            total += fabs(row[j]) * sqrt(fabs(cov[j * p + j]))
    return total


cdef inline double variance_of(const double* row, const double* cov, Py_ssize_t p) noexcept nogil:
    """Exactly 0 for a combination that constraints fix."""
    cdef double variance = bilinear_form(row, cov, row, p), most = largest_deviation(row, cov, p)
    return 0 if variance <= CANCELLED_VARIANCE * most * most else variance


cdef inline void covariance_of(Rows rows, const double* cov, double* out) noexcept nogil:
    """L cov L', both triangles."""
    cdef Py_ssize_t i, j, q = rows.q, p = rows.p
    for i in range(q):
        out[i * q + i] = variance_of(rows.values + i * p, cov, p)
        for j in range(i):
            out[i * q + j] = out[j * q + i] = bilinear_form(rows.values + i * p, cov, rows.values + j * p, p)
