"""From the columns of a design to those that a fit estimates.

Constraints allow the coefficients origin + basis @ free, so a fit has the design X @ basis and the offset
X @ origin. Of these free columns it may use only some, when it lacks a level of a factor. A kernel answers in free
coefficients, with 0 for those unused, and Python's `Restriction` maps them back.
"""

from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, take_indices
from common.lanes cimport lane, splat


cdef struct Columns:
    Py_ssize_t n_given, n_free
    Py_ssize_t p           # the free columns in use...
    int64_t* in_use        # ...and which they are
    bint constrained
    const double* basis    # n_given x n_free
    const double* origin


cdef inline Columns columns_of(Py_ssize_t n_given, const double[:, ::1] basis, const double[::1] origin) noexcept:
    """`basis` and `origin` are None without constraints, and must outlive the answer."""
    if basis is None:
        return Columns(n_given, n_given, 0, NULL, False, NULL, NULL)
    return Columns(n_given, basis.shape[1], 0, NULL, True, &basis[0, 0], &origin[0])


cdef inline void lay_out_columns(Arena* arena, Columns* columns) noexcept nogil:
    columns.p, columns.in_use = 0, take_indices(arena, columns.n_free)


cdef inline bint use_columns(Columns* columns, const uint8_t* used) noexcept nogil:
    """Take up a fit's flags, one per free column; NULL uses all. Returns whether they differ from the last fit's."""
    cdef Py_ssize_t j, p = 0
    cdef bint changed = False
    for j in range(columns.n_free):
        if used == NULL or used[j]:
            changed |= p >= columns.p or columns.in_use[p] != j
            columns.in_use[p] = j
            p += 1
    changed |= p != columns.p
    columns.p = p
    return changed


cdef inline lane free_value(const Columns* columns, const lane* row, Py_ssize_t j) noexcept nogil:
    """Free column j, from the given columns of a row in each lane. The jth in use is in_use[j]."""
    cdef Py_ssize_t c
    cdef lane total = splat(0)
    if not columns.constrained:
        return row[j]
    for c in range(columns.n_given):
        total += row[c] * columns.basis[c * columns.n_free + j]
    return total


cdef inline lane fixed_value(const Columns* columns, const lane* row) noexcept nogil:
    """What the constraints add to the offset."""
    cdef Py_ssize_t c
    cdef lane total = splat(0)
    for c in range(columns.n_given if columns.constrained else 0):
        total += row[c] * columns.origin[c]
    return total


cdef inline void expand_vector(const Columns* columns, double* values) noexcept nogil:
    """In place, from an entry per column in use to one per free column."""
    if columns.p < columns.n_free:
        expand_row(columns, values, values)


cdef inline void expand_matrix(const Columns* columns, double* matrix) noexcept nogil:
    """In place, from p x p to n_free x n_free."""
    cdef Py_ssize_t i, j, k = columns.p - 1, n = columns.n_free
    if columns.p == n:
        return
    for i in range(n - 1, -1, -1):
        if k >= 0 and columns.in_use[k] == i:
            expand_row(columns, matrix + k * columns.p, matrix + i * n)
            k -= 1
        else:
            for j in range(n):
                matrix[i * n + j] = 0


cdef inline void expand_row(const Columns* columns, const double* source, double* to) noexcept nogil:
    """From the last entry down, so `to` may overlap `source` if it starts no earlier."""
    cdef Py_ssize_t j, k = columns.p - 1
    for j in range(columns.n_free - 1, -1, -1):
        if k >= 0 and columns.in_use[k] == j:
            to[j] = source[k]
            k -= 1
        else:
            to[j] = 0
