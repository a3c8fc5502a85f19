"""The highest maximum of the likelihood over one variance t >= 0.

In the eigenvalues u of E P E, the slope of the deviance at t + d is

    sum u / (1 + d u)  -  sum r u / (1 + d u)^2,        r >= 0,

and each u lies between 0 and 1 / (t + the smallest v). Both sums are convex in u, so one fit bounds
them at every d: from below by Jensen's inequality, from above by a chord. The search walks right
from 0, each time as far as the bounds prove that the slope keeps its sign. So it steps over no
root, and since the bounds are right to first order it closes on each as fast as Newton's method.
"""

from common.arena cimport Arena, interrupted
from common.lanes cimport (
    any_lane, at_most, first_lanes, is_finite, lane, less, mask, recip, splat, vabs, vmax, vmin, vsqrt, where,
)
from pooling.likelihood cimport Regression, Slopes, deviance, slopes
from pooling.sample cimport Part, Sample


cdef extern from *:
    # The rounding in a slope, as a share of the two sums that it is the difference of.
    const double SLOPE_ROUNDING "1e-14"
    # The rounding in a deviance, per unit. Two maxima closer than this are equally high.
    const double DEVIANCE_ROUNDING "1e-12"
    # In t + the smallest v. A longer limit crosses flat stretches sooner, and loosens the bound on every step.
    const double LONGEST_STEP "4.0"


cdef struct Stopping:
    double tol
    Py_ssize_t max_iter
    const Arena* arena


cdef struct Found:
    lane t
    lane iterations
    mask converged


cdef struct Scaled:  # the slopes, with d measured in t + the smallest v, and rounding kept from breaking their order
    lane trace, trace2, square, square2


cdef inline Found highest_maximum(const Sample* s, Regression* r, Part part, Slopes at, mask live,
                                  const Stopping* stop) noexcept nogil:
    """Search in the `live` lanes, given the slopes `at` t = 0."""
    cdef lane zero = splat(0), t = zero, scale, slope, curvature, noise, step, maximum, removable
    cdef mask falling = live, have = first_lanes(0), near, turning, finished
    cdef Found found
    cdef Scaled c
    cdef Py_ssize_t i
    found.t, found.iterations, found.converged = zero, zero, first_lanes(0)
    for i in range(stop.max_iter):
        if i:
            at = slopes(s, r, part, t, r.restricted)
        found.iterations += where(live, splat(1), zero)
        scale = part.smallest + t
        c.trace, c.square = vmax(zero, at.trace * scale), at.square * scale
        c.trace2 = vmin(c.trace, vmax(zero, at.trace2 * scale * scale))
        c.square2 = vmin(c.square, vmax(zero, at.square2 * scale * scale))
        slope, curvature = c.trace - c.square, 2.0 * c.square2 - c.trace2
        noise = SLOPE_ROUNDING * (at.weight * scale + c.square)
        live &= is_finite(slope)

        near = less(vabs(slope), stop.tol * vabs(curvature))
        turning = live & ((near & less(zero, curvature)) | (~near & falling & at_most(-noise, slope)))
        if any_lane(turning):
            maximum = where(near, vmax(t - scale * slope / curvature, zero), t)
            found.t = higher(s, r, part, found.t, have, maximum, turning)
            have |= turning
        falling = (near & less(curvature, zero)) | (~near & less(slope, -noise))
        step = safe_step(&c, where(near, zero, vabs(slope)) + noise, falling)

        # The scaled trace only rises, and the scaled square is at most the misfit that a larger t
        # can remove, which only falls. Once they have crossed, the deviance rises for good.
        removable = at.misfit + at.excess - c.square * step * recip(1.0 + step) - noise
        finished = at_most(removable, zero)
        finished |= less(removable * (c.trace + c.trace2 * step), c.trace * c.trace * (1.0 + step))
        found.converged |= live & ~falling & finished
        live &= ~found.converged
        if not any_lane(live) or interrupted(stop.arena):
            break
        t = where(live, t + scale * step, t)
    return found


cdef inline lane safe_step(const Scaled* c, lane margin, mask falling) noexcept nogil:
    """How far a slope that is `margin` from 0 is sure to keep its sign.

    Cleared of fractions, each bound is a cubic in the step x. Up to the longest step L, x^3 <= L x^2
    leaves margin + linear x + quadratic x^2, whose first positive root is the answer.
    """
    cdef lane zero = splat(0), linear, quadratic, root, step
    cdef lane base = where(falling, c.square, c.trace)
    cdef lane ratio = where(less(zero, base), where(falling, c.square2, c.trace2) * recip(base), zero)
    cdef lane trace_left = c.trace - c.trace2, square_left = c.square - c.square2
    linear = where(falling, c.square - trace_left - 2.0 * ratio * c.trace,
                   2.0 * (c.trace - square_left) - ratio * c.square)
    quadratic = where(falling, -ratio * (ratio * (c.trace + LONGEST_STEP * trace_left) + 2.0 * trace_left),
                      c.trace - square_left - (2 + LONGEST_STEP) * ratio * square_left)
    root = vsqrt(linear * linear - 4.0 * margin * quadratic) + vabs(linear)
    step = where(less(zero, linear), root, 2.0 * margin) * recip(where(less(zero, linear), -2.0 * quadratic, root))
    return where(less(zero, step), vmin(step, splat(LONGEST_STEP)), splat(LONGEST_STEP))


cdef inline lane higher(const Sample* s, Regression* r, Part part, lane best, mask have, lane t,
                        mask offered) noexcept nogil:
    """Keep the higher of two maxima; the earlier one, where only rounding tells them apart."""
    cdef Slopes at
    cdef lane before
    if any_lane(have & offered):
        at = slopes(s, r, part, best, False)
        before = deviance(s, r, part, best, &at)
        at = slopes(s, r, part, t, False)
        offered &= ~have | less(deviance(s, r, part, t, &at), before - DEVIANCE_ROUNDING * s.count)
    return where(offered, t, best)
