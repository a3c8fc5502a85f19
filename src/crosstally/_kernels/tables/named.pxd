"""The named response functions of one multinomial sample in each lane, with their covariance matrices."""

from libc.math cimport INFINITY

from common.lanes cimport equal, lane, less, recip, splat, vlog, where


cdef inline void logits(const lane* x, Py_ssize_t n, lane* values, lane* block) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane shared = recip(x[n])
    for j in range(n):
        values[j] = where(equal(x[n], splat(0)), splat(INFINITY), vlog(x[j] / x[n]))
        for k in range(n):
            block[j * n + k] = shared
        block[j * n + j] = shared + recip(x[j])


cdef inline void cumulative_logits(const lane* x, lane total, const lane* above, Py_ssize_t n, lane* values,
                                   lane* block) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane below = splat(0)
    for j in range(n):
        below += x[j]
        values[j] = vlog(below / above[j])
        for k in range(j + 1):
            block[j * n + k] = total / below / above[k]
            block[k * n + j] = block[j * n + k]


cdef inline void proportions(const lane* x, lane total, const lane* above, Py_ssize_t n, lane* values,
                             lane* block) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane below = splat(0), scale = recip(total)
    for j in range(n):
        values[j] = x[j] / total
        for k in range(j):
            block[j * n + k] = 0.0 - values[j] * values[k] * scale
            block[k * n + j] = block[j * n + k]
        block[j * n + j] = values[j] * ((below + above[j]) * scale) * scale  # 1 - p would lose digits
        below += x[j]


cdef inline void log_proportions(const lane* x, lane total, const lane* above, Py_ssize_t n, lane* values,
                                 lane* block) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane below = splat(0), scale = recip(total)
    for j in range(n):
        values[j] = vlog(x[j] / total)
        for k in range(n):
            block[j * n + k] = 0.0 - scale
        block[j * n + j] = (below + above[j]) * scale / x[j]  # 1 / x - 1 / total would lose digits
        below += x[j]


cdef inline void mean_score(const lane* x, lane total, Py_ssize_t r, const double* scores, lane* value,
                            lane* variance) noexcept nogil:
    # Scores are taken about one that occurs, so that a sample with one score has a variance of exactly 0.
    cdef Py_ssize_t j
    cdef lane origin = splat(0), shift = splat(0), squares = splat(0), gap
    for j in range(r):
        origin = where(less(splat(0), x[j]), splat(scores[j]), origin)
    for j in range(r):
        shift += x[j] * (scores[j] - origin)
    shift = shift / total
    for j in range(r):
        gap = (scores[j] - origin) - shift
        squares += x[j] * gap * gap
    value[0], variance[0] = origin + shift, squares / total / total
