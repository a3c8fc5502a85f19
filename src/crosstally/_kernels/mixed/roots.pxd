"""The parameters of a generalised model: the coefficients, and then *roots*, which are free of bounds.

A term's covariance is B' L L' B, for orthonormal *axes*, the rows of B, and a lower triangular L. Each column of L is a
root, and so is the square root of the negative binomial's dispersion. The likelihood is even in each root, so a
boundary is a stationary point, and the Hessian there tells whether it is a maximum.
"""

from libc.math cimport fabs, sqrt

from common.arena cimport Arena, take_doubles
from common.runs cimport add_multiple, copy, fill
from linalg.dense cimport dot, symmetric_eigen
from mixed.slots cimport MAX_COLUMNS, Slots, SlotTerm

cdef enum:
    WIDEST_TERM = 10  # its variances and covariances are within MAX_COLUMNS

cdef extern from *:
    # With a diagonal entry below this share of all that is left of L, the entries under it are poor coordinates.
    const double WEAK_PIVOT "0.2"
    # Unless what is left is below this: it is on its way to zero.
    const double VANISHING_ROOT "1e-4"


cdef struct Roots:
    Py_ssize_t count                   # one for each column of Z, and then any for the dispersion
    Py_ssize_t start[MAX_COLUMNS + 2]  # among the parameters; a root runs from its diagonal entry down
    Py_ssize_t n_parameters


cdef struct Position:
    double* x
    double* axes


cdef inline void list_roots(Roots* roots, const Slots* slots, bint has_dispersion) noexcept nogil:
    cdef Py_ssize_t t, b, c
    roots.start[0], roots.count = slots.p, slots.k + has_dispersion
    for t in range(slots.n_terms):
        for b in range(slots.term[t].width):
            c = slots.term[t].column + b
            roots.start[c + 1] = roots.start[c] + slots.term[t].width - b
    roots.start[slots.k + 1] = roots.start[slots.k] + 1
    roots.n_parameters = roots.start[roots.count]


cdef inline Position lay_out_position(Arena* arena, const Roots* roots, const Slots* slots) noexcept nogil:
    return Position(take_doubles(arena, roots.n_parameters), take_doubles(arena, slots.n_squares))


cdef inline void copy_position(const Roots* roots, const Slots* slots, Position to, Position source) noexcept nogil:
    copy(to.x, source.x, roots.n_parameters)
    copy(to.axes, source.axes, slots.n_squares)


cdef inline Py_ssize_t root_length(const Roots* roots, Py_ssize_t c) noexcept nogil:
    return roots.start[c + 1] - roots.start[c]


cdef inline double root_square(const Roots* roots, Py_ssize_t c, const double* x) noexcept nogil:
    return dot(x + roots.start[c], x + roots.start[c], root_length(roots, c))


cdef inline void clear_roots(const Roots* roots, const Slots* slots, Position at) noexcept nogil:
    """All zero, on axes that are the terms' columns."""
    cdef Py_ssize_t t, a
    fill(at.x + slots.p, roots.n_parameters - slots.p, 0)
    fill(at.axes, slots.n_squares, 0)
    for t in range(slots.n_terms):
        for a in range(slots.term[t].width):
            at.axes[slots.term[t].square + a * (slots.term[t].width + 1)] = 1


cdef inline void root_over_columns(const Roots* roots, SlotTerm term, Py_ssize_t b, Position at,
                                   double* out) noexcept nogil:
    """Column b of B' L."""
    cdef Py_ssize_t a
    fill(out, term.width, 0)
    for a in range(b, term.width):
        add_multiple(out, at.x[roots.start[term.column + b] + a - b], at.axes + term.square + a * term.width,
                     term.width)


cdef inline bint has_weak_pivot(const Roots* roots, SlotTerm term, const double* x) noexcept nogil:
    cdef Py_ssize_t c
    cdef double left = 0
    for c in range(term.column + term.width - 1, term.column - 1, -1):
        left += root_square(roots, c, x)
        if sqrt(left) > VANISHING_ROOT and fabs(x[roots.start[c]]) < WEAK_PIVOT * sqrt(left):
            return True
    return False


cdef inline bint turn_weak_terms(const Roots* roots, const Slots* slots, Position at) noexcept nogil:
    """Give each term with a weak pivot the eigenvectors of its covariance as axes, largest first. False if none has."""
    cdef double omega[WIDEST_TERM * WIDEST_TERM]
    cdef double vectors[WIDEST_TERM * WIDEST_TERM]
    cdef double values[WIDEST_TERM]
    cdef Py_ssize_t t, a, b, width
    cdef SlotTerm term
    cdef bint turned = False
    for t in range(slots.n_terms):
        term, width = slots.term[t], slots.term[t].width
        if width == 1 or not has_weak_pivot(roots, term, at.x):
            continue
        turned = True
        fill(omega, width * width, 0)
        for b in range(width):
            root_over_columns(roots, term, b, at, values)
            for a in range(width):
                add_multiple(omega + a * width, values[a], values, width)
        symmetric_eigen(omega, width, values, vectors)
        for b in range(width):
            fill(at.x + roots.start[term.column + b], width - b, 0)
            at.x[roots.start[term.column + b]] = sqrt(max(values[width - 1 - b], 0.0))
            copy(at.axes + term.square + b * width, vectors + (width - 1 - b) * width, width)
    return turned
