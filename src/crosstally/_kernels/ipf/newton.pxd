"""Newton's method on the labels' effects. A step is a change in log(fitted), and its length comes from a bound
on the curvature, so no likelihood is evaluated and no step is halved.

In the agreement model some cells are classes of their own. Such a cell counts as whatever is fitted to it,
up to its cap, and past the cap as an ordinary cell with that count. The likelihood stays concave.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t

from common.arena cimport Arena, interrupted
from common.lanes cimport (
    any_lane, at_most, first_lanes, lane, less, mask, recip, splat, take_lanes, vabs, vexp, vlog, vmax, vmin, where,
)
from common.masks cimport kept, ones, positive
from ipf.design cimport Design
from ipf.information cimport Information, WEIGHTED_PIVOT_TOL, lay_out_information, solve_information
from ipf.iterate cimport CLEARANCE, Iterate, MARGIN_ROUNDING
from ipf.lanewise cimport add_margins, least_positive
from ipf.scaling cimport sweep
from optim.damping cimport damped_length


cdef extern from *:
    const double FULL_STEP_RISE "0.5"  # a step that raises no log(fitted) by this much is sure to gain in full
    const double DEEPEST_FALL "20.0"   # of log(fitted) in one step; more could lose a cell to underflow
    const double PAST_CAP "1e-6"       # a step stops this far past a cap, so that the next one feels it
    const double CLEAR_OF_ZERO "-0.99"  # a relative change that leaves a cell positive, whatever the rounding
    const double SOLVE_ROUNDING "1e-12"  # the relative error that solving for a step may leave in a margin


cdef enum:
    POLISHING_STEPS = 12  # after the margins are met; a step that is not small by then is rounding


cdef struct Newton:
    Information info
    const lane* counts  # whose margins are the targets; NULL where the targets are given
    const lane* caps    # 0 in an ordinary cell; NULL where no cell is a class
    lane slack          # an error in a margin that the targets' own rounding may cause
    lane* residuals     # by cell
    lane* score         # by label
    lane* completed     # by cell: the counts, with the class cells' chance counts
    lane* trial         # by cell: the fit after a step taken linearly
    lane* trial_margins


cdef struct Move:
    lane size    # the largest change in log(fitted) that the full step would make
    mask capped  # the step stopped at a cap


cdef inline Newton lay_out_newton(Arena* arena, const Design* d, const lane* counts) noexcept nogil:
    cdef Newton newton
    newton.counts, newton.caps, newton.slack = counts, NULL, splat(0)
    newton.residuals, newton.score = take_lanes(arena, d.n_cells), take_lanes(arena, d.n_labels)
    newton.completed = take_lanes(arena, d.n_cells)
    newton.trial, newton.trial_margins = take_lanes(arena, d.n_cells), take_lanes(arena, d.n_labels)
    newton.info = lay_out_information(arena, d)
    return newton


cdef inline void complete_targets(const Design* d, Newton* newton, Iterate* it) noexcept nogil:
    """Set the targets when some cells are classes of their own."""
    cdef Py_ssize_t c
    for c in range(d.n_cells):
        newton.completed[c] = newton.counts[c] + vmin(newton.caps[c], it.fitted[c])
    add_margins(d, newton.completed, it.targets)


cdef inline lane room_under_caps(const lane* fitted, const lane* step, const lane* caps,
                                 Py_ssize_t n_cells) noexcept nogil:
    """The length of step that takes the first cell past its cap."""
    cdef Py_ssize_t c
    cdef lane rise, room = splat(INFINITY)
    cdef mask nearing
    for c in range(n_cells):
        nearing = less(fitted[c], caps[c]) & positive(step[c])
        if any_lane(nearing):
            rise = vlog(caps[c] * recip(fitted[c])) + PAST_CAP
            room = where(nearing, vmin(rise * recip(step[c]), room), room)
    return room


cdef inline Move take_step(lane* fitted, lane* step, const lane* caps, Py_ssize_t n_cells, mask live) noexcept nogil:
    """Move the fit as far along `step` as is sure to improve it."""
    cdef Py_ssize_t c
    cdef lane length, room, rise = splat(0), fall = splat(0)
    cdef Move move
    for c in range(n_cells):
        step[c] = kept(live & positive(fitted[c]), step[c])
        rise, fall = vmax(rise, step[c]), vmax(fall, -step[c])
    length = damped_length(rise, FULL_STEP_RISE)
    length = where(less(splat(DEEPEST_FALL), length * fall), DEEPEST_FALL * recip(fall), length)
    room = room_under_caps(fitted, step, caps, n_cells) if caps else length
    move.size, move.capped, length = vmax(rise, fall), less(room, length), vmin(room, length)
    for c in range(n_cells):
        fitted[c] = where(live, fitted[c] * vexp(length * step[c]), fitted[c])
    return move


cdef inline void add_score(const Design* d, const lane* residuals, const lane* offsets, lane* score) noexcept nogil:
    """The independent labels' sums, from any `offsets`, with what each addition rounds away.

    The dependent labels take up any inconsistency among these, and may be far smaller than the terms.
    """
    cdef Py_ssize_t label, k
    cdef const int32_t* members = d.members
    cdef lane total, lost, before, added
    for label in range(d.n_labels):
        if d.places[label] >= 0:
            total, lost = offsets[label] if offsets else splat(0), splat(0)
            for k in range(d.starts[label], d.starts[label + 1]):
                before = total
                total = before + residuals[members[k]]
                added = total - before
                lost += (before - (total - added)) + (residuals[members[k]] - added)
            score[label] = total + lost


cdef inline lane* find_step(const Design* d, Newton* newton, const Iterate* it) noexcept nogil:
    """Newton's step, by cell."""
    cdef Py_ssize_t c
    cdef const lane* fitted = it.fitted
    cdef const lane* counts = newton.counts
    cdef const lane* caps = newton.caps
    cdef lane* weights = newton.info.weights
    cdef lane wanted
    for c in range(d.n_cells):
        wanted, weights[c] = counts[c] if counts else splat(0), fitted[c]
        if caps:
            wanted += vmin(caps[c], fitted[c])
            weights[c] = kept(at_most(caps[c], fitted[c]), fitted[c])
        newton.residuals[c] = wanted - fitted[c]
    add_score(d, newton.residuals, NULL if counts else it.targets, newton.score)
    solve_information(d, &newton.info, newton.score, WEIGHTED_PIVOT_TOL)
    return newton.info.predictor


cdef inline mask proves_interior(const Design* d, Newton* newton, Iterate* it, mask live) noexcept nogil:
    """Take a Newton step in the lanes where it shows that no further cell is zero, and return them.

    fitted * (1 + step) has the wanted margins, so it shows that if it is clear of zero.
    """
    cdef Py_ssize_t k
    cdef lane error, clearance = least_positive(it.fitted, d.n_cells) * CLEARANCE
    cdef lane* step = find_step(d, newton, it)
    for k in range(d.n_cells):
        live &= ~positive(it.fitted[k]) | less(splat(CLEAR_OF_ZERO), step[k])
        newton.trial[k] = it.fitted[k] * (1.0 + step[k])
    add_margins(d, newton.trial, newton.trial_margins)
    for k in range(d.n_labels):
        error = vabs(newton.trial_margins[k] - it.targets[k])
        live &= at_most(error, it.targets[k] * SOLVE_ROUNDING)
        live &= at_most(error + it.targets[k] * MARGIN_ROUNDING, clearance)
    take_step(it.fitted, step, newton.caps, d.n_cells, live)
    return live


cdef inline mask converge(const Design* d, Newton* newton, Iterate* it, mask live) noexcept nogil:
    """Finish fits whose maximum is positive wherever they now are. Return the lanes that failed.

    A sweep follows each step: it checks the margins, and mends any too small for the matrix to see.
    Margins can be met while a cell far below them is still wrong, so the step must be small too.
    """
    cdef lane n_met = splat(0)
    cdef mask met, failed = first_lanes(0)
    cdef Move move
    move.size, move.capped = splat(0), first_lanes(0)
    while any_lane(live):
        if interrupted(it.arena):
            return failed | live
        if d.has_newton:
            move = take_step(it.fitted, find_step(d, newton, it), newton.caps, d.n_cells, live)
        if newton.caps:
            complete_targets(d, newton, it)
        # A sweep could take a cell back under the cap that it has just passed, again and again.
        met = ~move.capped & at_most(sweep(d, it, newton.slack, live & ~move.capped), splat(it.tol))
        n_met += ones(met)
        live &= ~(met & (at_most(move.size, splat(sqrt(it.tol))) | less(splat(POLISHING_STEPS), n_met)))
        it.iterations += ones(live)
        failed |= live & less(splat(it.max_iter), it.iterations)
        live &= ~failed
    return failed
