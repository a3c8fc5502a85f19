"""Regression on true values under linear constraints, by Newton's method from several starts, a fit at a time."""

from libc.math cimport INFINITY, fabs, isnan, sqrt
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, interrupted, open_arena, take_doubles
from common.runs cimport add_multiple, copy, fill
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, SINGULAR, Status
from common.tolerances cimport RANK_TOL
from linalg.dense cimport cholesky_invert, dot
from optim.line_search cimport SUFFICIENT_FALL, backtrack
from optim.newton cimport Newton, Quadratic, bounded_step, factor_free, lay_out_newton, newton_step
from optim.starts cimport OTHER_DEVIANCE, SAME_DEVIANCE, Outcome, Starts, best_of_starts, no_outcome
from pooling.joint_likelihood cimport (
    EXPECTED, MEANS_ONLY, N_INNER, OBSERVED, Derivatives, Pair, Units, coefficient, differentiate, n_parameters,
    objective, residuals,
)


cdef extern from *:
    # What rounding may hide of the objective, as a share of its size and of the number of units.
    const double ROUNDING "1e-13"
    # Where b is free, a step takes at most this share of tau2: at 0 nothing would steer b back.
    const double LONGEST_FALL "0.9"
    # From one start to the next, tau2 falls by this factor.
    const double START_RATIO "0.1"

cdef enum:
    N_SLOPES = 3      # b starts at 0, above it and below it
    N_VARIANCES = 3


cdef struct Search:
    Units units
    Derivatives at
    Newton newton
    Pair spread       # of y and z about their least squares
    bint free_slope
    double tol
    Py_ssize_t max_iter, iterations
    double* point
    double* trial
    double* best
    double* coef      # (c, b) at the point that was evaluated last
    double* room
    const Arena* arena


cdef class Problem:
    """`outcome`, `y` and `v` have a row per fit, with NaN for its absent units. (c, b) is origin + basis @ free.

    `used` has a row per fit, over the columns of X and then the free coefficients.
    """

    cdef const double[:, ::1] outcome, y, v, basis
    cdef const double[:, :, ::1] designs
    cdef const double[::1] origin
    cdef const int64_t[::1] design_of
    cdef const uint8_t[:, ::1] used
    cdef double tol
    cdef Py_ssize_t max_iter

    def __init__(self, *, outcome, y, v, designs, design_of, basis, origin, used, tol, max_iter):
        self.outcome, self.y, self.v, self.designs, self.design_of = outcome, y, v, designs, design_of
        self.basis, self.origin, self.used, self.tol, self.max_iter = basis, origin, used, tol, max_iter

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Search search
        self.lay_out(&arena, &search)
        return arena.used

    def cost(self):
        """Roughly the nanoseconds of one fit."""
        return 100.0 * self.y.shape[1] * (50 + (self.designs.shape[2] + self.basis.shape[1]) ** 2)

    def fit_chunk(self, double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const uint8_t[::1] wanted,
                  double[:, ::1] points, double[:, :, ::1] cov, double[::1] loglik, int64_t[::1] iterations,
                  uint8_t[::1] status):
        """Make the `wanted` fits. A point is g, the free coefficients, tau2 and scale; `cov` is of the free ones."""
        cdef Py_ssize_t k
        cdef Arena arena = open_arena(work)
        cdef Search search
        cdef Units* u = &search.units
        self.lay_out(&arena, &search)
        check_capacity(&arena)
        with nogil:
            for k in range(start, stop):
                if wanted[k]:
                    u.z, u.y, u.v = &self.outcome[k, 0], &self.y[k, 0], &self.v[k, 0]
                    u.x = &self.designs[self.design_of[k], 0, 0]
                    if self.used is not None:
                        u.used = &self.used[k, 0]
                    search.best = &points[k, 0]
                    status[k] = fit(&search, &cov[k, 0, 0], &loglik[k])
                    iterations[k] = search.iterations

    cdef void lay_out(self, Arena* arena, Search* s) noexcept nogil:
        cdef Py_ssize_t p = self.designs.shape[2], n_free = self.basis.shape[1]
        s.units = Units(self.y.shape[1], p, n_free, NULL, NULL, NULL, NULL, &self.basis[0, 0], &self.origin[0], NULL)
        cdef Py_ssize_t n = n_parameters(&s.units)
        s.at = Derivatives(take_doubles(arena, n), take_doubles(arena, n * n), take_doubles(arena, N_INNER * n),
                           take_doubles(arena, n))
        s.point, s.trial, s.room = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
        s.newton, s.coef = lay_out_newton(arena, n), take_doubles(arena, p + 1)
        s.tol, s.max_iter, s.arena = self.tol, self.max_iter, arena
        s.free_slope = dot(s.units.basis + p * n_free, s.units.basis + p * n_free, n_free) > RANK_TOL ** 2


cdef Status fit(Search* s, double* cov, double* loglik) noexcept nogil:
    cdef Py_ssize_t n = n_parameters(&s.units), n_starts = N_SLOPES * N_VARIANCES
    cdef double b
    s.iterations = 0
    if not measure_spread(s):
        return NOT_CONVERGED
    cdef Outcome best = best_of_starts(descend, keep, s, Starts(n_starts, n_starts, SAME_DEVIANCE, OTHER_DEVIANCE),
                                       no_outcome(), s.arena)
    if best.value == INFINITY:
        return NOT_CONVERGED
    loglik[0] = -best.value / 2
    if s.free_slope:  # the same means and variance of the outcome, with tau2 = 0
        copy(s.trial, s.best, n)
        b = coefficient(&s.units, s.best, s.units.p)
        s.trial[n - 2], s.trial[n - 1] = 0, s.best[n - 1] + b * b * s.best[n - 2]
        if 2 * objective(&s.units, s.trial, s.coef) < best.value + OTHER_DEVIANCE:
            return SINGULAR
    return best.status if best.status <= BOUNDARY and invert_information(s, cov) else NOT_CONVERGED


cdef bint start_at(Search* s, double b, double tau2, double scale) noexcept nogil:
    """Least squares for the means, with b as near to the one given as the constraints allow."""
    cdef const Units* u = &s.units
    cdef Py_ssize_t j, n = n_parameters(u)
    cdef const double* of_b = u.basis + u.p * u.n_free
    fill(s.point, n, 0)
    if s.free_slope:
        add_multiple(s.point + u.p, (b - u.origin[u.p]) / dot(of_b, of_b, u.n_free), of_b, u.n_free)
    for j in range(n - 2 if u.used else 0):
        s.point[j] *= u.used[j]
    s.point[n - 2], s.point[n - 1] = tau2, scale
    objective(u, s.point, s.coef)
    differentiate(u, s.point, s.coef, MEANS_ONLY, &s.at)
    if not newton_step(&s.newton, Quadratic(n, s.at.descent, s.at.hessian)):
        return False
    add_multiple(s.point, 1, s.newton.step, n)
    return objective(u, s.point, s.coef) < INFINITY


cdef bint measure_spread(Search* s) noexcept nogil:
    """That of y has the mean sampling variance added, so that it is never 0."""
    cdef const Units* u = &s.units
    cdef Py_ssize_t i, count = 0
    cdef double mean_v = 0, mean_square = 0
    cdef Pair r
    for i in range(u.m):
        if not isnan(u.y[i]):
            count, mean_v, mean_square = count + 1, mean_v + u.v[i], mean_square + u.z[i] * u.z[i]
    if not start_at(s, 0, mean_v / count, mean_square / count):
        return False
    s.spread = Pair(mean_v / count, 0)
    for i in range(u.m):
        if not isnan(u.y[i]):
            r = residuals(u, s.point, s.coef, i)
            s.spread.y += r.y * r.y / count
            s.spread.z += r.z * r.z / count
    return True


cdef Outcome descend(void* context, Py_ssize_t number, Outcome best) noexcept nogil:
    """The outcome's value is the deviance."""
    cdef Search* s = <Search*> context
    cdef Py_ssize_t _, n = n_parameters(&s.units), side = (number + 1) % N_SLOPES - 1
    cdef double tau2 = s.spread.y / 2 * START_RATIO ** <double> (number // N_SLOPES), value, ceiling
    cdef Quadratic quadratic = Quadratic(n, s.at.descent, s.at.hessian)
    cdef double scale = s.spread.z / 2 * (1 if s.free_slope else START_RATIO ** <double> (number % N_SLOPES))
    if not start_at(s, side * sqrt(scale / tau2), tau2, scale):
        return no_outcome()
    value = objective(&s.units, s.point, s.coef)
    fill(s.room, n, INFINITY)
    for _ in range(s.max_iter):
        s.iterations += 1
        s.room[n - 2], s.room[n - 1] = s.point[n - 2] * (LONGEST_FALL if s.free_slope else 1), s.point[n - 1]
        differentiate(&s.units, s.point, s.coef, OBSERVED, &s.at)
        if not bounded_step(&s.newton, quadratic, s.room):
            differentiate(&s.units, s.point, s.coef, EXPECTED, &s.at)
            if not bounded_step(&s.newton, quadratic, s.room):
                break
        ceiling = value + ROUNDING * (fabs(value) + s.units.m)
        if not backtrack(value_along, s, 1, ceiling, SUFFICIENT_FALL * s.newton.decrement, s.arena):
            break
        copy(s.point, s.trial, n)
        value = objective(&s.units, s.point, s.coef)
        if interrupted(s.arena):
            break
        if s.newton.decrement < s.tol * s.tol:
            return Outcome(OK if s.point[n - 2] > 0 and s.point[n - 1] > 0 else BOUNDARY, 2 * value)
    return Outcome(NOT_CONVERGED, 2 * value)


cdef double value_along(void* context, double length) noexcept nogil:
    cdef Search* s = <Search*> context
    cdef Py_ssize_t n = n_parameters(&s.units)
    copy(s.trial, s.point, n)
    add_multiple(s.trial, length, s.newton.step, n)
    return objective(&s.units, s.trial, s.coef)


cdef void keep(void* context) noexcept nogil:
    cdef Search* s = <Search*> context
    copy(s.best, s.point, n_parameters(&s.units))


cdef bint invert_information(Search* s, double* cov) noexcept nogil:
    """The free coefficients' block, at the best point. A variance at 0 is held there. False if it is no maximum."""
    cdef const Units* u = &s.units
    cdef Py_ssize_t j, n = n_parameters(u)
    objective(u, s.best, s.coef)
    differentiate(u, s.best, s.coef, OBSERVED, &s.at)
    for j in range(n):
        s.newton.free[j] = u.used[j] if j < n - 2 and u.used != NULL else 1
    for j in range(n - 2, n):
        s.newton.free[j] = 1 if s.best[j] > 0 else 0
    if not factor_free(s.newton.factor, s.at.hessian, n, s.newton.free, s.newton.pivot_tol):
        return False
    cholesky_invert(s.newton.factor, n)
    for j in range(u.n_free):
        copy(cov + j * u.n_free, s.newton.factor + (u.p + j) * n + u.p, u.n_free)
    return True
