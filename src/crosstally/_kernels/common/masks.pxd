"""Short forms for masks over lanes, and a status in each lane."""

from libc.stdint cimport uint8_t

from common.lanes cimport LANES, first_lanes, get_lane, lane, less, mask, splat, where
from common.status cimport Status


cdef inline mask positive(lane x) noexcept nogil:
    return less(splat(0), x)


cdef inline lane kept(mask m, lane x) noexcept nogil:
    return where(m, x, splat(0))


cdef inline lane ones(mask m) noexcept nogil:
    return kept(m, splat(1))


cdef inline mask only_lane(Py_ssize_t i) noexcept nogil:
    return first_lanes(i + 1) & ~first_lanes(i)


cdef inline lane flag(lane status, mask m, Status code) noexcept nogil:
    """`status` with `code` in the lanes of `m`. Flag the gravest cause last."""
    return where(m, splat(<double> code), status)


cdef inline void store_statuses(uint8_t* to, lane status, Py_ssize_t n) noexcept nogil:
    """Those of the first n lanes."""
    cdef Py_ssize_t i
    for i in range(min(n, <Py_ssize_t> LANES)):
        to[i] = <uint8_t> get_lane(status, i)
