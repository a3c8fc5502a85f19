"""Adding to a matrix that is already factored."""

from libc.math cimport hypot


cdef inline void cholesky_update(double* factor, Py_ssize_t n, double* x) noexcept nogil:
    """The factor of A, as `cholesky` leaves it, becomes that of A + x x'. `x` is destroyed.

    Givens rotations keep the digits of A where x x' is so large that their sum would round them away.
    """
    cdef Py_ssize_t i, j
    cdef double diagonal, inverse, cosine, sine, below
    for j in range(n):
        if x[j] == 0:
            continue
        diagonal = 1 / factor[j * n + j] if factor[j * n + j] > 0 else 0
        factor[j * n + j] = inverse = 1 / hypot(diagonal, x[j])
        cosine, sine = diagonal * inverse, x[j] * inverse
        for i in range(j + 1, n):
            below = factor[i * n + j]
            factor[i * n + j], x[i] = cosine * below + sine * x[i], cosine * x[i] - sine * below
