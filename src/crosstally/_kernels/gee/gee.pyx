"""Marginal models for correlated rows: estimating equations, and the working likelihoods of binary series.

The parts are the gee_*.pxi files; gee_state.pxi describes the layout of the rows.
"""

from libc.math cimport INFINITY, NAN, copysign, exp, fabs, isfinite, isnan, ldexp, log, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memmove, memset

from common.base cimport *
from linalg.dense cimport cholesky, cholesky_invert, cholesky_solve, dot, solve_lower, solve_upper, symmetric_eigen
from common.lanes cimport *
from glm.families cimport *
from glm.links cimport *
from glm.logistic cimport root_odds, standardise_logistic

import numpy as np


cdef extern from "products.h" nogil:
    void add_products "ct_add_products"(lane* sums, const lane* a, const lane* b, Py_ssize_t n_rows, Py_ssize_t n)
    enum: NARROW "CT_NARROW"
    void add_narrow_products "ct_add_narrow_products"(lane* sums, const double* x, Py_ssize_t stride,
                                                      const double* scale, const double* last, Py_ssize_t n_rows,
                                                      Py_ssize_t width)
    ctypedef struct Runs "ct_runs":
        const int32_t* starts
        const int32_t* groups
        Py_ssize_t n_groups
    void add_centred_products "ct_add_centred_products"(lane* totals, lane* products, lane* sums, const double* x,
                                                        Py_ssize_t stride, const double* scale, const double* last,
                                                        Runs runs, const lane* shares, Py_ssize_t n)


cdef extern from "prefetch.h" nogil:
    void prefetch "ct_prefetch"(const void* base, Py_ssize_t bytes)


include "gee_state.pxi"
include "gee_sweeps.pxi"
include "gee_means.pxi"
include "gee_panels.pxi"
include "gee_correlation.pxi"
include "gee_sandwich.pxi"
include "gee_exchangeable.pxi"
include "gee_score.pxi"
include "gee_scoring.pxi"
include "gee_markov.pxi"

CORRELATIONS = {"independence": INDEPENDENCE, "exchangeable": EXCHANGEABLE, "ar": AR, "stationary": STATIONARY,
                "nonstationary": NONSTATIONARY, "unstructured": NONSTATIONARY}
COVARIANCES = {"robust": ROBUST, "naive": NAIVE, "mancl-derouen": MANCL_DEROUEN,
               "kauermann-carroll": KAUERMANN_CARROLL}


cdef struct Column:
    const double* values  # NULL if the column is absent
    const int64_t* starts


cdef inline const double* rows_of(Column column, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
    if column.values == NULL:
        return NULL
    return column.values + column.starts[k] * width


cdef const double* address(object array) except? NULL:
    if array is None:
        return NULL
    cdef const double[::1] flat = array.reshape(-1)
    return &flat[0]


cdef Column as_column(object column) except *:
    if column is None:
        return Column(NULL, NULL)
    cdef const int64_t[::1] starts = column.starts
    return Column(address(column.values), &starts[0])


cdef class Problem:
    """A batch of fits. The arguments are those of longitudinal/_fitting.py, and their arrays are contiguous."""

    cdef Model model
    cdef Column y, X, weights, trials, offset
    cdef const int32_t[::1] order, subject, wave
    cdef const int64_t[::1] sizes, sorted_starts, n_waves, row_starts
    cdef double[::1] eta, response, weight, scale, deviance, pearson, penalty, rho, rho_se
    cdef double[:, ::1] coef, alpha
    cdef double[:, :, ::1] cov, cov_naive
    cdef int64_t[::1] n, n_groups, n_dropped, iterations
    cdef uint8_t[::1] events, fractional, status, clash
    cdef object owned

    def __init__(self, model, rows, waves, restriction, out):
        self.owned = model, rows, restriction
        self.y, self.X, self.offset = as_column(rows.y), as_column(rows.X), as_column(rows.numbers.get("offset"))
        self.weights, self.trials = as_column(rows.numbers.get("weights")), as_column(rows.numbers.get("trials"))
        self.sizes, self.sorted_starts, self.n_waves = rows.sizes, waves.starts, waves.n_waves
        self.order, self.subject, self.wave = waves.order, waves.subject, waves.wave
        self.row_starts, self.eta, self.weight, self.fractional = out.row_starts, out.eta, out.weight, out.fractional
        self.events, self.response = (out.response, None) if out.response.dtype == np.uint8 else (None, out.response)
        self.coef, self.cov, self.cov_naive, self.alpha = out.coef, out.cov, out.cov_naive, out.alpha
        self.scale, self.deviance, self.pearson, self.penalty = out.scale, out.deviance, out.pearson, out.penalty
        self.n, self.n_groups, self.n_dropped, self.iterations = out.n, out.n_groups, out.n_dropped, out.iterations
        self.rho, self.rho_se, self.status, self.clash = out.rho, out.rho_se, out.status, out.clash

        cdef Model* m = &self.model
        m.glm = Glm(family_codes()[model.family], link_codes()[model.link])
        m.covariance = COVARIANCES[model.covariance]
        m.structure = FIXED if model.fixed is not None else CORRELATIONS[model.correlation]
        m.fixed, m.fixed_size = address(model.fixed), 0 if model.fixed is None else len(model.fixed)
        m.order, m.max_iter, m.tol, m.scale = model.order, model.max_iter, model.tol, model.scale
        m.df_correction, m.binary, m.markov = model.df_correction, model.binary, model.markov
        m.n_columns, m.p = len(rows.names), self.coef.shape[1]
        m.basis, m.origin = NULL, NULL
        if restriction is not None:
            m.basis, m.origin = address(restriction.basis), address(restriction.origin)
        m.weighted = self.weights.values != NULL or self.trials.values != NULL
        m.shifted = self.offset.values != NULL or restriction is not None
        m.timed = m.structure >= AR or m.markov

    def work_size(self, extent):
        cdef Fit fit
        cdef Extent most = as_extent(extent)
        cdef Arena arena = arena_on(NULL)
        lay_out(&arena, &self.model, &most, &fit)
        return arena.used

    def block_work_size(self, extent):
        cdef Scratch scratch
        cdef Extent most = as_extent(extent)
        cdef Arena arena = arena_on(NULL)
        lay_out_scratch(&arena, &self.model, &most, &scratch)
        return arena.used

    def fit_chunk(self, extent, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
        """Fit those of [start, stop) that have no more rows than `extent` allows."""
        cdef Py_ssize_t k
        cdef Fit fit
        cdef Extent most = as_extent(extent)
        cdef Arena arena = arena_on(&work[0])
        lay_out(&arena, &self.model, &most, &fit)
        with nogil:
            for k in range(start, stop):
                if self.sizes[k] <= most.rows and not stopped(&fit):
                    self.fit(&fit, k)

    def spread_chunk(self, Py_ssize_t k, extent, run, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
        """Fit k alone. Each sweep calls ``run(kernel, n_blocks)``, with workspaces of `block_work_size`."""
        cdef Team team = Team()
        cdef Arena arena = arena_on(&work[0])
        team.extent, team.run, team.owned = as_extent(extent), run, (self, work)
        lay_out(&arena, &self.model, &team.extent, &team.fit)
        team.fit.team = <void*> team
        with nogil:
            self.fit(&team.fit, k)
        failure, team.failure = team.failure, None
        if failure is not None:
            raise failure

    cdef void fit(self, Fit* f, Py_ssize_t k) noexcept nogil:
        self.point_at(f, k)
        cdef Status status = fit_mean(f)
        self.rho[k], self.rho_se[k] = 0, NAN
        if status == OK and f.model.markov:
            status = fit_chain(f, &self.rho_se[k])
            self.rho[k] = f.markov.rho
        if status <= BOUNDARY:
            status = max(status, self.report(f, k))
        if status > BOUNDARY:
            fill(f.source.eta, f.source.n, NAN)
            blank_rows(f)
        self.fractional[k] = status <= BOUNDARY and not f.binary
        self.status[k], self.clash[k], self.iterations[k] = status, f.panels.clash, f.iterations
        self.n[k], self.n_groups[k], self.n_dropped[k] = f.panels.n, f.panels.n_subjects, f.panels.n_dropped

    cdef void point_at(self, Fit* f, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t at = self.sorted_starts[k], out = self.row_starts[k]
        cdef double* weight = &self.weight[out] if f.model.weighted else NULL
        cdef double* response = &self.response[out] if self.events is None else NULL
        cdef uint8_t* events = NULL if self.events is None else &self.events[out]
        cdef Source rows = Source(
            self.sizes[k], self.n_waves[k], rows_of(self.y, k, 1), rows_of(self.X, k, f.model.n_columns),
            rows_of(self.weights, k, 1), rows_of(self.trials, k, 1), rows_of(self.offset, k, 1),
            &self.order[at], &self.subject[at], &self.wave[at],
            &self.eta[out], response, events, weight,
        )
        f.panels.reusable = f.panels.reusable and (
            rows.n == f.source.n and rows.order == f.source.order and rows.X == f.source.X
            and rows.weights == f.source.weights and rows.trials == f.source.trials and rows.offset == f.source.offset
        )
        f.source = rows

    cdef Status report(self, Fit* f, Py_ssize_t k) noexcept nogil:
        """Write out a fit that has converged."""
        cdef Py_ssize_t j, p = f.model.p, q = p + 1
        cdef double* cov = &self.cov[k, 0, 0]
        cdef double* naive = &self.cov_naive[k, 0, 0]
        if f.panels.n < f.source.n:
            fill(f.source.eta, f.source.n, NAN)
        sweep(f, summary_block, q * q + 2)
        if f.sums[q * q + 1] != 0:
            return NOT_CONVERGED
        self.deviance[k] = -2 * f.markov.loglik if f.model.markov else max(f.sums[q * q], 0.0)
        if not f.has_independent:
            symmetric_copy(f.independent, f.sums, p, q)
        self.pearson[k], self.penalty[k] = f.pearson, dot(f.independent, f.meat, p * p)
        self.scale[k] = f.pearson / (f.panels.n - p * f.model.df_correction) if isnan(f.model.scale) else f.model.scale
        for j in range(p * p):
            naive[j] = self.scale[k] * f.bread[j]
        if f.model.covariance >= MANCL_DEROUEN:
            sweep(f, corrected_block, p * p)
            symmetric_copy(cov, f.sums, p, p)
        else:
            copy(cov, naive if f.model.covariance == NAIVE else f.meat, p * p)
        copy(&self.coef[k, 0], f.coef, p)
        restore_coef(f, &self.coef[k, 0])
        restore_cov(f, cov)
        restore_cov(f, naive)
        report_alpha(f, &self.alpha[k, 0], self.alpha.shape[1])
        return OK if all_finite(cov, p * p) and all_finite(naive, p * p) else UNDEFINED


cdef Extent as_extent(object extent) except *:
    rows, subjects, longest, waves = extent
    return Extent(rows, subjects, longest, waves)


cdef void report_alpha(const Fit* f, double* alpha, Py_ssize_t width) noexcept nogil:
    """The table, less the places in a band that lie beyond the last wave."""
    cdef const Correlation* c = &f.correlation
    cdef Py_ssize_t i, count = 0
    fill(alpha, width, NAN)
    for i in range(c.size):
        if c.pitch == 0 or i // c.pitch + i % c.pitch + 1 < f.source.n_waves:
            alpha[count] = c.alpha[i]
            count += 1
