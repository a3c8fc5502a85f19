"""Variance components of random intercepts, one whole fit after another.

The parts, each built on those before it:
    square      dense arithmetic on lanes
    rows        a fit's rows in standard form
    pattern     the sparsity of the mixed-model equations
    absorb      sums over the largest factor
    equations   factoring and solving
    terms       traces and quadratic forms
    likelihood  those at given variances, and whether a maximum exists
    search      REML and ML
    moments     Type I ANOVA and MINQUE(0)
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, M_PI, NAN, fabs, frexp, isnan, ldexp, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from common.base cimport *
from linalg.large cimport LargeRoutines
from linalg.dense cimport cholesky, cholesky_invert, cholesky_solve, dot, log_determinant, solve_upper
from common.lanes cimport *

cdef enum:
    MAX_FACTORS = 32
    LARGE_TAIL = 128  # a larger tail goes to LAPACK

cdef enum Method:
    REML
    ML
    ANOVA
    MINQUE

include "reml_square.pxi"
include "reml_rows.pxi"
include "reml_pattern.pxi"
include "reml_absorb.pxi"
include "reml_equations.pxi"
include "reml_terms.pxi"
include "reml_likelihood.pxi"
include "reml_search.pxi"
include "reml_moments.pxi"

MOST_FACTORS = MAX_FACTORS
LARGEST_OWN_TAIL = LARGE_TAIL
METHODS = ("reml", "ml", "anova", "minque")
INFORMATIONS = ("average", "expected", "observed")


cdef class Problem:
    """The input of a call. Fit i has sizes[i] rows, from starts[c, i] on in each column c: y, X, the
    weights, and then the factors. `offset` goes with X.
    """

    cdef const double[::1] y, offset, weights
    cdef const double[:, ::1] x
    cdef const int64_t[::1] sizes
    cdef const int64_t[:, ::1] starts
    cdef const int64_t* labels[MAX_FACTORS]
    cdef object owners
    cdef Py_ssize_t k, n_labels, min_rows, max_iter
    cdef Method method
    cdef Information information
    cdef bint scale_weights
    cdef double tol

    def __init__(self, *, y, x, offset, weights, labels, n_labels, sizes, starts, method, information, scale_weights,
                 min_rows, tol, max_iter):
        cdef const int64_t[::1] codes
        self.y, self.x, self.offset, self.weights, self.sizes, self.starts = y, x, offset, weights, sizes, starts
        self.owners, self.k, self.n_labels = tuple(labels), len(labels), n_labels
        for f, codes in enumerate(self.owners):
            self.labels[f] = &codes[0]
        self.method, self.information = METHODS.index(method), INFORMATIONS.index(information)
        self.scale_weights, self.min_rows, self.tol, self.max_iter = scale_weights, min_rows, tol, max_iter

    def work_size(self, Py_ssize_t n, Py_ssize_t leaves, Py_ssize_t upper, shape=None):
        """For fits up to these sizes: enough to measure them, or with the `shape` so found, to fit them."""
        cdef Arena arena = arena_on(NULL)
        cdef Fit fit
        cdef Reader reader
        cdef Search search
        cdef Neighbours near
        cdef Sizes* size = &fit.model.eq.pattern.size
        size[0] = Sizes(n, self.x.shape[1], self.k, leaves, upper, 0, 0, 0)
        lay_out_reader(&arena, &reader, &fit.units, n, size.p, self.n_labels)
        lay_out_rows(&arena, &fit.rows, n, size.p, size.k)
        lay_out_links(&arena, &fit.model.eq.pattern)
        if shape is None:
            take_indices(&arena, n)
            return arena.used
        size.tail, size.sparse_factors, size.fill = shape
        lay_out_columns(&arena, &fit.model.eq.pattern)
        lay_out_model(&arena, &fit.model)
        lay_out_search(&arena, &fit, &search)
        take_moments(&arena, size.k + 1)
        if self.method == MINQUE:
            lay_out_neighbours(&arena, &near, size)
        if self.method == ANOVA and size.k > 1:  # the two copies of `stacked_form`
            size[0] = Sizes(2 * n, 2 * size.p, size.k, 2 * leaves, 2 * upper, 2 * size.tail, size.sparse_factors,
                            4 * size.fill)
            lay_out_rows(&arena, &fit.rows, size.n, size.p, size.k)
            lay_out_links(&arena, &fit.model.eq.pattern)
            lay_out_columns(&arena, &fit.model.eq.pattern)
            lay_out_model(&arena, &fit.model)
            lay_out_terms(&arena, &fit.now, &fit.model.eq)
        return arena.used

    cdef Status read(self, Py_ssize_t i, Fit* fit, Source* source, Reader* reader, int64_t* n_dropped,
                     int64_t* n_levels) noexcept nogil:
        cdef Py_ssize_t f
        cdef bint valid
        source.size, source.p, source.k = self.sizes[i], self.x.shape[1], self.k
        source.y, source.x = &self.y[self.starts[0, i]], &self.x[0, 0] + self.starts[1, i] * source.p
        source.offset = &self.offset[self.starts[1, i]] if self.offset is not None else NULL
        source.weight = &self.weights[self.starts[2, i]] if self.weights is not None else NULL
        for f in range(self.k):
            source.label[f] = self.labels[f] + self.starts[3 + f, i]
        lay_out_reader(fit.arena, reader, &fit.units, source.size, source.p, self.n_labels)
        lay_out_rows(fit.arena, &fit.rows, source.size, source.p, self.k)
        valid = select_rows(source, &fit.rows, reader.kept, n_dropped)
        order_factors(source, reader, &fit.rows, n_levels)
        if not valid:
            return INVALID
        return TOO_FEW if fit.rows.n <= source.p or fit.rows.n < self.min_rows else OK


cdef class Answers:
    """The output of a call. Factor f's effects in fit i, and their labels, start at effect_starts[i, f]."""

    cdef double[:, ::1] coef, variance
    cdef double[:, :, ::1] cov, variance_cov
    cdef double[::1] loglik, effects
    cdef int64_t[::1] n, n_dropped, iterations, effect_labels
    cdef int64_t[:, ::1] n_levels
    cdef const int64_t[:, ::1] effect_starts
    cdef uint8_t[::1] status

    def __init__(self, *, coef, cov, variance, variance_cov, loglik, n, n_dropped, n_levels, iterations, effects,
                 effect_labels, effect_starts, status):
        self.coef, self.cov, self.variance, self.variance_cov = coef, cov, variance, variance_cov
        self.loglik, self.n, self.n_dropped, self.n_levels = loglik, n, n_dropped, n_levels
        self.effects, self.effect_labels, self.effect_starts = effects, effect_labels, effect_starts
        self.iterations, self.status = iterations, status


cdef double* lay_out_search(Arena* arena, Fit* fit, Search* search) noexcept nogil:
    """Returns room for the covariance of the variances."""
    cdef Py_ssize_t width = fit.model.eq.pattern.size.k + 1
    lay_out_terms(arena, &fit.now, &fit.model.eq)
    lay_out_terms(arena, &fit.trial, &fit.model.eq)
    lay_out_terms(arena, &fit.spare, &fit.model.eq)
    lay_out_terms(arena, &fit.best, &fit.model.eq)
    search.information, search.factor = take_doubles(arena, width * width), take_doubles(arena, width * width)
    return take_doubles(arena, width * width)


def measure_chunk(Problem problem, const int64_t[::1] fits, int64_t[:, ::1] shapes, double[::1] work,
                  Py_ssize_t start, Py_ssize_t stop):
    """The tail, the sparse factors and the fill of the listed fits."""
    cdef Py_ssize_t i, f
    cdef Arena arena
    cdef Fit fit
    cdef Source source
    cdef Reader reader
    cdef int64_t n_dropped
    cdef int64_t n_levels[MAX_FACTORS]
    cdef Sizes* size = &fit.model.eq.pattern.size
    fit.arena = &arena
    with nogil:
        for i in range(start, stop):
            arena = arena_on(&work[0])
            size.tail = size.sparse_factors = size.fill = 0
            source.in_use[0] = take_indices(&arena, problem.sizes[fits[i]])
            for f in range(problem.k):
                source.in_use[f] = source.in_use[0]
            if problem.read(fits[i], &fit, &source, &reader, &n_dropped, n_levels) == OK:
                plan(&arena, &fit.model.eq.pattern, &fit.rows, 0)
            shapes[fits[i], 0], shapes[fits[i], 1], shapes[fits[i], 2] = size.tail, size.sparse_factors, size.fill


def fit_chunk(Problem problem, Answers answers, const int64_t[::1] fits, routines, double[::1] work,
              Py_ssize_t start, Py_ssize_t stop):
    """Fit the listed fits. `routines` is the capsule of blas.pyx, or None if no tail is large."""
    cdef Py_ssize_t i
    cdef Arena arena
    cdef const LargeRoutines* large = NULL
    if routines is not None:
        large = <LargeRoutines*> PyCapsule_GetPointer(routines, "LargeRoutines")
    with nogil:
        for i in range(start, stop):
            arena = arena_on(&work[0])
            answers.status[fits[i]] = fit_one(problem, answers, fits[i], &arena, large)


cdef Status fit_one(Problem problem, Answers answers, Py_ssize_t i, Arena* arena,
                    const LargeRoutines* large) noexcept nogil:
    cdef Fit fit
    cdef Source source
    cdef Reader reader
    cdef Search search
    cdef Status status
    cdef double* cov
    cdef Py_ssize_t f
    fit.arena, fit.restricted, fit.saturated, fit.exact = arena, problem.method != ML, False, True
    search.tol, search.max_iter, search.iterations, search.deviance = problem.tol, problem.max_iter, 0, INFINITY
    for f in range(problem.k):
        source.in_use[f] = &answers.effect_labels[answers.effect_starts[i, f]]
    status = problem.read(i, &fit, &source, &reader, &answers.n_dropped[i], &answers.n_levels[i, 0])
    answers.n[i] = fit.rows.n
    if status != OK:
        return status
    status = standardise(&fit.rows, &reader, &fit.units)
    if status == SINGULAR or status == INVALID:
        return status
    plan(arena, &fit.model.eq.pattern, &fit.rows, 0)
    build_model(arena, &fit.model, large)
    cov = lay_out_search(arena, &fit, &search)
    if status == UNDEFINED:
        return UNDEFINED if is_identified(&fit, &fit.spare, search.factor) else SINGULAR
    if problem.method == ANOVA:
        status = fit_anova(&fit, search.variance, cov)
    elif problem.method == MINQUE:
        status = fit_minque(&fit, search.variance, cov)
    else:
        status = maximise(&fit, &search)
        answers.iterations[i] = search.iterations
        if status == OK and not invert_information(&fit, &search, problem.information, cov):
            status = NOT_CONVERGED
    if status != OK:
        return status
    report_effects(answers, i, &fit, &search)
    return report_variances(problem, answers, i, &fit, &search, cov)


cdef void report_effects(Answers answers, Py_ssize_t i, Fit* fit, const Search* search) noexcept nogil:
    cdef Py_ssize_t f, j, m, p = fit.rows.p
    cdef const Units* units = &fit.units
    cdef const double* effects = fit.now.effects
    cdef double* out
    cdef double* cov = &answers.cov[0, 0, 0] + i * p * p
    for f in range(fit.rows.k):
        out = &answers.effects[answers.effect_starts[i, fit.rows.given[f]]]
        for j in range(fit.rows.count[f] if search.variance[f] > 0 else 0):
            out[j] = units.response * effects[first_effect(&fit.model.eq, f) + j]
    out = &answers.coef[0, 0] + i * p
    for j in range(p):
        out[j] = units.projection[j] + units.response * effects[first_fixed(&fit.model.eq) + j]
    solve_upper(units.factor, p, out)
    for j in range(p):
        solve_upper(units.factor, p, fit.now.cov + j * p)
    for j in range(p):
        for m in range(p):
            cov[j * p + m] = fit.now.cov[m * p + j] * units.response * units.response
        solve_upper(units.factor, p, cov + j * p)
        for m in range(j):
            cov[m * p + j] = cov[j * p + m]


cdef Status report_variances(Problem problem, Answers answers, Py_ssize_t i, Fit* fit, const Search* search,
                             const double* cov) noexcept nogil:
    cdef Py_ssize_t f, g, k = fit.rows.k
    cdef Py_ssize_t place[MAX_FACTORS + 1]
    cdef double unit[MAX_FACTORS + 1]
    cdef Status status = OK
    cdef double deviance = search.deviance - fit.units.log_weights
    deviance += degrees(fit) * (log(2 * M_PI) + 2 * log(fit.units.response))
    if fit.restricted:
        deviance += log_determinant(fit.units.factor, fit.rows.p)
    answers.loglik[i] = -deviance / 2 if problem.method <= ML else NAN
    for f in range(k + 1):
        place[f], unit[f] = fit.rows.given[f] if f < k else problem.k, fit.units.response * fit.units.response
    if not problem.scale_weights:
        unit[k] *= fit.units.weight
    fill(&answers.variance[i, 0], problem.k + 1, 0)
    fill(&answers.variance_cov[i, 0, 0], (problem.k + 1) * (problem.k + 1), NAN)
    for f in range(k + 1):
        answers.variance[i, place[f]] = search.variance[f] * unit[f]
        if search.variance[f] and not 0 < fabs(answers.variance[i, place[f]]) < INFINITY:
            return UNDEFINED  # no double holds it
        if search.variance[f] == 0 and problem.method <= ML:
            status = BOUNDARY
        for g in range(k + 1):
            answers.variance_cov[i, place[f], place[g]] = cov[f * (k + 1) + g] * (unit[f] * unit[g])
    return status
