"""Whitening a panel's rows one step at a time.

Each filter takes from a row what the subject's earlier rows predict of it, and divides by the standard deviation of
what is left. That is L^-1 for the Cholesky factor L of the subject's own matrix, so a variance that is not positive
shows that the matrix is not positive definite. It makes the row NaN.

A row is the p derivatives of the mean and then the residual, all standardised.
"""

from libc.math cimport NAN
from libc.stdint cimport int32_t

from common.arena cimport Arena
from common.lanes cimport (
    LANES, fill_lanes, first_lanes, lane, lanes_dot, less, load, mask, recip, set_lane, splat, take_lanes, vexp, vmax,
    vsqrt, where,
)
from gee.correlation cimport LEAST_VARIANCE, Correlation
from gee.model cimport AR, EXPONENTIAL, INDEPENDENCE, Extent, Working, band_of
from gee.panels cimport Panel, step_of
from gee.slots cimport Slots, load_row


cdef enum:
    KEPT_STEPS = 512  # a panel this long is held whole, and its banded factor kept for the next
    LEAST_EXPONENT = -138  # of a correlation: its powers stay clear of the slow subnormal numbers


cdef struct Kalman:  # an autoregression's state: the latest `order` waves
    lane* prediction  # of the state, for each column
    lane* explained   # the covariance of that prediction
    lane* gain
    lane* transition  # across the gap before a step
    lane* product     # of the transition with one of the first two


cdef struct Band:  # a banded Cholesky factor, in a ring of rows that each end in 1 / their diagonal
    Py_ssize_t depth, ring
    Py_ssize_t first_wave  # of the regular panel that it holds whole, or -1
    lane* factor
    lane* whitened         # the rows that go with it


cdef struct Filter:  # what a filter remembers of the earlier rows
    lane* earlier        # exchangeable: their sum; exponential: the last
    Kalman kalman
    Band band


cdef inline void lay_out_filter(Arena* arena, const Working* w, Py_ssize_t p, const Extent* most,
                                Filter* state) noexcept nogil:
    cdef Py_ssize_t band = band_of(w, most.waves), order = band * (w.structure == AR)
    cdef Kalman* k = &state.kalman
    cdef Band* b = &state.band
    state.earlier = take_lanes(arena, p + 1)
    k.prediction, k.gain = take_lanes(arena, order * (p + 1)), take_lanes(arena, order)
    k.explained, k.transition = take_lanes(arena, order * order), take_lanes(arena, order * order)
    k.product = take_lanes(arena, order * order)
    b.depth, b.ring = max(0, min(band, most.longest - 1)), 1
    while band and b.ring < max(b.depth + 1, min(most.longest, <Py_ssize_t> KEPT_STEPS)):
        b.ring *= 2
    b.factor, b.whitened = take_lanes(arena, b.ring * (b.depth + 1)), take_lanes(arena, b.ring * (p + 1))


cdef inline void reset_filter(Filter* state) noexcept nogil:
    """At the start of each block."""
    state.band.first_wave = -1


cdef inline bint begin_panel(const Correlation* c, Panel panel, Band* b) noexcept nogil:
    """Whether the banded factor of the panel before, which was no shorter, serves this one too."""
    cdef Py_ssize_t before = b.first_wave
    if c.filter <= EXPONENTIAL:
        return False
    b.first_wave = -1
    if panel.regular and panel.length <= b.ring:
        b.first_wave = panel.wave[panel.starts[0]] if c.pitch else 0
    return before >= 0 and before == b.first_wave


cdef inline lane inverse_deviations(lane variance) noexcept nogil:
    return where(less(splat(LEAST_VARIANCE), variance), recip(vsqrt(variance)), splat(NAN))


cdef inline void whiten_exchangeable(const Slots* v, const Correlation* c, const int32_t* starts, Py_ssize_t t,
                                     lane* row, lane* earlier) noexcept nogil:
    """Loads the row too, as does the next filter: these two are worth sparing a trip through memory."""
    cdef Py_ssize_t j, p = v.p, count = starts[t + 1] - starts[t]
    cdef const double* x = v.x + starts[t]
    cdef lane slope = step_of(v.slope, starts, t), value = step_of(v.residual, starts, t)
    cdef lane weight = splat(c.weights[t]), scale = splat(c.scales[t])
    if t == 0:
        row[p] = earlier[p] = value
        for j in range(p):
            row[j] = earlier[j] = slope * load(x + j * v.stride)
        return
    if count < LANES:
        scale = where(first_lanes(count), scale, splat(0))
    row[p], earlier[p] = (value - weight * earlier[p]) * scale, earlier[p] + value
    for j in range(p):
        value = slope * load(x + j * v.stride)
        row[j], earlier[j] = (value - weight * earlier[j]) * scale, earlier[j] + value


cdef inline void whiten_autoregression(const Slots* v, const Correlation* c, const int32_t* starts, Py_ssize_t t,
                                       lane* row) noexcept nogil:
    cdef Py_ssize_t j, back, p = v.p, depth = min(t, c.band), then = starts[max(t - 1, 0)], now = starts[t]
    cdef const double* weights = c.weights + depth * c.band
    cdef const double* x = v.x
    cdef mask active = first_lanes(starts[t + 1] - now)
    cdef double scale = c.scales[depth], weight = scale * weights[0] if depth else 0
    cdef lane slope = where(active, scale * load(v.slope + now), splat(0))
    cdef lane earlier = where(active, weight * load(v.slope + then), splat(0))
    row[p] = where(active, scale * load(v.residual + now) - weight * load(v.residual + then), splat(0))
    for j in range(p):
        row[j] = slope * load(x + j * v.stride + now) - earlier * load(x + j * v.stride + then)
    for back in range(1, depth):
        then, weight = starts[t - 1 - back], scale * weights[back]
        earlier = where(active, weight * load(v.slope + then), splat(0))
        row[p] -= where(active, weight * load(v.residual + then), splat(0))
        for j in range(p):
            row[j] -= earlier * load(x + j * v.stride + then)


cdef inline lane decay(double rate, lane gap) noexcept nogil:
    """The exponential correlation across a gap that is not 0."""
    cdef lane exponent = -rate * gap
    return where(less(splat(LEAST_EXPONENT), exponent), vexp(vmax(exponent, splat(LEAST_EXPONENT))), splat(0))


cdef inline void whiten_exponential(const Correlation* c, Panel panel, Py_ssize_t t, Py_ssize_t q, lane* row,
                                    lane* earlier) noexcept nogil:
    """The correlation is Markov's, so the row before predicts all that the earlier ones do."""
    cdef Py_ssize_t j
    cdef mask active = first_lanes(panel.starts[t + 1] - panel.starts[t])
    cdef lane rho, scale
    if t == 0:
        for j in range(q):
            earlier[j] = row[j]
        return
    rho = where(active, decay(c.rate, step_of(panel.gap, panel.starts, t)), splat(0))
    scale = inverse_deviations((1.0 - rho) * (1.0 + rho))
    for j in range(q):
        row[j], earlier[j] = (row[j] - rho * earlier[j]) * scale, row[j]


cdef inline void whiten_across_gaps(const Correlation* c, Panel panel, Py_ssize_t t, Py_ssize_t q, lane* row,
                                    const Kalman* k) noexcept nogil:
    """An autoregression with missed waves, by Kalman's filter."""
    cdef Py_ssize_t i, j, order = c.band
    cdef lane scale
    if t == 0:
        fill_lanes(k.explained, order * order, 0)
        fill_lanes(k.prediction, q * order, 0)
    else:
        advance_state(c, panel, t, q, k)
    scale = inverse_deviations(1.0 - k.explained[0])
    scale = where(first_lanes(panel.starts[t + 1] - panel.starts[t]), scale, splat(0))
    for i in range(order):
        k.gain[i] = ((c.alpha[i - 1] if i else 1.0) - k.explained[i]) * scale
    for i in range(order):
        for j in range(order):
            k.explained[i * order + j] += k.gain[i] * k.gain[j]
    for j in range(q):
        row[j] = (row[j] - k.prediction[j * order]) * scale
        for i in range(order):
            k.prediction[j * order + i] += k.gain[i] * row[j]


cdef inline void advance_state(const Correlation* c, Panel panel, Py_ssize_t t, Py_ssize_t q,
                               const Kalman* k) noexcept nogil:
    cdef Py_ssize_t i, j, subject, gap, order = c.band
    cdef lane* transition = k.transition
    cdef lane* product = k.product
    fill_lanes(transition, order * order, 0)
    for subject in range(panel.starts[t + 1] - panel.starts[t]):
        gap = panel.wave[panel.starts[t] + subject] - panel.wave[panel.starts[t - 1] + subject]
        for i in range(order):
            for j in range(order):
                set_lane(transition + i * order + j, subject, c.ahead[(order - 1 + gap - i) * order + j])
    for i in range(order):
        for j in range(order):
            product[i * order + j] = lanes_dot(transition + i * order, k.explained + j * order, order)
    for i in range(order):
        for j in range(i + 1):
            k.explained[i * order + j] = lanes_dot(product + i * order, transition + j * order, order)
            k.explained[j * order + i] = k.explained[i * order + j]
    for j in range(q):
        for i in range(order):
            product[i] = lanes_dot(transition + i * order, k.prediction + j * order, order)
        for i in range(order):
            k.prediction[j * order + i] = product[i]


cdef inline lane* diagonal_of(const Band* b, Py_ssize_t t) noexcept nogil:
    """The end of row t of the factor."""
    return b.factor + (t & (b.ring - 1)) * (b.depth + 1) + b.depth


cdef inline void factor_step(const Correlation* c, Panel panel, Py_ssize_t t, const Band* b) noexcept nogil:
    """Row t of the factor."""
    cdef Py_ssize_t back, depth = min(t, c.band)
    cdef lane* entries = diagonal_of(b, t) - depth
    cdef const lane* above
    cdef lane value
    for back in range(depth, 0, -1):
        above = diagonal_of(b, t - back)
        value = correlation_between(c, panel, t, back) - lanes_dot(entries, above - (depth - back), depth - back)
        entries[depth - back] = value * above[0]
    entries[depth] = inverse_deviations(1.0 - lanes_dot(entries, entries, depth))


cdef inline lane correlation_between(const Correlation* c, Panel panel, Py_ssize_t t, Py_ssize_t back) noexcept nogil:
    cdef const int32_t* then = panel.wave + panel.starts[t - back]
    cdef Py_ssize_t i, lag
    cdef lane value = splat(0)
    if panel.regular:
        return splat(c.table[then[0] * c.pitch + back - 1])
    for i in range(panel.starts[t + 1] - panel.starts[t]):
        lag = panel.wave[panel.starts[t] + i] - then[i]
        if lag <= c.band:
            set_lane(&value, i, c.table[then[i] * c.pitch + lag - 1])
    return value


cdef inline void whiten_banded(const Correlation* c, Py_ssize_t t, mask active, Py_ssize_t q, lane* row,
                               const Band* b) noexcept nogil:
    cdef Py_ssize_t j, back, wrap = b.ring - 1
    cdef const lane* diagonal = diagonal_of(b, t)
    cdef lane* whitened = b.whitened
    cdef const lane* earlier
    cdef lane entry, scale = where(active, diagonal[0], splat(0))
    for back in range(min(t, c.band), 0, -1):
        earlier, entry = whitened + ((t - back) & wrap) * q, diagonal[-back]
        for j in range(q):
            row[j] -= entry * earlier[j]
    for j in range(q):
        row[j] *= scale
        whitened[(t & wrap) * q + j] = row[j]


cdef inline void whiten_otherwise(const Slots* v, const Correlation* c, Panel panel, Py_ssize_t t, bint factored,
                                  lane* row, const Filter* state) noexcept nogil:
    cdef Py_ssize_t count = panel.starts[t + 1] - panel.starts[t]
    load_row(v, panel.starts[t], count, row)
    if c.filter == AR:
        whiten_across_gaps(c, panel, t, v.p + 1, row, &state.kalman)
    elif c.filter == EXPONENTIAL:
        whiten_exponential(c, panel, t, v.p + 1, row, state.earlier)
    elif c.filter != INDEPENDENCE:
        if not factored:
            factor_step(c, panel, t, &state.band)
        whiten_banded(c, t, first_lanes(count), v.p + 1, row, &state.band)
