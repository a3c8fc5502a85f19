"""The subjects of one fit that every rater rated."""

from libc.math cimport INFINITY, fabs

from agreement.subjects cimport Subjects, place


cdef struct Complete:
    Py_ssize_t n, k, depth  # subjects, raters, and values per rating
    const double** rows     # each subject's k * depth values


cdef inline bint find_complete(Complete* complete, const double* values, const Subjects* subjects,
                               bint binary) noexcept nogil:
    """False if any subject has a value out of range."""
    cdef Py_ssize_t i, j, low, high, n = 0
    cdef bint whole, wrong = False
    cdef double x
    for i in range(subjects.n):
        low, high = place(subjects, i) * complete.depth, place(subjects, i + 1) * complete.depth
        whole = (high - low == complete.k * complete.depth) & (high > low)
        for j in range(low, high):
            x = values[j]
            whole &= x == x
            wrong |= ((x == x) & (x != 0) & (x != 1)) if binary else fabs(x) == INFINITY
        complete.rows[n] = values + low
        n += whole
    complete.n = n
    return not wrong
