"""One fit's data, as the distinct patterns of answers and their weights.

A slot is one level of one item. After the items' slots comes one that holds the class probabilities, and then one
that stands for no answer. A pattern is a slot per item. Patterns stand in the order of a table's cells, so the
order of the subjects changes no bit of a fit.
"""

from libc.math cimport INFINITY, floor, fmod
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memset

from common.arena cimport Arena, take, take_doubles, take_flags, take_indices
from common.random cimport scramble
from rows.sorting cimport counts_to_cursors, next_place


cdef extern from *:
    # Weights whose common divisor is below this share of the least are taken to have none.
    const double LEAST_DIVISOR "1e-6"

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
    double unit                # the share of one subject, as far as the counts tell
    uint8_t* occurs            # by slot
    bint from_table


cdef struct Tally:             # for merging subjects
    Py_ssize_t n_buckets
    int64_t* buckets           # an open hash table of the first subject with each pattern
    double* count              # by first subject
    int64_t* order             # the first subjects, as sorted so far
    int64_t* next_order
    int64_t* cursors           # by level, and for no answer


cdef inline Patterns lay_out_patterns(Arena* arena, Items items, Py_ssize_t n_rows) noexcept nogil:
    cdef Patterns patterns
    patterns.items, patterns.n, patterns.total, patterns.unit, patterns.from_table = items, 0, 0, 0, False
    patterns.slots = <const int32_t**> take(arena, n_rows, sizeof(int32_t*))
    patterns.weight, patterns.occurs = take_doubles(arena, n_rows), take_flags(arena, items.n_slots + EXTRA_SLOTS)
    return patterns


cdef inline Tally lay_out_tally(Arena* arena, Items items, Py_ssize_t n_subjects) noexcept nogil:
    cdef Py_ssize_t n_buckets = 2
    while n_buckets < 2 * n_subjects:
        n_buckets *= 2
    return Tally(n_buckets, take_indices(arena, n_buckets), take_doubles(arena, n_subjects),
                 take_indices(arena, n_subjects), take_indices(arena, n_subjects),
                 take_indices(arena, items.n_slots + EXTRA_SLOTS))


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
    close_patterns(patterns, False)
    return patterns.total < INFINITY


cdef inline bint has_answer(const int32_t* slots, const Items* items) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(items.n):
        if slots[j] < items.n_slots:
            return True
    return False


cdef inline bint merge_subjects(Patterns* patterns, Tally* tally, const int32_t* subjects, const double* weights,
                                Py_ssize_t n_subjects) noexcept nogil:
    """Count the subjects with each pattern of answers, leaving out those with none.

    A row stands for its weight in subjects, or for one if `weights` is NULL. False if a weight is not valid.
    """
    cdef Py_ssize_t i, j, first, n_items = patterns.items.n
    cdef double weight
    cdef bint whole = True
    patterns.n, patterns.total, patterns.from_table = 0, 0, False
    memset(tally.buckets, -1, tally.n_buckets * sizeof(int64_t))
    for i in range(n_subjects):
        weight = weights[i] if weights else 1
        if not weight >= 0:
            return False
        if weight == 0 or not has_answer(subjects + i * n_items, &patterns.items):
            continue
        whole = whole and (weights == NULL or weight == floor(weight))
        first = first_alike(tally, subjects, n_items, i)
        if first == i:
            tally.order[patterns.n], tally.count[i] = i, 0
            patterns.n += 1
        tally.count[first] += weight
        patterns.total += weight
    for j in range(n_items - 1, -1, -1):
        sort_by_item(tally, patterns, subjects, j)
    for i in range(patterns.n):
        patterns.slots[i], patterns.weight[i] = subjects + tally.order[i] * n_items, tally.count[tally.order[i]]
    close_patterns(patterns, whole)
    return patterns.total < INFINITY


cdef inline Py_ssize_t first_alike(Tally* tally, const int32_t* subjects, Py_ssize_t n_items,
                                   Py_ssize_t subject) noexcept nogil:
    """The first subject with this one's answers."""
    cdef const int32_t* row = subjects + subject * n_items
    cdef Py_ssize_t j, at, last = tally.n_buckets - 1
    cdef uint64_t key = 0
    for j in range(n_items):
        key = (key ^ (key >> 29) ^ <uint64_t> row[j]) * 0x9e3779b97f4a7c15ULL
    at = <Py_ssize_t> (scramble(key) & <uint64_t> last)
    while tally.buckets[at] >= 0 and memcmp(subjects + tally.buckets[at] * n_items, row, n_items * sizeof(int32_t)):
        at = (at + 1) & last
    if tally.buckets[at] < 0:
        tally.buckets[at] = subject
    return tally.buckets[at]


cdef inline void sort_by_item(Tally* tally, const Patterns* patterns, const int32_t* subjects,
                              Py_ssize_t item) noexcept nogil:
    """One stable pass of a radix sort, in which no answer follows the item's levels."""
    cdef Py_ssize_t i, level, n_items = patterns.items.n, low = patterns.items.first_slot[item]
    cdef Py_ssize_t n_levels = patterns.items.first_slot[item + 1] - low
    memset(tally.cursors, 0, (n_levels + 2) * sizeof(int64_t))
    for i in range(patterns.n):
        tally.cursors[min(subjects[tally.order[i] * n_items + item] - low, n_levels) + 1] += 1
    counts_to_cursors(tally.cursors, n_levels + 1, 0)
    for i in range(patterns.n):
        level = min(subjects[tally.order[i] * n_items + item] - low, n_levels)
        tally.next_order[next_place(tally.cursors, level)] = tally.order[i]
    tally.order, tally.next_order = tally.next_order, tally.order


cdef inline void close_patterns(Patterns* patterns, bint in_subjects) noexcept nogil:
    """Turn the counts into shares, and mark the slots that occur."""
    cdef Py_ssize_t i, j
    patterns.unit = (1 if in_subjects else common_divisor(patterns.weight, patterns.n)) / patterns.total
    memset(patterns.occurs, 0, patterns.items.n_slots + EXTRA_SLOTS)
    for i in range(patterns.n):
        patterns.weight[i] /= patterns.total
        for j in range(patterns.items.n):
            patterns.occurs[patterns.slots[i][j]] = True


cdef inline double common_divisor(const double* counts, Py_ssize_t n) noexcept nogil:
    """The greatest, by Euclid's algorithm; or the least count, if they have none."""
    cdef Py_ssize_t i
    cdef double divisor = 0, other, least = INFINITY
    for i in range(n):
        least = min(least, counts[i])
    for i in range(n):
        other = counts[i]
        while 0 < other < INFINITY:
            divisor, other = other, fmod(divisor, other)
        if divisor < LEAST_DIVISOR * least:
            return least
    return divisor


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
