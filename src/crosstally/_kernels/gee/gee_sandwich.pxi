# The sums over subjects: information and score, the middle of the sandwich, and its corrections.
#
# A row here is the p derivatives of the mean and then the residual, all standardised, so one
# (p + 1) x (p + 1) sum of products holds the information, the score in its last row, and the sum of
# squares in its corner.

cdef double SERIES_LEVERAGE = 0.5  # a subject with less is corrected by a power series, in its lane
cdef double LEAST_FREEDOM = 1e-9   # 1 - leverage; with less a subject fits itself exactly


cdef inline void load_row(const Panels* d, Py_ssize_t p, Py_ssize_t slot, Py_ssize_t count, lane* row) noexcept nogil:
    """Zero in the lanes from `count` on."""
    cdef Py_ssize_t j, stride = d.stride
    cdef const double* x = d.x + slot
    cdef lane slope = load_first(d.slope + slot, count, 0)
    row[p] = load_first(d.residual + slot, count, 0)
    for j in range(p):
        row[j] = slope * load(x + j * stride)


cdef void add_independent(const Fit* f, Py_ssize_t begin, Py_ssize_t end, Scratch* s) noexcept nogil:
    """Add the slots [begin, end) to `s.products`."""
    cdef Panels d = f.panels
    cdef Py_ssize_t i, slot, count, p = f.model.p
    cdef lane* tile = s.tile
    if p <= NARROW:
        add_narrow_products(s.products, d.x + begin, d.stride, d.slope + begin, d.residual + begin, end - begin, p)
        return
    for slot from begin <= slot < end by TILE * LANES:
        count = min(<Py_ssize_t> TILE, (end - slot + LANES - 1) // LANES)
        for i in range(count):
            load_row(&d, p, slot + i * LANES, end - slot - i * LANES, tile + i * (p + 1))
        add_products(s.products, tile, tile, count, p + 1)


cdef void independent_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Evaluates the block, and gives its products under independence."""
    cdef Py_ssize_t slot, q = f.model.p + 1, end = first_slot(&f.panels, block + 1)
    fill_lanes(s.products, q * q, 0)
    for slot from first_slot(&f.panels, block) <= slot < end by TILE * LANES:
        evaluate_tile(f, slot, end, s.eta)
        add_independent(f, slot, min(end, slot + TILE * LANES), s)
    add_lower(sums, s.products, q)


cdef void whitened_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives the products of the whitened rows and, when closing, those of the subjects' scores."""
    cdef Py_ssize_t p = f.model.p, q = p + 1
    begin_block(s, q)
    add_panels(f, f.panels.block_panel[block], f.panels.block_panel[block + 1], s, f.closing)
    add_lower(sums, s.products, q)
    if f.closing:
        flush_scores(s, p)
        add_lower(sums + q * q, s.score_products, p)


cdef inline void begin_block(Scratch* s, Py_ssize_t q) noexcept nogil:
    s.filled, s.scores_filled, s.factored_from = 0, 0, -1
    fill_lanes(s.products, q * q, 0)
    fill_lanes(s.score_products, q * q, 0)


cdef inline void flush_scores(Scratch* s, Py_ssize_t n) noexcept nogil:
    add_products(s.score_products, s.score_tile, s.score_tile, s.scores_filled, n)
    s.scores_filled = 0


cdef inline lane* next_score(Scratch* s, Py_ssize_t n) noexcept nogil:
    """Zeros, to become the scores of a panel's subjects."""
    if s.scores_filled == TILE:
        flush_scores(s, n)
    cdef lane* score = s.score_tile + s.scores_filled * n
    fill_lanes(score, n, 0)
    s.scores_filled += 1
    return score


cdef void add_panels(const Fit* f, Py_ssize_t first, Py_ssize_t last, Scratch* s, bint scored) noexcept nogil:
    """Add the whitened rows of the panels [first, last) to `s.products`, and if `scored` note their scores."""
    cdef Panels d = f.panels
    cdef Correlation c = f.correlation
    cdef const int32_t* slots
    cdef Py_ssize_t panel, t, j, length, p = f.model.p, q = p + 1
    cdef bint factored
    cdef lane residual
    cdef lane* tile = s.tile
    cdef lane* row = tile
    cdef lane* score = NULL
    for panel in range(first, last):
        slots, length = d.step_slot + d.panel_step[panel], d.panel_step[panel + 1] - d.panel_step[panel]
        factored = c.filter > AR and keep_factor(f, panel, slots, length, s)
        if scored:
            score = next_score(s, p)
        for t in range(length):
            if c.filter == EXCHANGEABLE:
                whiten_exchangeable(&d, &c, slots, t, p, row, s.history)
            elif c.filter == AR and d.regular[panel]:
                whiten_autoregression(&d, &c, slots, t, p, row)
            else:
                whiten_otherwise(f, panel, slots, t, factored, row, s)
            if scored:
                residual = row[p]
                for j in range(p):
                    score[j] += row[j] * residual
            row += q
            if row == tile + TILE * q:
                add_products(s.products, tile, tile, TILE, q)
                row = tile
    add_products(s.products, tile, tile, (row - tile) // q, q)


cdef void whiten_otherwise(const Fit* f, Py_ssize_t panel, const int32_t* slots, Py_ssize_t t, bint factored,
                           lane* row, Scratch* s) noexcept nogil:
    load_row(&f.panels, f.model.p, slots[t], slots[t + 1] - slots[t], row)
    if f.correlation.filter == AR:
        whiten_across_gaps(f, slots, t, row, s)
    elif f.correlation.filter != INDEPENDENCE:
        if not factored:
            factor_step(f, slots, t, f.panels.regular[panel], s)
        whiten_banded(&f.correlation, t, first_lanes(slots[t + 1] - slots[t]), f.model.p + 1, row, s)


cdef void corrected_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives the small-sample covariance.

    With B the information, and B_i and u_i a subject's own information and score, a power of
    I - H_ii on its residuals is the same power of I - B^-1 B_i on its influence B^-1 u_i.
    """
    cdef Py_ssize_t panel, i, p = f.model.p, q = p + 1
    cdef lane leverage
    cdef lane* influence
    cdef mask light
    begin_block(s, q)
    for panel in range(f.panels.block_panel[block], f.panels.block_panel[block + 1]):
        fill_lanes(s.products, q * q, 0)
        add_panels(f, panel, panel + 1, s, False)
        leverage = complete_information(f, s.products)
        light, influence = less(leverage, splat(SERIES_LEVERAGE)), next_score(s, p)
        correct_by_series(f, light, lane_max(where(light, leverage, splat(0))), s, influence)
        for i in range(LANES):
            if not holds(light, i):
                correct_by_roots(f, i, s, influence)
    flush_scores(s, p)
    add_lower(sums, s.score_products, p)


cdef lane complete_information(const Fit* f, lane* products) noexcept nogil:
    """Fill in the upper triangle, and return the trace of each subject's part of the hat matrix."""
    cdef Py_ssize_t i, j, p = f.model.p, q = p + 1
    cdef lane trace = splat(0)
    for i in range(p):
        for j in range(i + 1, p):
            products[i * q + j] = products[j * q + i]
        trace += combination(products + i * q, f.bread + i * p, 1, p)
    return trace


cdef void correct_by_series(const Fit* f, mask chosen, double leverage, Scratch* s, lane* influence) noexcept nogil:
    cdef Py_ssize_t j, k = 0, p = f.model.p, q = p + 1
    cdef double ratio = 1, bound = 1, power = 1 if f.model.covariance == MANCL_DEROUEN else 0.5
    for j in range(p):
        s.row[j] = where(chosen, s.products[p * q + j], splat(0))
    while bound > 1e-16:
        for j in range(p):
            s.term[j] = ratio * combination(s.row, f.bread + j * p, 1, p)
            influence[j] += s.term[j]
        for j in range(p):
            s.row[j] = lanes_dot(s.products + j * q, s.term, p)
        ratio, bound, k = (k + power) / (k + 1), bound * leverage, k + 1


cdef void correct_by_roots(const Fit* f, Py_ssize_t subject, Scratch* s, lane* influence) noexcept nogil:
    """By the eigenvalues of L^-1 B_i L^-T. The leverages add up to p, so few subjects come here."""
    cdef Py_ssize_t i, j, p = f.model.p, q = p + 1
    cdef double freedom, share
    cdef double* matrix = s.dense
    cdef double* vectors = matrix + p * p
    cdef double* values = vectors + p * p
    cdef double* score = values + p
    cdef double* total = score + p
    for i in range(p):
        score[i], total[i] = get_lane(s.products[p * q + i], subject), 0
        for j in range(p):
            matrix[i * p + j] = get_lane(s.products[i * q + j], subject)
    solve_both_sides(f.factor, p, matrix, p, False)
    solve_lower(f.factor, p, score)
    symmetric_eigen(matrix, p, values, vectors)
    for i in range(p):
        freedom = 1 - values[i] if 1 - values[i] > LEAST_FREEDOM else NAN
        share = dot(vectors + i * p, score, p) / (freedom if f.model.covariance == MANCL_DEROUEN else sqrt(freedom))
        for j in range(p):
            total[j] += share * vectors[i * p + j]
    solve_upper(f.factor, p, total)
    for j in range(p):
        set_lane(influence + j, subject, total[j])


cdef void solve_both_sides(const double* factor, Py_ssize_t n, double* matrix, Py_ssize_t stride,
                           bint upper) noexcept nogil:
    """A symmetric M becomes L^-1 M L^-T, or with `upper` L^-T M L^-1."""
    cdef Py_ssize_t side, i, j
    for side in range(2):
        for i in range(n):
            if upper:
                solve_upper(factor, n, matrix + i * stride)
            else:
                solve_lower(factor, n, matrix + i * stride)
        for i in range(n):
            for j in range(i):
                if side == 0:
                    matrix[i * stride + j], matrix[j * stride + i] = matrix[j * stride + i], matrix[i * stride + j]
                else:
                    matrix[j * stride + i] = matrix[i * stride + j]


cdef void close_sandwich(Fit* f, Py_ssize_t n) noexcept nogil:
    """`f.meat` becomes bread x meat x bread."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(n):
            f.spare[i * n + j] = dot(f.bread + i * n, f.meat + j * n, n)
    for i in range(n):
        for j in range(i + 1):
            f.meat[i * n + j] = f.meat[j * n + i] = dot(f.spare + i * n, f.bread + j * n, n)


cdef void summary_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Hands the predictors to the result. Gives the products under independence, the deviance, and the edges met."""
    cdef Panels* d = &f.panels
    cdef Py_ssize_t begin, stop, i, q = f.model.p + 1, end = first_slot(d, block + 1)
    cdef lane deviance = splat(0)
    cdef mask edge = first_lanes(0)
    cdef double* eta = f.source.eta
    cdef const int32_t* rows
    cdef const double* values = <const double*> s.eta
    fill_lanes(s.products, q * q, 0)
    for begin from first_slot(d, block) <= begin < end by TILE * LANES:
        stop, rows = min(end, begin + TILE * LANES), d.row + begin
        predict(f, f.coef, begin, end, s.eta)
        deviance += deviance_of(f, begin, stop, s.eta, &edge)
        for i in range(stop - begin):
            eta[rows[i]] = values[i]
        if not f.has_independent:
            add_independent(f, begin, stop, s)
    add_lower(sums, s.products, q)
    sums[q * q], sums[q * q + 1] = lane_sum(deviance), any_lane(edge)


cdef inline lane deviance_of(const Fit* f, Py_ssize_t begin, Py_ssize_t end, const lane* eta,
                             mask* edge) noexcept nogil:
    """Of a tile of slots. Marks in `edge` the means that are on one."""
    cdef const Panels* d = &f.panels
    cdef Py_ssize_t slot
    cdef lane y, r, weight, product = splat(1), deviance = splat(0)
    cdef Mean m
    cdef mask active
    if f.binary and f.model.glm.family == BINOMIAL and is_sigmoid(f.model.glm.link) and not f.model.weighted:
        for slot from begin <= slot < end by LANES:  # each response had the probability 1 / (1 + r^2)
            r = load_first(d.residual + slot, end - slot, 0)
            product *= 1.0 + r * r
        if every_lane(is_finite(product)):
            return 2.0 * vlog(product)
    for slot from begin <= slot < end by LANES:
        y, active = load_first(d.y + slot, end - slot, 0), first_lanes(end - slot)
        weight = load_first(d.root_weight + slot, end - slot, 0) if f.model.weighted else splat(1)
        m = mean_at(f.model.glm.link, eta[(slot - begin) // LANES])
        deviance += where(active, weight * weight * unit_deviance(f.model.glm, y, m), splat(0))
        edge[0] |= active & on_edge(f.model.glm, y, m, f.mean_size)
    return deviance
