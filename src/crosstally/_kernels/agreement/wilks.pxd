"""Wilks's lambda for the raters in a two-way layout of subjects by raters, with several scores in each cell."""

from libc.math cimport fabs, log1p, sqrt

from agreement.complete cimport Complete
from common.arena cimport Arena, interrupted, take_doubles
from common.runs cimport add_multiple, fill, scale, sum_of
from common.scaling cimport unit_near
from common.status cimport NOT_CONVERGED, OK, SINGULAR, TOO_FEW, Status
from common.tolerances cimport RANK_TOL
from linalg.dense cimport cholesky, dot, solve_lower


cdef extern from *:
    const double SQUARED_ROUNDING "1e-29"  # a sum of squares this small, beside that of the data, is rounding


cdef struct Blocks:
    double* residuals  # behaviours x raters x subjects
    double* effects    # raters x behaviours, scaled so that the hypothesis matrix H is their cross-product
    double* error      # E, and then its Cholesky factor
    double* noise      # by behaviour: a sum of squares no larger is zero
    double* means      # by subject, of the behaviour in hand
    double* whitened   # H in the coordinates in which E is the identity


cdef inline Blocks lay_out_blocks(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings, Py_ssize_t raters,
                                  Py_ssize_t depth) noexcept nogil:
    return Blocks(take_doubles(arena, ratings * depth), take_doubles(arena, raters * depth),
                  take_doubles(arena, depth * depth), take_doubles(arena, depth), take_doubles(arena, subjects),
                  take_doubles(arena, depth * depth))


cdef inline void sweep_behaviour(Blocks* blocks, const Complete* complete, Py_ssize_t b) noexcept nogil:
    """Take the subjects' and the raters' means out of one behaviour, in a unit of its own."""
    cdef Py_ssize_t i, a, n = complete.n, k = complete.k, depth = complete.depth
    cdef double* residuals = blocks.residuals + b * k * n
    cdef double* own
    cdef double mean, largest = 0
    for i in range(n):
        for a in range(k):
            residuals[a * n + i] = complete.rows[i][a * depth + b]
            largest = max(largest, fabs(residuals[a * n + i]))
    scale(residuals, k * n, 1 / unit_near(largest))
    blocks.noise[b] = SQUARED_ROUNDING * dot(residuals, residuals, k * n)
    fill(blocks.means, n, 0)
    for a in range(k - 1, -1, -1):  # differences from the first rater are exact where scores are large and alike
        own = residuals + a * n
        for i in range(n):
            own[i] -= residuals[i]
            blocks.means[i] += own[i]
    for a in range(k):
        own = residuals + a * n
        add_multiple(own, -1.0 / k, blocks.means, n)
        mean = sum_of(own, n) / n
        for i in range(n):
            own[i] -= mean
        blocks.effects[a * depth + b] = mean * sqrt(<double> n)


cdef inline double log_determinant_above_identity(double* matrix, Py_ssize_t n) noexcept nogil:
    """Of I + `matrix`, a lower triangle that is overwritten. The identity is never added, so a small log has its digits."""
    cdef Py_ssize_t i, j
    cdef double total = 0
    cdef const double* pivot_row
    for j in range(n - 1, -1, -1):
        pivot_row = matrix + j * n
        total += log1p(max(0.0, pivot_row[j]))
        for i in range(j):
            add_multiple(matrix + i * n, -pivot_row[i] / (1 + pivot_row[j]), pivot_row, i + 1)
    return total


cdef inline Status wilks(const Complete* complete, Blocks* blocks, const Arena* arena,
                         double* minus_log) noexcept nogil:
    cdef Py_ssize_t a, b, j, depth = complete.depth, size = complete.n * complete.k
    cdef double* effect
    if (complete.n - 1) * (complete.k - 1) < depth:
        return TOO_FEW
    for b in range(depth):
        if interrupted(arena):
            return NOT_CONVERGED
        sweep_behaviour(blocks, complete, b)
        for j in range(b + 1):
            blocks.error[b * depth + j] = dot(blocks.residuals + b * size, blocks.residuals + j * size, size)
    if cholesky(blocks.error, depth, RANK_TOL) < depth:
        return SINGULAR
    for b in range(depth):
        if blocks.error[b * depth + b] * blocks.error[b * depth + b] * blocks.noise[b] >= 1:
            return SINGULAR
    fill(blocks.whitened, depth * depth, 0)
    for a in range(complete.k):
        effect = blocks.effects + a * depth
        solve_lower(blocks.error, depth, effect)
        for b in range(depth):
            add_multiple(blocks.whitened + b * depth, effect[b], effect, b + 1)
    minus_log[0] = log_determinant_above_identity(blocks.whitened, depth)
    return OK
