"""Weighted least squares on units with the variances v + t, and the slopes of its likelihood in t.

With W the weights, E the 0/1 diagonal of the units that t belongs to, and P = W - W X (X'W X)^-1 X'W,
the deviance has the slope tr(P E) - y'P E P y. Under ML, W stands for P in the traces.
"""

from libc.math cimport INFINITY

from common.arena cimport Arena
from common.lanes cimport (
    any_lane, fill_lanes, lane, lanes_cholesky, lanes_cholesky_invert, lanes_cholesky_solve, lanes_dot,
    lanes_solve_lower, less, mask, recip, splat, take_lanes, vlog, where,
)
from pooling.sample cimport Part, Sample, inner, total


cdef extern from *:
    # Variances are multiplied up to here before a logarithm is taken, which leaves room for the next.
    const double LARGEST_PRODUCT "1e100"


cdef struct Moments:      # of some units
    lane* xwx             # X'W X, the lower triangle
    lane* xwy


cdef struct Regression:   # the last fit to a sample
    bint restricted       # the likelihood is REML's
    Moments others        # IN: of the units outside the part in hand...
    lane* others_factor   # ...and the Cholesky factor of their X'W X
    lane* w
    lane* wx
    lane* wr              # weighted residuals
    lane* cov             # (X'W X)^-1
    lane* beta
    lane* xwwx            # X'W E W X
    lane* cov_xwwx        # their product
    lane* xwwr            # X'W E P y
    lane* xwr             # X'E P y, which the other units' score balances
    lane* cov_factor      # for its determinant


cdef struct Slopes:
    lane trace, trace2    # tr(P E) and tr(P E P E)
    lane square, square2  # y'P E P y and y'P E P E P y
    lane weight, weight2  # tr(W E) and tr(W E W E)
    lane misfit           # the part's weighted sum of squared residuals
    lane excess           # how far that of the other units is above its least


cdef inline Moments lay_out_moments(Arena* arena, Py_ssize_t p) noexcept nogil:
    return Moments(take_lanes(arena, p * p), take_lanes(arena, p))


cdef inline Regression lay_out_regression(Arena* arena, Py_ssize_t n_rows, Py_ssize_t p, bint restricted) noexcept nogil:
    cdef Regression r
    r.restricted, r.others, r.others_factor = restricted, lay_out_moments(arena, p), take_lanes(arena, p * p)
    r.w, r.wx, r.wr = take_lanes(arena, n_rows), take_lanes(arena, p * n_rows), take_lanes(arena, n_rows)
    r.cov, r.cov_factor, r.beta = take_lanes(arena, p * p), take_lanes(arena, p * p), take_lanes(arena, p)
    r.xwwx, r.cov_xwwx = take_lanes(arena, p * p), take_lanes(arena, p * p)
    r.xwwr, r.xwr = take_lanes(arena, p), take_lanes(arena, p)
    return r


cdef inline void clear_moments(Moments moments, Py_ssize_t p) noexcept nogil:
    fill_lanes(moments.xwx, p * p, 0)
    fill_lanes(moments.xwy, p, 0)


cdef inline void add_moments(Moments to, Moments source, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p * p):
        to.xwx[j] += source.xwx[j]
    for j in range(p):
        to.xwy[j] += source.xwy[j]


cdef inline void forget_others(Regression* r, Py_ssize_t p) noexcept nogil:
    clear_moments(r.others, p)
    fill_lanes(r.others_factor, p * p, 0)


cdef inline lane weighted_inner(const Sample* s, Part part, const lane* w, const lane* a, const lane* b) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane found = splat(0)
    for i in range(part.first, part.last):
        found += w[i] * a[i] * b[i]
    return total(s, found)


cdef inline void weigh(const Sample* s, Regression* r, Part part, lane t, Moments sums) noexcept nogil:
    """Set the part's weights, and add its moments to `sums`."""
    cdef Py_ssize_t i, j, k, p = s.p
    cdef lane* wx
    for i in range(part.first, part.last):
        r.w[i] = recip(s.v[i] + t)
    for j in range(p):
        wx = r.wx + j * s.stride
        for i in range(part.first, part.last):
            wx[i] = r.w[i] * s.x[j * s.stride + i]
        for k in range(j + 1):
            sums.xwx[j * p + k] += inner(s, part, wx, s.x + k * s.stride)
        sums.xwy[j] += inner(s, part, wx, s.y)


cdef inline Slopes slopes(const Sample* s, Regression* r, Part part, lane t, bint restricted) noexcept nogil:
    """Fit with t added to the part's variances. This sets `cov`, `beta`, `xwwr` and, if restricted, `cov_xwwx`."""
    if s.plain:
        return intercept_slopes(s, r, part, t, restricted)
    return regression_slopes(s, r, part, t, restricted)


cdef inline Slopes regression_slopes(const Sample* s, Regression* r, Part part, lane t, bint restricted) noexcept nogil:
    cdef Py_ssize_t i, j, p = s.p
    cdef Slopes at
    cdef lane weight = splat(0), misfit = splat(0), residual
    for j in range(p * p):
        r.cov[j] = r.others.xwx[j]
    for j in range(p):
        r.beta[j] = r.others.xwy[j]
    weigh(s, r, part, t, Moments(r.cov, r.beta))  # the normal equations, which are solved in place
    lanes_cholesky(r.cov, p, 0)
    lanes_cholesky_solve(r.cov, p, r.beta)
    lanes_cholesky_invert(r.cov, p)
    for i in range(part.first, part.last):
        residual = s.y[i]
        for j in range(p):
            residual -= r.beta[j] * s.x[j * s.stride + i]
        r.wr[i] = r.w[i] * residual
        weight += r.w[i]
        misfit += r.wr[i] * residual
    at.weight, at.weight2, at.misfit = total(s, weight), inner(s, part, r.w, r.w), total(s, misfit)
    at.square, at.square2 = inner(s, part, r.wr, r.wr), weighted_inner(s, part, r.w, r.wr, r.wr)
    for j in range(p):
        r.xwwr[j] = inner(s, part, r.wx + j * s.stride, r.wr)
        r.xwr[j] = inner(s, part, s.x + j * s.stride, r.wr)
    for j in range(p):
        at.square2 -= r.xwwr[j] * lanes_dot(r.cov + j * p, r.xwwr, p)
    lanes_solve_lower(r.others_factor, p, r.xwr)
    at.excess, at.trace, at.trace2 = lanes_dot(r.xwr, r.xwr, p), at.weight, at.weight2
    if restricted:
        restrict_traces(s, r, part, &at)
    return at


cdef inline void restrict_traces(const Sample* s, Regression* r, Part part, Slopes* at) noexcept nogil:
    cdef Py_ssize_t j, k, p = s.p
    cdef lane xwwwx
    for j in range(p):
        for k in range(j + 1):
            r.xwwx[j * p + k] = inner(s, part, r.wx + j * s.stride, r.wx + k * s.stride)
            r.xwwx[k * p + j] = r.xwwx[j * p + k]
            xwwwx = weighted_inner(s, part, r.w, r.wx + j * s.stride, r.wx + k * s.stride)
            at.trace2 -= (2.0 if j == k else 4.0) * r.cov[j * p + k] * xwwwx
    for j in range(p):
        for k in range(p):
            r.cov_xwwx[j * p + k] = lanes_dot(r.cov + j * p, r.xwwx + k * p, p)
        at.trace -= r.cov_xwwx[j * p + j]
    at.trace2 += lanes_trace_of_product(r.cov_xwwx, r.cov_xwwx, p)


cdef inline lane lanes_trace_of_product(const lane* a, const lane* b, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane found = splat(0)
    for j in range(p):
        for k in range(p):
            found += a[j * p + k] * b[k * p + j]
    return found


cdef inline Slopes intercept_slopes(const Sample* s, Regression* r, Part part, lane t, bint restricted) noexcept nogil:
    """`regression_slopes` for a column of ones, in two passes with every sum in a register."""
    cdef Py_ssize_t i
    cdef const lane* y = s.y
    cdef const lane* v = s.v
    cdef lane* weights = r.w
    cdef lane zero = splat(0), w, ww, wr, wwr, residual, cov, beta, gap
    cdef lane weight = zero, weighted = zero, weight2 = zero, weight3 = zero
    cdef lane misfit = zero, square = zero, square2 = zero, xwwr = zero
    cdef Slopes at
    for i in range(part.first, part.last):
        w = recip(v[i] + t)
        weights[i] = w
        weight += w
        weighted += w * y[i]
    at.weight, weighted = total(s, weight), total(s, weighted)
    cov = recip(r.others.xwx[0] + at.weight)
    beta = (r.others.xwy[0] + weighted) * cov
    for i in range(part.first, part.last):
        w, residual = weights[i], y[i] - beta
        ww, wr = w * w, w * residual
        wwr = w * wr
        weight2 += ww
        weight3 += ww * w
        misfit += wr * residual
        square += wr * wr
        xwwr += wwr
        square2 += wwr * wr
    at.weight2, at.misfit, at.square, xwwr = total(s, weight2), total(s, misfit), total(s, square), total(s, xwwr)
    at.square2 = total(s, square2) - xwwr * xwwr * cov
    gap = (r.others.xwx[0] * beta - r.others.xwy[0]) * r.others_factor[0]
    at.excess, at.trace, at.trace2 = gap * gap, at.weight, at.weight2
    r.cov[0], r.beta[0], r.xwwr[0], r.cov_xwwx[0] = cov, beta, xwwr, at.weight2 * cov
    if restricted:
        at.trace -= r.cov_xwwx[0]
        at.trace2 += r.cov_xwwx[0] * r.cov_xwwx[0] - 2.0 * cov * total(s, weight3)
    return at


cdef inline lane log_variances(const Sample* s, Part part, lane t) noexcept nogil:
    """The sum of log(v + t) over the part. The variances are at least 1, so their product cannot underflow."""
    cdef Py_ssize_t i
    cdef lane found = splat(0), product = splat(1), variance
    cdef mask full
    for i in range(part.first, part.last):
        variance = where(less(s.v[i], splat(INFINITY)), s.v[i] + t, splat(1))
        product *= variance
        full = less(splat(LARGEST_PRODUCT), product)
        if any_lane(full):
            found += where(full, vlog(product), splat(0))
            product = where(full, splat(1), product)
    return total(s, found + vlog(product))


cdef inline lane log_information(const Sample* s, Regression* r) noexcept nogil:
    """log |X'W X| over the columns in use, in the last fit, under REML; and 0 under ML."""
    cdef Py_ssize_t j, p = s.p
    cdef lane found = splat(0)
    if r.restricted:
        for j in range(p * p):
            r.cov_factor[j] = r.cov[j]
        lanes_cholesky(r.cov_factor, p, 0)
        for j in range(p):
            found += 2.0 * vlog(where(less(splat(0), s.in_use[j]), r.cov_factor[j * p + j], splat(1)))
    return found


cdef inline lane deviance(const Sample* s, Regression* r, Part part, lane t, const Slopes* at) noexcept nogil:
    """The terms of -2 log-likelihood that change with t, just after `slopes` there."""
    return log_variances(s, part, t) + at.misfit + at.excess + log_information(s, r)
