"""Wide terms in the sparse equations, which know only components with a variance each.

An axis is a component whose values are the term's columns along it. V is linear in the covariance of two axes a and
b, so the derivatives in it are those of a component a + b at a theta of zero, less a's and b's.
"""

from libc.math cimport sqrt

from common.runs cimport fill
from linalg.padded cimport padded_add
from mixed.derivatives cimport Derivatives
from mixed.design cimport Design
from mixed.terms cimport Term, Terms, is_variance


cdef inline double stretch(const double* theta, Py_ssize_t f) noexcept nogil:
    """Of an axis in a sum of two. It evens out their informations, so that little cancels when they are taken off."""
    return sqrt(1 + theta[f])


cdef inline void turn_design(const Terms* terms, Design* design, const double* axes, const double* theta) noexcept nogil:
    """Set the values of the wide terms' components."""
    cdef Py_ssize_t t, a, b, f, stride = design.stride
    cdef double* value
    cdef Term term
    for t in range(terms.count):
        term = terms.term[t]
        for a in range(term.width if term.width > 1 else 0):
            value = design.random[term.first + a].value
            fill(value, stride, 0)
            for b in range(term.width):
                padded_add(value, axes[term.square + a * term.width + b], terms.column[term.column + b], stride)
    for f in range(design.k):
        if not is_variance(terms, f):
            a, b, value = terms.left[f], terms.right[f], design.random[f].value
            fill(value, stride, 0)
            padded_add(value, stretch(theta, a), design.random[a].value, stride)
            padded_add(value, stretch(theta, b), design.random[b].value, stride)


cdef inline void to_covariances(const Terms* terms, const double* theta, Py_ssize_t p, Derivatives* at) noexcept nogil:
    """Turn the derivatives in the sums of axes, as `derivatives` leaves them, into those in the covariances."""
    cdef Py_ssize_t i, j, width = at.width, k = width - 1
    for i in range(k):
        for j in range(i):
            at.expected[i * width + j], at.average[i * width + j] = at.expected[j * width + i], at.average[j * width + i]
    take_off_axes(terms, theta, k, at.trace, 1)
    take_off_axes(terms, theta, k, at.quadratic, 1)
    for i in range(k):
        take_off_axes(terms, theta, k, at.expected + i * width, 1)
        take_off_axes(terms, theta, k, at.average + i * width, 1)
    for i in range(k):
        take_off_axes(terms, theta, k, at.expected + i, width)
        take_off_axes(terms, theta, k, at.average + i, width)
    for i in range(p * p if at.cov_gradient else 0):
        take_off_axes(terms, theta, k, at.cov_gradient + i, p * p)


cdef inline void take_off_axes(const Terms* terms, const double* theta, Py_ssize_t k, double* values,
                               Py_ssize_t step) noexcept nogil:
    cdef Py_ssize_t f, a, b
    cdef double left, right
    for f in range(k):
        if not is_variance(terms, f):
            a, b = terms.left[f], terms.right[f]
            left, right = stretch(theta, a), stretch(theta, b)
            values[f * step] -= left * left * values[a * step] + right * right * values[b * step]
            values[f * step] /= left * right
