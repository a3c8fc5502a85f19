"""What a table may hold."""

from libc.math cimport INFINITY

from common.lanes cimport at_most, lane, less, mask, splat


cdef inline mask is_count(lane x) noexcept nogil:
    return at_most(splat(0), x) & less(x, splat(INFINITY))
