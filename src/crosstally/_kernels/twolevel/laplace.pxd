"""The exact Hessian of Laplace's approximation, for a block of units.

The approximation is the log of the integrand at the mode, less log |H| / 2, where H = I + sum(w a a') over rows with
the weights w and the loadings a. Each parameter's first-order motion of the mode, the logits and H is formed. The
mode's second-order motion enters only through one product, which a single solve turns into sums over the rows.
"""

from common.arena cimport Arena, take
from common.lanes cimport copy_lanes, fill_lanes, lane, lanes_cholesky_invert, lanes_dot, splat, take_lanes
from glm.rules cimport MOST_INTEGRATED
from linalg.triangles cimport packed
from twolevel.model cimport Model, Width, n_random
from twolevel.modes cimport Mode, Row


cdef struct Motion:  # derivatives in one parameter
    Py_ssize_t column                                 # of L, whose loading it moves; -1 for a coefficient
    lane score[MOST_INTEGRATED]                       # of the integrand's slope in z, at a fixed z
    lane mode[MOST_INTEGRATED]
    lane relative[MOST_INTEGRATED * MOST_INTEGRATED]  # H^-1 times that of H
    lane with_mode                                    # what multiplies another parameter's motion of that column of z


cdef struct RowMotion:  # of one row in one parameter
    lane loading
    lane direct      # its logit at a fixed z,
    lane logit       # and as the mode moves
    lane with_logit  # what multiplies another parameter's `logit`


cdef struct Motions:
    Motion* of_unit     # by parameter
    RowMotion* of_rows  # by parameter, then row
    lane* images        # by row, H^-1 times its loadings


cdef inline Motions lay_out_motions(Arena* arena, const Model* model, Py_ssize_t n) noexcept nogil:
    return Motions(<Motion*> take(arena, n, sizeof(Motion)), <RowMotion*> take(arena, n * model.s, sizeof(RowMotion)),
                   take_lanes(arena, model.s * model.k))


cdef inline lane skew_of(const Row* row) noexcept nogil:
    """d weight / d logit"""
    return row.at_mode.weight * row.at_mode.sign * (1 - 2 * row.at_mode.rare)


cdef inline void add_laplace_hessian(const Width* width, const Model* model, const Row* rows, const lane* fixed,
                                     Py_ssize_t stride, const Mode* mode, Motions motions,
                                     lane* hessian) noexcept nogil:
    """Of the log-likelihood, packed. The fixed columns are `stride` apart."""
    cdef Py_ssize_t k = n_random(width, model), s = model.s, n_roots = packed(k, 0), n = n_roots + model.p, a, b, i, j
    cdef lane inverse[MOST_INTEGRATED * MOST_INTEGRATED]
    cdef RowMotion* moved
    copy_lanes(inverse, mode.factor, k * k)
    lanes_cholesky_invert(inverse, k)
    for a in range(k):
        for b in range(a + 1):
            motions.of_unit[packed(a, b)].column, moved = b, motions.of_rows + packed(a, b) * s
            for i in range(s):
                moved[i].loading, moved[i].direct = rows[i].random[a], rows[i].random[a] * mode.z[b]
    for j in range(n_roots, n):
        motions.of_unit[j].column, moved = -1, motions.of_rows + j * s
        for i in range(s):
            moved[i].loading, moved[i].direct = splat(0), fixed[(j - n_roots) * stride + i]
    for j in range(n):
        follow_mode(width, model, rows, inverse, motions.of_unit + j, motions.of_rows + j * s)
    weigh_motions(width, model, rows, inverse, motions)
    for j in range(n):
        for i in range(j + 1):
            hessian[packed(j, i)] += second_derivative(width, model, rows, inverse, motions, j, i)


cdef inline void follow_mode(const Width* width, const Model* model, const Row* rows, const lane* inverse,
                             Motion* motion, RowMotion* moved) noexcept nogil:
    cdef Py_ssize_t k = n_random(width, model), a, b, i
    cdef lane change[MOST_INTEGRATED * MOST_INTEGRATED]
    cdef lane half
    fill_lanes(motion.score, k, 0)
    fill_lanes(change, k * k, 0)
    for i in range(model.s):
        for a in range(k):
            motion.score[a] -= rows[i].at_mode.weight * moved[i].direct * rows[i].loading[a]
            if a == motion.column:
                motion.score[a] += rows[i].at_mode.score * moved[i].loading
    for a in range(k):
        motion.mode[a] = lanes_dot(inverse + a * k, motion.score, k)
    for i in range(model.s):
        moved[i].logit = moved[i].direct + lanes_dot(rows[i].loading, motion.mode, k)
        for a in range(k):
            half = 0.5 * skew_of(rows + i) * moved[i].logit * rows[i].loading[a]
            if a == motion.column:
                half += rows[i].at_mode.weight * moved[i].loading
            for b in range(k):
                change[a * k + b] += half * rows[i].loading[b]
                change[b * k + a] += half * rows[i].loading[b]
    for a in range(k):
        for b in range(k):
            motion.relative[a * k + b] = lanes_dot(inverse + a * k, change + b * k, k)


cdef inline void weigh_motions(const Width* width, const Model* model, const Row* rows, const lane* inverse,
                               Motions motions) noexcept nogil:
    """Set `with_mode` and `with_logit`, which give the trace of H^-1 times H's second derivative."""
    cdef Py_ssize_t k = n_random(width, model), s = model.s, n = packed(k, 0) + model.p, a, i, j
    cdef lane by_mode[MOST_INTEGRATED]  # the slope of log |H| in z,
    cdef lane adjoint[MOST_INTEGRATED]  # and H^-1 times that
    cdef lane* image
    cdef Motion* motion
    cdef RowMotion* moved
    cdef lane leverage, carried, weight, skew, rare, by_square
    fill_lanes(by_mode, k, 0)
    for i in range(s):
        image = motions.images + i * k
        for a in range(k):
            image[a] = lanes_dot(inverse + a * k, rows[i].loading, k)
        for a in range(k):
            by_mode[a] += skew_of(rows + i) * lanes_dot(image, rows[i].loading, k) * rows[i].loading[a]
    for a in range(k):
        adjoint[a] = lanes_dot(inverse + a * k, by_mode, k)
    for j in range(n):
        motions.of_unit[j].with_mode = splat(0)
    for i in range(s):
        image, skew = motions.images + i * k, skew_of(rows + i)
        weight, rare = rows[i].at_mode.weight, rows[i].at_mode.rare
        leverage, carried = lanes_dot(image, rows[i].loading, k), lanes_dot(adjoint, rows[i].loading, k)
        by_square = 0.5 * (weight * (1 - 6 * rare * (1 - rare)) * leverage - skew * carried)
        for j in range(n):
            motion, moved = motions.of_unit + j, motions.of_rows + j * s + i
            moved.with_logit = by_square * moved.logit
            if motion.column >= 0:
                moved.with_logit += (2 * skew * image[motion.column] - weight * adjoint[motion.column]) * moved.loading
                motion.with_mode += (skew * leverage - weight * carried) * moved.loading


cdef inline lane second_derivative(const Width* width, const Model* model, const Row* rows, const lane* inverse,
                                   Motions motions, Py_ssize_t j, Py_ssize_t l) noexcept nogil:
    """In parameters j >= l, so that l is an entry of L if j is."""
    cdef Py_ssize_t k = n_random(width, model), s = model.s, a, b, i
    cdef const Motion* one = motions.of_unit + j
    cdef const Motion* other = motions.of_unit + l
    cdef const RowMotion* first = motions.of_rows + j * s
    cdef const RowMotion* second = motions.of_rows + l * s
    cdef lane of_integrand = lanes_dot(one.score, other.mode, k), of_determinant = splat(0)
    for i in range(s):
        of_integrand -= rows[i].at_mode.weight * first[i].direct * second[i].direct
        of_determinant += first[i].with_logit * second[i].logit + second[i].with_logit * first[i].logit
    for a in range(k):
        for b in range(k):
            of_determinant -= one.relative[a * k + b] * other.relative[b * k + a]
    if other.column >= 0:
        of_determinant += other.with_mode * one.mode[other.column]
    if one.column >= 0:
        of_determinant += one.with_mode * other.mode[one.column]
        for i in range(s):
            of_determinant += (2 * rows[i].at_mode.weight * inverse[one.column * k + other.column]
                               * first[i].loading * second[i].loading)
    return of_integrand - 0.5 * of_determinant
