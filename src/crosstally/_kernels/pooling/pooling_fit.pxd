"""Weighted least squares on units with the variances v + t, and the slopes of its likelihood in t.

Either each lane holds a sample of its own, or one sample is `spread` over the lanes, and each sum is
then the same in all of them. An absent unit has an infinite v, and adds exactly 0 to every sum.
With W the weights, E the 0/1 diagonal of the units that t belongs to, and P = W - W X (X'W X)^-1 X'W,
the deviance has the slope tr(P E) - y'P E P y. Under ML, W stands for P in the traces.
"""

from libc.math cimport INFINITY

from common.base cimport *
from common.lanes cimport *


cdef struct Part:  # the rows [first, last), which share a variance
    Py_ssize_t first, last
    lane smallest  # of their v


cdef struct Sample:
    Py_ssize_t p, stride
    bint spread, restricted
    bint plain       # the design is an intercept alone
    Part whole
    lane count       # of the units present
    lane unit        # the smallest variance as given, which v is measured in
    lane* x          # p columns, `stride` apart, and then y
    lane* y
    lane* v
    lane* w
    lane* wx
    lane* wr         # weighted residuals
    lane* mix        # row j: column j, or y, after `orthogonalise` in terms of the columns as given
    lane* rest       # X'W X and then X'W y, of the units outside the part in hand
    lane* rest_factor
    lane* inverse    # (X'W X)^-1, and then the coefficients
    lane* beta
    lane* turn       # (X'W X)^-1 X'W E W X
    lane* pull       # X'W E P y
    lane* scratch


cdef struct Slopes:
    lane trace, trace2    # tr(P E) and tr(P E P E)
    lane square, square2  # y'P E P y and y'P E P E P y
    lane weight, weight2  # tr(W E) and tr(W E W E)
    lane misfit           # the part's weighted sum of squared residuals
    lane excess           # how far that of the other units is above its least


cdef inline Sample lay_out_sample(Arena* arena, Py_ssize_t rows, Py_ssize_t p) noexcept nogil:
    cdef Sample s
    s.p, s.stride = p, rows
    s.x, s.wx = take_lanes(arena, (p + 1) * rows), take_lanes(arena, p * rows)
    s.v, s.w, s.wr = take_lanes(arena, rows), take_lanes(arena, rows), take_lanes(arena, rows)
    s.mix, s.rest, s.inverse = take_lanes(arena, p * p + p), take_lanes(arena, p * p + p), take_lanes(arena, p * p + p)
    s.rest_factor, s.turn = take_lanes(arena, p * p), take_lanes(arena, p * p)
    s.pull, s.scratch = take_lanes(arena, p), take_lanes(arena, p * p + 2 * p)
    if s.x != NULL:
        s.y, s.beta = s.x + p * rows, s.inverse + p * p
    return s


cdef inline lane total(const Sample* s, lane x) noexcept nogil:
    return splat(lane_sum(x)) if s.spread else x


cdef inline lane inner(const Sample* s, Part part, const lane* a, const lane* b) noexcept nogil:
    return total(s, lanes_dot(a + part.first, b + part.first, part.last - part.first))


cdef inline lane weighted_inner(const Sample* s, Part part, const lane* a, const lane* b) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane found = splat(0)
    for i in range(part.first, part.last):
        found += s.w[i] * a[i] * b[i]
    return total(s, found)


cdef inline lane least_variance(const Sample* s, Part part) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane least = splat(INFINITY)
    for i in range(part.first, part.last):
        least = vmin(s.v[i], least)
    return splat(-lane_max(-least)) if s.spread else least


cdef inline mask orthogonalise(Sample* s) noexcept nogil:
    """Free each column, and then y, of the columns before it, at t = 0; and put v and y in the sample's unit.

    The answer says where the design has full rank.
    """
    cdef Py_ssize_t i, j, k, p = s.p, n = s.whole.last
    cdef lane* norms = s.scratch
    cdef lane* squares = s.scratch + p
    cdef lane* column
    cdef lane share, terms
    cdef mask full = first_lanes(LANES)
    s.unit = least_variance(s, s.whole)
    s.whole.smallest, share = splat(1), recip(s.unit)
    for i in range(n):
        s.v[i] *= share
        s.w[i] = recip(s.v[i])
    fill_lanes(s.mix, p * p + p, 0)
    for j in range(p + 1):
        column = s.x + j * s.stride
        if j < p:
            s.mix[j * p + j] = splat(1)
            squares[j] = weighted_inner(s, s.whole, column, column)
            norms[j] = vsqrt(squares[j])
        for k in range(j):
            share = weighted_inner(s, s.whole, s.x + k * s.stride, column) / squares[k]
            for i in range(n):
                column[i] -= share * s.x[k * s.stride + i]
            for i in range(k + 1):
                s.mix[j * p + i] -= share * s.mix[k * p + i]
        if j < p:
            if j:
                squares[j] = weighted_inner(s, s.whole, column, column)
            terms = splat(0)  # what is left must stand clear of the rounding in the terms that gave it
            for k in range(j + 1):
                terms += vabs(s.mix[j * p + k]) * norms[k]
            full &= less(1e-22 * terms * terms, squares[j])
    share = recip(vsqrt(s.unit))
    for i in range(n):
        s.y[i] *= share
    return full


cdef inline void forget_rest(Sample* s) noexcept nogil:
    fill_lanes(s.rest, s.p * s.p + s.p, 0)
    fill_lanes(s.rest_factor, s.p * s.p, 0)


cdef inline void weigh(Sample* s, Part part, lane t, lane* sums) noexcept nogil:
    """Set the part's weights, and add its X'W X (the lower triangle) and X'W y to `sums`."""
    cdef Py_ssize_t i, j, k, p = s.p
    cdef lane* wx
    for i in range(part.first, part.last):
        s.w[i] = recip(s.v[i] + t)
    for j in range(p):
        wx = s.wx + j * s.stride
        for i in range(part.first, part.last):
            wx[i] = s.w[i] * s.x[j * s.stride + i]
        for k in range(j + 1):
            sums[j * p + k] += inner(s, part, wx, s.x + k * s.stride)
        sums[p * p + j] += inner(s, part, wx, s.y)


cdef inline Slopes slopes(Sample* s, Part part, lane t, bint restricted) noexcept nogil:
    """Fit with t added to the part's variances. This sets `w`, `inverse`, `beta`, `pull` and, if restricted, `turn`."""
    if s.plain:
        return intercept_slopes(s, part, t, restricted)
    return regression_slopes(s, part, t, restricted)


cdef inline Slopes regression_slopes(Sample* s, Part part, lane t, bint restricted) noexcept nogil:
    cdef Py_ssize_t i, j, p = s.p
    cdef Slopes at
    cdef lane* gap = s.scratch
    cdef lane weight = splat(0), misfit = splat(0), residual
    for j in range(p * p + p):
        s.inverse[j] = s.rest[j]
    weigh(s, part, t, s.inverse)
    lanes_cholesky(s.inverse, p, 0)
    lanes_cholesky_solve(s.inverse, p, s.beta)
    lanes_cholesky_invert(s.inverse, p)
    for i in range(part.first, part.last):
        residual = s.y[i]
        for j in range(p):
            residual -= s.beta[j] * s.x[j * s.stride + i]
        s.wr[i] = s.w[i] * residual
        weight += s.w[i]
        misfit += s.wr[i] * residual
    at.weight, at.weight2, at.misfit = total(s, weight), inner(s, part, s.w, s.w), total(s, misfit)
    at.square, at.square2 = inner(s, part, s.wr, s.wr), weighted_inner(s, part, s.wr, s.wr)
    for j in range(p):
        s.pull[j] = inner(s, part, s.wx + j * s.stride, s.wr)
        gap[j] = inner(s, part, s.x + j * s.stride, s.wr)
    for j in range(p):
        at.square2 -= s.pull[j] * lanes_dot(s.inverse + j * p, s.pull, p)
    lanes_solve_lower(s.rest_factor, p, gap)
    at.excess, at.trace, at.trace2 = lanes_dot(gap, gap, p), at.weight, at.weight2
    if restricted:
        restrict_traces(s, part, &at)
    return at


cdef inline void restrict_traces(Sample* s, Part part, Slopes* at) noexcept nogil:
    cdef Py_ssize_t j, k, p = s.p
    cdef lane* second = s.scratch
    cdef lane third
    for j in range(p):
        for k in range(j + 1):
            second[j * p + k] = inner(s, part, s.wx + j * s.stride, s.wx + k * s.stride)
            second[k * p + j] = second[j * p + k]
            third = weighted_inner(s, part, s.wx + j * s.stride, s.wx + k * s.stride)
            at.trace2 -= (2.0 if j == k else 4.0) * s.inverse[j * p + k] * third
    for j in range(p):
        for k in range(p):
            s.turn[j * p + k] = lanes_dot(s.inverse + j * p, second + k * p, p)
        at.trace -= s.turn[j * p + j]
    at.trace2 += trace_of_product(s.turn, s.turn, p)


cdef inline lane trace_of_product(const lane* a, const lane* b, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane found = splat(0)
    for j in range(p):
        for k in range(p):
            found += a[j * p + k] * b[k * p + j]
    return found


cdef inline Slopes intercept_slopes(Sample* s, Part part, lane t, bint restricted) noexcept nogil:
    """`regression_slopes` for a column of ones, in two passes with every sum in a register."""
    cdef Py_ssize_t i
    cdef const lane* y = s.y
    cdef const lane* v = s.v
    cdef lane* weights = s.w
    cdef lane zero = splat(0), w, ww, wr, wwr, residual, inverse, beta, gap
    cdef lane weight = zero, weighted = zero, weight2 = zero, weight3 = zero
    cdef lane misfit = zero, square = zero, square2 = zero, pull = zero
    cdef Slopes at
    for i in range(part.first, part.last):
        w = recip(v[i] + t)
        weights[i] = w
        weight += w
        weighted += w * y[i]
    at.weight, weighted = total(s, weight), total(s, weighted)
    inverse = recip(s.rest[0] + at.weight)
    beta = (s.rest[1] + weighted) * inverse
    for i in range(part.first, part.last):
        w, residual = weights[i], y[i] - beta
        ww, wr = w * w, w * residual
        wwr = w * wr
        weight2 += ww
        weight3 += ww * w
        misfit += wr * residual
        square += wr * wr
        pull += wwr
        square2 += wwr * wr
    at.weight2, at.misfit, at.square, pull = total(s, weight2), total(s, misfit), total(s, square), total(s, pull)
    at.square2 = total(s, square2) - pull * pull * inverse
    gap = (s.rest[0] * beta - s.rest[1]) * s.rest_factor[0]
    at.excess, at.trace, at.trace2 = gap * gap, at.weight, at.weight2
    s.inverse[0], s.beta[0], s.pull[0], s.turn[0] = inverse, beta, pull, at.weight2 * inverse
    if restricted:
        at.trace -= s.turn[0]
        at.trace2 += s.turn[0] * s.turn[0] - 2.0 * inverse * total(s, weight3)
    return at


cdef inline lane log_variances(const Sample* s, Part part, lane t) noexcept nogil:
    """The sum of log(v + t) over the part."""
    # The variances are at least 1, so they can be multiplied up until the next might overflow.
    cdef Py_ssize_t i
    cdef lane found = splat(0), product = splat(1), variance
    cdef mask full
    for i in range(part.first, part.last):
        variance = where(less(s.v[i], splat(INFINITY)), s.v[i] + t, splat(1))
        product *= variance
        full = less(splat(1e100), product)
        if any_lane(full):
            found += where(full, vlog(product), splat(0))
            product = where(full, splat(1), product)
    return total(s, found + vlog(product))


cdef inline lane log_information(Sample* s) noexcept nogil:
    """log |X'W X| in the last fit under REML, and 0 under ML."""
    cdef Py_ssize_t j, p = s.p
    cdef lane found = splat(0)
    if s.restricted:
        for j in range(p * p):
            s.scratch[j] = s.inverse[j]
        lanes_cholesky(s.scratch, p, 0)
        for j in range(p):
            found += 2.0 * vlog(s.scratch[j * p + j])
    return found


cdef inline lane deviance(Sample* s, Part part, lane t, const Slopes* at) noexcept nogil:
    """The terms of -2 log-likelihood that change with t, just after `slopes` there."""
    return log_variances(s, part, t) + at.misfit + at.excess + log_information(s)
