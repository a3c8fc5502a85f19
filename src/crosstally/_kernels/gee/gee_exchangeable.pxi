# The exchangeable equations from each subject's totals, with no row whitened.
#
# For a subject of n rows (1 - alpha) R^-1 is I - w 11', where w = alpha / (1 + (n - 1) alpha). So the
# information is that under independence, less the products of the subjects' totals.

cdef double MOST_CANCELLATION = 256  # the condition number of R past which that difference loses too many digits

cdef enum:
    MOMENTS = 3  # the sums of `moments_block`


cdef bint totals_suffice(const Fit* f) noexcept nogil:
    cdef double alpha = f.correlation.alpha[0], ratio = (1 + (f.panels.longest - 1) * alpha) / (1 - alpha)
    cdef double limit = min(MOST_CANCELLATION, f.model.tol / ROUNDING)  # or the steps might never get below `tol`
    return 1 / limit < ratio < limit


cdef inline Py_ssize_t exchangeable_sums(Py_ssize_t p) noexcept nogil:
    return (p + 1) * (p + 1) + 2 * p * p + p


cdef void one_pass_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Where all subjects have the same w it can wait for alpha, and the rows need be read only once."""
    moments_block(f, block, s, sums)
    exchangeable_block(f, block, s, sums + MOMENTS)


cdef void sum_exchangeable(Fit* f) noexcept nogil:
    """Leave in `f.sums` what `whitened_block` would, or if `f.quick` just the score's row of it."""
    cdef Py_ssize_t i, j, p = f.model.p, q = p + 1
    cdef double share = 1, scale = 1 / (1 - f.correlation.alpha[0])
    cdef const double* between = f.sums + q * q + p * p
    cdef const double* taken = between + p * p
    if f.one_pass:
        memmove(f.sums, f.sums + MOMENTS, exchangeable_sums(p) * sizeof(double))
        share = f.correlation.weights[f.panels.longest]
    else:
        sweep(f, exchangeable_block, exchangeable_sums(p))
    for j in range(p):
        f.sums[p * q + j] = scale * (f.sums[p * q + j] - share * taken[j])
    if f.quick:
        return
    symmetric_copy(f.independent, f.sums, p, q)
    f.has_independent = True
    for i in range(p):
        for j in range(i + 1):
            f.sums[i * q + j] = scale * (f.sums[i * q + j] - share * between[i * p + j])
            f.sums[q * q + i * p + j] *= scale * scale


cdef void exchangeable_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives the products under independence and those of the scores, then what w takes from information and score.

    In one pass, w stands at 1.
    """
    cdef Panels* d = &f.panels
    cdef Py_ssize_t panel, i, j, p = f.model.p, q = p + 1, end = d.block_panel[block + 1]
    cdef Runs runs
    cdef lane* shares = s.eta
    cdef lane* score = s.history
    if not f.quick:
        begin_block(s, q)
        add_independent(f, first_slot(d, block), first_slot(d, block + 1), s)
        add_lower(sums, s.products, q)
        fill_lanes(s.products, p * p, 0)
    fill_lanes(score, 2 * p, 0)
    fill_lanes(shares, TILE, 1)
    for panel from d.block_panel[block] <= panel < end by TILE:
        runs = Runs(d.step_slot, d.panel_step + panel, min(<Py_ssize_t> TILE, end - panel))
        for i in range(0 if f.one_pass else runs.n_groups):
            shares[i] = shares_of(f, d.step_slot + runs.groups[i], runs.groups[i + 1] - runs.groups[i])
        add_centred_products(NULL if f.quick else s.tile, s.score_tile, score, d.x, d.stride, d.slope, d.residual,
                             runs, shares, p)
        if not f.quick:
            add_subjects(s, shares, runs.n_groups, p, f.closing)
    for j in range(p):
        sums[p * q + j], sums[q * q + 2 * p * p + j] = lane_sum(score[j]), lane_sum(score[p + j])
    if f.closing:
        add_lower(sums + q * q, s.score_products, p)
    if not f.quick:
        add_lower(sums + q * q + p * p, s.products, p)


cdef inline void add_subjects(Scratch* s, const lane* shares, Py_ssize_t n_panels, Py_ssize_t p,
                              bint scored) noexcept nogil:
    """The products of the totals in `s.tile`, and if `scored` of the scores in `s.score_tile`."""
    cdef Py_ssize_t i, j
    for i in range(n_panels):
        for j in range(p):
            s.weighted_tile[i * p + j] = shares[i] * s.tile[i * p + j]
    add_products(s.products, s.tile, s.weighted_tile, n_panels, p)
    if scored:
        add_products(s.score_products, s.score_tile, s.score_tile, n_panels, p)


cdef inline lane shares_of(const Fit* f, const int32_t* slots, Py_ssize_t length) noexcept nogil:
    """The w of each subject of a panel."""
    cdef Py_ssize_t t
    cdef lane share = splat(f.correlation.weights[length])
    if slots[length] - slots[length - 1] < slots[1] - slots[0]:
        for t in range(length - 1, 0, -1):
            share = where(first_lanes(slots[t + 1] - slots[t]), share, splat(f.correlation.weights[t]))
    return share
