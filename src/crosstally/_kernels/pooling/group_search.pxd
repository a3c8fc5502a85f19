"""The highest maximum over a variance for each group of units.

A sweep moves each variance to its highest maximum given the others, and Newton steps then move them
together. Further maxima arise where groups disagree, and the coefficients can follow some of them
or others. So the first starts trust no group, each one alone, and all. If those end apart, or a group
is so small that the coefficients could fit it closely, scattered starts follow. Half of those take Newton
steps first: a sweep can jump over a maximum that is the highest only where several variances move together.
"""

from libc.math cimport INFINITY, NAN, fabs, isfinite, pow

from common.arena cimport Arena, interrupted, take_doubles
from common.lanes cimport LANES, first_lanes, get_lane, holds, is_finite, lane, lane_max, splat, vmax, where
from common.random cimport Random, random_stream, uniform
from common.runs cimport copy, fill
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, SINGULAR, Status
from linalg.dense cimport cholesky, cholesky_invert
from optim.line_search cimport backtrack
from optim.newton cimport Newton, Quadratic, bounded_step, lay_out_newton
from optim.starts cimport Outcome, Starts, best_of_starts, has_converged, no_outcome
from pooling.group_likelihood cimport Groups, evaluate, group_slopes, weigh_group, weigh_groups
from pooling.sample cimport Sample, least_variance
from pooling.search cimport DEVIANCE_ROUNDING, Found, Stopping, highest_maximum


cdef extern from *:
    # A variance this many times the largest v + y^2 leaves its group next to no say in the coefficients.
    const double SWAMPING "100.0"
    # Two deviances further apart than this, per unit, are two maxima.
    const double OTHER_MAXIMUM "1e-9"
    # A change in the deviance below this, per unit and as a share of it, is the last bits of its sum.
    const double NO_CHANGE "1e-14"
    # The information has lost a rank with a pivot below this share at equal variances, where that is plainest.
    const double CONFOUNDED "1e-9"
    # At the estimate, a pivot below this share has no digit left for a standard error.
    const double NO_DIGITS "1e-14"

cdef enum:
    SMALL_GROUP = 3            # units per coefficient
    SCATTERED_PER_GROUP = 24   # more starts find rare maxima, and slow every doubtful fit in proportion
    MOST_SCATTERED = 240
    NEWTON_STEPS = 10          # between two sweeps, which can leave a maximum for a higher one


cdef struct GroupSearch:
    Groups groups
    Newton newton
    const Stopping* stop
    double count             # of the units
    double swamping
    double* before           # the variances before a sweep or a step
    double* best
    double* covariance       # OUT: the inverse of the information, NaN if it has no digits
    double deviance          # OUT
    Py_ssize_t n_sweeps      # OUT: from all starts


cdef inline GroupSearch lay_out_group_search(Arena* arena, Groups groups, const Stopping* stop) noexcept nogil:
    cdef GroupSearch search
    cdef Py_ssize_t n = groups.n
    search.groups, search.newton, search.stop = groups, lay_out_newton(arena, n), stop
    search.before, search.best = take_doubles(arena, n), take_doubles(arena, n)
    search.covariance = take_doubles(arena, n * n)
    return search


cdef inline Status fit_groups(GroupSearch* search, Py_ssize_t n, Py_ssize_t least_units) noexcept nogil:
    """Leaves the variances of the sample's n groups in `groups.t`, and their fit in the regression."""
    cdef Groups* g = &search.groups
    cdef Py_ssize_t i
    g.n, search.n_sweeps, search.deviance = n, 0, NAN
    search.count, search.swamping = get_lane(g.sample.count, 0), swamping_variance(g.sample)
    for i in range(n):
        g.parts[i].smallest = least_variance(g.sample, g.parts[i])
    fill(g.t, n, search.swamping)
    evaluate(g)
    if not invert_information(g, search.covariance, CONFOUNDED):
        return SINGULAR
    cdef Starts starts = Starts(usual=n + 2, most=n + 2 + min(SCATTERED_PER_GROUP * n, <Py_ssize_t> MOST_SCATTERED),
                                same=DEVIANCE_ROUNDING * search.count, other=OTHER_MAXIMUM * search.count)
    if n > 1 and least_units <= SMALL_GROUP * (search.count - get_lane(g.sample.df, 0)):
        starts.usual = starts.most
    cdef Outcome best = best_of_starts(descend, keep, search, starts, no_outcome(), search.stop.arena)
    if not has_converged(best):
        return best.status
    copy(g.t, search.best, n)
    search.deviance = evaluate(g)
    if newton_move(search) <= search.stop.tol:  # too short a step to be tested, which squares the error
        deviance_along(search, 1)
    if not invert_information(g, search.covariance, NO_DIGITS):
        fill(search.covariance, n * n, NAN)
    for i in range(n):
        if g.t[i] == 0:
            return BOUNDARY
    return OK


cdef inline double swamping_variance(const Sample* s) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane most = splat(0)
    for i in range(s.whole.last):
        most = vmax(where(is_finite(s.v[i]), s.v[i] + s.y[i] * s.y[i], splat(0)), most)
    return SWAMPING * lane_max(most)


cdef inline bint invert_information(const Groups* g, double* inverse, double tol) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(g.n):
        if not g.information[i * g.n + i] > tol * g.weight2[i]:
            return False
    copy(inverse, g.information, g.n * g.n)
    if cholesky(inverse, g.n, tol) < g.n:
        return False
    cholesky_invert(inverse, g.n)
    return True


cdef inline void set_start(GroupSearch* search, Py_ssize_t number) noexcept nogil:
    """Start i trusts group i alone, start n all, and the next none.

    A scattered start trusts each group half of the time, and else draws its variance evenly on the log scale, from
    the group's smallest v up.
    """
    cdef Py_ssize_t i, n = search.groups.n
    cdef double smallest
    cdef Random stream = random_stream(0, number)
    for i in range(n):
        if number < n + 2:
            search.groups.t[i] = 0 if number == i or number == n else search.swamping
        elif uniform(&stream) < 0.5:
            search.groups.t[i] = 0
        else:
            smallest = get_lane(search.groups.parts[i].smallest, 0)
            search.groups.t[i] = smallest * pow(search.swamping / smallest, uniform(&stream))


cdef inline void keep(void* context) noexcept nogil:
    cdef GroupSearch* search = <GroupSearch*> context
    copy(search.best, search.groups.t, search.groups.n)


cdef inline Outcome descend(void* context, Py_ssize_t number, Outcome best) noexcept nogil:
    """Go from a start to a point that no sweep improves, or to the best so far."""
    cdef GroupSearch* search = <GroupSearch*> context
    cdef Py_ssize_t _
    cdef double moved, before, reached = INFINITY
    set_start(search, number)
    if number >= search.groups.n + 2 and number % 2:
        take_newton_steps(search, evaluate(&search.groups))
    weigh_groups(&search.groups)
    for _ in range(search.stop.max_iter):
        search.n_sweeps += 1
        moved, before = sweep(search), reached
        if not isfinite(moved):
            break
        reached = evaluate(&search.groups)
        if not isfinite(reached):
            break
        if isfinite(before) and (moved <= search.stop.tol or reached >= before - NO_CHANGE * search.count):
            return Outcome(OK, reached)
        reached = take_newton_steps(search, reached)
        if fabs(reached - best.value) <= DEVIANCE_ROUNDING * search.count:
            return Outcome(OK, reached)
    return Outcome(NOT_CONVERGED, -INFINITY)


cdef inline double relative_move(const Groups* g, Py_ssize_t i, double move) noexcept nogil:
    return fabs(move) / (g.t[i] + get_lane(g.parts[i].smallest, 0))


cdef inline double sweep(GroupSearch* search) noexcept nogil:
    """The largest relative move, or NaN. Groups at 0 go last, so that the others first adapt to a start."""
    cdef Groups* g = &search.groups
    cdef Py_ssize_t i, at_zero
    cdef double moved = 0
    cdef Found found
    copy(search.before, g.t, g.n)
    for at_zero in range(2):
        for i in range(g.n):
            if (search.before[i] == 0) != at_zero:
                continue
            found = highest_maximum(g.sample, g.regression, g.parts[i], group_slopes(g, i, 0), first_lanes(LANES),
                                    search.stop)
            if not holds(found.converged, 0) or interrupted(search.stop.arena):
                return NAN
            g.t[i] = get_lane(found.t, 0)
            moved = max(moved, relative_move(g, i, g.t[i] - search.before[i]))
            weigh_group(g, i)
    return moved


cdef inline double newton_move(GroupSearch* search) noexcept nogil:
    """Find the step from the last evaluation, and return its largest relative move, or NaN if there is none.

    Where the Hessian is not positive definite, the expected one serves.
    """
    cdef Groups* g = &search.groups
    cdef Py_ssize_t i
    cdef double largest = 0
    if not (bounded_step(&search.newton, Quadratic(g.n, g.descent, g.hessian), g.t)
            or bounded_step(&search.newton, Quadratic(g.n, g.descent, g.information), g.t)):
        return NAN
    copy(search.before, g.t, g.n)
    for i in range(g.n):
        largest = max(largest, relative_move(g, i, search.newton.step[i]))
    return largest


cdef inline double take_newton_steps(GroupSearch* search, double reached) noexcept nogil:
    """Move all variances while that lowers the deviance, which is `reached` where they stand and is returned."""
    cdef Py_ssize_t _
    for _ in range(NEWTON_STEPS):
        if not newton_move(search) > search.stop.tol:
            break
        if not backtrack(deviance_along, search, 1, reached + NO_CHANGE * (fabs(reached) + search.count), 0,
                         search.stop.arena):
            return deviance_along(search, 0)
        reached = search.deviance
    return reached


cdef inline double deviance_along(void* context, double length) noexcept nogil:
    cdef GroupSearch* search = <GroupSearch*> context
    cdef Py_ssize_t i
    for i in range(search.groups.n):
        search.groups.t[i] = search.before[i] + length * search.newton.step[i]
    search.deviance = evaluate(&search.groups)
    return search.deviance
