"""A thread's workspace, handed out piece by piece, so that kernels never allocate.

A kernel's `work_size` runs its layout on a `counting_arena`, and returns `used`. Its entry runs the same layout on
`open_arena(work)`, and calls `check_capacity` before it touches any piece. A piece that does not fit is NULL.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t


cdef extern from "arena.h" nogil:
    ctypedef struct Arena "ct_arena":
        Py_ssize_t used, capacity  # in doubles

    Arena arena_over "ct_arena_over"(double* work, Py_ssize_t capacity)
    void* take "ct_take"(Arena* arena, Py_ssize_t n, Py_ssize_t size)  # n items of `size` bytes, not cleared
    bint interrupted "ct_interrupted"(const Arena* arena)  # the runner asks a long fit to stop


cdef inline Arena counting_arena() noexcept nogil:
    return arena_over(NULL, 0)


cdef inline Arena open_arena(double[::1] work) noexcept nogil:
    return arena_over(&work[0], work.shape[0])


cdef inline bint overrun(const Arena* arena) noexcept nogil:
    """Whether a piece did not fit. A layout in the middle of a fit returns on this, and leaves the error to its entry."""
    return arena.used > arena.capacity


cdef inline int check_capacity(const Arena* arena) except -1 nogil:
    if overrun(arena):
        with gil:
            raise RuntimeError(f"a kernel needs a workspace of {arena.used} doubles, but has {arena.capacity}")
    return 0


cdef inline double* take_doubles(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <double*> take(arena, n, sizeof(double))


cdef inline int64_t* take_indices(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <int64_t*> take(arena, n, sizeof(int64_t))


cdef inline int32_t* take_int32s(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <int32_t*> take(arena, n, sizeof(int32_t))


cdef inline uint8_t* take_flags(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <uint8_t*> take(arena, n, sizeof(uint8_t))
