# From the caller's arrays to the fit's own coordinates.

cdef double COLLINEAR = 1e-20  # of a column's squared length


cdef Status prepare(Fit* f, const Sample* sample) noexcept nogil:
    cdef Units* u = &f.units
    cdef Py_ssize_t k = f.model.k, p = f.model.p, length = u.n_blocks * f.model.s
    cdef lane* y = u.columns + (k + p) * length
    cdef double whole, left
    cdef Status status = read_units(f, sample)
    if status != OK:
        return status
    if u.n_rows <= p or (u.n_units < 2 and f.model.unstructured and k > 0 and p > 0):
        return TOO_FEW
    if not orthogonalise(u.columns + k * length, p, length, 1, True, u.fixed_scale):
        return SINGULAR
    if not orthogonalise(u.columns, k, length, u.n_units, f.model.unstructured, u.random_scale):
        return SINGULAR
    whole = lane_sum(lanes_dot(y, y, length))
    if not whole < INFINITY:
        return INVALID
    take_out(y, u.columns + k * length, p, length, 1, u.projection)
    if k == 1:
        reduce_units(<One*> NULL, f)
    elif k == 2:
        reduce_units(<Two*> NULL, f)
    else:
        reduce_units(<Many*> NULL, f)
    u.y_scale = 1
    if f.model.scaled:
        left = lane_sum(lanes_dot(y, y, length))
        if not left > 1e-28 * whole:
            return UNDEFINED
        scale_response(f, left / (u.n_rows - p), whole / u.n_rows)
    u.constant += (u.n_rows - p * f.model.reml) * log(2 * M_PI * u.y_scale * u.y_scale)
    if f.model.reml:
        u.constant += log_determinant(u.fixed_scale, p)
    return OK


cdef Status read_units(Fit* f, const Sample* sample) noexcept nogil:
    """Fill the whitened columns, and count the rows and units that are present."""
    cdef const Model* model = &f.model
    cdef Units* u = &f.units
    cdef Py_ssize_t block, i, j, n, s = model.s, t = model.t, width = model.width
    cdef lane* y = u.given
    cdef lane* variance = y + s
    cdef lane* design = variance + s * width
    cdef lane* covariates = design + s * t
    cdef lane n_rows = splat(0), n_units = splat(0), log_det = splat(0), here
    cdef mask present
    cdef bint finite = True, definite = True
    if model.common_design:
        for i in range(s * t):
            design[i] = splat(sample.design[i])
    for block in range(u.n_blocks):
        j, n, here = block * LANES, model.m - block * LANES, splat(0)
        gather_rows(y, sample.y + j * s, s, s, n)
        if not model.common_design:
            gather_rows(design, sample.design + j * s * t, s * t, s * t, n)
        if model.n_covariates:
            gather_rows(covariates, sample.covariates + j * model.n_covariates, model.n_covariates,
                        model.n_covariates, n)
        for i in range(s):
            present = ~is_nan(y[i]) & first_lanes(n)
            finite &= read_row(f, block * s + i, present, y[i], design + i * t, covariates)
            here += u.weights[block * s + i]
        n_rows += here
        n_units += vmin(here, splat(1))
        if not model.scaled:
            gather_rows(variance, sample.variance + j * s * width, s * width, s * width, n)
            for i in range(s // width):
                definite &= whiten(f, block * s + i * width, variance + i * width * width, &log_det)
    u.n_rows, u.n_units = <Py_ssize_t> lane_sum(n_rows), <Py_ssize_t> lane_sum(n_units)
    u.constant = lane_sum(log_det)
    if not finite:
        return INVALID
    return OK if definite else model.bad_variance


cdef inline bint read_row(Fit* f, Py_ssize_t row, mask present, lane y, const lane* design,
                          const lane* covariates) noexcept nogil:
    """Store a row of each unit of a block, as zeros where it is absent, and say whether it is finite."""
    cdef const Model* model = &f.model
    cdef Py_ssize_t a, c, k = model.k, p = model.p, length = f.units.n_blocks * model.s
    cdef lane* out = f.units.columns + row
    cdef lane* terms = f.units.block
    cdef lane zero = splat(0), offset = zero, value
    cdef mask finite = is_finite(y)
    for c in range(k):
        out[c * length] = where(present, design[model.random[c]], zero)
    for a in range(model.n_coef):
        value = design[model.terms[2 * a]]
        if model.terms[2 * a + 1] >= 0:
            value = value * covariates[model.terms[2 * a + 1]]
        finite &= is_finite(value)
        terms[a] = where(present, value, zero)
    for c in range(p):
        value = terms[c]
        if model.constrained:
            value = zero
            for a in range(model.n_coef):
                value += terms[a] * model.basis[a * p + c]
        out[(k + c) * length] = value
    if model.constrained:
        for a in range(model.n_coef):
            offset += terms[a] * model.origin[a]
    if model.exact:
        f.units.offsets[row] = offset
    out[(k + p) * length] = where(present, y - offset, zero)
    f.units.weights[row] = where(present, splat(1), zero)
    return not any_lane(present & ~finite)


cdef inline bint whiten(Fit* f, Py_ssize_t row, const lane* variance, lane* log_det) noexcept nogil:
    """Whiten the rows that share a block of the level-1 covariance, and say whether it is one."""
    cdef Py_ssize_t c, i, j, width = f.model.width, length = f.units.n_blocks * f.model.s
    cdef Py_ssize_t n_columns = f.model.k + f.model.p + 1
    cdef lane* weights = f.units.weights + row
    cdef lane* columns = f.units.columns + row
    cdef lane* factor = f.units.block
    cdef lane zero = splat(0), value
    cdef mask good = first_lanes(LANES), both
    if width == 1:
        value = where(less(zero, weights[0]), variance[0], splat(1))
        log_det[0] += vlog(value)
        weights[0] = weights[0] * recip(vsqrt(value))
        for c in range(n_columns):
            columns[c * length] = columns[c * length] * weights[0]
        return every_lane(less(zero, value) & is_finite(value))
    for i in range(width):
        for j in range(i + 1):
            both = less(zero, weights[i] * weights[j])
            factor[i * width + j] = where(both, variance[i * width + j], splat(i == j))
        for j in range(i):
            value = vabs(variance[i * width + j] - variance[j * width + i])
            both = less(zero, weights[i] * weights[j])
            good &= ~both | at_most(value, 1e-6 * vsqrt(factor[i * width + i]) * vsqrt(factor[j * width + j]))
    good &= equal(lanes_cholesky(factor, width, 1e-13), splat(width))
    for i in range(width):
        log_det[0] -= 2 * vlog(factor[i * width + i])
    for c in range(n_columns):
        lanes_solve_lower(factor, width, columns + c * length)
    return every_lane(good)


cdef inline void take_out(lane* x, const lane* columns, Py_ssize_t n, Py_ssize_t length, double square,
                          double* parts) noexcept nogil:
    """Take from x its `parts` along n orthogonal columns, whose squared length is `square`."""
    cdef Py_ssize_t c, i
    cdef double part
    for c in range(n):
        part = parts[c] = lane_sum(lanes_dot(x, columns + c * length, length)) / square
        for i in range(length):
            x[i] -= part * columns[c * length + i]


cdef bint orthogonalise(lane* columns, Py_ssize_t n, Py_ssize_t length, double square, bint turn,
                        double* factor) noexcept nogil:
    """Give the columns a squared length and, if `turn`, right angles. False if they are collinear."""
    cdef Py_ssize_t c, i
    cdef lane* x
    cdef double whole, left, scale
    fill(factor, n * n, 0)
    for c in range(n):
        x = columns + c * length
        left = whole = lane_sum(lanes_dot(x, x, length))
        if turn and c:
            take_out(x, columns, c, length, square, factor + c * n)
            left = lane_sum(lanes_dot(x, x, length))
        if turn and not left > COLLINEAR * whole:
            return False
        scale = factor[c * n + c] = sqrt(square / left) if left > 0 else 1
        for i in range(length):
            x[i] = x[i] * scale
    return True


cdef void reduce_units(const Width* width, Fit* f) noexcept nogil:
    """Turn each unit so that its random columns fill k rows. The other rows never change, and are summed."""
    cdef Units* u = &f.units
    cdef Py_ssize_t k = n_random(width, &f.model), s = f.model.s, n = f.model.p + 1, n_columns = k + n
    cdef Py_ssize_t block, a, b, c, i, length = u.n_blocks * s
    cdef lane* x = u.block
    cdef lane* whole = x + n_columns * s
    cdef lane* out
    cdef lane left, scale, part, rank = splat(0)
    cdef mask kept
    fill_lanes(u.sums, n * n, 0)
    for block in range(u.n_blocks):
        out = u.reduced + block * (n_columns + 1) * k
        for c in range(n_columns):
            for i in range(s):
                x[c * s + i] = u.columns[c * length + block * s + i]
        for a in range(k):
            whole[a] = lanes_dot(x + a * s, x + a * s, s)
        for a in range(k):
            left = lanes_dot(x + a * s, x + a * s, s)
            kept = less(COLLINEAR * whole[a], left)
            scale = where(kept, recip(vsqrt(left)), splat(0))
            for c in range(a):
                out[c * k + a] = splat(0)
            out[a * k + a], out[n_columns * k + a] = left * scale, where(kept, splat(1), splat(0))
            rank += out[n_columns * k + a]
            for c in range(a + 1, n_columns):
                out[c * k + a] = lanes_dot(x + a * s, x + c * s, s) * scale
                part = out[c * k + a] * scale
                for i in range(s):
                    x[c * s + i] -= part * x[a * s + i]
        for a in range(n):
            for b in range(a + 1):
                u.sums[a * n + b] += lanes_dot(x + (k + a) * s, x + (k + b) * s, s)
    u.n_within = max(0, u.n_rows - <Py_ssize_t> lane_sum(rank))
    for a in range(n):
        for b in range(a + 1):
            u.within[a * n + b] = u.within[b * n + a] = lane_sum(u.sums[a * n + b]) if u.n_within else 0


cdef void scale_response(Fit* f, double spread, double mean_square) noexcept nogil:
    """Divide y by a first estimate of the level-1 deviation. `spread` is its variance about the fixed part."""
    cdef Units* u = &f.units
    cdef Py_ssize_t a, block, k = f.model.k, p = f.model.p, n = p + 1
    cdef double* factor = f.first
    cdef double variance = spread / 2, left, df
    cdef lane* y
    copy(factor, u.within, n * n)
    for a in range(p):
        if factor[a * n + a] < COLLINEAR:
            factor[a * n + a] = 0
    df = u.n_within - cholesky(factor, n, 1e-12) + 1
    left = u.within[p * n + p] - dot(factor + p * n, factor + p * n, p)
    u.least_scale = 1e-12 * u.within[p * n + p] / u.n_rows + 1e-28 * mean_square if u.n_within else 0
    if df >= 1 and left / df > 1e3 * u.least_scale:
        variance = left / df
    u.y_scale, u.least_scale = sqrt(variance), u.least_scale / variance
    for a in range(n):
        u.within[p * n + a] /= u.y_scale
        u.within[a * n + p] /= u.y_scale
    for block in range(u.n_blocks):
        y = u.reduced + (block * (k + n + 1) + k + p) * k
        for a in range(k):
            y[a] = y[a] * (1 / u.y_scale)
