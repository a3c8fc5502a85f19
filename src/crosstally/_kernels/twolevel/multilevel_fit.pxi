# The model of a call, and the workspace of one fit.
#
# A lane holds a unit, and a block is LANES units. A fit works in its own coordinates: level-1 errors
# are whitened, the fixed columns are orthonormal, and the random columns have a mean precision of 1.
# Its constants are therefore free of the data's units.

cdef enum:
    RUN = 16  # quadrature points that are taken together

# Routines that take a `Width` are compiled for each small number of random columns, and for any number.
ctypedef struct One:
    char unused
ctypedef struct Two:
    char unused
ctypedef struct Three:
    char unused
ctypedef struct Many:
    char unused
ctypedef fused Width:
    One
    Two
    Three
    Many

# Those that take a `Form` are also compiled for the default model with k up to 2, whose other sizes follow
# from k: an unstructured omega, known level-1 variances, and a coefficient per random column.
ctypedef struct Default:
    char unused
ctypedef fused Form:
    Default
    Many


cdef struct Model:
    Py_ssize_t m, s, t      # units, rows of a unit, design columns
    Py_ssize_t width        # of a block of the level-1 covariance
    Py_ssize_t k, q         # random columns, parameters of omega
    Py_ssize_t n_coef, p    # coefficients, and the free ones
    Py_ssize_t n_covariates
    Py_ssize_t n_points, n_nodes, n_factorials
    Py_ssize_t max_iter
    double tol
    bint unstructured, reml, constrained
    bint scaled             # the level-1 variance is estimated
    bint exact              # the likelihood is binomial
    bint common_design      # all units have one design
    Status bad_variance     # what a level-1 covariance that is not positive definite gives
    const int64_t* random
    const int64_t* terms    # per coefficient, its design column and its covariate (or -1)
    const double* origin
    const double* basis
    const double* matrices  # q of k x k, unless unstructured
    const double* points    # per quadrature point, k coordinates and the log of its weight
    const double* log_factorials


cdef struct Sample:
    const double* y
    const double* variance
    const double* design
    const double* covariates
    const double* counts


cdef struct Point:
    # x holds the q parameters of omega; then the level-1 deviation if scaled, or the coefficients if exact.
    # A structured omega is the sum of x_a^2 E_a. An unstructured one is B L L' B', with B in `axes` and
    # the lower triangle of L in x. B is chosen anew at every point, so that L is diagonal.
    double* x
    double* axes
    int64_t* order  # of the rows that make B triangular
    double deviance


cdef struct Units:
    Py_ssize_t n_blocks, n_rows, n_units
    Py_ssize_t n_within   # dimensions that no random column reaches
    lane* columns         # random, fixed, then y; each has s lanes per block
    lane* weights         # one over a row's level-1 deviation; 0 if it is absent
    lane* offsets
    lane* reduced         # per block, the columns in a basis of the unit's random columns, then 1 per axis in use
    lane* given           # scratch: a block as the caller gave it
    lane* block
    lane* sums
    double* within        # cross-products of the fixed columns and y, outside that basis
    double* random_scale  # Cholesky factors that lead back to the caller's coordinates
    double* fixed_scale
    double* projection    # of y on the fixed columns, which has been taken out of it
    double* matrices      # each E_a in the fit's coordinates, and what it was multiplied by
    double* multiples
    double y_scale
    double constant       # what the deviance in these coordinates lacks
    double least_scale    # a level-1 variance below this is only rounding


cdef struct Blocks:
    lane* whitened  # per block: the random columns, the fixed ones, y and, if scaled, the identity
    lane* scratch
    lane* slopes    # of a block's covariance in each parameter, whitened
    lane* sums
    double* totals
    double* cross   # the factor of X' V^-1 X, then a row with y's part
    double* within
    double* sizes   # the diagonal of twice the ML information


cdef struct Row:  # a binomial sample, at the mode of its unit's effects
    lane random[3]    # its random columns, in the point's axes
    lane loading[3]   # those times the factor of omega
    lane fixed        # the fixed part of the logit
    lane logit
    lane sign         # 1 where success is the rarer outcome, else -1
    lane rare         # the probability of the rarer outcome
    lane residual
    lane weight


cdef struct Quadrature:
    lane* counts
    lane* modes
    lane* moments  # per block, the posterior mean and covariance of the standard normal effects
    Row* rows
    lane* run
    lane* sums
    lane* totals
    double* at        # the factor of omega, packed, then the coefficients
    double* gradient  # of the deviance in those, and its Hessian
    double* hessian
    double* nearby
    double* jacobian
    double roughness  # about the error of that Hessian, per unit
    double precision  # of all the empirical logits together


cdef struct Fit:
    Model model
    Units units
    Blocks blocks
    Quadrature quadrature
    Arena* arena
    Py_ssize_t n  # parameters
    Py_ssize_t iterations
    Point point, trial, best
    double decrement  # the fall in the deviance that the Newton step promises
    double* theta     # omega in the point's axes
    double* gradient
    double* hessian
    double* size
    double* step
    double* factor
    double* vectors
    double* values
    double* first     # four matrices of scratch
    double* second
    double* third
    double* fourth


cdef inline Py_ssize_t n_random(const Width* width, const Model* model) noexcept nogil:
    if Width is One:
        return 1
    elif Width is Two:
        return 2
    elif Width is Three:
        return 3
    else:
        return model.k


cdef inline bint is_default(const Model* model) noexcept nogil:
    return model.unstructured and not model.scaled and model.p == model.k


cdef inline Py_ssize_t packed(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """The place of entry (i, j), j <= i, in a lower triangle; packed(n, 0) is the length of one."""
    return i * (i + 1) // 2 + j


cdef inline void copy_lanes(lane* to, const lane* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] = source[i]


cdef inline void set_identity(double* to, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    fill(to, n * n, 0)
    for i in range(n):
        to[i * n + i] = 1


cdef Point take_point(Arena* arena, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    return Point(take_doubles(arena, n), take_doubles(arena, k * k), take_indices(arena, k), 0)


cdef void lay_out(Fit* f, const Model* model, Arena* arena) noexcept nogil:
    cdef Py_ssize_t k = model.k, p = model.p, n = model.q + model.scaled + p * model.exact
    cdef Py_ssize_t side = max(k, model.n_coef + 1)
    f.model, f.arena, f.n = model[0], arena, n
    f.point, f.trial, f.best = take_point(arena, n, k), take_point(arena, n, k), take_point(arena, n, k)
    f.theta, f.gradient, f.hessian = take_doubles(arena, k * k), take_doubles(arena, n), take_doubles(arena, n * n)
    f.size, f.step, f.values = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    f.factor, f.vectors = take_doubles(arena, n * n), take_doubles(arena, n * n)
    f.first, f.second = take_doubles(arena, side * side), take_doubles(arena, side * side)
    f.third, f.fourth = take_doubles(arena, side * side), take_doubles(arena, side * side)
    lay_out_units(&f.units, model, arena)
    lay_out_blocks(&f.blocks, model, f.units.n_blocks, arena)
    if model.exact:
        lay_out_quadrature(&f.quadrature, model, f.units.n_blocks, arena)


cdef void lay_out_units(Units* u, const Model* model, Arena* arena) noexcept nogil:
    cdef Py_ssize_t k = model.k, p = model.p, s = model.s, n_columns = k + p + 1
    u.n_blocks = (model.m + LANES - 1) // LANES
    u.columns, u.weights = take_lanes(arena, n_columns * u.n_blocks * s), take_lanes(arena, u.n_blocks * s)
    u.offsets = take_lanes(arena, u.n_blocks * s * model.exact)
    u.reduced = take_lanes(arena, u.n_blocks * (n_columns + 1) * k)
    u.given = take_lanes(arena, s * (1 + model.width + model.t) + model.n_covariates)
    u.block = take_lanes(arena, max(n_columns * s + k, model.width * model.width, model.n_coef))
    u.sums = take_lanes(arena, max((p + 1) * (p + 1), 2 * k * k + k))
    u.within, u.projection = take_doubles(arena, (p + 1) * (p + 1)), take_doubles(arena, p)
    u.random_scale, u.fixed_scale = take_doubles(arena, k * k), take_doubles(arena, p * p)
    u.matrices = take_doubles(arena, 0 if model.unstructured else model.q * k * k)
    u.multiples = take_doubles(arena, model.q)


cdef void lay_out_blocks(Blocks* b, const Model* model, Py_ssize_t n_blocks, Arena* arena) noexcept nogil:
    cdef Py_ssize_t k = model.k, c = model.p + 1, n = model.q + model.scaled
    cdef Py_ssize_t n_sums = max(packed(c, 0), n * (2 + packed(c, 0)) + packed(n, 0))
    b.whitened = take_lanes(arena, n_blocks * k * (k + c + k * model.scaled))
    b.scratch, b.slopes = take_lanes(arena, 3 * k * k + k * c), take_lanes(arena, n * k * k)
    b.sums, b.totals = take_lanes(arena, n_sums), take_doubles(arena, n_sums)
    b.cross, b.within, b.sizes = take_doubles(arena, c * c), take_doubles(arena, c * c), take_doubles(arena, n)


cdef void lay_out_quadrature(Quadrature* g, const Model* model, Py_ssize_t n_blocks, Arena* arena) noexcept nogil:
    cdef Py_ssize_t k = model.k, s = model.s, n = packed(k, 0) + model.p, n_powers = packed(k + 1, 0)
    g.counts, g.modes = take_lanes(arena, n_blocks * s * 2), take_lanes(arena, n_blocks * k)
    g.moments = take_lanes(arena, n_blocks * (k + k * k))
    g.rows = <Row*> take(arena, s, sizeof(Row))
    g.run = take_lanes(arena, RUN * (2 * s + n + n_powers))
    g.sums = take_lanes(arena, n + packed(n, 0) + s * n_powers)
    g.totals = take_lanes(arena, n + packed(n, 0))
    g.at, g.gradient, g.hessian = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n * n)
    g.nearby, g.jacobian = take_doubles(arena, 2 * n), take_doubles(arena, (model.q + model.p) * n)
