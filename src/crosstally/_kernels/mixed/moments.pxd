"""What Type I ANOVA and MINQUE(0) share: quadratic forms y'A_i y set equal to their expectations.

Under normality two forms have the covariance 2 tr(A_i V A_j V). Both methods are for random intercepts, and an
orthonormal X.
"""

from common.arena cimport Arena, interrupted, take_doubles
from common.runs cimport sum_of
from common.status cimport NOT_CONVERGED, OK, Status
from linalg.dense cimport dot
from mixed.derivatives cimport Derivatives, lay_out_derivatives
from mixed.design cimport MAX_VARIANCES
from mixed.likelihood cimport LAST_PROBE, MOST_ERROR, Likelihood, evaluate_directly
from mixed.pattern cimport Pattern


cdef extern from *:
    # A residual variance below this share of the total leaves the equations no digit.
    const double NO_RESIDUAL "1e-13"


cdef struct Moments:
    Py_ssize_t width
    double* solution   # the variances per unit of each form
    double* forms_cov  # half of it
    double* variance   # OUT
    double* usable     # the same, with negative ones at zero
    Derivatives at     # OUT: the effects there


cdef inline void lay_out_moments(Arena* arena, Moments* moments, const Pattern* pattern) noexcept nogil:
    cdef Py_ssize_t width = pattern.size.k + 1
    moments.width = width
    moments.solution, moments.forms_cov = take_doubles(arena, width * width), take_doubles(arena, width * width)
    moments.variance, moments.usable = take_doubles(arena, width), take_doubles(arena, width)
    lay_out_derivatives(arena, &moments.at, pattern)


cdef inline void solve_moments(Moments* moments, const double* forms) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(moments.width):
        moments.variance[i] = dot(moments.solution + i * moments.width, forms, moments.width)
        moments.usable[i] = max(moments.variance[i], 0.0)


cdef inline Status finish_moments(Moments* moments, Likelihood* likelihood, const Arena* arena,
                                  double* cov) noexcept nogil:
    """The estimates' covariance, and the effects at the estimates."""
    cdef Py_ssize_t i, j, width = moments.width, k = width - 1
    cdef const double* usable = moments.usable
    cdef double row[MAX_VARIANCES]
    cdef double total = sum_of(usable, k)
    for i in range(width):
        for j in range(width):
            row[j] = dot(moments.forms_cov + j * width, moments.solution + i * width, width)
        for j in range(i + 1):
            cov[i * width + j] = cov[j * width + i] = 2 * dot(row, moments.solution + j * width, width)
    likelihood.exact = False
    if interrupted(arena):
        return NOT_CONVERGED
    if usable[k] > NO_RESIDUAL * total and evaluate_directly(likelihood, usable, usable[k], &moments.at):
        if likelihood.model.eq.error <= MOST_ERROR:
            return OK
    # With no residual variance V may be singular, and the effects are those of the limit.
    return OK if evaluate_directly(likelihood, usable, LAST_PROBE * total, &moments.at) else NOT_CONVERGED
