"""The state that scaling and Newton's method share: a table in each lane, on its way to its margins."""

from libc.stdint cimport int64_t

from common.arena cimport Arena
from common.lanes cimport get_lane, lane, splat, take_lanes, vmin
from common.masks cimport store_statuses
from ipf.design cimport Design
from ipf.jobs cimport Outcomes, Stopping


cdef extern from *:
    # On the boundary the margins' errors shrink no faster than the vanishing cells, so a fit whose errors
    # are this far below its least cell is not on its way there.
    const double CLEARANCE "1e-4"
    # A relative error in a margin that no step can mend.
    const double MARGIN_ROUNDING "1e-14"


cdef struct Iterate:
    lane* fitted   # by cell
    lane* targets  # by label
    lane iterations
    double tol, max_iter
    const Arena* arena


cdef inline Iterate lay_out_iterate(Arena* arena, const Design* d, Stopping stopping) noexcept nogil:
    cdef lane* fitted = take_lanes(arena, d.n_cells)
    return Iterate(fitted, take_lanes(arena, d.n_labels), splat(0), stopping.tol, stopping.max_iter, arena)


cdef inline void store_outcomes(const Iterate* it, lane codes, Outcomes outcomes, Py_ssize_t k,
                                Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane spent = vmin(it.iterations, splat(it.max_iter))
    store_statuses(outcomes.status + k, codes, n)
    for i in range(n):
        outcomes.iterations[k + i] = <int64_t> get_lane(spent, i)
