"""The jackknife over subjects."""


cdef inline double jackknife_variance(const double* left_out, Py_ssize_t n) noexcept nogil:
    """From the estimates without each subject in turn, less any constant."""
    cdef Py_ssize_t i
    cdef double gap, mean = 0, squares = 0
    for i in range(n):
        mean += left_out[i] - left_out[0]
    mean /= n
    for i in range(n):
        gap = left_out[i] - left_out[0] - mean
        squares += gap * gap
    return squares * (n - 1) / n
