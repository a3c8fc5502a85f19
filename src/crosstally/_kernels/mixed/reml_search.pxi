# The highest maximum of the likelihood over variances that are not negative.

cdef enum:
    FEW_DF = 10         # with fewer residual df there may be several maxima
    EXACT_TAIL = 300    # in a larger tail the search does without the exact expected information...
    PATIENCE = 12       # ...for this many steps
    HALVINGS = 30
    SWEEPS = 8

cdef double WEAK = 2   # a variance within this many standard errors of zero may have a rival maximum at zero,
cdef double CLOSE = 3  # which is looked for if the deviance there is no further off than this
cdef double SHORT = 1e-3  # in standard errors: what a shorter step gains may be lost in the deviance's rounding

cdef enum Information:
    AVERAGE
    EXPECTED
    OBSERVED


cdef struct Search:
    double tol
    Py_ssize_t max_iter, iterations
    Py_ssize_t lowered  # a variance that may not jump to zero, as it could pass over a maximum; or -1
    double deviance, error
    double variance[MAX_FACTORS + 1]
    double step[MAX_FACTORS + 1]
    double* information  # twice the information, as the terms are
    double* factor


cdef inline void choose_information(const Terms* terms, Information kind, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(terms.width * terms.width):
        out[i] = (terms.average[i] if kind == AVERAGE else terms.expected[i] if kind == EXPECTED
                  else 2 * terms.average[i] - terms.expected[i])


cdef inline bint factor_over(const double* matrix, Py_ssize_t width, const bint* free, double* factor) noexcept nogil:
    """Factor the rows and columns that are `free`; solves then give 0 for the others. False if that is singular."""
    cdef Py_ssize_t i, j, count = 0
    for i in range(width):
        count += free[i]
        for j in range(i + 1):
            factor[i * width + j] = matrix[i * width + j] if free[i] and free[j] else 0
    return cholesky(factor, width, 1e-12) == count


cdef double bounded_step(const Fit* fit, Search* search, Information kind) noexcept nogil:
    """Climb the quadratic model, holding each variance that meets its bound. Returns the step's length
    in standard errors, or -1 if this information is not positive definite.
    """
    cdef const Terms* terms = &fit.now
    cdef Py_ssize_t i, blocking, width = terms.width, k = width - 1
    cdef double* step = search.step
    cdef double room[MAX_FACTORS + 1]
    cdef double move[MAX_FACTORS + 1]
    cdef bint free[MAX_FACTORS + 1]
    cdef double reach, length = 0
    choose_information(terms, kind, search.information)
    for i in range(width):
        step[i], room[i] = 0, search.variance[i]
        free[i] = room[i] > 0 or terms.quadratic[i] > terms.trace[i]
    if not (fit.saturated and room[k] < 0.03 * total_of(room, k)):
        room[k] *= 0.9
    i = search.lowered
    if 0 <= i < k and room[i] * room[i] * terms.expected[i * width + i] > 0.1:
        room[i] *= 0.8
    while True:
        if not factor_over(search.information, width, free, search.factor):
            return -1
        for i in range(width):
            move[i] = terms.quadratic[i] - terms.trace[i] - dot(search.information + i * width, step, width)
        cholesky_solve(search.factor, width, move)
        reach, blocking = 1, -1
        for i in range(width):
            if free[i] and step[i] + reach * move[i] < -room[i]:
                reach, blocking = max(-(room[i] + step[i]) / move[i], 0.0), i
        for i in range(width):
            step[i] = max(step[i] + reach * move[i], -room[i])
        if blocking < 0:
            break
        step[blocking], free[blocking] = -room[blocking], False
    for i in range(width):
        length += step[i] * dot(search.information + i * width, step, width)
    return sqrt(fabs(length) / 2)


cdef double choose_step(const Fit* fit, Search* search, bint near) noexcept nogil:
    """Scoring lands close from anywhere, and Newton's method finishes from close by."""
    cdef double length = -1
    if not near:
        length = bounded_step(fit, search, EXPECTED)
        if length > 0.7 or not search.iterations:
            return length
    length = bounded_step(fit, search, OBSERVED)
    if length < 0:
        length = bounded_step(fit, search, AVERAGE)
    return length if length >= 0 else bounded_step(fit, search, EXPECTED)


cdef double try_point(Fit* fit, double* variance) noexcept nogil:
    """Move a point to the best of its multiples and return its deviance, with its terms in `trial`."""
    cdef Py_ssize_t i
    cdef double factor
    if not evaluate(fit, variance, &fit.trial):
        return INFINITY
    factor = fit.trial.values[1] / degrees(fit)
    rescale(fit, &fit.trial, factor)
    for i in range(fit.trial.width):
        variance[i] *= factor
    return fit.trial.values[0] + degrees(fit)


cdef bint move_to(Fit* fit, Search* search, double fraction, double most) noexcept nogil:
    """Take a fraction of the step, if the deviance there is below `most`."""
    cdef double point[MAX_FACTORS + 1]
    cdef Py_ssize_t i, width = fit.now.width
    cdef double deviance
    for i in range(width):
        point[i] = search.variance[i] + fraction * search.step[i] if fraction else search.variance[i]
    deviance = try_point(fit, point)
    if not deviance < most:
        return False
    copy(search.variance, point, width)
    search.deviance, search.error = deviance, fit.model.eq.error
    fit.now, fit.trial = fit.trial, fit.now
    return True


cdef inline double rounding_error(const Fit* fit, const double* variance) noexcept nogil:
    """How far rounding may move the deviance, or the maximum in standard errors."""
    cdef double condition = stiffness(fit, variance)
    if fit.saturated:
        condition = min(condition, 1e6 * fit.rows.n * sqrt(<double> fit.rows.n))
    return min(1e-15 * condition, 1e-3) + 1e-13 * fit.rows.n


cdef Status climb(Fit* fit, Search* search, const Search* known) noexcept nogil:
    """From an evaluated point to the maximum above it, giving up if that is the `known` one."""
    cdef Py_ssize_t df, stalls = 0
    cdef double noise, before, length = INFINITY
    cdef bint moved
    search.iterations = 0
    while not interrupted(fit.arena):
        if not fit.bounded and stiffness(fit, search.variance) > 1e5 * fit.rows.n:
            if is_unbounded(fit, all_factors(fit), 0, &df):
                return UNDEFINED
            fit.bounded = True
        if search.error > MOST_ERROR:
            break
        noise = rounding_error(fit, search.variance)
        before, length = length, choose_step(fit, search, 0 <= length < 0.7)
        stalls += fit.exact and 0 <= before <= length < SHORT  # then the slopes, too, are down to rounding
        if 0 <= length <= max(search.tol, noise, SHORT * (stalls > 1)) or (
            0 <= length < 0.1 and is_slight(search, fit.now.width)
        ):
            search.deviance -= length * length
            settle(search, fit.now.width)
            return OK
        if known and 0 <= length < 1 and is_heading_for(search, known, &fit.best):
            break
        if search.iterations == search.max_iter:
            break
        search.iterations += 1
        moved = length >= 0 and advance(fit, search, length, noise)
        if not fit.exact and (not moved or search.iterations == PATIENCE):
            fit.exact = True
            move_to(fit, search, 0, INFINITY)
        elif not moved:
            break
    return NOT_CONVERGED


cdef bint advance(Fit* fit, Search* search, double length, double noise) noexcept nogil:
    """Halve the step until it gains enough: scoring can swing across the maximum for next to nothing."""
    cdef Py_ssize_t halving
    cdef double straight[MAX_FACTORS + 1]
    cdef double fraction, gain = 0.1 * min(length * length, 4.0)
    cdef double most = search.deviance + 10 * noise + (100 * SHORT * SHORT if length < SHORT else 0)
    if length < 0.7 and search.iterations > 1:  # a bent step may point the wrong way, so it has one try
        copy(straight, search.step, fit.now.width)
        bend_step(&fit.now, search)
        if move_to(fit, search, 1, most - gain):
            return True
        copy(search.step, straight, fit.now.width)
    for halving in range(HALVINGS):
        fraction = ldexp(1, -<int> halving)
        if not interrupted(fit.arena) and move_to(fit, search, fraction, most - fraction * gain):
            return True
    return False


cdef inline bint is_slight(const Search* search, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(width):
        if fabs(search.step[i]) > search.tol * search.variance[i]:
            return False
    return True


cdef void bend_step(const Terms* terms, Search* search) noexcept nogil:
    """Allow for the third derivative, as it is in a balanced design. It saves up to half a step per fit."""
    cdef Py_ssize_t i
    cdef double relative, step
    for i in range(terms.width):
        relative = search.step[i] * terms.expected[i * terms.width + i] / terms.trace[i]
        step = search.step[i] * (1 + 2 * relative)
        if fabs(relative) < 0.2 and search.variance[i] + min(step, search.step[i]) > 0:
            search.step[i] = step


cdef void settle(Search* search, Py_ssize_t width) noexcept nogil:
    """Take the last step, which is too short to change anything else. What only rounding keeps from zero is zero."""
    cdef Py_ssize_t i
    for i in range(width):
        search.variance[i] += search.step[i]
        if search.variance[i] * sqrt(fabs(search.information[i * width + i])) < 1e-10:
            search.variance[i] = 0


cdef bint start_at(Fit* fit, Search* search, Py_ssize_t dominant) noexcept nogil:
    fill(search.variance, fit.now.width, 1)
    if dominant >= 0:
        search.variance[dominant] = 100
    return move_to(fit, search, 0, INFINITY)


cdef bint start_by_backfitting(Fit* fit, Search* search) noexcept nogil:
    """Where an evaluation is dear, start from sweeps that treat each factor as if the others were known."""
    cdef Equations* eq = &fit.model.eq
    cdef const Rows* rows = &fit.rows
    cdef double* variance = search.variance
    cdef double* effects = fit.spare.effects
    cdef double* change
    cdef Py_ssize_t f, i, first, k = rows.k
    cdef double used, df, penalty, gain
    fill(effects, eq.length, 0)
    copy(eq.residual, rows.y, padded(rows.n))
    fill(variance, k, 0.1)
    variance[k] = 1
    for _ in range(SWEEPS):
        df = rows.n - rows.p
        for f in range(k):
            first, penalty, used = first_effect(eq, f), variance[k] / variance[f], 0
            change = eq.scratch + first
            fill(change, rows.count[f], 0)
            for i in range(rows.n):
                change[rows.level[f][i]] += rows.weight[i] * eq.residual[i]
            for i in range(first, first + rows.count[f]):
                gain = 1 / (eq.squares[i] + penalty)
                eq.scratch[i] = gain * (eq.scratch[i] - penalty * effects[i])
                effects[i] += eq.scratch[i]
                used += gain * eq.squares[i]
            for i in range(rows.n):
                eq.residual[i] -= change[rows.level[f][i]]
            variance[f] = max(dot(effects + first, effects + first, rows.count[f]) / used, 1e-3)
            df -= used
        variance[k] = max(weighted_dot(rows, eq.residual, eq.residual) / max(df, 1.0), 1e-3)
    return move_to(fit, search, 0, INFINITY)


cdef Status maximise(Fit* fit, Search* search) noexcept nogil:
    """Leaves the estimate in `search`, and its terms in `fit.now`."""
    cdef Py_ssize_t f, k = fit.rows.k, df = fit.rows.n - fit.rows.p
    cdef Status status
    cdef bint started
    fit.exact, search.lowered = fit.model.eq.pattern.size.tail <= EXACT_TAIL, -1
    for f in range(k):
        df -= fit.rows.count[f] - (f > 0)  # at most what is left, as the factors share the constant
    # Many spare df pull the search towards an exact fit, if there is one, and it is noticed on the way.
    fit.bounded = df < FEW_DF or 4 * df < fit.rows.n
    if fit.bounded and is_unbounded(fit, all_factors(fit), 0, &df):
        return UNDEFINED if is_identified(fit, &fit.spare, search.factor) else SINGULAR
    fit.saturated = df <= 0
    started = start_at(fit, search, -1) if fit.exact else start_by_backfitting(fit, search)
    status = OK if started else NOT_CONVERGED
    if status != OK or not looks_identified(&fit.now, search.variance, search.factor):
        if not is_identified(fit, &fit.spare, search.factor):
            return SINGULAR
    if status == OK:
        status = climb(fit, search, NULL)
    return try_other_starts(fit, search, status, df < FEW_DF) if k and status != UNDEFINED else status


cdef Status try_other_starts(Fit* fit, Search* best, Status status, bint thin) noexcept nogil:
    """Look for a higher maximum. A climb that failed above all others fails the fit.

    In a `thin` fit each component in turn starts dominant. In any fit a second maximum nearly always has a zero
    where the first has a weakly determined variance, or the reverse, so those variances are flipped.
    """
    cdef Search search = best[0]
    cdef Py_ssize_t f, k = fit.rows.k
    cdef bint exact = fit.exact
    fit.now, fit.best = fit.best, fit.now
    for f in range(k + 1 if thin else 0):
        if start_at(fit, &search, f):
            status = keep_higher(fit, &search, best, status)
    for f in range(k + 1 if fit.saturated else k):
        if status == OK and start_flipped(fit, &search, best, f):
            status = keep_higher(fit, &search, best, status)
    fit.now, fit.best = fit.best, fit.now
    fit.exact = exact  # a later climb may have become exact, which the best one's terms need not be
    return NOT_CONVERGED if interrupted(fit.arena) else status


cdef bint start_flipped(Fit* fit, Search* search, const Search* best, Py_ssize_t f) noexcept nogil:
    """Start from the best point with variance f made large, or zero. False if that holds no promise."""
    cdef Py_ssize_t width = fit.best.width
    cdef double own = best.variance[f]
    if own * own * min(fit.best.average[f * width + f], fit.best.expected[f * width + f]) > 2 * WEAK * WEAK:
        return False
    copy(search.variance, best.variance, width)
    search.variance[f], search.lowered = 0 if own else 5 * total_of(best.variance, width), f
    if not move_to(fit, search, 0, INFINITY):
        return False
    return not own or search.deviance < best.deviance + CLOSE or fit.now.quadratic[f] <= fit.now.trace[f]


cdef Status keep_higher(Fit* fit, Search* search, Search* best, Status status) noexcept nogil:
    cdef Status outcome = climb(fit, search, best if status == OK else NULL)
    if outcome == UNDEFINED:
        return UNDEFINED
    if not search.deviance < best.deviance + (1e-6 if outcome == OK and status != OK else -1e-6):
        return status
    best[0] = search[0]
    fit.now, fit.best = fit.best, fit.now
    return outcome


cdef bint is_heading_for(const Search* search, const Search* known, const Terms* terms) noexcept nogil:
    """Whether a step ends beside a known maximum, with the same zeros."""
    cdef Py_ssize_t i
    cdef double end, gap
    for i in range(terms.width):
        end = search.variance[i] + search.step[i]
        gap = end - known.variance[i]
        if (end == 0) != (known.variance[i] == 0) or gap * gap * terms.expected[i * terms.width + i] > 0.05:
            return False
    return search.deviance > known.deviance


cdef bint invert_information(Fit* fit, Search* search, Information kind, double* cov) noexcept nogil:
    """The covariance of the positive variances. Other entries are NaN, as are all if the information is singular."""
    cdef Py_ssize_t i, j, width = fit.now.width
    cdef bint positive[MAX_FACTORS + 1]
    cdef bint regular
    if kind != AVERAGE and not fit.exact:
        fit.exact = True
        if not move_to(fit, search, 0, INFINITY):
            return False
    for i in range(width):
        positive[i] = search.variance[i] > 0
    choose_information(&fit.now, kind, search.information)
    regular = factor_over(search.information, width, positive, cov)
    cholesky_invert(cov, width)
    for i in range(width):
        for j in range(width):
            cov[i * width + j] = 2 * cov[i * width + j] if regular and positive[i] and positive[j] else NAN
    return True
