"""Raking one sample's rows, with a column of starting weights in each lane.

The distinct rows are the cells of a design like any table's, so its size never depends on the number of variables.
"""

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t

from common.arena cimport Arena, overrun, take_int32s
from common.lanes cimport (
    LANES, any_lane, at_most, equal, fill_lanes, first_lanes, get_lane, is_finite, is_nan, lane, less, mask,
    splat, store_first, where,
)
from common.masks cimport flag, kept, positive
from common.status cimport BOUNDARY, INFEASIBLE, INVALID, NOT_CONVERGED, OK, TOO_FEW
from ipf.bounds cimport Bounds, cut_ratio, lay_out_bounds, passes_bounds, rake_within, widest_bounds
from ipf.design cimport Design, full_rank
from ipf.information cimport Information, UNIT_PIVOT_TOL, factor_information
from ipf.iterate cimport Iterate, store_outcomes
from ipf.lanewise cimport add_margins, checked_total, inverse, quotient
from ipf.methods cimport choose_methods, list_members
from ipf.newton cimport find_step
from ipf.rake cimport Rake, finish_raking, judge_gap, lay_out_rake, margin_gap, share_total
from ipf.respondents cimport Columns, Kish, spread_to_rows, sum_to_cells
from ipf.samples cimport Sample, WeightsJob
from ipf.scaling cimport scale_to_targets


cdef extern from *:
    # However well the margins are met, a cell on its way to zero has a Newton step of about -1 in its log.
    const double VANISHING_STEP "-0.1"


cdef enum:
    # The simplex method takes some rank^3 operations or many times that, and up to this rank it is not worth avoiding.
    SIMPLEX_RANK = 100
    # Newton's method has met the targets by then, or shown that they cannot be met, unless rounding holds it up.
    NEWTON_STEPS = 60


cdef struct Calibration:
    Design design
    int32_t* starts   # the design's own
    int32_t* members
    int32_t* places
    bint has_rank     # the dependent labels are known; until then each label has a place
    Rake rake
    Bounds bounds


cdef inline void lay_out_calibration(Arena* arena, const WeightsJob* job, const Sample* sample,
                                     Calibration* work) noexcept nogil:
    cdef Design* d = &work.design
    d.n_cells, d.n_margins, d.n_labels = sample.rows.n_cells, job.n_margins, job.offsets[job.n_margins]
    d.n_first, d.n_slots = job.offsets[1], d.n_labels - job.offsets[1]
    d.n_tied, d.n_rows, d.n_columns = 1, 0, 0
    choose_methods(d, True)
    work.starts, work.members = take_int32s(arena, d.n_labels + 1), take_int32s(arena, d.n_cells * d.n_margins)
    work.places, work.has_rank = take_int32s(arena, d.n_labels), False
    d.labels, d.starts, d.members, d.places = sample.labels, work.starts, work.members, work.places
    lay_out_rake(arena, d, job.stopping, &work.rake)
    work.bounds = lay_out_bounds(arena, d, job.low, job.high)


cdef inline void find_rank(Calibration* work) noexcept nogil:
    """Take their places from the labels that follow from those before them. Scaling alone does not need this."""
    cdef Design* d = &work.design
    cdef Information* info = &work.rake.newton.info
    cdef Py_ssize_t slot, n_independent = 0
    cdef bint independent
    if work.has_rank or not d.has_newton:
        return
    fill_lanes(info.weights, d.n_cells, 1)
    factor_information(d, info, UNIT_PIVOT_TOL)
    for slot in range(d.n_slots):
        independent = get_lane(info.schur[slot * d.n_slots + slot], 0) > 0
        work.places[d.n_first + slot] = d.n_first + n_independent if independent else -1
        n_independent += independent
    d.n_slots, work.has_rank = n_independent, True


cdef inline lane try_newton(Calibration* work, lane total, mask live) noexcept nogil:
    """Rake with no bounds and no linear programme. The status is OK, INFEASIBLE, or NOT_CONVERGED where in doubt."""
    cdef Design* d = &work.design
    cdef Rake* rake = &work.rake
    cdef Iterate* it = &rake.iterate
    cdef Bounds widest = widest_bounds(work.bounds)
    cdef lane codes, gap, n_sweeps = it.iterations
    cdef double max_iter = it.max_iter
    cdef Py_ssize_t c
    it.iterations, it.max_iter = splat(0), min(max_iter, <double> NEWTON_STEPS)
    codes = rake_within(d, &widest, &rake.newton.info, it, rake.seed, total, live)
    it.iterations, it.max_iter = it.iterations + n_sweeps, max_iter
    cdef mask settled = equal(judge_gap(d, rake, total, codes, &gap), splat(<double> BOUNDARY))
    cdef const lane* step = find_step(d, &rake.newton, it)
    for c in range(d.n_cells):
        settled &= ~positive(it.fitted[c]) | less(splat(VANISHING_STEP), step[c])
    return flag(flag(splat(<double> NOT_CONVERGED), settled, OK), equal(codes, splat(<double> INFEASIBLE)), INFEASIBLE)


cdef inline lane calibrate(Calibration* work, lane total, mask live) noexcept nogil:
    """Rake the seed to the targets within the bounds, and return the status.

    The fit without bounds comes first. It settles which cells must be zero, and is the answer if no bound binds.
    """
    cdef Design* d = &work.design
    cdef Rake* rake = &work.rake
    cdef Iterate* it = &rake.iterate
    cdef lane codes = splat(0)
    cdef mask slow = scale_to_targets(d, &rake.scaling, it, rake.seed, live)
    if any_lane(slow):
        find_rank(work)
        if d.has_newton and full_rank(d) > SIMPLEX_RANK:
            codes = kept(slow, try_newton(work, total, slow))
            slow &= equal(codes, splat(<double> NOT_CONVERGED))
        codes = where(slow, finish_raking(d, rake, total, slow), codes)
    live &= at_most(codes, splat(<double> BOUNDARY)) & passes_bounds(&work.bounds, rake.seed, it.fitted, d.n_cells)
    if any_lane(live):
        find_rank(work)
        codes = where(live, rake_within(d, &work.bounds, &rake.newton.info, it, rake.seed, total, live), codes)
    return codes


cdef inline lane rake_lanes(const WeightsJob* job, const Sample* sample, Calibration* work, Py_ssize_t first_fit,
                            Py_ssize_t n) noexcept nogil:
    """Check and rake the seeds of n fits, store their gaps and outcomes, and return their statuses."""
    cdef Design* d = &work.design
    cdef Rake* rake = &work.rake
    cdef Py_ssize_t label
    cdef lane total, codes, gap, seed_total = checked_total(rake.seed, d.n_cells)
    cdef mask invalid, infeasible, empty = equal(seed_total, splat(0))
    for label in range(d.n_labels):
        rake.wanted[label] = sample.targets[label] * (seed_total if sample.has_shares else splat(1))
    total = checked_total(rake.wanted, d.n_first)
    invalid = is_nan(seed_total) | is_nan(checked_total(rake.wanted, d.n_labels))
    infeasible = share_total(d, &rake.iterate, job.offsets, rake.wanted, total)
    add_margins(d, rake.seed, rake.margins)
    infeasible |= ~is_finite(margin_gap(rake.margins, rake.wanted, d.n_labels))

    codes = calibrate(work, total, first_lanes(n) & ~invalid & ~infeasible & ~empty)
    codes = judge_gap(d, rake, total, codes, &gap)
    codes = flag(flag(flag(codes, infeasible, INFEASIBLE), empty, TOO_FEW), invalid, INVALID)
    store_first(job.gaps + first_fit, gap * inverse(total), n)
    store_outcomes(&rake.iterate, codes, job.outcomes, first_fit, n)
    return codes


cdef inline void rake_sample(const WeightsJob* job, const Sample* sample, Arena* arena, Py_ssize_t start,
                             Py_ssize_t stop) noexcept nogil:
    cdef Calibration work
    lay_out_calibration(arena, job, sample, &work)
    if overrun(arena):
        return
    cdef Py_ssize_t c, i, n, label, column, fit, n_cells = sample.rows.n_cells
    cdef lane* seed = work.rake.seed
    cdef lane* ratios = work.rake.iterate.fitted  # once the fit is over
    cdef lane n_dropped
    cdef mask good
    cdef Columns columns
    cdef Kish kish
    list_members(&work.design, work.starts, work.members)
    for label in range(work.design.n_labels):
        work.places[label] = label
    for column from start <= column < stop by LANES:
        n, fit = min(<Py_ssize_t> LANES, stop - column), sample.first_fit + column
        columns.n = n
        for i in range(LANES):
            c = column + min(i, n - 1)
            columns.starting[i], columns.raked[i] = job.starting[c], job.weights + c * job.n_rows
        n_dropped = sum_to_cells(sample.rows, columns, seed)
        good = at_most(rake_lanes(job, sample, &work, fit, n), splat(<double> BOUNDARY))
        for c in range(n_cells):
            ratios[c] = where(good, cut_ratio(&work.bounds, quotient(ratios[c], seed[c])), splat(NAN))
        kish = spread_to_rows(sample.rows, columns, ratios, checked_total(work.rake.margins, work.design.n_first))
        store_first(job.design_effects + fit, kish.design_effect, n)
        for i in range(n):
            job.n_weighted[fit + i] = <int64_t> get_lane(kish.n, i)
            job.n_dropped[fit + i] = <int64_t> get_lane(n_dropped, i)
