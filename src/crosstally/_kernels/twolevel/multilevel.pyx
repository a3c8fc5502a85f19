"""Two-level models: normal with known or estimated level-1 variance, or binomial by quadrature.

A whole fit runs here. Its parts are the files included below, which begin with `multilevel_fit.pxi`.
"""

from libc.math cimport INFINITY, M_PI, NAN, copysign, exp, fabs, lgamma, log, sqrt
from libc.stdint cimport uint64_t

from common.base cimport *
from linalg.dense cimport *
from common.lanes cimport *

include "multilevel_fit.pxi"
include "multilevel_units.pxi"
include "multilevel_omega.pxi"
include "multilevel_blocks.pxi"
include "multilevel_quadrature.pxi"
include "multilevel_binomial.pxi"
include "multilevel_starts.pxi"
include "multilevel_search.pxi"
include "multilevel_report.pxi"


cdef class Fitter:
    """A call's model and data, as `multilevel._fitting` describes them, and the outputs that `chunk` fills."""

    cdef Model model
    cdef object kept  # the arrays that `model` points into
    cdef const double[:, :, ::1] y, covariates
    cdef const double[:, :, :, ::1] variance, design, counts
    cdef const int64_t[:, ::1] positions
    cdef double[:, ::1] coef, variances
    cdef double[:, :, ::1] cov, omega, omega_se, effects, unit_coef, fitted
    cdef double[:, :, :, ::1] effects_cov
    cdef double[::1] loglik, scale
    cdef int64_t[::1] iterations, n, n_units
    cdef uint8_t[::1] status

    def __init__(self, structure, data, positions, rule, bint reml, bint scaled, double tol, Py_ssize_t max_iter):
        cdef const int64_t[::1] random = structure.random
        cdef const int64_t[:, ::1] terms = structure.terms
        cdef const double[::1] origin = structure.origin, log_factorials
        cdef const double[:, ::1] basis = structure.basis, points
        cdef const double[:, :, ::1] matrices = structure.matrices
        cdef Model* model = &self.model
        self.kept, self.positions = (structure, rule), positions
        self.y, self.variance, self.counts = data.y, data.variance, data.counts
        self.design, self.covariates = structure.design, structure.covariates
        model.m, model.s, model.t = self.y.shape[1], self.y.shape[2], self.design.shape[3]
        model.width, model.n_covariates = self.variance.shape[3], self.covariates.shape[2]
        model.k, model.q, model.n_coef, model.p = len(random), structure.n_variances, len(origin), basis.shape[1]
        model.unstructured, model.constrained = structure.unstructured, structure.constrained
        model.reml, model.scaled, model.tol, model.max_iter = reml, scaled, tol, max_iter
        model.exact, model.common_design = rule is not None, self.design.shape[1] == 1
        model.bad_variance = <Status> <int> data.bad_variance
        model.random, model.terms, model.matrices = &random[0], &terms[0, 0], &matrices[0, 0, 0]
        model.origin, model.basis = &origin[0], &basis[0, 0]
        if model.exact:
            points, log_factorials = rule.points, rule.log_factorials
            model.points, model.n_points, model.n_nodes = &points[0, 0], points.shape[0], rule.nodes
            model.log_factorials, model.n_factorials = &log_factorials[0], log_factorials.shape[0]

    def work_size(self):
        cdef Arena arena = arena_on(NULL)
        cdef Fit fit
        lay_out(&fit, &self.model, &arena)
        return arena.used

    def write_to(self, status, *, coef, cov, omega, omega_se, variances, scale, loglik, effects, effects_cov,
                 unit_coef, fitted, iterations, n, n_units):
        """A fit is tried only if its `status` comes in as OK."""
        self.status, self.coef, self.cov, self.omega, self.omega_se = status, coef, cov, omega, omega_se
        self.variances, self.scale, self.loglik, self.iterations = variances, scale, loglik, iterations
        self.effects, self.effects_cov, self.unit_coef, self.fitted = effects, effects_cov, unit_coef, fitted
        self.n, self.n_units = n, n_units

    def chunk(self, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
        cdef Arena arena = arena_on(&work[0])
        cdef Fit fit
        cdef Py_ssize_t i
        lay_out(&fit, &self.model, &arena)
        with nogil:
            for i in range(start, stop):
                if self.status[i] == OK:
                    self.status[i] = self.fit_one(&fit, i)

    cdef Status fit_one(self, Fit* f, Py_ssize_t i) noexcept nogil:
        cdef const int64_t* at = &self.positions[i, 0]
        cdef Sample sample = Sample(&self.y[at[0], 0, 0], &self.variance[at[1], 0, 0, 0], &self.design[at[2], 0, 0, 0],
                                    &self.covariates[at[3], 0, 0], &self.counts[at[0], 0, 0, 0])
        cdef Report out = Report(&self.coef[i, 0], &self.cov[i, 0, 0], &self.omega[i, 0, 0], &self.omega_se[i, 0, 0],
                                 &self.variances[i, 0], &self.effects[i, 0, 0], &self.effects_cov[i, 0, 0, 0],
                                 &self.unit_coef[i, 0, 0], &self.fitted[i, 0, 0])
        cdef Status status = prepare(f, &sample), reported
        self.n[i], self.n_units[i] = f.units.n_rows, f.units.n_units
        if status == OK and f.model.exact:
            status = prepare_counts(f, &sample)
        if status != OK:
            return status
        f.iterations = 0
        status = search(f)
        self.iterations[i] = f.iterations
        if status > BOUNDARY:
            return NOT_CONVERGED if f.model.exact and status == UNDEFINED else status
        self.loglik[i] = -(f.point.deviance + f.units.constant) / 2
        self.scale[i] = level1_variance(f, &f.point) * f.units.y_scale * f.units.y_scale
        reported = report_binomial(f, &out) if f.model.exact else report_normal(f, &out)
        if reported != OK:
            return reported
        report_units(&f.model, &sample, &out)
        return status
