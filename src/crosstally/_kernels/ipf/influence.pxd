"""What follows from the information at a finished fit: leverages, and the effects with their covariance."""

from common.arena cimport Arena, interrupted, overrun
from common.lanes cimport (
    LANES, any_lane, fill_lanes, first_lanes, gather_rows, lane, less, mask, scatter_rows, splat, store_first,
    take_lanes, vlog, where,
)
from common.masks cimport kept, ones, positive
from ipf.design cimport Design, label_of
from ipf.information cimport (
    Information, UNIT_PIVOT_TOL, WEIGHTED_PIVOT_TOL, factor_information, lay_out_information, solve_back,
    solve_information,
)
from ipf.jobs cimport EffectsJob, LeveragesJob, Masks
from ipf.lanewise cimport add_margins, gather_flags


cdef extern from *:
    const double HIGH_LEVERAGE "0.99"  # past this, a leverage may be a 1 that uneven weights have blurred


cdef inline void solve_for_slot(const Design* d, Information* info, Py_ssize_t slot) noexcept nogil:
    """Column `slot` of K, where the effects' covariance is K K' plus `first_inverse` on the diagonal."""
    fill_lanes(info.effects, d.n_first, 0)
    fill_lanes(info.reduced, d.n_slots, 0)
    info.reduced[slot] = splat(1)
    solve_back(d, info)


cdef inline void find_leverages(const Design* d, Information* info, double tol, const Arena* arena,
                                lane* leverages) noexcept nogil:
    cdef Py_ssize_t c, slot
    factor_information(d, info, tol)
    for c in range(d.n_cells):
        leverages[c] = info.weights[c] * info.first_inverse[label_of(d, c, 0)]
    for slot in range(d.n_slots):
        if interrupted(arena):
            return
        solve_for_slot(d, info, slot)
        for c in range(d.n_cells):
            leverages[c] += info.weights[c] * info.predictor[c] * info.predictor[c]


cdef inline void gather_fits(lane* fitted, lane* included, const double* rows, Masks exclude, Py_ssize_t cells,
                             Py_ssize_t k, Py_ssize_t n) noexcept nogil:
    """Load the n finished fits from k on, with 0 in their excluded cells."""
    cdef Py_ssize_t c
    gather_rows(fitted, rows + k * cells, cells, cells, n)
    gather_flags(included, exclude, cells, k, n, False)
    for c in range(cells):
        fitted[c] *= included[c]


cdef inline void run_leverages(const Design* d, const LeveragesJob* job, Arena* arena, Py_ssize_t start,
                               Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t c, n, k = start, cells = d.n_cells
    cdef lane* fitted = take_lanes(arena, cells)
    cdef lane* included = take_lanes(arena, cells)
    cdef lane* weighted = take_lanes(arena, cells)
    cdef lane* unweighted = take_lanes(arena, cells)
    cdef Information info = lay_out_information(arena, d)
    cdef mask high
    if overrun(arena):
        return
    while k < stop:
        n = min(<Py_ssize_t> LANES, stop - k)
        gather_fits(fitted, included, job.fitted, job.exclude, cells, k, n)
        for c in range(cells):
            info.weights[c] = fitted[c]
        find_leverages(d, &info, WEIGHTED_PIVOT_TOL, arena, weighted)
        high = first_lanes(0)
        for c in range(cells):
            high |= less(splat(HIGH_LEVERAGE), weighted[c])
            info.weights[c] = ones(positive(fitted[c]))
        if any_lane(high):  # whether a leverage is 1 does not depend on the weights, and is plainest without them
            find_leverages(d, &info, UNIT_PIVOT_TOL, arena, unweighted)
            for c in range(cells):
                weighted[c] = where(high & less(splat(1 - UNIT_PIVOT_TOL), unweighted[c]), splat(1), weighted[c])
        scatter_rows(job.leverages + k * cells, weighted, cells, cells, n)
        k += n


cdef inline void run_effects(const Design* d, const EffectsJob* job, Arena* arena, Py_ssize_t start,
                             Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t c, slot, n, k = start, cells = d.n_cells, labels = d.n_labels, stride = (1 + d.n_slots) * labels
    cdef lane* fitted = take_lanes(arena, cells)
    cdef lane* included = take_lanes(arena, cells)
    cdef lane* logs = take_lanes(arena, cells)
    cdef lane* log_margins = take_lanes(arena, labels)
    cdef Information info = lay_out_information(arena, d)
    if overrun(arena):
        return
    while k < stop:
        n = min(<Py_ssize_t> LANES, stop - k)
        gather_fits(fitted, included, job.fitted, job.exclude, cells, k, n)
        # The logs lie in the model, so any weights recover the effects, and equal ones do it best.
        for c in range(cells):
            info.weights[c], logs[c] = included[c], kept(positive(fitted[c]), vlog(fitted[c]))
        add_margins(d, logs, log_margins)
        solve_information(d, &info, log_margins, UNIT_PIVOT_TOL)
        scatter_rows(job.effects + k * stride, info.effects, stride, labels, n)
        for c in range(cells):
            info.weights[c] = fitted[c]
        store_first(job.rank + k, factor_information(d, &info, WEIGHTED_PIVOT_TOL), n)
        scatter_rows(job.own_variance + k * d.n_first, info.first_inverse, d.n_first, d.n_first, n)
        for slot in range(d.n_slots):
            solve_for_slot(d, &info, slot)
            scatter_rows(job.effects + k * stride + (1 + slot) * labels, info.effects, stride, labels, n)
        k += n
