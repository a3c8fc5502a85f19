"""Climbing a latent class likelihood from many starts, one in each lane.

A start takes EM steps until it has found its hill, and then L-BFGS steps in the roots, with the
complete-data information as the first guess of the curvature. EM alone needs thousands of steps where
the classes overlap, and more where a probability tends to 0. A lane that finishes takes the next start.

With many items a random start assigns every subject firmly at once, each subject then sways its own
class, and EM never moves again. So every other start is annealed: its classes are held close together
during the EM steps, and part along the directions in which the data vary most.
"""

from libc.math cimport INFINITY, fabs, pow, sqrt
from libc.stdint cimport uint64_t

from common.base cimport *
from common.lanes cimport *
from latent.latent_model cimport *


cdef enum:
    MEMORY = 12             # the steps that L-BFGS remembers
    FIRST_EM_STEPS = 15

cdef enum Move:
    IDLE                    # no start is left for this lane
    JUMP                    # to the trial roots as they stand
    EM_STEP
    NEW_DIRECTION
    SHORTER                 # the same direction again


cdef struct Climber:        # one lane
    Move move
    Py_ssize_t start, iterations
    double step, stretch, slope
    double nudged_at        # the value when it last freed probabilities from zero


cdef struct Search:
    Point here, trial
    Evaluation evaluation
    lane* direction
    lane* proposal
    lane* moves             # the last MEMORY changes in the roots
    lane* turns             # and in the gradient
    lane* inverse_curvature  # 1 / (move . turn), or 0 for a step that is not to be used
    lane* loadings
    lane stretch            # of the first guess of the inverse curvature
    Py_ssize_t newest
    Climber* climbers
    uint64_t seed
    double tol
    Py_ssize_t max_iter
    bint annealing          # no probability is fixed, so each item has a like row in every class
    bint polishing          # the starts are the best point with its small probabilities at zero
    double* origin          # that point's shares
    double* values          # where each start ended
    double* best            # the shares of the best start that converged
    double best_value, unfinished_value
    Py_ssize_t best_start, best_iterations


cdef inline Search lay_out_search(Arena* arena, Py_ssize_t n, Py_ssize_t n_rows, Py_ssize_t n_classes,
                                  Py_ssize_t n_starts) noexcept nogil:
    cdef Search s
    s.here, s.trial = lay_out_point(arena, n, n_rows), lay_out_point(arena, n, n_rows)
    s.evaluation = lay_out_evaluation(arena, n, n_classes)
    s.direction, s.proposal = take_lanes(arena, n), take_lanes(arena, n)
    s.moves, s.turns = take_lanes(arena, MEMORY * n), take_lanes(arena, MEMORY * n)
    s.inverse_curvature, s.loadings = take_lanes(arena, MEMORY), take_lanes(arena, MEMORY)
    s.climbers = <Climber*> take(arena, LANES, sizeof(Climber))
    s.origin, s.best, s.values = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n_starts)
    return s


cdef inline double rounding(double value) noexcept nogil:
    """Two values closer than this are the same."""
    return 2e-13 * (1 + fabs(value))


cdef inline uint64_t scramble(uint64_t x) noexcept nogil:
    """The output function of SplitMix64."""
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL
    return x ^ (x >> 31)


cdef inline void begin(const Model* model, Search* s, Py_ssize_t i, Py_ssize_t start) noexcept nogil:
    """Give lane i a start. A random one has uniform draws, and classes of one size."""
    cdef Py_ssize_t q
    cdef double share
    cdef uint64_t state = scramble(scramble(s.seed) + <uint64_t> start)
    for q in range(model.n_free):
        state += 0x9e3779b97f4a7c15ULL
        if s.polishing:
            share = s.origin[q] if s.origin[q] > (1e-10 if start else 1e-4) else 1e-100
        elif model.index[q] >= model.n_slots * model.n_classes:
            share = 1.0 / model.n_classes
        else:
            share = 0.02 + (scramble(state) >> 11) / 9007199254740992.0
        set_lane(&s.trial.root[q], i, sqrt(share))
    s.climbers[i] = Climber(JUMP, start, 0, 0, 1, 0, -INFINITY)


cdef inline void finish(const Model* model, Search* s, Py_ssize_t i, bint converged) noexcept nogil:
    cdef Climber* c = &s.climbers[i]
    cdef Py_ssize_t q
    cdef double value = get_lane(s.here.value, i)
    if s.polishing:
        value += (2 - c.start) * 4 * rounding(value)  # of two points as high, take that with more zeros
    else:
        s.values[c.start] = value
    if not converged:
        s.unfinished_value = max(s.unfinished_value, value)
    elif value > s.best_value or (value == s.best_value and c.start < s.best_start):
        s.best_value, s.best_start, s.best_iterations = value, c.start, c.iterations
        for q in range(model.n_free):
            s.best[q] = get_lane(s.evaluation.share[q], i)
    c.move = IDLE


cdef inline bint nudge(const Model* model, Search* s, Py_ssize_t i) noexcept nogil:
    """Free the probabilities that sit at zero though the likelihood rises from there, while that helps."""
    cdef Py_ssize_t q
    cdef double share, value = get_lane(s.here.value, i)
    cdef bint found = False
    if value <= s.climbers[i].nudged_at + rounding(value):
        return False
    s.climbers[i].nudged_at = value
    for q in range(model.n_free):
        share = get_lane(s.evaluation.share[q], i)
        if share < 1e-6 and get_lane(s.evaluation.gain[q], i) > 1e3 * s.tol:
            share, found = 1e-6, True
        set_lane(&s.trial.root[q], i, sqrt(share))
    return found


cdef inline void decide(const Model* model, Search* s, Py_ssize_t i, bint accepted) noexcept nogil:
    """Choose lane i's next move, now that its trial has been evaluated."""
    cdef Climber* c = &s.climbers[i]
    cdef bint flat
    c.iterations += 1
    if not accepted:
        c.step, c.stretch = 0.25 * c.step, 1
        c.move = SHORTER if c.step > 1e-3 else EM_STEP
    elif get_lane(s.evaluation.residual, i) <= s.tol:
        c.move = JUMP
        if not nudge(model, s, i):
            finish(model, s, i, True)
    elif c.iterations <= FIRST_EM_STEPS or get_lane(s.evaluation.growth, i) > 4:  # far from any quadratic
        c.move = EM_STEP
    else:
        # Where the last step met no curvature, as when it leaves a saddle, the next is longer.
        flat = c.move >= NEW_DIRECTION and get_lane(s.inverse_curvature[s.newest], i) == 0
        c.move, c.stretch = NEW_DIRECTION, min(4 * c.stretch, 1e12) if flat else 1
    if c.move != IDLE and c.iterations >= s.max_iter:
        finish(model, s, i, False)


cdef inline void advance(const Model* model, Search* s, mask accepted, mask jumped) noexcept nogil:
    """Move to the accepted trials and remember the step. A jump or an EM step forgets all steps."""
    cdef Py_ssize_t r, q, n = model.n_free
    cdef mask stepped = accepted & ~jumped
    s.newest = (s.newest + 1) % MEMORY
    cdef lane* move = s.moves + s.newest * n
    cdef lane* turn = s.turns + s.newest * n
    cdef lane zero = splat(0), curvature = splat(0), guessed = splat(0)
    for r in range(model.n_rows):
        s.here.scale[r] = where(accepted, s.trial.scale[r], s.here.scale[r])
        for q in range(model.row_start[r], model.row_start[r + 1]):
            move[q] = where(stepped, s.trial.root[q] - s.here.root[q], zero)
            turn[q] = where(stepped, s.here.gradient[q] - s.trial.gradient[q], zero)
            curvature += move[q] * turn[q]
            guessed += turn[q] * turn[q] * s.here.scale[r]
            s.here.root[q] = where(accepted, s.trial.root[q], s.here.root[q])
            s.here.gradient[q] = where(accepted, s.trial.gradient[q], s.here.gradient[q])
            s.here.em[q] = where(accepted, s.trial.em[q], s.here.em[q])
    s.here.value = where(accepted, s.trial.value, s.here.value)
    for q in range(MEMORY):
        s.inverse_curvature[q] = where(jumped, zero, s.inverse_curvature[q])
    stepped = less(splat(1e-100), curvature) & less(splat(1e-100), guessed)
    s.inverse_curvature[s.newest] = where(stepped, recip(curvature), zero)
    s.stretch = where(jumped, splat(1), where(stepped, curvature * recip(guessed), s.stretch))


cdef inline void propose(const Model* model, Search* s) noexcept nogil:
    """The two loops of L-BFGS."""
    cdef Py_ssize_t age, r, q, at, n = model.n_free
    cdef lane* d = s.proposal
    cdef lane factor
    for q in range(n):
        d[q] = s.here.gradient[q]
    for age in range(MEMORY):
        at = (s.newest + MEMORY - age) % MEMORY
        factor = s.inverse_curvature[at] * lanes_dot(s.moves + at * n, d, n)
        s.loadings[at] = factor
        for q in range(n):
            d[q] = d[q] - factor * s.turns[at * n + q]
    for r in range(model.n_rows):
        for q in range(model.row_start[r], model.row_start[r + 1]):
            d[q] = d[q] * s.stretch * s.here.scale[r]
    for age in range(MEMORY - 1, -1, -1):
        at = (s.newest + MEMORY - age) % MEMORY
        factor = s.loadings[at] - s.inverse_curvature[at] * lanes_dot(s.turns + at * n, d, n)
        for q in range(n):
            d[q] = d[q] + factor * s.moves[at * n + q]


cdef inline mask moving(const Search* s, Move move) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane moves = splat(0)
    for i in range(LANES):
        set_lane(&moves, i, <int> s.climbers[i].move)
    return equal(moves, splat(<int> move))


cdef inline void set_trials(const Model* model, Search* s) noexcept nogil:
    cdef Py_ssize_t i, q
    cdef Climber* c
    cdef lane slope, longest = splat(0), step = splat(0)
    cdef mask turning = moving(s, NEW_DIRECTION)
    if any_lane(turning):
        propose(model, s)
        for q in range(model.n_free):
            s.direction[q] = where(turning, s.proposal[q], s.direction[q])
            longest = vmax(vabs(s.proposal[q]), longest)
        slope = lanes_dot(s.proposal, s.here.gradient, model.n_free)
        for i in range(LANES):
            c = &s.climbers[i]
            if c.move == NEW_DIRECTION:
                c.slope, c.step = get_lane(slope, i), min(c.stretch, 0.25 / get_lane(longest, i))
                c.move = NEW_DIRECTION if 0 < c.slope < INFINITY else EM_STEP
    for i in range(LANES):
        set_lane(&step, i, s.climbers[i].step)
    cdef mask em = moving(s, EM_STEP), stepping = moving(s, NEW_DIRECTION) | moving(s, SHORTER)
    for q in range(model.n_free):
        s.trial.root[q] = where(stepping, off_zero(s.here.root[q] + step * s.direction[q]),
                                where(em, s.here.em[q], s.trial.root[q]))


cdef inline lane pull_together(const Model* model, lane* root, lane kept, mask pulled) noexcept nogil:
    """Keep a share of each root's gap from its mean over the classes. Returns the squared gaps as they were."""
    cdef Py_ssize_t item, q, c, low, length, n_classes = model.n_classes
    cdef lane mean, gap, squares = splat(0)
    for item in range(model.n_rows // n_classes):
        low = model.row_start[item * n_classes]
        length = model.row_start[item * n_classes + 1] - low
        for q in range(low, low + length):
            mean = splat(0)
            for c in range(n_classes):
                mean += root[q + c * length] * (1.0 / n_classes)
            for c in range(n_classes):
                gap = root[q + c * length] - mean
                squares += gap * gap
                root[q + c * length] = where(pulled, mean + kept * gap, root[q + c * length])
    return squares


cdef inline void anneal(const Model* model, Search* s) noexcept nogil:
    """Bound the squared gaps. The first bound leaves posteriors soft even if all items say the same."""
    cdef Py_ssize_t i
    cdef Climber* c
    cdef lane squares, bound = splat(INFINITY)
    for i in range(LANES):
        c = &s.climbers[i]
        if c.move == EM_STEP and c.start % 2 == 0 and c.iterations < FIRST_EM_STEPS:
            set_lane(&bound, i, 0.25 * model.n_classes / model.n_items * pow(1.5, c.iterations))
    if any_lane(is_finite(bound)):
        squares = pull_together(model, s.trial.root, splat(1), first_lanes(0))
        pull_together(model, s.trial.root, vsqrt(bound / squares), less(bound, squares))


cdef inline Status climb(const Model* model, Search* s, const Arena* arena, Py_ssize_t n_starts) noexcept nogil:
    """Run the starts, and update the search's best. OK says only that they ran."""
    cdef Py_ssize_t i, begun = 0
    cdef lane least = splat(0)
    cdef mask jumped, accepted
    cdef Climber* c
    fill_lanes(s.moves, MEMORY * model.n_free, 0)
    fill_lanes(s.turns, MEMORY * model.n_free, 0)
    s.newest = 0
    for i in range(LANES):
        begin(model, s, i, 0)
        s.climbers[i].move = IDLE
    while not interrupted(arena):
        for i in range(LANES):
            c = &s.climbers[i]
            if c.move == IDLE and begun < n_starts:
                begin(model, s, i, begun)
                begun += 1
            set_lane(&least, i, 1e-4 * c.step * c.slope - rounding(get_lane(s.here.value, i)))
        if every_lane(moving(s, IDLE)):
            return OK
        evaluate(model, &s.trial, &s.evaluation)
        if not every_lane(is_finite(s.trial.value)):
            return INFEASIBLE  # fixed zeros rule out a pattern that occurs
        jumped = ~(moving(s, NEW_DIRECTION) | moving(s, SHORTER))
        accepted = jumped | at_most(s.here.value + least, s.trial.value)
        advance(model, s, accepted, jumped)
        for i in range(LANES):
            if s.climbers[i].move != IDLE:
                decide(model, s, i, holds(accepted, i))
        set_trials(model, s)
        if s.annealing and not s.polishing:
            anneal(model, s)
    return NOT_CONVERGED
