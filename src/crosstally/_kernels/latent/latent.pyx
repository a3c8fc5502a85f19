"""Latent class models, one whole fit after another.

The parts, each built on those before it:
    patterns    a fit's distinct patterns of answers
    parameters  the probabilities, free and fixed
    likelihood  its value, gradient and EM step, on lanes
    lbfgs       quasi-Newton directions
    annealing   holding the classes together at first
    climb       from many starts to their maxima
    starts      where the climbs begin: at random, or from the best point so far
    search      the highest maximum
    report      posteriors and fitted counts
"""

from libc.math cimport isnan
from libc.stdint cimport int32_t, int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.status cimport BOUNDARY, INVALID, SINGULAR, TOO_FEW, Status
from latent.likelihood cimport Model
from latent.parameters cimport lay_out_parameters, list_free
from latent.patterns cimport Items, Tally, count_cells, lay_out_patterns, lay_out_tally, list_cells, merge_subjects
from latent.report cimport Report, lay_out_report, report_classes, report_conditional, report_data, report_rows
from latent.search cimport Options, Search, lay_out_search, maximise


cdef struct Workspace:
    Model model
    Tally tally
    Search search
    Report report


cdef class Answers:
    """The output of a call, with a row per fit.

    `conditional` is (fits, classes, slots), and `fitted` None for subjects. `margins` counts each slot, and `saturated`
    is the log-likelihood of the patterns' own shares. `n_parameters` and `df` count redundant parameters too.
    """

    cdef double[:, ::1] class_probabilities, fitted, margins
    cdef double[:, :, ::1] conditional, posterior
    cdef double[::1] loglik, saturated, g2, df, n_parameters, n, entropy
    cdef int64_t[::1] iterations, n_best
    cdef uint8_t[::1] status

    def __init__(self, *, class_probabilities, conditional, posterior, fitted, margins, loglik, saturated, g2, df,
                 n_parameters, n, entropy, iterations, n_best, status):
        self.class_probabilities, self.conditional = class_probabilities, conditional
        self.posterior, self.fitted, self.margins, self.saturated = posterior, fitted, margins, saturated
        self.loglik, self.g2, self.df, self.n_parameters, self.n = loglik, g2, df, n_parameters, n
        self.entropy, self.iterations, self.n_best, self.status = entropy, iterations, n_best, status


cdef class Problem:
    """The input of a call.

    `rows` is (fits, subjects, items) of slots; or with `counts`, which is otherwise None, one list of the cells.
    `weights` is (fits, subjects), or None.
    `fixed` is (slots, classes), with NaN where a probability is free.
    """

    cdef const int32_t[:, :, ::1] rows
    cdef const double[:, ::1] counts, weights, fixed
    cdef const int64_t[::1] first_slot
    cdef Options options

    def __init__(self, *, rows, counts, weights, first_slot, fixed, n_starts, seed, tol, max_iter):
        cdef Py_ssize_t slot, c
        self.rows, self.counts, self.first_slot, self.fixed = rows, counts, first_slot, fixed
        self.weights = weights
        self.options = Options(n_starts=n_starts, max_iter=max_iter, seed=seed, tol=tol, all_free=True)
        for slot in range(self.fixed.shape[0]):
            for c in range(self.fixed.shape[1]):
                self.options.all_free &= isnan(self.fixed[slot, c]) != 0

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Workspace w
        self.lay_out(&arena, &w)
        return arena.used

    def cost(self):
        """Roughly the nanoseconds of one fit: a pass reads each row's items, and steers each probability."""
        per_class = self.rows.shape[1] * (self.rows.shape[2] + 10.0) + 30.0 * self.fixed.shape[0]
        return 10 * max(self.options.n_starts, 8) * self.fixed.shape[1] * per_class

    def fit_chunk(self, double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Answers answers not None):
        cdef Py_ssize_t k
        cdef Arena arena = open_arena(work)
        cdef Workspace w
        self.lay_out(&arena, &w)
        check_capacity(&arena)
        with nogil:
            for k in range(start, stop):
                answers.status[k] = self.fit(&w, answers, k)

    cdef void lay_out(self, Arena* arena, Workspace* w) noexcept nogil:
        cdef Items items = Items(self.rows.shape[2], self.fixed.shape[0], &self.first_slot[0])
        w.model.patterns = lay_out_patterns(arena, items, self.rows.shape[1])
        w.model.parameters = lay_out_parameters(arena, items, self.fixed.shape[1])
        w.tally = lay_out_tally(arena, items, self.rows.shape[1] if self.counts is None else 0)
        w.search = lay_out_search(arena, &w.model, self.options)
        w.report = lay_out_report(arena, &w.model.parameters)

    cdef Status fit(self, Workspace* w, Answers answers, Py_ssize_t k) noexcept nogil:
        cdef Model* model = &w.model
        cdef Py_ssize_t n_rows = self.rows.shape[1]
        cdef const int32_t* rows = &self.rows[k if self.counts is None else 0, 0, 0]
        cdef const double* counts = NULL
        cdef Status status
        if self.counts is None:
            if self.weights is not None:
                counts = &self.weights[k, 0]
            if not merge_subjects(&model.patterns, &w.tally, rows, counts, n_rows):
                return INVALID
        else:
            counts = &self.counts[k, 0]
            if not list_cells(&model.patterns, rows, counts, n_rows):
                return INVALID
        if model.patterns.n == 0:
            return TOO_FEW
        list_free(&model.parameters, &model.patterns, &self.fixed[0, 0])
        answers.n[k], answers.n_parameters[k] = model.patterns.total, model.parameters.n_counted
        answers.df[k] = count_cells(&model.patterns) - 1 - model.parameters.n_counted
        if answers.df[k] < 0:
            return SINGULAR
        status = maximise(&w.search, model)
        answers.iterations[k], answers.n_best[k] = w.search.iterations, w.search.n_best
        if status <= BOUNDARY:
            report_classes(&w.report, &model.parameters, self.options.all_free, &answers.class_probabilities[k, 0])
            report_conditional(&w.report, model, &self.fixed[0, 0], &answers.conditional[k, 0, 0])
            report_rows(&w.report, model, rows, counts, n_rows, &answers.posterior[k, 0, 0],
                        NULL if answers.fitted is None else &answers.fitted[k, 0])
            answers.saturated[k] = report_data(&model.patterns, &answers.margins[k, 0])
            answers.loglik[k], answers.g2[k], answers.entropy[k] = w.report.loglik, w.report.g2, w.report.entropy
        return status
