"""The root of an increasing function of one variable, by Newton's steps inside a bracket.

The caller evaluates the function at `x`, and hands its value and slope to `advance`, until that returns False.
"""

from libc.math cimport INFINITY, copysign, fabs, isfinite

cdef extern from *:
    const double FIRST_REACH "2.0"       # suits a variable on a log scale; it doubles until the root is bracketed
    const double SLOW_FALL "0.5"         # a value that keeps more than this share has done no better than bisection
    const double NARROWEST "1e-16"       # of a bracket around 0, where doubles would allow a thousand more halvings
    const double LEAST_MOVE "4e-16"      # relative: two roundings


cdef struct Root:
    double x, low, high
    double reach       # the longest step while one side is open
    double last_size   # of the value before
    bint closed_low, closed_high


cdef inline Root root_near(double x, double extent) noexcept nogil:
    """Start at x, and stay within `extent` of 0."""
    return Root(max(-extent, min(extent, x)) if isfinite(x) else 0, -extent, extent, FIRST_REACH, INFINITY,
                False, False)


cdef inline bint advance(Root* root, double value, double slope) noexcept nogil:
    """Move to the next point to try; false if there is none."""
    cdef double before = root.x, step = -value / slope
    cdef bint slow = fabs(value) > SLOW_FALL * root.last_size
    root.last_size = fabs(value)
    if value > 0:
        root.high, root.closed_high = before, True
    else:
        root.low, root.closed_low = before, True
    if root.closed_low and root.closed_high:
        root.x += step
        if slow or not root.low < root.x < root.high:
            root.x = 0.5 * (root.low + root.high)
        return root.low < root.x < root.high and root.high - root.low > NARROWEST
    if slow or not (slope > 0 and fabs(step) < root.reach):
        step = copysign(root.reach, -value)
        root.reach *= 2
    elif before + step == before:
        step = copysign(LEAST_MOVE * fabs(before), -value)
    root.x = max(root.low, min(root.high, before + step))
    return root.x != before
