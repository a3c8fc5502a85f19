# The normal likelihood, block by block, with its derivatives.
#
# A reduced unit has the covariance V = scale I + R omega R', which is k x k and needs no inverse of
# omega. With V = L L', everything is taken through L^-1. There the slope of V in a parameter is C_a,
# the fixed columns are made orthonormal, U, and the residual is r. With M = r r' (+ U U' under REML),
# the deviance has the gradient sum tr(C_a (I - M)) and the Hessian sum tr(C_a (2 M - I) C_b), less
# products of the sums of [U r]' C_a [U r], which tie the units together.


cdef inline double level1_variance(const Fit* f, const Point* point) noexcept nogil:
    return point.x[f.model.q] * point.x[f.model.q] if f.model.scaled else 1


cdef double normal_deviance(Fit* f, const Point* point) noexcept nogil:
    """Minus twice the log-likelihood, with the coefficients profiled out; infinite where V is singular."""
    cdef Blocks* b = &f.blocks
    cdef Py_ssize_t i, j, k = f.model.k, p = f.model.p, n = p + 1
    cdef double scale = level1_variance(f, point), deviance, square
    set_theta(f, point)
    if k == 1:
        deviance = whiten_blocks(<One*> NULL, f, point.axes, scale)
    elif k == 2:
        deviance = whiten_blocks(<Two*> NULL, f, point.axes, scale)
    elif k == 3:
        deviance = whiten_blocks(<Three*> NULL, f, point.axes, scale)
    else:
        deviance = whiten_blocks(<Many*> NULL, f, point.axes, scale)
    for i in range(n):
        for j in range(i + 1):
            b.cross[i * n + j] = lane_sum(b.sums[packed(i, j)])
            if f.units.n_within:
                b.cross[i * n + j] += f.units.within[i * n + j] / scale
    if f.model.scaled and f.units.n_within:
        deviance += f.units.n_within * log(scale)
    square, b.cross[p * n + p] = b.cross[p * n + p], 0
    if cholesky(b.cross, n, 1e-15) < p:
        return INFINITY
    b.cross[p * n + p] = 1  # so that solving leaves the residual in its own units
    deviance += square - dot(b.cross + p * n, b.cross + p * n, p)
    if f.model.reml:
        deviance += log_determinant(b.cross, n)
    return deviance if fabs(deviance) < INFINITY else INFINITY


cdef double whiten_blocks(const Width* width, Fit* f, const double* axes, double scale) noexcept nogil:
    """Fill `whitened`, and `sums` with its cross-products. The answer is the sum of log |V|."""
    cdef Py_ssize_t k = n_random(width, &f.model), n = f.model.p + 1, block, a, b, i, j
    cdef bint scaled = f.model.scaled
    cdef const double* theta = f.theta
    cdef const lane* unit = f.units.reduced
    cdef const lane* in_use
    cdef lane* out = f.blocks.whitened
    cdef lane* sums = f.blocks.sums
    cdef lane small[27]
    cdef lane* random = small
    if Width is Many:
        random = f.blocks.scratch
    cdef lane* spread = random + k * k
    cdef lane* factor = spread + k * k
    cdef lane total, log_det = splat(0)
    fill_lanes(sums, packed(n, 0), 0)
    for block in range(f.units.n_blocks):
        in_use = unit + (k + n) * k
        for a in range(k):
            for i in range(k):
                total = splat(0)
                for b in range(i, k):
                    total += unit[b * k + i] * axes[b * k + a]
                random[a * k + i] = total
        for a in range(k):
            for i in range(k):
                total = splat(0)
                for b in range(k):
                    total += random[b * k + i] * theta[b * k + a]
                spread[a * k + i] = total
        for i in range(k):
            for j in range(i + 1):
                total = in_use[i] * scale + (1 - in_use[i]) if i == j else splat(0)
                for a in range(k):
                    total += spread[a * k + i] * random[a * k + j]
                factor[i * k + j] = total
        lanes_cholesky(factor, k, 1e-15)
        total = splat(1)
        for i in range(k):
            total = total * factor[i * k + i]
            if i % 4 == 3 or i == k - 1:  # a longer product could underflow
                log_det -= 2 * vlog(total)
                total = splat(1)
        for a in range(k):
            solve_into(out + a * k, factor, k, random + a * k)
        for a in range(n):
            solve_into(spread, factor, k, unit + (k + a) * k)
            copy_lanes(out + (k + a) * k, spread, k)
            for b in range(a + 1):
                sums[packed(a, b)] += lanes_dot(spread, out + (k + b) * k, k)
        out += (k + n) * k
        if scaled:
            for a in range(k):
                for i in range(k):
                    spread[i] = in_use[a] if i == a else splat(0)
                solve_into(out + a * k, factor, k, spread)
            out += k * k
        unit = in_use + k
    return lane_sum(log_det)


cdef inline void solve_into(lane* out, const lane* factor, Py_ssize_t k, const lane* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(k):
        out[i] = (x[i] - lanes_dot(factor + i * k, out, i)) * factor[i * k + i]


cdef inline void residualise(lane* out, const lane* columns, const double* cross, Py_ssize_t n,
                             Py_ssize_t k) noexcept nogil:
    """[U r], from a block's whitened fixed columns and y."""
    cdef Py_ssize_t a, b, i
    cdef lane total
    for a in range(n):
        for i in range(k):
            total = columns[a * k + i]
            for b in range(a):
                total -= cross[a * n + b] * out[b * k + i]
            out[a * k + i] = total * cross[a * n + a]


cdef void normal_derivatives(Fit* f, const Point* point, bint expected) noexcept nogil:
    """The gradient and Hessian of the deviance in the variances, at the point that was last evaluated.

    If `expected`, the Hessian is twice the expected information, and the gradient means nothing.
    """
    cdef Blocks* b = &f.blocks
    cdef Py_ssize_t k = f.model.k, p = f.model.p, n = f.model.q + f.model.scaled, tie = packed(p + 1, 0)
    cdef Py_ssize_t a, c, i, j, n_sums = n * (2 + tie) + packed(n, 0)
    cdef const double* ties = b.totals + 2 * n
    cdef const double* pairs = ties + n * tie
    cdef const double* one
    cdef const double* other
    cdef double total
    fill_lanes(b.sums, n_sums, 0)
    if k == 1 and is_default(&f.model):
        sum_slopes(<One*> NULL, <Default*> NULL, f, expected)
    elif k == 2 and is_default(&f.model):
        sum_slopes(<Two*> NULL, <Default*> NULL, f, expected)
    elif k == 1:
        sum_slopes(<One*> NULL, <Many*> NULL, f, expected)
    elif k == 2:
        sum_slopes(<Two*> NULL, <Many*> NULL, f, expected)
    elif k == 3:
        sum_slopes(<Three*> NULL, <Many*> NULL, f, expected)
    else:
        sum_slopes(<Many*> NULL, <Many*> NULL, f, expected)
    for i in range(n_sums):
        b.totals[i] = lane_sum(b.sums[i])
    if f.model.scaled and f.units.n_within:
        add_within(f, level1_variance(f, point), expected)
    for a in range(n):
        one = ties + a * tie
        f.gradient[a], b.sizes[a] = b.totals[a] - one[tie - 1], b.totals[n + a]
        for i in range(p * f.model.reml):
            f.gradient[a] -= one[packed(i, i)]
        for c in range(a + 1):
            other, total = ties + c * tie, pairs[packed(a, c)]
            for i in range(p * f.model.reml):
                for j in range(i + 1):
                    total -= (1 if i == j else 2) * one[packed(i, j)] * other[packed(i, j)]
            for j in range(0 if expected else p):
                total -= 2 * one[packed(p, j)] * other[packed(p, j)]
            f.hessian[a * f.n + c] = f.hessian[c * f.n + a] = -total if expected else total


cdef void sum_slopes(const Width* width, const Form* form, Fit* f, bint expected) noexcept nogil:
    """Add up tr C_a, tr C_a^2, [U r]' C_a [U r] and tr(C_a (2 M - I) C_b), in that order."""
    cdef Py_ssize_t k = n_random(width, &f.model), p = f.model.p, n = f.model.q + f.model.scaled
    if Form is Default:
        p, n = k, packed(k, 0)
    cdef Py_ssize_t block, a, b, c, i, j, tie = packed(p + 1, 0)
    cdef bint reml = f.model.reml
    cdef Py_ssize_t stride = k * (k + p + 1 + k * f.model.scaled), n_products = packed(k, 0)
    cdef const double* cross = f.blocks.cross
    cdef const lane* whitened
    cdef lane* slopes = f.blocks.slopes
    cdef lane* sums = f.blocks.sums
    cdef lane* ties = sums + 2 * n
    cdef lane* pairs = ties + n * tie
    cdef lane* columns = f.blocks.scratch + 3 * k * k
    cdef lane small[27]
    cdef lane* middle = small
    if Width is Many:
        middle = f.blocks.scratch
    cdef lane* slope = middle + k * k
    cdef lane* product = slope + k * k
    cdef lane total
    cdef lane few_columns[6]
    cdef lane few_slopes[9]
    if Form is Default:
        columns, slopes = few_columns, few_slopes
    for block in range(f.units.n_blocks):
        if Width is Many:
            if interrupted(f.arena):
                return
        whitened = f.blocks.whitened + block * stride
        residualise(columns, whitened + k * k, cross, p + 1, k)
        fill_slopes(width, form, f, whitened, slopes)
        for i in range(k):
            for j in range(i + 1):
                total = splat(0) if expected else columns[p * k + i] * columns[p * k + j]
                if reml:
                    for c in range(p):
                        total += columns[c * k + i] * columns[c * k + j]
                middle[i * k + j] = middle[j * k + i] = 2 * total - <double> (i == j)
        for a in range(n):
            total = splat(0)
            for i in range(k):
                total += slopes[a * n_products + packed(i, i)]
                for j in range(i + 1):
                    slope[i * k + j] = slope[j * k + i] = slopes[a * n_products + packed(i, j)]
            sums[a] += total
            if expected:
                sums[n + a] += lanes_dot(slope, slope, k * k)
            for i in range(k):
                for j in range(i):
                    product[packed(i, j)] = (lanes_dot(middle + i * k, slope + j * k, k)
                                             + lanes_dot(middle + j * k, slope + i * k, k))
                product[packed(i, i)] = lanes_dot(middle + i * k, slope + i * k, k)
            for b in range(a + 1):
                pairs[packed(a, b)] += lanes_dot(product, slopes + b * n_products, n_products)
            for c in range(p + 1):
                if c < p and not reml:
                    continue
                for i in range(k):
                    product[i] = lanes_dot(slope + i * k, columns + c * k, k)
                for b in range(c + 1):
                    ties[a * tie + packed(c, b)] += lanes_dot(product, columns + b * k, k)


cdef inline void fill_slopes(const Width* width, const Form* form, Fit* f, const lane* random,
                             lane* out) noexcept nogil:
    """Each C_a of a block, packed. `random` is the block in `whitened`."""
    cdef Py_ssize_t k = n_random(width, &f.model), a, b, c, i, j
    cdef lane* spread = f.blocks.scratch
    cdef const double* matrix
    if Form is Default or f.model.unstructured:
        for a in range(k):
            for b in range(a + 1):
                for i in range(k):
                    for j in range(i + 1):
                        out[packed(i, j)] = random[a * k + i] * random[b * k + j]
                        if a != b:
                            out[packed(i, j)] += random[b * k + i] * random[a * k + j]
                out += packed(k, 0)
    else:
        for c in range(f.model.q):
            matrix = f.units.matrices + c * k * k
            fill_lanes(out, packed(k, 0), 0)
            for a in range(k):
                if matrix[a * k + a] == 0:
                    continue
                fill_lanes(spread, k, 0)
                for b in range(k):
                    for i in range(k):
                        spread[i] += matrix[a * k + b] * random[b * k + i]
                add_outer(out, spread, random + a * k, k)
            out += packed(k, 0)
    if Form is not Default and f.model.scaled:
        random += (k + f.model.p + 1) * k
        fill_lanes(out, packed(k, 0), 0)
        for a in range(k):
            add_outer(out, random + a * k, random + a * k, k)


cdef inline void add_outer(lane* triangle, const lane* x, const lane* y, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(i + 1):
            triangle[packed(i, j)] += x[i] * y[j]


cdef void add_within(Fit* f, double scale, bint expected) noexcept nogil:
    """Add to the totals the rows that no random column reaches. There C is I / scale for the scale, else 0."""
    cdef Blocks* b = &f.blocks
    cdef Py_ssize_t i, j, p = f.model.p, c = p + 1, a = f.model.q, n = a + 1, tie = packed(c, 0)
    cdef double* half = b.within
    cdef double* column = f.first
    cdef double trace = 0
    copy(half, f.units.within, c * c)
    for i in range(c):
        solve_lower(b.cross, c, half + i * c)
    for i in range(c):
        for j in range(c):
            column[j] = half[j * c + i] / scale
        solve_lower(b.cross, c, column)
        for j in range(i + 1):
            b.totals[2 * n + a * tie + packed(i, j)] += column[j] / scale
        if f.model.reml if i < p else not expected:
            trace += column[i]
    b.totals[a] += f.units.n_within / scale
    b.totals[n + a] += f.units.n_within / scale / scale
    b.totals[n * (2 + tie) + packed(a, a)] += (2 * trace - f.units.n_within) / scale / scale


cdef bint is_identified(Fit* f, const Point* point) noexcept nogil:
    """Whether the expected information at the last point has full rank. It is left in `hessian`."""
    cdef Py_ssize_t a, b, n = f.model.q + f.model.scaled
    normal_derivatives(f, point, True)
    for a in range(n):
        for b in range(a + 1):
            f.factor[a * n + b] = f.hessian[a * f.n + b]
    cholesky(f.factor, n, 0)
    for a in range(n):  # REML's information is a difference, so its pivots are judged against ML's
        if not 0 < f.factor[a * n + a] * f.factor[a * n + a] * f.blocks.sizes[a] < 1e10:
            return False
    return True
