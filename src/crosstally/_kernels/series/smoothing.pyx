"""Block proportions and lowess, a series at a time."""

from libc.math cimport INFINITY, NAN, asin, isnan, log, sqrt
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.runs cimport fill
from common.status cimport INVALID, OK
from series.lowess cimport (
    Points, Robustness, Windows, find_windows, lay_out_points, lay_out_robustness, lay_out_windows, lowess, read_points,
)


cdef enum Transform:
    PLAIN, ARCSINE, LOGIT

TRANSFORMS = {None: PLAIN, "arcsine": ARCSINE, "logit": LOGIT}


def blocks_cost(Py_ssize_t n, Py_ssize_t n_blocks):
    return n + 10 * n_blocks


def blocks_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, ::1] y,
                 const int64_t[::1] y_at, const double[:, ::1] trials, const int64_t[::1] trials_at, Py_ssize_t size,
                 Transform transform, double[:, ::1] out, uint8_t[::1] status):
    """Series k is row `y_at[k]` of `y`, out of row `trials_at[k]` of `trials`."""
    cdef Py_ssize_t k, block, i, n = y.shape[1]
    cdef const double* successes
    cdef const double* tries
    cdef double hits, total
    cdef bint present, invalid
    with nogil:
        for k in range(start, stop):
            successes, tries, invalid = &y[y_at[k], 0], &trials[trials_at[k], 0], False
            for block in range(out.shape[1]):
                hits, total = 0, 0
                for i in range(block * size, min(n, (block + 1) * size)):
                    present = not (isnan(successes[i]) or isnan(tries[i]))
                    hits += successes[i] if present else 0
                    total += tries[i] if present else 0
                    invalid |= (successes[i] < 0) | (successes[i] > tries[i])
                invalid |= total == INFINITY
                out[k, block] = transformed(hits, total, transform)
            status[k] = INVALID if invalid else OK


cdef inline double transformed(double hits, double total, Transform transform) noexcept nogil:
    if total == 0:
        return NAN
    if transform == LOGIT:
        return log((hits + 0.5) / (total - hits + 0.5))
    return asin(sqrt(hits / total)) if transform == ARCSINE else hits / total


def lowess_work_size(Py_ssize_t n):
    cdef Arena arena = counting_arena()
    lay_out_points(&arena, n)
    lay_out_windows(&arena, n)
    lay_out_robustness(&arena, n)
    return arena.used


def lowess_cost(double n, double frac, double iterations):
    return (iterations + 1) * n * (10 + 0.3 * frac * n)


def lowess_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, ::1] x,
                 const int64_t[:, ::1] order, const int64_t[::1] x_at, const double[:, ::1] y, const int64_t[::1] y_at,
                 double frac, Py_ssize_t iterations, double[:, ::1] out, uint8_t[::1] status):
    """Series k is row `y_at[k]` of `y` against row `x_at[k]` of `x`, which that row of `order` sorts."""
    cdef Py_ssize_t k, i, n = y.shape[1]
    cdef Arena arena = open_arena(work)
    cdef Points points = lay_out_points(&arena, n)
    cdef Windows windows = lay_out_windows(&arena, n)
    cdef Robustness robust = lay_out_robustness(&arena, n)
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            fill(&out[k, 0], n, NAN)
            status[k] = read_points(&points, &x[x_at[k], 0], &y[y_at[k], 0], &order[x_at[k], 0], n)
            if status[k] == OK and points.n:
                find_windows(&points, frac, &windows)
                lowess(&points, &windows, &robust, iterations, &arena)
                for i in range(points.n):
                    out[k, points.place[i]] = windows.smooth[windows.of_point[i]]
