# From the maximum back to the caller's coordinates.


cdef struct Report:  # one fit's part of each output
    double* coef
    double* cov
    double* omega
    double* omega_se
    double* variances
    double* effects
    double* effects_cov
    double* unit_coef
    double* fitted


cdef void normal_coefficients(Fit* f, double* coef) noexcept nogil:
    """Those of the orthonormal columns, at the point that was last evaluated."""
    cdef Py_ssize_t a, p = f.model.p
    cdef double* solved = f.first
    copy(solved, f.blocks.cross + p * (p + 1), p)
    solved[p] = 0
    solve_upper(f.blocks.cross, p + 1, solved)
    for a in range(p):
        coef[a] = f.units.projection[a] + f.units.y_scale * solved[a]


cdef Status report_normal(Fit* f, const Report* out) noexcept nogil:
    """`hessian` holds twice the expected information."""
    cdef Py_ssize_t a, b, n = f.n, p = f.model.p
    cdef double* cov = f.third
    normal_coefficients(f, f.second)
    for a in range(p):
        copy(cov + a * p, f.blocks.cross + a * (p + 1), a + 1)
    cholesky_invert(cov, p)
    report_coefficients(f, f.second, cov, p, f.units.y_scale * f.units.y_scale, out)
    cholesky(f.hessian, n, 0)
    cholesky_invert(f.hessian, n)
    report_omega(f, out)
    if f.model.k == 1:
        normal_effects(<One*> NULL, f, out)
    elif f.model.k == 2:
        normal_effects(<Two*> NULL, f, out)
    else:
        normal_effects(<Many*> NULL, f, out)
    return OK


cdef Status report_binomial(Fit* f, const Report* out) noexcept nogil:
    """A root at 0 is held there, and so is the rest of its column of L."""
    cdef Py_ssize_t a, b, n = f.n, q = f.model.q, k = f.model.k, n_held = 0
    cdef double* slopes = f.values
    if is_separated(f, &f.point):
        return NOT_CONVERGED
    binomial_derivatives(f, &f.point, True)
    variance_slopes(f, &f.point, slopes)
    for a in range(q):
        if slopes[a] == 0:
            f.hessian[a * n + a] = 0
            n_held += 1
    if cholesky(f.hessian, n, 1e-11) < n - n_held:
        return SINGULAR
    cholesky_invert(f.hessian, n)
    report_coefficients(f, f.point.x + q, f.hessian + q * n + q, n, 2, out)
    for a in range(q):
        for b in range(q):
            f.hessian[a * n + b] *= slopes[a] * slopes[b]
    report_omega(f, out)
    for a in range(k):
        for b in range(k):
            if out.omega[a * k + a] == 0 or out.omega[b * k + b] == 0:
                out.omega_se[a * k + b] = NAN
    binomial_effects(f, out)
    return OK


cdef void report_coefficients(Fit* f, const double* coef, const double* cov, Py_ssize_t stride, double scale,
                              const Report* out) noexcept nogil:
    cdef Py_ssize_t a, b, p = f.model.p, n = f.model.n_coef
    cdef double* back = f.fourth
    cdef double* row = f.first
    copy(back, f.model.basis, n * p)
    for a in range(n):
        solve_lower(f.units.fixed_scale, p, back + a * p)
        out.coef[a] = f.model.origin[a] + dot(back + a * p, coef, p)
        for b in range(p):
            row[b] = dot(cov + b * stride, back + a * p, p)
        for b in range(a + 1):
            out.cov[a * n + b] = out.cov[b * n + a] = scale * dot(row, back + b * p, p)


cdef void report_omega(Fit* f, const Report* out) noexcept nogil:
    """`hessian` holds half the covariance of the variances.

    Omega is M theta M'. This leaves M in `second`, and M theta in `third`.
    """
    cdef Py_ssize_t a, b, i, j, k = f.model.k, q = f.model.q
    cdef double* back = f.second
    cdef double* half = f.third
    cdef double* slopes = f.step
    cdef double total, square = f.units.y_scale * f.units.y_scale
    for j in range(k):
        for i in range(k):
            f.first[i] = f.point.axes[i * k + j] * f.units.y_scale
        solve_upper(f.units.random_scale, k, f.first)
        for i in range(k):
            back[i * k + j] = f.first[i]
    for i in range(k):
        for j in range(k):
            half[i * k + j] = dot(back + i * k, f.theta + j * k, k)
    for a in range(0 if f.model.unstructured else q):
        out.variances[a] = f.point.x[a] * f.point.x[a] * f.units.multiples[a] * square
    for i in range(k):
        for j in range(i + 1):
            if f.model.unstructured:
                total = dot(half + i * k, back + j * k, k)
                for a in range(k):
                    for b in range(a + 1):
                        slopes[packed(a, b)] = (back[i * k + a] * back[j * k + b]
                                                + (a != b) * back[i * k + b] * back[j * k + a])
            else:
                total = 0
                for a in range(q):
                    total += out.variances[a] * f.model.matrices[(a * k + i) * k + j]
                    slopes[a] = f.units.multiples[a] * square * f.model.matrices[(a * k + i) * k + j]
            out.omega[i * k + j] = out.omega[j * k + i] = total
            out.omega_se[i * k + j] = out.omega_se[j * k + i] = standard_error(f, slopes)


cdef inline double standard_error(const Fit* f, double* slopes) noexcept nogil:
    cdef Py_ssize_t a, q = f.model.q
    cdef double most = 0, total = 0
    for a in range(q):
        most = max(most, fabs(slopes[a]))
    for a in range(q * (most > 0)):  # the square of a variance may overflow
        slopes[a] /= most
    for a in range(q):
        total += slopes[a] * dot(f.hessian + a * f.n, slopes, q)
    return most * sqrt(2 * max(total, 0))


cdef void normal_effects(const Width* width, Fit* f, const Report* out) noexcept nogil:
    cdef Py_ssize_t k = n_random(width, &f.model), p = f.model.p, block, a, b, i
    cdef const lane* whitened
    cdef lane* gain = f.blocks.scratch
    cdef lane* mean = gain + k * k
    cdef lane* cov = mean + k
    cdef lane* columns = gain + 3 * k * k
    cdef lane total
    for block in range(f.units.n_blocks):
        whitened = f.blocks.whitened + block * k * (k + p + 1 + k * f.model.scaled)
        residualise(columns, whitened + k * k, f.blocks.cross, p + 1, k)
        for a in range(k):
            for i in range(k):
                total = splat(0)
                for b in range(k):
                    total += whitened[b * k + i] * f.third[a * k + b]
                gain[a * k + i] = total
            mean[a] = lanes_dot(gain + a * k, columns + p * k, k)
            for b in range(a + 1):
                cov[a * k + b] = cov[b * k + a] = out.omega[a * k + b] - lanes_dot(gain + a * k, gain + b * k, k)
            cov[a * k + a] = vmax(splat(0), cov[a * k + a])
        store_effects(f, block, mean, cov, out)


cdef void binomial_effects(Fit* f, const Report* out) noexcept nogil:
    cdef Py_ssize_t block, a, b, i, j, k = f.model.k
    cdef double* root = f.third
    cdef const lane* moments
    cdef lane mean[3]
    cdef lane cov[9]
    fill(root, k * k, 0)
    for a in range(k):
        for i in range(k * (out.omega[a * k + a] > 0)):
            for j in range(i + 1):
                root[a * k + j] += f.second[a * k + i] * f.quadrature.at[packed(i, j)]
    for block in range(f.units.n_blocks):
        moments = f.quadrature.moments + block * (k + k * k)
        fill_lanes(mean, k, 0)
        fill_lanes(cov, k * k, 0)
        for a in range(k):
            for i in range(k):
                mean[a] += moments[i] * root[a * k + i]
                for b in range(a + 1):
                    for j in range(k):
                        cov[a * k + b] += moments[k + i * k + j] * (root[a * k + i] * root[b * k + j])
                    cov[b * k + a] = cov[a * k + b]
        store_effects(f, block, mean, cov, out)


cdef inline void store_effects(Fit* f, Py_ssize_t block, lane* mean, lane* cov, const Report* out) noexcept nogil:
    """A unit with no rows gets NaN."""
    cdef Py_ssize_t i, k = f.model.k, s = f.model.s, first = block * LANES
    cdef mask present = first_lanes(0)
    for i in range(block * s, (block + 1) * s):
        present |= less(splat(0), f.units.weights[i])
    for i in range(k):
        mean[i] = where(present, mean[i], splat(NAN))
    for i in range(k * k):
        cov[i] = where(present, cov[i], splat(NAN))
    scatter_rows(out.effects + first * k, mean, k, k, f.model.m - first)
    scatter_rows(out.effects_cov + first * k * k, cov, k * k, k * k, f.model.m - first)


cdef void report_units(const Model* model, const Sample* sample, const Report* out) noexcept nogil:
    """Each unit's own coefficients, and its rows as those fit them."""
    cdef Py_ssize_t a, i, j, m = model.m, s = model.s, t = model.t, k = model.k, n = model.n_covariates
    cdef Py_ssize_t column, covariate, stride = 0 if model.common_design else s * t
    cdef double coef
    for a in range(model.n_coef):
        column, covariate, coef = model.terms[2 * a], model.terms[2 * a + 1], out.coef[a]
        if covariate < 0:
            for j in range(m):
                out.unit_coef[j * t + column] = coef
        else:
            for j in range(m):
                out.unit_coef[j * t + column] += coef * sample.covariates[j * n + covariate]
    for a in range(k):
        for j in range(m):
            out.unit_coef[j * t + model.random[a]] += out.effects[j * k + a]
    fill(out.fitted, m * s, 0)
    for i in range(s):
        for a in range(t):
            for j in range(m):
                out.fitted[j * s + i] += sample.design[j * stride + i * t + a] * out.unit_coef[j * t + a]
