# The first-order working likelihood of a binary series.
#
# With r and r' the Pearson residuals of a row and of the one d waves before, the conditional
# probability of the row's response is its marginal one times 1 + rho^d r r'. All four such
# probabilities lie in [0, 1] where d log|rho| + |eta - eta'| / 2 <= 0, with eta + eta' if rho^d < 0.
# For either sign of rho those bounds are linear in the coefficients and log|rho|, so each Newton
# step is a quadratic programme, and the line along it stays within them.

cdef double SLACK = 1e-11      # in log|rho|: a bound passed by less is met
cdef double FEW_PAIRS = 200    # with fewer at lag 1, the likelihood may have several maxima


cdef inline Py_ssize_t markov_sums(Py_ssize_t q) noexcept nogil:
    return 3 * q * q + 2 * q + 1


cdef void markov_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives, each in (p + 1)^2 places, the products under independence, the pairs' information on the
    coefficients, and the products of scores; then the gradient, rho's row of the information, and the likelihood.
    """
    cdef Py_ssize_t panel, j, p = f.model.p, q = p + 1
    cdef lane loglik = splat(0)
    cdef lane* score
    independent_block(f, block, s, sums)
    begin_block(s, q)
    fill_lanes(s.row, q, 0)
    fill_lanes(s.term, q, 0)
    for panel in range(f.panels.block_panel[block], f.panels.block_panel[block + 1]):
        score = next_score(s, q)
        loglik += add_chain(f, panel, s, score)
        for j in range(q):
            s.row[j] += score[j]
    add_products(s.products, s.tile, s.weighted_tile, s.filled, p)
    flush_scores(s, q)
    add_lower(sums + q * q, s.products, p)
    add_lower(sums + 2 * q * q, s.score_products, q)
    sums += 3 * q * q
    for j in range(q):
        sums[j], sums[q + j] = lane_sum(s.row[j]), lane_sum(s.term[j])
    sums[2 * q] = lane_sum(loglik)


cdef lane add_chain(const Fit* f, Py_ssize_t panel, Scratch* s, lane* score) noexcept nogil:
    """One panel's log-likelihoods. Its pairs go to the tiles, and to rho's row of the information in `s.term`."""
    cdef const Panels* d = &f.panels
    cdef const int32_t* slots = d.step_slot + d.panel_step[panel]
    cdef Py_ssize_t t, j, at, p = f.model.p, stride = d.stride
    cdef lane r, pair, excess, damping, by_rho, raw, x, direction, half, earlier_half = splat(0)
    cdef lane earlier = splat(0), loglik = splat(0)
    cdef lane[3] power
    for t in range(d.panel_step[panel + 1] - d.panel_step[panel]):
        r = step_of(d.residual, slots, t)
        raw, half = r * step_of(d.slope, slots, t), where(less(r, splat(0)), splat(-0.5), splat(0.5))
        powers_of_rho(f, slots, t, t == 0 or d.regular[panel], power)
        pair = r * earlier
        excess = power[0] * pair
        damping = recip(1.0 + excess)
        by_rho = power[1] * pair * damping
        loglik -= vlog((1.0 + r * r) * damping)
        score[p] += by_rho
        s.term[p] += by_rho * by_rho - power[2] * pair * damping
        if s.filled == TILE:
            add_products(s.products, s.tile, s.weighted_tile, TILE, p)
            s.filled = 0
        at, s.filled = s.filled * p, s.filled + 1
        for j in range(p):
            x = load(d.x + j * stride + slots[t])
            direction = half * x + earlier_half * load(d.x + j * stride + slots[max(t - 1, 0)])  # -d log|r r'|
            score[j] += raw * x - excess * damping * direction
            s.term[j] += by_rho * damping * direction
            s.tile[at + j], s.weighted_tile[at + j] = direction, -excess * damping * damping * direction
        earlier, earlier_half = r, half
    return loglik


cdef inline void powers_of_rho(const Fit* f, const int32_t* slots, Py_ssize_t t, bint regular,
                               lane* power) noexcept nogil:
    """rho^d and its first two derivatives."""
    cdef Py_ssize_t i, gap
    cdef const double* powers = f.markov.powers
    power[0], power[1], power[2] = splat(f.markov.rho), splat(1), splat(0)
    for i in range(0 if regular else slots[t + 1] - slots[t]):
        gap = f.panels.wave[slots[t] + i] - f.panels.wave[slots[t - 1] + i]
        if gap > 1:
            set_lane(power, i, powers[gap])
            set_lane(power + 1, i, gap * powers[gap - 1])
            set_lane(power + 2, i, gap * (gap - 1.0) * powers[gap - 2])


cdef void evaluate_chain(Fit* f) noexcept nogil:
    """The likelihood, gradient and observed information at `f.coef` and rho."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t i, j, p = f.model.p, q = p + 1
    cdef const double* tail = f.sums + 3 * q * q
    k.powers[0] = 1
    for i in range(f.panels.span if f.panels.gaps else 0):
        k.powers[i + 1] = k.powers[i] * k.rho if fabs(k.powers[i]) > NEGLIGIBLE else 0
    sweep(f, markov_block, markov_sums(q))
    for i in range(p):
        for j in range(i + 1):
            k.information[i * q + j] = f.sums[i * q + j] + f.sums[q * q + i * p + j]
    copy(k.information + p * q, tail + q, q)
    copy(k.gradient, tail, q)
    k.loglik = tail[2 * q]


cdef double worst_bound(Fit* f, const double* coef, double log_rho, double* normal) noexcept nogil:
    """By how much log|rho| passes its tightest bound, whose gradient goes to `normal`. The slopes are lost."""
    cdef Panels* d = &f.panels
    cdef Py_ssize_t slot, panel, step, i, j, gap, now, then, worst_now = 0, worst_then = 0
    cdef double sign, value, most = -1, worst_sign = 0, worst_weight = 0
    cdef double* eta = d.slope
    cdef bint negative = f.markov.rho < 0
    for slot from 0 <= slot < d.n by TILE * LANES:
        predict(f, coef, slot, d.n, <lane*> (eta + slot))
    for panel in range(d.n_panels):
        for step in range(d.panel_step[panel] + 1, d.panel_step[panel + 1]):
            for i in range(d.step_slot[step + 1] - d.step_slot[step]):
                now, then = d.step_slot[step] + i, d.step_slot[step - 1] + i
                gap = d.wave[now] - d.wave[then]
                sign = 1 if negative and gap & 1 else -1
                value = eta[now] + sign * eta[then]
                if fabs(value) > most * gap:
                    most, worst_weight = fabs(value) / gap, copysign(0.5, value) / gap
                    worst_now, worst_then, worst_sign = now, then, sign
    for j in range(f.model.p):
        normal[j] = worst_weight * (d.x[j * d.stride + worst_now] + worst_sign * d.x[j * d.stride + worst_then])
    normal[f.model.p] = 1
    return log_rho + 0.5 * most


cdef bint factor_curvature(Fit* f) noexcept nogil:
    """Factor the information, now on log|rho|, into `f.factor`, made positive definite if need be.

    Curvature across the active bounds is added first, since it leaves a step along them as it was.
    """
    cdef Markov* k = &f.markov
    cdef Py_ssize_t attempt, a, i, j, p = f.model.p, q = p + 1
    cdef double length, across, ridge
    cdef const double* normal
    for j in range(p):
        k.diagonal[j] = f.metric[j * p + j]
    k.diagonal[p] = fabs(k.gradient[p]) + k.rho * k.rho * f.panels.n
    for attempt in range(16):
        across = 0 if attempt == 0 else 1000 if attempt == 2 else 10
        ridge = 0 if attempt < 3 else ldexp(1e-3, <int> (3 * (attempt - 3)))
        symmetric_copy(f.factor, k.information, q, q)
        for a in range(k.n_active if attempt else 0):
            normal, length = k.normals + a * q, 0
            for j in range(q):
                length += normal[j] * normal[j] / k.diagonal[j]
            for i in range(q):
                for j in range(i + 1):
                    f.factor[i * q + j] += across / length * normal[i] * normal[j]
        for j in range(q):
            f.factor[j * q + j] += ridge * k.diagonal[j]
        if cholesky(f.factor, q, 1e-9) == q:
            return True
    return False


cdef bint bounded_step(Fit* f) noexcept nogil:
    """Newton's step under the bounds, in `f.step`, by Goldfarb and Idnani's dual method."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t j, p = f.model.p, q = p + 1
    cdef double excess
    copy(f.step, k.gradient, q)
    cholesky_solve(f.factor, q, f.step)
    k.n_active = 0
    for _ in range(50 + 20 * q):
        for j in range(p):
            f.proposal[j] = f.coef[j] + f.step[j]
        excess = worst_bound(f, f.proposal, log(fabs(k.rho)) + f.step[p], k.normals + k.n_active * q)
        if excess <= SLACK:
            return True
        if stopped(f) or not join_bound(f, excess):
            break
    return False


cdef bint join_bound(Fit* f, double excess) noexcept nogil:
    """Move the step back to the bound that follows the active ones, releasing those that it makes idle."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t a, j, leaving, n, q = f.model.p + 1
    cdef double room, move
    cdef double* joining = k.whitened + k.n_active * q
    copy(joining, k.normals + k.n_active * q, q)
    solve_lower(f.factor, q, joining)
    k.multipliers[k.n_active] = 0
    while True:
        n = k.n_active
        room = project_out_active(f)
        move, leaving = excess / room if room > 0 else INFINITY, -1
        for a in range(n):
            if k.mix[a] > 0 and k.multipliers[a] < move * k.mix[a]:
                move, leaving = k.multipliers[a] / k.mix[a], a
        if not move < INFINITY:
            return False
        solve_upper(f.factor, q, k.direction)
        for j in range(q if room > 0 else 0):
            f.step[j] -= move * k.direction[j]
        for a in range(n):
            k.multipliers[a] -= move * k.mix[a]
        k.multipliers[n] += move
        excess -= move * room
        if leaving < 0:
            k.n_active += 1
            return True
        for a in range(leaving, n):
            k.multipliers[a] = k.multipliers[a + 1]
            copy(k.normals + a * q, k.normals + (a + 1) * q, q)
            copy(k.whitened + a * q, k.whitened + (a + 1) * q, q)
        k.n_active -= 1


cdef double project_out_active(Fit* f) noexcept nogil:
    """Split the joining normal into a `mix` of the active ones and a `direction`, and return its squared length."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t a, j, n = k.n_active, q = f.model.p + 1
    cdef const double* joining = k.whitened + n * q
    for a in range(n):
        k.mix[a] = dot(k.whitened + a * q, joining, q)
        for j in range(a + 1):
            f.spare[a * n + j] = dot(k.whitened + a * q, k.whitened + j * q, q)
    cholesky(f.spare, n, 0)
    cholesky_solve(f.spare, n, k.mix)
    copy(k.direction, joining, q)
    for a in range(n):
        for j in range(q):
            k.direction[j] -= k.mix[a] * k.whitened[a * q + j]
    cdef double room = dot(k.direction, k.direction, q)
    return room if n < q and room > 1e-14 * dot(joining, joining, q) else 0


cdef bint search_line(Fit* f) noexcept nogil:
    """Halve the step until the likelihood rises, and stay there."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t j, p = f.model.p
    cdef double rho = k.rho, loglik = k.loglik, ascent = dot(k.gradient, f.step, p + 1)
    cdef double share = min(1.0, 3 / fabs(f.step[p]))
    copy(f.proposal, f.coef, p)
    for _ in range(40):
        for j in range(p):
            f.coef[j] = f.proposal[j] + share * f.step[j]
        k.rho = rho * exp(share * f.step[p])
        evaluate_chain(f)
        if k.loglik >= loglik + 1e-4 * share * ascent - 1e-13 * (fabs(loglik) + f.panels.n):
            return True
        share *= 0.5
    k.loglik = loglik
    return False


cdef Status climb(Fit* f, double futile) noexcept nogil:
    """From an evaluated point to a maximum; it gives up near rho = 0 while the likelihood is below `futile`."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t j, p = f.model.p, q = p + 1
    cdef double size
    k.n_active = 0
    for _ in range(f.model.max_iter):
        f.iterations += 1
        k.gradient[p] *= k.rho
        for j in range(q):
            k.information[p * q + j] *= k.rho
        k.information[q * q - 1] = k.information[q * q - 1] * k.rho - k.gradient[p]
        if not (factor_curvature(f) and bounded_step(f)):
            break
        size = step_size(f, f.step) / f.panels.n + (k.rho * f.step[p]) * (k.rho * f.step[p])
        if size <= max(f.model.tol * f.model.tol, 1e-26):
            for j in range(p):
                f.coef[j] += f.step[j]
            k.rho *= exp(f.step[p])
            return BOUNDARY if k.n_active else OK
        if not search_line(f) or k.loglik < futile and fabs(k.rho) < 0.02:
            break
    return NOT_CONVERGED


cdef double moment_of_rho(const Panels* d, double* n_pairs) noexcept nogil:
    """Newton's step from rho = 0, on the pairs at lag 1, which are counted."""
    cdef Py_ssize_t panel, step, i, now, then, count = 0
    cdef double pair, total = 0, squares = 0
    for panel in range(d.n_panels):
        for step in range(d.panel_step[panel] + 1, d.panel_step[panel + 1]):
            for i in range(d.step_slot[step + 1] - d.step_slot[step]):
                now, then = d.step_slot[step] + i, d.step_slot[step - 1] + i
                if d.wave[now] - d.wave[then] == 1:
                    pair = d.residual[now] * d.residual[then]
                    total, squares, count = total + pair, squares + pair * pair, count + 1
    n_pairs[0] = count
    return total / squares if squares > 0 else 0


cdef void start_chain(Fit* f, double rho, bint flat=False) noexcept nogil:
    """Evaluate the coefficients of order 0, or if `flat` zeros, with as much of `rho` as keeps clear of its bound."""
    cdef Markov* k = &f.markov
    copy(f.coef, k.independent, f.model.p)
    if flat:
        fill(f.coef, f.model.p, 0)
    k.rho = rho
    if rho != 0:
        k.rho = copysign(min(fabs(rho), 0.9 * exp(-worst_bound(f, f.coef, 0, k.normals))), rho)
    evaluate_chain(f)


cdef Status maximise_chain(Fit* f) noexcept nogil:
    """From the fit of order 0, to the best of the maxima that are found."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t attempt, p = f.model.p
    cdef double n_pairs, rho = moment_of_rho(&f.panels, &n_pairs)
    cdef Status found, status = OK
    copy(k.independent, f.coef, p)
    start_chain(f, 0)
    cdef double independent = k.loglik
    if fabs(rho) > 1e-12:
        # The climb must start above all that rho = 0 offers, and then cannot end there.
        start_chain(f, rho)
        while not k.loglik >= independent and fabs(k.rho) > 1e-9:
            k.rho *= 0.5
            evaluate_chain(f)
        status = climb(f, -INFINITY)
    cdef double best = k.loglik
    if n_pairs >= max(FEW_PAIRS, 0.5 * (f.panels.n - f.panels.n_subjects)):
        return status
    copy(k.best, f.coef, p)
    k.best[p] = k.rho
    for attempt in range(4):  # flat means leave rho the most room
        start_chain(f, -1 if attempt % 2 else 1, attempt >= 2)
        found = climb(f, independent)
        if k.loglik > best + 1e-10 * (1 - best):
            copy(k.best, f.coef, p)
            k.best[p], best, status = k.rho, k.loglik, found
    copy(f.coef, k.best, p)
    k.rho = k.best[p]
    return status


cdef Status fit_chain(Fit* f, double* rho_se) noexcept nogil:
    """After `fit_mean`. Leaves the coefficients' blocks of the two covariances in `f.bread` and `f.meat`."""
    cdef Markov* k = &f.markov
    cdef Py_ssize_t p = f.model.p, q = p + 1, n = q
    cdef Status status = maximise_chain(f)
    if status > BOUNDARY:
        return status
    if fabs(k.rho) > 1 - 10 * SLACK:
        k.rho, status = copysign(1, k.rho), BOUNDARY
    evaluate_chain(f)
    f.pearson = f.sums[q * q - 1]
    symmetric_copy(f.bread, k.information, q, q)
    if cholesky(f.bread, q, 1e-10) < q:
        if status != BOUNDARY:
            return SINGULAR
        n = p  # on the bound the likelihood need not be concave in rho, which is then held
        symmetric_copy(f.bread, k.information, p, q)
        if cholesky(f.bread, p, 1e-10) < p:
            return SINGULAR
    cholesky_invert(f.bread, n)
    symmetric_copy(f.meat, f.sums + 2 * q * q, n, q)
    close_sandwich(f, n)
    rho_se[0] = sqrt(max(f.meat[q * q - 1], 0.0)) if n == q else NAN
    keep_leading(f.bread, p, n, f.spare)
    keep_leading(f.meat, p, n, f.spare)
    return status


cdef inline void keep_leading(double* matrix, Py_ssize_t n, Py_ssize_t stride, double* spare) noexcept nogil:
    symmetric_copy(spare, matrix, n, stride)
    copy(matrix, spare, n * n)
