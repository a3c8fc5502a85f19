"""Empirical Bayes pooling of estimates with known variances.

The parts, each built on those before it:
    sample            units in lanes, and their standard form
    reading           loading them
    likelihood        weighted least squares at a variance, and the slopes there
    search            the highest maximum over one variance
    variance          one variance, by each method
    group_likelihood  the derivatives in a variance for each group
    group_search      the highest maximum over those
    report            coefficients and their covariance
"""

from libc.math cimport M_PI, NAN, log, sqrt
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, interrupted, open_arena
from common.lanes cimport (
    LANES, chi2_sf, equal, get_lane, holds, is_finite, lane, less, load_first, mask, scatter_rows, splat, store_first,
    vlog, where,
)
from common.runs cimport fill
from common.status cimport BOUNDARY, INVALID, NOT_CONVERGED, OK, SINGULAR, TOO_FEW
from pooling.group_likelihood cimport lay_out_groups
from pooling.group_search cimport GroupSearch, fit_groups, lay_out_group_search
from pooling.likelihood cimport Regression, Slopes, forget_others, lay_out_regression, slopes
from pooling.reading cimport (
    Grouping, Input, Reader, goes_side_by_side, lay_out_grouping, lay_out_reader, load_one, load_side_by_side, most_rows,
)
from pooling.report cimport Coefficients, coded, find_coefficients, lay_out_coefficients
from pooling.sample cimport Sample, Standard, lay_out_sample, lay_out_standard, standardise
from pooling.search cimport Stopping
from pooling.variance cimport COMMON, REML, Method, Variance, clear_trace, estimate_variance, moment_estimate
from rows.constraints cimport columns_of

METHODS = ("reml", "ml", "dl", "pm", "common")  # in the order of Method


cdef struct Workspace:
    Stopping stop
    Reader reader
    Grouping grouping
    Sample sample
    Standard form
    Regression regression
    GroupSearch group_search
    Coefficients coefficients


cdef struct Reached:  # by the variances of the fits in hand
    lane status, deviance, misfit


cdef class Answers:
    """The output of a call, with a row per fit. `tau2`, `tau2_se` and `i2` have a column per label, or one.

    `scale` may be None. It is the weighted residual sum of squares over its df, and 0 where the fit is exact.
    """

    cdef double[:, ::1] estimates, variances, coef, tau2, tau2_se, i2
    cdef double[:, :, ::1] cov
    cdef double[::1] loglik, q, df, pvalue, scale
    cdef int64_t[::1] n, iterations
    cdef uint8_t[::1] status

    def __init__(self, *, estimates, variances, coef, cov, tau2, tau2_se, i2, loglik, q, df, pvalue, scale, n,
                 iterations, status):
        self.estimates, self.variances, self.coef, self.cov = estimates, variances, coef, cov
        self.tau2, self.tau2_se, self.i2, self.loglik, self.scale = tau2, tau2_se, i2, loglik, scale
        self.q, self.df, self.pvalue = q, df, pvalue
        self.n, self.iterations, self.status = n, iterations, status


cdef class Problem:
    """The input of a call.

    `y`, `v` and `labels` have a row per fit, or one for all. Fit k has the design and the offset `design_of[k]`,
    or with no `designs` an intercept alone, and the free columns `used[k]`. Under "pm" its variance brings the
    generalised Q down to `targets[k]`, by default its df.
    """

    cdef const double[:, ::1] y, v, offsets, basis
    cdef const double[:, :, ::1] designs
    cdef const double[::1] origin, targets
    cdef const int64_t[:, ::1] labels
    cdef const int64_t[::1] design_of
    cdef const uint8_t[:, ::1] used
    cdef Input given
    cdef Method method
    cdef double tol
    cdef Py_ssize_t max_iter

    def __init__(self, *, y, v, method, tol, max_iter, labels=None, n_labels=1, designs=None, offsets=None,
                 design_of=None, basis=None, origin=None, used=None, targets=None):
        cdef Input* given = &self.given
        self.y, self.v, self.labels, self.targets = y, v, labels, targets
        self.designs, self.offsets, self.design_of = designs, offsets, design_of
        self.basis, self.origin, self.used = basis, origin, used
        self.method, self.tol, self.max_iter = METHODS.index(method), tol, max_iter
        given.m, given.n_labels = self.y.shape[1], max(n_labels, 1)
        given.y, given.y_stride = &self.y[0, 0], given.m * (self.y.shape[0] > 1)
        given.v, given.v_stride = &self.v[0, 0], given.m * (self.v.shape[0] > 1)
        given.columns = columns_of(1 if designs is None else self.designs.shape[2], self.basis, self.origin)
        if labels is not None:
            given.labels, given.label_stride = &self.labels[0, 0], given.m * (self.labels.shape[0] > 1)
        if designs is not None:
            given.designs, given.design_of = &self.designs[0, 0, 0], &self.design_of[0]
        if offsets is not None:
            given.offsets = &self.offsets[0, 0]
        if used is not None:
            given.used = &self.used[0, 0]

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Workspace w
        self.lay_out(&arena, &w)
        return arena.used

    def cost(self):
        """Roughly the nanoseconds of one fit. Each group's variance takes some thirty searches."""
        n_searches = 30.0 * self.given.n_labels if self.given.labels else 1.0
        return (100.0 + 5 * self.given.m) * (1 + self.given.columns.n_free ** 2) * n_searches

    def step(self):
        """The fits that fill the lanes."""
        return LANES if goes_side_by_side(&self.given) else 1

    def fit_chunk(self, double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Answers answers not None):
        cdef Py_ssize_t width, k = start
        cdef Arena arena = open_arena(work)
        cdef Workspace w
        cdef Input given = self.given
        cdef mask valid
        self.lay_out(&arena, &w)
        check_capacity(&arena)
        given.y_out, given.v_out = &answers.estimates[0, 0], &answers.variances[0, 0]
        with nogil:
            while k < stop and not interrupted(&arena):
                if goes_side_by_side(&given):
                    width = min(<Py_ssize_t> LANES, stop - k)
                    valid = load_side_by_side(&w.sample, &w.reader, &given, k, width)
                else:
                    width = 1
                    valid = load_one(&w.sample, &w.grouping, &w.reader, &given, k)
                self.fit(&w, valid, answers, k, width)
                k += width

    cdef void lay_out(self, Arena* arena, Workspace* w) noexcept nogil:
        cdef Py_ssize_t n_rows = most_rows(&self.given), p = self.given.columns.n_free, n_labels = self.given.n_labels
        w.stop = Stopping(self.tol, self.max_iter, arena)
        w.reader, w.grouping = lay_out_reader(arena, &self.given), lay_out_grouping(arena, n_labels)
        w.sample = lay_out_sample(arena, n_rows, p, self.given.designs == NULL)
        w.form, w.coefficients = lay_out_standard(arena, n_rows, p), lay_out_coefficients(arena, p)
        w.regression = lay_out_regression(arena, n_rows, p, self.method == REML)
        if self.given.labels:
            w.group_search = lay_out_group_search(
                arena, lay_out_groups(arena, &w.sample, &w.regression, w.grouping.parts, n_labels), &w.stop)

    cdef void fit(self, Workspace* w, mask valid, Answers answers, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
        """Fit what is loaded, and write it as the fits [k, k + width)."""
        cdef Sample* s = &w.sample
        cdef Py_ssize_t i, p = s.p
        cdef Reached reached
        standardise(s, &w.form, answers.scale is not None)
        forget_others(&w.regression, p)
        cdef mask enough = less(splat(0), s.df), live = valid & enough & w.form.full_rank, finite
        cdef Slopes at = slopes(s, &w.regression, s.whole, splat(0), True)
        cdef lane typical = s.df / clear_trace(s, &w.regression, splat(0), at, live, False), code, n_terms
        live &= is_finite(at.misfit)
        store_first(&answers.q[k], where(is_finite(at.misfit), at.misfit, splat(NAN)), width)
        store_first(&answers.df[k], s.df, width)
        store_first(&answers.pvalue[k], chi2_sf(at.misfit, where(live, s.df, splat(0))), width)

        if self.given.labels == NULL:
            reached = self.fit_one_variance(w, at, typical, live, answers, k, width)
        elif holds(live, 0):
            reached = self.fit_group_variances(w, get_lane(typical, 0), answers, k)
        else:
            reached.status, reached.deviance, reached.misfit = coded(NOT_CONVERGED), splat(NAN), splat(NAN)

        # In the sample's unit each log(v + t) is short by log(unit), and log |X'W X| is p of those too large.
        n_terms = s.df if self.method == REML else s.count
        store_first(&answers.loglik[k], -0.5 * (reached.deviance + n_terms * (log(2 * M_PI) + vlog(w.form.unit))), width)
        if answers.scale is not None:
            store_first(&answers.scale[k], where(w.form.exact, splat(0), reached.misfit / s.df), width)
        finite = find_coefficients(&w.coefficients, s, &w.form, &w.regression)
        scatter_rows(&answers.coef[k, 0], w.coefficients.coef, p, p, width)
        scatter_rows(&answers.cov[k, 0, 0], w.coefficients.cov, p * p, p * p, width)

        code = where(finite | less(coded(BOUNDARY), reached.status), reached.status, coded(NOT_CONVERGED))
        code = where(enough, where(w.form.full_rank, code, coded(SINGULAR)), coded(TOO_FEW))
        code = where(valid, code, coded(INVALID))
        for i in range(width):
            answers.status[k + i], answers.n[k + i] = <uint8_t> get_lane(code, i), <int64_t> get_lane(s.count, i)

    cdef Reached fit_one_variance(self, Workspace* w, Slopes at, lane typical, mask live, Answers answers,
                                  Py_ssize_t k, Py_ssize_t width) noexcept nogil:
        cdef Py_ssize_t i
        cdef Reached reached
        cdef lane target = w.sample.df, unit = w.form.unit
        if self.targets is not None:
            target = load_first(&self.targets[k], width, self.targets[k])
        cdef Variance v = estimate_variance(&w.sample, &w.regression, self.method, at, typical, target, live, &w.stop)
        # A common effect has no variance, and its I^2 is (Q - df) / Q.
        cdef lane between = moment_estimate(&w.sample, at.misfit, typical) if self.method == COMMON else v.found.t
        store_first(&answers.tau2[k, 0], v.found.t * unit, width)
        store_first(&answers.tau2_se[k, 0], v.se * unit, width)
        store_first(&answers.i2[k, 0], between / (between + typical), width)
        for i in range(width):
            answers.iterations[k + i] = <int64_t> get_lane(v.found.iterations, i)
        reached.deviance, reached.misfit, reached.status = v.deviance, v.misfit, coded(OK)
        if self.method != COMMON:
            reached.status = where(equal(v.found.t, splat(0)), coded(BOUNDARY), coded(OK))
        reached.status = where(v.found.converged & is_finite(v.found.t * unit), reached.status, coded(NOT_CONVERGED))
        return reached

    cdef Reached fit_group_variances(self, Workspace* w, double typical, Answers answers, Py_ssize_t k) noexcept nogil:
        cdef GroupSearch* search = &w.group_search
        cdef Py_ssize_t i, label, n = w.grouping.n
        cdef double t, unit = get_lane(w.form.unit, 0)
        cdef Reached reached
        reached.status = coded(fit_groups(search, n, w.grouping.least))
        reached.deviance, reached.misfit = splat(search.deviance), splat(search.groups.misfit)
        answers.iterations[k] = search.n_sweeps
        fill(&answers.tau2[k, 0], self.given.n_labels, NAN)
        fill(&answers.tau2_se[k, 0], self.given.n_labels, NAN)
        fill(&answers.i2[k, 0], self.given.n_labels, NAN)
        for i in range(n):
            label, t = w.grouping.label[i], search.groups.t[i]
            answers.tau2[k, label], answers.i2[k, label] = t * unit, t / (t + typical)
            answers.tau2_se[k, label] = sqrt(2 * search.covariance[i * n + i]) * unit
        return reached
