"""A fit's estimates, in the caller's order and units."""

from libc.math cimport INFINITY, M_PI, NAN, fabs, log
from libc.stdint cimport int64_t

from common.runs cimport add_multiple, copy, fill
from common.status cimport BOUNDARY, OK, UNDEFINED, Status
from linalg.dense cimport log_determinant, solve_upper
from linalg.symmetric cimport solve_both_sides
from mixed.design cimport MAX_VARIANCES, Design
from mixed.fit cimport Fit, has_likelihood
from mixed.likelihood cimport degrees
from mixed.standard_form cimport restore_coef, restore_cov
from mixed.terms cimport MAX_SQUARE, MAX_WIDTH, Term, express, is_variance, place_in_term
from rows.constraints cimport expand_matrix, expand_vector


cdef inline Py_ssize_t given_place(const Design* design, Py_ssize_t f, Py_ssize_t n_given) noexcept nogil:
    """Of a component. The residual's is last."""
    return design.random[f].given if f < design.k else n_given


cdef inline void report_coef(const Fit* fit, double* coef, double* cov) noexcept nogil:
    restore_coef(&fit.units, fit.estimate.at.effects + fit.model.pattern.first_fixed, coef)
    restore_cov(&fit.units, fit.estimate.at.cov, cov)
    expand_vector(&fit.reader.columns, coef)
    expand_matrix(&fit.reader.columns, cov)


cdef inline void report_effects(const Fit* fit, const int64_t* starts, double* out) noexcept nogil:
    """Those of the caller's component f are added to `out` from starts[f] on."""
    cdef const Design* design = &fit.model.design
    cdef Py_ssize_t t, a, b
    cdef double axis[MAX_WIDTH]
    cdef Term term
    for t in range(fit.terms.count):
        term = fit.terms.term[t]
        for a in range(term.width):
            if not fit.estimate.variance[term.first + a] > 0:
                continue
            copy(axis, fit.estimate.axes + term.square + a * term.width, term.width)
            solve_upper(fit.terms.factors + term.square, term.width, axis)
            for b in range(term.width):
                add_multiple(out + starts[design.random[term.first + b].given], fit.units.response * axis[b],
                             fit.estimate.at.effects + fit.model.pattern.first[term.first + a],
                             design.random[term.first].n_levels)


cdef inline double report_loglik(const Fit* fit) noexcept nogil:
    cdef double deviance = fit.estimate.deviance - fit.units.log_weights
    deviance += degrees(&fit.likelihood) * (log(2 * M_PI) + 2 * log(fit.units.response))
    if fit.likelihood.restricted:
        deviance += log_determinant(fit.units.factor, fit.model.design.p)
    return -deviance / 2


cdef inline double residual_unit(const Fit* fit) noexcept nogil:
    return fit.units.response * fit.units.response * (1 if fit.options.scale_weights else fit.units.weight)


cdef inline Status report_variances(const Fit* fit, Py_ssize_t n_given, double* out) noexcept nogil:
    """Each term's covariance over its own columns, and the residual's variance."""
    cdef const Design* design = &fit.model.design
    cdef const double* variance = fit.estimate.variance
    cdef Py_ssize_t t, a, b, f
    cdef double omega[MAX_SQUARE]
    cdef double standard
    cdef Term term
    fill(out, n_given, 0)
    for t in range(fit.terms.count):
        term = fit.terms.term[t]
        if term.width == 1:
            omega[0] = variance[term.first] * fit.terms.factors[term.square] * fit.terms.factors[term.square]
        else:
            express(term, variance, fit.estimate.axes, fit.terms.identity, omega)
            solve_both_sides(fit.terms.factors + term.square, term.width, omega, term.width, upper=True)
        for a in range(term.width):
            for b in range(a + 1):
                f, standard = term.first + place_in_term(term.width, a, b), omega[a * term.width + b]
                out[design.random[f].given] = standard * fit.units.response * fit.units.response
                if is_out_of_range(standard if term.width > 1 else variance[f], out[design.random[f].given]):
                    return UNDEFINED
    out[n_given] = variance[design.k] * residual_unit(fit)
    if is_out_of_range(variance[design.k], out[n_given]):
        return UNDEFINED
    for f in range(design.k + 1 if has_likelihood(&fit.options) else 0):
        if is_variance(&fit.terms, f) and variance[f] == 0:
            return BOUNDARY
    return OK


cdef inline bint is_out_of_range(double standard, double restored) noexcept nogil:
    """Whether no double holds it."""
    return standard != 0 and not 0 < fabs(restored) < INFINITY


cdef inline void report_variance_cov(const Fit* fit, Py_ssize_t n_given, double* out) noexcept nogil:
    """For terms of one column."""
    cdef const Design* design = &fit.model.design
    cdef Py_ssize_t f, g, k = design.k
    cdef double unit[MAX_VARIANCES]
    for f in range(k):
        unit[f] = (fit.units.response * fit.terms.factors[f]) ** 2
    unit[k] = residual_unit(fit)
    fill(out, (n_given + 1) * (n_given + 1), NAN)
    for f in range(k + 1):
        for g in range(k + 1):
            out[given_place(design, f, n_given) * (n_given + 1) + given_place(design, g, n_given)] = (
                fit.estimate.variance_cov[f * (k + 1) + g] * (unit[f] * unit[g])
            )


cdef inline void report_type_one(const Fit* fit, Py_ssize_t n_given, double* out) noexcept nogil:
    """A row per component: its sum of squares, its df, and the expectation of that sum per unit of each variance."""
    cdef const Design* design = &fit.model.design
    cdef Py_ssize_t f, m, k = design.k, width = k + 1
    cdef const double* forms = &fit.type_one.forms[0]
    cdef const double* before
    cdef double* row
    cdef double unit = residual_unit(fit)
    fill(out, (n_given + 1) * (n_given + 3), 0)
    for m in range(width):
        row = out + given_place(design, fit.type_one.order[m], n_given) * (n_given + 3)
        before = fit.type_one.expectation + m * width
        row[0] = unit * (max(forms[m] - forms[m + 1], 0.0) if m < k else forms[m])
        row[1] = row[2 + n_given] = before[k] - before[width + k] if m < k else before[k]
        for f in range(k):
            if fit.type_one.turn[f] >= m:
                row[2 + design.random[f].given] = (
                    (before[f] - before[width + f] if fit.type_one.turn[f] > m else before[f])
                    * (unit / (fit.units.response * fit.terms.factors[f]) ** 2)
                )


cdef inline void report_satterthwaite(const Fit* fit, Py_ssize_t n_given, double* cov_gradient,
                                      double* parameter_cov) noexcept nogil:
    cdef const Design* design = &fit.model.design
    cdef Py_ssize_t f, g, place, width = design.k + 1, n_free = fit.reader.columns.n_free
    cdef double* gradient
    fill(cov_gradient, (n_given + 1) * n_free * n_free, 0)
    fill(parameter_cov, (n_given + 1) * (n_given + 1), 0)
    for f in range(width):
        place = given_place(design, f, n_given)
        gradient = cov_gradient + place * n_free * n_free
        restore_cov(&fit.units, fit.estimate.cov_gradient + f * design.p * design.p, gradient)
        expand_matrix(&fit.reader.columns, gradient)
        for g in range(width):
            parameter_cov[place * (n_given + 1) + given_place(design, g, n_given)] = (
                fit.estimate.observed_cov[f * width + g]
            )
