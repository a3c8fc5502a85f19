"""The exact test of independence in two-way tables, from random tables with the same margins.

A table is drawn cell by cell, each from its hypergeometric distribution given the cells before it
(Patefield, 1981). With the margins fixed, G2 is twice the sum of x log x, less a constant.

Draws that agree so far are carried together: a multinomial shares them out among the next cell's values. That
gives the count the same distribution as separate draws do, and in a small table takes a fraction of the time.
"""

from libc.math cimport floor, pow
from libc.stdint cimport int64_t, uint64_t, uint8_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy

from common.arena cimport Arena, check_capacity, counting_arena, interrupted, open_arena, take_indices
from common.random cimport Random, random_stream, scramble
from common.runs cimport sum_of
from common.status cimport BOUNDARY, INVALID
from tables.discrete cimport Logs, Walk, binomial, hypergeometric, tabulate_logs, walk_from_mode, widen, x_log_x


cdef extern from *:
    # A draw ties with the table if it is within this share of it, per cell: a few roundings of each sum.
    const double TIE_PER_CELL "1e-15"


cdef enum:
    FEWEST_TOGETHER = 24  # fewer draws are made sooner one by one than shared out
    DEEPEST = 64          # cells that draws are carried together over, which bounds the recursion

#: A draw takes time in proportion to the root of the total, and its probabilities lose digits as that grows.
MAX_TOTAL = 1_000_000_000

cdef Logs logs
tabulate_logs(&logs)


cdef struct Margin:  # the positive totals, in rising order
    int64_t* totals
    Py_ssize_t n


cdef struct Draws:
    Margin rows, columns
    int64_t* left       # of each column's total, for the draws that are carried together
    int64_t* own_left   # the same for one draw
    double observed     # the table's own sum of x log x, less what counts as a tie
    Random stream
    const Arena* arena


cdef struct Place:  # the next cell to draw
    Py_ssize_t row, column
    int64_t wanted  # of this row's total
    int64_t pool    # left in this column and the later ones
    int64_t later   # in the later rows
    double sum      # of x log x so far


cdef Draws lay_out(Arena* arena, Py_ssize_t n_rows, Py_ssize_t n_columns) noexcept nogil:
    cdef Py_ssize_t longest = max(n_rows, n_columns)
    return Draws(Margin(take_indices(arena, n_rows), 0), Margin(take_indices(arena, n_columns), 0),
                 take_indices(arena, longest), take_indices(arena, longest), 0, Random(0), arena)


def plan(*, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t n_draws):
    """The runner's `cost`, `work` and `step`."""
    cdef Arena arena = counting_arena()
    lay_out(&arena, n_rows, n_columns)
    cdef double cells = max((n_rows - 1) * (n_columns - 1), 1)
    return {"cost": cells * min(40.0 * n_draws, 1000 * pow(4, cells)), "work": arena.used, "step": 1}


def exact_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] tables,
                Py_ssize_t n_draws, uint64_t seed, double[::1] pvalue, uint8_t[::1] status):
    """`status` comes in as that of the fits. A table becomes INVALID unless its counts are whole, within MAX_TOTAL."""
    cdef Py_ssize_t k, n_rows = tables.shape[1], n_columns = tables.shape[2]
    cdef double most = MAX_TOTAL
    cdef Arena arena = open_arena(work)
    cdef Draws draws = lay_out(&arena, n_rows, n_columns)
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            if status[k] > BOUNDARY:
                continue
            if are_whole(&tables[k, 0, 0], n_rows * n_columns, most):
                pvalue[k] = exact_pvalue(draws, &tables[k, 0, 0], n_rows, n_columns, n_draws, seed)
            else:
                status[k] = INVALID


cdef bint are_whole(const double* counts, Py_ssize_t n, double most) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(n):
        if counts[c] != floor(counts[c]):
            return False
    return sum_of(counts, n) <= most


cdef double exact_pvalue(Draws draws, const double* table, Py_ssize_t n_rows, Py_ssize_t n_columns,
                         Py_ssize_t n_draws, uint64_t seed) noexcept nogil:
    """The draws depend on the seed and the sorted margins alone, so neither the batch nor the order of the
    labels can change them.
    """
    cdef Py_ssize_t c
    read_margin(&draws.rows, table, n_rows, n_columns, n_columns, 1)
    read_margin(&draws.columns, table, n_columns, 1, n_rows, n_columns)
    if min(draws.rows.n, draws.columns.n) < 2:
        return 1
    if signature(draws.columns) < signature(draws.rows):
        draws.rows, draws.columns = draws.columns, draws.rows
    for c in range(n_rows * n_columns):
        draws.observed += x_log_x(&logs, <int64_t> table[c])
    draws.observed *= 1 - TIE_PER_CELL * (draws.rows.n * draws.columns.n)
    draws.stream = random_stream(seed, scramble(signature(draws.rows)) + signature(draws.columns))
    memcpy(draws.left, draws.columns.totals, draws.columns.n * sizeof(int64_t))
    cdef int64_t first = draws.rows.totals[0], total = <int64_t> sum_of(table, n_rows * n_columns)
    return (1.0 + count_extreme(&draws, Place(0, 0, first, total, total - first, 0), n_draws, 0)) / (1.0 + n_draws)


cdef void read_margin(Margin* margin, const double* table, Py_ssize_t n, Py_ssize_t along, Py_ssize_t n_other,
                      Py_ssize_t across) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef int64_t total
    margin.n = 0
    for i in range(n):
        total = 0
        for j in range(n_other):
            total += <int64_t> table[i * along + j * across]
        if total:
            margin.totals[margin.n] = total
            margin.n += 1
    qsort(margin.totals, margin.n, sizeof(int64_t), compare_totals)


cdef int compare_totals(const void* first, const void* second) noexcept nogil:
    cdef int64_t a = (<const int64_t*> first)[0], b = (<const int64_t*> second)[0]
    return (a > b) - (a < b)


cdef uint64_t signature(Margin margin) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t mixed = 0
    for i in range(margin.n):
        mixed = scramble(mixed + <uint64_t> margin.totals[i])
    return mixed


cdef inline Place fill_cell(Margin rows, Place at, int64_t* left, int64_t count) noexcept nogil:
    """Put `count` in the cell, and move to the next one whose row has anything left."""
    at.sum += x_log_x(&logs, count)
    at.wanted, at.pool = at.wanted - count, at.pool - left[at.column]
    left[at.column] -= count
    at.column += 1
    if at.wanted:
        return at
    cdef int64_t wanted = rows.totals[at.row + 1]
    return Place(at.row + 1, 0, wanted, at.later, at.later - wanted, at.sum)


cdef inline bint finish_alone(Draws* draws, Place at) noexcept nogil:
    """Draw the rest of one table, and say whether it is as extreme. Its last row takes what the others leave."""
    cdef Py_ssize_t j
    cdef int64_t* left = draws.own_left
    memcpy(left, draws.left, draws.columns.n * sizeof(int64_t))
    while at.later:
        at = fill_cell(draws.rows, at, left, hypergeometric(&logs, &draws.stream, at.wanted, left[at.column], at.pool))
    for j in range(draws.columns.n):
        at.sum += x_log_x(&logs, left[j])
    return at.sum >= draws.observed


cdef int64_t count_extreme(Draws* draws, Place at, int64_t n, int depth) noexcept nogil:
    """How many of n draws that agree up to this cell end at least as extreme as the table."""
    cdef int64_t count = 0
    cdef double unused = 1  # of the cell's probability
    cdef Walk walk
    if not at.later:
        return n * finish_alone(draws, at)
    if n >= FEWEST_TOGETHER and depth < DEEPEST:
        walk = walk_from_mode(&logs, at.wanted, draws.left[at.column], at.pool)
        count += count_with_value(draws, at, <int64_t> walk.high, walk.above, &unused, &n, depth)
        while n and widen(&walk) and not interrupted(draws.arena):
            count += count_with_value(draws, at, <int64_t> walk.high, walk.above, &unused, &n, depth)
            count += count_with_value(draws, at, <int64_t> walk.low, walk.below, &unused, &n, depth)
    while n and not interrupted(draws.arena):  # after a sharing out, only what rounding left over
        count += finish_alone(draws, at)
        n -= 1
    return count


cdef inline int64_t count_with_value(Draws* draws, Place at, int64_t value, double chance, double* unused,
                                     int64_t* n, int depth) noexcept nogil:
    """Give this value of the cell its share of the n draws that are left, and count the extreme ones among them."""
    if not (n[0] and chance > 0):
        return 0
    cdef int64_t count, share = binomial(&logs, &draws.stream, n[0], chance / max(unused[0], chance))
    n[0], unused[0] = n[0] - share, unused[0] - chance
    if not share:
        return 0
    count = count_extreme(draws, fill_cell(draws.rows, at, draws.left, value), share, depth + 1)
    draws.left[at.column] += value
    return count
