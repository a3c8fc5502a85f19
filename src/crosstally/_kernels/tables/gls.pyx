"""Generalised least squares with a known, block-diagonal covariance matrix. A lane holds a fit.

Each block is whitened and its rows are rotated into a triangle, by Gentleman's Givens rotations without
square roots. So the design's condition is never squared, and memory does not grow with the blocks.
"""

from common.base cimport *
from common.lanes cimport *


cdef struct Fit:
    Py_ssize_t width, p
    lane* factor    # of one block
    lane* spare     # two vectors of its size
    lane* columns   # the block's rows of the design, column by column, and then its responses
    lane* row
    lane* triangle  # p x (p + 1): X'W X = R' D R, with R above the diagonal, D on it, and the responses last
    lane* squares   # of the whitened columns
    lane* coef
    lane* cov
    lane residual   # sum of squares


cdef Fit lay_out(Arena* arena, Py_ssize_t width, Py_ssize_t p) noexcept nogil:
    return Fit(width, p, take_lanes(arena, width * width), take_lanes(arena, 2 * width),
               take_lanes(arena, width * (p + 1)), take_lanes(arena, p + 1), take_lanes(arena, p * (p + 1)),
               take_lanes(arena, p), take_lanes(arena, p), take_lanes(arena, p * p), splat(0))


def work_size(Py_ssize_t width, Py_ssize_t p):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, width, p)
    return arena.used


def gls_chunk(const double[:, ::1] values, const double[:, :, :, ::1] blocks, const double[:, :, ::1] designs,
              const double[:, ::1] offsets, const int64_t[::1] design_of, double[:, ::1] coef, double[:, :, ::1] cov,
              double[::1] statistic, uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Fit k has the design and offset `design_of[k]`. `status` comes in as that of the values."""
    cdef Py_ssize_t i, block, n, k = start, q = values.shape[1], width = blocks.shape[2], p = coef.shape[1]
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f = lay_out(&arena, width, p)
    cdef mask full
    with nogil:
        while k < stop:
            n, full, f.residual = min(<Py_ssize_t> LANES, stop - k), first_lanes(LANES), splat(0)
            fill_lanes(f.triangle, p * (p + 1), 0)
            fill_lanes(f.squares, p, 0)
            for block in range(blocks.shape[1]):
                if interrupted(&arena):
                    break
                gather_rows(f.factor, &blocks[k, block, 0, 0], q * width, width * width, n)
                gather_rows(f.columns + p * width, &values[k, block * width], q, width, n)
                gather_design(&f, &designs[0, block * width, 0], &offsets[0, block * width], q, &design_of[k], n)
                full &= factor_block(&f)
                add_block(&f)
            full &= solve(&f)
            scatter_rows(&coef[k, 0], f.coef, p, p, n)
            scatter_rows(&cov[k, 0, 0], f.cov, p * p, p * p, n)
            store_first(&statistic[k], f.residual if q > p else splat(0), n)
            for i in range(n):
                if status[k + i] == OK and not holds(full, i):
                    status[k + i] = SINGULAR
            k += LANES


cdef inline void gather_design(Fit* f, const double* designs, const double* offsets, Py_ssize_t q,
                               const int64_t* design_of, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j, place, row, p = f.p
    cdef lane* y = f.columns + p * f.width
    for i in range(f.width):
        row = design_of[0] * q + i
        f.row[0] = splat(offsets[row])
        for j in range(p):
            f.columns[j * f.width + i] = splat(designs[row * p + j])
        for place in range(1, n):
            if design_of[place] != design_of[0]:
                row = design_of[place] * q + i
                set_lane(f.row, place, offsets[row])
                for j in range(p):
                    set_lane(f.columns + j * f.width + i, place, designs[row * p + j])
        y[i] -= f.row[0]


cdef inline mask factor_block(Fit* f) noexcept nogil:
    """Say where the block is not singular: where no function is, up to rounding, fixed by the others.

    The pivots alone would miss it when the last function has a small part in the dependence.
    """
    cdef Py_ssize_t i, width = f.width
    cdef lane* variances = f.spare
    cdef lane* column = f.spare + width
    cdef mask full
    if width == 1:
        return equal(lanes_cholesky(f.factor, 1, 0), splat(1))
    for i in range(width):
        variances[i] = f.factor[i * width + i]
    full = equal(lanes_cholesky(f.factor, width, 0), splat(width))
    for i in range(width):
        fill_lanes(column, width, 0)
        column[i] = splat(1)
        lanes_solve_lower(f.factor, width, column)
        full &= less(variances[i] * lanes_dot(column, column, width), splat(1e12))
    return full


cdef inline void add_block(Fit* f) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(f.p + 1):
        lanes_solve_lower(f.factor, f.width, f.columns + j * f.width)
    for j in range(f.p):
        f.squares[j] += lanes_dot(f.columns + j * f.width, f.columns + j * f.width, f.width)
    for i in range(f.width):
        for j in range(f.p + 1):
            f.row[j] = f.columns[j * f.width + i]
        rotate_in(f)


cdef inline void rotate_in(Fit* f) noexcept nogil:
    cdef Py_ssize_t j, k, p = f.p
    cdef lane* x = f.row
    cdef lane* r
    cdef lane weight = splat(1), lead, pivot, scale, keep, share, entry
    cdef mask turning
    for j in range(p):
        r, lead = f.triangle + j * (p + 1), x[j]
        turning = less(splat(1e-300), weight * lead * lead)
        if not any_lane(turning):
            continue
        lead = where(turning, lead, splat(0))
        pivot = r[j] + weight * lead * lead
        scale = recip(pivot)
        keep, share = where(turning, r[j] * scale, splat(1)), where(turning, weight * lead * scale, splat(0))
        r[j] = pivot
        weight *= keep
        for k in range(j + 1, p + 1):
            entry = x[k]
            x[k] = entry - lead * r[k]
            r[k] = keep * r[k] + share * entry
    f.residual += weight * x[p] * x[p]


cdef inline mask solve(Fit* f) noexcept nogil:
    """Set the coefficients and their covariance, and say where the design has full rank."""
    cdef Py_ssize_t i, j, k, p = f.p, step = p + 1
    cdef lane* t = f.triangle
    cdef lane entry, terms
    cdef mask full = is_finite(f.residual)
    for j in range(p):  # R^-1 takes the place of R
        f.squares[j] = vsqrt(f.squares[j])
        terms = f.squares[j]
        for i in range(j):
            entry = t[i * step + j]
            for k in range(i + 1, j):
                entry += t[i * step + k] * t[k * step + j]
            t[i * step + j] = -entry
            terms += vabs(entry) * f.squares[i]
        # What is left of a column must stand clear of the rounding in the terms that gave it.
        full &= less(1e-22 * terms * terms, t[j * step + j])
    for j in range(p):
        f.coef[j] = t[j * step + p]
        f.row[j] = recip(t[j * step + j])
        for k in range(j + 1, p):
            f.coef[j] += t[j * step + k] * t[k * step + p]
        t[j * step + j] = splat(1)
    for i in range(p):
        for j in range(i + 1):
            entry = splat(0)
            for k in range(i, p):
                entry += t[i * step + k] * f.row[k] * t[j * step + k]
            f.cov[i * p + j] = entry
            f.cov[j * p + i] = entry
    return full
