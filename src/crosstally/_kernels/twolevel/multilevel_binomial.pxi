# The binomial likelihood as a function of a `Point`, and the signs that its maximum is at infinity.

cdef double RUNAWAY = 50  # a deviation of the logits that no data can tell from infinity
cdef double JITTER = 1e-12  # keeps the Cholesky factor of a structured omega differentiable


cdef Status prepare_counts(Fit* f, const Sample* sample) noexcept nogil:
    """Read the counts, and undo the whitening, which came from the empirical logits."""
    cdef Units* u = &f.units
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t block, c, i, s = f.model.s, length = u.n_blocks * s
    cdef lane* counts
    cdef lane deviation, trials, most = splat(0), precision = splat(0)
    cdef mask present
    for block in range(u.n_blocks):
        counts, trials = g.counts + 2 * s * block, splat(0)
        gather_rows(counts, sample.counts + block * LANES * 2 * s, 2 * s, 2 * s, f.model.m - block * LANES)
        for i in range(block * s, (block + 1) * s):
            present = less(splat(0), u.weights[i])
            deviation = where(present, recip(u.weights[i]), splat(0))
            precision += u.weights[i] * u.weights[i]
            for c in range(2 * i, 2 * i + 2):
                g.counts[c] = where(present, g.counts[c], splat(0))
                trials += g.counts[c]
            for c in range(f.model.k + f.model.p):
                u.columns[c * length + i] = u.columns[c * length + i] * deviation
        most = vmax(most, trials)
    g.precision, u.constant = lane_sum(precision), 0
    for i in range(f.model.m * s):
        u.constant -= 2 * log_choose(&f.model, sample.counts[2 * i], sample.counts[2 * i + 1])
    return SINGULAR if f.model.q and lane_max(most) == 1 else OK  # one trial per unit shows no variance


cdef inline double log_choose(const Model* model, double a, double b) noexcept nogil:
    cdef const double* table = model.log_factorials
    if a + b < model.n_factorials and a == <Py_ssize_t> a and b == <Py_ssize_t> b:
        return table[<Py_ssize_t> (a + b)] - table[<Py_ssize_t> a] - table[<Py_ssize_t> b]
    return lgamma(a + b + 1) - lgamma(a + 1) - lgamma(b + 1)


cdef void start_coefficients(Fit* f, Point* point) noexcept nogil:
    """Generalised least squares on the empirical logits, at the point's omega."""
    cdef double* coef = point.x + f.model.q
    if normal_deviance(f, point) < INFINITY:
        normal_coefficients(f, coef)
    else:
        copy(coef, f.units.projection, f.model.p)
    fill_lanes(f.quadrature.modes, f.units.n_blocks * f.model.k, 0)


cdef double binomial_deviance(Fit* f, const Point* point) noexcept nogil:
    cdef Py_ssize_t i, j, k = f.model.k
    cdef double* at = f.quadrature.at
    cdef double* factor = f.first
    set_theta(f, point)
    copy(at + packed(k, 0), point.x + f.model.q, f.model.p)
    if f.model.unstructured:
        copy(at, point.x, f.model.q)
    else:
        copy(factor, f.theta, k * k)
        for i in range(k):
            factor[i * k + i] += JITTER * (1 + factor[i * k + i])
        cholesky(factor, k, 0)
        for i in range(k):
            copy(at + packed(i, 0), factor + i * k, i)
            at[packed(i, i)] = 1 / factor[i * k + i]
    return integrate(f, point.axes, f.quadrature.gradient, True)


cdef void binomial_derivatives(Fit* f, const Point* point, bint final) noexcept nogil:
    """The gradient and Hessian at the point that was last evaluated. A `final` Hessian must be more accurate."""
    cdef Quadrature* g = &f.quadrature
    fill(f.size + f.model.q, f.model.p, sqrt(g.precision))
    if f.model.k and (f.model.n_nodes < 5 or g.roughness > (1e-4 if final else 3e-2)):
        difference_gradient(f, point)
    if f.model.unstructured:
        copy(f.gradient, g.gradient, f.n)
        copy(f.hessian, g.hessian, f.n * f.n)
    else:
        through_cholesky(f, point)


cdef void difference_gradient(Fit* f, const Point* point) noexcept nogil:
    """Replace the Hessian by central differences of the gradient."""
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t a, b, row = 0, k = f.model.k, n = packed(k, 0) + f.model.p
    cdef double kept, step
    for a in range(n):
        row += a == packed(row + 1, 0) and row < k
        kept, step = g.at[a], 1e-4 * sqrt(1 + f.theta[row * k + row] if row < k else g.precision)
        for b in range(2):
            g.at[a] = kept - step if b else kept + step
            integrate(f, point.axes, g.nearby + b * n, False)
        g.at[a] = kept
        for b in range(n):
            g.hessian[a * n + b] = (g.nearby[b] - g.nearby[n + b]) / (2 * step)
        for b in range(a):
            g.hessian[a * n + b] = g.hessian[b * n + a] = (g.hessian[a * n + b] + g.hessian[b * n + a]) / 2


cdef void through_cholesky(Fit* f, const Point* point) noexcept nogil:
    """The chain rule, from the entries of L to the parameters of a structured omega = L L'."""
    cdef Quadrature* g = &f.quadrature
    cdef Py_ssize_t a, b, i, j, k = f.model.k, q = f.model.q, n_roots = packed(k, 0), n = n_roots + f.model.p
    cdef const double* one
    cdef const double* other
    cdef double* change = f.first
    cdef double total
    fill(g.jacobian, f.n * n, 0)
    for a in range(f.model.p):
        g.jacobian[(q + a) * n + n_roots + a] = 1
    for a in range(f.n):
        one = g.jacobian + a * n
        if a < q:
            for i in range(k):
                for j in range(i + 1):
                    g.jacobian[a * n + packed(i, j)] = 2 * point.x[a] * f.units.matrices[(a * k + i) * k + j]
            cholesky_slope(g.at, k, g.jacobian + a * n)
        f.gradient[a] = dot(one, g.gradient, n)
        for i in range(n):
            g.nearby[i] = dot(g.hessian + i * n, one, n)
        for b in range(a + 1):
            other = g.jacobian + b * n
            total = dot(g.nearby, other, n)
            if a < q:
                for i in range(k):
                    for j in range(i + 1):
                        change[packed(i, j)] = (2 * f.units.matrices[(a * k + i) * k + j] * (a == b)
                                                - dot(one + packed(i, 0), other + packed(j, 0), j + 1)
                                                - dot(other + packed(i, 0), one + packed(j, 0), j + 1))
                cholesky_slope(g.at, k, change)
                total += dot(change, g.gradient, n_roots)
            f.hessian[a * f.n + b] = f.hessian[b * f.n + a] = total


cdef void cholesky_slope(const double* root, Py_ssize_t k, double* change) noexcept nogil:
    """A change in L L' becomes the change in L. All are packed."""
    cdef Py_ssize_t i, j
    cdef double* row
    for i in range(k):
        row = change + packed(i, 0)
        for j in range(i + 1):
            row[j] -= dot(row, root + packed(j, 0), j) + dot(root + packed(i, 0), change + packed(j, 0), j + (j < i))
            row[j] /= root[packed(j, j)] * (2 if i == j else 1)


cdef double largest_change(const Fit* f) noexcept nogil:
    """That the proposed step makes in the fixed part of any logit."""
    cdef Py_ssize_t a, i, q = f.model.q, length = f.units.n_blocks * f.model.s
    cdef const lane* fixed = f.units.columns + f.model.k * length
    cdef lane change, most = splat(0)
    for i in range(length):
        change = splat(0)
        for a in range(f.model.p):
            change += fixed[a * length + i] * (f.step[q + a] * f.size[q + a])
        most = vmax(most, vabs(change))
    return lane_max(most)


cdef double typical_deviation(Fit* f, const Point* point) noexcept nogil:
    """That of the random part of a logit, over the rows that have one, at the point that was last evaluated."""
    cdef Py_ssize_t block, i, k = f.model.k
    cdef lane variance, total = splat(0), count = splat(0)
    for block in range(f.units.n_blocks):
        set_rows(<Many*> NULL, f, block, point.axes)
        for i in range(f.model.s):
            variance = lanes_dot(f.quadrature.rows[i].loading, f.quadrature.rows[i].loading, k)
            total += variance
            count += vmin(variance, splat(1))
    return sqrt(lane_sum(total) / max(lane_sum(count), 1))


cdef bint is_separated(Fit* f, const Point* point) noexcept nogil:
    """Whether large effects alone predict every outcome that they reach.

    The likelihood then rises towards an infinite omega, and any maximum comes from the quadrature's error.
    """
    cdef Py_ssize_t block, i, k = f.model.k, s = f.model.s
    cdef const lane* counts
    cdef const Row* row
    cdef lane logit, wrong
    if typical_deviation(f, point) < 3:
        return False
    for block in range(f.units.n_blocks):
        set_rows(<Many*> NULL, f, block, point.axes)
        for i in range(s):
            row, counts = f.quadrature.rows + i, f.quadrature.counts + 2 * (block * s + i)
            logit = row.fixed + lanes_dot(row.loading, f.quadrature.modes + block * k, k)
            wrong = where(less(logit, splat(0)), counts[0], counts[1])
            if any_lane(less(splat(0), wrong) & less(splat(1), lanes_dot(row.loading, row.loading, k))):
                return False
    return True
