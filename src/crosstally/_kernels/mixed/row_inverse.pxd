"""The engine's inverse applied to each row of Z, on that row's own effects. The design has no X.

Those entries of the inverse all lie where the equations are not zero, so nothing dense is added.
"""

from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles
from common.runs cimport fill
from linalg.dense cimport dot
from linalg.padded cimport padded_dot
from mixed.derivatives cimport apply_inverse
from mixed.design cimport Component, Design
from mixed.equations cimport Equations
from mixed.pattern cimport Lists, Pattern, column_length, dense_row, most_couplings, place_of


cdef struct RowInverse:
    double* absorbed  # the diagonal of that block
    double* coupled   # between absorbed and retained effects, beside the pattern's `by_retained`
    double* image


cdef inline RowInverse lay_out_row_inverse(Arena* arena, const Pattern* pattern) noexcept nogil:
    return RowInverse(take_doubles(arena, pattern.size.absorbed), take_doubles(arena, most_couplings(&pattern.size)),
                      take_doubles(arena, pattern.first_absorbed))


cdef inline void invert_sparse_columns(Equations* eq, double* image) noexcept nogil:
    """Takahashi's recurrence."""
    cdef Py_ssize_t j, e, begin, length
    cdef double inverse_pivot
    for j in range(eq.pattern.n_sparse - 1, -1, -1):
        begin, length, inverse_pivot = eq.pattern.columns.start[j], column_length(eq.pattern, j), eq.inverse_pivot[j]
        apply_inverse(eq, j, eq.schur + begin, image)
        for e in range(1, length):
            eq.inverse[begin + e] = -inverse_pivot * image[e]
        eq.inverse[begin] = inverse_pivot + inverse_pivot * inverse_pivot * dot(image, eq.schur + begin, length)


cdef inline double times_coupling(const Equations* eq, Py_ssize_t i, Py_ssize_t level) noexcept nogil:
    """Row i of the retained effects' inverse, times the cross-products of an absorbed level."""
    cdef const Pattern* pattern = eq.pattern
    cdef const double* values = eq.products.coupling.by_absorbed
    cdef Lists lists = pattern.by_absorbed
    cdef Py_ssize_t e, j, row = dense_row(pattern, i)
    cdef double total = 0
    if pattern.has_panel:
        return padded_dot(eq.inverse + row, eq.products.coupling.panel + level * pattern.side, pattern.side)
    for e in range(lists.start[level], lists.start[level + 1]):
        j = lists.index[e]
        total += values[e] * eq.inverse[row + j if min(i, j) >= pattern.n_sparse else place_of(pattern, min(i, j),
                                                                                                max(i, j))]
    return total


cdef inline void invert_absorbed(const Equations* eq, RowInverse inverse) noexcept nogil:
    cdef const Pattern* pattern = eq.pattern
    cdef const double* inverse_pivot = eq.inverse_pivot + pattern.first_absorbed
    cdef Lists lists = pattern.by_retained
    cdef Py_ssize_t i, e, level
    fill(inverse.absorbed, pattern.size.absorbed, 1)
    for i in range(pattern.size.retained):
        for e in range(lists.start[i], lists.start[i + 1]):
            level = lists.index[e]
            inverse.coupled[e] = -inverse_pivot[level] * times_coupling(eq, i, level)
            inverse.absorbed[level] -= inverse.coupled[e] * eq.products.coupling.by_retained[e]
    for level in range(pattern.size.absorbed):
        inverse.absorbed[level] *= inverse_pivot[level]


cdef inline void apply_to_rows(Equations* eq, RowInverse inverse, double* out) noexcept nogil:
    """`out` has a padded column for each component. The equations can still be solved afterwards."""
    cdef const Pattern* pattern = eq.pattern
    cdef const Design* design = eq.products.design
    cdef Py_ssize_t f, g, i, n = design.n, stride = design.stride
    cdef Component absorbed = design.random[0], left, right
    cdef const int64_t* row_entry
    cdef double value
    invert_sparse_columns(eq, inverse.image)
    invert_absorbed(eq, inverse)
    for f in range(design.k):
        fill(out + f * stride + n, stride - n, 0)
    for i in range(n):
        out[i] = inverse.absorbed[absorbed.level[i]] * absorbed.value[i]
    for f in range(1, design.k):
        right, row_entry = design.random[f], pattern.row_entry + (f - 1) * n
        for i in range(n):
            value, g = inverse.coupled[row_entry[i]], pattern.first[f] + right.level[i]
            out[i] += value * right.value[i]
            out[f * stride + i] = value * absorbed.value[i] + eq.inverse[place_of(pattern, g, g)] * right.value[i]
        for g in range(1, f):
            left = design.random[g]
            for i in range(n):
                value = eq.inverse[
                    place_of(pattern, pattern.first[g] + left.level[i], pattern.first[f] + right.level[i])
                ]
                out[g * stride + i] += value * right.value[i]
                out[f * stride + i] += value * left.value[i]
