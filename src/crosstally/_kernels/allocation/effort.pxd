"""The work of an exact search. It is counted in steps of a merge, not in time, so every run gives one answer."""

from common.arena cimport Arena, interrupted

cdef extern from *:
    const double SOLVE_EFFORT "100.0"   # to solve one block
    const double RELAX_EFFORT "2000.0"  # per count, to find the shadow price


cdef struct Effort:
    double spent, limit
    const Arena* arena


cdef inline bint exhausted(const Effort* effort) noexcept nogil:
    return effort.spent > effort.limit or interrupted(effort.arena)


cdef inline void give_up(Effort* effort) noexcept nogil:
    effort.limit = 0
