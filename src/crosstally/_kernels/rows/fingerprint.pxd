"""What the order of its rows leaves of a response, by which two fits are known to be of the same one."""

from libc.math cimport INFINITY, fabs, isnan, sqrt
from libc.stdint cimport uint8_t

cdef enum:
    COUNT, MEAN, SPREAD, LEAST, GREATEST, N_FIGURES


cdef inline void fingerprint(const double* y, const uint8_t* keep, Py_ssize_t begin, Py_ssize_t end,
                             double* out) noexcept nogil:
    cdef Py_ssize_t i
    cdef double count = 0, total = 0, squares = 0, least = INFINITY, greatest = -INFINITY, deviation
    for i in range(begin, end):
        if not isnan(y[i]) and (keep == NULL or keep[i]):
            count += 1
            least, greatest = min(least, y[i]), max(greatest, y[i])
    # The middle of the range is the same in any order, and sums about it lose few digits.
    cdef double middle = least / 2 + greatest / 2
    for i in range(begin, end):
        if not isnan(y[i]) and (keep == NULL or keep[i]):
            deviation = y[i] - middle
            total += deviation
            squares += deviation * deviation
    out[COUNT], out[LEAST], out[GREATEST] = count, least, greatest
    out[MEAN] = middle + total / count
    out[SPREAD] = sqrt(fabs(squares - total * total / count) / count)
