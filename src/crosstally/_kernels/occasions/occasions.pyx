"""Raters on several occasions: a chance model in each occasion's margin of one large table.

Each entry skips the fits that have failed, and leaves the margins of one that fails empty.
"""

cimport cython
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.runs cimport fill, sum_of
from common.status cimport BOUNDARY, INVALID, OK, TOO_FEW
from occasions.basis cimport Basis, lay_out_basis
from occasions.delta cimport Delta, Estimates, Method, lay_out_delta, probability_cov
from occasions.joint cimport Joint, fit_joint, lay_out_joint
from occasions.kappas cimport Kappas, find_kappas, lay_out_kappas
from occasions.least_squares cimport LeastSquares, WaldTests, fit_least_squares, lay_out_least_squares
from occasions.margins cimport Margins, lay_out_margins, mark_chance_cells, sum_margins

METHODS = ("ml", "latent", "wls")  # in the order of Method

cdef enum:
    USUAL_STEPS = 20


@cython.final
cdef class Problem:
    """Flat tables, and the design of the log chance counts in one margin, (patterns, parameters).

    `chance` marks the patterns with no class of their own, in one row for all tables or one for each.
    """

    cdef const double[:, ::1] counts, design
    cdef const uint8_t[:, ::1] chance
    cdef Py_ssize_t n_occasions, max_iter, most_chance_cells
    cdef Method method
    cdef double tol

    def __init__(self, *, counts, n_occasions, design, chance, method, tol, max_iter):
        self.counts, self.n_occasions, self.design, self.chance = counts, n_occasions, design, chance
        self.method, self.tol, self.max_iter = METHODS.index(method), tol, max_iter
        self.most_chance_cells = chance.sum(axis=1).max(initial=0)

    cdef void select(self, Margins* m, Py_ssize_t fit) noexcept nogil:
        mark_chance_cells(m, &self.chance[fit if self.chance.shape[0] > 1 else 0, 0])

    cdef void lay_out(self, Arena* arena, Margins* m, Basis* basis) noexcept:
        m[0] = lay_out_margins(arena, self.design.shape[0], self.n_occasions)
        basis[0] = lay_out_basis(arena, m, self.design.shape[1])
        basis.design = &self.design[0, 0]

    def needs(self, *, bint joint):
        """The nanoseconds that a fit takes, and the doubles of workspace: in `joint_chunk`, or in any other entry."""
        cdef Arena arena = counting_arena()
        cdef Margins m
        cdef Basis basis
        self.lay_out(&arena, &m, &basis)
        cdef double step = <double> m.n_cells * m.n_occasions * m.n_occasions + <double> m.n * m.n * m.n / 10
        if joint:
            lay_out_joint(&arena, &m, basis.width, self.most_chance_cells)
            return USUAL_STEPS * step, arena.used
        cdef Arena other = arena
        lay_out_delta(&arena, &m, basis.width)
        lay_out_least_squares(&other, &m)
        return step, max(arena.used, other.used)


def margins_needs(*, Py_ssize_t n_patterns, Py_ssize_t n_occasions, Py_ssize_t k):
    """As `Problem.needs`, for `margins_chunk`."""
    cdef Arena arena = counting_arena()
    cdef Margins m = lay_out_margins(&arena, n_patterns, n_occasions)
    lay_out_kappas(&arena, &m, k)
    return 50 + <double> m.n_cells * n_occasions * n_occasions, arena.used


def margins_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, ::1] counts,
                  Py_ssize_t n_occasions, Py_ssize_t k, double add, double[:, ::1] smoothed, double[:, ::1] margins,
                  double[:, ::1] kappa, double[:, :, ::1] kappa_cov, uint8_t[::1] status):
    """Check each table and sum its margins.

    The kappas, unless None, are of the table as given. If `add` is not 0 the margins are those of `smoothed`,
    which Koch's rule makes of it.
    """
    cdef Py_ssize_t i, c
    cdef Arena arena = open_arena(work)
    cdef Margins m = lay_out_margins(&arena, margins.shape[1] // n_occasions, n_occasions)
    cdef Kappas kappas = lay_out_kappas(&arena, &m, k)
    cdef bint with_kappas = kappa is not None
    cdef double total, shrinkage
    check_capacity(&arena)
    with nogil:
        for i in range(start, stop):
            sum_margins(&m, &counts[i, 0], &margins[i, 0])
            total = sum_of(&margins[i, 0], m.n_patterns)
            status[i] = INVALID if not isfinite(total) else TOO_FEW if total == 0 else OK
            for c in range(m.n_cells):
                if counts[i, c] < 0:
                    status[i] = INVALID
            if status[i] != OK:
                fill(&margins[i, 0], m.n, 0)
                continue
            if with_kappas:
                find_kappas(&kappas, &m, &counts[i, 0], &margins[i, 0], total, &kappa[i, 0], &kappa_cov[i, 0, 0])
            if add:
                shrinkage = total / (total + add * m.n_cells)
                for c in range(m.n_cells):
                    smoothed[i, c] = (counts[i, c] + add) * shrinkage
                sum_margins(&m, &smoothed[i, 0], &margins[i, 0])


def joint_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem, double[:, ::1] margins,
                double[:, ::1] fitted, double[::1] g2, int64_t[::1] iterations, uint8_t[::1] status):
    """`margins` come in as the fit of each one alone, and leave as those of the joint fit."""
    cdef Py_ssize_t i
    cdef Arena arena = open_arena(work)
    cdef Margins m
    cdef Basis basis
    problem.lay_out(&arena, &m, &basis)
    cdef Joint fit = lay_out_joint(&arena, &m, basis.width, problem.most_chance_cells)
    check_capacity(&arena)
    fit.tol, fit.max_iter = problem.tol, problem.max_iter
    with nogil:
        for i in range(start, stop):
            problem.select(&m, i)
            if status[i] <= BOUNDARY:
                status[i] = fit_joint(&fit, &m, &basis, &problem.counts[i, 0], &margins[i, 0], &fitted[i, 0], &g2[i])
                iterations[i] = fit.iterations
            if status[i] > BOUNDARY:
                fill(&margins[i, 0], m.n, 0)


def wls_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem, const double[:, ::1] observed,
              double[:, ::1] margins, double[::1] statistic, double[:, ::1] own_statistic, double[:, ::1] own_df,
              uint8_t[::1] status):
    cdef Py_ssize_t i
    cdef Arena arena = open_arena(work)
    cdef Margins m
    cdef Basis basis
    problem.lay_out(&arena, &m, &basis)
    cdef LeastSquares wls = lay_out_least_squares(&arena, &m)
    check_capacity(&arena)
    with nogil:
        for i in range(start, stop):
            problem.select(&m, i)
            if status[i] == OK:
                status[i] = fit_least_squares(&wls, &m, &basis, &problem.counts[i, 0], &observed[i, 0], &margins[i, 0],
                                              WaldTests(&statistic[i], &own_statistic[i, 0], &own_df[i, 0]))
            if status[i] != OK:
                fill(&margins[i, 0], m.n, 0)


def covariance_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem,
                     const double[:, ::1] tables, const double[:, ::1] observed, const double[:, ::1] margins,
                     const double[:, ::1] classes, const uint8_t[:, ::1] agree, const uint8_t[::1] status,
                     double[:, :, ::1] cov):
    """The covariance of the sums of the classes in `agree`, or if that is None, of the chance classes.

    `tables` are the fitted ones under ML, else the observed.
    """
    cdef Py_ssize_t i
    cdef Arena arena = open_arena(work)
    cdef Margins m
    cdef Basis basis
    cdef Estimates at
    cdef bint of_agreement = agree is not None
    problem.lay_out(&arena, &m, &basis)
    cdef Delta delta = lay_out_delta(&arena, &m, basis.width)
    check_capacity(&arena)
    with nogil:
        for i in range(start, stop):
            problem.select(&m, i)
            if status[i] <= BOUNDARY:
                at = Estimates(&tables[i, 0], &observed[i, 0], &margins[i, 0], &classes[i, 0], NULL)
                if of_agreement:
                    at.agree = &agree[i if agree.shape[0] > 1 else 0, 0]
                probability_cov(&delta, &m, &basis, problem.method, &at, &cov[i, 0, 0])
