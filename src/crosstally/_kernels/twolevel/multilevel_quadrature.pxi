# The binomial likelihood of a block of units, by adaptive Gauss-Hermite quadrature.
#
# The effects are u = L z with z standard normal, so omega is never inverted. The grid is z = mode + C^-T x,
# where C C' is the curvature at the mode. The gradient is that of the quadrature sum itself, the motion
# of the grid included, so the search is consistent with any number of nodes. The Hessian holds the grid
# still (Louis's formula), which is as good as the quadrature.


cdef struct Posterior:
    lane mode[3]
    lane factor[9]    # C
    lane mass
    lane mean[3]      # of x, then of x x'
    lane square[9]
    lane slope[3]     # the mean slope in z of the log of the integrand, then that of x_i times it
    lane twist[9]


cdef double integrate(Fit* f, const double* axes, double* gradient, bint in_full) noexcept nogil:
    """The deviance and its gradient at `quadrature.at`; `in_full`, also the Hessian and the posterior moments."""
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t a, b, k = f.model.k, n = packed(k, 0) + f.model.p
    cdef double loglik
    fill_lanes(g.totals, n + packed(n, 0), 0)
    if k == 1:
        loglik = integrate_blocks(<One*> NULL, f, axes, in_full)
    elif k == 2:
        loglik = integrate_blocks(<Two*> NULL, f, axes, in_full)
    else:
        loglik = integrate_blocks(<Many*> NULL, f, axes, in_full)
    for a in range(n):
        gradient[a] = -2 * lane_sum(g.totals[a])
        for b in range((a + 1) * in_full):
            g.hessian[a * n + b] = g.hessian[b * n + a] = -2 * lane_sum(g.totals[n + packed(a, b)])
    return -2 * loglik if fabs(loglik) < INFINITY else INFINITY


cdef double integrate_blocks(const Width* width, Fit* f, const double* axes, bint in_full) noexcept nogil:
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t k = n_random(width, &f.model), n = packed(k, 0) + f.model.p, block, a, first
    cdef Posterior post
    cdef lane loglik = splat(0), roughness = splat(0), scale
    for block in range(f.units.n_blocks):
        if block % 64 == 63 and interrupted(f.arena):
            return NAN
        set_rows(width, f, block, axes)
        loglik += find_mode(width, f, block, &post)
        post.mass = splat(0)
        fill_lanes(post.mean, k, 0)
        fill_lanes(post.slope, k, 0)
        fill_lanes(post.square, k * k, 0)
        fill_lanes(post.twist, k * k, 0)
        fill_lanes(g.sums, n + packed(n, 0) + f.model.s * packed(k + 1, 0), 0)
        first = 0
        while first < f.model.n_points:
            sum_run(width, f, block, &post, first, min(<Py_ssize_t> RUN, f.model.n_points - first), in_full)
            first += RUN
        scale = post.mass
        for a in range(k):
            scale = scale * post.factor[a * k + a]
        loglik += vlog(scale)
        scale = recip(post.mass)
        for a in range(n):
            g.sums[a] = g.sums[a] * scale
            g.totals[a] += g.sums[a]
        roughness += add_grid_motion(width, f, block, &post, scale)
        if in_full:
            add_curvature(width, f, block, scale)
            keep_moments(f, block, &post, scale)
    if in_full:
        g.roughness = lane_sum(roughness) / f.units.n_units
    return lane_sum(loglik)


cdef inline void set_rows(const Width* width, Fit* f, Py_ssize_t block, const double* axes) noexcept nogil:
    cdef Py_ssize_t k = n_random(width, &f.model), s = f.model.s, length = f.units.n_blocks * s, i, a, b
    cdef const double* root = f.quadrature.at
    cdef const lane* columns
    cdef Row* row
    cdef lane total
    for i in range(s):
        row, columns = f.quadrature.rows + i, f.units.columns + block * s + i
        total = f.units.offsets[block * s + i]
        for a in range(f.model.p):
            total += columns[(k + a) * length] * root[packed(k, 0) + a]
        row.fixed = total
        for a in range(k):
            total = splat(0)
            for b in range(k):
                total += columns[b * length] * axes[b * k + a]
            row.random[a] = total
        for a in range(k):
            total = splat(0)
            for b in range(a, k):
                total += row.random[b] * root[packed(b, a)]
            row.loading[a] = total


cdef inline lane find_mode(const Width* width, Fit* f, Py_ssize_t block, Posterior* post) noexcept nogil:
    """Newton's method from the last mode. The answer is the log of the integrand there."""
    cdef Py_ssize_t k = n_random(width, &f.model), s = f.model.s, i, a, b, attempt
    cdef const lane* counts = f.quadrature.counts + 2 * s * block
    cdef lane* mode = post.mode
    cdef lane* factor = post.factor
    cdef Row* row
    cdef lane step[3]
    cdef lane total, reach, one = splat(1)
    copy_lanes(mode, f.quadrature.modes + block * k, k)
    for attempt in range(201):
        for a in range(k):
            step[a] = 0.0 - mode[a]
            for b in range(a + 1):
                factor[a * k + b] = splat(a == b)
        for i in range(s):
            row = f.quadrature.rows + i
            set_logit(row, row.fixed + lanes_dot(row.loading, mode, k), counts[2 * i], counts[2 * i + 1])
            for a in range(k):
                step[a] += row.loading[a] * row.residual
                for b in range(a + 1):
                    factor[a * k + b] += row.weight * row.loading[a] * row.loading[b]
        total = splat(1e-17)
        for a in range(k):
            total += 1e-27 * factor[a * k + a]  # the rounding of a residual grows with its count
        lanes_cholesky(factor, k, 0)
        lanes_solve_lower(factor, k, step)
        if not any_lane(less(total, lanes_dot(step, step, k))):
            break
        if attempt == 200:
            return splat(NAN)
        lanes_solve_upper(factor, k, step)
        # A step cut to log(1 + d) / d, d the largest change in a logit, always gains.
        reach = splat(0)
        for i in range(s):
            total = vabs(lanes_dot(f.quadrature.rows[i].loading, step, k))
            reach = vmax(reach, total)
        total = where(less(one, reach), vlog(1 + reach) * recip(reach), one) if any_lane(less(one, reach)) else one
        for a in range(k):
            mode[a] += total * step[a]
    total = -0.5 * lanes_dot(mode, mode, k)
    if every_lane(is_finite(total)):
        copy_lanes(f.quadrature.modes + block * k, mode, k)
    for i in range(s):
        row = f.quadrature.rows + i
        total += (counts[2 * i] + counts[2 * i + 1]) * vlog1p(0.0 - row.rare)
        total -= where(less(splat(0), row.sign), counts[2 * i], counts[2 * i + 1]) * vabs(row.logit)
    return total


cdef inline void set_logit(Row* row, lane logit, lane successes, lane failures) noexcept nogil:
    cdef mask low = at_most(logit, splat(0))
    cdef lane odds = vexp(0.0 - vabs(logit)), common = recip(1 + odds), rare = odds * common
    row.logit, row.rare, row.sign = logit, rare, where(low, splat(1), splat(-1))
    row.residual = where(low, successes * common - failures * rare, successes * rare - failures * common)
    row.weight = (successes + failures) * rare * common


cdef inline lane vexpm1(lane x, lane exponential) noexcept nogil:
    cdef lane series = x + x * x * (1 / 2.0 + x * (1 / 6.0 + x * (1 / 24.0 + x * (1 / 120.0 + x * (1 / 720.0)))))
    return where(less(vabs(x), splat(0.01)), series, exponential - 1)


cdef inline void move_row(const Width* width, const Model* model, const Row* row, const lane* counts,
                          const lane* shifts, Py_ssize_t n, lane* log_mass, lane* residuals,
                          lane* weights) noexcept nogil:
    """A row at n points. All is taken relative to the mode, so large counts lose no digits."""
    cdef Py_ssize_t k = n_random(width, model), j, a
    cdef lane loading[3]
    cdef lane sign = row.sign, rare = row.rare, residual = row.residual, weight = row.weight
    cdef lane trials = counts[0] + counts[1], n_rare = where(less(splat(0), sign), counts[0], counts[1])
    cdef lane shift, ratio, excess, gain, total, inverse
    for a in range(k):
        loading[a] = row.loading[a] * sign
    if every_lane(equal(lanes_dot(loading, loading, k), splat(0))):
        for j in range(n):
            residuals[j], weights[j] = residual, weight
        return
    for j in range(n):
        residuals[j] = vmin(splat(300), lanes_dot(loading, shifts + j * k, k))
        weights[j] = vexp(residuals[j])
    for j in range(n):
        shift, ratio = residuals[j], weights[j]
        excess = vexpm1(shift, ratio)
        gain = rare * excess
        total = 1 + gain
        inverse = recip(total)
        log_mass[j] += n_rare * shift - trials * (vlog(total) + (gain - (total - 1)) * inverse)
        residuals[j] = residual - sign * weight * (excess * inverse)
        weights[j] = weight * (ratio * inverse) * inverse


cdef inline void sum_run(const Width* width, Fit* f, Py_ssize_t block, Posterior* post, Py_ssize_t first,
                         Py_ssize_t n_points, bint in_full) noexcept nogil:
    """Add points to the posterior, and to `sums`: the scores, their products, and the weights times powers of z."""
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t k = n_random(width, &f.model), s = f.model.s, n_roots = packed(k, 0), n = n_roots + f.model.p
    cdef Py_ssize_t i, j, a, b, n_powers = packed(k + 1, 0), length = f.units.n_blocks * s
    cdef const double* points = f.model.points + first * (k + 1)
    cdef const double* x
    cdef const double* root = g.at
    cdef const Row* rows = g.rows
    cdef const lane* fixed = f.units.columns + k * length + block * s
    cdef lane* sums = g.sums
    cdef lane* residuals = g.run
    cdef lane* weights = residuals + s * RUN
    cdef lane* scores = weights + s * RUN
    cdef lane* powers = scores + n * RUN
    cdef lane shifts[3 * RUN]
    cdef lane mass[RUN]
    cdef lane weighted[RUN]
    cdef lane z[3]
    cdef lane pull[3]
    cdef lane total, value
    for j in range(n_points):
        x = points + j * (k + 1)
        for a in range(k):
            z[a] = splat(x[a])
        lanes_solve_upper(post.factor, k, z)
        mass[j] = x[k] - lanes_dot(z, post.mode, k) - 0.5 * lanes_dot(z, z, k)
        copy_lanes(shifts + j * k, z, k)
    for i in range(s):
        move_row(width, &f.model, rows + i, g.counts + 2 * (block * s + i), shifts, n_points, mass,
                 residuals + i * RUN, weights + i * RUN)
    for j in range(n_points):
        mass[j] = vexp(vmax(splat(-500), mass[j]))  # subnormal numbers are slow
    for j in range(n_points):
        x = points + j * (k + 1)
        post.mass += mass[j]
        powers[j] = mass[j]
        for a in range(k):
            z[a], total = post.mode[a] + shifts[j * k + a], splat(0)
            for i in range(s):
                total += rows[i].random[a] * residuals[i * RUN + j]
            pull[a] = total
            post.mean[a] += mass[j] * x[a]
            powers[packed(a + 1, 0) * RUN + j] = mass[j] * z[a]
            for b in range(a + 1):
                scores[packed(a, b) * RUN + j] = pull[a] * z[b]
                powers[packed(a + 1, b + 1) * RUN + j] = mass[j] * z[a] * z[b]
                post.square[a * k + b] += mass[j] * (x[a] * x[b])
        for a in range(k):
            total = 0.0 - z[a]
            for b in range(a, k):
                total += pull[b] * root[packed(b, a)]
            total = total * mass[j]
            post.slope[a] += total
            for b in range(k):
                post.twist[b * k + a] += total * x[b]
    for a in range(n_roots, n):
        for i in range(s):
            value = fixed[(a - n_roots) * length + i]
            for j in range(n_points):
                scores[a * RUN + j] = value * residuals[i * RUN + j] + (scores[a * RUN + j] if i else splat(0))
    for a in range(n):
        total = splat(0)
        for j in range(n_points):
            weighted[j] = mass[j] * scores[a * RUN + j]
            total += weighted[j]
        sums[a] += total
        for b in range((a + 1) * in_full):
            sums[n + packed(a, b)] += lanes_dot(weighted, scores + b * RUN, n_points)
    for i in range(s * in_full):
        for a in range(n_powers):
            sums[n + packed(n, 0) + i * n_powers + a] += lanes_dot(weights + i * RUN, powers + a * RUN, n_points)


cdef inline lane add_grid_motion(const Width* width, Fit* f, Py_ssize_t block, Posterior* post,
                                 lane scale) noexcept nogil:
    """Add to the gradient what comes through the mode and C, by the chain rule in reverse.

    An exact integral would not depend on them, so the size of this also measures the quadrature's
    error. The answer is that error times the curvature, by which Louis's formula magnifies it.
    """
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t k = n_random(width, &f.model), s = f.model.s, length = f.units.n_blocks * s, i, a, b
    cdef lane* bends = g.run
    cdef const Row* row
    cdef lane error[9]
    cdef lane drift[3]
    cdef lane turned[3]
    cdef lane pull[3]
    cdef lane total, worst = splat(0), curvature = splat(1)
    for a in range(k):
        drift[a] = post.slope[a] * scale
        lanes_solve_lower(post.factor, k, post.twist + a * k)
        for b in range(a + 1):
            error[a * k + b] = error[b * k + a] = post.twist[a * k + b] * scale + <double> (a == b)
            worst = vmax(worst, vabs(error[a * k + b]))
    for i in range(s):
        row = g.rows + i
        curvature += row.weight * lanes_dot(row.loading, row.loading, k)
        solve_into(turned, post.factor, k, row.loading)
        for a in range(k):
            pull[a] = -0.5 * lanes_dot(error + a * k, turned, k)
        total = row.weight * row.sign * (1 - 2 * row.rare) * lanes_dot(pull, turned, k)
        lanes_solve_upper(post.factor, k, pull)
        bends[i * (k + 1) + k] = total
        for a in range(k):
            bends[i * (k + 1) + a] = 2 * row.weight * pull[a]
            drift[a] += total * row.loading[a]
    lanes_cholesky_solve(post.factor, k, drift)
    for i in range(s):
        row = g.rows + i
        total = bends[i * (k + 1) + k] - row.weight * lanes_dot(row.loading, drift, k)
        for a in range(f.model.p):
            g.totals[packed(k, 0) + a] += total * f.units.columns[(k + a) * length + block * s + i]
        for b in range(k):
            pull[b] = bends[i * (k + 1) + b] + row.residual * drift[b] + total * post.mode[b]
            for a in range(b, k):
                g.totals[packed(a, b)] += row.random[a] * pull[b]
    return worst * curvature


cdef inline void add_curvature(const Width* width, Fit* f, Py_ssize_t block, lane scale) noexcept nogil:
    """Louis's formula: the posterior variance of the scores, less the posterior mean of the information."""
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t k = n_random(width, &f.model), s = f.model.s, n_roots = packed(k, 0), n = n_roots + f.model.p
    cdef Py_ssize_t i, a, b, c, d, length = f.units.n_blocks * s
    cdef lane* hessian = g.totals + n
    cdef const lane* powers
    cdef const lane* fixed
    cdef const lane* random
    cdef lane value
    for a in range(n):
        for b in range(a + 1):
            hessian[packed(a, b)] += g.sums[n + packed(a, b)] * scale - g.sums[a] * g.sums[b]
    for i in range(s):
        powers, random = g.sums + n + packed(n, 0) + i * packed(k + 1, 0), g.rows[i].random
        fixed = f.units.columns + k * length + block * s + i
        for a in range(k):
            for b in range(a + 1):
                value = random[a] * scale
                for c in range(a + 1):
                    for d in range((c if c < a else b) + 1):
                        hessian[packed(packed(a, b), packed(c, d))] -= (
                            value * random[c] * powers[packed(max(b, d) + 1, min(b, d) + 1)])
                for c in range(f.model.p):
                    hessian[packed(n_roots + c, packed(a, b))] -= value * fixed[c * length] * powers[packed(b + 1, 0)]
        for a in range(f.model.p):
            value = fixed[a * length] * powers[0] * scale
            for b in range(a + 1):
                hessian[packed(n_roots + a, n_roots + b)] -= value * fixed[b * length]


cdef inline void keep_moments(Fit* f, Py_ssize_t block, Posterior* post, lane scale) noexcept nogil:
    """Store the posterior mean and covariance of z. One node gives Laplace's: the mode and the curvature."""
    cdef Py_ssize_t a, b, k = f.model.k
    cdef lane* mean = f.quadrature.moments + block * (k + k * k)
    cdef lane* cov = mean + k
    for a in range(k):
        mean[a] = post.mean[a] * scale
        for b in range(a + 1):
            cov[a * k + b] = post.square[a * k + b] * scale - mean[a] * mean[b]
            cov[b * k + a] = cov[a * k + b] = splat(a == b) if f.model.n_nodes == 1 else cov[a * k + b]
    lanes_solve_upper(post.factor, k, mean)
    for a in range(k):
        mean[a] += post.mode[a]
        lanes_solve_upper(post.factor, k, cov + a * k)
        for b in range(a):
            cov[a * k + b], cov[b * k + a] = cov[b * k + a], cov[a * k + b]
    for a in range(k):
        lanes_solve_upper(post.factor, k, cov + a * k)
