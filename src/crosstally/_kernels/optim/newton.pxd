"""Newton's step: plain, within lower bounds, with a ridge, or along eigenvectors. The objective is minimised.

To maximise a likelihood, give its score as `descent` and its information as `hessian`.
"""

from libc.math cimport copysign, fabs
from libc.stdint cimport uint8_t

from common.arena cimport Arena, take_doubles, take_flags
from common.runs cimport copy, fill
from linalg.dense cimport cholesky, cholesky_solve, dot, solve_lower, solve_upper, symmetric_eigen


cdef extern from *:
    # A pivot below this share of its diagonal entry has too few digits left to steer a step.
    const double STEP_PIVOT_TOL "1e-12"
    # An eigenvalue is known to about this share of the largest.
    const double EIGENVALUE_ROUNDING "1e-14"


cdef struct Quadratic:  # the objective's change over a step s, near a point: s' hessian s / 2 - descent' s
    Py_ssize_t n
    const double* descent  # minus the gradient
    const double* hessian  # n x n, read from its lower triangle


cdef struct Newton:
    double* step        # OUT
    double decrement    # OUT: the fall that the step promises, s' hessian s / 2
    double* factor      # OUT of `newton_step` and `ridged_step`: the Cholesky factor that gave the step
    double pivot_tol
    uint8_t* free       # OUT of `bounded_step`: the variables that no bound holds
    double* move        # of the free variables, towards their minimum given the others
    double* eigenvalues
    double* eigenvectors


cdef struct SaddleRule:  # curvatures are those of the scaled variables, and moves those of the caller's
    double flat      # a smaller curvature counts as this, so that rounding in a flat direction makes no long step
    double negative  # a curvature below minus this is no rounding error: the point is not a minimum
    double escape    # along such a direction some variable moves at least this far, even where there is no slope
    double longest   # along any direction none moves further than this


cdef inline Newton lay_out_newton(Arena* arena, Py_ssize_t n) noexcept nogil:
    """Room for up to n variables."""
    cdef Newton newton
    newton.step, newton.move, newton.free = take_doubles(arena, n), take_doubles(arena, n), take_flags(arena, n)
    newton.factor = take_doubles(arena, n * n)
    newton.eigenvalues, newton.eigenvectors = take_doubles(arena, n), take_doubles(arena, n * n)
    newton.decrement, newton.pivot_tol = 0, STEP_PIVOT_TOL
    return newton


cdef inline bint newton_step(Newton* newton, Quadratic quadratic) noexcept nogil:
    """False if the Hessian is not positive definite."""
    return ridged_step(newton, quadratic, 0, NULL)


cdef inline bint ridged_step(Newton* newton, Quadratic quadratic, double ridge, const double* weights) noexcept nogil:
    """Levenberg's step: the diagonal gains `ridge`, times `weights` if there are any. False if that is too little."""
    cdef Py_ssize_t i, n = quadratic.n
    copy(newton.factor, quadratic.hessian, n * n)
    for i in range(n if ridge else 0):
        newton.factor[i * n + i] += ridge * weights[i] if weights else ridge
    if cholesky(newton.factor, n, newton.pivot_tol) < n:
        return False
    copy(newton.step, quadratic.descent, n)
    solve_lower(newton.factor, n, newton.step)
    newton.decrement = dot(newton.step, newton.step, n) / 2
    solve_upper(newton.factor, n, newton.step)
    return True


cdef inline bint factor_free(double* factor, const double* matrix, Py_ssize_t n, const uint8_t* free,
                             double tol) noexcept nogil:
    """Factor the rows and columns that are `free`; solves then give 0 for the others. False if they are singular."""
    cdef Py_ssize_t i, j, n_free = 0
    for i in range(n):
        n_free += free[i]
        for j in range(i + 1):
            factor[i * n + j] = matrix[i * n + j] if free[i] and free[j] else 0
    return cholesky(factor, n, tol) == n_free


cdef inline double hessian_row_times(Quadratic quadratic, Py_ssize_t i, const double* x) noexcept nogil:
    cdef Py_ssize_t j, n = quadratic.n
    cdef double total = 0
    for j in range(n):
        total += quadratic.hessian[max(i, j) * n + min(i, j)] * x[j]
    return total


cdef inline bint bounded_step(Newton* newton, Quadratic quadratic, const double* room) noexcept nogil:
    """The step in which variable i falls by at most `room[i]`. False if the free variables' Hessian is not definite.

    A variable with no room is held unless the objective falls as it rises. The others head for their minimum, and
    each that meets its bound is held exactly there while the rest go on. So the whole step is within the bounds.
    """
    cdef Py_ssize_t i, blocking, n = quadratic.n
    cdef double* step = newton.step
    cdef double* move = newton.move
    cdef double share, square = 0
    for i in range(n):
        step[i], move[i] = 0, quadratic.descent[i]
        newton.free[i] = room[i] > 0 or quadratic.descent[i] > 0
    while True:
        if not factor_free(newton.factor, quadratic.hessian, n, newton.free, newton.pivot_tol):
            return False
        cholesky_solve(newton.factor, n, move)
        share, blocking = 1, -1
        for i in range(n):
            if newton.free[i] and step[i] + share * move[i] < -room[i]:
                share, blocking = max(-(room[i] + step[i]) / move[i], 0.0), i
        for i in range(n):
            step[i] = max(step[i] + share * move[i], -room[i])
        if blocking < 0:
            break
        step[blocking], newton.free[blocking] = -room[blocking], False
        for i in range(n):
            move[i] = quadratic.descent[i] - hessian_row_times(quadratic, i, step)
    for i in range(n):
        square += step[i] * hessian_row_times(quadratic, i, step)
    newton.decrement = fabs(square) / 2
    return True


cdef inline bint eigen_step(Newton* newton, Quadratic quadratic, const double* scales, SaddleRule rule) noexcept nogil:
    """A step for any Hessian, which leaves a saddle and ignores a flat direction. False at a saddle or a maximum.

    Each eigenvalue counts by its magnitude. Variable i is measured in `scales[i]`, or in 1 if there are none.
    """
    cdef Py_ssize_t e, i, j, n = quadratic.n
    cdef double* vector
    cdef double slope, curvature, length, largest
    cdef bint convex = True
    for i in range(n):
        for j in range(i + 1):
            curvature = quadratic.hessian[i * n + j] * (scales[i] * scales[j] if scales else 1)
            newton.factor[i * n + j] = newton.factor[j * n + i] = curvature
    symmetric_eigen(newton.factor, n, newton.eigenvalues, newton.eigenvectors)
    fill(newton.step, n, 0)
    newton.decrement = 0
    for e in range(n):
        vector, largest = newton.eigenvectors + e * n, 0
        for i in range(n):
            vector[i] *= scales[i] if scales else 1
            largest = max(largest, fabs(vector[i]))
        slope, curvature = dot(vector, quadratic.descent, n), newton.eigenvalues[e]
        length = slope / max(fabs(curvature), fabs(slope) * largest / rule.longest, rule.flat)
        newton.decrement += slope * length / 2
        if curvature < -rule.negative - EIGENVALUE_ROUNDING * newton.eigenvalues[n - 1]:
            convex, length = False, copysign(max(fabs(length), rule.escape / largest), slope)
        for i in range(n):
            newton.step[i] += length * vector[i]
    return convex
