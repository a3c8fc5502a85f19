"""Reading the rows of a regression.

A row with a NaN or a missing label is absent, and one of weight 0 counts for nothing. An infinite value in any other
row makes the fit INVALID. Both are judged on the columns as given: constraints would turn an infinite value into NaN.
"""

from libc.math cimport isnan
from libc.stdint cimport int64_t

from common.lane_runs cimport all_above, all_finite
from common.lanes cimport (
    LANES, any_lane, first_lanes, is_finite, is_nan, lane, load_first, mask, set_lane, splat, store_first, transpose,
)
from rows.constraints cimport Columns, fixed_value, free_value
from rows.sorting cimport place_t

cdef extern from "prefetch.h" nogil:
    void prefetch "ct_prefetch"(const void* base, Py_ssize_t bytes)

cdef enum:
    ROWS_AHEAD = 64       # how early the rows of a design are asked for; they seldom come in the order of memory
    DOUBLES_PER_LINE = 8


cdef struct Observations:  # a fit's part of the input
    Py_ssize_t n, n_columns
    const double* x        # a row per observation
    const double* y        # this and the next three may be NULL
    const double* offset
    const double* weight
    const double* trials


cdef inline bint is_missing(const Observations* given, Py_ssize_t row, bint in_design) noexcept nogil:
    """Whether the row holds a NaN. Its design is looked at only if `in_design`."""
    cdef Py_ssize_t j
    cdef bint found = (
        (given.y != NULL and isnan(given.y[row])) or (given.offset != NULL and isnan(given.offset[row]))
        or (given.weight != NULL and isnan(given.weight[row])) or (given.trials != NULL and isnan(given.trials[row]))
    )
    for j in range(given.n_columns if in_design else 0):
        found |= isnan(given.x[row * given.n_columns + j])
    return found


cdef inline bint is_weightless(const Observations* given, Py_ssize_t row) noexcept nogil:
    return (given.weight != NULL and given.weight[row] == 0) or (given.trials != NULL and given.trials[row] == 0)


cdef inline bint is_clean(const Observations* given, const int64_t** labels, Py_ssize_t n_labels) noexcept nogil:
    """Whether every row is present, valid and of some weight, which is far quicker to see column by column."""
    cdef Py_ssize_t f, i, n = given.n
    cdef int64_t signs = 0
    for f in range(n_labels):
        for i in range(n):
            signs |= labels[f][i]
    return (
        signs >= 0 and all_finite(given.x, n * given.n_columns)
        and (given.y == NULL or all_finite(given.y, n)) and (given.offset == NULL or all_finite(given.offset, n))
        and (given.weight == NULL or all_above(given.weight, n, 0))
        and (given.trials == NULL or all_above(given.trials, n, 0))
    )


cdef inline Py_ssize_t list_rows(const Observations* given, const int64_t** labels, Py_ssize_t n_labels,
                                 place_t* kept, int64_t* n_dropped) noexcept nogil:
    """List the rows that are present and of some weight, and return their number. `n_dropped` gets the absent ones'."""
    cdef Py_ssize_t i, f, n = 0
    cdef bint absent
    n_dropped[0] = 0
    if is_clean(given, labels, n_labels):
        for i in range(given.n):
            kept[i] = <place_t> i
        return given.n
    for i in range(given.n):
        absent = is_missing(given, i, True)
        for f in range(n_labels):
            absent |= labels[f][i] < 0
        kept[n] = <place_t> i
        n += not (absent or is_weightless(given, i))
        n_dropped[0] += absent
    return n


cdef inline mask any_nan(const lane* row, Py_ssize_t n) noexcept nogil:
    """Where a row, one in each lane, is absent..."""
    cdef Py_ssize_t j
    cdef mask found = first_lanes(0)
    for j in range(n):
        found |= is_nan(row[j])
    return found


cdef inline mask every_finite(const lane* row, Py_ssize_t n) noexcept nogil:
    """...and where it is valid."""
    cdef Py_ssize_t j
    cdef mask found = first_lanes(LANES)
    for j in range(n):
        found &= is_finite(row[j])
    return found


cdef inline lane gather_values(const double* column, const place_t* rows, Py_ssize_t count,
                               double default) noexcept nogil:
    """A listed row in each of the first `count` lanes. The others, and all if `column` is NULL, get the default."""
    cdef Py_ssize_t i
    cdef lane values = splat(default)
    if column != NULL:
        for i in range(count):
            set_lane(&values, i, column[rows[i]])
    return values


cdef inline Py_ssize_t row_room(Py_ssize_t n_columns) noexcept nogil:
    """The lanes that `gather_design` writes."""
    return n_columns + LANES


cdef inline void gather_design(const Observations* given, const place_t* rows, Py_ssize_t count,
                               lane* row) noexcept nogil:
    """A listed row in each lane. Lanes from `count` on repeat the last."""
    cdef Py_ssize_t i, j, width = given.n_columns
    for j from 0 <= j < width by LANES:
        for i in range(LANES):
            row[j + i] = load_first(given.x + rows[min(i, count - 1)] * width + j, width - j, 0)
        transpose(row + j)


cdef inline bint read_design(const Observations* given, const Columns* columns, const place_t* rows, Py_ssize_t n,
                             double* x, Py_ssize_t stride, double* offset, lane* row) noexcept nogil:
    """Copy n listed rows into the columns in use, `stride` apart from `x` on. False if a value is not finite.

    `offset` gets the given offset plus that of the constraints, and may be NULL if there is neither. Nothing past
    the n rows is written. `row` is scratch of `row_room` lanes.
    """
    cdef Py_ssize_t at, i, j, count, width = given.n_columns
    cdef lane total, faults = splat(0)  # 0 times an infinite value is NaN
    for at from 0 <= at < n by LANES:
        count = min(<Py_ssize_t> LANES, n - at)
        if at + ROWS_AHEAD + LANES <= n:
            for i in range(at + ROWS_AHEAD, at + ROWS_AHEAD + LANES):
                for j from 0 <= j < width by DOUBLES_PER_LINE:
                    prefetch(given.x, (rows[i] * width + j) * sizeof(double))
        gather_design(given, rows + at, count, row)
        for j in range(width):
            faults += row[j] * 0.0
        for j in range(columns.p):
            store_first(x + j * stride + at, free_value(columns, row, columns.in_use[j]), count)
        if offset != NULL:
            total = gather_values(given.offset, rows + at, count, 0) + fixed_value(columns, row)
            store_first(offset + at, total, count)
            faults += total * 0.0
    return not any_lane(is_nan(faults))
