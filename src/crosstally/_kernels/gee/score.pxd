"""The score alone, for steps that reuse an earlier information.

Under a working correlation scoring converges linearly with or without a fresh information, and the score needs R^-1
on the residuals only, where the information needs every column whitened.
"""

from libc.stdint cimport int32_t

from common.lanes cimport LANES, fill_lanes, first_lanes, lane, lane_sum, lanes_dot, load, mask, splat, where
from gee.correlation cimport Correlation
from gee.model cimport AR, EXPONENTIAL
from gee.panels cimport Panel, Panels, panel_at, step_of
from gee.passes cimport SOLVED_STEPS, Scratch
from gee.slots cimport Slots
from gee.whitening cimport KEPT_STEPS, Band, begin_panel, diagonal_of, factor_step, reset_filter


cdef inline bint can_sum_score(const Panels* d, const Correlation* c) noexcept nogil:
    """For a filter that depends on the waves."""
    return d.longest <= KEPT_STEPS and not (c.filter == AR and d.gaps or c.filter == EXPONENTIAL)


cdef inline void sum_score(const Panels* d, const Slots* v, const Correlation* c, Py_ssize_t block, Scratch* s,
                           double* score) noexcept nogil:
    cdef Py_ssize_t i, j, filled = 0, last = d.block_panel[block + 1] - 1
    cdef Panel panel
    reset_filter(&s.filter)
    fill_lanes(s.score, v.p, 0)
    for i in range(d.block_panel[block], last + 1):
        panel = panel_at(d, i)
        if c.filter == AR and c.band == 1:
            solve_first_order(v, c, panel, s.solved + filled)
        elif c.filter == AR:
            solve_autoregression(v, c[0], panel, s.solved + filled)
        else:
            solve_banded(v, c, panel, s.solved + filled, &s.filter.band)
        filled += panel.length
        if filled >= SOLVED_STEPS or i == last:
            add_score(v, panel.starts + panel.length - filled, filled, s.solved, s.score)
            filled = 0
    for j in range(v.p):
        score[j] = lane_sum(s.score[j])


cdef inline void add_score(const Slots* v, const int32_t* starts, Py_ssize_t n_steps, const lane* solved,
                           lane* score) noexcept nogil:
    """Two columns at a time; an odd last one is done twice over."""
    cdef Py_ssize_t j, t, other, p = v.p
    cdef const double* x
    cdef const double* z
    cdef lane first, second
    for j in range(0, p, 2):
        other = min(j + 1, p - 1)
        x, z = v.x + j * v.stride, v.x + other * v.stride
        first, second = score[j], score[other]
        for t in range(n_steps):
            first += solved[t] * load(x + starts[t])
            second += solved[t] * load(z + starts[t])
        score[j], score[other] = first, second


# Each of these sets `solved` to the slopes times R^-1 r, step by step.

cdef inline void solve_first_order(const Slots* v, const Correlation* c, Panel panel, lane* solved) noexcept nogil:
    cdef Py_ssize_t t
    cdef double rho = c.alpha[0], precision = c.scales[1] * c.scales[1]
    cdef const int32_t* starts = panel.starts
    cdef const double* residual = v.residual
    cdef const double* slope = v.slope
    cdef lane before = step_of(residual, starts, 0), slope_before = step_of(slope, starts, 0)
    cdef lane now, slope_now, innovation, earlier = before
    cdef mask active
    for t in range(1, panel.length):
        now, slope_now = load(residual + starts[t]), load(slope + starts[t])
        innovation = precision * (now - rho * before)
        if starts[t + 1] - starts[t] < LANES:
            active = first_lanes(starts[t + 1] - starts[t])
            innovation, slope_now = where(active, innovation, splat(0)), where(active, slope_now, splat(0))
        solved[t - 1] = (earlier - rho * innovation) * slope_before
        before, slope_before, earlier = now, slope_now, innovation
    solved[panel.length - 1] = earlier * slope_before


cdef inline void solve_autoregression(const Slots* v, Correlation c, Panel panel, lane* solved) noexcept nogil:
    cdef Py_ssize_t t, back, depth
    cdef const int32_t* starts = panel.starts
    cdef const double* residual = v.residual
    cdef const double* slope = v.slope
    cdef lane innovation
    for t in range(panel.length):
        depth = min(t, c.band)
        innovation = load(residual + starts[t])
        for back in range(depth):
            innovation -= c.weights[depth * c.band + back] * load(residual + starts[t - 1 - back])
        innovation *= c.scales[depth] * c.scales[depth]
        solved[t] = innovation = where(first_lanes(starts[t + 1] - starts[t]), innovation, splat(0))
        for back in range(depth):
            solved[t - 1 - back] -= c.weights[depth * c.band + back] * innovation
    for t in range(panel.length):
        solved[t] *= step_of(slope, starts, t)


cdef inline void solve_banded(const Slots* v, const Correlation* c, Panel panel, lane* solved,
                              Band* kept) noexcept nogil:
    cdef Py_ssize_t t, back, depth, band = c.band
    cdef bint factored = begin_panel(c, panel, kept)
    cdef Py_ssize_t width = kept.depth + 1
    cdef const lane* first_diagonal = diagonal_of(kept, 0)  # the ring holds the whole panel
    cdef const int32_t* starts = panel.starts
    cdef const lane* diagonal
    cdef lane value
    for t in range(panel.length):
        if not factored:
            factor_step(c, panel, t, kept)
        depth, diagonal = min(t, band), first_diagonal + t * width
        value = step_of(v.residual, starts, t) - lanes_dot(diagonal - depth, solved + t - depth, depth)
        solved[t] = where(first_lanes(starts[t + 1] - starts[t]), value * diagonal[0], splat(0))
    for t in range(panel.length - 1, -1, -1):
        diagonal = first_diagonal + t * width
        value = solved[t] * diagonal[0]
        for back in range(1, min(t, band) + 1):
            solved[t - back] -= diagonal[-back] * value
        solved[t] = value * step_of(v.slope, starts, t)
