"""Variance components, one whole fit after another.

`fit.pxd` takes a fit through its parts: `reading` and `standard_form` give a design, `model` holds the stages of
the mixed-model equations, and `search`, `type_one` or `minque` estimates the variances. This file sizes the fits
of a call, and puts their estimates in the caller's order and units.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, M_PI, NAN, fabs, log
from libc.stdint cimport int64_t, uint8_t

import numpy as np

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.runs cimport copy, fill
from common.status cimport BOUNDARY, OK, UNDEFINED, Status
from linalg.dense cimport log_determinant
from linalg.large cimport LargeRoutines
from linalg.padded cimport LARGEST_OWN
from mixed.design cimport MAX_COMPONENTS, MAX_VARIANCES, Design
from mixed.fit cimport ANOVA, Fit, Options, has_likelihood, lay_out_estimation, lay_out_rows, run_fit
from mixed.likelihood cimport degrees
from mixed.pattern cimport Sizes, lay_out_coupling, lay_out_fill, plan
from mixed.reading cimport Source, read_levels, select_rows, span_of_codes
from mixed.standard_form cimport restore_coef, restore_cov
from mixed.type_one cimport count_stacked
from rows.constraints cimport Columns, columns_of, expand_matrix, expand_vector, use_columns
from rows.fingerprint cimport N_FIGURES
from rows.reader cimport Observations

MOST_COMPONENTS = MAX_COMPONENTS
FINGERPRINT_SIZE = N_FIGURES
METHODS = ("reml", "ml", "anova", "minque")
INFORMATIONS = ("average", "expected", "observed")


cdef extern from *:
    # Rough nanoseconds: to measure a fit, per row and component; to fit it, per row and per cube of its dense block.
    const double MEASURING_COST "15.0"
    const double ROW_COST "150.0"
    const double CUBE_COST "0.3"
    # A pass with a fit longer than this is costed by that fit, so that its caller stays free to notice Ctrl-C.
    const double LONG_FIT "1e8"


cdef class Problem:
    """The input of a call. `y`, `x`, `offset`, `weights` and each of `labels` is a pair: values, and the row of them
    at which each fit starts. Fit i has sizes[i] rows. A component's labels are below its `n_labels`, or -1 if
    missing, and its `values`, if it is a slope, are laid out as they are.
    """

    cdef const double[::1] y, offset, weights
    cdef const double[:, ::1] x
    cdef const int64_t[::1] sizes, y_starts, x_starts, offset_starts, weight_starts
    cdef const uint8_t[:, ::1] used
    cdef const int64_t* labels[MAX_COMPONENTS]
    cdef const int64_t* label_starts[MAX_COMPONENTS]
    cdef const double* values[MAX_COMPONENTS]
    cdef Py_ssize_t n_labels[MAX_COMPONENTS]
    cdef object owners  # of what those point to
    cdef Py_ssize_t k, most_labels
    cdef Columns columns
    cdef Options options
    cdef bint scale_weights

    def __init__(self, *, sizes, y, x, offset, weights, labels, n_labels, basis, origin, used, method, information,
                 satterthwaite, scale_weights, min_rows, tol, max_iter, values=None, extra_starts=0):
        cdef const int64_t[::1] codes, starts
        cdef const double[::1] column
        self.sizes, self.used = sizes, used
        self.y, self.y_starts = y
        self.x, self.x_starts = x
        self.offset, self.offset_starts = offset or (None, None)
        self.weights, self.weight_starts = weights or (None, None)
        self.k, self.most_labels, self.scale_weights = len(labels), max(n_labels), scale_weights
        self.owners = tuple(labels), tuple(values or ()), basis, origin
        self.columns = columns_of(self.x.shape[1], basis, origin)
        self.options = Options(method=METHODS.index(method), information=INFORMATIONS.index(information),
                               satterthwaite=satterthwaite, min_rows=min_rows, max_iter=max_iter,
                               extra_starts=extra_starts, tol=tol)
        if self.k > MAX_COMPONENTS or ((values or satterthwaite) and not has_likelihood(&self.options)):
            raise ValueError("too many components, or a moment method with what needs a likelihood")
        for f, (codes, starts) in enumerate(labels):
            self.labels[f], self.label_starts[f], self.n_labels[f] = &codes[0], &starts[0], n_labels[f]
        for f, column in enumerate(values or ()):
            if column is not None:
                self.values[f] = &column[0]

    cdef void locate(self, Py_ssize_t i, Source* source) noexcept nogil:
        cdef Py_ssize_t f
        source.k = self.k
        source.rows = Observations(n=self.sizes[i], n_columns=self.x.shape[1], x=&self.x[self.x_starts[i], 0],
                                   y=&self.y[self.y_starts[i]], offset=NULL, weight=NULL, trials=NULL)
        if self.offset is not None:
            source.rows.offset = &self.offset[self.offset_starts[i]]
        if self.weights is not None:
            source.rows.weight = &self.weights[self.weight_starts[i]]
        for f in range(self.k):
            source.labels[f] = self.labels[f] + self.label_starts[f][i]
            source.values[f] = self.values[f] + self.label_starts[f][i] if self.values[f] else NULL

    cdef Py_ssize_t most_levels(self, Py_ssize_t i, Py_ssize_t f) noexcept nogil:
        """Where there are many labels, each fit may have a range of its own."""
        if self.n_labels[f] <= self.sizes[i]:
            return self.n_labels[f]
        return min(self.sizes[i], span_of_codes(self.labels[f] + self.label_starts[f][i], self.sizes[i]))

    cdef bint choose_columns(self, Py_ssize_t i, Columns* columns) noexcept nogil:
        if self.used is None:
            return use_columns(columns, NULL)
        return use_columns(columns, &self.used[i, 0])

    cdef void begin(self, Arena* arena, Fit* fit, Py_ssize_t n) noexcept nogil:
        cdef Source source
        self.locate(0, &source)
        fit.options, fit.large = self.options, NULL
        lay_out_rows(arena, fit, &source, self.columns, n, self.most_labels)

    cdef Py_ssize_t copies(self) noexcept nogil:
        """Of its rows, that a fit may stack."""
        return 2 if self.options.method == ANOVA and self.k > 1 else 1


cdef class Pass:
    """Fits that run together, with the doubles of workspace and the nanoseconds that one of them takes."""

    cdef const int64_t[::1] fits
    cdef Sizes most
    cdef readonly Py_ssize_t n_fits, work
    cdef readonly double cost


cdef class Schedule:
    """Bounds on the sizes of each fit. Those that the bounds do not show to be small are measured first.

    Component f's effects in fit i start at effect_starts[i, f], of `n_effects` in all.
    """

    cdef Problem problem
    cdef object memory
    cdef Sizes* sizes
    cdef readonly object effect_starts
    cdef readonly Py_ssize_t n_effects, copies

    def __init__(self, Problem problem):
        cdef Py_ssize_t i, f, levels, total, n_fits = problem.sizes.shape[0], k = problem.k
        self.problem, self.copies = problem, problem.copies()
        self.memory, self.effect_starts = np.empty(n_fits * sizeof(Sizes), np.uint8), np.empty((n_fits, k), np.int64)
        cdef uint8_t[::1] memory = self.memory
        cdef int64_t[:, ::1] effect_starts = self.effect_starts
        cdef Sizes* size
        self.sizes = <Sizes*> &memory[0]
        for i in range(n_fits):
            size, total = self.sizes + i, 0
            size.n, size.p, size.k, size.absorbed = problem.sizes[i], problem.columns.n_free, k, 0
            for f in range(k):
                levels = problem.most_levels(i, f)
                effect_starts[i, f] = self.n_effects + total
                size.absorbed, total = max(size.absorbed, levels), total + levels
            self.n_effects += total
            size.retained = size.dense = total - size.absorbed + size.p
            size.sparse_components, size.fill = k, size.retained * (size.retained + 1) // 2

    def largest_block(self):
        """Of any fit, in effects."""
        cdef Py_ssize_t i, most = 0
        for i in range(self.problem.sizes.shape[0]):
            most = max(most, self.sizes[i].dense)
        return most

    def measuring(self):
        return self.gather(large=True, fitting=False)

    def fitting(self, *, bint large):
        """Large fits need the routines of blas.pyx."""
        return self.gather(large, fitting=True)

    cdef Pass gather(self, bint large, bint fitting):
        cdef Pass run = Pass()
        cdef int64_t[::1] fits = np.empty(self.problem.sizes.shape[0], np.int64)
        cdef Py_ssize_t i
        cdef const Sizes* size
        cdef double block, cost, longest = 0
        for i in range(fits.shape[0]):
            size = self.sizes + i
            block = self.copies * size.dense
            if (block > LARGEST_OWN) != large:
                continue
            fits[run.n_fits] = i
            run.n_fits += 1
            widen(&run.most, size)
            cost = ROW_COST * size.n + CUBE_COST * block ** 3 if fitting else MEASURING_COST * size.k * size.n
            run.cost, longest = run.cost + cost, max(longest, cost)
        if run.n_fits:
            run.fits, run.work = fits, work_size(self.problem, &run.most, fitting)
            run.cost = longest if longest > LONG_FIT else run.cost / run.n_fits
        return run


cdef void widen(Sizes* most, const Sizes* size) noexcept nogil:
    most.n, most.p, most.k = max(most.n, size.n), max(most.p, size.p), max(most.k, size.k)
    most.absorbed, most.retained = max(most.absorbed, size.absorbed), max(most.retained, size.retained)
    most.dense, most.fill = max(most.dense, size.dense), max(most.fill, size.fill)
    most.sparse_components = max(most.sparse_components, size.sparse_components)


cdef Py_ssize_t work_size(Problem problem, const Sizes* most, bint fitting) noexcept nogil:
    cdef Arena arena = counting_arena()
    cdef Fit fit
    problem.begin(&arena, &fit, most.n)
    fit.model.pattern.size = most[0]
    lay_out_coupling(&arena, &fit.model.pattern)
    if fitting:
        lay_out_fill(&arena, &fit.model.pattern)
        lay_out_estimation(&arena, &fit)
        if problem.copies() > 1:
            count_stacked(&arena, most[0])
    return arena.used


def measure_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Schedule schedule, Pass run):
    """Replace the bounds of these fits by their sizes."""
    cdef Problem problem = schedule.problem
    cdef Arena arena = open_arena(work)
    cdef Fit fit
    cdef Source source
    cdef Py_ssize_t place, i
    with nogil:
        problem.begin(&arena, &fit, run.most.n)
        check_capacity(&arena)
        for place in range(start, stop):
            i, arena.used = run.fits[place], fit.rows_end
            problem.locate(i, &source)
            problem.choose_columns(i, &fit.reader.columns)
            select_rows(&fit.reader, &source, &fit.model.design)
            read_levels(&fit.reader, &source, &fit.model.design)
            plan(&arena, &fit.model.pattern, &fit.model.design, 0)
            check_capacity(&arena)
            schedule.sizes[i] = fit.model.pattern.size
            schedule.sizes[i].n = source.rows.n


cdef class Answers:
    """The output of a call. `effects` start as zeros, and `effect_labels` says whose each is. ML has a `fingerprint`.

    A SINGULAR fit may name a `confounded` variance; elsewhere that is -1. Satterthwaite's `cov_gradient` and
    `parameter_cov` are over the variances in units of their own, and zero for any that is held or left out.
    """

    cdef double[:, ::1] coef, variance, fingerprint
    cdef double[:, :, ::1] cov, variance_cov, parameter_cov
    cdef double[:, :, :, ::1] cov_gradient
    cdef double[::1] loglik, effects
    cdef int64_t[::1] n, n_dropped, iterations, effect_labels, confounded
    cdef int64_t[:, ::1] n_levels
    cdef const int64_t[:, ::1] effect_starts
    cdef uint8_t[::1] status

    def __init__(self, *, coef, cov, variance, variance_cov, loglik, n, n_dropped, n_levels, iterations, effects,
                 effect_labels, effect_starts, confounded, status, fingerprint=None, cov_gradient=None,
                 parameter_cov=None):
        self.coef, self.cov, self.variance, self.variance_cov = coef, cov, variance, variance_cov
        self.loglik, self.n, self.n_dropped, self.n_levels = loglik, n, n_dropped, n_levels
        self.effects, self.effect_labels, self.effect_starts = effects, effect_labels, effect_starts
        self.iterations, self.confounded, self.status = iterations, confounded, status
        self.fingerprint, self.cov_gradient, self.parameter_cov = fingerprint, cov_gradient, parameter_cov


def fit_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem, Answers answers, Pass run,
              routines):
    """`routines` is the capsule of blas.pyx, or None if the fits are not large."""
    cdef Arena arena = open_arena(work)
    cdef Fit fit
    cdef Source source
    cdef Status status
    cdef Py_ssize_t place, i
    problem.begin(&arena, &fit, run.most.n)
    check_capacity(&arena)
    if routines is not None:
        fit.large = <LargeRoutines*> PyCapsule_GetPointer(routines, "LargeRoutines")
    with nogil:
        for place in range(start, stop):
            i = run.fits[place]
            problem.locate(i, &source)
            status = run_fit(&fit, &source, problem.choose_columns(i, &fit.reader.columns))
            check_capacity(&arena)
            report_rows(answers, i, &fit, problem.k)
            if status == OK:
                report_effects(answers, i, &fit)
                status = report_variances(answers, i, &fit, problem.k, problem.scale_weights)
                if fit.reader.wants_fingerprint:
                    copy(&answers.fingerprint[i, 0], fit.reader.fingerprint, N_FIGURES)
                if fit.options.satterthwaite:
                    report_satterthwaite(answers, i, &fit, problem.k)
            answers.status[i] = status


cdef inline Py_ssize_t given_place(const Design* design, Py_ssize_t f, Py_ssize_t n_given) noexcept nogil:
    """Of a variance. The residual's is last."""
    return design.random[f].given if f < design.k else n_given


cdef void report_rows(Answers answers, Py_ssize_t i, const Fit* fit, Py_ssize_t n_given) noexcept nogil:
    """What a fit that failed has too."""
    cdef Py_ssize_t f, j, confounded = fit.estimate.confounded
    cdef int64_t* labels
    answers.n[i], answers.n_dropped[i] = fit.model.design.n, fit.reader.n_dropped
    answers.iterations[i] = fit.estimate.iterations
    answers.confounded[i] = given_place(&fit.model.design, confounded, n_given) if confounded >= 0 else -1
    for f in range(n_given):
        answers.n_levels[i, f], labels = fit.reader.n_levels[f], &answers.effect_labels[answers.effect_starts[i, f]]
        for j in range(fit.reader.n_levels[f]):
            labels[j] = fit.reader.label_of[f][j]


cdef void report_effects(Answers answers, Py_ssize_t i, const Fit* fit) noexcept nogil:
    cdef const Design* design = &fit.model.design
    cdef const double* effects = fit.estimate.at.effects
    cdef Py_ssize_t f, j
    cdef double* out
    cdef double unit
    for f in range(design.k):
        out = &answers.effects[answers.effect_starts[i, design.random[f].given]]
        unit = fit.units.response / fit.units.value[f]
        for j in range(design.random[f].n_levels if fit.estimate.variance[f] > 0 else 0):
            out[j] = unit * effects[fit.model.pattern.first[f] + j]
    restore_coef(&fit.units, effects + fit.model.pattern.first_fixed, &answers.coef[i, 0])
    restore_cov(&fit.units, fit.estimate.at.cov, &answers.cov[i, 0, 0])
    expand_vector(&fit.reader.columns, &answers.coef[i, 0])
    expand_matrix(&fit.reader.columns, &answers.cov[i, 0, 0])


cdef Status report_variances(Answers answers, Py_ssize_t i, const Fit* fit, Py_ssize_t n_given,
                             bint scale_weights) noexcept nogil:
    cdef const Design* design = &fit.model.design
    cdef const double* variance = fit.estimate.variance
    cdef Py_ssize_t f, g, place, k = design.k
    cdef double unit[MAX_VARIANCES]
    cdef Status status = OK
    cdef double deviance = fit.estimate.deviance - fit.units.log_weights
    deviance += degrees(&fit.likelihood) * (log(2 * M_PI) + 2 * log(fit.units.response))
    if fit.likelihood.restricted:
        deviance += log_determinant(fit.units.factor, design.p)
    answers.loglik[i] = -deviance / 2
    for f in range(k):
        unit[f] = (fit.units.response / fit.units.value[f]) ** 2
    unit[k] = fit.units.response * fit.units.response * (1 if scale_weights else fit.units.weight)
    fill(&answers.variance[i, 0], n_given + 1, 0)
    fill(&answers.variance_cov[i, 0, 0], (n_given + 1) * (n_given + 1), NAN)
    for f in range(k + 1):
        place = given_place(design, f, n_given)
        answers.variance[i, place] = variance[f] * unit[f]
        if variance[f] and not 0 < fabs(answers.variance[i, place]) < INFINITY:
            return UNDEFINED  # no double holds it
        if variance[f] == 0 and has_likelihood(&fit.options):
            status = BOUNDARY
        for g in range(k + 1):
            answers.variance_cov[i, place, given_place(design, g, n_given)] = (
                fit.estimate.variance_cov[f * (k + 1) + g] * (unit[f] * unit[g])
            )
    return status


cdef void report_satterthwaite(Answers answers, Py_ssize_t i, const Fit* fit, Py_ssize_t n_given) noexcept nogil:
    cdef const Design* design = &fit.model.design
    cdef Py_ssize_t f, g, place, width = design.k + 1, n_free = fit.reader.columns.n_free
    cdef double* gradient
    fill(&answers.cov_gradient[i, 0, 0, 0], (n_given + 1) * n_free * n_free, 0)
    fill(&answers.parameter_cov[i, 0, 0], (n_given + 1) * (n_given + 1), 0)
    for f in range(width):
        place = given_place(design, f, n_given)
        gradient = &answers.cov_gradient[i, place, 0, 0]
        restore_cov(&fit.units, fit.estimate.cov_gradient + f * design.p * design.p, gradient)
        expand_matrix(&fit.reader.columns, gradient)
        for g in range(width):
            answers.parameter_cov[i, place, given_place(design, g, n_given)] = fit.estimate.observed_cov[f * width + g]
