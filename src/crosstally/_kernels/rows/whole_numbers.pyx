"""Coding labels that are small whole numbers, as 32-bit codes, in two passes that threads can share."""

from libc.stdint cimport INT32_MAX, INT32_MIN, int8_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t

from common.lanes cimport (LANES, equal, every_lane, first_lanes, is_nan, lane, less, load_first, mask, splat, store,
                           vabs, where)

ctypedef fused number:
    uint8_t
    int8_t
    int32_t
    int64_t
    float
    double

cdef enum:
    BOUND = 1 << 30  # on the size of a value, so that differences fit in 32 bits
    BLOCK = 1024  # values that stay in the cache between two loops

cdef extern from *:
    const double ROUNDER "4503599627370496.0"  # 2^52: a sum with it has no fraction


cdef struct Range:
    int32_t low, high, lost
    uint64_t seen


def narrow(Py_ssize_t start, Py_ssize_t stop, const number[::1] values, *, int32_t[::1] out):
    """Copy to 32 bits, NaN as the least integer.

    Returns the least and greatest value and a bit for each value modulo 64; or None if the copy loses something.
    """
    cdef Range found = Range(INT32_MAX, INT32_MIN, 0, 0)
    cdef Py_ssize_t n
    with nogil:
        while start < stop and not found.lost:
            n = min(stop - start, BLOCK)
            found.lost = copy_whole(&values[start], &out[start], n)
            if not found.lost:
                widen(&found, &out[start], n)
            start += n
    return None if found.lost else (found.low, found.high, found.seen)


cdef int32_t copy_whole(const number* values, int32_t* out, Py_ssize_t n) noexcept nogil:
    """Returns whether any value is fractional or out of bounds."""
    cdef Py_ssize_t i
    cdef uint64_t lost = 0
    cdef double[BLOCK] block
    if number is float or number is double:
        for i in range(n):
            block[i] = values[i]
        if not mark_missing(block, n):
            return True
        for i in range(n):
            out[i] = <int32_t> block[i]
    else:
        for i in range(n):
            out[i] = <int32_t> values[i]
            lost |= (<uint64_t> <int64_t> values[i] + BOUND) >> 31
    return lost != 0


cdef bint mark_missing(double* values, Py_ssize_t n) noexcept nogil:
    """Replace NaN by the least integer. False unless all else is whole and within bounds."""
    cdef Py_ssize_t i = 0
    cdef lane x, size
    cdef mask fits = first_lanes(LANES)
    while i < n:
        x = load_first(values + i, n - i, 0)
        size = vabs(x)
        fits &= is_nan(x) | (less(size, splat(<double> BOUND)) & equal((size + ROUNDER) - ROUNDER, size))
        store(values + i, where(is_nan(x), splat(INT32_MIN), x))
        i += LANES
    return every_lane(fits)


cdef void widen(Range* found, const int32_t* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef int32_t low = found.low, high = found.high, absent
    cdef uint32_t bit, upper, lower_seen = 0, upper_seen = 0
    for i in range(n):
        absent = -(values[i] == INT32_MIN)
        low, high = min(low, values[i] ^ absent), max(high, values[i])
        bit, upper = (<uint32_t> (absent + 1)) << (values[i] & 31), <uint32_t> -((values[i] >> 5) & 1)
        lower_seen |= bit & ~upper
        upper_seen |= bit & upper
    found.low, found.high = low, high
    found.seen |= (<uint64_t> upper_seen) << 32 | lower_seen


def recode_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, int32_t[::1] codes, int32_t low,
                 const int32_t[::1] table):
    """Count from `low`, with -1 for what is missing; then look up each code + 1 in `table`, unless that is None."""
    cdef Py_ssize_t i
    with nogil:
        shift(&codes[start], stop - start, low)
        if table is not None:
            for i in range(start, stop):
                codes[i] = table[codes[i] + 1]


cdef void shift(int32_t* codes, Py_ssize_t n, int32_t low) noexcept nogil:
    cdef Py_ssize_t i
    cdef int32_t absent = low - 1
    for i in range(n):
        codes[i] = max(codes[i], absent) - low
