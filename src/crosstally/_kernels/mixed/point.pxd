"""A point of the search, with the likelihood there. The common scale of its variances is profiled out."""

from libc.math cimport INFINITY, fabs

from common.arena cimport Arena, take_doubles
from common.runs cimport copy, fill, scale
from linalg.dense cimport dot
from mixed.derivatives cimport Derivatives, lay_out_derivatives
from mixed.likelihood cimport Likelihood, degrees, evaluate, rescale
from mixed.terms cimport MAX_SQUARE, MAX_WIDTH, Term, Terms, place_in_term, turn_axes


cdef extern from *:
    # A slope in the covariance of two null axes that is below this share of their traces is not worth a turn.
    const double SLIGHT_SLOPE "1e-8"


cdef struct Point:
    double* variance  # by component, and then the residual's
    double* axes      # of each term
    double deviance
    double error      # of the equations there
    bint exact        # its expected information
    Py_ssize_t iterations
    Derivatives at


cdef inline void lay_out_point(Arena* arena, Point* point, const Likelihood* likelihood) noexcept nogil:
    point.variance = take_doubles(arena, likelihood.model.pattern.size.k + 1)
    point.axes = take_doubles(arena, likelihood.terms.n_squares)
    lay_out_derivatives(arena, &point.at, &likelihood.model.pattern)


cdef inline void copy_position(const Terms* terms, Point* to, const Point* source) noexcept nogil:
    copy(to.variance, source.variance, source.at.width)
    copy(to.axes, source.axes, terms.n_squares)


cdef inline double profile(Likelihood* likelihood, Point* point) noexcept nogil:
    """Move a point to the best of its multiples, unless the residual's variance is known, and return its deviance."""
    evaluate_point(likelihood, point)
    if likelihood.terms.correlated and point.deviance < INFINITY and turn_null_axes(likelihood.terms, point):
        evaluate_point(likelihood, point)
    return point.deviance


cdef inline void evaluate_point(Likelihood* likelihood, Point* point) noexcept nogil:
    cdef double multiple
    point.deviance, likelihood.axes = INFINITY, point.axes
    if not evaluate(likelihood, point.variance, &point.at):
        return
    if likelihood.known:
        point.deviance = point.at.log_determinant + point.at.squares
    else:
        multiple = point.at.squares / degrees(likelihood)
        rescale(likelihood, &point.at, multiple)
        scale(point.variance, point.at.width, multiple)
        point.deviance = point.at.log_determinant + degrees(likelihood)
    point.error, point.exact = likelihood.error, likelihood.exact
    if likelihood.terms.correlated and not likelihood.exact:  # differences of approximations would be of no use
        copy(point.at.expected, point.at.average, point.at.width * point.at.width)


cdef inline bint turn_null_axes(const Terms* terms, Point* point) noexcept nogil:
    """Where a term has several variances of zero, any axes among those serve. False if none was changed.

    The ones along which the gradient is diagonal are taken: if the likelihood rises along none of them, it rises
    in no direction between them either, and the zeros are true.
    """
    cdef Py_ssize_t null[MAX_WIDTH]
    cdef double slopes[MAX_SQUARE]
    cdef double turn[MAX_SQUARE]
    cdef double before[MAX_SQUARE]
    cdef double diagonal[MAX_WIDTH]
    cdef Py_ssize_t t, a, b, n
    cdef double* axes
    cdef bint turned = False
    cdef Term term
    for t in range(terms.count):
        term, n = terms.term[t], 0
        for a in range(term.width):
            null[n] = a
            n += point.variance[term.first + a] == 0
        if n < 2 or not gather_slopes(term, &point.at, null, n, slopes):
            continue
        axes, turned = point.axes + term.square, True
        fill(turn, n * n, 0)
        for a in range(n):
            turn[a * n + a] = 1
            for b in range(term.width):
                before[b * n + a] = axes[null[a] * term.width + b]
        turn_axes(n, slopes, turn, diagonal)
        for a in range(n):
            for b in range(term.width):
                axes[null[a] * term.width + b] = dot(turn + a * n, before + b * n, n)
    return turned


cdef inline bint gather_slopes(Term term, const Derivatives* at, const Py_ssize_t* chosen, Py_ssize_t n,
                               double* slopes) noexcept nogil:
    """The deviance's gradient over n of a term's axes, as a matrix. False if that is diagonal."""
    cdef Py_ssize_t a, b, f
    cdef double traces = 0, off = 0
    for a in range(n):
        traces += at.trace[term.first + chosen[a]]
        for b in range(a + 1):
            f = term.first + place_in_term(term.width, chosen[a], chosen[b])
            slopes[a * n + b] = slopes[b * n + a] = (at.trace[f] - at.quadratic[f]) * (1 if a == b else 0.5)
            off += 0 if a == b else fabs(slopes[a * n + b])
    return off > SLIGHT_SLOPE * traces
