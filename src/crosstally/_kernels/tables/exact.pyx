"""The exact test of independence in two-way tables, from random tables with the same margins.

A table is drawn cell by cell, each from its hypergeometric distribution given the cells before it
(Patefield, 1981). With the margins fixed, G2 is twice the sum of x log x, less a constant.
"""

from libc.math cimport exp, floor, lgamma, log
from libc.stdint cimport int64_t, uint64_t, uint8_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy

from common.arena cimport Arena, check_capacity, counting_arena, interrupted, open_arena, take_indices
from common.random cimport Random, random_stream, scramble, uniform
from common.runs cimport sum_of
from common.status cimport BOUNDARY, INVALID


cdef extern from *:
    const double HALF_LOG_TWO_PI "0.9189385332046727"
    # A draw ties with the table if it is within this share of it, per cell: a few roundings of each sum.
    const double TIE_PER_CELL "1e-15"
    const double NEGLIGIBLE "1e-20"  # a probability far below the steps between uniform numbers


cdef enum:
    TABULATED = 2048  # counts from here on take Stirling's series, which is then exact to rounding
    DRAWS_BETWEEN_CHECKS = 64  # of the request to stop

#: A draw takes time in proportion to the root of the total, and its probabilities lose digits as that grows.
MAX_TOTAL = 1_000_000_000

cdef double log_factorials[TABULATED]
cdef double x_log_xs[TABULATED]


cdef void tabulate() noexcept nogil:
    cdef Py_ssize_t n
    for n in range(TABULATED):
        log_factorials[n], x_log_xs[n] = lgamma(n + 1.0), n * log(n) if n else 0


tabulate()


cdef struct Margin:  # the positive totals, in rising order
    int64_t* totals
    Py_ssize_t n


cdef struct Workspace:
    Margin rows, columns
    int64_t* left  # of each column's total, during a draw


cdef Workspace lay_out(Arena* arena, Py_ssize_t n_rows, Py_ssize_t n_columns) noexcept nogil:
    return Workspace(Margin(take_indices(arena, n_rows), 0), Margin(take_indices(arena, n_columns), 0),
                     take_indices(arena, max(n_rows, n_columns)))


def plan(*, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t n_draws):
    """The runner's `cost`, `work` and `step`."""
    cdef Arena arena = counting_arena()
    lay_out(&arena, n_rows, n_columns)
    return {"cost": 25.0 * n_draws * max((n_rows - 1) * (n_columns - 1), 1), "work": arena.used, "step": 1}


def exact_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] tables,
                Py_ssize_t n_draws, uint64_t seed, double[::1] pvalue, uint8_t[::1] status):
    """`status` comes in as that of the fits. A table becomes INVALID unless its counts are whole, within MAX_TOTAL."""
    cdef Py_ssize_t k, n_rows = tables.shape[1], n_columns = tables.shape[2]
    cdef double most = MAX_TOTAL
    cdef Arena arena = open_arena(work)
    cdef Workspace space = lay_out(&arena, n_rows, n_columns)
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            if status[k] > BOUNDARY:
                continue
            if are_whole(&tables[k, 0, 0], n_rows * n_columns, most):
                pvalue[k] = exact_pvalue(&space, &tables[k, 0, 0], n_rows, n_columns, n_draws, seed, &arena)
            else:
                status[k] = INVALID


cdef bint are_whole(const double* counts, Py_ssize_t n, double most) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(n):
        if counts[c] != floor(counts[c]):
            return False
    return sum_of(counts, n) <= most


cdef double exact_pvalue(Workspace* space, const double* table, Py_ssize_t n_rows, Py_ssize_t n_columns,
                         Py_ssize_t n_draws, uint64_t seed, const Arena* arena) noexcept nogil:
    """The draws depend on the seed and the sorted margins alone, so neither the batch nor the order of the
    labels can change them.
    """
    cdef Py_ssize_t i, count = 0
    cdef double observed = 0
    read_margin(&space.rows, table, n_rows, n_columns, n_columns, 1)
    read_margin(&space.columns, table, n_columns, 1, n_rows, n_columns)
    cdef Margin rows = space.rows, columns = space.columns
    if min(rows.n, columns.n) < 2:
        return 1
    if signature(columns) < signature(rows):
        rows, columns = columns, rows
    for i in range(n_rows * n_columns):
        observed += x_log_x(<int64_t> table[i])
    observed *= 1 - TIE_PER_CELL * (rows.n * columns.n)
    cdef int64_t total = <int64_t> sum_of(table, n_rows * n_columns)
    cdef Random stream = random_stream(seed, scramble(signature(rows)) + signature(columns))
    for i in range(n_draws):
        if i % DRAWS_BETWEEN_CHECKS == 0 and interrupted(arena):
            break
        count += draw_table(rows, columns, total, space.left, &stream) >= observed
    return (1.0 + count) / (1.0 + n_draws)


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


cdef inline double draw_table(Margin rows, Margin columns, int64_t total, int64_t* left, Random* stream) noexcept nogil:
    """The sum of x log x over a random table. Its last row and column take what the others leave."""
    cdef Py_ssize_t i, j
    cdef int64_t wanted, pool, count
    cdef double found = 0
    memcpy(left, columns.totals, columns.n * sizeof(int64_t))
    for i in range(rows.n - 1):
        wanted, pool = rows.totals[i], total
        total -= wanted
        for j in range(columns.n):
            count = hypergeometric(stream, wanted, left[j], pool)
            pool -= left[j]
            wanted, left[j] = wanted - count, left[j] - count
            found += x_log_x(count)
            if not wanted:
                break
    for j in range(columns.n):
        found += x_log_x(left[j])
    return found


cdef inline int64_t hypergeometric(Random* stream, int64_t drawn, int64_t marked, int64_t pool) noexcept nogil:
    """The marked ones among `drawn` from `pool`, by inversion outwards from the mode."""
    cdef int64_t least = max(0, drawn + marked - pool), most = min(drawn, marked), spare = pool - marked - drawn
    if least == most:
        return least
    cdef int64_t low, high, mode = <int64_t> ((drawn + 1.0) * (marked + 1.0) / (pool + 2.0))
    mode = min(max(mode, least), most)
    cdef double rest, above, below
    cdef double peak = exp(log_choose(marked, mode) + log_choose(pool - marked, drawn - mode) - log_choose(pool, drawn))
    while True:  # again, if rounding left the probabilities short of the number drawn
        rest, low, high, above, below = uniform(stream) - peak, mode, mode, peak, peak
        if rest < 0:
            return mode
        while above > NEGLIGIBLE or below > NEGLIGIBLE:
            above *= <double> (drawn - high) * (marked - high) / ((high + 1.0) * (spare + high + 1.0))
            high += 1
            rest -= above
            if rest < 0:
                return high
            below *= <double> low * (spare + low) / ((drawn - low + 1.0) * (marked - low + 1.0))
            low -= 1
            rest -= below
            if rest < 0:
                return low


cdef inline double log_choose(int64_t n, int64_t k) noexcept nogil:
    return log_factorial(n) - log_factorial(k) - log_factorial(n - k)


cdef inline double log_factorial(int64_t n) noexcept nogil:
    if n < TABULATED:
        return log_factorials[n]
    cdef double x = n
    return (x + 0.5) * log(x) - x + HALF_LOG_TWO_PI + (1 - 1 / (30 * x * x)) / (12 * x)


cdef inline double x_log_x(int64_t n) noexcept nogil:
    return x_log_xs[n] if n < TABULATED else n * log(n)
