"""The design of one generalised fit, with its rows in *slots*: every column is a run of `length` lanes.

With one grouping factor, or none, the design is *grouped*. Each lane then holds the rows of one level, so sums over a
level need no index. LANES levels of like size make a block, which is as long as its largest. With several factors the
rows keep their order. Either way a slot that holds no row is zero in every column.
"""

from libc.stdint cimport int64_t

from common.lanes cimport LANES, lane, lane_max, lane_sum, splat, vabs, vmax
from mixed.design cimport MAX_COMPONENTS

cdef enum:
    MAX_COLUMNS = MAX_COMPONENTS  # of Z, over all terms


cdef struct SlotTerm:
    Py_ssize_t width
    Py_ssize_t column  # its first
    Py_ssize_t square  # where its matrix starts, among one for each term
    Py_ssize_t given   # its place in the caller's order


cdef struct RandomColumn:
    Py_ssize_t n_levels
    Py_ssize_t first   # its first effect, in a vector of them
    Py_ssize_t given   # its place among the caller's columns
    int64_t* level     # by row; not used if the design is grouped


cdef struct Slots:
    Py_ssize_t n, p, k               # rows, columns of X, columns of Z
    Py_ssize_t length
    Py_ssize_t n_terms, n_squares
    Py_ssize_t n_effects             # the length of a vector of effects, with its padding of zeros
    SlotTerm term[MAX_COLUMNS]       # most levels first
    RandomColumn random[MAX_COLUMNS]
    bint grouped
    Py_ssize_t n_blocks
    int64_t* block_start             # in lanes
    lane* present                    # 1 for a row
    lane* offset
    lane* x                          # orthogonal, with mean squares of 1
    lane* z                          # the same within each term


cdef inline void add_effects(const Slots* slots, Py_ssize_t c, const double* effects, const lane* values,
                             lane* out) noexcept nogil:
    """To each row add its value times the effect of its level in column c."""
    cdef const double* own = effects + slots.random[c].first
    cdef const int64_t* level = slots.random[c].level
    cdef Py_ssize_t block, i
    cdef lane effect
    if slots.grouped:
        for block in range(slots.n_blocks):
            effect = (<const lane*> own)[block]
            for i in range(slots.block_start[block], slots.block_start[block + 1]):
                out[i] += values[i] * effect
    else:
        for i in range(slots.length):
            out[i] += values[i] * effects_of(own, level + i * LANES)


cdef inline lane effects_of(const double* effects, const int64_t* levels) noexcept nogil:
    cdef Py_ssize_t i
    cdef double picked[LANES]
    for i in range(LANES):
        picked[i] = effects[levels[i]]
    return (<lane*> picked)[0]


cdef inline void add_by_levels(const Slots* slots, Py_ssize_t c, const lane* a, const lane* b,
                               double* effects) noexcept nogil:
    """To each effect of column c add the sum of a b over the rows of its level."""
    cdef double* own = effects + slots.random[c].first
    cdef const int64_t* level = slots.random[c].level
    cdef Py_ssize_t block, i
    cdef lane total
    if slots.grouped:
        for block in range(slots.n_blocks):
            total = (<lane*> own)[block]
            for i in range(slots.block_start[block], slots.block_start[block + 1]):
                total += a[i] * b[i]
            (<lane*> own)[block] = total
    else:
        for i in range(slots.n):
            own[level[i]] += (<const double*> a)[i] * (<const double*> b)[i]


cdef inline void add_random_part(const Slots* slots, const lane* columns, const double* effects,
                                 lane* out) noexcept nogil:
    """out += Z effects, for a Z with these k columns."""
    cdef Py_ssize_t c
    for c in range(slots.k):
        add_effects(slots, c, effects, columns + c * slots.length, out)


cdef inline void add_random_totals(const Slots* slots, const lane* columns, const lane* values,
                                   double* effects) noexcept nogil:
    """effects += Z' values"""
    cdef Py_ssize_t c
    for c in range(slots.k):
        add_by_levels(slots, c, columns + c * slots.length, values, effects)


cdef inline void combine_columns(const Slots* slots, const lane* base, const lane* columns, Py_ssize_t count,
                                 const double* coef, lane* out) noexcept nogil:
    """out = `base`, or zero if that is NULL, plus the sum of `count` columns, each times its coefficient."""
    cdef Py_ssize_t i, j, length = slots.length
    cdef const lane* one
    cdef double first, second
    if count % 2:
        first = coef[0]
        for i in range(length):
            out[i] = base[i] + first * columns[i] if base else first * columns[i]
        base = out
    for j from count % 2 <= j < count by 2:
        one, first, second = columns + j * length, coef[j], coef[j + 1]
        for i in range(length):
            out[i] = (base[i] if base else splat(0)) + first * one[i] + second * one[length + i]
        base = out
    for i in range(0 if count else length):
        out[i] = base[i] if base else splat(0)


cdef inline void multiply_rows(const Slots* slots, const lane* a, const lane* b, lane* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(slots.length):
        out[i] = a[i] * b[i]


cdef inline double dot_slots(const Slots* slots, const lane* a, const lane* b) noexcept nogil:
    cdef Py_ssize_t i, length = slots.length
    cdef lane even = splat(0), odd = splat(0)
    for i from 0 <= i < length - 1 by 2:
        even += a[i] * b[i]
        odd += a[i + 1] * b[i + 1]
    if length % 2:
        even += a[length - 1] * b[length - 1]
    return lane_sum(even + odd)


cdef inline double largest_of(const Slots* slots, const lane* values) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane top = splat(0)
    for i in range(slots.length):
        top = vmax(vabs(values[i]), top)
    return lane_max(top)
