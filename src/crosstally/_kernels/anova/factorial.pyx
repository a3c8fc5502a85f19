"""Repeated-measures analysis of variance with crossed factors between and within subjects, a fit at a time.

The measures are rotated to the contrasts of the terms within subjects, each of which is an error stratum. The groups'
means are then rotated to those of the terms between subjects. With T such a term's contrasts and N the groups' sizes,
its Type III sum of squares for the means m is m'T (T'N^-1 T)^-1 T'm, added up over a stratum.
"""

cimport cython
from libc.math cimport NAN, isnan, sqrt
from libc.stdint cimport int64_t, uint8_t

from anova.crossing cimport MAX_FACTORS, Crossing, is_complete, n_terms, term_of, to_contrasts
from anova.panel cimport (
    SQUARED_ROUNDING, Extent, Panel, Subjects, centre_groups, find_groups, group_size, lay_out_panel, lay_out_subjects,
    most_groups, take_group_rows,
)
from anova.statistics cimport Effect, Epsilons, epsilons_of, f_test
from common.arena cimport Arena, check_capacity, counting_arena, interrupted, open_arena, take_doubles, take_indices
from common.runs cimport copy, fill
from common.status cimport OK, SINGULAR, UNDEFINED, Status
from linalg.dense cimport cholesky, dot, solve_lower
from rows.levels cimport number_levels
from rows.sorting cimport sort_by_code

MOST_FACTORS = MAX_FACTORS
LINE_FIELDS = ("ss", "error_ss", "statistic", "df1", "df2", "epsilon_gg", "epsilon_hf", "least_epsilon")


cdef struct Line:  # of the table
    Effect effect
    Epsilons epsilon
    double least_epsilon


cdef struct Terms:
    Crossing crossing
    int64_t* of_contrast
    int64_t* begin    # each term's run in `members`
    int64_t* members  # contrasts


cdef struct Scratch:
    int64_t* cell       # of each group, in the crossing of the factors between subjects
    int64_t* level      # of each group in one factor; this and the next two are for `number_levels`
    int64_t* first_row
    int64_t* code
    double* total       # for `to_contrasts`
    double* means       # contrasts between subjects x contrasts within them
    double* roots       # T'N^-1/2, for all terms
    double* factor      # of one term's T'N^-1 T
    double* whitened


cdef struct Workspace:
    Subjects subjects
    Panel panel
    Terms between, within
    Scratch scratch


@cython.final
cdef class Problem:
    """As the problem of anova.pyx. Label l stands for the level label_levels[f, l] of factor f between subjects, and
    fit k has within_levels[k, f] levels of factor f within them, whose combinations are its measures in C order.
    """

    cdef const double[::1] y
    cdef const int64_t[::1] labels, n_subjects, n_measures, y_starts, label_starts
    cdef const int64_t[:, ::1] label_levels, within_levels
    cdef Extent most
    cdef Py_ssize_t most_levels
    cdef double total_cost

    def __init__(self, *, y, labels, n_labels, n_subjects, n_measures, y_starts, label_starts, label_levels,
                 within_levels):
        cdef Py_ssize_t k, n, p, g
        self.y, self.labels, self.n_subjects, self.n_measures = y, labels, n_subjects, n_measures
        self.y_starts, self.label_starts = y_starts, label_starts
        self.label_levels, self.within_levels = label_levels, within_levels
        if self.label_levels.shape[0] + self.within_levels.shape[1] > MAX_FACTORS:
            raise ValueError("the factors are too many")
        self.most, self.most_levels = Extent(0, 0, 0, n_labels), label_levels.max(initial=0) + 1
        for k in range(self.n_subjects.shape[0]):
            n, p, g = self.n_subjects[k], self.n_measures[k], min(self.n_subjects[k], self.most.n_labels)
            self.most.n_subjects, self.most.n_values = max(self.most.n_subjects, n), max(self.most.n_values, n * p)
            if n > 1:  # a lone subject is TOO_FEW before anything is rotated
                self.most.n_measures = max(self.most.n_measures, p)
            self.total_cost += 2000 + n * p * (5 + 0.05 * p) + 0.1 * g * g * (g + p)

    def most_measures(self):
        return self.most.n_measures

    def most_groups(self):
        return most_groups(&self.most)

    def cost(self):
        return self.total_cost / max(self.n_subjects.shape[0], 1)

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Workspace w
        self.lay_out(&arena, &w)
        return arena.used

    cdef void lay_out(self, Arena* arena, Workspace* w) noexcept nogil:
        cdef Py_ssize_t g = most_groups(&self.most), p = self.most.n_measures
        cdef Scratch* scratch = &w.scratch
        w.subjects, w.panel = lay_out_subjects(arena, &self.most), lay_out_panel(arena, &self.most)
        lay_out_terms(arena, &w.between, self.label_levels.shape[0], g)
        lay_out_terms(arena, &w.within, self.within_levels.shape[1], p)
        scratch.cell, scratch.level = take_indices(arena, g), take_indices(arena, g)
        scratch.first_row, scratch.code = take_indices(arena, self.most_levels), take_indices(arena, g)
        scratch.total = take_doubles(arena, max(self.most.n_subjects, p))
        scratch.means = take_group_rows(arena, &self.most)
        scratch.roots, scratch.factor = take_doubles(arena, g * g), take_doubles(arena, g * g)
        scratch.whitened = take_doubles(arena, g)

    cdef Status find_cells(self, Workspace* w, Py_ssize_t k) noexcept nogil:
        """Cross the levels that this fit has. Type III needs every combination of them."""
        cdef Py_ssize_t f, g, n_groups = w.panel.n_groups
        cdef Crossing* between = &w.between.crossing
        cdef Scratch* scratch = &w.scratch
        cdef Py_ssize_t n_cells = 1
        for g in range(n_groups):
            scratch.cell[g] = 0
        for f in range(between.n_factors):
            between.n_levels[f] = number_levels(&self.label_levels[f, 0], w.subjects.label, n_groups, 0,
                                                scratch.first_row, scratch.level, scratch.code)
            n_cells *= between.n_levels[f]
            if n_cells > n_groups:
                return SINGULAR
            for g in range(n_groups):
                scratch.cell[g] = scratch.cell[g] * between.n_levels[f] + scratch.level[g]
        for f in range(w.within.crossing.n_factors):
            w.within.crossing.n_levels[f] = self.within_levels[k, f]
        return OK if is_complete(&w.within.crossing, w.panel.p) else SINGULAR


def factorial_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem not None,
                    double[:, :, :, ::1] lines, int64_t[::1] n_complete, uint8_t[::1] status):
    """`lines` is (fits, terms within, terms between, LINE_FIELDS). A term's number has bit f set if it has factor f."""
    cdef Py_ssize_t k
    cdef Arena arena = open_arena(work)
    cdef Workspace w
    cdef const double* y
    cdef const int64_t* labels
    problem.lay_out(&arena, &w)
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            y, labels = &problem.y[0] + problem.y_starts[k], &problem.labels[0] + problem.label_starts[k]
            w.panel.p = problem.n_measures[k]
            status[k] = find_groups(&w.panel, &w.subjects, y, labels, problem.n_subjects[k])
            n_complete[k] = w.panel.n
            if status[k] == OK:
                status[k] = problem.find_cells(&w, k)
            if status[k] == OK:
                rotate_measures(&w.panel, &w.subjects, &w.within.crossing, y, w.scratch.total)
                rotate_groups(&w.panel, &w.between.crossing, &w.scratch)
                status[k] = analyse(&w, <Line*> &lines[k, 0, 0, 0], &arena)


cdef void lay_out_terms(Arena* arena, Terms* terms, Py_ssize_t n_factors, Py_ssize_t most_cells) noexcept nogil:
    terms.crossing.n_factors = n_factors
    terms.of_contrast, terms.members = take_indices(arena, most_cells), take_indices(arena, most_cells)
    terms.begin = take_indices(arena, n_terms(&terms.crossing) + 1)


cdef void list_contrasts(Terms* terms, Py_ssize_t n_cells) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n_cells):
        terms.of_contrast[j] = term_of(&terms.crossing, j)
    sort_by_code(terms.of_contrast, n_cells, n_terms(&terms.crossing), 0, terms.begin, terms.members)


cdef void rotate_measures(Panel* s, const Subjects* subjects, const Crossing* within, const double* y,
                          double* total) noexcept nogil:
    """Fill in `values`, `means` and `noise`. A subject's first measure is kept out of its contrasts, to save digits."""
    cdef Py_ssize_t i, j, n = s.n, p = s.p
    cdef const double* row
    cdef double scale = 1 / s.unit, root = sqrt(<double> p), squares = 0, first
    cdef double origin = y[subjects.kept[0] * p] * scale
    for i in range(n):
        row = y + subjects.kept[subjects.by_group[i]] * p
        for j in range(p):
            s.values[j * n + i] = row[j] * scale - row[0] * scale
    to_contrasts(within, s.values, p, n, total)
    for i in range(n):
        first = y[subjects.kept[subjects.by_group[i]] * p] * scale
        s.values[(p - 1) * n + i] += (first - origin) * root
        squares += p * first * first
    s.noise = SQUARED_ROUNDING * (squares + dot(s.values, s.values, (p - 1) * n))
    centre_groups(s)


cdef void rotate_groups(const Panel* s, const Crossing* between, Scratch* scratch) noexcept nogil:
    """Fill in the scratch's `means` and `roots`."""
    cdef Py_ssize_t g, n_groups = s.n_groups
    fill(scratch.roots, n_groups * n_groups, 0)
    for g in range(n_groups):
        copy(scratch.means + scratch.cell[g] * s.p, s.means + g * s.p, s.p)
        scratch.roots[scratch.cell[g] * n_groups + g] = 1 / sqrt(<double> group_size(s, g))
    to_contrasts(between, scratch.means, n_groups, s.p, scratch.total)
    to_contrasts(between, scratch.roots, n_groups, n_groups, scratch.total)


cdef Status analyse(Workspace* w, Line* lines, const Arena* arena) noexcept nogil:
    cdef const Panel* s = &w.panel
    cdef Py_ssize_t stratum, term, d, q, df = s.n - s.n_groups, n_between = n_terms(&w.between.crossing)
    cdef Line* line
    cdef Epsilons epsilon
    cdef double error_ss, squares
    cdef bint tested = False
    list_contrasts(&w.between, s.n_groups)
    list_contrasts(&w.within, s.p)
    for term in range(n_between):
        for stratum in range(n_terms(&w.within.crossing)):
            lines[stratum * n_between + term].effect.ss = 0
        add_sums_of_squares(w, term, lines + term, n_between)
    for stratum in range(n_terms(&w.within.crossing)):
        d = w.within.begin[stratum + 1] - w.within.begin[stratum]
        error_ss = sum_errors(s, w.within.members + w.within.begin[stratum], d, &squares, arena)
        epsilon = epsilons_of(s, d, error_ss, squares) if stratum and d else Epsilons(NAN, NAN)
        for term in range(n_between):
            line, q = lines + stratum * n_between + term, w.between.begin[term + 1] - w.between.begin[term]
            line.effect = f_test(s, line.effect.ss, error_ss, q * d, df * d) if d else Effect(0, 0, 0, 0, 0)
            line.epsilon, line.least_epsilon = epsilon, 1.0 / d if stratum and d else NAN
            tested |= stratum + term > 0 and q * d > 0 and not isnan(line.effect.statistic)
    return OK if tested else UNDEFINED


cdef void add_sums_of_squares(Workspace* w, Py_ssize_t term, Line* lines, Py_ssize_t stride) noexcept nogil:
    """Of one term between subjects, to its line in each stratum, in the panel's unit."""
    cdef Scratch* scratch = &w.scratch
    cdef const int64_t* members = w.between.members + w.between.begin[term]
    cdef Py_ssize_t a, b, j, p = w.panel.p, n_groups = w.panel.n_groups
    cdef Py_ssize_t q = w.between.begin[term + 1] - w.between.begin[term]
    for a in range(q):
        for b in range(a + 1):
            scratch.factor[a * q + b] = dot(scratch.roots + members[a] * n_groups,
                                            scratch.roots + members[b] * n_groups, n_groups)
    cholesky(scratch.factor, q, 0)
    for j in range(p):
        for a in range(q):
            scratch.whitened[a] = scratch.means[members[a] * p + j]
        solve_lower(scratch.factor, q, scratch.whitened)
        lines[w.within.of_contrast[j] * stride].effect.ss += dot(scratch.whitened, scratch.whitened, q)


cdef double sum_errors(const Panel* s, const int64_t* contrasts, Py_ssize_t d, double* squares,
                       const Arena* arena) noexcept nogil:
    """The trace of a stratum's error matrix. `squares` gets the sum of its squared entries."""
    cdef Py_ssize_t a, b
    cdef double trace = 0, entry = 0
    squares[0] = 0
    for a in range(d):
        if interrupted(arena):
            break
        for b in range(a + 1):
            entry = dot(s.values + contrasts[a] * s.n, s.values + contrasts[b] * s.n, s.n)
            squares[0] += (1 if a == b else 2) * entry * entry
        trace += entry
    return trace
