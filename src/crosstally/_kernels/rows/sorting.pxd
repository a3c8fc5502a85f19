"""Stable sorting of rows by whole-number codes.

A counting sort lists code c's rows at places [start[c], start[c + 1]); `start` has n_codes + 1 entries. To move
something other than row numbers, call `open_runs`, and then `next_place` for each row in turn.
"""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

ctypedef fused code_t:
    int32_t
    int64_t

ctypedef fused place_t:
    int32_t
    int64_t

cdef enum:
    LEAST_DIGIT_BITS = 8  # of the radix sort: fewer would add passes, and save little clearing


cdef inline void counts_to_cursors(place_t* start, Py_ssize_t n_codes, Py_ssize_t first) noexcept nogil:
    """start[c + 1] comes in as the count of code c. The runs will begin at the place `first`."""
    cdef Py_ssize_t c, count
    start[0] = <place_t> first
    for c in range(1, n_codes + 1):
        count, start[c] = start[c], <place_t> first
        first += count


cdef inline Py_ssize_t next_place(place_t* start, Py_ssize_t code) noexcept nogil:
    """Where the next row with this code goes. `start` is final once every row has had its place."""
    start[code + 1] += 1
    return start[code + 1] - 1


cdef inline void open_runs(const code_t* codes, Py_ssize_t n, Py_ssize_t n_codes, Py_ssize_t first,
                           place_t* start) noexcept nogil:
    """Count the codes, for `next_place`. A code of -1 is missing, and gets no place."""
    cdef Py_ssize_t i
    memset(start, 0, (n_codes + 1) * sizeof(place_t))
    for i in range(n):
        start[codes[i] + 1] += 1
    counts_to_cursors(start, n_codes, first)


cdef inline void sort_by_code(const code_t* codes, Py_ssize_t n, Py_ssize_t n_codes, Py_ssize_t first,
                              place_t* start, place_t* members) noexcept nogil:
    """List the rows of code c in members[start[c]:start[c + 1]], where start[0] is `first`."""
    cdef Py_ssize_t i
    open_runs(codes, n, n_codes, first, start)
    for i in range(n):
        if codes[i] >= 0:
            members[next_place(start, codes[i])] = <place_t> i


cdef inline Py_ssize_t radix_room(Py_ssize_t n) noexcept nogil:
    """The entries of `counts` that `sort_by_key` needs."""
    return max(n, 1 << LEAST_DIGIT_BITS) + 1


cdef inline void sort_by_key(const int64_t* keys, Py_ssize_t n, place_t* order, place_t* spare,
                             place_t* counts) noexcept nogil:
    """Sort `order`, a permutation of the n rows, by keys that may lie far apart, though by less than 2^62.

    A radix sort, with digits as wide as keeps the counts no more numerous than the rows. `spare` has n entries.
    """
    cdef Py_ssize_t i = 1, n_digits
    cdef int bits = LEAST_DIGIT_BITS, shift = 0
    while i < n and keys[order[i - 1]] <= keys[order[i]]:
        i += 1
    if i >= n:
        return
    cdef int64_t low = keys[0], high = keys[0], one = 1
    for i in range(n):
        low, high = min(low, keys[i]), max(high, keys[i])
    while one << (bits + 1) <= n:
        bits += 1
    cdef int64_t last_digit = (one << bits) - 1
    while shift < 63 and (high - low) >> shift:
        n_digits = min((high - low) >> shift, last_digit) + 1
        memset(counts, 0, (n_digits + 1) * sizeof(place_t))
        for i in range(n):
            spare[i] = order[i]
            counts[((keys[i] - low) >> shift & last_digit) + 1] += 1
        counts_to_cursors(counts, n_digits, 0)
        for i in range(n):
            order[next_place(counts, (keys[spare[i]] - low) >> shift & last_digit)] = spare[i]
        shift += bits
