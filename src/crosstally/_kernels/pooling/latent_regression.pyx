"""Regression on the true values behind estimates with known variances. `true_values.pxd` has the method."""

from libc.math cimport INFINITY, M_PI, isfinite, isnan, log
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, interrupted, open_arena
from common.lanes cimport (
    LANES, at_most, equal, first_lanes, gather_rows, get_lane, is_finite, lane, lanes_dot, less, mask, scatter_rows,
    splat, store_first, vlog, where,
)
from common.status cimport BOUNDARY, INVALID, NOT_CONVERGED, OK, SINGULAR, TOO_FEW
from optim.starts cimport OTHER_DEVIANCE
from pooling.likelihood cimport Regression, Slopes, deviance, forget_others, lay_out_regression, slopes
from pooling.reading cimport (
    Grouping, Input, Reader, goes_side_by_side, lay_out_grouping, lay_out_reader, load_one, load_side_by_side, most_rows,
    put,
)
from pooling.report cimport Coefficients, coded, find_coefficients, lay_out_coefficients, restore_columns
from pooling.sample cimport Sample, Standard, lay_out_sample, lay_out_standard, standardise
from pooling.search cimport Found, Stopping, highest_maximum
from pooling.true_values cimport (
    Given, Outcome, Structure, combine_parts, find_drift, find_structure, lay_out_given, lay_out_outcome,
    outcome_loglik, regress_outcome,
)
from rows.constraints cimport columns_of

CAUSES = ("design", "outcome", "tau2")  # of a SINGULAR fit, in the order of Cause


cdef enum Cause:
    COLLINEAR_DESIGN
    EXACT_OUTCOME
    NO_TAU2


cdef struct Workspace:
    Stopping stop
    Reader reader
    Grouping grouping
    Sample sample
    Standard form
    Regression regression
    Outcome outcome
    Given given
    Coefficients coefficients


cdef class Answers:
    """The output of a call, with a row per fit. `mean_true` is the mean of X g over its units."""

    cdef double[:, ::1] estimates, variances, coef
    cdef double[:, :, ::1] cov
    cdef double[::1] tau2, scale, loglik, mean_true
    cdef int64_t[::1] n, iterations
    cdef uint8_t[::1] status, cause

    def __init__(self, *, estimates, variances, coef, cov, tau2, scale, loglik, mean_true, n, iterations, status, cause):
        self.estimates, self.variances, self.coef, self.cov = estimates, variances, coef, cov
        self.tau2, self.scale, self.loglik, self.mean_true = tau2, scale, loglik, mean_true
        self.n, self.iterations, self.status, self.cause = n, iterations, status, cause


cdef class Problem:
    """The input of a call, as in pooling.pyx. `outcome` is laid out as `y` is, and `y` is NaN wherever it is."""

    cdef const double[:, ::1] outcome, y, v
    cdef const double[:, :, ::1] designs
    cdef const int64_t[::1] design_of
    cdef const uint8_t[:, ::1] used
    cdef Input given
    cdef double tol
    cdef Py_ssize_t max_iter, outcome_stride

    def __init__(self, *, outcome, y, v, designs, design_of, used, tol, max_iter):
        cdef Input* given = &self.given
        self.outcome, self.y, self.v, self.tol, self.max_iter = outcome, y, v, tol, max_iter
        self.designs, self.design_of, self.used = designs, design_of, used
        given.m, given.n_labels = self.y.shape[1], 1
        given.y, given.y_stride = &self.y[0, 0], given.m * (self.y.shape[0] > 1)
        given.v, given.v_stride = &self.v[0, 0], given.m * (self.v.shape[0] > 1)
        self.outcome_stride = given.m * (self.outcome.shape[0] > 1)
        given.columns = columns_of(1 if designs is None else self.designs.shape[2], None, None)
        if designs is not None:
            given.designs, given.design_of = &self.designs[0, 0, 0], &self.design_of[0]
        if used is not None:
            given.used = &self.used[0, 0]

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Workspace w
        self.lay_out(&arena, &w)
        return arena.used

    def cost(self):
        """Roughly the nanoseconds of one fit."""
        return (100.0 + 5 * self.given.m) * (1 + self.given.columns.n_free) ** 2

    def step(self):
        """The fits that fill the lanes."""
        return LANES if goes_side_by_side(&self.given) else 1

    def fit_chunk(self, double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Answers answers not None):
        cdef Py_ssize_t width, k = start
        cdef Arena arena = open_arena(work)
        cdef Workspace w
        cdef Input given = self.given
        self.lay_out(&arena, &w)
        check_capacity(&arena)
        given.y_out, given.v_out = &answers.estimates[0, 0], &answers.variances[0, 0]
        with nogil:
            while k < stop and not interrupted(&arena):
                width = min(<Py_ssize_t> LANES, stop - k) if goes_side_by_side(&given) else 1
                fit(&w, self.load(&w, &given, k, width), answers, k, width)
                k += width

    cdef void lay_out(self, Arena* arena, Workspace* w) noexcept nogil:
        cdef Py_ssize_t n_rows = most_rows(&self.given), width = self.given.columns.n_free + 1
        w.stop = Stopping(self.tol, self.max_iter, arena)
        w.reader, w.grouping = lay_out_reader(arena, &self.given), lay_out_grouping(arena, 1)
        w.sample, w.form = lay_out_sample(arena, n_rows, width, False), lay_out_standard(arena, n_rows, width)
        w.regression = lay_out_regression(arena, n_rows, width, False)
        w.coefficients = lay_out_coefficients(arena, width)
        lay_out_outcome(arena, &w.outcome, width)
        lay_out_given(arena, &w.given, width)

    cdef mask load(self, Workspace* w, const Input* given, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
        """The samples [k, k + width), with the outcome as a last column. Says which are valid."""
        cdef Sample* s = &w.sample
        cdef Py_ssize_t i, place = 0, p = given.columns.n_free
        cdef const double* outcome = &self.outcome[0, 0] + k * self.outcome_stride
        cdef lane* column = s.x + p * s.stride
        cdef mask valid
        s.p, s.plain = p, given.designs == NULL
        if goes_side_by_side(given):
            valid = load_side_by_side(s, &w.reader, given, k, width)
            gather_rows(column, outcome, self.outcome_stride, given.m, width)
            for i in range(given.m):
                column[i] = where(less(s.v[i], splat(INFINITY)), column[i], splat(0))
                valid &= is_finite(column[i])
        else:
            valid = load_one(s, &w.grouping, &w.reader, given, k)
            column[max(s.whole.last - 1, 0)] = splat(0)
            for i in range(given.m):
                if not isnan(given.y_out[k * given.m + i]):
                    put(s, column, place, outcome[i])
                    place += 1
                    valid &= first_lanes(LANES if isfinite(outcome[i]) else 0)
        s.p, s.plain, s.in_use[p], s.df = p + 1, False, splat(1), s.df - 1.0
        return valid


cdef void fit(Workspace* w, mask valid, Answers answers, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
    """Fit what is loaded, and write it as the fits [k, k + width)."""
    cdef Sample* s = &w.sample
    cdef Regression* r = &w.regression
    cdef Py_ssize_t i, p = s.p - 1
    regress_outcome(&w.outcome, s)
    standardise(s, &w.form, False)
    forget_others(r, s.p)
    cdef mask enough = less(splat(0), s.df), full_rank = w.outcome.full_rank & w.outcome.varies & w.form.full_rank
    cdef Slopes at = slopes(s, r, s.whole, splat(0), False)
    cdef Found found = highest_maximum(s, r, s.whole, at, valid & enough & full_rank & is_finite(at.misfit), &w.stop)
    at = slopes(s, r, s.whole, found.t, False)
    cdef lane loglik = -0.5 * (deviance(s, r, s.whole, found.t, &at) + s.count * (log(2 * M_PI) + vlog(w.form.unit)))
    cdef mask fitted = found.converged & find_coefficients(&w.given.fit, s, &w.form, r)
    find_drift(&w.given, s, &w.form, r, found.t, &at)
    cdef Structure structure = find_structure(&w.outcome, &w.given, p)
    combine_parts(&w.coefficients, &w.outcome, &w.given, &structure, s)
    cdef mask finite = restore_columns(&w.coefficients, s, w.outcome.basis.factor)

    store_first(&answers.loglik[k], loglik + outcome_loglik(&w.outcome, s), width)
    store_first(&answers.tau2[k], structure.tau2, width)
    store_first(&answers.scale[k], structure.scale, width)
    store_first(&answers.mean_true[k], lanes_dot(w.outcome.column_means, w.given.fit.coef, p), width)
    scatter_rows(&answers.coef[k, 0], w.coefficients.coef, s.p, s.p, width)
    scatter_rows(&answers.cov[k, 0, 0], w.coefficients.cov, s.p * s.p, s.p * s.p, width)

    # On the boundary, the deviance at tau2 = 0, where any b fits as well, is higher by the slope's z squared.
    cdef lane slope = w.given.fit.coef[p]
    cdef mask boundary = equal(found.t, splat(0))
    cdef mask no_tau2 = fitted & boundary & at_most(slope * slope, OTHER_DEVIANCE * w.given.fit.cov[p * s.p + p])
    cdef lane code = where(fitted & finite, where(boundary, coded(BOUNDARY), coded(OK)), coded(NOT_CONVERGED))
    cdef lane cause = where(w.outcome.full_rank & ~w.outcome.varies, splat(<int> EXACT_OUTCOME),
                            where(no_tau2, splat(<int> NO_TAU2), splat(<int> COLLINEAR_DESIGN)))
    code = where(enough, where(full_rank & ~no_tau2, code, coded(SINGULAR)), coded(TOO_FEW))
    code = where(valid, code, coded(INVALID))
    for i in range(width):
        answers.status[k + i], answers.cause[k + i] = <uint8_t> get_lane(code, i), <uint8_t> get_lane(cause, i)
        answers.n[k + i] = <int64_t> get_lane(s.count, i)
        answers.iterations[k + i] = <int64_t> get_lane(found.iterations, i)
