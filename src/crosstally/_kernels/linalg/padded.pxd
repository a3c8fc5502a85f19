"""Vectors and square matrices padded with zeros to whole lanes.

A vector's length is a `padded` one. A matrix of n variables has `side` = padded(n) rows of `side` doubles.
"""

from common.lanes cimport (
    LANES, first_lanes, lane, lane_max, lane_sum, lanes_dot, load, mask, splat, store, transpose, vabs, vmax, where,
)
from common.runs cimport fill
from common.scaling cimport unit_near
from linalg.large cimport LargeRoutines

cdef enum:
    LARGEST_OWN = 128  # variables; a larger matrix leaves the cache, and LAPACK's blocks are then faster


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t unit = LANES if LANES > 4 else 4
    return (n + unit - 1) // unit * unit


cdef inline void padded_scale(double* values, Py_ssize_t n, double factor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n // LANES):
        (<lane*> values)[i] *= factor


cdef inline double shrink(double* values, Py_ssize_t n) noexcept nogil:
    """Divide by a power of two near the largest entry, which is exact and keeps squares in range, and return it."""
    cdef Py_ssize_t i
    cdef lane top = splat(0)
    cdef double unit
    for i in range(n // LANES):
        top = vmax(vabs((<lane*> values)[i]), top)
    unit = unit_near(lane_max(top))
    padded_scale(values, n, 1 / unit)
    return unit


cdef inline void padded_add(double* to, double factor, const double* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n // LANES):
        (<lane*> to)[i] += factor * (<const lane*> source)[i]


cdef inline void multiply_each(double* out, const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n // LANES):
        (<lane*> out)[i] = (<const lane*> a)[i] * (<const lane*> b)[i]


cdef inline double padded_dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    return lane_sum(lanes_dot(<const lane*> a, <const lane*> b, n // LANES))


cdef inline void load_transposed(lane* square, const double* corner, Py_ssize_t side) noexcept nogil:
    cdef Py_ssize_t r
    for r in range(LANES):
        square[r] = load(corner + r * side)
    transpose(square)


cdef inline void mirror(double* a, Py_ssize_t n, Py_ssize_t side) noexcept nogil:
    """Fill in the lower triangle from the upper one, and clear the rows of padding."""
    cdef lane square[LANES]
    cdef Py_ssize_t i, j, r
    cdef double* corner
    fill(a + n * side, (side - n) * side, 0)
    for i in range(side // LANES):
        corner = a + i * LANES * (side + 1)
        load_transposed(square, corner, side)
        for r in range(LANES):
            store(corner + r * side, where(first_lanes(r), square[r], load(corner + r * side)))
        for j in range(1, side // LANES - i):
            load_transposed(square, corner + j * LANES, side)
            for r in range(LANES):
                store(corner + (j * LANES + r) * side, square[r])


cdef inline void invert_symmetric(const LargeRoutines* large, double* a, Py_ssize_t n, Py_ssize_t side,
                                  const double* least, double* pivot, double* scratch) noexcept nogil:
    """Invert in place from the upper triangle, leaving out each variable whose pivot is not above `least`.

    Such a variable gets a `pivot` of 0, and a zero row. `large` may be NULL up to LARGEST_OWN variables.
    """
    if n > LARGEST_OWN:
        large.invert(a, n, side, least, pivot)
        mirror(a, n, side)
    else:
        mirror(a, n, side)
        gauss_jordan(a, n, side, least, pivot, scratch)


cdef inline void gauss_jordan(double* a, Py_ssize_t n, Py_ssize_t side, const double* least, double* pivot,
                              double* scratch) noexcept nogil:
    """It does twice the arithmetic of Cholesky, but all of it on whole rows."""
    cdef Py_ssize_t i, k, at
    cdef double scale
    for k in range(n):
        pivot[k] = a[k * side + k] if a[k * side + k] > least[k] else 0
        scale = 1 / pivot[k] if pivot[k] else 0
        for i in range(side // LANES):
            (<lane*> scratch)[i] = load(a + k * side + i * LANES)
        at = 0
        while at + 4 * LANES <= side:
            eliminate_in_strip(a + at, n, side, k, k - at, scratch, scale, 4)
            at += 4 * LANES
        if at + 2 * LANES <= side:
            eliminate_in_strip(a + at, n, side, k, k - at, scratch, scale, 2)
            at += 2 * LANES
        if at < side:
            eliminate_in_strip(a + at, n, side, k, k - at, scratch, scale, 1)
    for i in range(n * side // LANES):
        (<lane*> a)[i] = -(<lane*> a)[i]


cdef inline void eliminate_in_strip(double* strip, Py_ssize_t n, Py_ssize_t side, Py_ssize_t k,
                                    Py_ssize_t own_column, const double* column, double scale,
                                    Py_ssize_t width) noexcept nogil:
    cdef lane row[4]
    cdef lane keep[4]
    cdef lane factor
    cdef mask own
    cdef Py_ssize_t i, b
    for b in range(width):
        own = first_lanes(own_column - b * LANES + 1) & ~first_lanes(own_column - b * LANES)
        row[b] = where(own, splat(-1), load(strip + k * side + b * LANES)) * scale
        keep[b] = where(own, splat(0), splat(1))
    for i in range(n):
        factor = splat(column[i])
        for b in range(width):
            store(strip + i * side + b * LANES, load(strip + i * side + b * LANES) * keep[b] - factor * row[b])
    for b in range(width):
        store(strip + k * side + b * LANES, row[b])


cdef inline void multiply(const LargeRoutines* large, double* a, double* b, double* out, Py_ssize_t n,
                          Py_ssize_t side) noexcept nogil:
    """a b, for a symmetric a."""
    if n > LARGEST_OWN:
        fill(out, side * side, 0)
        large.multiply(a, b, out, n, side)
    else:
        multiply_by_tiles(a, b, out, n, side)


cdef inline void multiply_by_tiles(const double* a, const double* b, double* out, Py_ssize_t n,
                                   Py_ssize_t side) noexcept nogil:
    cdef Py_ssize_t i, at
    for i in range(side // 4):
        at = 0
        while at + 2 * LANES <= side:
            multiply_tile(a + 4 * i, b + at, out + 4 * i * side + at, n, side, 2)
            at += 2 * LANES
        if at < side:
            multiply_tile(a + 4 * i, b + at, out + 4 * i * side + at, n, side, 1)


cdef inline void multiply_tile(const double* a, const double* b, double* out, Py_ssize_t n, Py_ssize_t side,
                               Py_ssize_t width) noexcept nogil:
    cdef lane sums[4][2]
    cdef Py_ssize_t j, r, c
    for r in range(4):
        for c in range(width):
            sums[r][c] = a[r] * load(b + c * LANES)
    for j in range(1, n):
        for r in range(4):
            for c in range(width):
                sums[r][c] += a[j * side + r] * load(b + j * side + c * LANES)
    for r in range(4):
        for c in range(width):
            store(out + r * side + c * LANES, sums[r][c])


cdef inline double trace_of_product(const double* a, const double* b, Py_ssize_t side) noexcept nogil:
    cdef lane square[LANES]
    cdef lane total = splat(0), part
    cdef Py_ssize_t i, j, r
    for i in range(side // LANES):
        for j in range(side // LANES):
            load_transposed(square, b + (j * side + i) * LANES, side)
            part = splat(0)
            for r in range(LANES):
                part += load(a + (i * LANES + r) * side + j * LANES) * square[r]
            total += part
    return lane_sum(total)


cdef inline void combine_rows(double* out, const double* rows, const double* factors, Py_ssize_t n,
                              Py_ssize_t side) noexcept nogil:
    """The sum of n rows, each times its factor."""
    cdef Py_ssize_t i, beside, at = 0
    cdef lane left, right
    if side > LARGEST_OWN:  # read the rows in the order of memory
        fill(out, side, 0)
        for i in range(n):
            padded_add(out, factors[i], rows + i * side, side)
        return
    while at < side:
        beside = min(at + LANES, side - LANES)  # an odd lane is paired with itself
        left = right = splat(0)
        for i in range(n):
            left += factors[i] * load(rows + i * side + at)
            right += factors[i] * load(rows + i * side + beside)
        store(out + at, left)
        store(out + beside, right)
        at += 2 * LANES


cdef inline lane dot_rows(const double* rows, const double* vector, Py_ssize_t side) noexcept nogil:
    """The product of a vector with each of LANES rows."""
    cdef lane square[LANES]
    cdef Py_ssize_t r, b
    for r in range(LANES):
        square[r] = load(rows + r * side) * load(vector)
    for b in range(1, side // LANES):
        for r in range(LANES):
            square[r] += load(rows + r * side + b * LANES) * load(vector + b * LANES)
    transpose(square)
    for r in range(1, LANES):
        square[0] += square[r]
    return square[0]
