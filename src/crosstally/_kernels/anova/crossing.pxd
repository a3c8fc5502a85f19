"""Crossed factors, and the orthonormal contrasts of their cells.

Cells stand in C order. Along each factor the contrasts are Helmert's, followed by the scaled mean. A term is a set of
factors, a bit for each, and owns the products that are a contrast in just those factors.
"""

from libc.math cimport sqrt

cdef enum:
    MAX_FACTORS = 10


cdef struct Crossing:
    Py_ssize_t n_factors
    Py_ssize_t n_levels[MAX_FACTORS]


cdef inline Py_ssize_t n_terms(const Crossing* crossing) noexcept nogil:
    return 1 << crossing.n_factors


cdef inline bint is_complete(const Crossing* crossing, Py_ssize_t n_cells) noexcept nogil:
    """Whether `n_cells` distinct combinations of the levels are all that there are."""
    cdef Py_ssize_t f
    cdef double product = 1
    for f in range(crossing.n_factors):
        product *= crossing.n_levels[f]
    return product == n_cells


cdef inline Py_ssize_t term_of(const Crossing* crossing, Py_ssize_t place) noexcept nogil:
    cdef Py_ssize_t f, n_levels, term = 0
    for f in range(crossing.n_factors - 1, -1, -1):
        n_levels = crossing.n_levels[f]
        term |= (place % n_levels < n_levels - 1) << f
        place //= n_levels
    return term


cdef inline void to_contrasts(const Crossing* crossing, double* rows, Py_ssize_t n_cells, Py_ssize_t width,
                              double* total) noexcept nogil:
    """Rotate a row of `width` values for each cell, in place. `total` is scratch for one row."""
    cdef Py_ssize_t f, block, inner, level, i, n_levels, stride = n_cells
    cdef double* first
    cdef double* row
    cdef double* before
    cdef double scale
    for f in range(crossing.n_factors):
        n_levels = crossing.n_levels[f]
        stride //= n_levels
        for block in range(n_cells // (stride * n_levels)):
            for inner in range(stride):
                row = first = rows + (block * stride * n_levels + inner) * width
                for i in range(width):
                    total[i] = first[i]
                for level in range(1, n_levels):
                    before, row, scale = row, row + stride * width, 1 / sqrt(level * (level + 1.0))
                    for i in range(width):
                        before[i] = (level * row[i] - total[i]) * scale
                        total[i] += row[i]
                scale = 1 / sqrt(<double> n_levels)
                for i in range(width):
                    row[i] = total[i] * scale
