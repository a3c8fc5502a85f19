"""Climbing a latent class likelihood from many starts, one in each lane.

A start takes EM steps until it is near a maximum, and then L-BFGS steps in the roots. EM alone needs thousands of
steps where the classes overlap, and more where a probability tends to 0. A lane that finishes takes the next start,
so each lane has a line search of its own, one trial to a pass over the data.
"""

from libc.math cimport INFINITY, sqrt

from common.arena cimport Arena, interrupted, take, take_doubles
from common.lanes cimport (
    LANES, any_lane, at_most, equal, every_lane, get_lane, holds, is_finite, lane, lanes_dot, mask, set_lane, splat,
    take_lanes, vabs, vmax, where,
)
from common.status cimport INFEASIBLE, NOT_CONVERGED, OK, Status
from latent.annealing cimport bound_gaps, gaps_allowed
from latent.lbfgs cimport History, advance, clear_history, find_direction, lay_out_history
from latent.likelihood cimport (
    Evaluation, Model, Point, evaluate, lay_out_evaluation, lay_out_point, off_zero, rounding,
)
from latent.parameters cimport Parameters
from optim.line_search cimport SUFFICIENT_FALL


cdef extern from *:
    # While an EM step multiplies some probability by more than this, the likelihood is far from any quadratic.
    const double FAST_GROWTH "4.0"
    # No root moves further in one step. Roots are at most about 1, so a longer step would leave the maximum in view.
    const double LONGEST_MOVE "0.25"
    # A step that fails is cut to this share, and one that meets no curvature grows by its inverse.
    const double STEP_CUT "0.25"
    # Below this length an EM step, which cannot fail, gains more than further cuts.
    const double SHORTEST_LENGTH "1e-3"
    const double LONGEST_LENGTH "1e12"
    # A share below this hardly moves in its root, whatever its slope. It is put here to free it.
    const double STUCK_SHARE "1e-6"
    # It is freed if its slope is this many times `tol`, which is `tol` in the root of STUCK_SHARE.
    const double STUCK_SLOPE "1e3"
    # With no steeper slope a start has next to nothing left to gain, though half of its passes to go.
    const double NEARLY_LEVEL "3e-5"

cdef enum:
    FIRST_EM_STEPS = 15  # with fewer, L-BFGS starts where its quadratic model is poor

cdef enum Move:
    IDLE                 # no start is left for this lane
    JUMP                 # to the trial roots as they stand
    EM_STEP
    NEW_DIRECTION
    SHORTER              # the same direction again

# Write the free probabilities' shares at the start with this number. They need not sum to 1.
ctypedef void (*DrawStart)(void* context, Py_ssize_t number, double* shares) noexcept nogil


cdef struct Round:       # of starts, numbered from 0
    Py_ssize_t n_starts
    DrawStart draw
    void* context
    bint anneals         # every other start
    double to_beat       # a start that is nearly level below this value is given up
    double head_start    # roundings of the value by which each start is preferred to the next, and the last to the best


cdef struct Summit:      # the best of the starts so far
    double value
    double* shares
    Py_ssize_t start, iterations
    double unfinished    # the highest value of a start that did not converge


cdef struct Climber:     # one lane
    Move move
    Py_ssize_t start, iterations
    double length        # of the step in hand
    double first_length  # of the next direction
    double slope         # along the direction
    double freed_at      # the value when it last freed probabilities from zero


cdef struct Climb:
    double tol
    Py_ssize_t max_iter
    const Arena* arena
    Climber* climbers
    Point here, trial
    Evaluation evaluation  # of the trial
    History history
    lane* direction        # that each lane follows
    lane* new_direction
    double* start_shares
    double* reached        # OUT: the value at which each start of the round ended


cdef inline Climb lay_out_climb(Arena* arena, const Parameters* most, Py_ssize_t most_starts, double tol,
                                Py_ssize_t max_iter) noexcept nogil:
    cdef Climb c
    c.tol, c.max_iter, c.arena = tol, max_iter, arena
    c.climbers = <Climber*> take(arena, LANES, sizeof(Climber))
    c.here, c.trial = lay_out_point(arena, most), lay_out_point(arena, most)
    c.evaluation, c.history = lay_out_evaluation(arena, most), lay_out_history(arena, most.n_free)
    c.direction, c.new_direction = take_lanes(arena, most.n_free), take_lanes(arena, most.n_free)
    c.start_shares, c.reached = take_doubles(arena, most.n_free), take_doubles(arena, most_starts)
    return c


cdef inline Status climb(Climb* c, const Model* model, const Round* round, Summit* best) noexcept nogil:
    """Run the round's starts, and update `best`. OK says only that they ran."""
    cdef Py_ssize_t i, n_begun = 0
    cdef lane least_rise = splat(0)
    cdef mask jumped, accepted
    cdef Climber* climber
    clear_history(&c.history, model.parameters.n_free)
    round.draw(round.context, 0, c.start_shares)
    for i in range(LANES):  # an idle lane is evaluated too, and must hold a valid point
        begin(c, model.parameters.n_free, i, 0)
        c.climbers[i].move = IDLE
    while not interrupted(c.arena):
        for i in range(LANES):
            climber = &c.climbers[i]
            if climber.move == IDLE and n_begun < round.n_starts:
                round.draw(round.context, n_begun, c.start_shares)
                begin(c, model.parameters.n_free, i, n_begun)
                n_begun += 1
            set_lane(&least_rise, i,
                     SUFFICIENT_FALL * climber.length * climber.slope - rounding(get_lane(c.here.value, i)))
        if every_lane(moving(c.climbers, IDLE)):
            return OK
        evaluate(model, &c.trial, &c.evaluation)
        if not every_lane(is_finite(c.trial.value)):
            return INFEASIBLE  # fixed zeros rule out a pattern that occurs
        jumped = ~stepping(c.climbers)
        accepted = jumped | at_most(c.here.value + least_rise, c.trial.value)
        advance(&c.history, &model.parameters, &c.here, &c.trial, accepted, jumped)
        for i in range(LANES):
            if c.climbers[i].move != IDLE:
                decide(c, model.parameters.n_free, round, best, i, holds(accepted, i))
        set_trials(c, &model.parameters)
        if round.anneals:
            anneal(c, model)
    return NOT_CONVERGED


cdef inline void begin(Climb* c, Py_ssize_t n_free, Py_ssize_t i, Py_ssize_t start) noexcept nogil:
    """Send lane i to `start_shares`."""
    cdef Py_ssize_t q
    for q in range(n_free):
        set_lane(&c.trial.root[q], i, sqrt(c.start_shares[q]))
    c.climbers[i] = Climber(move=JUMP, start=start, iterations=0, length=0, first_length=1, slope=0, freed_at=-INFINITY)


cdef inline void decide(Climb* c, Py_ssize_t n_free, const Round* round, Summit* best, Py_ssize_t i,
                        bint accepted) noexcept nogil:
    """Choose lane i's next move, now that its trial has been evaluated."""
    cdef Climber* climber = &c.climbers[i]
    cdef bint flat
    climber.iterations += 1
    if not accepted:
        climber.length, climber.first_length = STEP_CUT * climber.length, 1
        climber.move = SHORTER if climber.length > SHORTEST_LENGTH else EM_STEP
    elif get_lane(c.evaluation.steepest, i) <= c.tol:
        climber.move = JUMP
        if not free_zeros(c, n_free, i):
            finish(c, n_free, round, best, i, True)
    elif is_beaten(c, round, i):
        c.reached[climber.start], climber.move = get_lane(c.here.value, i), IDLE
    elif climber.iterations <= FIRST_EM_STEPS or get_lane(c.evaluation.growth, i) > FAST_GROWTH:
        climber.move = EM_STEP
    else:
        # Where the last step met no curvature, as when it leaves a saddle, the next is longer.
        flat = climber.move >= NEW_DIRECTION and get_lane(c.history.inverse_curvature[c.history.newest], i) == 0
        climber.first_length = min(climber.first_length / STEP_CUT, LONGEST_LENGTH) if flat else 1
        climber.move = NEW_DIRECTION
    if climber.move != IDLE and climber.iterations >= c.max_iter:
        finish(c, n_free, round, best, i, False)


cdef inline bint is_beaten(const Climb* c, const Round* round, Py_ssize_t i) noexcept nogil:
    return get_lane(c.evaluation.steepest, i) <= NEARLY_LEVEL and get_lane(c.here.value, i) < round.to_beat


cdef inline bint free_zeros(Climb* c, Py_ssize_t n_free, Py_ssize_t i) noexcept nogil:
    """Free the probabilities that sit at zero though the likelihood rises from there, while that helps."""
    cdef Py_ssize_t q
    cdef double share, value = get_lane(c.here.value, i)
    cdef bint found = False
    if value <= c.climbers[i].freed_at + rounding(value):
        return False
    c.climbers[i].freed_at = value
    for q in range(n_free):
        share = get_lane(c.evaluation.share[q], i)
        if share < STUCK_SHARE and get_lane(c.evaluation.share_slope[q], i) > STUCK_SLOPE * c.tol:
            share, found = STUCK_SHARE, True
        set_lane(&c.trial.root[q], i, sqrt(share))
    return found


cdef inline void finish(Climb* c, Py_ssize_t n_free, const Round* round, Summit* best, Py_ssize_t i,
                        bint converged) noexcept nogil:
    """Of equal values the earlier start wins, so that the order in which the lanes finish does not matter."""
    cdef Climber* climber = &c.climbers[i]
    cdef Py_ssize_t q
    cdef double value = get_lane(c.here.value, i)
    c.reached[climber.start] = value
    value += (round.n_starts - climber.start) * round.head_start * rounding(value)
    if not converged:
        best.unfinished = max(best.unfinished, value)
    elif value > best.value or (value == best.value and climber.start < best.start):
        best.value, best.start, best.iterations = value, climber.start, climber.iterations
        for q in range(n_free):
            best.shares[q] = get_lane(c.evaluation.share[q], i)
    climber.move = IDLE


cdef inline mask moving(const Climber* climbers, Move move) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane moves = splat(0)
    for i in range(LANES):
        set_lane(&moves, i, <int> climbers[i].move)
    return equal(moves, splat(<int> move))


cdef inline mask stepping(const Climber* climbers) noexcept nogil:
    return moving(climbers, NEW_DIRECTION) | moving(climbers, SHORTER)


cdef inline void take_new_directions(Climb* c, const Parameters* p, mask turning) noexcept nogil:
    cdef Py_ssize_t i, q
    cdef Climber* climber
    cdef lane slope, longest = splat(0)
    find_direction(&c.history, p, &c.here, c.new_direction)
    for q in range(p.n_free):
        c.direction[q] = where(turning, c.new_direction[q], c.direction[q])
        longest = vmax(vabs(c.new_direction[q]), longest)
    slope = lanes_dot(c.new_direction, c.here.gradient, p.n_free)
    for i in range(LANES):
        climber = &c.climbers[i]
        if climber.move == NEW_DIRECTION:
            climber.slope = get_lane(slope, i)
            climber.length = min(climber.first_length, LONGEST_MOVE / get_lane(longest, i))
            climber.move = NEW_DIRECTION if 0 < climber.slope < INFINITY else EM_STEP


cdef inline void set_trials(Climb* c, const Parameters* p) noexcept nogil:
    cdef Py_ssize_t i, q
    cdef lane length = splat(0)
    cdef mask turning = moving(c.climbers, NEW_DIRECTION)
    if any_lane(turning):
        take_new_directions(c, p, turning)
    for i in range(LANES):
        set_lane(&length, i, c.climbers[i].length)
    cdef mask em = moving(c.climbers, EM_STEP), along = stepping(c.climbers)
    for q in range(p.n_free):
        c.trial.root[q] = where(along, off_zero(c.here.root[q] + length * c.direction[q]),
                                where(em, c.here.em_root[q], c.trial.root[q]))


cdef inline void anneal(Climb* c, const Model* model) noexcept nogil:
    cdef Py_ssize_t i
    cdef Climber* climber
    cdef lane bound = splat(INFINITY)
    for i in range(LANES):
        climber = &c.climbers[i]
        if climber.move == EM_STEP and climber.start % 2 == 0 and climber.iterations < FIRST_EM_STEPS:
            set_lane(&bound, i, gaps_allowed(model.parameters.n_classes, model.patterns.items.n, climber.iterations))
    if any_lane(is_finite(bound)):
        bound_gaps(&model.parameters, c.trial.root, bound)
