"""Square tables, one in each lane, with their margins."""

from libc.stdint cimport uint8_t

from common.arena cimport Arena
from common.lanes cimport (LANES, equal, fill_lanes, gather_rows, get_lane, is_finite, lane, less, mask, splat,
                           take_lanes, vmin, where)
from common.status cimport INVALID, OK, TOO_FEW, UNDEFINED


cdef enum:
    HELD_CELLS = 4096  # larger tables are read a row at a time, so that the workspace stays small


cdef struct Squares:
    const double* counts  # of the first table
    Py_ssize_t k
    Py_ssize_t n_tables
    lane* cells
    lane* rows  # margins, as shares of the total
    lane* columns
    lane total
    lane status


cdef inline void lay_out_squares(Squares* tables, Arena* arena, Py_ssize_t k) noexcept nogil:
    tables.k = k
    tables.cells = take_lanes(arena, k * k if k * k <= HELD_CELLS else k)
    tables.rows, tables.columns = take_lanes(arena, k), take_lanes(arena, k)


cdef inline const lane* table_row(Squares* tables, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t k = tables.k
    if k * k <= HELD_CELLS:
        return tables.cells + i * k
    gather_rows(tables.cells, tables.counts + i * k, k * k, k, tables.n_tables)
    return tables.cells


cdef inline void read_squares(Squares* tables, const double* counts, Py_ssize_t n_left) noexcept nogil:
    """Take as many of the `n_left` tables as there are lanes."""
    cdef Py_ssize_t i, j, k = tables.k
    cdef const lane* x
    cdef lane margin, scale, total = splat(0), least = splat(0)
    tables.counts, tables.n_tables = counts, min(n_left, <Py_ssize_t> LANES)
    if k * k <= HELD_CELLS:
        gather_rows(tables.cells, counts, k * k, k * k, tables.n_tables)
    fill_lanes(tables.columns, k, 0)
    for i in range(k):
        x, margin = table_row(tables, i), splat(0)
        for j in range(k):
            margin += x[j]
            tables.columns[j] += x[j]
            least = vmin(x[j], least)
        tables.rows[i] = margin
        total += margin
    scale = splat(1) / total
    for i in range(k):
        tables.rows[i] *= scale
        tables.columns[i] *= scale
    tables.total = total
    tables.status = where(is_finite(scale), splat(<int> OK), splat(<int> TOO_FEW))
    tables.status = where(less(least, splat(0)) | ~is_finite(total), splat(<int> INVALID), tables.status)


cdef inline mask is_ok(const Squares* tables) noexcept nogil:
    return equal(tables.status, splat(<int> OK))


cdef inline void undefined_unless(Squares* tables, mask exists) noexcept nogil:
    tables.status = where(is_ok(tables) & ~exists, splat(<int> UNDEFINED), tables.status)


cdef inline void write_status(uint8_t* status, const Squares* tables) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(tables.n_tables):
        status[i] = <uint8_t> get_lane(tables.status, i)
