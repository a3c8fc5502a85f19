"""Each fit's rows in order of subject and wave.

Positions within one fit are 32-bit, which halves what a result keeps; the caller checks the limit.
"""

from libc.stdint cimport int32_t

from common.base cimport *


cdef struct Scratch:
    int32_t* spare
    int32_t* rank    # each row's wave
    int32_t* counts


cdef Scratch lay_out(Arena* arena, Py_ssize_t n) noexcept nogil:
    return Scratch(
        <int32_t*> take(arena, n, sizeof(int32_t)),
        <int32_t*> take(arena, n, sizeof(int32_t)),
        <int32_t*> take(arena, max(n, 256) + 1, sizeof(int32_t)),
    )


def work_size(Py_ssize_t n):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, n)
    return arena.used


def order_chunk(const int64_t[::1] groups, const int64_t[::1] group_starts, const int64_t[::1] times,
                const int64_t[::1] time_starts, const int64_t[::1] offsets, Py_ssize_t most_rows,
                int32_t[::1] order, int32_t[::1] subject, int32_t[::1] wave, int64_t[:, ::1] extent,
                double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Fit k fills [offsets[k], offsets[k + 1]) with its sorted rows, and their subjects and waves (-1 if missing).

    `times` may be None. `extent[k]` is the fit's subjects, the most rows that one has, and its waves.
    """
    cdef Py_ssize_t k, at
    cdef bint timed = times is not None
    cdef Arena arena = arena_on(&work[0])
    cdef Scratch scratch = lay_out(&arena, most_rows)
    with nogil:
        for k in range(start, stop):
            at = offsets[k]
            order_rows(&groups[group_starts[k]], &times[time_starts[k]] if timed else NULL, offsets[k + 1] - at,
                       &scratch, &order[at], &subject[at], &wave[at], &extent[k, 0])


cdef void order_rows(const int64_t* groups, const int64_t* times, Py_ssize_t n, Scratch* s,
                     int32_t* order, int32_t* subject, int32_t* wave, int64_t* extent) noexcept nogil:
    cdef Py_ssize_t i
    cdef int32_t* rank = NULL
    for i in range(n):
        order[i] = <int32_t> i
    if times != NULL:
        rank, extent[2] = s.rank, rank_times(times, order, n, s)
    if not label_rows(groups, rank, order, n, subject, wave, extent):
        if times != NULL:
            sort_by(times, order, n, s)
        sort_by(groups, order, n, s)
        label_rows(groups, rank, order, n, subject, wave, extent)
    if times == NULL:
        extent[2] = extent[1]


cdef Py_ssize_t rank_times(const int64_t* times, int32_t* order, Py_ssize_t n, Scratch* s) noexcept nogil:
    """Fill in `s.rank`, and return the number of waves. It may sort `order` by time."""
    cdef Py_ssize_t i, n_waves = 0
    cdef int64_t previous = -1, high = -1
    for i in range(n):
        high = max(high, times[i])
    if high < n:  # few enough for a table, whose first place is for the missing ones
        for i in range(high + 2):
            s.counts[i] = 0
        for i in range(n):
            s.counts[times[i] + 1] = 1
        s.counts[0] = -1
        for i in range(1, high + 2):
            n_waves += s.counts[i]
            s.counts[i] = <int32_t> (n_waves - 1)
        for i in range(n):
            s.rank[i] = s.counts[times[i] + 1]
        return n_waves
    sort_by(times, order, n, s)
    for i in range(n):
        n_waves += times[order[i]] != previous
        previous = times[order[i]]
        s.rank[order[i]] = <int32_t> (n_waves - 1)
    return n_waves


cdef bint label_rows(const int64_t* groups, const int32_t* rank, const int32_t* order, Py_ssize_t n,
                     int32_t* subject, int32_t* wave, int64_t* extent) noexcept nogil:
    """False, and unfinished, if `order` does not sort the rows."""
    cdef Py_ssize_t i, first = 0, n_subjects = 0, longest = 0
    cdef int64_t code, previous = -1
    for i in range(n):
        code = groups[order[i]]
        if code != previous:
            if code < previous:
                return False
            if previous >= 0:
                longest = max(longest, i - first)
            previous, first, n_subjects = code, i, n_subjects + 1
        subject[i] = <int32_t> code
        wave[i] = <int32_t> (i - first) if rank == NULL else rank[order[i]]
        if rank != NULL and i > first and wave[i] < wave[i - 1]:
            return False
    extent[0], extent[1] = n_subjects, max(longest, n - first) if previous >= 0 else 0
    return True


cdef void sort_by(const int64_t* keys, int32_t* order, Py_ssize_t n, Scratch* s) noexcept nogil:
    """A stable radix sort, with digits as wide as keeps the counts no more numerous than the rows."""
    cdef Py_ssize_t i = 1, n_digits, digit
    cdef int bits = 8, shift = 0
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
    while (high - low) >> shift:
        n_digits = min((high - low) >> shift, last_digit) + 1
        for digit in range(n_digits + 1):
            s.counts[digit] = 0
        for i in range(n):
            s.spare[i] = order[i]
            s.counts[((keys[i] - low) >> shift & last_digit) + 1] += 1
        for digit in range(n_digits):
            s.counts[digit + 1] += s.counts[digit]
        for i in range(n):
            digit = (keys[s.spare[i]] - low) >> shift & last_digit
            order[s.counts[digit]] = s.spare[i]
            s.counts[digit] += 1
        shift += bits
