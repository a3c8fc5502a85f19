"""Each subject's autocorrelations of residuals, and the statistic for their homogeneity at lag 1."""

from libc.math cimport NAN, asinh, isnan
from libc.stdint cimport int32_t, int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles, take_indices
from common.runs cimport fill


cdef struct Series:  # one subject's rows in use
    Py_ssize_t n
    double* residual
    int64_t* wave
    double* squares  # by lag: the sum of the earlier residual's square, or -1 while there is no pair


cdef Series lay_out(Arena* arena, Py_ssize_t longest, Py_ssize_t max_lag) noexcept nogil:
    return Series(0, take_doubles(arena, longest), take_indices(arena, longest), take_doubles(arena, max_lag))


def work_size(Py_ssize_t longest, Py_ssize_t max_lag):
    cdef Arena arena = counting_arena()
    lay_out(&arena, longest, max_lag)
    return arena.used


def autocorrelation_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[::1] residuals,
                          const int64_t[::1] offsets, const int32_t[::1] order, const int32_t[::1] subject,
                          const int32_t[::1] wave, const int64_t[::1] sorted_starts, Py_ssize_t longest, bint centred,
                          double[:, :, ::1] estimate_out, int64_t[:, ::1] code_out, int64_t[:, ::1] n_out,
                          double[::1] statistic_out, double[::1] df_out, uint8_t[::1] clash_out):
    """Fit k has the residuals [offsets[k], offsets[k + 1]), and is sorted as in waves.pyx from sorted_starts[k]."""
    cdef Py_ssize_t k, i, end, place, max_lag = estimate_out.shape[2]
    cdef double value
    cdef Arena arena = open_arena(work)
    cdef Series series = lay_out(&arena, longest, max_lag)
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            fill(&estimate_out[k, 0, 0], estimate_out.shape[1] * max_lag, NAN)
            end = sorted_starts[k] + offsets[k + 1] - offsets[k]
            place = series.n = 0
            for i in range(sorted_starts[k], end):
                if subject[i] < 0:
                    continue
                value = residuals[offsets[k] + order[i]]
                if not isnan(value):
                    clash_out[k] |= series.n > 0 and series.wave[series.n - 1] == wave[i]
                    series.residual[series.n], series.wave[series.n] = value, wave[i]
                    series.n += 1
                if i + 1 == end or subject[i + 1] != subject[i]:
                    code_out[k, place], n_out[k, place] = subject[i], series.n
                    if not clash_out[k]:
                        correlate(&series, max_lag, centred, &estimate_out[k, place, 0])
                    place, series.n = place + 1, 0
            statistic_out[k] = homogeneity(&estimate_out[k, 0, 0], &n_out[k, 0], place, max_lag, &df_out[k])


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
