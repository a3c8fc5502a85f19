"""Several rows of a hypothesis, taken together in one fit."""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles
from common.runs cimport add_multiple, copy, fill, scale
from common.tolerances cimport RANK_TOL
from inference.forms cimport Rows, covariance_of
from linalg.dense cimport cholesky, cholesky_solve, dot, solve_lower, symmetric_eigen
from linalg.symmetric cimport solve_both_sides


cdef extern from *:
    # How nearly a row with no variance must hold, over the size of its terms. A fit meets its constraints to
    # rounding, and a hypothesis that restates one may have been typed to eight digits.
    const double IMPLIED_GAP "1e-7"


cdef struct Joint:
    double* factor        # of the rows' covariance
    double* symmetric     # a matrix whose eigenvalues are wanted
    double* eigenvalues
    double* eigenvectors
    double* gap           # L coef - b
    double* whitened      # the gap, over the factor
    double* regression    # of one coefficient on others


cdef inline Joint lay_out_joint(Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef Joint joint
    joint.factor, joint.symmetric = take_doubles(arena, n * n), take_doubles(arena, n * n)
    joint.eigenvalues, joint.eigenvectors = take_doubles(arena, n), take_doubles(arena, n * n)
    joint.gap, joint.whitened = take_doubles(arena, n), take_doubles(arena, n)
    joint.regression = take_doubles(arena, n)
    return joint


cdef inline bint wald_statistic(Joint* joint, Rows rows, const double* values, const double* coef, const double* cov,
                                double* statistic_out, double* rank_out) noexcept nogil:
    """False if the hypothesis departs from the estimate in a direction that has no variance."""
    cdef Py_ssize_t i, j, q = rows.q, p = rows.p
    cdef double size
    covariance_of(rows, cov, joint.factor)
    rank_out[0] = cholesky(joint.factor, q, RANK_TOL)
    for i in range(q):
        joint.gap[i] = dot(rows.values + i * p, coef, p) - values[i]
    copy(joint.whitened, joint.gap, q)
    solve_lower(joint.factor, q, joint.whitened)
    for i in range(q):
        if joint.factor[i * q + i] == 0:  # it must follow from the rows before it
            size = fabs(values[i])
            for j in range(p):
                size += fabs(rows.values[i * p + j] * coef[j])
            if not fabs(joint.gap[i] - dot(joint.factor + i * q, joint.whitened, i)) <= IMPLIED_GAP * size:
                return False
    statistic_out[0] = dot(joint.whitened, joint.whitened, q)
    return True


cdef inline void uncorrelate(Joint* joint, Rows rows, const double* cov, Py_ssize_t rank, double* out) noexcept nogil:
    """The `rank` combinations of the rows along the principal axes of their covariance, then rows of zeros."""
    cdef Py_ssize_t i, j, q = rows.q, p = rows.p
    covariance_of(rows, cov, joint.symmetric)
    symmetric_eigen(joint.symmetric, q, joint.eigenvalues, joint.eigenvectors)
    fill(out, q * p, 0)
    for i in range(rank):
        for j in range(q):
            add_multiple(out + i * p, joint.eigenvectors[(q - 1 - i) * q + j], rows.values + j * p, p)


cdef inline double largest_share(Joint* joint, Rows rows, const double* part, const double* whole) noexcept nogil:
    """Over all combinations of the rows, the largest ratio of their variances under `part` and `whole`."""
    cdef Py_ssize_t q = rows.q
    covariance_of(rows, whole, joint.factor)
    cholesky(joint.factor, q, RANK_TOL)
    covariance_of(rows, part, joint.symmetric)
    solve_both_sides(joint.factor, q, joint.symmetric, q, False)
    symmetric_eigen(joint.symmetric, q, joint.eigenvalues, joint.eigenvectors)
    return joint.eigenvalues[q - 1] if q else 0


cdef inline void type_two_rows(Joint* joint, const int64_t* own, Py_ssize_t q, const int64_t* above,
                               Py_ssize_t n_above, const double* cov, Py_ssize_t p, double* out) noexcept nogil:
    """The Type II hypothesis of a term: its `own` coefficients, less their regression on those of the terms `above` it.

    The rows are orthonormal, which settles the denominator df of their F.
    """
    cdef Py_ssize_t i, j
    cdef double* row
    for i in range(n_above):
        for j in range(i + 1):
            joint.factor[i * n_above + j] = cov[above[i] * p + above[j]]
    cholesky(joint.factor, n_above, RANK_TOL)
    fill(out, q * p, 0)
    for i in range(q):
        row = out + i * p
        for j in range(n_above):
            joint.regression[j] = cov[own[i] * p + above[j]]
        cholesky_solve(joint.factor, n_above, joint.regression)
        row[own[i]] = 1
        for j in range(n_above):
            row[above[j]] = -joint.regression[j]
        for j in range(i):
            add_multiple(row, -dot(row, out + j * p, p), out + j * p, p)
        scale(row, p, 1 / sqrt(dot(row, row, p)))
