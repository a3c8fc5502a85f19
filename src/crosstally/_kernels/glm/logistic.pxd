"""The binomial family under the logit link, in the closed forms that hot loops want."""

from common.lanes cimport at_most, lane, less, mask, recip, splat, vabs, vexp, vlog1p, where
from glm.links cimport LOGIT_LIMIT, clip


cdef struct Logistic:  # counts at a logit, held by the rarer outcome so that neither tail loses digits
    lane logit
    lane rare    # the lesser of the two probabilities
    lane sign    # 1 where that is the probability of success, else -1
    lane score   # d loglik / d logit
    lane weight  # -d score / d logit


cdef inline Logistic logistic_at(lane logit, lane successes, lane failures) noexcept nogil:
    return logistic_from(logit, lesser_odds(logit), successes, failures)


cdef inline lane lesser_odds(lane logit) noexcept nogil:
    return vexp(0.0 - vabs(logit))


cdef inline Logistic logistic_from(lane logit, lane odds, lane successes, lane failures) noexcept nogil:
    """Given the `lesser_odds`."""
    cdef Logistic row
    cdef mask low = at_most(logit, splat(0))
    cdef lane common = recip(1 + odds), rare = odds * common
    row.logit, row.rare, row.sign = logit, rare, where(low, splat(1), splat(-1))
    row.score = where(low, successes * common - failures * rare, successes * rare - failures * common)
    row.weight = (successes + failures) * rare * common
    return row


cdef inline lane logistic_loglik(const Logistic* row, lane successes, lane failures) noexcept nogil:
    """Less the binomial coefficient."""
    cdef lane n_rare = where(less(splat(0), row.sign), successes, failures)
    return (successes + failures) * vlog1p(0.0 - row.rare) - n_rare * vabs(row.logit)


cdef inline lane root_odds(lane eta) noexcept nogil:
    return vexp(0.5 * clip(eta, -LOGIT_LIMIT, LOGIT_LIMIT))


cdef inline lane standardise_logistic(lane root, lane y, lane* slope) noexcept nogil:
    """As `standardise` in families.pxd. All follows from the root of the odds, with one division and no square root."""
    cdef lane odds = root * root
    cdef lane total = 1.0 + odds
    cdef lane inverse = recip(root * total)
    slope[0] = odds * inverse
    return (y - (1.0 - y) * odds) * (total * inverse)
