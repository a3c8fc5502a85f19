"""Each subject's autocorrelations of residuals, and the statistic for their homogeneity at lag 1."""

from libc.math cimport NAN, asinh, isnan
from libc.stdint cimport int32_t

from common.base cimport *


cdef struct Series:  # one subject's rows in use
    Py_ssize_t n
    double* residual
    int64_t* wave
    double* squares  # by lag: the sum of the earlier residual's square, or -1 while there is no pair


cdef Series lay_out(Arena* arena, Py_ssize_t longest, Py_ssize_t max_lag) noexcept nogil:
    return Series(0, take_doubles(arena, longest), take_indices(arena, longest), take_doubles(arena, max_lag))


def work_size(Py_ssize_t longest, Py_ssize_t max_lag):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, longest, max_lag)
    return arena.used


def autocorrelation_chunk(const double[::1] residuals, const int64_t[::1] offsets, const int32_t[::1] order,
                          const int32_t[::1] subject, const int32_t[::1] wave, const int64_t[::1] sorted_starts,
                          Py_ssize_t longest, bint centred, double[:, :, ::1] estimate, int64_t[:, ::1] codes,
                          int64_t[:, ::1] n, double[::1] statistic, double[::1] df, uint8_t[::1] clash,
                          double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Fit k has the residuals [offsets[k], offsets[k + 1]), and is sorted as in waves.pyx from sorted_starts[k]."""
    cdef Py_ssize_t k, i, end, place, max_lag = estimate.shape[2]
    cdef double value
    cdef Arena arena = arena_on(&work[0])
    cdef Series series = lay_out(&arena, longest, max_lag)
    with nogil:
        for k in range(start, stop):
            fill(&estimate[k, 0, 0], estimate.shape[1] * max_lag, NAN)
            end = sorted_starts[k] + offsets[k + 1] - offsets[k]
            place = series.n = 0
            for i in range(sorted_starts[k], end):
                if subject[i] < 0:
                    continue
                value = residuals[offsets[k] + order[i]]
                if not isnan(value):
                    clash[k] |= series.n > 0 and series.wave[series.n - 1] == wave[i]
                    series.residual[series.n], series.wave[series.n] = value, wave[i]
                    series.n += 1
                if i + 1 == end or subject[i + 1] != subject[i]:
                    codes[k, place], n[k, place] = subject[i], series.n
                    if not clash[k]:
                        correlate(&series, max_lag, centred, &estimate[k, place, 0])
                    place, series.n = place + 1, 0
            statistic[k] = homogeneity(&estimate[k, 0, 0], &n[k, 0], place, max_lag, &df[k])


cdef void correlate(Series* s, Py_ssize_t max_lag, bint centred, double* estimate) noexcept nogil:
    cdef Py_ssize_t i, j, lag
    cdef double total = centre(s) if centred else 0
    fill(estimate, max_lag, 0)
    fill(s.squares, max_lag, -1)
    for i in range(s.n):
        for j in range(i - 1, -1, -1):
            lag = s.wave[i] - s.wave[j]
            if lag > max_lag:
                break
            estimate[lag - 1] += s.residual[i] * s.residual[j]
            s.squares[lag - 1] = total if centred else max(s.squares[lag - 1], 0.0) + s.residual[j] * s.residual[j]
    for i in range(max_lag):
        estimate[i] = estimate[i] / s.squares[i] if s.squares[i] > 0 else NAN


cdef double centre(Series* s) noexcept nogil:
    """Take out the mean, and return the sum of squares. A constant series becomes exact zeros."""
    cdef Py_ssize_t i
    cdef double mean = 0, total = 0, first = s.residual[0] if s.n else 0
    for i in range(s.n):
        s.residual[i] -= first
        mean += s.residual[i]
    for i in range(s.n):
        s.residual[i] -= mean / s.n
        total += s.residual[i] * s.residual[i]
    return total


cdef double homogeneity(const double* estimate, const int64_t* n, Py_ssize_t n_subjects, Py_ssize_t max_lag,
                        double* df) noexcept nogil:
    cdef Py_ssize_t i
    cdef double gap, rows = 0, mean = 0, total = 0
    df[0] = -1
    for i in range(n_subjects):
        if not isnan(estimate[i * max_lag]):
            gap = asinh(estimate[i * max_lag]) - mean
            total += gap * gap * n[i] * rows / (rows + n[i])
            rows += n[i]
            mean += gap * n[i] / rows
            df[0] += 1
    return total
