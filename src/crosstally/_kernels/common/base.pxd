"""What every kernel shares: status codes, the workspace, and small helpers on runs of doubles."""

from libc.stdint cimport int64_t, uint8_t


cdef enum Status:  # the values of crosstally.Status
    OK = 0
    BOUNDARY = 1
    NOT_CONVERGED = 2
    SINGULAR = 3
    INFEASIBLE = 4
    UNDEFINED = 5
    TOO_FEW = 6
    INVALID = 7


cdef extern from "arena.h" nogil:
    ctypedef struct Arena "ct_arena":
        Py_ssize_t used

    Arena arena_on "ct_arena_on"(double* work)  # on NULL it only counts
    void* take "ct_take"(Arena* arena, Py_ssize_t n, Py_ssize_t size)
    bint interrupted "ct_interrupted"(const Arena* arena)


cdef inline double* take_doubles(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <double*> take(arena, n, sizeof(double))


cdef inline int64_t* take_indices(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <int64_t*> take(arena, n, sizeof(int64_t))


cdef inline uint8_t* take_flags(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <uint8_t*> take(arena, n, sizeof(uint8_t))


cdef inline void fill(double* to, Py_ssize_t n, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] = value


cdef inline void copy(double* to, const double* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] = source[i]
