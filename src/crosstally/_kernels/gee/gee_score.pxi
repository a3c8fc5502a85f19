# The score alone, for steps that reuse an earlier information.
#
# Under a working correlation scoring converges linearly with or without a fresh information, and the
# score needs R^-1 on the residuals only, where the information needs every column whitened.

cdef bint has_quick_score(const Fit* f) noexcept nogil:
    if f.correlation.filter == EXCHANGEABLE:  # gee_exchangeable.pxi has its own
        return totals_suffice(f)
    return f.panels.longest <= KEPT_STEPS and not (f.correlation.filter == AR and f.panels.gaps)


cdef void score_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives the last row of `whitened_block`'s products, less its corner."""
    cdef Panels* d = &f.panels
    cdef Py_ssize_t panel, t, j, length, filled = 0, last = d.block_panel[block + 1] - 1
    cdef const int32_t* slots
    cdef lane* line
    s.factored_from = -1
    fill_lanes(s.row, f.model.p, 0)
    for panel in range(d.block_panel[block], last + 1):
        slots, length = d.step_slot + d.panel_step[panel], d.panel_step[panel + 1] - d.panel_step[panel]
        line = s.line + filled
        if f.correlation.filter == AR and f.correlation.band == 1:
            solve_first_order(f, slots, length, line)
        elif f.correlation.filter == AR:
            solve_autoregression(f, slots, length, line)
        else:
            solve_banded(f, panel, slots, length, line, s)
        filled += length
        if filled >= 2 * TILE or panel == last:
            add_score(f, slots + length - filled, filled, s.line, s.row)
            filled = 0
    for j in range(f.model.p):
        sums[j] = lane_sum(s.row[j])


cdef inline void add_score(const Fit* f, const int32_t* slots, Py_ssize_t n, const lane* line,
                           lane* score) noexcept nogil:
    """Two columns at a time; an odd last one is done twice over."""
    cdef Py_ssize_t j, t, other, p = f.model.p
    cdef const double* x
    cdef const double* z
    cdef lane first, second
    for j in range(0, p, 2):
        other = min(j + 1, p - 1)
        x, z = f.panels.x + j * f.panels.stride, f.panels.x + other * f.panels.stride
        first, second = score[j], score[other]
        for t in range(n):
            first += line[t] * load(x + slots[t])
            second += line[t] * load(z + slots[t])
        score[j], score[other] = first, second


# Each of these sets `line` to the slopes times R^-1 r, step by step.

cdef inline void solve_first_order(const Fit* f, const int32_t* slots, Py_ssize_t length, lane* line) noexcept nogil:
    cdef Py_ssize_t t
    cdef double rho = f.correlation.alpha[0], precision = f.correlation.scales[1] * f.correlation.scales[1]
    cdef const double* residual = f.panels.residual
    cdef const double* slope = f.panels.slope
    cdef lane before = step_of(residual, slots, 0), slope_before = step_of(slope, slots, 0)
    cdef lane now, slope_now, innovation, earlier = before
    cdef mask active
    for t in range(1, length):
        now, slope_now = load(residual + slots[t]), load(slope + slots[t])
        innovation = precision * (now - rho * before)
        if slots[t + 1] - slots[t] < LANES:
            active = first_lanes(slots[t + 1] - slots[t])
            innovation, slope_now = where(active, innovation, splat(0)), where(active, slope_now, splat(0))
        line[t - 1] = (earlier - rho * innovation) * slope_before
        before, slope_before, earlier = now, slope_now, innovation
    line[length - 1] = earlier * slope_before


cdef inline void solve_autoregression(const Fit* f, const int32_t* slots, Py_ssize_t length,
                                      lane* line) noexcept nogil:
    cdef Correlation c = f.correlation
    cdef Py_ssize_t t, back, depth
    cdef const double* residual = f.panels.residual
    cdef const double* slope = f.panels.slope
    cdef lane innovation
    for t in range(length):
        depth = min(t, c.band)
        innovation = load(residual + slots[t])
        for back in range(depth):
            innovation -= c.weights[depth * c.band + back] * load(residual + slots[t - 1 - back])
        innovation *= c.scales[depth] * c.scales[depth]
        line[t] = innovation = where(first_lanes(slots[t + 1] - slots[t]), innovation, splat(0))
        for back in range(depth):
            line[t - 1 - back] -= c.weights[depth * c.band + back] * innovation
    for t in range(length):
        line[t] *= step_of(slope, slots, t)


cdef void solve_banded(const Fit* f, Py_ssize_t panel, const int32_t* slots, Py_ssize_t length, lane* line,
                       Scratch* s) noexcept nogil:
    cdef Py_ssize_t t, back, depth, band = f.correlation.band
    cdef bint factored = keep_factor(f, panel, slots, length, s)
    cdef const lane* diagonal
    cdef lane value
    for t in range(length):
        if not factored:
            factor_step(f, slots, t, f.panels.regular[panel], s)
        depth, diagonal = min(t, band), s.factor + t * (s.depth + 1) + s.depth
        value = step_of(f.panels.residual, slots, t) - lanes_dot(diagonal - depth, line + t - depth, depth)
        line[t] = where(first_lanes(slots[t + 1] - slots[t]), value * diagonal[0], splat(0))
    for t in range(length - 1, -1, -1):
        diagonal = s.factor + t * (s.depth + 1) + s.depth
        value = line[t] * diagonal[0]
        for back in range(1, min(t, band) + 1):
            line[t - back] -= diagonal[-back] * value
        line[t] = value * step_of(f.panels.slope, slots, t)
