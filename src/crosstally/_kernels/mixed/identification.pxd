"""Whether the variances can be told apart: their covariance patterns, with X projected out, are independent."""

from libc.math cimport sqrt

from common.arena cimport Arena, take_doubles
from common.runs cimport copy, fill
from linalg.dense cimport cholesky, dot
from mixed.derivatives cimport Derivatives, lay_out_derivatives
from mixed.design cimport MAX_COMPONENTS
from mixed.likelihood cimport Likelihood, evaluate_directly, n_estimated
from mixed.model cimport Model
from mixed.pattern cimport Pattern, n_effects
from mixed.terms cimport Terms, is_variance


cdef extern from *:
    # A component lies in the span of X if no more than this share of its trace is left outside it.
    const double SPANNED_BY_X "1e-9"
    # The least relative pivot of the patterns' Gram matrix, and the rounding of its entries before X is taken out.
    const double PATTERN_PIVOT_TOL "1e-10"
    const double PATTERN_ROUNDING "1e-14"
    # What the quick test asks of each variance's df and sum of squares, and of the pivots: far above rounding.
    const double CLEAR_SHARE "1e-6"
    const double CLEAR_PIVOT "1e-5"


cdef struct Identification:
    Derivatives at_zero    # OUT: with the residual's variance alone, where they are the equations of MINQUE(0)
    double* factor         # OUT: the Cholesky factor of the patterns' Gram matrix
    Py_ssize_t confounded  # OUT: the variance that X and the others account for, or -1 if no one is to blame


cdef inline void lay_out_identification(Arena* arena, Identification* test, const Pattern* pattern) noexcept nogil:
    lay_out_derivatives(arena, &test.at_zero, pattern)
    test.factor = take_doubles(arena, test.at_zero.width * test.at_zero.width)


cdef inline double covariance_share(const Terms* terms, const Derivatives* at, Py_ssize_t f) noexcept nogil:
    """The information on a covariance, over that on its two variances."""
    cdef Py_ssize_t step = at.width + 1
    return at.expected[f * step] / sqrt(at.expected[terms.left[f] * step] * at.expected[terms.right[f] * step])


cdef inline bint is_identified(Identification* test, const Likelihood* likelihood) noexcept nogil:
    cdef Likelihood projected = likelihood[0]
    cdef const Model* model = likelihood.model
    cdef Py_ssize_t f, k = model.design.k, width = k + 1
    cdef double zeros[MAX_COMPONENTS]
    cdef const double* squares
    cdef bint seen
    cdef double norm, tol = PATTERN_PIVOT_TOL, contrasts = model.design.n - model.design.p
    test.confounded = -1
    if contrasts * (contrasts + 1) / 2 < n_estimated(likelihood):  # the distinct entries of their covariance
        return False
    fill(zeros, MAX_COMPONENTS, 0)
    projected.restricted, projected.exact, projected.axes = True, True, likelihood.terms.identity
    evaluate_directly(&projected, zeros, 1, &test.at_zero)
    for f in range(k):
        squares, norm = model.products.squares + model.pattern.first[f], test.at_zero.expected[f * width + f]
        if is_variance(likelihood.terms, f):
            seen = test.at_zero.trace[f] > SPANNED_BY_X * model.design.n and norm > 0
        else:
            seen = covariance_share(likelihood.terms, &test.at_zero, f) > SPANNED_BY_X
        if not seen:
            test.confounded = f
            return False
        # The less of a pattern X leaves, the more of it is rounding.
        tol = max(tol, PATTERN_ROUNDING * dot(squares, squares, n_effects(&model.pattern, f)) / norm)
    copy(test.factor, test.at_zero.expected, width * width)
    cholesky(test.factor, width, tol)
    for f in range(n_estimated(likelihood)):
        if not test.factor[f * width + f]:
            test.confounded = f
            return False
    return True


cdef inline bint looks_identified(Identification* test, const Likelihood* likelihood, const Derivatives* at,
                                  const double* variance) noexcept nogil:
    """A free test that errs only towards False, as dependent patterns make the average information singular."""
    cdef Py_ssize_t f
    for f in range(n_estimated(likelihood)):
        if not is_variance(likelihood.terms, f):
            if not covariance_share(likelihood.terms, at, f) > CLEAR_SHARE:
                return False
        elif not (variance[f] * at.trace[f] > CLEAR_SHARE and variance[f] * at.quadratic[f] > CLEAR_SHARE):
            return False
    copy(test.factor, at.average, at.width * at.width)
    cholesky(test.factor, at.width, CLEAR_PIVOT)
    for f in range(n_estimated(likelihood)):
        if not test.factor[f * at.width + f]:
            return False
    return True
