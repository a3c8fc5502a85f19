"""Statistics of the subjects that every rater rated: mean squares, Cochran's Q, KR-20, Bennett's and Wilks's."""

from libc.stdint cimport int32_t, int64_t, uint8_t

from agreement.bennett cimport Differences, bennett, lay_out_differences
from agreement.complete cimport Complete, find_complete
from agreement.subjects cimport Subjects, place, select_fit, subjects_of
from agreement.two_way cimport MeanSquares, Totals, cochran_q, kr20, mean_squares
from agreement.wilks cimport Blocks, lay_out_blocks, wilks
from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take, take_doubles
from common.status cimport INVALID, TOO_FEW


cdef enum Statistic:
    MEAN_SQUARES, COCHRAN, KR20, BENNETT, WILKS

cdef enum:  # the rows of `out`
    SUBJECTS = 0, RATERS = 1, RESIDUAL = 2, WITHIN = 3
    STATISTIC = 0, DF = 1
    ESTIMATE = 0

#: Their names, for each Statistic in its order.
FIELDS = {"mean_squares": ("subjects", "raters", "residual", "within"), "cochran": ("statistic", "df"),
          "kr20": ("estimate",), "bennett": ("statistic", "df"), "wilks": ("minus_log",)}


cdef struct Workspace:
    Statistic statistic
    Complete complete
    Totals totals
    Differences differences
    Blocks blocks


cdef void lay_out(Workspace* w, Arena* arena, str statistic, layout, Py_ssize_t depth) except *:
    cdef Py_ssize_t subjects = layout.most_subjects, raters = layout.longest_subject
    w.statistic = <Statistic> <int> list(FIELDS).index(statistic)
    w.complete = Complete(0, 0, depth, <const double**> take(arena, subjects, sizeof(double*)))
    w.totals = Totals(take_doubles(arena, subjects), take_doubles(arena, raters))
    w.differences = lay_out_differences(arena, max(raters - 1, 0) * depth if w.statistic == BENNETT else 0)
    if w.statistic == WILKS:
        w.blocks = lay_out_blocks(arena, subjects, layout.most_ratings, raters, depth)


def needs(*, str statistic, layout, Py_ssize_t depth):
    """The nanoseconds that a fit takes, and the doubles of workspace."""
    cdef Arena arena = counting_arena()
    cdef Workspace w
    lay_out(&w, &arena, statistic, layout, depth)
    per_value = 5 + (layout.longest_subject * depth / 2 if w.statistic == BENNETT else 0)
    return 50 + layout.mean_ratings * depth * per_value, arena.used


def complete_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, str statistic, const double[::1] values,
                   Py_ssize_t depth, layout, const int64_t[::1] n_raters, double[:, ::1] out, int64_t[::1] n_subjects,
                   uint8_t[::1] status):
    cdef Py_ssize_t fit
    cdef Arena arena = open_arena(work)
    cdef Workspace w
    cdef Complete* complete = &w.complete
    cdef MeanSquares squares = MeanSquares(0, 0, 0, 0)
    cdef Subjects subjects = subjects_of(layout)
    lay_out(&w, &arena, statistic, layout, depth)
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            select_fit(&subjects, fit)
            complete.k = n_raters[fit]
            if not find_complete(complete, &values[0], &subjects, w.statistic not in (MEAN_SQUARES, WILKS)):
                status[fit] = INVALID
            elif complete.n < 2 or complete.k < 2:
                status[fit] = TOO_FEW
            elif w.statistic == MEAN_SQUARES:
                status[fit] = mean_squares(complete, w.totals, &squares)
                out[SUBJECTS, fit], out[RATERS, fit] = squares.subjects, squares.raters
                out[RESIDUAL, fit], out[WITHIN, fit] = squares.residual, squares.within
            elif w.statistic == COCHRAN:
                status[fit] = cochran_q(complete, w.totals, &out[STATISTIC, fit], &out[DF, fit])
            elif w.statistic == WILKS:
                status[fit] = wilks(complete, &w.blocks, &arena, &out[STATISTIC, fit])
            elif w.statistic == KR20:
                status[fit] = kr20(complete, w.totals, &out[ESTIMATE, fit])
            else:
                status[fit] = bennett(complete, &w.differences, &arena, &out[STATISTIC, fit], &out[DF, fit])
            n_subjects[fit] = complete.n


def count_raters(*, layout, int64_t[::1] last_fit, int64_t[::1] n_raters):
    """The distinct raters of each fit of a long frame. `last_fit` has a -1 per rater, and `n_raters` a 0 per fit."""
    cdef const int32_t[::1] raters = layout.raters
    cdef Subjects subjects = subjects_of(layout)
    cdef Py_ssize_t fit, j
    with nogil:
        for fit in range(n_raters.shape[0]):
            select_fit(&subjects, fit)
            for j in range(place(&subjects, 0), place(&subjects, subjects.n)):
                n_raters[fit] += last_fit[raters[j]] != fit
                last_fit[raters[j]] = fit
