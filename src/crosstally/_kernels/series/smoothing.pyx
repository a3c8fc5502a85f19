"""Block proportions and lowess, a series at a time."""

from libc.math cimport INFINITY, NAN, asin, fabs, isinf, isnan, log, sqrt

from common.base cimport *
from common.lanes cimport *


cdef enum Transform:
    PLAIN, ARCSINE, LOGIT

TRANSFORMS = {None: PLAIN, "arcsine": ARCSINE, "logit": LOGIT}


def blocks_chunk(const double[:, ::1] y, const int64_t[::1] y_at, const double[:, ::1] trials,
                 const int64_t[::1] trials_at, Py_ssize_t size, Transform transform, double[:, ::1] out,
                 uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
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


cdef struct Series:
    Py_ssize_t n          # points, sorted by x
    double* x
    double* y
    double* weight        # robustness weights
    double* residual
    int64_t* place        # in the input
    int64_t* target_of
    Py_ssize_t n_targets  # distinct values of x
    double* target
    double* reach         # the half-width of each target's window...
    int64_t* first        # ...and the points in it
    int64_t* last
    double* own           # y of a target's first point, its fit if no neighbour has weight
    double* smooth


cdef void lay_out(Series* s, Arena* arena, Py_ssize_t n) noexcept nogil:
    s.x, s.y = take_doubles(arena, n), take_doubles(arena, n)
    s.weight, s.residual = take_doubles(arena, n + LANES), take_doubles(arena, n + LANES)
    s.place, s.target_of = take_indices(arena, n), take_indices(arena, n)
    s.first, s.last = take_indices(arena, n), take_indices(arena, n)
    s.target, s.reach = take_doubles(arena, n), take_doubles(arena, n)
    s.own, s.smooth = take_doubles(arena, n), take_doubles(arena, n)


def work_size(Py_ssize_t n):
    cdef Arena arena = arena_on(NULL)
    cdef Series s
    lay_out(&s, &arena, n)
    return arena.used


def lowess_chunk(const double[:, ::1] x, const int64_t[:, ::1] order, const int64_t[::1] x_at,
                 const double[:, ::1] y, const int64_t[::1] y_at, double frac, Py_ssize_t iterations,
                 double[:, ::1] out, uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Series k is row `y_at[k]` of `y` against row `x_at[k]` of `x`, which that row of `order` sorts."""
    cdef Py_ssize_t k, i, n = y.shape[1]
    cdef Arena arena = arena_on(&work[0])
    cdef Series s
    lay_out(&s, &arena, n)
    with nogil:
        for k in range(start, stop):
            fill(&out[k, 0], n, NAN)
            status[k] = read_series(&s, &x[x_at[k], 0], &y[y_at[k], 0], &order[x_at[k], 0], n)
            if status[k] == OK and s.n:
                find_windows(&s, min(s.n, max(2, <Py_ssize_t> (frac * s.n + 1e-7))))
                lowess(&s, iterations, &arena)
                for i in range(s.n):
                    out[k, s.place[i]] = s.smooth[s.target_of[i]]


cdef Status read_series(Series* s, const double* x, const double* y, const int64_t* order,
                        Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, at
    s.n = 0
    for i in range(n):
        at = order[i]
        if isinf(x[at]) or isinf(y[at]):
            return INVALID
        if not (isnan(x[at]) or isnan(y[at])):
            s.x[s.n], s.y[s.n], s.place[s.n] = x[at], y[at], at
            s.n += 1
    return OK


cdef void find_windows(Series* s, Py_ssize_t span) noexcept nogil:
    """Each distinct x reaches as far as the furthest of its `span` nearest points."""
    cdef Py_ssize_t i, left = 0, t = -1
    cdef const double* x = s.x
    for i in range(s.n):
        if i == 0 or x[i] != x[i - 1]:
            t += 1
            while left + span < s.n and x[i] - x[left] > x[left + span] - x[i]:
                left += 1
            s.target[t], s.own[t], s.first[t] = x[i], s.y[i], left
            s.reach[t] = max(x[i] - x[left], x[left + span - 1] - x[i])
        s.last[t] = max(left + span - 1, i)  # ties may outnumber the span
        s.target_of[i] = t
    s.n_targets = t + 1


cdef void lowess(Series* s, Py_ssize_t iterations, const Arena* arena) noexcept nogil:
    cdef Py_ssize_t t, iteration
    fill(s.weight, s.n, 1)
    for iteration in range(iterations + 1):
        if iteration and not reweigh(s):
            return
        t = 0
        while t < s.n_targets:
            if interrupted(arena):
                return
            fit_lines(s, t, min(<Py_ssize_t> LANES, s.n_targets - t))
            t += LANES


cdef inline void fit_lines(Series* s, Py_ssize_t t, Py_ssize_t n_lanes) noexcept nogil:
    """The local lines at neighbouring targets, one in each lane, with x in units of the reach."""
    cdef Py_ssize_t j
    cdef lane zero = splat(0), one = splat(1)
    cdef lane target = load_first(s.target + t, n_lanes, 0), reach = load_first(s.reach + t, n_lanes, 0)
    cdef lane near = 0.001 * reach, far = 0.999 * reach, scale = where(less(zero, reach), one / reach, zero)
    cdef lane total = zero, sum_u = zero, sum_uu = zero, sum_y = zero, sum_uy = zero
    cdef lane distance, u, w, mean_u, mean_y, spread, fitted
    cdef mask inside
    for j in range(s.first[t], s.last[t + n_lanes - 1] + 1):
        u = s.x[j] - target
        distance = vabs(u)
        inside = at_most(distance, far)
        u = where(inside, u * scale, zero)
        w = 1.0 - u * u * vabs(u)
        w = where(inside, where(at_most(distance, near), one, w * w * w) * s.weight[j], zero)
        total += w
        sum_y += w * s.y[j]
        w *= u
        sum_u += w
        sum_uu += w * u
        sum_uy += w * s.y[j]
    scale = one / total
    mean_u, mean_y = sum_u * scale, sum_y * scale
    spread = sum_uu * scale - mean_u * mean_u
    fitted = mean_y - mean_u * (sum_uy * scale - mean_u * mean_y) / spread
    # Cleveland's rule: points that span under a thousandth of the range give a mean, not a line.
    fitted = where(less(splat(0.001 * (s.x[s.n - 1] - s.x[0])), vsqrt(spread) * reach), fitted, mean_y)
    store_first(s.smooth + t, where(less(zero, total), fitted, load_first(s.own + t, n_lanes, 0)), n_lanes)


cdef bint reweigh(Series* s) noexcept nogil:
    """Bisquare weights of the residuals; false if most are zero, which leaves them no scale."""
    cdef Py_ssize_t i
    cdef double total = 0, size = 0, cut
    cdef lane ratio, w
    for i in range(s.n):
        s.residual[i] = s.weight[i] = fabs(s.y[i] - s.smooth[s.target_of[i]])
        total += s.residual[i]
        size += fabs(s.y[i])
    cut = 6 * median(s.weight, s.n)
    if cut < 1e-7 * total / s.n or total <= 1e-14 * size:
        return False
    i = 0
    while i < s.n:
        ratio = load_first(s.residual + i, s.n - i, 0) / splat(cut)
        w = 1.0 - ratio * ratio
        store(s.weight + i, where(at_most(ratio, splat(0.001)), splat(1),
                                  where(at_most(ratio, splat(0.999)), w * w, splat(0))))
        i += LANES
    return True


cdef double median(double* values, Py_ssize_t n) noexcept nogil:
    """By selection, which reorders the values."""
    cdef Py_ssize_t i, below, above, low = 0, high = n, middle = n // 2
    cdef double pivot, lower = -INFINITY
    while True:
        pivot = values[middle]
        below = low + move_forward(values + low, high - low, pivot, False)
        if middle < below:
            high = below
            continue
        above = below + move_forward(values + below, high - below, pivot, True)
        if middle < above or above == low:  # the second only if the pivot is NaN
            break
        low = above
    if n % 2:
        return pivot
    for i in range(middle):
        lower = max(lower, values[i])
    return 0.5 * (lower + pivot)


cdef inline Py_ssize_t move_forward(double* values, Py_ssize_t n, double pivot, bint ties) noexcept nogil:
    """Bring the values below the pivot to the front, without a branch, and count them."""
    cdef Py_ssize_t i, count = 0
    cdef double value
    for i in range(n):
        value = values[i]
        values[i] = values[count]
        values[count] = value
        count += value <= pivot if ties else value < pivot
    return count
