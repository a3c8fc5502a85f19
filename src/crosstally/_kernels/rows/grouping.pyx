"""Coding whole-number labels, and sorting and counting rows by their codes. A code of -1 is missing."""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint8_t, uint64_t

import numpy as np


def rank_integers(const int64_t[::1] values):
    """The code of each value, and the sorted distinct values. None if they lie too far apart for a table."""
    cdef Py_ssize_t i, n = values.shape[0]
    cdef int64_t low, high
    cdef int64_t[::1] rank, code
    cdef uint64_t size = 1024
    cdef bint fits
    while size < <uint64_t> (2 * n):
        size *= 2
    ring = np.zeros(size, np.uint8)
    cdef uint8_t[::1] marks = ring
    with nogil:
        fits = n > 0 and mark_ring(&values[0], n, &marks[0], size, &low, &high)
    if not fits:
        return None
    cdef Py_ssize_t first = <uint64_t> low % size, end = first + (high - low + 1)
    present = np.concatenate([ring[first:end], ring[: max(end - <Py_ssize_t> size, 0)]]).view(bool)
    if low == 0 and present.all():
        return values.base, np.arange(high + 1, dtype=np.int64)
    rank = present.cumsum(dtype=np.int64)
    code = codes = np.empty(n, np.int64)
    with nogil:
        for i in range(n):
            code[i] = rank[values[i] - low] - 1
    return codes, np.flatnonzero(present) + low


cdef bint mark_ring(const int64_t* values, Py_ssize_t n, uint8_t* ring, uint64_t size, int64_t* low,
                    int64_t* high) noexcept nogil:
    """Mark each value modulo `size`, a power of two, in the pass that finds their range. False if they could collide."""
    cdef Py_ssize_t i, begin
    cdef int64_t value, least = values[0], most = values[0]
    for begin from 0 <= begin < n by 4096:
        for i in range(begin, min(begin + 4096, n)):
            value = values[i]
            ring[<uint64_t> value & (size - 1)] = 1
            least, most = min(least, value), max(most, value)
        if <uint64_t> most - <uint64_t> least >= size:
            return False
    low[0], high[0] = least, most
    return True


def sort_rows(const int64_t[::1] codes, Py_ssize_t n_groups):
    """A stable counting sort: the rows in order (None if they are already), and each group's offset."""
    offsets = np.zeros(n_groups + 1, np.int64)
    cdef int64_t[::1] offset = offsets, cursor, row
    cdef Py_ssize_t i, n = codes.shape[0]
    cdef int64_t previous = 0
    cdef bint ordered = True
    with nogil:
        for i in range(n):
            if codes[i] < previous:
                ordered = False
                break
            previous = codes[i]
            offset[previous + 1] = i + 1
        if ordered:
            for i in range(n_groups):
                offset[i + 1] = max(offset[i + 1], offset[i])
        else:
            offset[:] = 0
            for i in range(n):
                offset[codes[i] + 1] += codes[i] >= 0
            for i in range(n_groups):
                offset[i + 1] += offset[i]
    if ordered:
        return None, offsets
    row = order = np.empty(offset[n_groups], np.int64)
    cursor = offsets.copy()
    with nogil:
        for i in range(n):
            if codes[i] >= 0:
                row[cursor[codes[i]]] = i
                cursor[codes[i]] += 1
    return order, offsets


def cross_codes(const int64_t[::1] outer, const int64_t[::1] inner, int64_t n_inner):
    """The position of each pair of codes in a table with n_inner columns."""
    codes = np.empty(outer.shape[0], np.int64)
    cdef int64_t[::1] code = codes
    cdef Py_ssize_t i
    with nogil:
        for i in range(outer.shape[0]):
            code[i] = -1 if outer[i] < 0 or inner[i] < 0 else outer[i] * n_inner + inner[i]
    return codes


def count_cells(const int64_t[::1] tables, const int64_t[::1] cells, const double[::1] weights,
                double[:, ::1] counts, int64_t[::1] n_dropped):
    """Add each row to its cell of its table. `tables` is None for one table, `weights` for weights of 1.

    A negative or infinite weight makes its cell NaN, so that other rows cannot hide it.
    """
    cdef Py_ssize_t i
    cdef int64_t table
    cdef double weight
    cdef bint keyed = tables is not None, weighted = weights is not None
    with nogil:
        for i in range(cells.shape[0]):
            table = tables[i] if keyed else 0
            weight = weights[i] if weighted else 1
            if table < 0:
                continue
            if cells[i] < 0 or weight != weight:
                n_dropped[table] += 1
            else:
                counts[table, cells[i]] += weight if 0 <= weight < INFINITY else NAN
