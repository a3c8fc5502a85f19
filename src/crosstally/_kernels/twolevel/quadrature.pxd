"""The binomial likelihood by adaptive quadrature, with its derivatives in L and the coefficients.

The grid is z = mode + C^-T x, where C C' is the curvature at the mode. The gradient is that of the quadrature sum
itself, the motion of the grid included, so the search is consistent with any number of nodes. The Hessian holds the
grid still (Louis's formula), which is as good as the quadrature. With one node it is exact: see laplace.pxd.
"""

from libc.math cimport INFINITY, NAN, fabs

from common.arena cimport Arena, interrupted, take
from common.lanes cimport (
    copy_lanes, equal, every_lane, fill_lanes, lane, lane_sum, lanes_cholesky_solve, lanes_dot, lanes_solve_lower,
    lanes_solve_upper, less, recip, splat, take_lanes, vabs, vexp, vlog, vmax, vmin, where,
)
from glm.rules cimport LEAST_LOG_MASS, MOST_INTEGRATED, Rule, n_points, next_point
from linalg.triangles cimport packed
from twolevel.laplace cimport Motions, add_laplace_hessian, lay_out_motions, skew_of
from twolevel.model cimport Many, Model, One, Two, Width, n_random
from twolevel.modes cimport Counts, Mode, Parameters, Row, find_mode, set_rows
from twolevel.units cimport Units


cdef enum:
    RUN = 16                # points that are taken together: enough to overlap their exponentials
    POINTS_PER_POLL = 4096  # between looks at whether the runner wants a stop

cdef extern from *:
    # A logit's distance from the mode is cut here, so that its exponential and that one's square stay finite.
    const double LARGEST_SHIFT "300.0"
    # Below this, six terms of the series give exp(x) - 1 in full, where the difference would lose two digits or more.
    const double SERIES_LIMIT "0.01"


cdef struct Posterior:  # sums over a unit's grid, each point times its mass
    lane mass
    lane x[MOST_INTEGRATED]
    lane x_x[MOST_INTEGRATED * MOST_INTEGRATED]
    lane slope[MOST_INTEGRATED]                      # in z, of the log of the integrand
    lane x_slope[MOST_INTEGRATED * MOST_INTEGRATED]  # row i holds x_i times that


cdef struct GridSlope:  # of the log of the quadrature sum, through C, in one row's...
    lane loading[MOST_INTEGRATED]
    lane logit


cdef struct GridMotion:  # an exact integral would not depend on the grid, so these measure the quadrature's error
    lane slope      # of the log of the sum, in the grid's centre and in its scale
    lane roughness  # the latter times the curvature, by which Louis's formula magnifies it


cdef struct Quadrature:
    const Model* model
    const Units* units
    const Arena* arena
    Rule rule
    Counts* counts          # s per block
    lane* modes             # k per block, where the next search for them starts
    lane* posterior_mean    # OUT: of z, per block
    lane* posterior_cov
    double roughness        # OUT: about the error of Louis's Hessian, per unit
    double sensitivity      # OUT: the sum over the units of their `GridMotion.slope`
    lane* gradient          # of the log-likelihood, summed over the blocks
    lane* hessian           # packed
    # One block's:
    Row* rows
    GridSlope* grid_slopes
    Motions motions
    lane* score_sums        # over the grid, each point times its mass
    lane* score_products    # packed
    lane* weight_powers     # per row, its weight times 1, z and z z', packed as (1, z) (1, z)'
    # One run's, RUN lanes for each:
    lane* residuals         # row
    lane* weights           # row
    lane* scores            # parameter
    lane* powers            # power of z, times the mass


cdef inline Py_ssize_t n_parameters(const Model* model) noexcept nogil:
    """The entries of L, and then the coefficients."""
    return packed(model.k, 0) + model.p


cdef inline Quadrature lay_out_quadrature(Arena* arena, const Model* model, const Units* units) noexcept nogil:
    cdef Py_ssize_t k = model.k, s = model.s, n = n_parameters(model), n_powers = packed(k + 1, 0)
    cdef Quadrature quadrature
    quadrature.model, quadrature.units, quadrature.arena = model, units, arena
    quadrature.counts = <Counts*> take(arena, units.length, sizeof(Counts))
    quadrature.modes = take_lanes(arena, units.n_blocks * k)
    quadrature.posterior_mean = take_lanes(arena, units.n_blocks * k)
    quadrature.posterior_cov = take_lanes(arena, units.n_blocks * k * k)
    quadrature.gradient, quadrature.hessian = take_lanes(arena, n), take_lanes(arena, packed(n, 0))
    quadrature.rows = <Row*> take(arena, s, sizeof(Row))
    quadrature.grid_slopes = <GridSlope*> take(arena, s, sizeof(GridSlope))
    quadrature.score_sums, quadrature.score_products = take_lanes(arena, n), take_lanes(arena, packed(n, 0))
    quadrature.motions = lay_out_motions(arena, model, n)
    quadrature.weight_powers = take_lanes(arena, s * n_powers)
    quadrature.residuals, quadrature.weights = take_lanes(arena, s * RUN), take_lanes(arena, s * RUN)
    quadrature.scores, quadrature.powers = take_lanes(arena, n * RUN), take_lanes(arena, n_powers * RUN)
    return quadrature


cdef inline double integrate(Quadrature* quadrature, Parameters at, double* gradient, double* hessian) noexcept nogil:
    """The deviance and its gradient. Unless `hessian` is NULL, also that and the fields marked OUT."""
    cdef Py_ssize_t a, b, k = quadrature.model.k, n = n_parameters(quadrature.model)
    cdef bint in_full = hessian != NULL
    cdef double loglik
    fill_lanes(quadrature.gradient, n, 0)
    fill_lanes(quadrature.hessian, packed(n, 0), 0)
    if k == 1:
        loglik = integrate_blocks(<One*> NULL, quadrature, at, in_full)
    elif k == 2:
        loglik = integrate_blocks(<Two*> NULL, quadrature, at, in_full)
    else:
        loglik = integrate_blocks(<Many*> NULL, quadrature, at, in_full)
    for a in range(n):
        gradient[a] = -2 * lane_sum(quadrature.gradient[a])
        for b in range((a + 1) * in_full):
            hessian[a * n + b] = hessian[b * n + a] = -2 * lane_sum(quadrature.hessian[packed(a, b)])
    return -2 * loglik if fabs(loglik) < INFINITY else INFINITY


cdef inline double integrate_blocks(const Width* width, Quadrature* quadrature, Parameters at,
                                    bint in_full) noexcept nogil:
    cdef const Model* model = quadrature.model
    cdef Py_ssize_t k = n_random(width, model), n = packed(k, 0) + model.p, block, a, done, since_poll = 0
    cdef Py_ssize_t grid_size = n_points(quadrature.rule, k)
    cdef Py_ssize_t node[MOST_INTEGRATED]
    cdef bint by_louis = in_full and grid_size > 1
    cdef Mode mode
    cdef Posterior posterior
    cdef GridMotion motion
    cdef lane loglik = splat(0), roughness = splat(0), sensitivity = splat(0), integral, per_mass
    for block in range(quadrature.units.n_blocks):
        set_rows(width, model, quadrature.units, at, block, quadrature.rows)
        loglik += find_mode(width, model, quadrature.counts + block * model.s, quadrature.rows,
                            quadrature.modes + block * k, &mode)
        clear_posterior(&posterior, k)
        fill_lanes(quadrature.score_sums, n, 0)
        if by_louis:
            fill_lanes(quadrature.score_products, packed(n, 0), 0)
            fill_lanes(quadrature.weight_powers, model.s * packed(k + 1, 0), 0)
        for a in range(k):
            node[a] = 0
        done = 0
        while done < grid_size:
            sum_run(width, quadrature, at.root, block, &mode, node, min(<Py_ssize_t> RUN, grid_size - done), by_louis,
                    &posterior)
            done, since_poll = done + RUN, since_poll + RUN
            if since_poll % POINTS_PER_POLL == 0 and interrupted(quadrature.arena):
                return NAN
        integral, per_mass = posterior.mass, recip(posterior.mass)
        for a in range(k):
            integral = integral * mode.factor[a * k + a]
        loglik += vlog(integral)
        for a in range(n):
            quadrature.score_sums[a] = quadrature.score_sums[a] * per_mass
            quadrature.gradient[a] += quadrature.score_sums[a]
        motion = add_grid_motion(width, quadrature, block, &mode, &posterior, per_mass)
        roughness += motion.roughness
        sensitivity += motion.slope
        if by_louis:
            add_curvature(width, quadrature, block, per_mass)
        elif in_full:
            add_laplace_hessian(width, model, quadrature.rows, quadrature.units.fixed + block * model.s,
                                quadrature.units.length, &mode, quadrature.motions, quadrature.hessian)
        if in_full:
            keep_moments(quadrature, block, &mode, &posterior, per_mass)
    if in_full:
        quadrature.roughness = lane_sum(roughness) / quadrature.units.n_units
        quadrature.sensitivity = lane_sum(sensitivity)
    return lane_sum(loglik)


cdef inline void clear_posterior(Posterior* posterior, Py_ssize_t k) noexcept nogil:
    posterior.mass = splat(0)
    fill_lanes(posterior.x, k, 0)
    fill_lanes(posterior.slope, k, 0)
    fill_lanes(posterior.x_x, k * k, 0)
    fill_lanes(posterior.x_slope, k * k, 0)


cdef inline lane vexpm1(lane x, lane exponential) noexcept nogil:
    cdef lane series = x + x * x * (1 / 2.0 + x * (1 / 6.0 + x * (1 / 24.0 + x * (1 / 120.0 + x * (1 / 720.0)))))
    return where(less(vabs(x), splat(SERIES_LIMIT)), series, exponential - 1)


cdef inline void move_row(const Width* width, const Model* model, const Row* row, const Counts* counts,
                          const lane* shifts, Py_ssize_t n, lane* log_mass, lane* residuals,
                          lane* weights) noexcept nogil:
    """A row at n points. All is taken relative to the mode, so large counts lose no digits."""
    cdef Py_ssize_t k = n_random(width, model), j, a
    cdef lane loading[MOST_INTEGRATED]
    cdef lane logit_shifts[RUN]
    cdef lane odds_ratios[RUN]
    cdef lane sign = row.at_mode.sign, rare = row.at_mode.rare
    cdef lane residual = row.at_mode.score, weight = row.at_mode.weight
    cdef lane trials = counts.successes + counts.failures
    cdef lane n_rare = where(less(splat(0), sign), counts.successes, counts.failures)
    cdef lane excess, gain, total, inverse
    for a in range(k):
        loading[a] = row.loading[a] * sign
    if every_lane(equal(lanes_dot(loading, loading, k), splat(0))):
        for j in range(n):
            residuals[j], weights[j] = residual, weight
        return
    for j in range(n):
        logit_shifts[j] = vmin(splat(LARGEST_SHIFT), lanes_dot(loading, shifts + j * k, k))
        odds_ratios[j] = vexp(logit_shifts[j])
    for j in range(n):
        excess = vexpm1(logit_shifts[j], odds_ratios[j])
        gain = rare * excess
        total = 1 + gain
        inverse = recip(total)
        log_mass[j] += n_rare * logit_shifts[j] - trials * (vlog(total) + (gain - (total - 1)) * inverse)
        residuals[j] = residual - sign * weight * (excess * inverse)
        weights[j] = weight * (odds_ratios[j] * inverse) * inverse


cdef inline void sum_run(const Width* width, Quadrature* quadrature, const double* root, Py_ssize_t block,
                         const Mode* mode, Py_ssize_t* node, Py_ssize_t count, bint in_full,
                         Posterior* posterior) noexcept nogil:
    """Add the next `count` points to the posterior and to the block's sums."""
    cdef const Model* model = quadrature.model
    cdef Py_ssize_t k = n_random(width, model), s = model.s, n_roots = packed(k, 0), n = n_roots + model.p
    cdef Py_ssize_t i, j, a, b, n_powers = packed(k + 1, 0), length = quadrature.units.length
    cdef Rule rule = quadrature.rule
    cdef const Row* rows = quadrature.rows
    cdef const lane* fixed = quadrature.units.fixed + block * s
    cdef lane* residuals = quadrature.residuals
    cdef lane* weights = quadrature.weights
    cdef lane* scores = quadrature.scores
    cdef lane* powers = quadrature.powers
    cdef double points[MOST_INTEGRATED * RUN]
    cdef lane shifts[MOST_INTEGRATED * RUN]  # from the mode, in z
    cdef lane log_mass[RUN]
    cdef lane mass[RUN]
    cdef lane weighted[RUN]
    cdef lane z[MOST_INTEGRATED]
    cdef lane effect_score[MOST_INTEGRATED]  # the slope of the log-likelihood in u
    cdef const double* x
    cdef double log_weight
    cdef lane total, value
    for j in range(count):
        log_weight = next_point(rule, k, node, points + j * k)
        for a in range(k):
            z[a] = splat(points[j * k + a])
        lanes_solve_upper(mode.factor, k, z)
        log_mass[j] = log_weight - lanes_dot(z, mode.z, k) - 0.5 * lanes_dot(z, z, k)
        copy_lanes(shifts + j * k, z, k)
    for i in range(s):
        move_row(width, model, rows + i, quadrature.counts + block * s + i, shifts, count, log_mass,
                 residuals + i * RUN, weights + i * RUN)
    for j in range(count):
        mass[j] = vexp(vmax(splat(LEAST_LOG_MASS), log_mass[j]))
    for j in range(count):
        x = points + j * k
        posterior.mass += mass[j]
        powers[j] = mass[j]
        for a in range(k):
            z[a], total = mode.z[a] + shifts[j * k + a], splat(0)
            for i in range(s):
                total += rows[i].random[a] * residuals[i * RUN + j]
            effect_score[a] = total
            posterior.x[a] += mass[j] * x[a]
            powers[packed(a + 1, 0) * RUN + j] = mass[j] * z[a]
            for b in range(a + 1):
                scores[packed(a, b) * RUN + j] = effect_score[a] * z[b]
                powers[packed(a + 1, b + 1) * RUN + j] = mass[j] * z[a] * z[b]
                posterior.x_x[a * k + b] += mass[j] * (x[a] * x[b])
        for a in range(k):
            total = 0.0 - z[a]
            for b in range(a, k):
                total += effect_score[b] * root[packed(b, a)]
            total = total * mass[j]
            posterior.slope[a] += total
            for b in range(k):
                posterior.x_slope[b * k + a] += total * x[b]
    for a in range(n_roots, n):
        for i in range(s):
            value = fixed[(a - n_roots) * length + i]
            for j in range(count):
                scores[a * RUN + j] = value * residuals[i * RUN + j] + (scores[a * RUN + j] if i else splat(0))
    for a in range(n):
        total = splat(0)
        for j in range(count):
            weighted[j] = mass[j] * scores[a * RUN + j]
            total += weighted[j]
        quadrature.score_sums[a] += total
        for b in range((a + 1) * in_full):
            quadrature.score_products[packed(a, b)] += lanes_dot(weighted, scores + b * RUN, count)
    for i in range(s * in_full):
        for a in range(n_powers):
            quadrature.weight_powers[i * n_powers + a] += lanes_dot(weights + i * RUN, powers + a * RUN, count)


cdef inline GridMotion add_grid_motion(const Width* width, Quadrature* quadrature, Py_ssize_t block, const Mode* mode,
                                       const Posterior* posterior, lane per_mass) noexcept nogil:
    """Add to the gradient what comes through the mode and C, by the chain rule in reverse."""
    cdef const Model* model = quadrature.model
    cdef Py_ssize_t k = n_random(width, model), s = model.s, length = quadrature.units.length, i, a, b
    cdef const lane* fixed = quadrature.units.fixed + block * s
    cdef const Row* row
    cdef GridSlope* slope
    cdef GridMotion motion
    cdef lane by_scale[MOST_INTEGRATED * MOST_INTEGRATED]  # slopes of the log of the sum, in the grid's shape...
    cdef lane by_mode[MOST_INTEGRATED]                     # ...and in its centre
    cdef lane whitened[MOST_INTEGRATED]
    cdef lane by_loading[MOST_INTEGRATED]
    cdef lane by_logit, weight, worst = splat(0), curvature = splat(1)
    for a in range(k):
        by_mode[a] = posterior.slope[a] * per_mass
        copy_lanes(whitened, posterior.x_slope + a * k, k)
        lanes_solve_lower(mode.factor, k, whitened)
        for b in range(a + 1):
            by_scale[a * k + b] = by_scale[b * k + a] = whitened[b] * per_mass + <double> (a == b)
            worst = vmax(worst, vabs(by_scale[a * k + b]))
    copy_lanes(whitened, by_mode, k)
    lanes_solve_lower(mode.factor, k, whitened)
    motion.slope = worst
    for a in range(k):
        motion.slope += vabs(whitened[a])
    for i in range(s):
        row, slope = quadrature.rows + i, quadrature.grid_slopes + i
        weight = row.at_mode.weight
        curvature += weight * lanes_dot(row.loading, row.loading, k)
        copy_lanes(whitened, row.loading, k)
        lanes_solve_lower(mode.factor, k, whitened)
        for a in range(k):
            by_loading[a] = -0.5 * lanes_dot(by_scale + a * k, whitened, k)
        slope.logit = skew_of(row) * lanes_dot(by_loading, whitened, k)
        lanes_solve_upper(mode.factor, k, by_loading)
        for a in range(k):
            slope.loading[a] = 2 * weight * by_loading[a]
            by_mode[a] += slope.logit * row.loading[a]
    lanes_cholesky_solve(mode.factor, k, by_mode)
    for i in range(s):
        row, slope = quadrature.rows + i, quadrature.grid_slopes + i
        by_logit = slope.logit - row.at_mode.weight * lanes_dot(row.loading, by_mode, k)
        for a in range(model.p):
            quadrature.gradient[packed(k, 0) + a] += by_logit * fixed[a * length + i]
        for b in range(k):
            by_loading[b] = slope.loading[b] + row.at_mode.score * by_mode[b] + by_logit * mode.z[b]
            for a in range(b, k):
                quadrature.gradient[packed(a, b)] += row.random[a] * by_loading[b]
    motion.roughness = worst * curvature
    return motion


cdef inline void add_curvature(const Width* width, Quadrature* quadrature, Py_ssize_t block,
                               lane per_mass) noexcept nogil:
    """Louis's formula: the posterior variance of the scores, less the posterior mean of the information."""
    cdef const Model* model = quadrature.model
    cdef Py_ssize_t k = n_random(width, model), s = model.s, n_roots = packed(k, 0), n = n_roots + model.p
    cdef Py_ssize_t i, a, b, c, d, length = quadrature.units.length
    cdef lane* hessian = quadrature.hessian
    cdef const lane* scores = quadrature.score_sums
    cdef const lane* powers
    cdef const lane* fixed
    cdef const lane* random
    cdef lane value
    for a in range(n):
        for b in range(a + 1):
            hessian[packed(a, b)] += quadrature.score_products[packed(a, b)] * per_mass - scores[a] * scores[b]
    for i in range(s):
        powers, random = quadrature.weight_powers + i * packed(k + 1, 0), quadrature.rows[i].random
        fixed = quadrature.units.fixed + block * s + i
        for a in range(k):
            for b in range(a + 1):
                value = random[a] * per_mass
                for c in range(a + 1):
                    for d in range((c if c < a else b) + 1):
                        hessian[packed(packed(a, b), packed(c, d))] -= (
                            value * random[c] * powers[packed(max(b, d) + 1, min(b, d) + 1)])
                for c in range(model.p):
                    hessian[packed(n_roots + c, packed(a, b))] -= value * fixed[c * length] * powers[packed(b + 1, 0)]
        for a in range(model.p):
            value = fixed[a * length] * powers[0] * per_mass
            for b in range(a + 1):
                hessian[packed(n_roots + a, n_roots + b)] -= value * fixed[b * length]


cdef inline void keep_moments(Quadrature* quadrature, Py_ssize_t block, const Mode* mode, const Posterior* posterior,
                              lane per_mass) noexcept nogil:
    """Store the posterior mean and covariance of z. One node gives Laplace's: the mode and the curvature."""
    cdef Py_ssize_t a, b, k = quadrature.model.k
    cdef lane* mean = quadrature.posterior_mean + block * k
    cdef lane* cov = quadrature.posterior_cov + block * k * k
    for a in range(k):
        mean[a] = posterior.x[a] * per_mass
        for b in range(a + 1):
            cov[a * k + b] = posterior.x_x[a * k + b] * per_mass - mean[a] * mean[b]
            cov[b * k + a] = cov[a * k + b] = splat(a == b) if quadrature.rule.n_nodes == 1 else cov[a * k + b]
    lanes_solve_upper(mode.factor, k, mean)
    for a in range(k):
        mean[a] += mode.z[a]
        lanes_solve_upper(mode.factor, k, cov + a * k)
        for b in range(a):
            cov[a * k + b], cov[b * k + a] = cov[b * k + a], cov[a * k + b]
    for a in range(k):
        lanes_solve_upper(mode.factor, k, cov + a * k)
