"""Generalised least squares with a known, block-diagonal covariance matrix. A lane holds a fit.

Each block is whitened and its rows are rotated into a triangle, so memory does not grow with the blocks.
"""

from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, interrupted, open_arena
from common.lanes cimport (
    LANES, equal, fill_lanes, first_lanes, gather_rows, holds, lane, lanes_cholesky, lanes_dot, lanes_solve_lower, less,
    mask, scatter_rows, set_lane, splat, store_first, take_lanes,
)
from common.status cimport OK, SINGULAR
from tables.givens cimport Triangle, clear_triangle, lay_out_triangle, rotate_in, solve_triangle


cdef extern from *:
    # A function's variance over what is left of it given the others. Past this, only rounding is left.
    const double MOST_INFLATION "1e12"


cdef struct Block:
    Py_ssize_t width, p
    lane* factor     # its covariance matrix, and then the Cholesky factor
    lane* design     # its rows of the design, column by column
    lane* responses
    lane* variances
    lane* unit       # a column of the identity, and then of the factor's inverse


cdef struct Workspace:
    Block block
    Triangle triangle
    lane* coef
    lane* cov


cdef Workspace lay_out(Arena* arena, Py_ssize_t width, Py_ssize_t p) noexcept nogil:
    cdef Block block = Block(width, p, take_lanes(arena, width * width), take_lanes(arena, width * p),
                             take_lanes(arena, width), take_lanes(arena, width), take_lanes(arena, width))
    return Workspace(block, lay_out_triangle(arena, p), take_lanes(arena, p), take_lanes(arena, p * p))


def plan(*, Py_ssize_t n_functions, Py_ssize_t width, Py_ssize_t p):
    """The runner's `cost` and `work`."""
    cdef Arena arena = counting_arena()
    lay_out(&arena, width, p)
    return {"cost": n_functions * (5 + (p + width) * (p + width) / 4.0), "work": arena.used}


def gls_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, ::1] values,
              const double[:, :, :, ::1] blocks, const double[:, :, ::1] designs, const double[:, ::1] offsets,
              const int64_t[::1] design_of, double[:, ::1] coef, double[:, :, ::1] cov, double[::1] statistic,
              uint8_t[::1] status, uint8_t[::1] singular_cov):
    """Fit k has the design and offset `design_of[k]`. `status` comes in as that of the values.

    `singular_cov` tells a SINGULAR fit whose covariance matrix is at fault from one whose design is.
    """
    cdef Py_ssize_t i, b, n, k = start, q = values.shape[1], width = blocks.shape[2], p = coef.shape[1]
    cdef Arena arena = open_arena(work)
    cdef Workspace space = lay_out(&arena, width, p)
    check_capacity(&arena)
    cdef mask definite, full
    with nogil:
        while k < stop:
            n, definite = min(<Py_ssize_t> LANES, stop - k), first_lanes(LANES)
            clear_triangle(&space.triangle)
            for b in range(blocks.shape[1]):
                if interrupted(&arena):
                    break
                gather_rows(space.block.factor, &blocks[k, b, 0, 0], q * width, width * width, n)
                gather_rows(space.block.responses, &values[k, b * width], q, width, n)
                gather_block(&space.block, &designs[0, b * width, 0], &offsets[0, b * width], q, &design_of[k], n)
                definite &= factor_block(&space.block)
                add_block(&space.block, &space.triangle)
            full = definite & solve_triangle(&space.triangle, space.coef, space.cov)
            scatter_rows(&coef[k, 0], space.coef, p, p, n)
            scatter_rows(&cov[k, 0, 0], space.cov, p * p, p * p, n)
            store_first(&statistic[k], space.triangle.residual if q > p else splat(0), n)
            for i in range(n):
                if status[k + i] == OK and not holds(full, i):
                    status[k + i], singular_cov[k + i] = SINGULAR, not holds(definite, i)
            k += LANES


cdef inline void gather_block(Block* block, const double* designs, const double* offsets, Py_ssize_t q,
                              const int64_t* design_of, Py_ssize_t n) noexcept nogil:
    """Load the block's rows of each lane's design, and take their offsets from the responses."""
    cdef Py_ssize_t i, j, place, row, p = block.p, width = block.width
    cdef lane* design = block.design
    cdef lane offset
    for i in range(width):
        row = design_of[0] * q + i
        offset = splat(offsets[row])
        for j in range(p):
            design[j * width + i] = splat(designs[row * p + j])
        for place in range(1, n):
            if design_of[place] != design_of[0]:
                row = design_of[place] * q + i
                set_lane(&offset, place, offsets[row])
                for j in range(p):
                    set_lane(design + j * width + i, place, designs[row * p + j])
        block.responses[i] -= offset


cdef inline mask factor_block(Block* block) noexcept nogil:
    """Say where the block is not singular: where no function is, up to rounding, fixed by the others.

    The pivots alone would miss it when the last function has a small part in the dependence.
    """
    cdef Py_ssize_t i, width = block.width
    cdef lane* variances = block.variances
    cdef lane* column = block.unit
    cdef mask full
    if width == 1:
        return equal(lanes_cholesky(block.factor, 1, 0), splat(1))
    for i in range(width):
        variances[i] = block.factor[i * width + i]
    full = equal(lanes_cholesky(block.factor, width, 0), splat(width))
    for i in range(width):
        fill_lanes(column, width, 0)
        column[i] = splat(1)
        lanes_solve_lower(block.factor, width, column)
        full &= less(variances[i] * lanes_dot(column, column, width), splat(MOST_INFLATION))
    return full


cdef inline void add_block(Block* block, Triangle* triangle) noexcept nogil:
    """Whiten the block's rows, and rotate them in."""
    cdef Py_ssize_t i, j, p = block.p, width = block.width
    cdef lane* design = block.design
    lanes_solve_lower(block.factor, width, block.responses)
    for j in range(p):
        lanes_solve_lower(block.factor, width, design + j * width)
        triangle.squares[j] += lanes_dot(design + j * width, design + j * width, width)
    for i in range(width):
        for j in range(p):
            triangle.row[j] = design[j * width + i]
        triangle.row[p] = block.responses[i]
        rotate_in(triangle)
