"""Sums of outer products, gathered a tile of rows at a time."""

from common.arena cimport Arena
from common.lanes cimport LANES, fill_lanes, lane, take_lanes
from gee.slots cimport TILE, Slots, load_row
from linalg.products cimport NARROW, add_lower, add_narrow_products, add_products
from rows.reader cimport DOUBLES_PER_LINE, prefetch


cdef enum:
    CACHED_VALUES = 1048576  # a larger design comes from memory in each pass, and is asked for ahead of its use
    MOST_AHEAD = 512         # slots


cdef struct Tile:
    Py_ssize_t width, filled
    lane* rows
    lane* weighted  # each row times its weight; `rows` itself in a tile without weights
    lane* products  # the lower triangle of rows' weighted, over the rows that were flushed


cdef inline void lay_out_tile(Arena* arena, Py_ssize_t width, bint weighted, Tile* tile) noexcept nogil:
    tile.rows, tile.products = take_lanes(arena, TILE * width), take_lanes(arena, width * width)
    tile.weighted = take_lanes(arena, TILE * width) if weighted else tile.rows


cdef inline void clear_tile(Tile* tile, Py_ssize_t width) noexcept nogil:
    tile.width, tile.filled = width, 0
    fill_lanes(tile.products, width * width, 0)


cdef inline void flush_tile(Tile* tile) noexcept nogil:
    if tile.filled:
        add_products(tile.products, tile.rows, tile.weighted, tile.filled, tile.width)
    tile.filled = 0


cdef inline Py_ssize_t next_row(Tile* tile) noexcept nogil:
    """Where in `rows` the next one goes."""
    if tile.filled == TILE:
        flush_tile(tile)
    tile.filled += 1
    return (tile.filled - 1) * tile.width


cdef inline lane* next_zeros(Tile* tile) noexcept nogil:
    cdef lane* row = tile.rows + next_row(tile)
    fill_lanes(row, tile.width, 0)
    return row


cdef inline void add_tile(double* sums, Tile* tile) noexcept nogil:
    """Add the products of all its rows to a lower triangle."""
    flush_tile(tile)
    add_lower(sums, tile.products, tile.width)


cdef inline void add_information(Tile* tile, const Slots* v, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """As `add_independent`, where the residuals' row of the products is not wanted."""
    if v.p <= NARROW:
        add_narrow_products(tile.products, v.x + begin, v.stride, v.slope + begin, NULL, end - begin, v.p)
    else:
        add_independent(tile, v, begin, end)


cdef inline void add_independent(Tile* tile, const Slots* slots, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Add the rows of the slots [begin, end), as they are, to an empty tile's products."""
    cdef Slots v = slots[0]
    cdef Py_ssize_t i, j, slot, count, ahead = min(end - begin, <Py_ssize_t> MOST_AHEAD)
    cdef bint large = v.p * v.stride > CACHED_VALUES
    cdef lane* rows = tile.rows
    if v.p <= NARROW:
        add_narrow_products(tile.products, v.x + begin, v.stride, v.slope + begin, v.residual + begin, end - begin, v.p)
        return
    for slot from begin <= slot < end by TILE * LANES:
        count = min(<Py_ssize_t> TILE, (end - slot + LANES - 1) // LANES)
        for i in range(count):
            load_row(&v, slot + i * LANES, end - slot - i * LANES, rows + i * (v.p + 1))
            if large and i * LANES % DOUBLES_PER_LINE == 0:
                for j in range(v.p):
                    prefetch(v.x, (j * v.stride + slot + i * LANES + ahead) * sizeof(double))
        add_products(tile.products, rows, rows, count, v.p + 1)
