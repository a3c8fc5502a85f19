"""Starting points that are the same for every fit. Their variances matter only up to a common scale.

A likelihood with few residual df often has several maxima, which differ in the components that they make large: one
where the residual takes all the variation, one where the factors leave it almost none, and others between.
"""

from libc.math cimport exp, log, sqrt

from common.random cimport Random, random_stream, uniform
from common.runs cimport copy, fill
from mixed.point cimport Point
from mixed.terms cimport Terms, is_variance, realign


cdef extern from *:
    # Ratios to the residual variance at a corner. Several components must be further out to stay large together.
    const double LARGE_ALONE "100.0"
    const double LARGE_TOGETHER "1000.0"
    const double HALFWAY "30.0"
    const double NEGLIGIBLE "0.01"
    const double ALMOST_ALL "1e5"
    # At random, the largest ratio is log-uniform between the first two, and the others up to a spread below it.
    const double LEAST_TOP "0.05"
    const double GREATEST_TOP "1e6"
    const double NARROW_SPREAD "7.0"
    const double WIDE_SPREAD "3000.0"
    const double CHANCE_OF_ZERO "0.3"
    # The rivals of a wide term's maximum are mostly singular, so its starts are strongly correlated.
    const double STRONG_CORRELATION "0.95"

cdef enum:
    ALL_CORNERS = 4  # with more components only those are tried where none, one or all are large


cdef inline Py_ssize_t count_corners(Py_ssize_t k) noexcept nogil:
    return 1 << k if k <= ALL_CORNERS else k + 2


cdef inline void start_at_corner(Point* start, Py_ssize_t number) noexcept nogil:
    cdef Py_ssize_t f, n_large = 0, k = start.at.width - 1
    for f in range(k):
        start.variance[f] = number >> f & 1 if k <= ALL_CORNERS else number == f + 1 or number == k + 1
        n_large += start.variance[f] > 0
    for f in range(k):
        if start.variance[f]:
            start.variance[f] = LARGE_TOGETHER if n_large > 1 else LARGE_ALONE
        else:
            start.variance[f] = 1 if n_large else NEGLIGIBLE
    start.variance[k] = 1


cdef inline void start_at_centre(Point* start) noexcept nogil:
    fill(start.variance, start.at.width - 1, HALFWAY)
    start.variance[start.at.width - 1] = 1


cdef inline void start_alone(Point* start, Py_ssize_t f) noexcept nogil:
    """Where one component is next to all of V."""
    fill(start.variance, start.at.width, 0)
    start.variance[f], start.variance[start.at.width - 1] = ALMOST_ALL, 1


cdef inline void start_at_random(Point* start, Py_ssize_t number) noexcept nogil:
    cdef Random stream = random_stream(0, number)
    cdef Py_ssize_t f, k = start.at.width - 1
    cdef double top = LEAST_TOP * exp(log(GREATEST_TOP / LEAST_TOP) * uniform(&stream))
    cdef double spread = log(NARROW_SPREAD if number % 2 else WIDE_SPREAD)
    for f in range(k):
        start.variance[f] = 0 if uniform(&stream) < CHANCE_OF_ZERO else top * exp(-spread * uniform(&stream))
    start.variance[k] = 1


cdef inline void start_uncorrelated(const Terms* terms, Point* start) noexcept nogil:
    """Finish a start that gave every component a variance."""
    cdef Py_ssize_t f
    copy(start.axes, terms.identity, terms.n_squares)
    for f in range(start.at.width):
        start.variance[f] *= is_variance(terms, f)


cdef inline void start_correlated(const Terms* terms, Point* start, Py_ssize_t number) noexcept nogil:
    """The same, with correlations of either sign."""
    cdef Random stream = random_stream(1, number)
    cdef double* variance = start.variance
    cdef Py_ssize_t f
    copy(start.axes, terms.identity, terms.n_squares)
    for f in range(start.at.width):
        if not is_variance(terms, f):
            variance[f] = STRONG_CORRELATION * sqrt(variance[terms.left[f]] * variance[terms.right[f]])
            variance[f] *= 1 if uniform(&stream) < 0.5 else -1
    realign(terms, variance, start.axes)
