"""A step length that needs no line search, for a problem in each lane."""

from common.lanes cimport any_lane, lane, less, recip, splat, vlog, where


cdef inline lane damped_length(lane reach, double undamped) noexcept nogil:
    """The length of a Newton step whose largest change in a log mean or a logit is `reach`.

    The curvature grows along the step by at most exp(length * reach). Under that bound log(1 + reach) / reach
    gains most, and always gains. So does the full step while `reach` is at most `undamped`, which may be up to 1.
    """
    if not any_lane(less(splat(undamped), reach)):
        return splat(1)
    return where(less(splat(undamped), reach), vlog(1.0 + reach) * recip(reach), splat(1))
