"""Least squares by Gentleman's Givens rotations without square roots, a row at a time and a fit in each lane.

The design's condition is never squared, and no row is kept.
"""

from common.arena cimport Arena
from common.lanes cimport (
    any_lane, fill_lanes, is_finite, lane, less, mask, recip, splat, take_lanes, vabs, vsqrt, where,
)
from linalg.orthogonal cimport is_independent


cdef extern from *:
    const double LEAST_SQUARE "1e-300"  # a smaller term would make a pivot whose inverse overflows


cdef struct Triangle:
    Py_ssize_t p
    lane* entries    # p x (p + 1): X'X = R' D R, with R above the diagonal, D on it, and the responses last
    lane* squares    # of each column of X; the caller adds them up
    lane residual    # sum of squares
    lane* row        # the next to be rotated in, with its response last
    lane* lengths    # of the columns
    lane* inverse_d


cdef inline Triangle lay_out_triangle(Arena* arena, Py_ssize_t p) noexcept nogil:
    return Triangle(p, take_lanes(arena, p * (p + 1)), take_lanes(arena, p), splat(0), take_lanes(arena, p + 1),
                    take_lanes(arena, p), take_lanes(arena, p))


cdef inline void clear_triangle(Triangle* triangle) noexcept nogil:
    fill_lanes(triangle.entries, triangle.p * (triangle.p + 1), 0)
    fill_lanes(triangle.squares, triangle.p, 0)
    triangle.residual = splat(0)


cdef inline void rotate_in(Triangle* triangle) noexcept nogil:
    cdef Py_ssize_t j, k, p = triangle.p
    cdef lane* x = triangle.row
    cdef lane* r
    cdef lane weight = splat(1), lead, pivot, inverse, cosine, sine, entry
    cdef mask rotating
    for j in range(p):
        r, lead = triangle.entries + j * (p + 1), x[j]
        rotating = less(splat(LEAST_SQUARE), weight * lead * lead)
        if not any_lane(rotating):
            continue
        lead = where(rotating, lead, splat(0))
        pivot = r[j] + weight * lead * lead
        inverse = recip(pivot)
        cosine = where(rotating, r[j] * inverse, splat(1))
        sine = where(rotating, weight * lead * inverse, splat(0))
        r[j] = pivot
        weight *= cosine
        for k in range(j + 1, p + 1):
            entry = x[k]
            x[k] = entry - lead * r[k]
            r[k] = cosine * r[k] + sine * entry
    triangle.residual += weight * x[p] * x[p]


cdef inline mask solve_triangle(Triangle* triangle, lane* coef, lane* cov) noexcept nogil:
    """Set the coefficients and their covariance, and say where the design has full rank."""
    cdef Py_ssize_t i, j, k, p = triangle.p, stride = p + 1
    cdef lane* t = triangle.entries
    cdef lane entry, cancelled
    cdef mask full = is_finite(triangle.residual)
    for j in range(p):  # R^-1 takes the place of R
        triangle.lengths[j] = vsqrt(triangle.squares[j])
        cancelled = triangle.lengths[j]
        for i in range(j):
            entry = t[i * stride + j]
            for k in range(i + 1, j):
                entry += t[i * stride + k] * t[k * stride + j]
            t[i * stride + j] = -entry
            cancelled += vabs(entry) * triangle.lengths[i]
        full &= is_independent(vsqrt(t[j * stride + j]), cancelled)
    for j in range(p):
        coef[j] = t[j * stride + p]
        triangle.inverse_d[j] = recip(t[j * stride + j])
        for k in range(j + 1, p):
            coef[j] += t[j * stride + k] * t[k * stride + p]
        t[j * stride + j] = splat(1)
    for i in range(p):
        for j in range(i + 1):
            entry = splat(0)
            for k in range(i, p):
                entry += t[i * stride + k] * triangle.inverse_d[k] * t[j * stride + k]
            cov[i * p + j] = entry
            cov[j * p + i] = entry
    return full
