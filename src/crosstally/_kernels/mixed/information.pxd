"""The information about the variances and covariances, and the covariance of their estimates."""

from libc.stdint cimport uint8_t

from linalg.dense cimport cholesky_invert
from mixed.derivatives cimport Derivatives
from mixed.design cimport MAX_VARIANCES
from mixed.terms cimport Terms, is_variance
from optim.newton cimport STEP_PIVOT_TOL, factor_free


cdef extern from *:
    # The expected information's share in NEARLY_OBSERVED, where the average has a half. A smaller one leaves a saddle
    # faster, and is less often positive definite.
    const double EXPECTED_SHARE "0.12"

cdef enum Information:
    AVERAGE
    EXPECTED
    OBSERVED
    NEARLY_OBSERVED  # for a search alone


cdef inline void twice_information(const Derivatives* at, Information kind, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(at.width * at.width):
        out[i] = (at.average[i] if kind == AVERAGE else at.expected[i] if kind == EXPECTED
                  else 2 * at.average[i] - at.expected[i])
        if kind == NEARLY_OBSERVED:
            out[i] += EXPECTED_SHARE * (at.expected[i] - out[i])


cdef inline void add_boundary_curvature(const Terms* terms, Py_ssize_t width, Py_ssize_t null, double slope,
                                        const double* variance, double* hessian) noexcept nogil:
    """Of the singular matrices, for an axis that is held at zero although the deviance has this slope in it.

    To keep its rank, a term that gives that axis the covariance c with one of variance v must give it the variance
    c^2 / v.
    """
    cdef Py_ssize_t f, other
    for f in range(width):
        if not is_variance(terms, f) and (terms.left[f] == null or terms.right[f] == null):
            other = terms.left[f] + terms.right[f] - null
            if variance[other] > 0 and slope > 0:
                hessian[f * width + f] += 2 * slope / variance[other]


cdef inline bint invert_information(const Terms* terms, const Derivatives* at, Information kind, const double* variance,
                                    bint known, double held, double* cov) noexcept nogil:
    """Over what may move while each term keeps its rank; the other entries, and a `known` residual's, are `held`.

    False if the information is not positive definite.
    """
    cdef Py_ssize_t i, j, width = at.width
    cdef uint8_t free[MAX_VARIANCES]
    twice_information(at, kind, cov)
    for i in range(width):
        free[i] = variance[terms.left[i]] > 0 or variance[terms.right[i]] > 0
        if known and i == width - 1:
            free[i] = False
        elif terms.correlated and not free[i]:
            add_boundary_curvature(terms, width, i, at.trace[i] - at.quadratic[i], variance, cov)
    if not factor_free(cov, cov, width, free, STEP_PIVOT_TOL):
        return False
    cholesky_invert(cov, width)
    for i in range(width):
        for j in range(width):
            cov[i * width + j] = 2 * cov[i * width + j] if free[i] and free[j] else held
    return True
