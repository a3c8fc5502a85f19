"""Cleveland's robust locally weighted regression, with the cut-offs of his program, so that the answers are R's."""

from libc.math cimport fabs, isinf, isnan
from libc.stdint cimport int64_t

from common.arena cimport Arena, interrupted, take_doubles, take_indices
from common.lanes cimport (
    LANES, at_most, lane, less, load_first, mask, splat, store, store_first, vabs, vsqrt, where,
)
from common.runs cimport fill
from common.status cimport INVALID, OK, Status
from series.median cimport median

cdef extern from *:
    const double NEAR "0.001"          # a distance or a residual within this share of its cut-off has full weight...
    const double FAR "0.999"           # ...and past this share, none
    const double LEAST_SPREAD "0.001"  # points that span a smaller share of the range of x give a mean, not a line
    const double CUT_OFF "6.0"         # of the residuals, in medians of their sizes
    const double LEAST_CUT_OFF "1e-7"  # over the mean size of the residuals; with less, most of them are zero
    const double EXACT_SMOOTH "1e-14"  # residuals this small beside y are rounding
    const double SPAN_SLACK "1e-7"     # keeps a whole frac * n from being rounded down to the number below


cdef struct Points:  # sorted by x
    Py_ssize_t n
    double* x
    double* y
    int64_t* place  # in the input


cdef struct Windows:  # one about each distinct x, its target
    Py_ssize_t n
    int64_t* of_point
    double* target
    double* reach   # its half-width...
    int64_t* first  # ...and the points in it
    int64_t* last
    double* own     # y of the target's first point: its fit if no neighbour has weight
    double* smooth


cdef struct Robustness:
    double* weight
    double* residual  # its size
    double* shuffled  # a copy for the median to reorder


cdef inline Points lay_out_points(Arena* arena, Py_ssize_t n) noexcept nogil:
    return Points(0, take_doubles(arena, n), take_doubles(arena, n), take_indices(arena, n))


cdef inline Windows lay_out_windows(Arena* arena, Py_ssize_t n) noexcept nogil:
    return Windows(0, take_indices(arena, n), take_doubles(arena, n), take_doubles(arena, n), take_indices(arena, n),
                   take_indices(arena, n), take_doubles(arena, n), take_doubles(arena, n))


cdef inline Robustness lay_out_robustness(Arena* arena, Py_ssize_t n) noexcept nogil:
    return Robustness(take_doubles(arena, n + LANES), take_doubles(arena, n), take_doubles(arena, n))


cdef inline Status read_points(Points* points, const double* x, const double* y, const int64_t* order,
                               Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, at
    points.n = 0
    for i in range(n):
        at = order[i]
        if isinf(x[at]) or isinf(y[at]):
            return INVALID
        if not (isnan(x[at]) or isnan(y[at])):
            points.x[points.n], points.y[points.n], points.place[points.n] = x[at], y[at], at
            points.n += 1
    return OK


cdef inline void find_windows(const Points* points, double frac, Windows* windows) noexcept nogil:
    """Each distinct x reaches as far as the furthest of its `span` nearest points."""
    cdef Py_ssize_t i, left = 0, t = -1, span = min(points.n, max(2, <Py_ssize_t> (frac * points.n + SPAN_SLACK)))
    cdef const double* x = points.x
    for i in range(points.n):
        if i == 0 or x[i] != x[i - 1]:
            t += 1
            while left + span < points.n and x[i] - x[left] > x[left + span] - x[i]:
                left += 1
            windows.target[t], windows.own[t], windows.first[t] = x[i], points.y[i], left
            windows.reach[t] = max(x[i] - x[left], x[left + span - 1] - x[i])
        windows.last[t] = max(left + span - 1, i)  # ties may outnumber the span
        windows.of_point[i] = t
    windows.n = t + 1


cdef inline void lowess(const Points* points, Windows* windows, Robustness* robust, Py_ssize_t iterations,
                        const Arena* arena) noexcept nogil:
    cdef Py_ssize_t t, iteration
    fill(robust.weight, points.n, 1)
    for iteration in range(iterations + 1):
        if iteration and not reweight(points, windows, robust):
            return
        t = 0
        while t < windows.n:
            if interrupted(arena):
                return
            fit_lines(points, windows, robust.weight, t, min(<Py_ssize_t> LANES, windows.n - t))
            t += LANES


cdef inline void fit_lines(const Points* points, Windows* windows, const double* weight, Py_ssize_t t,
                           Py_ssize_t n_lanes) noexcept nogil:
    """The local lines at neighbouring targets, one in each lane, with x in units of the reach."""
    cdef Py_ssize_t j
    cdef lane zero = splat(0), one = splat(1)
    cdef lane target = load_first(windows.target + t, n_lanes, 0)
    cdef lane reach = load_first(windows.reach + t, n_lanes, 0)
    cdef lane near = NEAR * reach, far = FAR * reach, scale = where(less(zero, reach), one / reach, zero)
    cdef lane total = zero, sum_u = zero, sum_uu = zero, sum_y = zero, sum_uy = zero
    cdef lane distance, u, w, mean_u, mean_y, spread, fitted
    cdef mask inside
    cdef double x_range = points.x[points.n - 1] - points.x[0]
    for j in range(windows.first[t], windows.last[t + n_lanes - 1] + 1):
        u = points.x[j] - target
        distance = vabs(u)
        inside = at_most(distance, far)
        u = where(inside, u * scale, zero)
        w = 1.0 - u * u * vabs(u)
        w = where(inside, where(at_most(distance, near), one, w * w * w) * weight[j], zero)
        total += w
        sum_y += w * points.y[j]
        w *= u
        sum_u += w
        sum_uu += w * u
        sum_uy += w * points.y[j]
    scale = one / total
    mean_u, mean_y = sum_u * scale, sum_y * scale
    spread = sum_uu * scale - mean_u * mean_u
    fitted = mean_y - mean_u * (sum_uy * scale - mean_u * mean_y) / spread
    fitted = where(less(splat(LEAST_SPREAD * x_range), vsqrt(spread) * reach), fitted, mean_y)
    fitted = where(less(zero, total), fitted, load_first(windows.own + t, n_lanes, 0))
    store_first(windows.smooth + t, fitted, n_lanes)


cdef inline bint reweight(const Points* points, const Windows* windows, Robustness* robust) noexcept nogil:
    """Bisquare weights of the residuals; false if most are zero, which leaves them no scale."""
    cdef Py_ssize_t i
    cdef double total = 0, size = 0, cut
    cdef lane ratio, w
    for i in range(points.n):
        robust.residual[i] = robust.shuffled[i] = fabs(points.y[i] - windows.smooth[windows.of_point[i]])
        total += robust.residual[i]
        size += fabs(points.y[i])
    cut = CUT_OFF * median(robust.shuffled, points.n)
    if cut < LEAST_CUT_OFF * total / points.n or total <= EXACT_SMOOTH * size:
        return False
    i = 0
    while i < points.n:
        ratio = load_first(robust.residual + i, points.n - i, 0) / splat(cut)
        w = 1.0 - ratio * ratio
        store(robust.weight + i, where(at_most(ratio, splat(NEAR)), splat(1),
                                       where(at_most(ratio, splat(FAR)), w * w, splat(0))))
        i += LANES
    return True
