"""Repeated-measures analysis of variance, a fit at a time.

Each subject's measures are rotated to orthonormal contrasts followed by their scaled mean. One
Cholesky factor of the error matrix then serves the contrasts (its leading block) and all measures.
"""

cimport cython
from libc.math cimport isnan, sqrt
from libc.stdint cimport int64_t, uint8_t

from anova.matrices cimport factor_leading, fill_contrasts, pool_errors
from anova.panel cimport (
    Extent, Panel, Subjects, find_groups, lay_out_panel, lay_out_subjects, most_groups, rotate, take_group_rows,
)
from anova.statistics cimport (
    Effect, Eigen, Epsilons, Roots, Test, box_m, f_test, lay_out_eigen, mauchly, sphericity, sum_roots,
)
from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles
from common.status cimport OK, UNDEFINED, Status
from linalg.dense cimport dot, solve_lower


cdef struct Summary:
    Effect between, within, interaction
    Test mauchly, box_m
    Epsilons epsilon
    double mauchly_w


cdef struct EffectRoots:
    Roots between, within, interaction


cdef struct Scratch:
    double* helmert
    double* error         # E, and then its Cholesky factor
    double* group_error
    double* contrast      # the rows whose cross-product is H, and then those rows whitened
    double* earlier_mean
    Eigen eigen


cdef list record_fields(dict values):
    return [(name, record_fields(value) if isinstance(value, dict) else "f8") for name, value in values.items()]


cdef Summary BLANK

SUMMARY_FIELDS = record_fields(BLANK)  # for a NumPy record with the struct's names
EFFECTS = ("between", "within", "interaction")
N_ROOT_SUMS = sizeof(Roots) // sizeof(double)


@cython.final
cdef class Problem:
    """Fit k has n_subjects[k] rows of n_measures[k] from y[y_starts[k]] on, and groups from labels[label_starts[k]]."""

    cdef const double[::1] y
    cdef const int64_t[::1] labels, n_subjects, n_measures, y_starts, label_starts
    cdef Extent most
    cdef double total_cost

    def __init__(self, *, y, labels, n_labels, n_subjects, n_measures, y_starts, label_starts):
        cdef Py_ssize_t k, n, p
        self.y, self.labels, self.n_subjects, self.n_measures = y, labels, n_subjects, n_measures
        self.y_starts, self.label_starts = y_starts, label_starts
        self.most = Extent(0, 0, 0, n_labels)
        for k in range(self.n_subjects.shape[0]):
            n, p = self.n_subjects[k], self.n_measures[k]
            self.most.n_subjects, self.most.n_values = max(self.most.n_subjects, n), max(self.most.n_values, n * p)
            if n > 1:  # a lone subject is TOO_FEW before any matrix is made
                self.most.n_measures = max(self.most.n_measures, p)
            self.total_cost += 2000 + n * p * (3 + 0.1 * p)

    def most_measures(self):
        return self.most.n_measures

    def cost(self):
        return self.total_cost / max(self.n_subjects.shape[0], 1)

    def work_size(self):
        cdef Arena arena = counting_arena()
        lay_out_subjects(&arena, &self.most)
        lay_out_panel(&arena, &self.most)
        lay_out_scratch(&arena, &self.most)
        return arena.used


cdef Scratch lay_out_scratch(Arena* arena, const Extent* most) noexcept nogil:
    cdef Py_ssize_t p = most.n_measures
    cdef Scratch scratch
    scratch.helmert, scratch.earlier_mean = take_doubles(arena, p), take_doubles(arena, p)
    scratch.error, scratch.group_error = take_doubles(arena, p * p), take_doubles(arena, min(p * p, most.n_values))
    scratch.contrast, scratch.eigen = take_group_rows(arena, most), lay_out_eigen(arena, min(most_groups(most), p))
    return scratch


def anova_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem not None,
                double[:, ::1] summaries, double[:, :, ::1] roots, int64_t[::1] n_complete, uint8_t[::1] status):
    """A row of `summaries` holds SUMMARY_FIELDS, and `roots` is (fits, EFFECTS, N_ROOT_SUMS)."""
    cdef Py_ssize_t k, j
    cdef Arena arena = open_arena(work)
    cdef Subjects subjects = lay_out_subjects(&arena, &problem.most)
    cdef Panel panel = lay_out_panel(&arena, &problem.most)
    cdef Scratch scratch = lay_out_scratch(&arena, &problem.most)
    cdef const double* y
    cdef const int64_t* labels
    check_capacity(&arena)
    with nogil:
        for j in range(1, problem.most.n_measures):
            scratch.helmert[j] = 1 / sqrt(j * (j + 1.0))
        for k in range(start, stop):
            y, labels = &problem.y[0] + problem.y_starts[k], &problem.labels[0] + problem.label_starts[k]
            panel.p = problem.n_measures[k]
            status[k] = find_groups(&panel, &subjects, y, labels, problem.n_subjects[k])
            n_complete[k] = panel.n
            if status[k] == OK:
                rotate(&panel, &subjects, y, scratch.helmert)
                status[k] = analyse(&panel, &scratch, <Summary*> &summaries[k, 0], <EffectRoots*> &roots[k, 0, 0],
                                    &arena)


cdef Status analyse(const Panel* s, Scratch* scratch, Summary* out, EffectRoots* roots,
                    const Arena* arena) noexcept nogil:
    cdef Py_ssize_t g, p = s.p, d = s.p - 1, q = s.n_groups - 1, df = s.n - s.n_groups, rank
    cdef double* error = scratch.error
    cdef double* contrast = scratch.contrast
    cdef double* grand_mean = contrast + q * p
    cdef double trace = 0, between = 0, interaction = 0, group_logs = pool_errors(s, error, scratch.group_error, arena)
    for g in range(d):
        trace += error[g * p + g]
    out.epsilon = sphericity(s, error, trace)
    fill_contrasts(s, contrast, scratch.earlier_mean)
    for g in range(q):
        between += contrast[g * p + d] * contrast[g * p + d]
        interaction += dot(contrast + g * p, contrast + g * p, d)
    out.between = f_test(s, between, error[d * p + d], q, df)
    out.interaction = f_test(s, interaction, trace, q * d, df * d)
    out.within = f_test(s, dot(grand_mean, grand_mean, d), trace, d, df * d)

    rank = factor_leading(s, error, df) if d <= df else 0
    if rank:
        for g in range(q + 1):
            solve_lower(error, p, contrast + g * p)
    roots.between = sum_roots(s, &scratch.eigen, contrast, q, p, rank)
    roots.within = sum_roots(s, &scratch.eigen, grand_mean, 1, d, rank)
    roots.interaction = sum_roots(s, &scratch.eigen, contrast, q, d, rank)
    out.mauchly = mauchly(s, error, rank, trace, &out.mauchly_w)
    out.box_m = box_m(s, error, rank, group_logs)
    return UNDEFINED if isnan(out.within.statistic) and (q == 0 or isnan(out.between.statistic)) else OK
