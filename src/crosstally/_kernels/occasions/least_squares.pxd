"""Grizzle, Starmer and Koch's weighted least squares on the margins."""

from libc.math cimport INFINITY, exp, fabs, log

from common.arena cimport Arena, take_doubles
from common.runs cimport scale, sum_of
from common.status cimport INFEASIBLE, OK, SINGULAR, UNDEFINED, Status
from linalg.dense cimport dot, solve_lower, solve_upper
from occasions.basis cimport Basis, find_basis
from occasions.margins cimport Margins
from occasions.moments cimport Moments, constraint, factor_constraints, find_moments, in_logs, lay_out_moments


cdef extern from *:
    const double FITTED_ROUNDING "1e-12"  # a fitted margin below this share of the observed one is a zero


cdef struct LeastSquares:
    Moments moments
    double* response     # by margin cell: its share of the total, or the log of that
    double* multipliers  # by constraint


cdef struct WaldTests:
    double* statistic      # of all occasions
    double* own_statistic  # by occasion
    double* own_df


cdef inline LeastSquares lay_out_least_squares(Arena* arena, const Margins* m) noexcept nogil:
    return LeastSquares(lay_out_moments(arena, m), take_doubles(arena, m.n), take_doubles(arena, m.n))


cdef inline double wald(LeastSquares* wls, const Margins* m, const Basis* basis, Py_ssize_t begin,
                        Py_ssize_t end) noexcept nogil:
    """Wald's statistic for a run of constraints, or -1. Their `multipliers` are left one triangular solve short."""
    cdef Py_ssize_t j
    if not factor_constraints(&wls.moments, m, basis, begin, end):
        return -1
    for j in range(begin, end):
        wls.multipliers[j - begin] = constraint(m, basis, j, wls.response, NULL, 1)
    solve_lower(wls.moments.factor, end - begin, wls.multipliers)
    return wls.moments.total * dot(wls.multipliers, wls.multipliers, end - begin)


cdef inline Status fit_least_squares(LeastSquares* wls, Margins* m, Basis* basis, const double* table,
                                     const double* observed, double* fitted, WaldTests tests) noexcept nogil:
    cdef Py_ssize_t i, t, q
    cdef bint logs = in_logs(basis)
    cdef Moments* moments = &wls.moments
    for i in range(m.n):
        if observed[i] == 0 and (logs or m.by_chance[i]):
            return UNDEFINED if logs else SINGULAR
    find_basis(basis, m, observed)
    find_moments(moments, m, basis, table, observed)
    for i in range(m.n):
        wls.response[i] = log(observed[i] / moments.total) if logs else observed[i] / moments.total
    for t in range(m.n_occasions):
        tests.own_statistic[t] = wald(wls, m, basis, basis.first_constraint[t], basis.first_constraint[t + 1])
        tests.own_df[t] = basis.first_constraint[t + 1] - basis.first_constraint[t]
    q = basis.first_constraint[m.n_occasions]
    tests.statistic[0] = wald(wls, m, basis, 0, q)
    if tests.statistic[0] < 0:
        return SINGULAR
    solve_upper(moments.factor, q, wls.multipliers)
    for i in range(m.n):
        fitted[i] = wls.response[i] - moments.derivative[i] * dot(moments.cross_cov + i * q, wls.multipliers, q)
        if logs:
            fitted[i] = exp(fitted[i])
        elif fabs(fitted[i]) <= FITTED_ROUNDING * wls.response[i]:
            fitted[i] = 0
        if not 0 <= fitted[i] < INFINITY:
            return INFEASIBLE
    for t in range(m.n_occasions):
        scale(fitted + t * m.n_patterns, m.n_patterns, moments.total / sum_of(fitted + t * m.n_patterns, m.n_patterns))
    return OK
