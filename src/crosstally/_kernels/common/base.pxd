"""The names of status.pxd, arena.pxd and runs.pxd, for the kernels that do not yet cimport them by name."""

from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, arena_over, interrupted, take, take_doubles, take_flags, take_indices
from common.runs cimport copy, fill
from common.status cimport BOUNDARY, INFEASIBLE, INVALID, NOT_CONVERGED, OK, SINGULAR, TOO_FEW, UNDEFINED, Status


cdef inline Arena arena_on(double* work) noexcept nogil:
    return arena_over(work, (<size_t> -1) // 2)
