"""The rows of finished fits, for predictions and draws. Fit k writes its rows from `places[k]` to `places[k + 1]`."""

from libc.stdint cimport int32_t, int64_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_indices


def fixed_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const int64_t[::1] places,
                const double[:, ::1] x, const int64_t[::1] x_starts, const double[:, ::1] coef, double[::1] eta_out):
    """X b."""
    cdef Py_ssize_t k, i, j
    cdef double total
    with nogil:
        for k in range(start, stop):
            for i in range(places[k + 1] - places[k]):
                total = 0
                for j in range(x.shape[1]):
                    total += x[x_starts[k] + i, j] * coef[k, j]
                eta_out[places[k] + i] = total


def levels_work_size(Py_ssize_t n_codes):
    cdef Arena arena = counting_arena()
    take_indices(&arena, n_codes)
    return arena.used


def levels_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const int64_t[::1] places,
                 const int32_t[::1] codes, const int64_t[::1] code_starts, Py_ssize_t n_codes,
                 const int64_t[::1] labels, const int64_t[::1] label_starts, const int64_t[::1] n_levels,
                 const int64_t[::1] recode, int64_t[::1] level_out):
    """Where each row's code stands among the `n_levels[k]` labels of its fit; -1 if it is not among them.

    `recode` turns a label into a code of the rows, or into -1 if no row has it. It is None if labels are such codes.
    """
    cdef Py_ssize_t k, i, level, code
    cdef const int64_t* own
    cdef const int64_t* table = NULL
    cdef Arena arena = open_arena(work)
    cdef int64_t* level_of = take_indices(&arena, n_codes)  # never cleared: an entry counts if its level points back
    check_capacity(&arena)
    if recode is not None and len(recode):
        table = &recode[0]
    with nogil:
        for k in range(start, stop):
            own = &labels[label_starts[k]]
            for level in range(n_levels[k]):
                code = code_of(own[level], table)
                if code >= 0:
                    level_of[code] = level
            for i in range(places[k + 1] - places[k]):
                code = codes[code_starts[k] + i]
                level = level_of[code] if code >= 0 else -1
                if not (0 <= level < n_levels[k] and code_of(own[level], table) == code):
                    level = -1
                level_out[places[k] + i] = level


cdef inline int64_t code_of(int64_t label, const int64_t* recode) noexcept nogil:
    return recode[label] if recode else label
