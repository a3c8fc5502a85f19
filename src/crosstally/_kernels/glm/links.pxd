"""Links: the mean at a linear predictor, and a predictor to start from. All work on lanes."""

from libc.math cimport NAN

from common.lanes cimport lane, less, mask, recip, splat, vabs, verfcx, vexp, vlog, vmax, vmin, vsqrt, where


cdef enum Link:
    IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, INVERSE_SQUARED, SQRT


# Predictors are held where the tails, below 1e-170, are still normal numbers after squaring their roots.
cdef enum:
    LOGIT_LIMIT = 400
    PROBIT_LIMIT = 28
    CLOGLOG_LIMIT = 6


cdef extern from *:
    const double ROOT_HALF "0.7071067811865476"
    const double NORMAL_PEAK "0.3989422804014327"  # 1 / sqrt(2 pi)
    const double SERIES_HAZARD "3e-3"  # below it five terms of 1 - exp(-hazard) are exact, and the difference is not
    const double START_MARGIN "0.01"  # keeps a starting probability from 0 and 1
    const double PROBITS_PER_LOGIT "0.6"


cdef struct Mean:
    lane mu
    lane complement  # 1 - mu, without cancellation
    lane slope       # d mu / d eta; NaN where eta is outside the link's range


cdef inline dict link_codes():
    """By the names that users give."""
    return {"identity": IDENTITY, "log": LOG, "logit": LOGIT, "probit": PROBIT, "cloglog": CLOGLOG,
            "inverse": INVERSE, "inverse-squared": INVERSE_SQUARED, "sqrt": SQRT}


cdef inline lane clip(lane x, double low, double high) noexcept nogil:
    return vmin(splat(high), vmax(splat(low), x))


cdef inline lane if_positive(lane test, lane value) noexcept nogil:
    return where(less(splat(0), test), value, splat(NAN))


cdef inline bint is_sigmoid(Link link) noexcept nogil:
    """Whether every predictor gives a mean between 0 and 1."""
    return link == LOGIT or link == PROBIT or link == CLOGLOG


cdef inline Mean mean_at(Link link, lane eta) noexcept nogil:
    cdef Mean m
    cdef lane e, tail
    cdef mask low
    if link == LOGIT:
        e = vexp(clip(eta, -LOGIT_LIMIT, LOGIT_LIMIT))
        m.complement = recip(1.0 + e)
        m.mu = vmin(splat(1), e * m.complement)
        m.slope = m.mu * m.complement
    elif link == PROBIT:
        eta = clip(eta, -PROBIT_LIMIT, PROBIT_LIMIT)
        e, low = vexp(-0.5 * eta * eta), less(eta, splat(0))
        tail = 0.5 * e * verfcx(vabs(eta) * ROOT_HALF)
        m.mu, m.complement, m.slope = where(low, tail, 1.0 - tail), where(low, 1.0 - tail, tail), NORMAL_PEAK * e
    elif link == CLOGLOG:
        e = vexp(clip(eta, -LOGIT_LIMIT, CLOGLOG_LIMIT))
        m.complement = vexp(-e)
        tail = e * (1.0 - e * (0.5 - e * (1.0 / 6 - e * (1.0 / 24 - e * (1.0 / 120)))))
        m.mu, m.slope = where(less(e, splat(SERIES_HAZARD)), tail, 1.0 - m.complement), e * m.complement
    else:
        if link == IDENTITY:
            m.mu, m.slope = eta, splat(1)
        elif link == LOG:
            m.mu = m.slope = vexp(eta)
        elif link == INVERSE:
            m.mu = recip(eta)
            m.slope = -m.mu * m.mu
        elif link == INVERSE_SQUARED:
            m.mu = recip(vsqrt(eta))
            m.slope = -0.5 * m.mu * m.mu * m.mu
        else:
            m.mu, m.slope = eta * eta, if_positive(eta, 2.0 * eta)
        m.complement = 1.0 - m.mu
    return m


cdef inline lane starting_predictor(Link link, lane mu) noexcept nogil:
    """A predictor whose mean is near `mu`."""
    if is_sigmoid(link):
        mu = clip(mu, START_MARGIN, 1 - START_MARGIN)
        if link == CLOGLOG:
            return vlog(-vlog(1.0 - mu))
        return vlog(mu * recip(1.0 - mu)) * (PROBITS_PER_LOGIT if link == PROBIT else 1.0)
    if link == LOG:
        return vlog(mu)
    if link == INVERSE:
        return recip(mu)
    if link == INVERSE_SQUARED:
        return recip(mu * mu)
    return vsqrt(mu) if link == SQRT else mu
