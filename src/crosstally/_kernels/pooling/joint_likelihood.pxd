"""The joint likelihood of estimates y and outcomes z, where constraints keep it from falling into parts.

A unit's (y, z) is normal with the mean (mu, nu + b mu), where mu = x'g and nu = x'c, and the covariance

    S = [[tau2 + v, b tau2], [b tau2, b^2 tau2 + scale]].

A point holds g, the free coefficients behind (c, b), tau2 and scale. The objective is minus the log-likelihood.
"""

from libc.math cimport INFINITY, M_PI, isnan, log
from libc.stdint cimport uint8_t

from common.runs cimport add_multiple, fill
from linalg.dense cimport dot

cdef enum:  # what a unit's likelihood depends on
    MU, NU, B, TAU2, SCALE, N_INNER

cdef enum Curvature:
    OBSERVED
    EXPECTED
    MEANS_ONLY  # for a step of least squares, which holds the variances, and b as far as the constraints allow

cdef extern from *:
    # The multiple of its own information that holds b under MEANS_ONLY. More would cost the step its digits.
    const double HOLDING "1e4"


cdef struct Units:
    Py_ssize_t m, p, n_free
    const double* y            # NaN for an absent unit
    const double* v
    const double* z
    const double* x            # m x p
    const double* basis        # (p + 1) x n_free
    const double* origin
    const uint8_t* used        # by entry of g and then by free coefficient; NULL for all


cdef struct Pair:
    double y, z


cdef struct Symmetric:
    double yy, yz, zz


cdef struct Derivatives:
    double* descent
    double* hessian            # the lower triangle
    double* chain              # N_INNER rows: the gradient in the point of each inner quantity, for the unit in hand
    double* row


cdef inline Py_ssize_t n_parameters(const Units* u) noexcept nogil:
    return u.p + u.n_free + 2


cdef inline double coefficient(const Units* u, const double* point, Py_ssize_t j) noexcept nogil:
    """Entry j of (c, b)."""
    return u.origin[j] + dot(u.basis + j * u.n_free, point + u.p, u.n_free)


cdef inline Pair residuals(const Units* u, const double* point, const double* coef, Py_ssize_t i) noexcept nogil:
    cdef double mu = dot(u.x + i * u.p, point, u.p)
    return Pair(u.y[i] - mu, u.z[i] - dot(u.x + i * u.p, coef, u.p) - coef[u.p] * mu)


cdef inline Pair times(Symmetric a, Pair x) noexcept nogil:
    return Pair(a.yy * x.y + a.yz * x.z, a.yz * x.y + a.zz * x.z)


cdef inline double form(Symmetric a, Pair left, Pair right) noexcept nogil:
    cdef Pair product = times(a, right)
    return left.y * product.y + left.z * product.z


cdef inline double trace_of(Symmetric a, Symmetric b) noexcept nogil:
    return a.yy * b.yy + 2 * a.yz * b.yz + a.zz * b.zz


cdef inline Symmetric sandwich(Symmetric outer, Symmetric inner) noexcept nogil:
    cdef Pair first = Pair(outer.yy, outer.yz), second = Pair(outer.yz, outer.zz)
    return Symmetric(form(inner, first, first), form(inner, first, second), form(inner, second, second))


cdef inline Symmetric precision(double v, double b, double tau2, double scale, double* determinant) noexcept nogil:
    determinant[0] = (tau2 + v) * scale + b * b * tau2 * v
    return Symmetric((b * b * tau2 + scale) / determinant[0], -b * tau2 / determinant[0], (tau2 + v) / determinant[0])


cdef inline double objective(const Units* u, const double* point, double* coef) noexcept nogil:
    """`coef` gets (c, b)."""
    cdef Py_ssize_t i, n = n_parameters(u)
    cdef double total = 0, determinant
    cdef Symmetric inverse
    cdef Pair r
    for i in range(u.p + 1):
        coef[i] = coefficient(u, point, i)
    for i in range(u.m):
        if not isnan(u.y[i]):
            r = residuals(u, point, coef, i)
            inverse = precision(u.v[i], coef[u.p], point[n - 2], point[n - 1], &determinant)
            total += log(2 * M_PI) + (log(determinant) + form(inverse, r, r)) / 2
    return total if -INFINITY < total < INFINITY else INFINITY


cdef inline void differentiate_unit(Pair r, double mu, double v, double b, double tau2, double scale,
                                    Curvature curvature, double* descent, double* hessian) noexcept nogil:
    """In the inner quantities, from the derivatives of the unit's mean and of S."""
    cdef Py_ssize_t i, j
    cdef double determinant, expected
    cdef Symmetric inverse = precision(v, b, tau2, scale, &determinant), none = Symmetric(0, 0, 0)
    cdef Symmetric excess  # the derivative of the objective in S, doubled
    cdef Pair weighted = times(inverse, r), product
    cdef Pair mean[N_INNER]
    cdef Pair moved[N_INNER]
    cdef Symmetric spread[N_INNER]
    excess = Symmetric(inverse.yy - weighted.y * weighted.y, inverse.yz - weighted.y * weighted.z,
                       inverse.zz - weighted.z * weighted.z)
    mean[MU], spread[MU] = Pair(1, b), none
    mean[NU], spread[NU] = Pair(0, 1), none
    mean[B], spread[B] = Pair(0, mu), Symmetric(0, tau2, 2 * b * tau2)
    mean[TAU2], spread[TAU2] = Pair(0, 0), Symmetric(1, b, b * b)
    mean[SCALE], spread[SCALE] = Pair(0, 0), Symmetric(0, 0, 1)
    for i in range(N_INNER):
        descent[i] = form(inverse, mean[i], r) - trace_of(excess, spread[i]) / 2
        product = times(spread[i], weighted)
        moved[i] = Pair(mean[i].y + product.y, mean[i].z + product.z)
        for j in range(i + 1):
            expected = trace_of(sandwich(inverse, spread[i]), spread[j]) / 2
            hessian[i * N_INNER + j] = (form(inverse, moved[i], moved[j]) - expected if curvature == OBSERVED
                                        else form(inverse, mean[i], mean[j]) + expected)
        if curvature == MEANS_ONLY and i >= B:
            descent[i] = 0
            hessian[i * N_INNER + i] *= HOLDING
            fill(hessian + i * N_INNER, i, 0)
    if curvature == OBSERVED:  # the second derivatives of the mean and of S
        hessian[B * N_INNER + MU] -= weighted.z
        hessian[B * N_INNER + B] += tau2 * excess.zz
        hessian[TAU2 * N_INNER + B] += excess.yz + b * excess.zz


cdef inline void differentiate(const Units* u, const double* point, const double* coef, Curvature curvature,
                               Derivatives* out) noexcept nogil:
    """A parameter that the fit does not use gets no slope, and a curvature of 1."""
    cdef Py_ssize_t i, j, a, b, p = u.p, n = n_parameters(u)
    cdef double descent[N_INNER]
    cdef double hessian[N_INNER * N_INNER]
    cdef double* chain = out.chain
    cdef const double* x
    fill(out.descent, n, 0)
    fill(out.hessian, n * n, 0)
    fill(chain, N_INNER * n, 0)
    add_multiple(chain + B * n + p, 1, u.basis + p * u.n_free, u.n_free)
    chain[TAU2 * n + n - 2] = chain[SCALE * n + n - 1] = 1
    for i in range(u.m):
        if isnan(u.y[i]):
            continue
        x = u.x + i * p
        fill(chain + NU * n + p, u.n_free, 0)
        for j in range(p):
            chain[MU * n + j] = x[j]
            add_multiple(chain + NU * n + p, x[j], u.basis + j * u.n_free, u.n_free)
        differentiate_unit(residuals(u, point, coef, i), dot(x, point, p), u.v[i], coef[p], point[n - 2], point[n - 1],
                           curvature, descent, hessian)
        for a in range(N_INNER):
            add_multiple(out.descent, descent[a], chain + a * n, n)
            fill(out.row, n, 0)
            for b in range(N_INNER):
                add_multiple(out.row, hessian[max(a, b) * N_INNER + min(a, b)], chain + b * n, n)
            for j in range(n):
                if chain[a * n + j] != 0:
                    add_multiple(out.hessian + j * n, chain[a * n + j], out.row, j + 1)
    for j in range(n - 2 if u.used else 0):
        if not u.used[j]:
            for i in range(n):
                out.hessian[max(i, j) * n + min(i, j)] = i == j
            out.descent[j] = 0
