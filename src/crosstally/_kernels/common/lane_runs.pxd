"""Runs of n doubles, read a lane at a time. They need no padding."""

from libc.math cimport INFINITY

from common.lanes cimport (
    LANES, any_lane, every_lane, first_lanes, is_nan, lane, lane_sum, less, load_first, mask, splat, vlog,
)


cdef inline bint has_nan(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef mask found = first_lanes(0)
    for i from 0 <= i < n by LANES:
        found |= is_nan(load_first(values + i, n - i, 0))
    return any_lane(found)


cdef inline bint all_above(const double* values, Py_ssize_t n, double low) noexcept nogil:
    """Whether all are finite, and above `low`, which is less than 1."""
    cdef Py_ssize_t i
    cdef lane part
    for i from 0 <= i < n by LANES:
        part = load_first(values + i, n - i, 1)
        if not every_lane(less(splat(low), part) & less(part, splat(INFINITY))):
            return False
    return True


cdef inline bint all_finite(const double* values, Py_ssize_t n) noexcept nogil:
    return all_above(values, n, -INFINITY)


cdef inline double sum_logs(const double* values, Py_ssize_t n) noexcept nogil:
    """Of values within 1e-75 and 1e75, so that four may share a logarithm."""
    cdef Py_ssize_t i = 0, count = 0
    cdef lane total = splat(0), product = splat(1)
    while i < n:
        product *= load_first(values + i, n - i, 1)
        i, count = i + LANES, count + 1
        if count % 4 == 0 or i >= n:
            total, product = total + vlog(product), splat(1)
    return lane_sum(total)
