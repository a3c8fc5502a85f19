"""Newton's step on the estimating equations, for the fits that scoring nears slowly or circles.

Scoring takes the information for minus the score's Jacobian. That leaves out the terms in the residuals and the
correlation's dependence on the coefficients, which in a small sample can be as large. Here the Jacobian comes from
differences, in coordinates where the information is the identity.
"""

from libc.math cimport sqrt

from common.arena cimport Arena, take_doubles
from common.runs cimport add_multiple, copy, fill
from gee.equations cimport Equations, sum_correlated, sum_independent, sum_moments
from linalg.dense cimport cholesky, cholesky_solve, dot, solve_lower, solve_upper


cdef extern from *:
    const double PROBE "1e-6"        # the difference, in standard errors: it leaves the Jacobian about six digits
    const double LEAST_RIDGE "1e-4"  # the first that is tried against a direction in which the root would repel...
    const double RIDGE_GROWTH "4.0"  # ...and its growth

cdef enum:
    MOST_RIDGES = 16


cdef struct Jacobian:
    double* origin     # the coefficients
    double* score      # the score there, whitened
    double* step       # whitened too
    double* columns    # a row for each column of minus the Jacobian
    double* symmetric  # its symmetric part, factored
    double* normal     # its product with its transpose, factored


cdef inline void lay_out_jacobian(Arena* arena, Py_ssize_t p, Jacobian* j) noexcept nogil:
    j.origin, j.score, j.columns = take_doubles(arena, p), take_doubles(arena, p), take_doubles(arena, p * p)
    j.step, j.symmetric, j.normal = take_doubles(arena, p), take_doubles(arena, p * p), take_doubles(arena, p * p)


cdef inline double improve_step(Jacobian* j, Equations* e, bint correlated, const double* factor,
                                double* step) noexcept nogil:
    """Replace scoring's `step` by Newton's, if that can be found, and return the score along the step that is left.

    The equations have just been summed, and `factor` is that of their information. Only `e.coef` is left as it was.
    """
    cdef Py_ssize_t p = e.slots.p
    cdef double unit = sqrt(e.pearson / e.panels.n)  # a standard error
    copy(j.score, e.products.score, p)
    solve_lower(factor, p, j.score)
    cdef double ascent = dot(j.score, j.score, p)
    if not (unit > 0 and difference_score(j, e, correlated, factor, PROBE * unit)):
        return ascent
    # This ridge keeps a step within about a standard error, and fades fast enough to leave the convergence quadratic.
    add_to_diagonal(j.columns, p, min(sqrt(ascent) / unit, 1.0))
    # Under a correlation the Jacobian is not symmetric, and a root may attract though its symmetric part is indefinite.
    if not (correlated and solve_step(j, p) or make_definite(j, p) and solve_step(j, p)):
        return ascent
    copy(step, j.step, p)
    solve_upper(factor, p, step)
    return dot(j.step, j.score, p)


cdef inline void add_to_diagonal(double* matrix, Py_ssize_t p, double ridge) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(p):
        matrix[i * p + i] += ridge


cdef inline bint solve_step(Jacobian* j, Py_ssize_t p) noexcept nogil:
    """By the normal equations, whose lost digits only cost a step. False unless the step goes with the score."""
    cdef Py_ssize_t i, k
    for i in range(p):
        j.step[i] = dot(j.columns + i * p, j.score, p)
        for k in range(i + 1):
            j.normal[i * p + k] = dot(j.columns + i * p, j.columns + k * p, p)
    if cholesky(j.normal, p, 0) < p:
        return False
    cholesky_solve(j.normal, p, j.step)
    return dot(j.step, j.score, p) > 0


cdef inline bint difference_score(Jacobian* j, Equations* e, bint correlated, const double* factor,
                                  double length) noexcept nogil:
    """False if a probe leaves the range of the means or of the correlation."""
    cdef Py_ssize_t i, k, p = e.slots.p
    cdef double* column
    cdef bint inside = True
    copy(j.origin, e.coef, p)
    for k in range(p):
        fill(e.coef, p, 0)
        e.coef[k] = length
        solve_upper(factor, p, e.coef)
        add_multiple(e.coef, 1, j.origin, p)
        inside = sum_moments(e) and sum_correlated(e) if correlated else sum_independent(e)
        if not inside:
            break
        column = j.columns + k * p
        copy(column, e.products.score, p)
        solve_lower(factor, p, column)
        for i in range(p):
            column[i] = (j.score[i] - column[i]) / length
    copy(e.coef, j.origin, p)
    return inside


cdef inline bint make_definite(Jacobian* j, Py_ssize_t p) noexcept nogil:
    """Add to the diagonal until every step goes with the score, and so none to a saddle."""
    cdef Py_ssize_t _, i, k
    cdef double ridge = LEAST_RIDGE
    for _ in range(MOST_RIDGES):
        for i in range(p):
            for k in range(i + 1):
                j.symmetric[i * p + k] = 0.5 * (j.columns[i * p + k] + j.columns[k * p + i])
        if cholesky(j.symmetric, p, 0) == p:
            return True
        add_to_diagonal(j.columns, p, ridge)
        ridge *= RIDGE_GROWTH
    return False
