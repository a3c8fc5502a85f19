"""Krippendorff's interval distance. Its sum is 2 n times the squares about the mean, so no pair is visited."""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t

from agreement.disagreement cimport Disagreement
from agreement.subjects cimport Subjects, place
from agreement.tally cimport NO_SKIP, PADDING
from common.arena cimport Arena, take_doubles, take_indices
from common.lanes cimport LANES, is_nan, lane, lane_max, lane_sum, load_first, splat, vabs, vmax, where
from common.scaling cimport unit_near


cdef struct Paired:  # the subjects with two or more ratings
    Py_ssize_t n
    int64_t* subject
    double* size
    double* mean
    double* within  # the squares about that mean


cdef struct Scale:
    double unit
    double origin  # the first rating, so that equal ratings are exactly zero


cdef inline Paired lay_out_paired(Arena* arena, Py_ssize_t subjects) noexcept nogil:
    return Paired(0, take_indices(arena, subjects), take_doubles(arena, subjects + PADDING),
                  take_doubles(arena, subjects), take_doubles(arena, subjects))


cdef inline double find_paired(Paired* paired, const double* values, const Subjects* subjects,
                               Py_ssize_t skip) noexcept nogil:
    """Returns the size of their largest rating; or infinity, if any subject has that."""
    cdef Py_ssize_t i, j, high, n = 0
    cdef double count
    cdef lane ratings, present, largest, top = splat(0), anywhere = splat(0)
    for i in range(subjects.n):
        j, high, present, largest = place(subjects, i), place(subjects, i + 1), splat(0), splat(0)
        while j < high:
            ratings = load_first(values + j, high - j, NAN)
            present += where(is_nan(ratings), splat(0), splat(1))
            largest = vmax(vabs(ratings), largest)
            j += LANES
        count, anywhere = lane_sum(present), vmax(anywhere, largest)
        if count >= 2 and n == skip:
            skip = NO_SKIP
        elif count >= 2:
            paired.subject[n], paired.size[n], top, n = i, count, vmax(top, largest), n + 1
    paired.n = n
    return INFINITY if lane_max(anywhere) == INFINITY else lane_max(top)


cdef inline double moment(const double* values, const Subjects* subjects, Py_ssize_t i, Scale scale, double mean,
                          bint squared) noexcept nogil:
    cdef Py_ssize_t j = place(subjects, i), high = place(subjects, i + 1)
    cdef lane x, total = splat(0)
    while j < high:
        x = load_first(values + j, high - j, NAN) * scale.unit - scale.origin - mean
        total += where(is_nan(x), splat(0), x * x if squared else x)
        j += LANES
    return lane_sum(total)


cdef inline bint interval_sums(Paired* paired, const double* values, const Subjects* subjects, Py_ssize_t skip,
                               Disagreement* sums) noexcept nogil:
    """False for an infinite rating."""
    cdef Py_ssize_t i, j
    cdef const double* size = paired.size
    cdef double gap, total, grand = 0, n = 0, observed = 0, squares = 0
    cdef double largest = find_paired(paired, values, subjects, skip)
    if largest == INFINITY:
        return False
    cdef Scale scale = Scale(1 / unit_near(largest), 0)
    if paired.n:
        j = place(subjects, paired.subject[0])
        while values[j] != values[j]:
            j += 1
        scale.origin = values[j] * scale.unit
    for i in range(paired.n):
        total = moment(values, subjects, paired.subject[i], scale, 0, False)
        grand, n, paired.mean[i] = grand + total, n + size[i], total / size[i]
    grand /= n
    for i in range(paired.n):
        paired.within[i] = moment(values, subjects, paired.subject[i], scale, paired.mean[i], True)
        sums.observed_without[i] = -2 * size[i] * paired.within[i] / (size[i] - 1)
        gap = paired.mean[i] - grand
        observed, squares = observed - sums.observed_without[i], squares + (paired.within[i] + size[i] * gap * gap)
    for i in range(paired.n):
        gap = paired.mean[i] - grand
        sums.expected_without[i] = 2 * ((n - size[i]) * (squares - paired.within[i]) - n * (size[i] * gap * gap))
        sums.observed_without[i] += observed
    sums.n_subjects, sums.size, sums.n, sums.observed, sums.expected = paired.n, size, n, observed, 2 * n * squares
    return True
