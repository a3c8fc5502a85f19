"""Tables drawn from Dirichlet distributions, as independent gamma variates, a draw in each lane.

The variates are Marsaglia and Tsang's (2000). Their normal and uniform numbers come from a pool that is made
once per call. A cell's stream and the number of the draw say where in the pool to read, so a table's draws
depend neither on its neighbours nor on the number of lanes.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.lanes cimport (LANES, any_lane, first_lanes, lane, less, load, mask, scatter_rows, splat, take_lanes,
                           vexp, vlog, vmax, where)

cdef enum:
    POOL = 1 << 14  # small enough for the cache, and several times the draws of one cell
    WIDEST = 8  # the most lanes, which may read this far past the pool's end
    STREAM_STRIDE = 6257  # odd, so that all streams start apart; near POOL / 2.618, so that the first few are far apart
    RETRY_STRIDE = 1021

POOL_SIZE = POOL
POOL_OVERLAP = WIDEST


cdef struct Pool:
    const double* normal
    const double* log_uniform  # accepts or rejects the normal number beside it
    const double* log_boost  # another, for shapes below 1


def needs(Py_ssize_t n_cells):
    """The nanoseconds that a drawn table takes, and the doubles of workspace."""
    cdef Arena arena = counting_arena()
    take_lanes(&arena, n_cells)
    return 10 * n_cells, arena.used


def draw_tables(double[::1] work, *, const double[:, ::1] pool, const double[:, ::1] shapes,
                const int64_t[:, ::1] streams, Py_ssize_t first_draw, double least, double[:, :, ::1] drawn):
    """Fill `drawn`, (tables, draws, cells). A cell of shape 0 stays empty, and the others get at least `least`.

    `pool` has a row for each field of Pool: POOL_SIZE numbers, and then its first POOL_OVERLAP again.
    """
    cdef Py_ssize_t table, c, first, position, n_draws = drawn.shape[1], n_cells = drawn.shape[2]
    cdef Arena arena = open_arena(work)
    cdef lane* cells = take_lanes(&arena, n_cells)
    check_capacity(&arena)
    cdef Pool numbers = Pool(&pool[0, 0], &pool[1, 0], &pool[2, 0])
    with nogil:
        for table in range(drawn.shape[0]):
            first = 0
            while first < n_draws:
                for c in range(n_cells):
                    cells[c] = splat(0)
                    if shapes[table, c] > 0:
                        position = streams[table, c] * STREAM_STRIDE + first_draw + first
                        cells[c] = vmax(gamma(&numbers, shapes[table, c], position), splat(least))
                scatter_rows(&drawn[table, first, 0], cells, n_cells, n_cells, min(<Py_ssize_t> LANES, n_draws - first))
                first += LANES


cdef inline lane gamma(const Pool* pool, double shape, Py_ssize_t position) noexcept nogil:
    cdef double centre = shape + (shape < 1) - 1.0 / 3, spread = 1 / sqrt(9 * centre)
    cdef Py_ssize_t at = position % POOL
    cdef lane normal, cube, found = splat(0)
    cdef mask accepted, waiting = first_lanes(LANES)
    while any_lane(waiting):
        normal = load(pool.normal + at)
        cube = 1.0 + spread * normal
        cube = cube * cube * cube
        accepted = less(load(pool.log_uniform + at), 0.5 * normal * normal + centre * (1.0 - cube + vlog(cube)))
        found = where(waiting, centre * cube, found)
        waiting &= ~accepted
        at = (at + RETRY_STRIDE) % POOL
    return found * vexp(load(pool.log_boost + position % POOL) * (1 / shape)) if shape < 1 else found
