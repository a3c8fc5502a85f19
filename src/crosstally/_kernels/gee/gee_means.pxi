# The predictor, slope and residual of each slot.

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
    cdef double top = greatest_mean(f.model.glm)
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
    cdef Glm glm = f.model.glm
    cdef lane slope, residual
    if is_logistic(glm):  # two short chains of operations overlap better than one long one
        for i in range((n + LANES - 1) // LANES):
            eta[i] = root_odds(eta[i])
        for i from 0 <= i < n by LANES:
            residual = standardise_logistic(load(<double*> eta + i), load_first(y + i, n - i, 0), &slope)
            store_first(slopes + i, slope, n - i)
            store_first(residuals + i, residual, n - i)
    else:
        for i from 0 <= i < n by LANES:
            residual = standardise(glm, load(<double*> eta + i), load_first(y + i, n - i, 0), &slope)
            store_first(slopes + i, slope, n - i)
            store_first(residuals + i, residual, n - i)
    if f.model.weighted:
        for i in range(n):
            slopes[i] *= f.panels.root_weight[begin + i]
            residuals[i] *= f.panels.root_weight[begin + i]


cdef inline void evaluate_tile(Fit* f, Py_ssize_t begin, Py_ssize_t end, lane* eta) noexcept nogil:
    """Set the slopes and residuals at `f.coef` of up to TILE vectors of slots from `begin`."""
    predict(f, f.coef, begin, end, eta)
    if f.binary and f.model.glm.family == BINOMIAL and f.model.glm.link == LOGIT and not f.model.weighted:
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
