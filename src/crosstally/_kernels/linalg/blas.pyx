"""The routines of large.pxd, on SciPy's BLAS and LAPACK. To them our upper triangle is the lower one."""

from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport sqrt
from linalg.large cimport LargeRoutines
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotri

cdef enum:
    SMALLEST_SPLIT = 32

cdef LargeRoutines ROUTINES = LargeRoutines(invert, multiply)


def routines():
    return PyCapsule_New(&ROUTINES, "LargeRoutines", NULL)


cdef void invert(double* a, Py_ssize_t n, Py_ssize_t stride, const double* least, double* pivot) noexcept nogil:
    cdef int size = <int> n, lda = <int> stride, info
    cdef Py_ssize_t i, j
    factor(a, size, lda, least, pivot)
    for i in range(n):
        if pivot[i] == 0:
            for j in range(i):
                a[j * stride + i] = 0
    dpotri("L", &size, a, &lda, &info)
    for i in range(n):
        if pivot[i] == 0:
            a[i * stride + i] = 0


cdef void factor(double* a, int n, int lda, const double* least, double* pivot) noexcept nogil:
    """Cholesky by halves. Unlike dpotrf it passes over a dependent variable, and unlike dpstrf it keeps the order."""
    cdef int head = n // 16 * 8, rest = n - head
    cdef Py_ssize_t i, j, stride = lda
    cdef double one = 1, minus_one = -1
    cdef double* corner = a + head * stride + head
    if n <= SMALLEST_SPLIT:
        factor_block(a, n, stride, least, pivot)
        return
    factor(a, head, lda, least, pivot)
    dtrsm("R", "L", "T", "N", &rest, &head, &one, a, &lda, a + head, &lda)
    for i in range(head):
        if pivot[i] == 0:
            for j in range(head, n):
                a[i * stride + j] = 0
    dsyrk("L", "N", &rest, &head, &minus_one, a + head, &lda, &one, corner, &lda)
    factor(corner, rest, lda, least + head, pivot + head)


cdef void factor_block(double* a, Py_ssize_t n, Py_ssize_t stride, const double* least, double* pivot) noexcept nogil:
    cdef Py_ssize_t i, j, k
    cdef double scale
    cdef double* row
    for k in range(n):
        row = a + k * stride
        pivot[k] = row[k] if row[k] > least[k] else 0
        row[k] = sqrt(pivot[k]) if pivot[k] else 1
        scale = 1 / row[k] if pivot[k] else 0
        for j in range(k + 1, n):
            row[j] *= scale
        for i in range(k + 1, n):
            for j in range(i, n):
                a[i * stride + j] -= row[i] * row[j]


cdef void multiply(double* a, double* b, double* out, Py_ssize_t n, Py_ssize_t stride) noexcept nogil:
    cdef int size = <int> n, lda = <int> stride
    cdef double one = 1, zero = 0
    dgemm("N", "N", &size, &size, &size, &one, b, &lda, a, &lda, &zero, out, &lda)
