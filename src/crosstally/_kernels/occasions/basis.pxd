"""The chance model as constraints on the margins.

Among an occasion's chance cells with a positive count, the largest ones that identify the model are its basis. The
model then says that the log of every other one is a fixed combination of their logs.
"""

from libc.math cimport fabs
from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles, take_indices
from common.runs cimport add_multiple, copy, fill
from linalg.dense cimport dot
from occasions.margins cimport Margins


cdef extern from *:
    const double ENTRY_ROUNDING "1e-9"  # the entries are ratios of small whole numbers, so one below this is a zero


cdef struct Basis:
    bint exact              # every pivot so far was 1 or 2, so that nothing was rounded
    Py_ssize_t width        # the model's parameters per occasion
    const double* design    # patterns x width
    int64_t* rank           # by occasion
    int64_t* members        # occasions x width: the margin cells that form the basis
    double* coordinates     # margin cells x width: each in terms of its occasion's basis
    int64_t* constrained    # the other positive chance cells: a constraint each
    int64_t* first_constraint  # by occasion, and then the number of them all
    double* remainder       # patterns x width: what the basis so far leaves of the design
    double* pivot_remainder
    double* pivot_coordinates


cdef inline Basis lay_out_basis(Arena* arena, const Margins* m, Py_ssize_t width) noexcept nogil:
    cdef Basis basis
    basis.width, basis.design, basis.exact = width, NULL, True
    basis.rank, basis.members = take_indices(arena, m.n_occasions), take_indices(arena, m.n_occasions * width)
    basis.coordinates, basis.remainder = take_doubles(arena, m.n * width), take_doubles(arena, m.n_patterns * width)
    basis.constrained, basis.first_constraint = take_indices(arena, m.n), take_indices(arena, m.n_occasions + 1)
    basis.pivot_remainder, basis.pivot_coordinates = take_doubles(arena, width), take_doubles(arena, width)
    return basis


cdef inline const double* coordinates_of(const Basis* basis, Py_ssize_t cell) noexcept nogil:
    return basis.coordinates + cell * basis.width


cdef inline Py_ssize_t member(const Basis* basis, Py_ssize_t occasion, Py_ssize_t b) noexcept nogil:
    return basis.members[occasion * basis.width + b]


cdef inline void clear_rounding(double* entries, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        entries[i] = 0 if fabs(entries[i]) < ENTRY_ROUNDING else entries[i]


cdef inline bint extend_basis(Basis* basis, const Margins* m, Py_ssize_t t, const double* margin) noexcept nogil:
    """A step of Gaussian elimination on the design. It leaves exact zeros."""
    cdef Py_ssize_t i, j, pivot = -1, column = 0, width = basis.width
    cdef double* coordinates = basis.coordinates + t * m.n_patterns * width
    cdef double* remainder = basis.remainder
    cdef double factor, largest = 0
    for i in range(m.n_patterns):
        if margin[i] > largest and m.by_chance[i] and dot(remainder + i * width, remainder + i * width, width) > 0:
            pivot, largest = i, margin[i]
    if pivot < 0:
        return False
    basis.members[t * width + basis.rank[t]] = t * m.n_patterns + pivot
    for j in range(width):
        basis.pivot_remainder[j] = remainder[pivot * width + j]
        basis.pivot_coordinates[j] = (j == basis.rank[t]) - coordinates[pivot * width + j]
        column = j if basis.pivot_remainder[j] != 0 else column
    for i in range(m.n_patterns):
        factor = remainder[i * width + column] / basis.pivot_remainder[column]
        if factor != 0:
            add_multiple(remainder + i * width, -factor, basis.pivot_remainder, width)
            add_multiple(coordinates + i * width, factor, basis.pivot_coordinates, width)
    basis.exact &= fabs(basis.pivot_remainder[column]) in (1.0, 2.0)
    if not basis.exact:
        clear_rounding(remainder, m.n_patterns * width)
        clear_rounding(coordinates, m.n_patterns * width)
    return True


cdef inline void find_basis(Basis* basis, const Margins* m, const double* margins) noexcept nogil:
    cdef Py_ssize_t t, i, b, n_constraints = 0
    cdef bint constrained
    fill(basis.coordinates, m.n * basis.width, 0)
    for t in range(m.n_occasions):
        copy(basis.remainder, basis.design, m.n_patterns * basis.width)
        basis.rank[t], basis.first_constraint[t], basis.exact = 0, n_constraints, True
        while extend_basis(basis, m, t, margins + t * m.n_patterns):
            basis.rank[t] += 1
        for i in range(t * m.n_patterns, (t + 1) * m.n_patterns):
            constrained = margins[i] > 0 and m.by_chance[i]
            for b in range(basis.rank[t]):
                constrained &= member(basis, t, b) != i
            if constrained:
                basis.constrained[n_constraints] = i
                n_constraints += 1
    basis.first_constraint[m.n_occasions] = n_constraints
