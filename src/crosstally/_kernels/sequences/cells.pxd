"""The statistics of each cell of a transition table against the rest."""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint8_t

from common.arena cimport Arena, take_doubles
from common.lanes cimport LANES, lane, load_first, recip, store_first, vlog, vsqrt
from common.status cimport INVALID, OK, TOO_FEW, Status


cdef struct Collapsed:  # each cell's 2 x 2 table [[a, b], [c, d]], for a run of cells
    Py_ssize_t n
    double* a       # the cell
    double* b       # the rest of its row
    double* c       # the rest of its column
    double* d
    double* sum_a   # by column, over the rows passed so far
    double* sum_b


cdef struct Statistics:
    double* probability
    double* sackett
    double* allison_liker
    double* expected
    double* adjusted
    double* log_odds
    double* yule


cdef inline Collapsed lay_out_collapsed(Arena* arena, Py_ssize_t n_cells, Py_ssize_t columns) noexcept nogil:
    return Collapsed(0, take_doubles(arena, n_cells), take_doubles(arena, n_cells), take_doubles(arena, n_cells),
                     take_doubles(arena, n_cells), take_doubles(arena, columns), take_doubles(arena, columns))


cdef inline void add_other_rows(const Collapsed* run, Py_ssize_t rows, Py_ssize_t columns,
                                bint upwards) noexcept nogil:
    """Set c and d to the sums over the rows above each cell, or `upwards` add those below it."""
    cdef Py_ssize_t i, j, at
    for j in range(columns):
        run.sum_a[j] = run.sum_b[j] = 0
    for i in range(rows):
        at = run.n + (rows - 1 - i if upwards else i) * columns
        for j in range(columns):
            run.c[at + j] = run.c[at + j] + run.sum_a[j] if upwards else run.sum_a[j]
            run.d[at + j] = run.d[at + j] + run.sum_b[j] if upwards else run.sum_b[j]
            run.sum_a[j] += run.a[at + j]
            run.sum_b[j] += run.b[at + j]


cdef inline Status collapse_cells(const double* table, const uint8_t* excluded, Py_ssize_t rows, Py_ssize_t columns,
                                  Collapsed* run) noexcept nogil:
    """Add a table's cells to the run.

    Each rest is the sum before a cell plus that after it. Taking the cell off a total would blur its zeros.
    """
    cdef Py_ssize_t i, at, cells = rows * columns
    cdef double* a = run.a + run.n
    cdef double* b = run.b + run.n
    cdef double running, total = 0
    cdef bint valid = True
    for i in range(rows):
        running = 0
        for at in range(i * columns, (i + 1) * columns):
            valid &= table[at] >= 0 and table[at] < INFINITY
            a[at], b[at] = 0 if excluded and excluded[at] else table[at], running
            running += a[at]
        total, running = total + running, 0
        for at in range((i + 1) * columns - 1, i * columns - 1, -1):
            b[at] += running
            running += a[at]
    add_other_rows(run, rows, columns, False)
    add_other_rows(run, rows, columns, True)
    run.n += cells
    for at in range(cells if excluded else 0):
        if excluded[at]:
            a[at] = NAN
    if not (valid and total < INFINITY):
        return INVALID
    return OK if total > 0 else TOO_FEW


cdef inline void finish_cells(const Collapsed* run, Statistics out, Py_ssize_t first) noexcept nogil:
    """Write the statistics of the run, from the cell `first` on."""
    cdef Py_ssize_t i, at, n
    cdef lane a, b, c, d, share, concordant, discordant, sackett, adjusted
    for i from 0 <= i < run.n by LANES:
        at, n = first + i, run.n - i
        a, b = load_first(run.a + i, n, 1), load_first(run.b + i, n, 1)
        c, d = load_first(run.c + i, n, 1), load_first(run.d + i, n, 1)
        share, concordant, discordant = recip((a + b) + (c + d)), a * d, b * c
        # The count less its expectation is (ad - bc) / n.
        sackett = (concordant - discordant) * share * recip(vsqrt((a + b) * ((a + c) * share) * ((b + d) * share)))
        adjusted = sackett * recip(vsqrt((c + d) * share))
        store_first(out.probability + at, a / (a + b), n)
        store_first(out.sackett + at, sackett, n)
        store_first(out.allison_liker + at, adjusted, n)
        store_first(out.expected + at, (a + b) * share * (a + c), n)
        store_first(out.adjusted + at, adjusted, n)
        store_first(out.log_odds + at, vlog((a + 0.5) * (d + 0.5) * recip((b + 0.5) * (c + 0.5))), n)
        store_first(out.yule + at, (concordant - discordant) / (concordant + discordant), n)
