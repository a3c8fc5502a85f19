"""One fit's data, as the distinct patterns of answers and their weights.

A slot is one level of one item. After the items' slots comes one that holds the class probabilities, and then one
that stands for no answer. A pattern is a slot per item.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memset

from common.arena cimport Arena, take, take_doubles, take_flags, take_indices
from common.random cimport scramble


cdef enum:
    EXTRA_SLOTS = 2  # the class probabilities, and no answer


cdef struct Items:
    Py_ssize_t n, n_slots
    const int64_t* first_slot  # by item, and then n_slots


cdef struct Patterns:
    Items items
    Py_ssize_t n
    const int32_t** slots      # by pattern
    double* weight             # each pattern's share of the subjects
    double total               # the subjects
    uint8_t* occurs            # by slot
    bint from_table


cdef struct Buckets:           # an open hash table of the patterns' numbers
    Py_ssize_t n
    int64_t* pattern


cdef inline Patterns lay_out_patterns(Arena* arena, Items items, Py_ssize_t n_rows) noexcept nogil:
    cdef Patterns patterns
    patterns.items, patterns.n, patterns.total, patterns.from_table = items, 0, 0, False
    patterns.slots = <const int32_t**> take(arena, n_rows, sizeof(int32_t*))
    patterns.weight, patterns.occurs = take_doubles(arena, n_rows), take_flags(arena, items.n_slots + EXTRA_SLOTS)
    return patterns


cdef inline Buckets lay_out_buckets(Arena* arena, Py_ssize_t n_rows) noexcept nogil:
    cdef Py_ssize_t n = 2
    while n < 2 * n_rows:
        n *= 2
    return Buckets(n, take_indices(arena, n))


cdef inline bint list_cells(Patterns* patterns, const int32_t* cells, const double* counts,
                            Py_ssize_t n_cells) noexcept nogil:
    """Take a table's occupied cells. False if a count is not valid."""
    cdef Py_ssize_t i
    patterns.n, patterns.total, patterns.from_table = 0, 0, True
    for i in range(n_cells):
        if not counts[i] >= 0:
            return False
        if counts[i] > 0:
            patterns.slots[patterns.n], patterns.weight[patterns.n] = cells + i * patterns.items.n, counts[i]
            patterns.n += 1
            patterns.total += counts[i]
    close_patterns(patterns)
    return patterns.total < INFINITY


cdef inline void merge_subjects(Patterns* patterns, Buckets buckets, const int32_t* subjects,
                                Py_ssize_t n_subjects) noexcept nogil:
    """Count the subjects with each pattern of answers, leaving out those with none."""
    cdef Py_ssize_t i, j, at, n_answers, n_items = patterns.items.n, last = buckets.n - 1
    cdef const int32_t* row
    cdef uint64_t key
    patterns.n, patterns.total, patterns.from_table = 0, 0, False
    memset(buckets.pattern, -1, buckets.n * sizeof(int64_t))
    for i in range(n_subjects):
        row, key, n_answers = subjects + i * n_items, 0, 0
        for j in range(n_items):
            key = (key ^ (key >> 29) ^ <uint64_t> row[j]) * 0x9e3779b97f4a7c15ULL
            n_answers += row[j] < patterns.items.n_slots
        if n_answers == 0:
            continue
        at = <Py_ssize_t> (scramble(key) & <uint64_t> last)
        while buckets.pattern[at] >= 0 and memcmp(patterns.slots[buckets.pattern[at]], row, n_items * sizeof(int32_t)):
            at = (at + 1) & last
        if buckets.pattern[at] < 0:
            buckets.pattern[at], patterns.slots[patterns.n], patterns.weight[patterns.n] = patterns.n, row, 0
            patterns.n += 1
        patterns.weight[buckets.pattern[at]] += 1
        patterns.total += 1
    close_patterns(patterns)


cdef inline void close_patterns(Patterns* patterns) noexcept nogil:
    """Turn the counts into shares, and mark the slots that occur."""
    cdef Py_ssize_t i, j
    memset(patterns.occurs, 0, patterns.items.n_slots + EXTRA_SLOTS)
    for i in range(patterns.n):
        patterns.weight[i] /= patterns.total
        for j in range(patterns.items.n):
            patterns.occurs[patterns.slots[i][j]] = True


cdef inline bint is_level(const Patterns* patterns, Py_ssize_t slot) noexcept nogil:
    """A table has all its levels. Subjects have the answers that they gave, whatever the batch's others did."""
    return patterns.from_table or patterns.occurs[slot]


cdef inline double count_cells(const Patterns* patterns) noexcept nogil:
    """Of the table that crosses the items' levels."""
    cdef Py_ssize_t j, slot, n_levels
    cdef double n_cells = 1
    for j in range(patterns.items.n):
        n_levels = 0
        for slot in range(patterns.items.first_slot[j], patterns.items.first_slot[j + 1]):
            n_levels += is_level(patterns, slot)
        n_cells *= max(n_levels, 1)
    return n_cells


cdef inline double least_weight(const Patterns* patterns) noexcept nogil:
    cdef Py_ssize_t i
    cdef double least = 1
    for i in range(patterns.n):
        least = min(least, patterns.weight[i])
    return least
