"""Whitening the indicators of a categorical response, a panel at a time.

The indicator of category j, less what the indicators before it predict, is uncorrelated with them. With the
probabilities pi and their tails S[j] = pi[j] + pi[j + 1] + ..., it is

    (S[j + 1] y[j] - pi[j] (y[j + 1] + y[j + 2] + ...)) / sqrt(pi[j] S[j] S[j + 1]).

That makes m standardised rows of each row of the data: the p derivatives, and then the residual. Under a local odds
ratio, a subject's rows are then solved by the Cholesky factor of their correlations.
"""

from common.arena cimport Arena
from common.lanes cimport (
    copy_lanes, equal, every_lane, fill_lanes, first_lanes, lane, lanes_cholesky, less, load, mask, recip, splat,
    take_lanes, vlog, vsqrt, where,
)
from common.tolerances cimport RANK_TOL
from gee.local_odds cimport Coupling, couple, lay_out_coupling
from gee.logits cimport Logits, find_probabilities
from gee.panels cimport Panel, step_of
from gee.tiles cimport Tile, flush_tile


cdef struct Step:  # m + 1 lanes each
    lane* chances
    lane* on_own    # an indicator's weight on its own category...
    lane* on_later  # ...and, negated, on each later one


cdef struct Indicators:
    const Logits* logits
    const double* coef
    bint correlated
    lane deviance      # OUT: added to, under independence only
    bint definite      # OUT: cleared if some subject's correlation matrix is not
    Coupling coupling
    Step steps         # of all of a panel's steps if correlated, else of one
    lane* rows         # likewise
    lane* correlation
    lane* densities
    lane* tail         # p running sums over the later categories
    lane* half         # a table of joint probabilities, standardised along its rows


cdef inline void lay_out_indicators(Arena* arena, Py_ssize_t size, Py_ssize_t p, Py_ssize_t n_steps,
                                    Indicators* w) noexcept nogil:
    cdef Py_ssize_t n = n_steps * (size - 1), room = n_steps * size
    lay_out_coupling(arena, size, &w.coupling)
    w.steps = Step(take_lanes(arena, room), take_lanes(arena, room), take_lanes(arena, room))
    w.rows, w.correlation = take_lanes(arena, n * (p + 1)), take_lanes(arena, n * n)
    w.densities, w.tail, w.half = take_lanes(arena, size), take_lanes(arena, p), take_lanes(arena, size * size)


cdef inline Step step_at(const Indicators* w, Py_ssize_t t) noexcept nogil:
    cdef Py_ssize_t at = t * (w.logits.m + 1)
    return Step(w.steps.chances + at, w.steps.on_own + at, w.steps.on_later + at)


cdef inline void standardise_step(Indicators* w, Panel panel, Py_ssize_t t, Step step, lane* rows) noexcept nogil:
    """The rows are zero for the subjects that have none at this step, and NaN where a probability is not positive."""
    cdef const Logits* v = w.logits
    cdef Py_ssize_t j, c, m = v.m, p = v.p, slot = panel.starts[t], column = v.m * v.stride
    cdef mask active = first_lanes(panel.starts[t + 1] - slot)
    cdef lane category = load(v.category + slot), weight = step_of(v.root_weight, panel.starts, t)
    cdef lane later, scale, own, others, upper, lower, seen
    cdef lane* row
    cdef const double* x
    find_probabilities(v, w.coef, slot, active, step.chances, w.densities)
    seen = later = step.chances[m]
    fill_lanes(w.tail, p, 0)
    for j in range(m - 1, -1, -1):
        scale = recip(vsqrt(step.chances[j] * (step.chances[j] + later) * later))
        step.on_own[j], step.on_later[j] = later * scale, step.chances[j] * scale
        own, others = weight * step.on_own[j], weight * step.on_later[j]
        row, x = rows + j * (p + 1), v.x + j * v.stride + slot
        row[p] = where(equal(category, splat(j)), own, where(less(splat(j), category), -others, 0.0 * own))
        seen = where(equal(category, splat(j)), step.chances[j], seen)
        if v.response.ordinal:
            upper = (own + others) * w.densities[j]
            for c in range(p):
                row[c] = upper * load(x + c * column)
            if j:
                lower = own * w.densities[j - 1]
                for c in range(p):
                    row[c] -= lower * load(x + c * column - v.stride)
        else:  # logit j is that of category j + 1
            for c in range(p):
                w.tail[c] += step.chances[j + 1] * load(x + c * column)
                row[c] = -others * w.tail[c]
            for c in range(p if j else 0):
                row[c] += others * later * load(x + c * column - v.stride)
        later += step.chances[j]
    if not w.correlated:
        w.deviance -= 2.0 * weight * weight * vlog(seen)


cdef inline void correlate_steps(Indicators* w, Step now, Step then, mask active, lane* block,
                                 Py_ssize_t stride) noexcept nogil:
    """The m x m correlations of two steps' standardised indicators."""
    cdef Py_ssize_t j, k, m = w.logits.m, size = m + 1
    cdef const lane* joint = w.coupling.joint
    cdef lane later
    couple(&w.coupling, now.chances, then.chances)
    for j in range(size):
        later = joint[j * size + m]
        for k in range(m - 1, -1, -1):
            w.half[j * m + k] = then.on_own[k] * joint[j * size + k] - then.on_later[k] * later
            later += joint[j * size + k]
    for k in range(m):
        later = w.half[m * m + k]
        for j in range(m - 1, -1, -1):
            block[j * stride + k] = where(active, now.on_own[j] * w.half[j * m + k] - now.on_later[j] * later, splat(0))
            later += w.half[j * m + k]


cdef inline void decorrelate(Indicators* w, Panel panel) noexcept nogil:
    cdef Py_ssize_t t, s, i, k, c, m = w.logits.m, q = w.logits.p + 1, n = panel.length * m
    cdef lane* factor = w.correlation
    cdef lane* row
    fill_lanes(factor, n * n, 0)
    for i in range(n):
        factor[i * n + i] = splat(1)
    for t in range(1, panel.length):
        for s in range(t):
            correlate_steps(w, step_at(w, t), step_at(w, s), first_lanes(panel.starts[t + 1] - panel.starts[t]),
                            factor + (t * n + s) * m, n)
    if not every_lane(equal(lanes_cholesky(factor, n, RANK_TOL), splat(n))):
        w.definite = False
    for i in range(n):
        row = w.rows + i * q
        for k in range(i):
            for c in range(q):
                row[c] -= factor[i * n + k] * w.rows[k * q + c]
        for c in range(q):
            row[c] *= factor[i * n + i]


cdef inline void hand_over(const lane* rows, Py_ssize_t n, Tile* tile, Py_ssize_t capacity, lane* score) noexcept nogil:
    cdef Py_ssize_t i, c, q = tile.width
    for i in range(n):
        if tile.filled == capacity:
            flush_tile(tile)
        copy_lanes(tile.rows + tile.filled * q, rows + i * q, q)
        tile.filled += 1
        for c in range(q - 1 if score != NULL else 0):
            score[c] += rows[i * q + c] * rows[i * q + q - 1]


cdef inline void whiten_panel(Indicators* w, Panel panel, Tile* tile, Py_ssize_t capacity, lane* score) noexcept nogil:
    """Into a tile of `capacity` rows, which is flushed only to make room. `score`, if any, gains each subject's."""
    cdef Py_ssize_t t, m = w.logits.m, held = w.correlated
    for t in range(panel.length):
        standardise_step(w, panel, t, step_at(w, t * held), w.rows + t * held * m * tile.width)
        if not held:
            hand_over(w.rows, m, tile, capacity, score)
    if held:
        decorrelate(w, panel)
        hand_over(w.rows, panel.length * m, tile, capacity, score)
