"""Recoding the labels of one fit, whose codes are those of the whole batch."""

from libc.stdint cimport int64_t

from rows.sorting cimport code_t


cdef inline Py_ssize_t number_levels(const code_t* codes, const int64_t* rows, Py_ssize_t n, Py_ssize_t first,
                                     code_t* first_row, code_t* level, code_t* code_of) noexcept nogil:
    """Number the distinct codes from `first` as they occur, and return how many there are.

    level[i] is that of codes[rows[i]], or of codes[i] if `rows` is NULL, when `level` may be `codes` itself. A
    missing code, -1, gets `first` - 1. code_of[l] is the code of level l. `first_row` is scratch with an entry for
    every code of the batch. It is never cleared, so the time does not grow with the labels of other fits.
    """
    cdef Py_ssize_t i, earliest, count = first
    cdef code_t code
    for i in range(n - 1, -1, -1):
        level[i] = code = codes[rows[i]] if rows != NULL else codes[i]
        if code >= 0:
            first_row[code] = <code_t> i
    for i in range(n):
        code = level[i]
        if code < 0:
            level[i] = <code_t> (first - 1)
            continue
        # A row that is its code's earliest copies its own new number: there is no branch to mispredict.
        earliest = first_row[code]
        level[i] = <code_t> count
        level[i] = level[earliest]
        code_of[level[i]] = code
        count += earliest == i
    return count - first
