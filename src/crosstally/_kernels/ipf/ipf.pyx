"""Log-linear fits, raking and the agreement model, with a table in each lane.

The parts, each built on those before it:
    design, jobs    a model's labels; the input and output of each entry
    methods         those that suit a design
    lanewise        sums over tables in lanes
    iterate         the state of a fit
    scaling         iterative proportional fitting
    information     the information matrix, factored and solved
    graph, simplex  two searches for the cells that must be zero, which `faces` chooses between
    newton          Newton's method
    fit             a whole log-linear fit
    quasi           a shorter way for quasi-independence
    loglinear, influence, rake, agreement    the jobs

Tables and masks have a row of cells each, and a single mask serves all tables.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from ipf.design cimport Design
from ipf.jobs cimport (
    AgreementJob, CellTestsJob, EffectsJob, Figures, LeveragesJob, LoglinearJob, Masks, Outcomes, RakeJob, Routines,
    Stopping,
)
from ipf.methods cimport MOST_PARAMETERS, choose_methods, list_members, sweep_cost
from ipf.routines cimport own_routines

import importlib

import numpy as np

#: The most parameters for which Newton's method and the simplex method get their matrices.
MAX_PARAMETERS = MOST_PARAMETERS
#: Past either size a table in each lane would not stay in the cache, and ipf_large takes over.
LANE_CELLS = 4096
LANE_SLOTS = 128

#: The rows of each entry's `figures`.
TEST_FIGURES = ("statistic", "df", "pvalue")
LOGLINEAR_FIGURES = ("g2", "df", "pvalue", "x2")
AGREEMENT_FIGURES = (
    "g2", "df", "pvalue", "probability", "se", "systematic_probability", "disagreement",
    "chance_statistic", "chance_df", "chance_pvalue",
)


cdef class Model:
    """A design, with the methods that suit it.

    `labels` is cells by margins, numbered margin by margin from `offsets`. `independent` marks the labels that add
    to the span of those before them. `n_tied` margins after the first share one set of labels. `grid` is the shape
    of a two-way table whose margins are its rows and columns, the longer side first; else None.
    """

    cdef Design design
    cdef Routines routines
    cdef const int32_t[:, ::1] labels
    cdef const int64_t[::1] first_labels
    cdef int32_t[::1] starts, members, places
    cdef double fit_cost  # roughly the nanoseconds of one ordinary fit
    cdef readonly object offsets
    cdef readonly Py_ssize_t n_cells, n_labels, n_first, n_slots, rank
    #: Chunks start at multiples of this.
    cdef readonly Py_ssize_t step

    def __init__(self, *, labels, offsets, independent, n_tied, grid, bint raking):
        cdef Design* d = &self.design
        self.labels, self.first_labels, self.offsets = labels, offsets, offsets
        self.n_cells, self.n_labels = len(labels), len(independent)
        self.n_first, self.rank = offsets[1], np.count_nonzero(independent)
        self.n_slots = self.rank - self.n_first
        self.places = np.where(independent, np.cumsum(independent) - 1, -1).astype(np.int32)
        self.starts, self.members = np.empty(self.n_labels + 1, np.int32), np.empty(labels.size, np.int32)

        d.n_cells, d.n_margins, d.n_labels = self.n_cells, self.labels.shape[1], self.n_labels
        d.n_first, d.n_slots, d.n_tied = self.n_first, self.n_slots, n_tied
        d.n_rows, d.n_columns = grid or (0, 0)
        d.labels, d.starts, d.members, d.places = &self.labels[0, 0], &self.starts[0], &self.members[0], &self.places[0]
        with nogil:
            list_members(d, &self.starts[0], &self.members[0])
        self.choose_routines(raking)

    cdef choose_routines(self, bint raking):
        cdef Design* d = &self.design
        cdef bint in_lanes = d.n_cells <= LANE_CELLS and d.n_slots <= LANE_SLOTS
        choose_methods(d, raking)
        self.fit_cost = (8 * sweep_cost(d) + 30 * d.n_cells) / (16 if in_lanes else 2)
        self.step = 8 if in_lanes else 1
        self.routines = own_routines() if in_lanes else one_lane_routines()

    def plan(self, job):
        """The runner's `cost`, `work` and `step` for the entry `job`_chunk."""
        cdef Arena arena = counting_arena()
        cdef const Design* d = &self.design
        cdef AnyJob blank
        cdef double n_fits = 1  # ordinary ones, that take as long
        memset(&blank, 0, sizeof(blank))
        if job == "loglinear":
            self.routines.loglinear(d, &blank.loglinear, &arena, 0, 0)
        elif job == "cell_tests":
            self.routines.cell_tests(d, &blank.cell_tests, &arena, 0, 0)
        elif job == "leverages":
            self.routines.leverages(d, &blank.leverages, &arena, 0, 0)
            n_fits = (1 + d.n_slots) / 2.0
        elif job == "effects":
            self.routines.effects(d, &blank.effects, &arena, 0, 0)
            n_fits = (1 + d.n_slots) / 4.0
        elif job == "rake":
            self.routines.rake(d, &blank.rake, &arena, 0, 0)
        elif job == "agreement":
            self.routines.agreement(d, &blank.agreement, &arena, 0, 0)
            n_fits = 10
        else:
            raise ValueError(f"ipf has no job {job!r}")
        return {"cost": n_fits * self.fit_cost, "work": arena.used, "step": self.step}


cdef union AnyJob:
    LoglinearJob loglinear
    CellTestsJob cell_tests
    LeveragesJob leverages
    EffectsJob effects
    RakeJob rake
    AgreementJob agreement


cdef Routines one_lane_routines() except *:
    capsule = importlib.import_module("crosstally._kernels.ipf_large").ROUTINES
    return (<Routines*> PyCapsule_GetPointer(capsule, NULL))[0]


cdef Masks as_masks(const uint8_t[:, ::1] flags) noexcept:
    return Masks(&flags[0, 0], flags.shape[0] > 1)


cdef Figures as_figures(double[:, ::1] figures) noexcept:
    return Figures(&figures[0, 0], figures.shape[1])


def loglinear_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Model model not None, double tol,
                    double max_iter, const double[:, ::1] tables, const uint8_t[:, ::1] exclude,
                    double[:, ::1] fitted, double[:, ::1] figures, int64_t[::1] iterations, uint8_t[::1] status,
                    float[:, ::1] compact, uint8_t[::1] lossy):
    """`compact` gets the tables in single precision, and `lossy[0]` is set if that changed them."""
    cdef Arena arena = open_arena(work)
    cdef LoglinearJob job = LoglinearJob(
        stopping=Stopping(tol, max_iter), tables=&tables[0, 0], exclude=as_masks(exclude), fitted=&fitted[0, 0],
        figures=as_figures(figures), outcomes=Outcomes(&iterations[0], &status[0]), compact=&compact[0, 0],
        lossy=&lossy[0],
    )
    with nogil:
        model.routines.loglinear(&model.design, &job, &arena, start, stop)
    check_capacity(&arena)


def cell_tests_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Model model not None, double tol,
                     double max_iter, const double[:, ::1] tables, const uint8_t[:, ::1] exclude,
                     const double[::1] whole_g2, const double[::1] whole_df, const uint8_t[::1] whole_status,
                     double[:, ::1] figures, uint8_t[::1] refit_failed):
    """Test k refits table k // cells without its cell k % cells. `refit_failed` is set by table."""
    cdef Arena arena = open_arena(work)
    cdef CellTestsJob job = CellTestsJob(
        stopping=Stopping(tol, max_iter), tables=&tables[0, 0], exclude=as_masks(exclude), whole_g2=&whole_g2[0],
        whole_df=&whole_df[0], whole_status=&whole_status[0], figures=as_figures(figures),
        refit_failed=&refit_failed[0],
    )
    with nogil:
        model.routines.cell_tests(&model.design, &job, &arena, start, stop)
    check_capacity(&arena)


def leverages_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Model model not None,
                    const double[:, ::1] fitted, const uint8_t[:, ::1] exclude, double[:, ::1] leverages):
    """A cell that is fitted exactly whatever its count has a leverage of exactly 1."""
    cdef Arena arena = open_arena(work)
    cdef LeveragesJob job = LeveragesJob(fitted=&fitted[0, 0], exclude=as_masks(exclude), leverages=&leverages[0, 0])
    with nogil:
        model.routines.leverages(&model.design, &job, &arena, start, stop)
    check_capacity(&arena)


def effects_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Model model not None,
                  const double[:, ::1] fitted, const uint8_t[:, ::1] exclude, double[:, :, ::1] effects,
                  double[:, ::1] own_variance, double[::1] rank):
    """`effects[k, 0]` sums to log(fitted) over each cell's labels. With K' the further rows, one per slot, its
    covariance is K K' plus `own_variance` on the diagonal of the first margin.
    """
    cdef Arena arena = open_arena(work)
    cdef EffectsJob job = EffectsJob(
        fitted=&fitted[0, 0], exclude=as_masks(exclude), effects=&effects[0, 0, 0], own_variance=&own_variance[0, 0],
        rank=&rank[0],
    )
    with nogil:
        model.routines.effects(&model.design, &job, &arena, start, stop)
    check_capacity(&arena)


def rake_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Model model not None, double tol,
               double max_iter, const double[:, ::1] seeds, const int64_t[::1] seed_rows,
               const double[:, ::1] targets, const int64_t[::1] target_rows, const uint8_t[::1] contradictory,
               double[:, ::1] fitted, double[::1] gaps, int64_t[::1] iterations, uint8_t[::1] status):
    """Fit k has the seed `seed_rows[k]` and the targets `target_rows[k]`, some known to be `contradictory`."""
    cdef Arena arena = open_arena(work)
    cdef RakeJob job = RakeJob(
        stopping=Stopping(tol, max_iter), offsets=&model.first_labels[0], seeds=&seeds[0, 0], seed_rows=&seed_rows[0],
        targets=&targets[0, 0], target_rows=&target_rows[0], contradictory=&contradictory[0], fitted=&fitted[0, 0],
        gaps=&gaps[0], outcomes=Outcomes(&iterations[0], &status[0]),
    )
    with nogil:
        model.routines.rake(&model.design, &job, &arena, start, stop)
    check_capacity(&arena)


def agreement_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Model model not None, double tol,
                    double max_iter, bint constrain, const double[:, ::1] tables, const uint8_t[:, ::1] agree,
                    const uint8_t[:, ::1] chance, const uint8_t[:, ::1] exclude, double[:, ::1] fitted,
                    double[:, ::1] by_cell, double[:, ::1] figures, int64_t[::1] iterations, uint8_t[::1] status):
    """The three masks do not overlap, and the other cells are systematic disagreement."""
    cdef Arena arena = open_arena(work)
    cdef AgreementJob job = AgreementJob(
        stopping=Stopping(tol, max_iter), constrain=constrain, tables=&tables[0, 0], agree=as_masks(agree),
        chance=as_masks(chance), exclude=as_masks(exclude), fitted=&fitted[0, 0], by_cell=&by_cell[0, 0],
        figures=as_figures(figures), outcomes=Outcomes(&iterations[0], &status[0]),
    )
    with nogil:
        model.routines.agreement(&model.design, &job, &arena, start, stop)
    check_capacity(&arena)
