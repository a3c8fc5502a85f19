"""Krippendorff's alpha and its jackknife."""

from libc.math cimport NAN, sqrt
from libc.stdint cimport int32_t, uint8_t

from agreement.disagreement cimport INTERVAL, NOMINAL, ORDINAL, RATIO, Disagreement, Level, lay_out_disagreement
from agreement.distances cimport (Distances, lay_out_distances, nominal_distances, ratio_distances, read_values,
                                  sum_distances, table_sums, weigh_entries)
from agreement.interval cimport Paired, interval_sums, lay_out_paired
from agreement.jackknife cimport jackknife_variance
from agreement.midranks cimport (Midranks, Ordering, lay_out_midranks, lay_out_ordering, order_categories,
                                 order_entries, ranked_expected, ranked_observed)
from agreement.subjects cimport Subjects, select_fit, subjects_of
from agreement.tally cimport FEW_CATEGORIES, NO_SKIP, PADDING, Tally, lay_out_tally, tally_ratings
from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles
from common.lanes cimport LANES, lane, less, load, recip, splat, store, where
from common.status cimport INVALID, OK, TOO_FEW, UNDEFINED, Status

LEVELS = ("nominal", "ordinal", "interval", "ratio")  # in the order of Level

cdef extern from *:
    # A subject whose absence leaves less than this share of the expected sum has taken the digits with it,
    # and the rest is summed afresh. A pair has two ends, so that befalls two subjects at most.
    const double LEAST_LEFT "1e-3"


cdef struct Source:
    Level level
    const double* values    # the ratings at the interval level; else the value of each code, for ratios
    const int32_t* codes
    Py_ssize_t n_codes
    Subjects subjects


cdef struct Workspace:
    const Arena* arena
    Paired paired
    Tally tally
    Distances distances
    Ordering ordering
    Midranks midranks
    Disagreement sums
    double* left_out        # alpha without each subject, less 1


cdef void lay_out(Workspace* w, Arena* arena, Level level, Py_ssize_t subjects, Py_ssize_t ratings,
                  Py_ssize_t n_codes) noexcept nogil:
    cdef Py_ssize_t categories = min(n_codes, ratings)
    w.arena, w.sums, w.left_out = arena, lay_out_disagreement(arena, subjects), take_doubles(arena, subjects + PADDING)
    if level == INTERVAL:
        w.paired = lay_out_paired(arena, subjects)
        return
    w.tally = lay_out_tally(arena, subjects, ratings, n_codes)
    w.distances = lay_out_distances(arena, subjects, categories)
    if level == ORDINAL and n_codes > FEW_CATEGORIES:
        w.ordering = lay_out_ordering(arena, subjects, ratings, categories)
        w.midranks = lay_out_midranks(arena, categories)


def needs(*, str level, layout, Py_ssize_t n_codes):
    """The nanoseconds that a fit takes, and the doubles of workspace."""
    cdef Arena arena = counting_arena()
    cdef Workspace w
    lay_out(&w, &arena, LEVELS.index(level), layout.most_subjects, layout.most_ratings, n_codes)
    cdef double ratings = layout.mean_ratings, categories = min(<double> n_codes, ratings)
    return 100 + ratings * (25 if level == "ordinal" else 8) + (level == "ratio") * categories * categories, arena.used


def alpha_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, str level, const double[::1] values,
                const int32_t[::1] codes, Py_ssize_t n_codes, layout, double[::1] estimate, double[::1] se,
                uint8_t[::1] status):
    cdef Py_ssize_t fit
    cdef Source source = Source(LEVELS.index(level), &values[0], &codes[0], n_codes, subjects_of(layout))
    cdef Arena arena = open_arena(work)
    cdef Workspace w
    lay_out(&w, &arena, source.level, layout.most_subjects, layout.most_ratings, n_codes)
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            select_fit(&source.subjects, fit)
            status[fit] = alpha(&source, &w, &estimate[fit], &se[fit])


cdef Status alpha(const Source* source, Workspace* w, double* estimate, double* se) noexcept nogil:
    cdef const Disagreement* sums = &w.sums
    cdef lane expected
    cdef Py_ssize_t i = 0, n_subjects
    if not sum_disagreement(source, w, NO_SKIP):
        return INVALID
    if sums.n_subjects < 2:
        return TOO_FEW
    if not sums.expected > 0:
        return UNDEFINED
    estimate[0], n_subjects = 1 - (sums.n - 1) * sums.observed / sums.expected, sums.n_subjects
    cdef lane least = splat(LEAST_LEFT * sums.expected), one_less_n = splat(1 - sums.n)
    while i < n_subjects:
        expected = load(sums.expected_without + i)
        expected = where(less(least, expected), expected, splat(NAN))
        store(w.left_out + i, (load(sums.size + i) + one_less_n) * load(sums.observed_without + i) * recip(expected))
        i += LANES
    for i in range(n_subjects):
        if w.left_out[i] != w.left_out[i]:
            sum_disagreement(source, w, i)
            w.left_out[i] = (1 - sums.n) * sums.observed / sums.expected if sums.expected > 0 else NAN
    se[0] = sqrt(jackknife_variance(w.left_out, n_subjects))
    return OK


cdef bint sum_disagreement(const Source* source, Workspace* w, Py_ssize_t skip) noexcept nogil:
    """Fill in `w.sums`, over all subjects but `skip`. False for a value out of range."""
    cdef Tally* t = &w.tally
    if source.level == INTERVAL:
        return interval_sums(&w.paired, source.values, &source.subjects, skip, &w.sums)
    tally_ratings(t, source.codes, source.n_codes, &source.subjects, 2, skip)
    w.sums.n_subjects, w.sums.size = t.n_subjects, t.size
    if source.level == RATIO and not read_values(&w.distances, t, source.values):
        return False
    if t.tabled:
        table_sums(source.level, &w.distances, t, &w.sums)
    elif source.level == ORDINAL:
        order_categories(t, &w.ordering)
        order_entries(t, &w.ordering)
        w.sums.n = weigh_entries(&w.distances, t)
        ranked_observed(&w.midranks, t, &w.ordering, w.distances.total, w.distances.weight, &w.sums)
        ranked_expected(t, w.distances.total, &w.sums)
    else:
        w.sums.n = weigh_entries(&w.distances, t)
        if source.level == NOMINAL:
            nominal_distances(&w.distances, t, w.sums.n)
        else:
            ratio_distances(&w.distances, t, w.arena)
        sum_distances(&w.distances, t, &w.sums)
    return True
