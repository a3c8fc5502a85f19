# What a fit holds, and its place in the workspace.
#
# Subjects are sorted by size and taken LANES at a time: a *panel*. A *step* is the t-th row of each
# subject of a panel that has one, so those subjects are its first lanes. The rows are stored step
# after step with no padding, each in a *slot*, and each column of the design is one run of slots.
# Work on single rows runs over the slots with full lanes, whatever the subjects' sizes; work along
# time runs over the steps, a subject in each lane. A *block* is a run of panels that one thread takes.

cdef enum Structure:  # an unstructured correlation is a nonstationary one of full order
    INDEPENDENCE, EXCHANGEABLE, AR, STATIONARY, NONSTATIONARY, FIXED

cdef enum Covariance:
    ROBUST, NAIVE, MANCL_DEROUEN, KAUERMANN_CARROLL

cdef enum:
    TILE = 16           # vectors of rows between two updates of a sum of products
    BLOCK_ROWS = 4096   # the least in a block
    MOST_BLOCKS = 256
    AHEAD = 64          # slots between asking for a row of the design and reading it
    KEPT_STEPS = 512    # a panel this long is held whole, and its banded factor kept for the next


cdef struct Model:  # common to a batch
    Glm glm
    Structure structure
    Covariance covariance
    Py_ssize_t order, max_iter
    Py_ssize_t n_columns, p      # of the design, and free coefficients
    double tol, scale            # scale is NaN if it is to be estimated
    bint df_correction, binary, markov
    bint weighted, shifted, timed
    const double* basis          # the constraints, or NULL
    const double* origin
    const double* fixed
    Py_ssize_t fixed_size


cdef struct Extent:  # the most that any fit of a run has
    Py_ssize_t rows, subjects, longest, waves


cdef struct Source:  # one fit's rows as they were given; an absent column is NULL
    Py_ssize_t n, n_waves
    const double* y
    const double* X
    const double* weights
    const double* trials
    const double* offset
    const int32_t* order     # these three are sorted by subject and wave
    const int32_t* subject
    const int32_t* wave
    double* eta              # the rest are for the result
    double* response
    uint8_t* events          # stands in for `response`, where that is expected to be 0 or 1
    double* weight


cdef struct Panels:
    Py_ssize_t n, n_dropped, n_subjects, n_panels, n_blocks, longest, span
    bint clash               # two rows of a subject share a wave
    bint gaps                # some panel is not regular
    bint reusable            # another response with no missing value would be laid out the same
    int32_t* kept            # the sorted rows in use
    int32_t* subject_start   # in `kept`
    int32_t* by_size
    int32_t* size_counts
    int32_t* step_slot
    int32_t* panel_step
    int32_t* block_panel
    uint8_t* regular         # by panel: its waves follow each other, from the same one if that matters
    int32_t* row             # the rest are by slot
    int32_t* wave
    Py_ssize_t stride
    double* x
    double* y
    double* root_weight
    double* offset
    double* slope            # d mu / d eta over the standard deviation
    double* residual         # Pearson's


cdef struct Correlation:
    Structure filter         # how rows are whitened, which may be simpler than the model's structure
    Py_ssize_t band, pitch, size
    bint estimated
    bint definite            # not known to fail for some subject
    const double* table      # waves a and a + lag have the correlation table[a * pitch + lag - 1]
    double* alpha
    double* pairs
    double* weights          # by position in a subject: the weights on the rows before...
    double* scales           # ...and 1 / sd of what they leave
    double* ahead            # AR: the weights that predict a row any number of waves on


cdef struct Markov:
    double rho, loglik
    Py_ssize_t n_active
    double* powers           # of rho
    double* gradient
    double* information
    double* diagonal
    double* independent      # the coefficients of order 0
    double* best
    double* normals          # of the active bounds, a row each, and of one that is joining
    double* whitened
    double* multipliers
    double* mix
    double* direction


cdef struct Scratch:  # one thread's, for one block at a time
    Py_ssize_t filled, scores_filled, ring, depth, factored_from
    lane* eta
    lane* line
    lane* tile
    lane* weighted_tile
    lane* products
    lane* score_tile
    lane* score_products
    lane* row
    lane* term
    lane* history
    lane* factor
    double* dense


cdef struct Fit:
    Model model
    Source source
    Panels panels
    Correlation correlation
    Markov markov
    Scratch scratch
    Arena arena
    void* team               # spreads blocks over threads, or is NULL
    bint aborted
    bint checking            # the next sweep of the moments also checks the last step for separation
    bint quick               # the next step reuses the information
    bint closing             # sweeps also sum the subjects' scores
    bint one_pass            # the sweep of the moments also sums the exchangeable equations
    bint binary              # every response in use is 0 or 1
    bint has_independent     # the last sweep of the equations left `independent`
    Py_ssize_t iterations, n_transforms
    double mean_y, mean_size, level, magnitude, pearson
    double* sums             # of the last sweep
    double* block_sums
    double* coef
    double* step
    double* proposal
    double* metric           # the information at the start, in which steps are measured
    double* independent      # the information under independence
    double* factor
    double* bread
    double* meat
    double* spare
    double* transforms


cdef inline int32_t* take_positions(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <int32_t*> take(arena, n, sizeof(int32_t))


cdef inline Py_ssize_t band_of(const Model* m, Py_ssize_t n_waves) noexcept nogil:
    """The greatest lag that has a correlation of its own."""
    return max(0, min(m.order, n_waves - 1)) if m.structure >= AR else 0


cdef inline Py_ssize_t table_size(const Model* m, Py_ssize_t n_waves) noexcept nogil:
    if m.structure == EXCHANGEABLE:
        return 1
    return 0 if m.structure == FIXED else band_of(m, n_waves) * (n_waves if m.structure == NONSTATIONARY else 1)


cdef inline Py_ssize_t most_sums(const Model* m, Py_ssize_t n_waves) noexcept nogil:
    cdef Py_ssize_t q = m.p + 1
    return max(3 * q * q + 2 * q + 3, 2 + table_size(m, n_waves))


cdef void lay_out_panels(Arena* arena, const Model* m, const Extent* most, Panels* d) noexcept nogil:
    cdef Py_ssize_t n_panels = most.subjects // LANES + 2
    d.stride = ((most.rows + 7) // 8 + 4 | 1) * 8  # room to read past the end; odd, so columns share no cache set
    d.kept, d.row = take_positions(arena, most.rows), take_positions(arena, most.rows)
    d.wave = take_positions(arena, most.rows * m.timed)
    d.subject_start, d.by_size = take_positions(arena, most.subjects + 1), take_positions(arena, most.subjects)
    d.size_counts = take_positions(arena, most.longest + 2)
    d.step_slot = take_positions(arena, most.rows // LANES + most.longest + 2)
    d.panel_step, d.regular = take_positions(arena, n_panels), take_flags(arena, n_panels)
    d.block_panel = take_positions(arena, MOST_BLOCKS + 2)
    d.x, d.y = take_doubles(arena, m.p * d.stride), take_doubles(arena, d.stride)
    d.slope, d.residual = take_doubles(arena, d.stride), take_doubles(arena, d.stride)
    d.root_weight, d.offset = take_doubles(arena, d.stride * m.weighted), take_doubles(arena, d.stride * m.shifted)
    d.reusable = False


cdef void lay_out_correlation(Arena* arena, const Model* m, const Extent* most, Correlation* c) noexcept nogil:
    cdef Py_ssize_t band = band_of(m, most.waves) * (m.structure == AR)
    cdef Py_ssize_t positions = most.longest + 1 if m.structure == EXCHANGEABLE else band + 1
    c.alpha, c.pairs = take_doubles(arena, table_size(m, most.waves)), take_doubles(arena, table_size(m, most.waves))
    c.weights, c.scales = take_doubles(arena, positions * max(band, 1)), take_doubles(arena, positions)
    c.ahead = take_doubles(arena, (most.waves + band) * band)


cdef void lay_out_markov(Arena* arena, const Model* m, const Extent* most, Markov* k) noexcept nogil:
    cdef Py_ssize_t q = (m.p + 1) * m.markov
    k.powers = take_doubles(arena, (most.waves + 1) * m.markov)
    k.gradient, k.diagonal, k.information = take_doubles(arena, q), take_doubles(arena, q), take_doubles(arena, q * q)
    k.independent, k.best, k.direction = take_doubles(arena, q), take_doubles(arena, q), take_doubles(arena, q)
    k.normals, k.whitened = take_doubles(arena, (q + 1) * q), take_doubles(arena, (q + 1) * q)
    k.multipliers, k.mix = take_doubles(arena, q + 1), take_doubles(arena, q)


cdef void lay_out_scratch(Arena* arena, const Model* m, const Extent* most, Scratch* s) noexcept nogil:
    cdef Py_ssize_t q = m.p + 1, band = band_of(m, most.waves), state = band * (m.structure == AR)
    s.depth, s.ring = max(0, min(band, most.longest - 1)), 1
    while band and s.ring < max(s.depth + 1, min(most.longest, <Py_ssize_t> KEPT_STEPS)):
        s.ring *= 2
    s.eta, s.tile, s.score_tile = take_lanes(arena, TILE), take_lanes(arena, TILE * q), take_lanes(arena, TILE * q)
    s.line = take_lanes(arena, 2 * TILE + min(most.longest, <Py_ssize_t> KEPT_STEPS))
    s.weighted_tile = take_lanes(arena, TILE * q * (m.markov or m.structure == EXCHANGEABLE))
    s.products, s.score_products = take_lanes(arena, max(q * q, band)), take_lanes(arena, q * q)
    s.row, s.term = take_lanes(arena, m.n_columns + LANES + 1), take_lanes(arena, max(q, state))
    s.history = take_lanes(arena, max(s.ring, state, 2) * q)
    s.factor = take_lanes(arena, max(s.ring * (s.depth + 1), 3 * state * state))
    s.dense = take_doubles(arena, (2 * q + 3) * q * (m.covariance >= MANCL_DEROUEN))


cdef void lay_out(Arena* arena, const Model* m, const Extent* most, Fit* f) noexcept nogil:
    cdef Py_ssize_t q = m.p + 1
    f.model, f.team, f.aborted = m[0], NULL, False
    lay_out_panels(arena, m, most, &f.panels)
    lay_out_correlation(arena, m, most, &f.correlation)
    lay_out_markov(arena, m, most, &f.markov)
    lay_out_scratch(arena, m, most, &f.scratch)
    f.sums, f.block_sums = take_doubles(arena, most_sums(m, most.waves)), take_doubles(arena, most_sums(m, most.waves))
    f.coef, f.step, f.proposal = take_doubles(arena, q), take_doubles(arena, q), take_doubles(arena, q)
    f.metric, f.factor, f.spare = take_doubles(arena, q * q), take_doubles(arena, q * q), take_doubles(arena, q * q)
    f.bread, f.meat, f.independent = take_doubles(arena, q * q), take_doubles(arena, q * q), take_doubles(arena, q * q)
    f.transforms = take_doubles(arena, 2 * q * q)
    f.arena = arena[0]
