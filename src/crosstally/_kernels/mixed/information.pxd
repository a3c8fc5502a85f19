"""The information about the variances, and the covariance of their estimates."""

from libc.stdint cimport uint8_t

from linalg.dense cimport cholesky_invert
from mixed.derivatives cimport Derivatives
from mixed.design cimport MAX_VARIANCES
from optim.newton cimport STEP_PIVOT_TOL, factor_free

cdef enum Information:
    AVERAGE
    EXPECTED
    OBSERVED


cdef inline void twice_information(const Derivatives* at, Information kind, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(at.width * at.width):
        out[i] = (at.average[i] if kind == AVERAGE else at.expected[i] if kind == EXPECTED
                  else 2 * at.average[i] - at.expected[i])


cdef inline bint invert_information(const Derivatives* at, Information kind, const double* variance, double held,
                                    double* cov) noexcept nogil:
    """Over the positive variances; the other entries are `held`. False if the information is not positive definite."""
    cdef Py_ssize_t i, j, width = at.width
    cdef uint8_t positive[MAX_VARIANCES]
    for i in range(width):
        positive[i] = variance[i] > 0
    twice_information(at, kind, cov)
    if not factor_free(cov, cov, width, positive, STEP_PIVOT_TOL):
        return False
    cholesky_invert(cov, width)
    for i in range(width):
        for j in range(width):
            cov[i * width + j] = 2 * cov[i * width + j] if positive[i] and positive[j] else held
    return True
