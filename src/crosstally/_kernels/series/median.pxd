"""The median of a run of doubles, in linear time on average."""

from libc.math cimport INFINITY


cdef inline double median(double* values, Py_ssize_t n) noexcept nogil:
    """By selection, which reorders the values."""
    cdef Py_ssize_t i, below, above, low = 0, high = n, middle = n // 2
    cdef double pivot, lower = -INFINITY
    while True:
        pivot = values[middle]
        below = low + move_forward(values + low, high - low, pivot, False)
        if middle < below:
            high = below
            continue
        above = below + move_forward(values + below, high - below, pivot, True)
        if middle < above or above == low:  # the second only if the pivot is NaN
            break
        low = above
    if n % 2:
        return pivot
    for i in range(middle):
        lower = max(lower, values[i])
    return 0.5 * (lower + pivot)


cdef inline Py_ssize_t move_forward(double* values, Py_ssize_t n, double pivot, bint ties) noexcept nogil:
    """Bring the values below the pivot to the front, without a branch, and count them."""
    cdef Py_ssize_t i, count = 0
    cdef double value
    for i in range(n):
        value = values[i]
        values[i] = values[count]
        values[count] = value
        count += value <= pivot if ties else value < pivot
    return count
