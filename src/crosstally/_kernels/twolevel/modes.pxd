"""The binomial rows of a block of units, and the mode of each unit's effects.

The effects are u = L z with z standard normal, so omega is never inverted.
"""

from libc.math cimport NAN

from common.lanes cimport (
    any_lane, copy_lanes, every_lane, is_finite, lane, lanes_cholesky, lanes_dot, lanes_solve_lower, lanes_solve_upper,
    less, splat, vabs, vmax,
)
from glm.logistic cimport Logistic, logistic_at, logistic_loglik
from glm.rules cimport MOST_INTEGRATED
from linalg.triangles cimport packed
from optim.damping cimport damped_length
from twolevel.model cimport Model, Width, n_random
from twolevel.units cimport Units


cdef enum:
    # Damped steps gain a logit or so each, and no logit starts this far from its mode.
    MOST_MODE_STEPS = 200

cdef extern from *:
    # A mode is found when the squared step, in posterior deviations, is below the first of these plus the second
    # times the curvature: the rounding of a score grows with its count.
    const double MODE_TOL "1e-17"
    const double MODE_ROUNDING "1e-27"


cdef struct Counts:
    lane successes, failures


cdef struct Row:
    lane random[MOST_INTEGRATED]   # its random columns, in the point's axes
    lane loading[MOST_INTEGRATED]  # those times L
    lane fixed                     # the fixed part of the logit
    Logistic at_mode


cdef struct Mode:
    lane z[MOST_INTEGRATED]
    lane factor[MOST_INTEGRATED * MOST_INTEGRATED]  # C, where C C' is the curvature there


cdef struct Parameters:  # of the binomial likelihood
    const double* axes
    const double* root   # L, packed
    const double* coef


cdef inline void set_rows(const Width* width, const Model* model, const Units* units, Parameters at, Py_ssize_t block,
                          Row* rows) noexcept nogil:
    cdef Py_ssize_t k = n_random(width, model), length = units.length, i, a, b, place
    cdef lane total
    for i in range(model.s):
        place = block * model.s + i
        total = units.offsets[place]
        for a in range(model.p):
            total += units.fixed[a * length + place] * at.coef[a]
        rows[i].fixed = total
        for a in range(k):
            total = splat(0)
            for b in range(k):
                total += units.random[b * length + place] * at.axes[b * k + a]
            rows[i].random[a] = total
        for a in range(k):
            total = splat(0)
            for b in range(a, k):
                total += rows[i].random[b] * at.root[packed(b, a)]
            rows[i].loading[a] = total


cdef inline lane find_mode(const Width* width, const Model* model, const Counts* counts, Row* rows, lane* last,
                           Mode* mode) noexcept nogil:
    """Newton's method from the `last` mode, which is updated. The answer is the log of the integrand there."""
    cdef Py_ssize_t k = n_random(width, model), s = model.s, i, a, b, attempt
    cdef lane* z = mode.z
    cdef lane* factor = mode.factor
    cdef Row* row
    cdef lane step[MOST_INTEGRATED]
    cdef lane tol, reach, length, total
    copy_lanes(z, last, k)
    for attempt in range(MOST_MODE_STEPS + 1):
        for a in range(k):
            step[a] = 0.0 - z[a]
            for b in range(a + 1):
                factor[a * k + b] = splat(a == b)
        for i in range(s):
            row = rows + i
            row.at_mode = logistic_at(row.fixed + lanes_dot(row.loading, z, k), counts[i].successes, counts[i].failures)
            for a in range(k):
                step[a] += row.loading[a] * row.at_mode.score
                for b in range(a + 1):
                    factor[a * k + b] += row.at_mode.weight * row.loading[a] * row.loading[b]
        tol = splat(MODE_TOL)
        for a in range(k):
            tol += MODE_ROUNDING * factor[a * k + a]
        lanes_cholesky(factor, k, 0)
        lanes_solve_lower(factor, k, step)
        if not any_lane(less(tol, lanes_dot(step, step, k))):
            break
        if attempt == MOST_MODE_STEPS:
            return splat(NAN)
        lanes_solve_upper(factor, k, step)
        reach = splat(0)
        for i in range(s):
            reach = vmax(reach, vabs(lanes_dot(rows[i].loading, step, k)))
        length = damped_length(reach, 1)
        for a in range(k):
            z[a] += length * step[a]
    total = -0.5 * lanes_dot(z, z, k)
    if every_lane(is_finite(total)):
        copy_lanes(last, z, k)
    for i in range(s):
        total += logistic_loglik(&rows[i].at_mode, counts[i].successes, counts[i].failures)
    return total
