"""From a fit's part of the input to its design and response: the rows that count, and their levels."""

from libc.stdint cimport UINT64_MAX, int64_t, uint64_t
from libc.string cimport memcpy

from common.arena cimport Arena, take_doubles, take_indices
from common.lane_runs cimport all_above, all_finite
from common.lanes cimport lane, take_lanes
from common.runs cimport copy, fill
from linalg.padded cimport padded
from mixed.design cimport MAX_COMPONENTS, Component, Design, fixed_column
from rows.constraints cimport Columns, lay_out_columns
from rows.fingerprint cimport N_FIGURES, fingerprint
from rows.levels cimport number_levels
from rows.reader cimport Observations, list_rows, read_design, row_room


cdef struct Source:
    Observations rows
    Py_ssize_t k
    const int64_t* labels[MAX_COMPONENTS]
    const double* values[MAX_COMPONENTS]  # NULL for an intercept


cdef struct Reader:  # its components are in the caller's order
    Columns columns
    int64_t* kept
    int64_t n_dropped
    Py_ssize_t n_levels[MAX_COMPONENTS]
    int64_t* level[MAX_COMPONENTS]     # by row, for the first component on each factor
    int64_t* label_of[MAX_COMPONENTS]  # by level
    double* value[MAX_COMPONENTS]
    double* offset                     # NULL if there is none
    int64_t* first_row                 # by label
    lane* given_row
    bint wants_fingerprint
    double fingerprint[N_FIGURES]      # of the response


cdef inline void lay_out_reader(Arena* arena, Reader* reader, const Source* source, Columns columns, Py_ssize_t n,
                                Py_ssize_t n_labels) noexcept nogil:
    """For up to n rows of sources that have the same parts as this one."""
    cdef Py_ssize_t f
    reader.columns = columns
    lay_out_columns(arena, &reader.columns)
    reader.kept, reader.first_row = take_indices(arena, n), take_indices(arena, n_labels)
    reader.given_row = take_lanes(arena, row_room(columns.n_given))
    reader.offset = take_doubles(arena, n) if columns.constrained or source.rows.offset else NULL
    for f in range(source.k):
        reader.level[f], reader.label_of[f] = take_indices(arena, n), take_indices(arena, min(n, n_labels))
        reader.value[f] = take_doubles(arena, padded(n)) if source.values[f] else NULL


cdef inline Py_ssize_t span_of_codes(const int64_t* codes, Py_ssize_t n) noexcept nogil:
    """The whole numbers from the least code to the greatest, missing ones aside."""
    cdef Py_ssize_t i
    cdef uint64_t least = UINT64_MAX  # as which -1 counts
    cdef int64_t greatest = -1
    for i in range(n):
        least, greatest = min(least, <uint64_t> codes[i]), max(greatest, codes[i])
    return greatest - <int64_t> least + 1 if greatest >= 0 else 0


cdef inline bint same_labels(const Source* a, const Source* b) noexcept nogil:
    cdef Py_ssize_t f
    for f in range(a.k):
        if a.labels[f] != b.labels[f]:
            return False
    return a.rows.n == b.rows.n


cdef inline bint same_numbers(const Source* a, const Source* b) noexcept nogil:
    """But for the response. A component's values go with its labels."""
    return a.rows.x == b.rows.x and a.rows.weight == b.rows.weight and a.rows.offset == b.rows.offset


cdef inline void select_rows(Reader* reader, Source* source, Design* design) noexcept nogil:
    design.n = list_rows(&source.rows, source.labels, source.k, reader.kept, &reader.n_dropped)
    design.p, design.stride = reader.columns.p, padded(design.n)


cdef inline void read_levels(Reader* reader, const Source* source, Design* design) noexcept nogil:
    """A component with a single level is left out."""
    cdef Py_ssize_t f, first, place, n_levels
    design.k = 0
    for f in range(source.k):
        first = 0  # of the components on this factor
        while source.labels[first] != source.labels[f]:
            first += 1
        if first < f:
            n_levels = reader.n_levels[first]
            memcpy(reader.label_of[f], reader.label_of[first], n_levels * sizeof(int64_t))
        else:
            n_levels = number_levels(
                source.labels[f], reader.kept, design.n, 0, reader.first_row, reader.level[f], reader.label_of[f]
            )
        reader.n_levels[f] = n_levels
        if n_levels < 2:
            continue
        place = design.k
        while place and design.random[place - 1].n_levels < n_levels:
            design.random[place] = design.random[place - 1]
            place -= 1
        design.random[place] = Component(n_levels=n_levels, given=f, level=reader.level[first], value=reader.value[f])
        design.k += 1


cdef inline void gather(const Reader* reader, const double* column, Py_ssize_t n, double* to) noexcept nogil:
    cdef Py_ssize_t i
    if n and reader.kept[n - 1] == n - 1:  # no row was passed over
        copy(to, column, n)
    else:
        for i in range(n):
            to[i] = column[reader.kept[i]]
    fill(to + n, padded(n) - n, 0)


cdef inline bint read_numbers(Reader* reader, const Source* source, Design* design) noexcept nogil:
    """The weights, X and the components' values. False if one is invalid."""
    cdef Py_ssize_t j, n = design.n
    cdef bint valid = read_design(
        &source.rows, &reader.columns, reader.kept, n, design.x, design.stride, reader.offset, reader.given_row
    )
    for j in range(design.p):
        fill(fixed_column(design, j) + n, design.stride - n, 0)
    for j in range(source.k):
        if source.values[j]:
            gather(reader, source.values[j], n, reader.value[j])
            valid &= all_finite(reader.value[j], n)
    if source.rows.weight:
        gather(reader, source.rows.weight, n, design.weight)
        return valid and all_above(design.weight, n, 0)
    fill(design.weight, n, 1)
    fill(design.weight + n, design.stride - n, 0)
    return valid


cdef inline bint read_response(Reader* reader, const Source* source, Py_ssize_t n, double* y) noexcept nogil:
    """Less its offset. False if it is invalid."""
    cdef Py_ssize_t i
    gather(reader, source.rows.y, n, y)
    if reader.wants_fingerprint:
        fingerprint(y, NULL, 0, n, reader.fingerprint)
    for i in range(n if reader.offset else 0):
        y[i] -= reader.offset[i]
    return all_finite(y, n)
