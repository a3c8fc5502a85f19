"""Working correlations: their parameters by moments, and the weights that whiten rows under them."""

from libc.math cimport NAN, fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from common.arena cimport Arena, take_doubles
from common.lanes cimport LANES, fill_lanes, first_lanes, lane, lane_sum, load, splat, where
from common.runs cimport fill
from gee.model cimport (
    AR, EXCHANGEABLE, EXPONENTIAL, FIXED, INDEPENDENCE, NONSTATIONARY, STATIONARY, Extent, Structure, Working, band_of,
    table_size,
)
from gee.panels cimport Panel, Panels, first_slot, panel_at, size_of, step_of
from linalg.dense cimport dot


cdef extern from *:
    const double LEAST_VARIANCE "1e-12"  # of a row given the earlier ones; with less the matrix counts as singular
    const double NEGLIGIBLE "1e-60"      # a decaying correlation is cut here, short of the slow subnormal numbers


cdef struct Correlation:
    Structure structure
    Structure filter     # how rows are whitened, which may be simpler than the structure
    Py_ssize_t band, pitch, size
    bint estimated
    const double* table  # waves a and a + lag have the correlation table[a * pitch + lag - 1]
    double* alpha
    double* pairs        # the pairs of rows behind each parameter
    double* weights      # by position in a subject: the weights on the rows before...
    double* scales       # ...and 1 / sd of what they leave
    double* ahead        # AR: the weights that predict a row any number of waves on
    double rate          # exponential: -log(alpha), which keeps its digits in any unit of time
    double least_gap, span  # ...and the shortest and longest times between two rows of a subject


cdef inline void lay_out_correlation(Arena* arena, const Working* w, const Extent* most, Correlation* c) noexcept nogil:
    cdef Py_ssize_t band = band_of(w, most.waves) * (w.structure == AR), size = table_size(w, most.waves)
    cdef Py_ssize_t positions = most.longest + 1 if w.structure == EXCHANGEABLE else band + 1
    c.alpha, c.pairs = take_doubles(arena, size), take_doubles(arena, size)
    c.weights, c.scales = take_doubles(arena, positions * max(band, 1)), take_doubles(arena, positions)
    c.ahead = take_doubles(arena, (most.waves + band) * band)


cdef inline void choose_filter(Correlation* c, const Working* w, const Panels* d, Py_ssize_t n_waves) noexcept nogil:
    """Set the correlation up for these panels. Its pairs are still to be counted."""
    c.structure, c.band, c.size = w.structure, band_of(w, n_waves), table_size(w, n_waves)
    c.table, c.pitch = c.alpha, c.band if w.structure == NONSTATIONARY else 0
    if w.structure == FIXED:
        c.table, c.pitch = w.fixed + 1, w.fixed_size + 1
    c.filter = STATIONARY if w.structure == AR and d.span <= c.band else w.structure
    if d.longest < 2:
        c.filter = INDEPENDENCE
    fill(c.pairs, c.size, 0)
    c.estimated = False


cdef inline double count_all_pairs(const Panels* d) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t ordered = 0
    for i in range(d.n_subjects):
        ordered += <int64_t> size_of(d, i) * (size_of(d, i) - 1)
    return 0.5 * ordered


cdef inline bint has_enough_pairs(const Correlation* c, Py_ssize_t df_lost) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(c.size):
        if (c.pairs[i] > 0 or c.filter == AR) and c.pairs[i] <= df_lost:
            return False
    return True


cdef inline double add_moments(const Correlation* c, const Panels* d, Py_ssize_t block, const double* residual,
                               lane* by_lag, double* products) noexcept nogil:
    """Add a block's products of residuals to those of each parameter, and return their sum of squares."""
    cdef Py_ssize_t i, begin = first_slot(d, block), n_lags = c.band if c.pitch == 0 else 0
    cdef Panel panel
    if c.structure == EXCHANGEABLE:
        return add_all_pairs(d, block, residual, products)
    if c.size and c.structure != EXPONENTIAL:
        fill_lanes(by_lag, n_lags, 0)
        for i in range(d.block_panel[block], d.block_panel[block + 1]):
            panel = panel_at(d, i)
            if panel.regular:
                add_regular_lags(c, panel, residual, by_lag, products)
            else:
                add_any_lags(c, panel, residual, products)
        for i in range(n_lags):
            products[i] += lane_sum(by_lag[i])
    return dot(residual + begin, residual + begin, first_slot(d, block + 1) - begin)


cdef inline double add_all_pairs(const Panels* d, Py_ssize_t block, const double* residual,
                                 double* product) noexcept nogil:
    cdef Py_ssize_t panel, step
    cdef const int32_t* starts = d.step_slot
    cdef lane r, earlier, own_squares, own_products, squares = splat(0), products = splat(0)
    for panel in range(d.block_panel[block], d.block_panel[block + 1]):
        earlier = own_squares = own_products = splat(0)  # so that no panel waits for the one before
        for step in range(d.panel_step[panel], d.panel_step[panel + 1]):
            r = step_of(residual, starts, step)
            own_squares += r * r
            own_products += r * earlier
            earlier += r
        squares += own_squares
        products += own_products
    product[0] += lane_sum(products)
    return lane_sum(squares)


cdef inline void add_regular_lags(const Correlation* c, Panel panel, const double* residual, lane* by_lag,
                                  double* products) noexcept nogil:
    cdef Py_ssize_t lag, t, pitch = c.pitch
    cdef const int32_t* starts = panel.starts
    cdef lane product, total
    products += panel.wave[starts[0]] * pitch
    for lag in range(1, min(c.band, panel.length - 1) + 1):
        total = splat(0)
        for t in range(panel.length - lag):
            product = load(residual + starts[t]) * load(residual + starts[t + lag])
            if starts[t + lag + 1] - starts[t + lag] < LANES:
                product = where(first_lanes(starts[t + lag + 1] - starts[t + lag]), product, splat(0))
            if pitch:
                products[t * pitch + lag - 1] += lane_sum(product)
            total += product
        if not pitch:
            by_lag[lag - 1] += total


cdef inline void add_any_lags(const Correlation* c, Panel panel, const double* residual,
                              double* products) noexcept nogil:
    cdef Py_ssize_t t, back, i, now, then, lag, band = c.band, pitch = c.pitch
    for t in range(1, panel.length):
        for back in range(1, min(t, band) + 1):
            for i in range(panel.starts[t + 1] - panel.starts[t]):
                now, then = panel.starts[t] + i, panel.starts[t - back] + i
                lag = panel.wave[now] - panel.wave[then]
                if lag <= band:
                    products[panel.wave[then] * pitch + lag - 1] += residual[now] * residual[then]


cdef inline bint estimate_correlation(Correlation* c, const Panels* d, double squares, const double* products,
                                      Py_ssize_t df_lost) noexcept nogil:
    """From the totals of `add_moments`. False if that already shows some subject's matrix not to be definite."""
    cdef Py_ssize_t i
    cdef double phi = squares / (d.n - df_lost)
    for i in range(c.size):
        c.alpha[i] = products[i] / ((c.pairs[i] - df_lost) * phi) if c.pairs[i] > 0 else NAN
    if c.filter == EXCHANGEABLE:
        for i in range(d.longest + 1):
            c.weights[i] = c.alpha[0] / (1 + (i - 1) * c.alpha[0]) if i else 0
            c.scales[i] = inverse_deviation(1 - i * c.alpha[0] * c.weights[i])
        return c.alpha[0] < 1 and 1 + (d.longest - 1) * c.alpha[0] > 0
    if c.filter == AR:
        solve_yule_walker(c)
        if d.gaps:
            extend_predictions(c, d.span)
    return True


cdef inline double inverse_deviation(double variance) noexcept nogil:
    return 1 / sqrt(variance) if variance > LEAST_VARIANCE else NAN


cdef inline void solve_yule_walker(Correlation* c) noexcept nogil:
    """Durbin and Levinson's recursion: row k of `weights` predicts from the k rows before."""
    cdef Py_ssize_t k, i
    cdef double partial, variance = 1
    cdef double* weights
    cdef const double* shorter
    c.scales[0] = 1
    for k in range(1, c.band + 1):
        weights, shorter = c.weights + k * c.band, c.weights + (k - 1) * c.band
        partial = c.alpha[k - 1]
        for i in range(k - 1):
            partial -= shorter[i] * c.alpha[k - 2 - i]
        weights[k - 1] = partial = partial / variance
        for i in range(k - 1):
            weights[i] = shorter[i] - partial * shorter[k - 2 - i]
        variance *= (1 - partial) * (1 + partial)
        c.scales[k] = inverse_deviation(variance)


cdef inline void extend_predictions(Correlation* c, Py_ssize_t span) noexcept nogil:
    """Row `band - 1 + g` of `ahead` predicts g waves on from the latest `band` waves, for g from 1 - band."""
    cdef Py_ssize_t g, i, j, order = c.band
    cdef double value
    fill(c.ahead, order * order, 0)
    for i in range(order):
        c.ahead[(order - 1 - i) * order + i] = 1
    for g in range(order, order + span):
        for j in range(order):
            value = 0
            for i in range(order):
                value += c.weights[order * order + i] * c.ahead[(g - 1 - i) * order + j]
            c.ahead[g * order + j] = 0 if fabs(value) < NEGLIGIBLE else value


cdef inline void write_alpha(const Correlation* c, Py_ssize_t n_waves, double* alpha, Py_ssize_t width) noexcept nogil:
    """The table, less the places in a band that lie beyond the last wave, and NaN up to `width`."""
    cdef Py_ssize_t i, count = 0
    fill(alpha, width, NAN)
    for i in range(c.size):
        if c.pitch == 0 or i // c.pitch + i % c.pitch + 1 < n_waves:
            alpha[count] = c.alpha[i]
            count += 1
