"""A variance for each group of units, in one sample that is spread over the lanes.

A sweep moves each variance to its highest maximum given the others, and Newton steps then move them
together. Further maxima arise where groups disagree, and the coefficients can follow some of them
or others. So the first starts trust no group, each one alone, and all. If those end apart, or a group
is so small that the coefficients could fit it closely, scattered starts follow.
"""

from libc.math cimport INFINITY, NAN, fabs, isfinite, pow
from libc.stdint cimport uint64_t

from common.base cimport *
from linalg.dense cimport cholesky, cholesky_invert, cholesky_solve
from common.lanes cimport *
from pooling.pooling_fit cimport *
from pooling.pooling_search cimport *


cdef enum:
    SMALL_GROUP = 3  # units per coefficient
    SCATTERED_PER_GROUP = 24
    MOST_SCATTERED = 240
    NEWTON_STEPS = 10
    HALVINGS = 12


cdef struct Groups:
    Py_ssize_t n      # groups with a unit present
    Py_ssize_t least  # units in the smallest
    int64_t* labels
    int64_t* cursors  # per label, for loading
    Part* parts
    lane* sums        # per group: X'W X and X'W y
    lane* turns
    lane* pulls
    double* t
    double* best
    double* origin    # of a Newton step
    double* step
    double* gradient
    double* hessian
    double* information
    double* weight2


cdef inline Groups lay_out_groups(Arena* arena, Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    cdef Groups g
    g.n, g.least, g.labels, g.cursors = n, 0, take_indices(arena, n), take_indices(arena, n)
    g.parts = <Part*> take(arena, n, sizeof(Part))
    g.sums, g.turns = take_lanes(arena, n * (p * p + p)), take_lanes(arena, n * p * p)
    g.pulls = take_lanes(arena, n * p)
    g.t, g.best, g.origin = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    g.step, g.gradient, g.weight2 = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    g.hessian, g.information = take_doubles(arena, n * n), take_doubles(arena, n * n)
    return g


cdef inline Status fit_groups(Sample* s, Groups* g, const Stopping* stop, double* deviance,
                              int64_t* iterations) noexcept nogil:
    """Leaves the variances in `g.t`, the inverse of tr(P E P E) in `g.information`, and their fit in `s`."""
    cdef Py_ssize_t i, start, n = g.n
    cdef double reached, large = swamping_variance(s), rounding = 1e-12 * get_lane(s.count, 0)
    cdef bint doubtful = n > 1 and g.least <= SMALL_GROUP * s.p
    cdef uint64_t state = 0
    for i in range(n):
        g.parts[i].smallest = least_variance(s, g.parts[i])
    fill(g.t, n, large)
    evaluate(s, g)
    if not invert_information(g, 1e-9):  # its rank is the same at any variances, and plainest at equal ones
        return SINGULAR
    deviance[0] = INFINITY
    for start in range(n + 2 + min(SCATTERED_PER_GROUP * n, MOST_SCATTERED)):
        if start < n + 2:
            for i in range(n):
                g.t[i] = 0 if start == i or start == n else large
        elif doubtful:
            scatter_start(g, large, &state)
        else:
            break
        reached = climb(s, g, stop, deviance[0], iterations)
        if not isfinite(reached):
            return NOT_CONVERGED
        doubtful |= start > 0 and fabs(reached - deviance[0]) > 1e3 * rounding
        if reached < deviance[0] - rounding:
            deviance[0] = reached
            copy(g.best, g.t, n)
    copy(g.t, g.best, n)
    evaluate(s, g)
    if not invert_information(g, 1e-14):
        fill(g.information, n * n, NAN)
    for i in range(n):
        if g.t[i] == 0:
            return BOUNDARY
    return OK


cdef inline void scatter_start(Groups* g, double large, uint64_t* state) noexcept nogil:
    """Each variance is 0 or, as often, within five powers of ten below `large`; the same draws for every sample."""
    cdef Py_ssize_t i
    cdef double uniform
    for i in range(g.n):
        state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL  # a linear congruential generator
        uniform = (state[0] >> 40) / 16777216.0
        g.t[i] = 0 if uniform > 0.5 else large * pow(10, -10 * uniform)


cdef inline double swamping_variance(const Sample* s) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane most = splat(0)
    for i in range(s.whole.last):
        most = vmax(where(is_finite(s.v[i]), s.v[i] + s.y[i] * s.y[i], splat(0)), most)
    return 100 * lane_max(most)


cdef inline bint invert_information(Groups* g, double tol) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(g.n):
        if not g.information[i * g.n + i] > tol * g.weight2[i]:
            return False
    if cholesky(g.information, g.n, tol) < g.n:
        return False
    cholesky_invert(g.information, g.n)
    return True


cdef inline double climb(Sample* s, Groups* g, const Stopping* stop, double known, int64_t* iterations) noexcept nogil:
    """Go from `g.t` to a point that no sweep improves, or to the `known` best. The answer is the deviance, or NaN."""
    cdef Py_ssize_t _
    cdef double moved, before, reached = INFINITY
    weigh_groups(s, g)
    for _ in range(stop.max_iter):
        iterations[0] += 1
        moved, before = sweep(s, g, stop), reached
        if not isfinite(moved):
            break
        reached = evaluate(s, g)
        if isfinite(before) and (moved <= stop.tol or reached >= before - 1e-14 * get_lane(s.count, 0)):
            return reached
        reached = newton(s, g, reached, stop.tol)
        if fabs(reached - known) <= 1e-12 * get_lane(s.count, 0):
            return reached
    return NAN


cdef inline double sweep(Sample* s, Groups* g, const Stopping* stop) noexcept nogil:
    """The largest relative move, or NaN. Groups at 0 go last, so that the others first adapt to a start."""
    cdef Py_ssize_t i, turn
    cdef double t, moved = 0
    cdef Found found
    copy(g.origin, g.t, g.n)
    for turn in range(2):
        for i in range(g.n):
            if (g.origin[i] == 0) != turn:
                continue
            hold_others(s, g, i)
            found = highest_maximum(s, g.parts[i], slopes(s, g.parts[i], splat(0), s.restricted),
                                    first_lanes(LANES), stop)
            if not holds(found.converged, 0) or interrupted(stop.arena):
                return NAN
            t = get_lane(found.t, 0)
            moved, g.t[i] = max(moved, fabs(t - g.t[i]) / (t + get_lane(g.parts[i].smallest, 0))), t
            weigh_group(s, g, i)
    return moved


cdef inline double newton(Sample* s, Groups* g, double reached, double tol) noexcept nogil:
    """Move the positive variances while that lowers the deviance, which is `reached` at `g.t` and is returned."""
    cdef Py_ssize_t i, _, _halving, n = g.n
    cdef double length, trial = reached
    for _ in range(NEWTON_STEPS):
        if newton_step(g) <= tol:
            break
        copy(g.origin, g.t, n)
        length = 1
        for _halving in range(HALVINGS):
            for i in range(n):
                g.t[i] = 0 if g.step[i] > 0 and g.origin[i] / g.step[i] <= length else g.origin[i] - length * g.step[i]
            trial = evaluate(s, g)
            if trial <= reached + 1e-14 * (fabs(reached) + get_lane(s.count, 0)):
                break
            length = shorter_length(g, length)
        else:
            copy(g.t, g.origin, n)
            return evaluate(s, g)
        reached = trial
    return reached


cdef inline double shorter_length(const Groups* g, double length) noexcept nogil:
    """A step that is cut off at 0 leaves its line, and with it any narrow ridge. So it ends at the first 0 instead."""
    cdef Py_ssize_t i
    cdef double room = length
    for i in range(g.n):
        if g.step[i] > 0:
            room = min(room, g.origin[i] / g.step[i])
    return room if room < length else length / 2


cdef inline double newton_step(Groups* g) noexcept nogil:
    """Set `g.step`, and give its relative size. Where the Hessian is not positive definite, the expected one serves."""
    cdef Py_ssize_t i, n = g.n, n_free = n
    cdef double size = 0
    cdef double* curvature = g.hessian
    for i in range(n):
        if g.t[i] == 0:
            g.hessian[i * n + i] = g.information[i * n + i] = 0
            n_free -= 1
    if cholesky(curvature, n, 1e-12) < n_free:
        curvature = g.information
        cholesky(curvature, n, 1e-12)
    copy(g.step, g.gradient, n)
    cholesky_solve(curvature, n, g.step)
    for i in range(n):
        size = max(size, fabs(g.step[i]) / (g.t[i] + get_lane(g.parts[i].smallest, 0)))
    return size


cdef inline double evaluate(Sample* s, Groups* g) noexcept nogil:
    """The deviance at `g.t`, with its gradient, Hessian and expected Hessian (lower triangles)."""
    cdef Py_ssize_t i, j, k, n = g.n, p = s.p
    cdef lane reached = splat(0), shared, pulled
    cdef Slopes at
    weigh_groups(s, g)
    for i in range(n):
        hold_others(s, g, i)
        at = slopes(s, g.parts[i], splat(g.t[i]), s.restricted)
        reached += log_variances(s, g.parts[i], splat(g.t[i])) + at.misfit
        g.gradient[i], g.weight2[i] = get_lane(at.trace - at.square, 0), get_lane(at.weight2, 0)
        g.information[i * n + i] = get_lane(at.trace2, 0)
        g.hessian[i * n + i] = get_lane(2.0 * at.square2 - at.trace2, 0)
        for k in range(p * p):
            g.turns[i * p * p + k] = s.turn[k] if s.restricted else splat(0)
        for k in range(p):
            g.pulls[i * p + k] = lanes_dot(s.inverse + k * p, s.pull, p)
        for j in range(i):
            shared = trace_of_product(g.turns + i * p * p, g.turns + j * p * p, p)
            pulled = lanes_dot(g.pulls + j * p, s.pull, p)
            g.information[i * n + j], g.hessian[i * n + j] = get_lane(shared, 0), get_lane(-2.0 * pulled - shared, 0)
    return get_lane(reached + log_information(s), 0)


cdef inline void weigh_group(Sample* s, Groups* g, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t size = s.p * s.p + s.p
    fill_lanes(g.sums + i * size, size, 0)
    weigh(s, g.parts[i], splat(g.t[i]), g.sums + i * size)


cdef inline void weigh_groups(Sample* s, Groups* g) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(g.n):
        weigh_group(s, g, i)


cdef inline void hold_others(Sample* s, Groups* g, Py_ssize_t i) noexcept nogil:
    """Make the groups other than i the sample's rest."""
    cdef Py_ssize_t j, k, p = s.p, size = p * p + p
    fill_lanes(s.rest, size, 0)
    for j in range(g.n):
        if j != i:
            for k in range(size):
                s.rest[k] += g.sums[j * size + k]
    for k in range(p * p):
        s.rest_factor[k] = s.rest[k]
    for k in range(p):  # a column that is only rounding in the other groups must not count as one
        s.rest_factor[k * p + k] += 1e-20 * g.sums[i * size + k * p + k]
    lanes_cholesky(s.rest_factor, p, 1e-13)
