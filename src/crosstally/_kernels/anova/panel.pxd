"""A fit's complete subjects, sorted by group, with their measures rotated to Helmert's contrasts and their mean."""

from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt
from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles, take_indices
from common.scaling cimport unit_near
from common.status cimport INVALID, OK, TOO_FEW, Status
from linalg.dense cimport dot
from rows.levels cimport number_levels
from rows.sorting cimport sort_by_code

cdef extern from *:
    const double SQUARED_ROUNDING "1e-29"  # a sum of squares this small, beside that of the data, is rounding


cdef struct Extent:  # the most that any fit of the batch has
    Py_ssize_t n_subjects, n_measures, n_values, n_labels


cdef struct Panel:
    Py_ssize_t n, p, n_groups
    double unit      # a power of two that keeps squares in range
    double noise     # a sum of squares no larger is zero
    int64_t* begin   # each group's run of subjects
    double* values   # p x n, about the group means
    double* means    # n_groups x p


cdef struct Subjects:
    int64_t* kept       # the rows that are complete
    int64_t* group      # of each of those
    int64_t* by_group   # places in `kept`
    int64_t* first_row  # for `number_levels`, as is the next
    int64_t* label


cdef inline Py_ssize_t most_groups(const Extent* most) noexcept nogil:
    return min(most.n_subjects, most.n_labels)


cdef inline double* take_group_rows(Arena* arena, const Extent* most) noexcept nogil:
    return take_doubles(arena, min(most_groups(most) * most.n_measures, most.n_values))


cdef inline Panel lay_out_panel(Arena* arena, const Extent* most) noexcept nogil:
    return Panel(0, 0, 0, 1, 0, take_indices(arena, most_groups(most) + 1), take_doubles(arena, most.n_values),
                 take_group_rows(arena, most))


cdef inline Subjects lay_out_subjects(Arena* arena, const Extent* most) noexcept nogil:
    cdef Py_ssize_t n = most.n_subjects
    return Subjects(take_indices(arena, n), take_indices(arena, n), take_indices(arena, n),
                    take_indices(arena, most.n_labels), take_indices(arena, most_groups(most)))


cdef inline Py_ssize_t group_size(const Panel* s, Py_ssize_t g) noexcept nogil:
    return s.begin[g + 1] - s.begin[g]


cdef inline Status find_groups(Panel* s, Subjects* subjects, const double* y, const int64_t* labels,
                               Py_ssize_t n_rows) noexcept nogil:
    """Number the groups of the complete subjects as they first appear."""
    cdef Py_ssize_t i, j, n = 0, p = s.p
    cdef double largest = 0, row_largest
    cdef bint complete
    for i in range(n_rows):
        complete, row_largest = labels[i] >= 0, 0
        for j in range(p):
            complete &= not isnan(y[i * p + j])
            row_largest = max(row_largest, fabs(y[i * p + j]))
        if complete:
            subjects.kept[n], largest = i, max(largest, row_largest)
            n += 1
    s.n, s.n_groups = n, number_levels(labels, subjects.kept, n, 0, subjects.first_row, subjects.group, subjects.label)
    sort_by_code(subjects.group, n, s.n_groups, 0, s.begin, subjects.by_group)
    if largest == INFINITY:
        return INVALID
    s.unit = unit_near(largest)
    return OK if s.n > s.n_groups and p > 1 else TOO_FEW


cdef inline void rotate(Panel* s, const Subjects* subjects, const double* y, const double* helmert) noexcept nogil:
    """Fill in `values`, `means` and `noise`. helmert[j] is 1 / sqrt(j (j + 1))."""
    cdef Py_ssize_t i, j, n = s.n, p = s.p
    cdef const double* row
    cdef double* column
    cdef double origin = NAN, scale = 1 / s.unit, root = sqrt(<double> p), squares = 0, total, value
    for i in range(n):
        row, column, total = y + subjects.kept[subjects.by_group[i]] * p, s.values + i, 0
        if isnan(origin):
            origin = row[0] * scale
        for j in range(1, p):
            value = row[j] * scale - row[0] * scale
            column[(j - 1) * n] = (j * value - total) * helmert[j]
            total += value
        column[(p - 1) * n] = (row[0] * scale - origin) * root + total / root
        squares += p * (row[0] * scale) * (row[0] * scale)
    s.noise = SQUARED_ROUNDING * (squares + dot(s.values, s.values, (p - 1) * n))
    centre_groups(s)


cdef inline void centre_groups(Panel* s) noexcept nogil:
    """Move the groups' means out of `values`, and into `means`."""
    cdef Py_ssize_t i, j, g, n = s.n, p = s.p
    cdef double* column
    cdef double origin, total, mean
    for j in range(p):
        column = s.values + j * n
        for g in range(s.n_groups):
            origin, total = column[s.begin[g]], 0
            for i in range(s.begin[g], s.begin[g + 1]):
                total += column[i] - origin
            mean = s.means[g * p + j] = origin + total / group_size(s, g)
            for i in range(s.begin[g], s.begin[g + 1]):
                column[i] -= mean
