"""Counting the transitions in sequences of whole-number codes, where -1 is a break."""

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memset

from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_flags
from common.runs cimport fill

ctypedef fused code_t:
    int8_t
    uint8_t
    int16_t
    int32_t
    int64_t

cdef enum:
    MARK_BLOCK = 512      # codes that are tested together for holding nothing new
    LEAST_PIECE = 500000  # rows of a lone episode that are worth a thread...
    ROWS_PER_CELL = 16    # ...if they also outweigh clearing and adding up a table of its own

MARK_COST = 0.7  # nanoseconds a code


def mark_work_size(Py_ssize_t n_marks):
    cdef Arena arena = counting_arena()
    take_flags(&arena, n_marks)
    return arena.used


cdef inline bint all_between(const code_t* codes, Py_ssize_t n, uint64_t low, uint64_t high) noexcept nogil:
    """By the signs of differences, which vectorises where a comparison of 64-bit integers does not."""
    cdef uint64_t signs = 0
    cdef Py_ssize_t i
    for i in range(n):
        signs |= (<uint64_t> codes[i] - low) | (high - <uint64_t> codes[i])
    return not signs >> 63


def mark_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const code_t[::1] codes, uint8_t[::1] seen):
    """Mark the values that occur. `seen` has a power of two of entries, and one more for any value outside them."""
    cdef Arena arena = open_arena(work)
    cdef uint8_t* own = take_flags(&arena, seen.shape[0])  # threads would fight over the lines of `seen`
    cdef const code_t* code = &codes[0]
    cdef uint64_t bits = 0, last = seen.shape[0] - 2
    cdef uint64_t low = 1, high = 0  # a run of values that are all marked
    cdef Py_ssize_t i, begin, end = start
    check_capacity(&arena)
    with nogil:
        memset(own, 0, seen.shape[0])
        while end < stop:
            begin, end = end, min(end + MARK_BLOCK, stop)
            if all_between(code + begin, end - begin, low, high):  # codes are mostly consecutive, and soon all seen
                continue
            for i in range(begin, end):
                own[code[i] & last] = 1
                bits |= <uint64_t> code[i]
            low = high = code[begin] & last
            while low > 0 and own[low - 1]:
                low -= 1
            while own[high + 1]:
                high += 1
        if bits > last:
            seen[last + 1] = 1
        for i in range(seen.shape[0]):
            if own[i]:
                seen[i] = 1


def most_pieces(Py_ssize_t n_rows, Py_ssize_t n_levels):
    """Into how many pieces a lone episode is worth cutting."""
    return n_rows // max(<Py_ssize_t> LEAST_PIECE, ROWS_PER_CELL * n_levels * n_levels)


def transitions_cost(double n_rows, double n_cells):
    """Of an episode with so many rows, and so many cells in its tables."""
    return 10 + 1.5 * n_rows + n_cells


def transitions_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const code_t[::1] codes,
                      const int64_t[::1] starts, const int64_t[::1] ends, const int64_t[::1] places, Py_ssize_t lag,
                      bint collapse, double[:, :, :, ::1] counts):
    """Episode k is ``codes[starts[k]:ends[k]]``, and a code's row and column are ``places[code]``.

    `counts` is (episodes, parts, levels, levels).
    """
    cdef Py_ssize_t k, part, n, parts = counts.shape[1], size = counts.shape[2]
    cdef Cursor first, cursor
    with nogil:
        for k in range(start, stop):
            first = Cursor(starts[k], ends[k], starts[k], 0, lag, size, &places[0])
            cursor, n = first, first.end - first.next
            fill(&counts[k, 0, 0, 0], parts * size * size, 0)
            if parts > 1:
                n = walk(&codes[0], &cursor, collapse, n, NULL)
                cursor = first
            for part in range(parts):
                walk(&codes[0], &cursor, collapse, n // parts + (part < n % parts), &counts[k, part, 0, 0])


cdef struct Cursor:
    Py_ssize_t next, end  # rows
    Py_ssize_t behind     # under `collapse`, a row of the next transition's antecedent
    Py_ssize_t unbroken   # codes since the last break
    Py_ssize_t lag, size
    const int64_t* places


cdef inline Py_ssize_t walk(const code_t* codes, Cursor* at, bint collapse, Py_ssize_t most,
                            double* table) noexcept nogil:
    """Go over up to `most` transitions, count them in `table` unless it is NULL, and give their number."""
    if collapse:
        return walk_runs(codes, at, most, table)
    return walk_rows(codes, at, most, table)


cdef inline Py_ssize_t walk_rows(const code_t* codes, Cursor* at, Py_ssize_t most, double* table) noexcept nogil:
    cdef Cursor c = at[0]
    cdef Py_ssize_t n = 0, count
    while c.next < c.end and n < most:
        if <int64_t> codes[c.next] < 0:
            c.unbroken, c.next = 0, c.next + 1
        elif c.unbroken < c.lag:
            c.unbroken, c.next = c.unbroken + 1, c.next + 1
        else:
            count = up_to_break(codes + c.next, min(c.end - c.next, most - n), c.lag, c.places, c.size, table)
            n, c.next = n + count, c.next + count
    at[0] = c
    return n


cdef inline Py_ssize_t up_to_break(const code_t* consequents, Py_ssize_t most, Py_ssize_t lag, const int64_t* places,
                                   Py_ssize_t size, double* table) noexcept nogil:
    cdef const code_t* antecedents = consequents - lag
    cdef Py_ssize_t i
    for i in range(most):
        if <int64_t> consequents[i] < 0:
            return i
        if table:
            table[places[antecedents[i]] * size + places[consequents[i]]] += 1
    return most


cdef inline Py_ssize_t walk_runs(const code_t* codes, Cursor* at, Py_ssize_t most, double* table) noexcept nogil:
    cdef Cursor c = at[0]
    cdef Py_ssize_t n = 0
    cdef code_t antecedent
    while c.next < c.end and n < most:
        if <int64_t> codes[c.next] < 0:
            c.unbroken, c.behind = 0, c.next + 1
        elif c.unbroken and codes[c.next] == codes[c.next - 1]:
            pass
        elif c.unbroken < c.lag:
            c.unbroken += 1
        else:
            n, antecedent = n + 1, codes[c.behind]
            if table:
                table[c.places[antecedent] * c.size + c.places[codes[c.next]]] += 1
            while codes[c.behind] == antecedent:
                c.behind += 1
        c.next += 1
    at[0] = c
    return n
