# Working correlations: their moments, and whitening a panel's rows one step at a time.
#
# Each filter takes from a row what the subject's earlier rows predict of it, and divides by the
# standard deviation of what is left. That is L^-1 for the Cholesky factor L of the subject's own
# matrix, so a variance that is not positive shows that the matrix is not positive definite. It
# makes the row NaN.

cdef double LEAST_VARIANCE = 1e-12
cdef double NEGLIGIBLE = 1e-60  # a decaying correlation is cut here, short of the slow subnormal numbers


cdef void count_pairs(Fit* f) noexcept nogil:
    """Choose the filter, and count each parameter's pairs as its moment with all residuals 1."""
    cdef Correlation* c = &f.correlation
    cdef Structure structure = f.model.structure
    c.band, c.size = band_of(&f.model, f.source.n_waves), table_size(&f.model, f.source.n_waves)
    c.table, c.pitch = c.alpha, c.band if structure == NONSTATIONARY else 0
    if structure == FIXED:
        c.table, c.pitch = f.model.fixed + 1, f.model.fixed_size + 1
    c.filter = STATIONARY if structure == AR and f.panels.span <= c.band else structure
    if f.panels.longest < 2:
        c.filter = INDEPENDENCE
    fill(c.pairs, c.size, 0)
    c.estimated = False
    if c.size and c.filter != INDEPENDENCE and not f.panels.clash:
        if structure == EXCHANGEABLE:
            c.pairs[0] = count_all_pairs(&f.panels)
        else:
            sweep(f, pairs_block, 1 + c.size)
            copy(c.pairs, f.sums + 1, c.size)
        c.estimated = dot(c.pairs, c.pairs, c.size) > 0


cdef double count_all_pairs(const Panels* d) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t ordered = 0
    for i in range(d.n_subjects):
        ordered += <int64_t> size_of(d, i) * (size_of(d, i) - 1)
    return 0.5 * ordered


cdef bint has_enough_pairs(const Fit* f) noexcept nogil:
    cdef const Correlation* c = &f.correlation
    cdef Py_ssize_t i
    for i in range(c.size):
        if (c.pairs[i] > 0 or c.filter == AR) and c.pairs[i] <= f.model.p * f.model.df_correction:
            return False
    return True


cdef void pairs_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    cdef Py_ssize_t begin = first_slot(&f.panels, block)
    fill(f.panels.residual + begin, first_slot(&f.panels, block + 1) - begin, 1)
    add_moments(f, block, s, sums)


cdef void moments_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Evaluates the block. Gives the residuals' squares, each parameter's products, and any signs of separation."""
    cdef Py_ssize_t slot, end = first_slot(&f.panels, block + 1)
    for slot from first_slot(&f.panels, block) <= slot < end by TILE * LANES:
        if f.checking:
            sums[1 + f.correlation.size] += may_be_separating(f, slot, end, s.eta)
        evaluate_tile(f, slot, end, s.eta)
    add_moments(f, block, s, sums)


cdef void add_moments(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    cdef Panels* d = &f.panels
    cdef Correlation* c = &f.correlation
    cdef Py_ssize_t panel, t, length, begin = first_slot(d, block), n_lags = c.band if c.pitch == 0 else 0
    cdef const int32_t* slots
    if f.model.structure == EXCHANGEABLE:
        add_all_pairs(d, block, sums)
        return
    sums[0] = dot(d.residual + begin, d.residual + begin, first_slot(d, block + 1) - begin)
    if not c.size:
        return
    fill_lanes(s.products, n_lags, 0)
    for panel in range(d.block_panel[block], d.block_panel[block + 1]):
        slots, length = d.step_slot + d.panel_step[panel], d.panel_step[panel + 1] - d.panel_step[panel]
        if d.regular[panel]:
            add_regular_lags(f, slots, length, s.products, sums + 1)
        else:
            add_any_lags(f, slots, length, sums + 1)
    for t in range(n_lags):
        sums[1 + t] += lane_sum(s.products[t])


cdef void add_all_pairs(const Panels* d, Py_ssize_t block, double* sums) noexcept nogil:
    cdef Py_ssize_t panel, step
    cdef const int32_t* slots = d.step_slot
    cdef const double* residual = d.residual
    cdef lane r, earlier, squares = splat(0), products = splat(0)
    for panel in range(d.block_panel[block], d.block_panel[block + 1]):
        earlier = splat(0)
        for step in range(d.panel_step[panel], d.panel_step[panel + 1]):
            r = step_of(residual, slots, step)
            squares += r * r
            products += r * earlier
            earlier += r
    sums[0], sums[1] = lane_sum(squares), lane_sum(products)


cdef inline lane step_of(const double* values, const int32_t* slots, Py_ssize_t t) noexcept nogil:
    """Zero for the subjects that have no row at step t."""
    return load_first(values + slots[t], slots[t + 1] - slots[t], 0)


cdef void add_regular_lags(const Fit* f, const int32_t* slots, Py_ssize_t length, lane* by_lag,
                           double* sums) noexcept nogil:
    cdef Py_ssize_t lag, t, pitch = f.correlation.pitch
    cdef const double* residual = f.panels.residual
    cdef lane product, total
    sums += f.panels.wave[slots[0]] * pitch
    for lag in range(1, min(f.correlation.band, length - 1) + 1):
        total = splat(0)
        for t in range(length - lag):
            product = load(residual + slots[t]) * load(residual + slots[t + lag])
            if slots[t + lag + 1] - slots[t + lag] < LANES:
                product = where(first_lanes(slots[t + lag + 1] - slots[t + lag]), product, splat(0))
            if pitch:
                sums[t * pitch + lag - 1] += lane_sum(product)
            total += product
        if not pitch:
            by_lag[lag - 1] += total


cdef void add_any_lags(const Fit* f, const int32_t* slots, Py_ssize_t length, double* sums) noexcept nogil:
    cdef Py_ssize_t t, back, i, now, then, lag, band = f.correlation.band, pitch = f.correlation.pitch
    cdef const int32_t* wave = f.panels.wave
    cdef const double* residual = f.panels.residual
    for t in range(1, length):
        for back in range(1, min(t, band) + 1):
            for i in range(slots[t + 1] - slots[t]):
                now, then = slots[t] + i, slots[t - back] + i
                lag = wave[now] - wave[then]
                if lag <= band:
                    sums[wave[then] * pitch + lag - 1] += residual[now] * residual[then]


cdef void estimate_correlation(Fit* f) noexcept nogil:
    """From the sums of `moments_block`."""
    cdef Correlation* c = &f.correlation
    cdef Py_ssize_t i, lost = f.model.p * f.model.df_correction
    cdef double phi = f.sums[0] / (f.panels.n - lost)
    for i in range(c.size):
        c.alpha[i] = f.sums[1 + i] / ((c.pairs[i] - lost) * phi) if c.pairs[i] > 0 else NAN
    c.definite = True
    if c.filter == EXCHANGEABLE:
        c.definite = c.alpha[0] < 1 and 1 + (f.panels.longest - 1) * c.alpha[0] > 0
        for i in range(f.panels.longest + 1):
            c.weights[i] = c.alpha[0] / (1 + (i - 1) * c.alpha[0]) if i else 0
            c.scales[i] = inverse_root(1 - i * c.alpha[0] * c.weights[i])
    elif c.filter == AR:
        solve_yule_walker(c)
        if f.panels.gaps:
            extend_predictions(c, f.panels.span)


cdef inline double inverse_root(double variance) noexcept nogil:
    return 1 / sqrt(variance) if variance > LEAST_VARIANCE else NAN


cdef inline lane inverse_roots(lane variance) noexcept nogil:
    return where(less(splat(LEAST_VARIANCE), variance), recip(vsqrt(variance)), splat(NAN))


cdef void solve_yule_walker(Correlation* c) noexcept nogil:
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
        c.scales[k] = inverse_root(variance)


cdef void extend_predictions(Correlation* c, Py_ssize_t span) noexcept nogil:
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


cdef inline void whiten_exchangeable(const Panels* d, const Correlation* c, const int32_t* slots, Py_ssize_t t,
                                     Py_ssize_t p, lane* row, lane* earlier) noexcept nogil:
    """Loads the row too, as does the next filter: these two are worth sparing a trip through memory."""
    cdef Py_ssize_t j, count = slots[t + 1] - slots[t]
    cdef const double* x = d.x + slots[t]
    cdef lane slope = step_of(d.slope, slots, t), value = step_of(d.residual, slots, t)
    cdef lane weight = splat(c.weights[t]), scale = splat(c.scales[t])
    if t == 0:
        row[p] = earlier[p] = value
        for j in range(p):
            row[j] = earlier[j] = slope * load(x + j * d.stride)
        return
    if count < LANES:
        scale = where(first_lanes(count), scale, splat(0))
    row[p], earlier[p] = (value - weight * earlier[p]) * scale, earlier[p] + value
    for j in range(p):
        value = slope * load(x + j * d.stride)
        row[j], earlier[j] = (value - weight * earlier[j]) * scale, earlier[j] + value


cdef inline void whiten_autoregression(const Panels* d, const Correlation* c, const int32_t* slots, Py_ssize_t t,
                                       Py_ssize_t p, lane* row) noexcept nogil:
    cdef Py_ssize_t j, back, depth = min(t, c.band), then = slots[max(t - 1, 0)], now = slots[t]
    cdef const double* weights = c.weights + depth * c.band
    cdef const double* x = d.x
    cdef mask active = first_lanes(slots[t + 1] - now)
    cdef double scale = c.scales[depth], weight = scale * weights[0] if depth else 0
    cdef lane slope = where(active, scale * load(d.slope + now), splat(0))
    cdef lane earlier = where(active, weight * load(d.slope + then), splat(0))
    row[p] = where(active, scale * load(d.residual + now) - weight * load(d.residual + then), splat(0))
    for j in range(p):
        row[j] = slope * load(x + j * d.stride + now) - earlier * load(x + j * d.stride + then)
    for back in range(1, depth):
        then, weight = slots[t - 1 - back], scale * weights[back]
        earlier = where(active, weight * load(d.slope + then), splat(0))
        row[p] -= where(active, weight * load(d.residual + then), splat(0))
        for j in range(p):
            row[j] -= earlier * load(x + j * d.stride + then)


cdef void whiten_across_gaps(const Fit* f, const int32_t* slots, Py_ssize_t t, lane* row, Scratch* s) noexcept nogil:
    """An autoregression with missed waves, by Kalman's filter on the latest `order` waves."""
    cdef const Correlation* c = &f.correlation
    cdef Py_ssize_t i, j, order = c.band, q = f.model.p + 1
    cdef lane* explained = s.factor  # the covariance of the state's prediction
    cdef lane* state = s.history     # that prediction, for each column
    cdef lane* gain = s.term
    cdef lane scale
    if t == 0:
        fill_lanes(explained, order * order, 0)
        fill_lanes(state, q * order, 0)
    else:
        advance_state(f, slots, t, s)
    scale = where(first_lanes(slots[t + 1] - slots[t]), inverse_roots(1.0 - explained[0]), splat(0))
    for i in range(order):
        gain[i] = ((c.alpha[i - 1] if i else 1.0) - explained[i]) * scale
    for i in range(order):
        for j in range(order):
            explained[i * order + j] += gain[i] * gain[j]
    for j in range(q):
        row[j] = (row[j] - state[j * order]) * scale
        for i in range(order):
            state[j * order + i] += gain[i] * row[j]


cdef inline void advance_state(const Fit* f, const int32_t* slots, Py_ssize_t t, Scratch* s) noexcept nogil:
    cdef Py_ssize_t i, j, subject, gap, order = f.correlation.band
    cdef lane* move = s.factor + order * order
    cdef lane* half = move + order * order
    fill_lanes(move, order * order, 0)
    for subject in range(slots[t + 1] - slots[t]):
        gap = f.panels.wave[slots[t] + subject] - f.panels.wave[slots[t - 1] + subject]
        for i in range(order):
            for j in range(order):
                set_lane(move + i * order + j, subject, f.correlation.ahead[(order - 1 + gap - i) * order + j])
    for i in range(order):
        for j in range(order):
            half[i * order + j] = lanes_dot(move + i * order, s.factor + j * order, order)
    for i in range(order):
        for j in range(i + 1):
            s.factor[i * order + j] = s.factor[j * order + i] = lanes_dot(half + i * order, move + j * order, order)
    for j in range(f.model.p + 1):
        for i in range(order):
            half[i] = s.history[j * order + i]
        for i in range(order):
            s.history[j * order + i] = lanes_dot(move + i * order, half, order)


cdef void factor_step(const Fit* f, const int32_t* slots, Py_ssize_t t, bint regular, Scratch* s) noexcept nogil:
    """Row t of a banded Cholesky factor, in a ring of rows that each end in 1 / their diagonal."""
    cdef Py_ssize_t back, depth = min(t, f.correlation.band), width = s.depth + 1
    cdef lane* entries = s.factor + (t & (s.ring - 1)) * width + s.depth - depth
    cdef const lane* above
    cdef lane value
    for back in range(depth, 0, -1):
        above = s.factor + ((t - back) & (s.ring - 1)) * width + s.depth
        value = correlation_between(f, slots, t, back, regular)
        value -= lanes_dot(entries, above - (depth - back), depth - back)
        entries[depth - back] = value * above[0]
    entries[depth] = inverse_roots(1.0 - lanes_dot(entries, entries, depth))


cdef inline lane correlation_between(const Fit* f, const int32_t* slots, Py_ssize_t t, Py_ssize_t back,
                                     bint regular) noexcept nogil:
    cdef const Correlation* c = &f.correlation
    cdef const int32_t* then = f.panels.wave + slots[t - back]
    cdef Py_ssize_t i, lag
    cdef lane value = splat(0)
    if regular:
        return splat(c.table[then[0] * c.pitch + back - 1])
    for i in range(slots[t + 1] - slots[t]):
        lag = f.panels.wave[slots[t] + i] - then[i]
        if lag <= c.band:
            set_lane(&value, i, c.table[then[i] * c.pitch + lag - 1])
    return value


cdef inline void whiten_banded(const Correlation* c, Py_ssize_t t, mask active, Py_ssize_t q, lane* row,
                               Scratch* s) noexcept nogil:
    cdef Py_ssize_t j, back, wrap = s.ring - 1
    cdef const lane* diagonal = s.factor + (t & wrap) * (s.depth + 1) + s.depth
    cdef lane* history = s.history
    cdef const lane* earlier
    cdef lane entry, scale = where(active, diagonal[0], splat(0))
    for back in range(min(t, c.band), 0, -1):
        earlier, entry = history + ((t - back) & wrap) * q, diagonal[-back]
        for j in range(q):
            row[j] -= entry * earlier[j]
    for j in range(q):
        row[j] *= scale
        history[(t & wrap) * q + j] = row[j]


cdef inline bint keep_factor(const Fit* f, Py_ssize_t panel, const int32_t* slots, Py_ssize_t length,
                             Scratch* s) noexcept nogil:
    """Whether the factor of the panel before, which was no shorter, serves this one too."""
    cdef Py_ssize_t before = s.factored_from
    s.factored_from = -1
    if f.panels.regular[panel] and length <= s.ring:
        s.factored_from = f.panels.wave[slots[0]] if f.correlation.pitch else 0
    return before >= 0 and before == s.factored_from
