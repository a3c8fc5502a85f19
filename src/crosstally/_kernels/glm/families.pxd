"""Families, and what a row of a generalised linear model gives at a predictor. All work on lanes.

Rows have weight 1 here, and a binomial response is a proportion.
"""

from libc.math cimport INFINITY

from common.lanes cimport (
    at_most, equal, first_lanes, is_finite, lane, less, mask, recip, splat, vexp, vlog, vmax, vsqrt, where,
)
from glm.links cimport (
    IDENTITY, INVERSE, INVERSE_SQUARED, LOG, LOGIT, LOGIT_LIMIT, SQRT, Link, Mean, if_positive, is_sigmoid, mean_at,
)
from glm.logistic cimport root_odds, standardise_logistic


cdef enum Family:
    GAUSSIAN, BINOMIAL, POISSON, GAMMA, INVERSE_GAUSSIAN


cdef struct Glm:
    Family family
    Link link


cdef extern from *:
    const double EDGE "1e-7"  # a mean this close to the end of its range has been driven there


cdef inline dict family_codes():
    """By the names that users give."""
    return {"gaussian": GAUSSIAN, "binomial": BINOMIAL, "poisson": POISSON, "gamma": GAMMA,
            "inverse-gaussian": INVERSE_GAUSSIAN}


cdef inline bint is_linear(Glm glm) noexcept nogil:
    return glm.family == GAUSSIAN and glm.link == IDENTITY


cdef inline bint is_logistic(Glm glm) noexcept nogil:
    return glm.family == BINOMIAL and glm.link == LOGIT


cdef inline bint is_canonical(Glm glm) noexcept nogil:
    """Whether the observed information is the expected one."""
    return (is_linear(glm) or is_logistic(glm) or glm.family == POISSON and glm.link == LOG
            or glm.family == GAMMA and glm.link == INVERSE
            or glm.family == INVERSE_GAUSSIAN and glm.link == INVERSE_SQUARED)


cdef inline double greatest_mean(Glm glm) noexcept nogil:
    return 1 if glm.family == BINOMIAL or is_sigmoid(glm.link) else INFINITY


cdef inline mask is_binary(lane y) noexcept nogil:
    return equal(y, splat(0)) | equal(y, splat(1))


cdef inline mask in_range(Glm glm, lane y) noexcept nogil:
    if glm.family == BINOMIAL:
        return at_most(splat(0), y) & at_most(y, splat(1))
    if glm.family == POISSON:
        return at_most(splat(0), y) & is_finite(y)
    return is_finite(y) if glm.family == GAUSSIAN else less(splat(0), y) & is_finite(y)


cdef inline lane starting_mean(Glm glm, lane y, double mean_y, double mean_abs_y) noexcept nogil:
    """Half way from the response to the centre, and inside the range of the family and the link."""
    cdef double sign = 1, size = mean_abs_y if mean_abs_y > 0 else 1
    if glm.family == BINOMIAL:
        return 0.5 * y + 0.25
    if is_linear(glm):
        return y
    if glm.link == INVERSE and mean_y < 0:
        sign = -1
    return sign * 0.5 * (vmax(splat(0), sign * y) + size)


cdef inline lane inverse_deviation(Glm glm, Mean m) noexcept nogil:
    """1 / sqrt(V(mu)), which is not finite where mu is outside the family's range."""
    if glm.family == GAUSSIAN:
        return splat(1)
    if glm.family == GAMMA:
        return if_positive(m.mu, recip(m.mu))
    if glm.family == INVERSE_GAUSSIAN:
        return recip(m.mu * vsqrt(m.mu))
    return recip(vsqrt(m.mu * m.complement if glm.family == BINOMIAL else m.mu))


cdef inline lane raw_residual(Glm glm, lane y, Mean m) noexcept nogil:
    return y * m.complement - (1.0 - y) * m.mu if glm.family == BINOMIAL else y - m.mu


cdef inline lane standardise(Glm glm, lane eta, lane y, lane* slope) noexcept nogil:
    """The Pearson residual, and in `slope` d mu / d eta over the standard deviation.

    Their product is the score for eta, and the slope's square its expected information. The residual is not finite
    at a mean that cannot be.
    """
    cdef lane inverse
    cdef Mean m
    if is_logistic(glm):
        return standardise_logistic(root_odds(eta), y, slope)
    if glm.family == POISSON and glm.link == LOG:
        slope[0] = vexp(0.5 * vmax(splat(-LOGIT_LIMIT), eta))
        return y * recip(slope[0]) - slope[0]
    m = mean_at(glm.link, eta)
    inverse = inverse_deviation(glm, m)
    slope[0] = m.slope * inverse
    return raw_residual(glm, y, m) * inverse + slope[0] * 0.0


cdef inline lane log_ratio_times(lane y, lane mu) noexcept nogil:
    return where(less(splat(0), y), y * vlog(y * recip(mu)), splat(0))


cdef inline lane unit_deviance(Glm glm, lane y, Mean m) noexcept nogil:
    cdef lane gap = y - m.mu
    if glm.family == GAUSSIAN:
        return gap * gap
    if glm.family == BINOMIAL:
        return 2.0 * (log_ratio_times(y, m.mu) + log_ratio_times(1.0 - y, m.complement))
    if glm.family == POISSON:
        return 2.0 * (log_ratio_times(y, m.mu) - gap)
    gap *= recip(m.mu)
    return 2.0 * (gap - vlog(y * recip(m.mu))) if glm.family == GAMMA else gap * gap * recip(y)


cdef inline mask on_edge(Glm glm, lane y, Mean m, double mean_abs_y) noexcept nogil:
    """Where a mean has met a response at the end of its range, which a link can reach at a finite predictor."""
    cdef mask edge = first_lanes(0)
    if (glm.family == BINOMIAL or glm.family == POISSON) and glm.link == IDENTITY or glm.link == SQRT:
        edge = at_most(y, splat(0)) & at_most(m.mu, splat(EDGE * mean_abs_y))
    if glm.family == BINOMIAL and not is_sigmoid(glm.link):
        edge |= equal(y, splat(1)) & less(m.complement, splat(EDGE))
    return edge
