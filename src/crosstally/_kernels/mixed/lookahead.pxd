"""X'Wy for several responses in one pass, where they share an X that is too large for the cache.

Each sum has the terms and the order of `measure_response`, so a response gets the same bits as it does alone.
"""

from common.arena cimport Arena
from common.lanes cimport LANES, fill_lanes, lane, lane_sum, load_first, take_lanes
from mixed.design cimport Design, fixed_column
from mixed.standard_form cimport CENTRE_ROWS, Units, centre_of

cdef enum:
    AHEAD = 4         # responses in a pass; with two columns at a time, their sums fill half the registers
    TILE = 768        # rows, of which that many responses stay in the nearest cache
    LARGE_X = 100000  # entries; a smaller X is as quick to read again


cdef struct Lookahead:
    const double* upcoming[AHEAD]  # IN: the response in hand and those after it on its design; NULL past the last
    const double* summed[AHEAD]    # whose sums are held
    lane* sums                     # AHEAD for each column
    lane* tile


cdef inline bint is_worth_looking_ahead(Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    return n * p > LARGE_X and n >= CENTRE_ROWS


cdef inline void lay_out_lookahead(Arena* arena, Lookahead* ahead, Py_ssize_t p) noexcept nogil:
    ahead.sums, ahead.tile = take_lanes(arena, AHEAD * p), take_lanes(arena, AHEAD * TILE // LANES)


cdef inline void forget_responses(Lookahead* ahead) noexcept nogil:
    cdef Py_ssize_t r
    for r in range(AHEAD):
        ahead.summed[r] = NULL


cdef inline bint project_ahead(Lookahead* ahead, const Design* design, const Units* units, const double* offset,
                               double* on_x) noexcept nogil:
    """For the response in hand, on a design that has all its rows. False if it is left to be done alone."""
    cdef Py_ssize_t j, r = 0
    while r < AHEAD and ahead.summed[r] != ahead.upcoming[0]:
        r += 1
    if r == AHEAD:
        if not ahead.upcoming[AHEAD - 1]:
            return False
        sum_upcoming(ahead, design, units, offset)
        r = 0
    for j in range(design.p):
        on_x[j] = lane_sum(ahead.sums[j * AHEAD + r])
    return True


cdef inline void sum_upcoming(Lookahead* ahead, const Design* design, const Units* units,
                              const double* offset) noexcept nogil:
    cdef double centres[AHEAD]
    cdef double first[CENTRE_ROWS]
    cdef Py_ssize_t i, j, r, at, begin, length, n = design.n
    cdef lane values
    for r in range(AHEAD):
        for i in range(CENTRE_ROWS):
            first[i] = ahead.upcoming[r][i] - (offset[i] if offset else 0)
        centres[r], ahead.summed[r] = centre_of(units, first, n), ahead.upcoming[r]
    fill_lanes(ahead.sums, AHEAD * design.p, 0)
    for begin from 0 <= begin < n by TILE:
        length = (min(<Py_ssize_t> TILE, n - begin) + LANES - 1) // LANES
        for r in range(AHEAD):
            for i in range(length):
                at = begin + i * LANES
                values = load_first(ahead.upcoming[r] + at, n - at, 0)
                if offset:
                    values -= load_first(offset + at, n - at, 0)
                ahead.tile[i * AHEAD + r] = (<const lane*> (design.weight + at))[0] * (values - centres[r])
        for j from 0 <= j < design.p - 1 by 2:
            add_tile(ahead, design, j, begin, length, 2)
        if design.p % 2:
            add_tile(ahead, design, design.p - 1, begin, length, 1)


cdef inline void add_tile(Lookahead* ahead, const Design* design, Py_ssize_t j, Py_ssize_t begin, Py_ssize_t length,
                          Py_ssize_t width) noexcept nogil:
    """To the sums of `width` columns from j on."""
    cdef const lane* x = <const lane*> (fixed_column(design, j) + begin)
    cdef const lane* tile = ahead.tile
    cdef lane sums[2 * AHEAD]
    cdef Py_ssize_t i, c, r, step = design.stride // LANES
    for r in range(width * AHEAD):
        sums[r] = ahead.sums[j * AHEAD + r]
    for i in range(length):
        for c in range(width):
            for r in range(AHEAD):
                sums[c * AHEAD + r] += tile[i * AHEAD + r] * x[c * step + i]
    for r in range(width * AHEAD):
        ahead.sums[j * AHEAD + r] = sums[r]
