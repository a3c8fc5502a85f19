# Links and families, and the predictor, slope and residual of each slot.

# Predictors are held where the tails, below 1e-170, are still normal numbers after squaring their roots.
cdef enum:
    LOGIT_LIMIT = 400
    PROBIT_LIMIT = 28
    CLOGLOG_LIMIT = 6

cdef double EDGE = 1e-7  # a mean this close to the end of its range has been driven there


cdef struct Mean:
    lane mu
    lane rest   # 1 - mu, without cancellation
    lane slope  # d mu / d eta; NaN where eta is outside the link's range


cdef inline lane clip(lane x, double low, double high) noexcept nogil:
    return vmin(splat(high), vmax(splat(low), x))


cdef inline lane if_positive(lane test, lane value) noexcept nogil:
    return where(less(splat(0), test), value, splat(NAN))


cdef Mean mean_at(Link link, lane eta) noexcept nogil:
    cdef Mean m
    cdef lane e, tail
    cdef mask low
    if link == LOGIT:
        e = vexp(clip(eta, -LOGIT_LIMIT, LOGIT_LIMIT))
        m.rest = recip(1.0 + e)
        m.mu = vmin(splat(1), e * m.rest)
        m.slope = m.mu * m.rest
    elif link == PROBIT:
        eta = clip(eta, -PROBIT_LIMIT, PROBIT_LIMIT)
        e, low = vexp(-0.5 * eta * eta), less(eta, splat(0))
        tail = 0.5 * e * verfcx(vabs(eta) * 0.7071067811865476)
        m.mu, m.rest, m.slope = where(low, tail, 1.0 - tail), where(low, 1.0 - tail, tail), 0.3989422804014327 * e
    elif link == CLOGLOG:
        e = vexp(clip(eta, -LOGIT_LIMIT, CLOGLOG_LIMIT))
        m.rest = vexp(-e)
        tail = e * (1.0 - e * (0.5 - e * (1.0 / 6 - e * (1.0 / 24 - e * (1.0 / 120)))))
        m.mu, m.slope = where(less(e, splat(3e-3)), tail, 1.0 - m.rest), e * m.rest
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
        m.rest = 1.0 - m.mu
    return m


cdef inline bint is_sigmoid(Link link) noexcept nogil:
    return link == LOGIT or link == PROBIT or link == CLOGLOG


cdef lane rough_link(Link link, lane mu) noexcept nogil:
    """A predictor whose mean is near `mu`, to start from."""
    if is_sigmoid(link):
        mu = clip(mu, 0.01, 0.99)
        if link == CLOGLOG:
            return vlog(-vlog(1.0 - mu))
        return vlog(mu * recip(1.0 - mu)) * (0.6 if link == PROBIT else 1.0)
    if link == LOG:
        return vlog(mu)
    if link == INVERSE:
        return recip(mu)
    if link == INVERSE_SQUARED:
        return recip(mu * mu)
    return vsqrt(mu) if link == SQRT else mu


cdef inline mask is_binary(lane y) noexcept nogil:
    return equal(y, splat(0)) | equal(y, splat(1))


cdef inline mask in_range(const Model* model, lane y) noexcept nogil:
    if model.binary:
        return is_binary(y)
    if model.family == BINOMIAL:
        return at_most(splat(0), y) & at_most(y, splat(1))
    if model.family == POISSON:
        return at_most(splat(0), y) & is_finite(y)
    return is_finite(y) if model.family == GAUSSIAN else less(splat(0), y) & is_finite(y)


cdef inline lane inverse_deviation(Family family, Mean m) noexcept nogil:
    """1 / sqrt(V(mu)), which is not finite where mu is outside the family's range."""
    if family == GAUSSIAN:
        return splat(1)
    if family == GAMMA:
        return if_positive(m.mu, recip(m.mu))
    if family == INVERSE_GAUSSIAN:
        return recip(m.mu * vsqrt(m.mu))
    return recip(vsqrt(m.mu * m.rest if family == BINOMIAL else m.mu))


cdef inline lane raw_residual(Family family, lane y, Mean m) noexcept nogil:
    return y * m.rest - (1.0 - y) * m.mu if family == BINOMIAL else y - m.mu


cdef inline lane root_odds(lane eta) noexcept nogil:
    return vexp(0.5 * clip(eta, -LOGIT_LIMIT, LOGIT_LIMIT))


cdef inline lane standardise_logistic(lane root, lane y, lane* slope) noexcept nogil:
    """All follows from the root of the odds, with one division and no square root."""
    cdef lane odds = root * root
    cdef lane total = 1.0 + odds
    cdef lane inverse = recip(root * total)
    slope[0] = odds * inverse
    return (y - (1.0 - y) * odds) * (total * inverse)


cdef inline lane standardise(Family family, Link link, lane eta, lane y, lane* slope) noexcept nogil:
    """The Pearson residual and the slope at weight 1. The residual is not finite at a mean that cannot be."""
    cdef lane inverse
    cdef Mean m
    if family == BINOMIAL and link == LOGIT:
        return standardise_logistic(root_odds(eta), y, slope)
    if family == POISSON and link == LOG:
        slope[0] = vexp(0.5 * vmax(splat(-LOGIT_LIMIT), eta))
        return y * recip(slope[0]) - slope[0]
    m = mean_at(link, eta)
    inverse = inverse_deviation(family, m)
    slope[0] = m.slope * inverse
    return raw_residual(family, y, m) * inverse + slope[0] * 0.0


cdef inline lane log_ratio_times(lane y, lane mu) noexcept nogil:
    return where(less(splat(0), y), y * vlog(y * recip(mu)), splat(0))


cdef inline lane unit_deviance(Family family, lane y, Mean m) noexcept nogil:
    cdef lane gap = y - m.mu
    if family == GAUSSIAN:
        return gap * gap
    if family == BINOMIAL:
        return 2.0 * (log_ratio_times(y, m.mu) + log_ratio_times(1.0 - y, m.rest))
    if family == POISSON:
        return 2.0 * (log_ratio_times(y, m.mu) - gap)
    gap *= recip(m.mu)
    return 2.0 * (gap - vlog(y * recip(m.mu))) if family == GAMMA else gap * gap * recip(y)


cdef inline mask on_edge(const Fit* f, lane y, Mean m) noexcept nogil:
    """Where a mean has met a response at the end of its range, which a link can reach at a finite predictor."""
    cdef mask edge = first_lanes(0)
    if (f.model.family == BINOMIAL or f.model.family == POISSON) and f.model.link == IDENTITY or f.model.link == SQRT:
        edge = at_most(y, splat(0)) & at_most(m.mu, splat(EDGE * f.mean_size))
    if f.model.family == BINOMIAL and not is_sigmoid(f.model.link):
        edge |= equal(y, splat(1)) & less(m.rest, splat(EDGE))
    return edge


cdef inline Py_ssize_t predict(const Fit* f, const double* coef, Py_ssize_t begin, Py_ssize_t end,
                               lane* eta) noexcept nogil:
    """The predictors of up to TILE vectors of slots from `begin`; returns how many vectors."""
    cdef Py_ssize_t i, count = multiply_design(f, coef, begin, end, eta)
    if f.model.shifted:
        for i in range(count):
            eta[i] += load_first(f.panels.offset + begin + i * LANES, end - begin - i * LANES, 0)
    return count


cdef Py_ssize_t multiply_design(const Fit* f, const double* coef, Py_ssize_t begin, Py_ssize_t end,
                                lane* eta) noexcept nogil:
    cdef Py_ssize_t i, j, p = f.model.p, stride = f.panels.stride
    cdef Py_ssize_t count = min(<Py_ssize_t> TILE, (end - begin + LANES - 1) // LANES)
    cdef const double* x
    cdef lane a, b, c, d
    for i in range(0, count, 4):
        x = f.panels.x + begin + i * LANES
        a = b = c = d = splat(0)
        for j in range(p):
            a += load(x) * coef[j]
            b += load(x + LANES) * coef[j]
            c += load(x + 2 * LANES) * coef[j]
            d += load(x + 3 * LANES) * coef[j]
            x += stride
        eta[i], eta[i + 1], eta[i + 2], eta[i + 3] = a, b, c, d
    return count


cdef bint may_be_separating(const Fit* f, Py_ssize_t begin, Py_ssize_t end, lane* move) noexcept nogil:
    """Whether the last step, taken under independence, used up the residual of a response at the end of its range.

    What a step leaves of the residuals is orthogonal to the design. If at all such responses that keeps
    its sign, no direction can move them all towards their ends, and the estimates are finite.
    """
    cdef Py_ssize_t i, slot
    cdef double top = 1 if f.model.family == BINOMIAL or is_sigmoid(f.model.link) else INFINITY
    cdef lane y, residual, left
    cdef mask found = first_lanes(0)
    for i in range(multiply_design(f, f.step, begin, end, move)):
        slot = begin + i * LANES
        y = load_first(f.panels.y + slot, end - slot, 0.5)
        residual = load_first(f.panels.residual + slot, end - slot, 0)
        left = 0.8 * residual - load_first(f.panels.slope + slot, end - slot, 0) * move[i]
        found |= at_most(y, splat(0)) & at_most(splat(0), left) | at_most(splat(top), y) & at_most(left, splat(0))
    return any_lane(found)


cdef void evaluate(Fit* f, lane* eta, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Set the slopes and residuals of up to TILE vectors of slots from `begin`. `eta` is lost."""
    cdef Py_ssize_t i, n = min(end - begin, <Py_ssize_t> (TILE * LANES))
    cdef const double* y = f.panels.y + begin
    cdef double* slopes = f.panels.slope + begin
    cdef double* residuals = f.panels.residual + begin
    cdef Family family = f.model.family
    cdef Link link = f.model.link
    cdef lane slope, residual
    if family == BINOMIAL and link == LOGIT:  # two short chains of operations overlap better than one long one
        for i in range((n + LANES - 1) // LANES):
            eta[i] = root_odds(eta[i])
        for i from 0 <= i < n by LANES:
            residual = standardise_logistic(load(<double*> eta + i), load_first(y + i, n - i, 0), &slope)
            store_first(slopes + i, slope, n - i)
            store_first(residuals + i, residual, n - i)
    else:
        for i from 0 <= i < n by LANES:
            residual = standardise(family, link, load(<double*> eta + i), load_first(y + i, n - i, 0), &slope)
            store_first(slopes + i, slope, n - i)
            store_first(residuals + i, residual, n - i)
    if f.model.weighted:
        for i in range(n):
            slopes[i] *= f.panels.root_weight[begin + i]
            residuals[i] *= f.panels.root_weight[begin + i]


cdef inline void evaluate_tile(Fit* f, Py_ssize_t begin, Py_ssize_t end, lane* eta) noexcept nogil:
    """Set the slopes and residuals at `f.coef` of up to TILE vectors of slots from `begin`."""
    predict(f, f.coef, begin, end, eta)
    if f.binary and f.model.family == BINOMIAL and f.model.link == LOGIT and not f.model.weighted:
        evaluate_binary(&f.panels, eta, begin, min(end - begin, <Py_ssize_t> (TILE * LANES)))
    else:
        evaluate(f, eta, begin, end)


cdef void evaluate_binary(Panels* d, lane* eta, Py_ssize_t begin, Py_ssize_t n) noexcept nogil:
    """The size of a logistic residual is the root of the odds against the response that was seen."""
    cdef Py_ssize_t i, whole = n // LANES
    cdef const double* y = d.y + begin
    cdef double* slopes = d.slope + begin
    cdef double* residuals = d.residual + begin
    cdef lane response, size
    for i in range(whole):  # short chains of operations overlap better than one long one
        eta[i] = clip((0.5 - load(y + i * LANES)) * eta[i], -0.5 * LOGIT_LIMIT, 0.5 * LOGIT_LIMIT)
    for i in range(whole):
        eta[i] = vexp(eta[i])
    for i in range(whole):
        size = eta[i]
        store(slopes + i * LANES, size * recip(1.0 + size * size))
        store(residuals + i * LANES, (2.0 * load(y + i * LANES) - 1.0) * size)
    i = whole * LANES
    if i < n:
        response = load_first(y + i, n - i, 0)
        store_first(residuals + i, standardise_logistic(root_odds(eta[whole]), response, &size), n - i)
        store_first(slopes + i, size, n - i)
