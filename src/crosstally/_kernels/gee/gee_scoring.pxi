# Fisher scoring: the start, the independence fit, and the fit under the working correlation.
#
# A step is measured in the information at the start, against the residuals' sum of squares. That
# has no units, and unlike the current information it does not fade as estimates run off to infinity.

cdef double WELL_CONDITIONED = 1e-4  # a relative pivot below this has the design orthogonalised
cdef double COLLINEAR = 1e-20        # the relative pivot, after that, of a column that adds nothing
cdef double LEAST_PIVOT = 1e-13
cdef double ROUNDING = 4e-15         # what a predictor is known to, relative to its terms
cdef double ROUGH_TOL = 0.1          # the independence fit, where it is only a start, may end with a step this small
cdef double FADED = 1e-20            # the share of its information that is left to a direction of separation


cdef struct Start:  # rows at their starting means, with weight 1
    lane slope
    lane working  # the working response, times the slope
    lane size     # the square of the predictor, or of a unit where the link has one, times that of the slope


cdef Start start_at(const Fit* f, lane y) noexcept nogil:
    """If `f.level` is a number, all rows have that mean and no residual."""
    cdef Start rows
    cdef bint level = not isnan(f.level)
    cdef double unit = f.model.glm.link == LOG or is_sigmoid(f.model.glm.link)
    cdef lane eta = starting_predictor(f.model.glm.link, splat(f.level) if level else starting_mean(f.model.glm, y, f.mean_y, f.mean_size))
    cdef lane residual = standardise(f.model.glm, eta, y, &rows.slope)
    rows.working = rows.slope * eta + (splat(0) if level else residual)
    rows.size = rows.slope * rows.slope * (eta * eta + unit)
    return rows


cdef void start_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives the products for regressing the working response at the starting means, then the predictors' size."""
    cdef Panels* d = &f.panels
    cdef Py_ssize_t begin, slot, stop, q = f.model.p + 1, end = first_slot(d, block + 1)
    cdef lane y, weight, offset, magnitude = splat(0)
    cdef Start rows, low = start_at(f, splat(0)), high = start_at(f, splat(1))
    fill_lanes(s.products, q * q, 0)
    for begin from first_slot(d, block) <= begin < end by TILE * LANES:
        stop = min(end, begin + TILE * LANES)
        for slot from begin <= slot < stop by LANES:
            y = load_first(d.y + slot, end - slot, 0)
            if f.model.glm.family == BINOMIAL:  # exact at 0 and 1, and near enough between
                rows.slope = low.slope + y * (high.slope - low.slope)
                rows.working, rows.size = low.working + y * (high.working - low.working), low.size
            else:
                rows = start_at(f, y)
            if f.model.shifted:
                offset = rows.slope * load_first(d.offset + slot, end - slot, 0)
                rows.working, rows.size = rows.working - offset, rows.size + offset * offset
            if f.model.weighted:
                weight = load_first(d.root_weight + slot, end - slot, 0)
                rows = Start(rows.slope * weight, rows.working * weight, rows.size * weight * weight)
            store_first(d.slope + slot, rows.slope, end - slot)
            store_first(d.residual + slot, rows.working, end - slot)
            magnitude += where(first_lanes(end - slot), rows.size, splat(0))
        add_independent(f, begin, stop, s)
    add_lower(sums, s.products, q)
    sums[q * q] = lane_sum(magnitude)


cdef bint solve_products(Fit* f, double tol, double* solution) noexcept nogil:
    """Factor the information in `f.sums` into `f.factor`, and solve for the score. False if it is singular."""
    cdef Py_ssize_t p = f.model.p, q = p + 1
    symmetric_copy(f.factor, f.sums, p, q)
    if cholesky(f.factor, p, tol) < p:
        return False
    copy(solution, f.sums + p * q, p)
    cholesky_solve(f.factor, p, solution)
    return True


cdef Status start(Fit* f) noexcept nogil:
    cdef Py_ssize_t p = f.model.p, q = p + 1
    f.level, f.n_transforms = NAN, 0
    sweep(f, start_block, q * q + 1)
    if not isfinite(f.sums[q * q]):
        return NOT_CONVERGED
    if not solve_products(f, WELL_CONDITIONED, f.coef) and not orthogonalise(f):
        return SINGULAR
    symmetric_copy(f.metric, f.sums, p, q)
    f.magnitude = f.sums[q * q]
    return OK


cdef bint orthogonalise(Fit* f) noexcept nogil:
    """Shifted Cholesky QR, twice, which finds the rank about as sharply as Householder's QR. False if it is short."""
    cdef Py_ssize_t j, p = f.model.p, q = p + 1
    symmetric_copy(f.factor, f.sums, p, q)
    for j in range(p):
        f.step[j] = f.factor[j * p + j]
        f.factor[j * p + j] *= 1 + 1e-10
    if cholesky(f.factor, p, 0) < p:
        return False
    transform_design(f)
    if not solve_products(f, LEAST_PIVOT, f.coef):
        return False
    for j in range(p):
        if sqrt(f.step[j] * COLLINEAR) * f.transforms[j * p + j] * f.factor[j * p + j] > 1:
            return False
    transform_design(f)
    return solve_products(f, LEAST_PIVOT, f.coef)


cdef void transform_design(Fit* f) noexcept nogil:
    cdef Py_ssize_t p = f.model.p, q = p + 1
    copy(f.transforms + f.n_transforms * p * p, f.factor, p * p)
    f.n_transforms += 1
    f.panels.reusable = False
    sweep(f, transform_block, 0)
    sweep(f, start_block, q * q + 1)


cdef void restore_coef(const Fit* f, double* coef) noexcept nogil:
    """From the orthogonalised design back to the one given."""
    cdef Py_ssize_t k, p = f.model.p
    for k in range(f.n_transforms - 1, -1, -1):
        solve_upper(f.transforms + k * p * p, p, coef)


cdef void restore_cov(const Fit* f, double* cov) noexcept nogil:
    cdef Py_ssize_t k, p = f.model.p
    for k in range(f.n_transforms - 1, -1, -1):
        solve_both_sides(f.transforms + k * p * p, p, cov, p, True)


cdef bint find_anchor(Fit* f) noexcept nogil:
    """The start left the range of the mean: make it a step from coefficients that are inside it."""
    cdef Py_ssize_t attempt, j, p = f.model.p, q = p + 1
    cdef double centre = get_lane(starting_mean(f.model.glm, splat(f.mean_y), f.mean_y, f.mean_size), 0)
    copy(f.step, f.coef, p)
    for attempt in range(15):
        f.level = ldexp(centre, <int> (-attempt - 1 if attempt % 2 else attempt))
        sweep(f, start_block, q * q + 1)
        if not solve_products(f, LEAST_PIVOT, f.coef):
            continue
        sweep(f, independent_block, q * q)
        if isfinite(f.sums[q * q - 1]):
            for j in range(p):
                f.coef[j], f.step[j] = f.step[j], f.step[j] - f.coef[j]
            return True
    return False


cdef inline void shorten_step(Fit* f, double share) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(f.model.p):
        f.coef[j] -= (1 - share) * f.step[j]
        f.step[j] *= share


cdef double step_size(const Fit* f, const double* step) noexcept nogil:
    cdef Py_ssize_t j, p = f.model.p
    cdef double size = 0
    for j in range(p):
        size += step[j] * dot(f.metric + j * p, step, p)
    return size


cdef double rounding_size(const Fit* f) noexcept nogil:
    """The size of a step, or the sum of squared residuals, that rounding alone may leave."""
    cdef Py_ssize_t j, p = f.model.p
    cdef double size = f.magnitude
    for j in range(p):
        size += f.coef[j] * f.metric[j * p + j] * f.coef[j]
    return ROUNDING * ROUNDING * size


cdef inline bint has_run_off(const Fit* f) noexcept nogil:
    """Coefficients so large that any residual, or any step, would pass for rounding."""
    return not rounding_size(f) <= 1e-6 * f.magnitude


cdef bint all_finite(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not isfinite(values[i]):
            return False
    return True


cdef Status sum_equations(Fit* f, bint correlated) noexcept nogil:
    """The products at `f.coef`, in `f.sums`. INVALID means that some mean is outside its range."""
    cdef Py_ssize_t p = f.model.p, q = p + 1
    if not (correlated or f.closing):
        sweep(f, independent_block, q * q)
        f.pearson = f.sums[q * q - 1]
        return OK if isfinite(f.pearson) else INVALID
    f.one_pass = f.correlation.filter == EXCHANGEABLE and is_balanced(&f.panels) and not f.closing
    if f.one_pass:
        sweep(f, one_pass_block, MOMENTS + exchangeable_sums(p))
    else:
        sweep(f, moments_block, 2 + f.correlation.size)
    f.pearson = f.sums[0]
    if not isfinite(f.pearson):
        return INVALID
    if f.sums[1 + f.correlation.size] > 0:
        return NOT_CONVERGED
    if f.correlation.estimated and f.pearson <= 16 * rounding_size(f):
        return NOT_CONVERGED if has_run_off(f) else UNDEFINED
    estimate_correlation(f)
    if not f.correlation.definite:
        return INFEASIBLE
    f.has_independent = False
    if f.correlation.filter == EXCHANGEABLE and (f.quick or totals_suffice(f)):
        sum_exchangeable(f)
    elif f.quick:
        sweep(f, score_block, p)
        copy(f.sums + p * q, f.sums, p)
    else:
        sweep(f, whitened_block, q * q + p * p)
    return OK if (all_finite(f.sums + p * q, p) if f.quick else isfinite(f.sums[q * q - 1])) else INFEASIBLE


cdef struct Progress:
    bint correlated   # the steps are under the working correlation
    bint anchored     # the last step was from coefficients whose means are in range
    bint hasty        # the last step ended the independence fit before it had converged
    double rough_tol
    double size       # of the last step
    double ascent     # the score along it, before it was taken


cdef Status iterate(Fit* f) noexcept nogil:
    """On success the last sweep was a closing one, and its step was below the tolerance."""
    cdef Py_ssize_t j, p = f.model.p, q = p + 1
    cdef bint linear = f.model.glm.family == GAUSSIAN and f.model.glm.link == IDENTITY
    cdef double size, unit, target
    cdef Progress state = Progress(False, False, False, ROUGH_TOL, 0, 0)
    cdef Status status
    f.quick, f.closing = False, linear and f.correlation.filter == INDEPENDENCE
    while f.iterations < f.model.max_iter and not stopped(f):
        f.iterations += 1
        f.checking = state.hasty and not linear
        status = sum_equations(f, state.correlated)
        if status != OK:
            if not recover(f, &state, status):
                return NOT_CONVERGED if status == INVALID else status
            continue
        state.anchored, state.hasty = True, False
        if cut_overshoot(f, &state):
            continue

        if not f.quick:
            if not solve_products(f, LEAST_PIVOT, f.step):
                return NOT_CONVERGED
        else:
            copy(f.step, f.sums + p * q, p)
            cholesky_solve(f.factor, p, f.step)
        for j in range(p):
            f.coef[j] += f.step[j]
        size, unit = step_size(f, f.step), min(f.pearson, f.magnitude)
        target = f.model.tol * f.model.tol * unit + rounding_size(f)
        if size <= target and f.closing:
            return NOT_CONVERGED if has_run_off(f) else OK
        state.ascent = 0 if size <= target else dot(f.step, f.sums + p * q, p)
        if not (size <= target or state.ascent > FADED * size):
            return NOT_CONVERGED
        plan_next(f, &state, size, unit, target)
    return NOT_CONVERGED


cdef bint recover(Fit* f, Progress* state, Status status) noexcept nogil:
    """After a sweep that failed; false if the fit fails with it."""
    if state.hasty:  # no verdict rests on a rough start: go on with the independence fit
        state.correlated, state.hasty, state.rough_tol = False, False, 1e-3 * state.rough_tol
        return True
    if status != INVALID or not (state.anchored or find_anchor(f)):
        return False
    shorten_step(f, 0.5)
    state.anchored, state.ascent = True, 0.5 * state.ascent
    return True


cdef bint cut_overshoot(Fit* f, Progress* state) noexcept nogil:
    """Cut back, by the secant, a step that has gone well past the root of the score along it."""
    if state.ascent == 0:
        return False
    cdef double slope = dot(f.step, f.sums + f.model.p * (f.model.p + 1), f.model.p)
    if not slope < -0.5 * state.ascent:
        return False
    cdef double share = max(0.1, state.ascent / (state.ascent - slope))
    shorten_step(f, share)
    state.ascent *= share
    return True


cdef void plan_next(Fit* f, Progress* state, double size, double unit, double target) noexcept nogil:
    if state.correlated or f.correlation.filter == INDEPENDENCE:
        # Close when the next step, falling as this one did (or under independence faster), will be small enough.
        f.closing = size <= target or size * (size / state.size) <= (1 if state.correlated else 100) * target
        f.quick = state.correlated and not f.closing and has_quick_score(f)
        f.quick = f.quick and size <= (0.01 * state.size if state.size else 3e-3 * unit)
    elif size <= target or size <= state.rough_tol * state.rough_tol * unit:
        state.correlated, state.hasty, state.ascent, size = True, size > target, 0, 0
    state.size = size


cdef Status fit_mean(Fit* f) noexcept nogil:
    """Pack and solve. On success `f.bread` is the inverse information, and `f.meat` the robust covariance."""
    cdef Py_ssize_t p = f.model.p, q = p + 1
    f.iterations = 0
    cdef Status status = pack(f)
    if status != OK:
        return status
    if f.panels.clash:
        return INVALID
    if f.panels.n_subjects < 2 or f.panels.n <= p + f.model.markov or not has_enough_pairs(f):
        return TOO_FEW
    if f.model.markov and f.panels.longest < 2:
        return TOO_FEW
    status = start(f)
    if status == OK:
        status = iterate(f)
    if status != OK:
        return status
    copy(f.bread, f.factor, p * p)
    cholesky_invert(f.bread, p)
    symmetric_copy(f.meat, f.sums + q * q, p, p)
    close_sandwich(f, p)
    return OK
