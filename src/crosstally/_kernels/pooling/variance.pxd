"""One variance for all units, by each method."""

from libc.math cimport NAN

from common.arena cimport interrupted
from common.lanes cimport (
    any_lane, at_most, first_lanes, is_finite, lane, less, mask, recip, splat, vmax, vsqrt, where,
)
from pooling.likelihood cimport Regression, Slopes, deviance, slopes
from pooling.sample cimport Sample
from pooling.search cimport SLOPE_ROUNDING, Found, Stopping, highest_maximum


cdef extern from *:
    # tr P below this share of tr W, or tr P^2 below the second share of tr W^2, has lost too many digits to be read.
    const double LOST_TRACE "1e-9"
    const double LOST_TRACE2 "1e-11"

cdef enum Method:
    REML
    ML
    DERSIMONIAN_LAIRD
    PAULE_MANDEL
    COMMON


cdef struct Variance:  # in the sample's unit
    Found found
    lane se
    lane deviance
    lane misfit        # the weighted sum of squared residuals at this variance


cdef inline Variance estimate_variance(const Sample* s, Regression* r, Method method, Slopes at, lane typical,
                                       lane target, mask live, const Stopping* stop) noexcept nogil:
    """From the restricted slopes `at` 0, and the `typical` v. This leaves the fit at the estimate in `r`.

    Paule and Mandel's variance brings the misfit down to `target`.
    """
    cdef Variance v
    v.found.t, v.found.iterations, v.found.converged = splat(0), splat(0), live
    v.se = v.deviance = splat(NAN)
    if method == DERSIMONIAN_LAIRD:
        v.found.t = moment_estimate(s, at.misfit, typical)
    elif method == PAULE_MANDEL:
        v.found = match_misfit(s, r, at, target, live, stop)
    elif method != COMMON:
        if method == ML:
            at.trace, at.trace2 = at.weight, at.weight2
        v.found = highest_maximum(s, r, s.whole, at, live, stop)
    at = slopes(s, r, s.whole, v.found.t, method == REML)
    v.misfit = at.misfit
    if method in (REML, ML, COMMON):
        v.deviance = deviance(s, r, s.whole, v.found.t, &at)
        v.found.converged &= is_finite(v.deviance)
    if method in (REML, ML):
        v.se = vsqrt(2.0 * recip(clear_trace(s, r, v.found.t, at, v.found.converged, True)))
    return v


cdef inline lane moment_estimate(const Sample* s, lane q, lane typical) noexcept nogil:
    """DerSimonian and Laird's, from Cochran's Q."""
    return vmax(splat(0), (q - s.df) / s.df * typical)


cdef inline Found match_misfit(const Sample* s, Regression* r, Slopes at, lane target, mask live,
                               const Stopping* stop) noexcept nogil:
    """The least t >= 0 at which the misfit is at most `target`, given the slopes `at` 0.

    The misfit is a sum of terms c / (u + t), so its reciprocal is concave, and for equal variances linear.
    Newton's method on the reciprocal therefore rises to the root, and never passes it.
    """
    cdef Py_ssize_t i
    cdef lane zero = splat(0), excess, step
    cdef mask met, near
    cdef Found found
    found.t, found.iterations, found.converged = zero, zero, first_lanes(0)
    for i in range(stop.max_iter):
        if i:
            at = slopes(s, r, s.whole, found.t, False)
        found.iterations += where(live, splat(1), zero)
        excess = at.misfit / target - 1.0
        met = at_most(excess, splat(SLOPE_ROUNDING))
        step = where(met, zero, excess * at.misfit / at.square)
        live &= is_finite(step)
        near = less(vmax(excess, step / (s.whole.smallest + found.t)), splat(stop.tol))
        found.t = where(live, found.t + step, found.t)
        found.converged |= live & (met | near)
        live &= ~found.converged
        if not any_lane(live) or interrupted(stop.arena):
            break
    return found


cdef inline lane clear_trace(const Sample* s, Regression* r, lane t, Slopes at, mask live, bint second) noexcept nogil:
    """tr P, or the `second` trace, at t.

    A unit that is far more precise than all others cancels out of both, and takes their digits with it.
    Then they hardly depend on its variance, so they are read at a slightly larger t.
    """
    cdef lane probe = t, found = at.trace2 if second else at.trace
    cdef bint moved = False
    while True:
        live &= less(at.trace2, LOST_TRACE2 * at.weight2) if second else less(at.trace, LOST_TRACE * at.weight)
        if not any_lane(live):
            break
        probe, moved = 1.0 + 2.0 * probe, True
        at = slopes(s, r, s.whole, probe, True)
        found = where(live, at.trace2 if second else at.trace, found)
    if moved:
        slopes(s, r, s.whole, t, False)
    return found
