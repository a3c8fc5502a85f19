"""One read of a response, about a centre, into y'Wy, X'Wy and Z'Wy.

Where a design is too large for the cache, several responses share a pass over it. Each sum has the same terms in the
same order whatever their number, so a response gets the same bits as it does alone.
"""

from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles
from common.lanes cimport LANES, fill_lanes, lane, lane_sum, load_first, take_lanes
from common.runs cimport fill
from mixed.design cimport MAX_COMPONENTS, Design, fixed_column

cdef enum:
    AHEAD = 4         # responses in a pass
    ACCUMULATORS = 8  # responses times columns of X in the inner loop: half the registers, and enough to fill the pipes
    TILE = 768        # rows, of which that many responses stay in the nearest cache
    LARGE_X = 100000  # entries; a smaller X is as quick to read again
    CENTRE_ROWS = 8   # their mean is near enough to the response's, even with an outlier among them


cdef struct LevelSum:  # of the response times a column
    const int64_t* level
    const double* value  # NULL for ones
    Py_ssize_t first     # its place in `on_z`


cdef struct Sums:  # of one response
    double centre, squares
    double* on_x
    double* on_z


cdef struct Summer:
    # IN, for each design:
    const Design* design
    bint centred
    Py_ssize_t n_level_sums, length  # the second of `on_z`
    LevelSum level_sums[MAX_COMPONENTS]
    const double* upcoming[AHEAD]    # IN: the response in hand and those after it on its design; NULL past the last
    const double* summed[AHEAD]      # whose `sums` are held
    Sums sums[AHEAD]
    lane* on_columns                 # by column of X and response
    lane* tile                       # W(y - centre), response after response


cdef inline bint is_worth_looking_ahead(Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    return n * p > LARGE_X


cdef inline void lay_out_summer(Arena* arena, Summer* summer, const Design* design, Py_ssize_t p,
                                Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t r
    summer.design = design
    summer.on_columns, summer.tile = take_lanes(arena, AHEAD * p), take_lanes(arena, AHEAD * TILE // LANES)
    for r in range(AHEAD):
        summer.sums[r].on_x, summer.sums[r].on_z = take_doubles(arena, p), take_doubles(arena, length)


cdef inline void forget_responses(Summer* summer) noexcept nogil:
    cdef Py_ssize_t r
    for r in range(AHEAD):
        summer.summed[r] = NULL


cdef inline const Sums* sum_alone(Summer* summer, const double* y) noexcept nogil:
    forget_responses(summer)
    sum_responses(summer, &y, NULL, 1)
    return &summer.sums[0]


cdef inline const Sums* sum_ahead(Summer* summer, const double* offset) noexcept nogil:
    """The response in hand, as given, on a design that has all its rows. NULL if it is to be summed alone."""
    cdef Py_ssize_t r
    for r in range(AHEAD):
        if summer.summed[r] == summer.upcoming[0]:
            return &summer.sums[r]
    if not summer.upcoming[AHEAD - 1]:
        return NULL
    sum_responses(summer, summer.upcoming, offset, AHEAD)
    for r in range(AHEAD):
        summer.summed[r] = summer.upcoming[r]
    return &summer.sums[0]


cdef inline void sum_responses(Summer* summer, const double** y, const double* offset, Py_ssize_t count) noexcept nogil:
    cdef const Design* design = summer.design
    cdef Py_ssize_t i, j, r, begin, rows, n = design.n, first = min(n, <Py_ssize_t> CENTRE_ROWS)
    cdef lane squares[AHEAD]
    cdef double total
    fill_lanes(squares, AHEAD, 0)
    fill_lanes(summer.on_columns, count * design.p, 0)
    for r in range(count):
        total = 0
        for i in range(first if summer.centred else 0):
            total += y[r][i] - (offset[i] if offset else 0)
        summer.sums[r].centre = total / first
        fill(summer.sums[r].on_z, summer.length, 0)
    for begin from 0 <= begin < n by TILE:
        rows = min(<Py_ssize_t> TILE, n - begin)
        if count == 1:  # each count is a constant in its own copy of the loops
            sum_tile(summer, y, offset, begin, rows, squares, 1)
        else:
            sum_tile(summer, y, offset, begin, rows, squares, AHEAD)
    for r in range(count):
        summer.sums[r].squares = lane_sum(squares[r])
        for j in range(design.p):
            summer.sums[r].on_x[j] = lane_sum(summer.on_columns[j * count + r])


cdef inline void sum_tile(Summer* summer, const double** y, const double* offset, Py_ssize_t begin, Py_ssize_t rows,
                          lane* squares, Py_ssize_t count) noexcept nogil:
    cdef const Design* design = summer.design
    cdef Py_ssize_t i, j, r, at, length = (rows + LANES - 1) // LANES, width = ACCUMULATORS // count
    cdef Py_ssize_t whole = design.p - design.p % width
    cdef lane centred, weighted
    for i in range(length):
        at = begin + i * LANES
        for r in range(count):
            centred = load_first(y[r] + at, design.n - at, 0)
            if offset:
                centred -= load_first(offset + at, design.n - at, 0)
            centred -= summer.sums[r].centre
            summer.tile[r * (TILE // LANES) + i] = weighted = (<const lane*> (design.weight + at))[0] * centred
            squares[r] += weighted * centred
    for j from 0 <= j < whole by width:
        add_columns(summer, j, begin, length, count, width)
    for j in range(whole, design.p):
        add_columns(summer, j, begin, length, count, 1)
    for j in range(summer.n_level_sums):
        add_levels(summer, summer.level_sums[j], begin, rows, count)


cdef inline void add_columns(Summer* summer, Py_ssize_t j, Py_ssize_t begin, Py_ssize_t length, Py_ssize_t count,
                             Py_ssize_t width) noexcept nogil:
    """To the sums of `width` columns of X, from j on."""
    cdef const lane* x = <const lane*> (fixed_column(summer.design, j) + begin)
    cdef const lane* tile = summer.tile
    cdef lane totals[ACCUMULATORS]
    cdef Py_ssize_t i, c, r, step = summer.design.stride // LANES
    for r in range(width * count):
        totals[r] = summer.on_columns[j * count + r]
    for i in range(length):
        for c in range(width):
            for r in range(count):
                totals[c * count + r] += tile[r * (TILE // LANES) + i] * x[c * step + i]
    for r in range(width * count):
        summer.on_columns[j * count + r] = totals[r]


cdef inline void add_levels(Summer* summer, LevelSum column, Py_ssize_t begin, Py_ssize_t rows,
                            Py_ssize_t count) noexcept nogil:
    cdef const double* tile = <const double*> summer.tile
    cdef Py_ssize_t i, r, place
    cdef double value
    for i in range(rows):
        place, value = column.first + column.level[begin + i], column.value[begin + i] if column.value else 1
        for r in range(count):
            summer.sums[r].on_z[place] += value * tile[r * TILE + i]
