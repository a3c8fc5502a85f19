"""The normal likelihood, block by block, with its derivatives.

A reduced unit has the covariance V = scale I + R omega R', which is k x k and needs no inverse of omega. With
V = L L', everything is taken through L^-1. There the slope of V in a parameter is C_a, the fixed columns are made
orthonormal, U, and the residual is r. With M = r r' (+ U U' under REML), the deviance has the gradient
sum tr(C_a (I - M)) and the Hessian sum tr(C_a (2 M - I) C_b), less products of the sums of [U r]' C_a [U r].
"""

from libc.math cimport INFINITY, fabs, log

from common.arena cimport Arena, interrupted, take_doubles
from common.lanes cimport copy_lanes, fill_lanes, lane, lane_sum, lanes_cholesky, lanes_dot, splat, take_lanes, vlog
from common.runs cimport copy
from linalg.dense cimport cholesky, dot, log_determinant, solve_lower
from linalg.triangles cimport packed
from twolevel.model cimport Many, Model, One, Three, Two, Width, n_random, n_variances
from twolevel.omega cimport Derivatives, Point, level1_variance, set_omega
from twolevel.units cimport ReducedBlock, Units, reduced_block


cdef extern from *:
    # V and X' V^-1 X are positive definite but for rounding, so only a pivot with no digit left counts as zero.
    const double LOST_PIVOT "1e-15"
    # A variance with less than this share of its information left, once the others are allowed for, is confounded.
    const double CONFOUNDED "1e-10"

cdef enum:
    FIXED_WIDTH = 3      # the largest `Width` with a name; its matrices are local, so that they can stay in registers
    DEFAULT_WIDTH = 2    # likewise for `Default`
    FACTORS_PER_LOG = 4  # a longer product of pivots could underflow

# Routines that take a `Form` are also compiled for the default model, whose other sizes follow from k: an
# unstructured omega, known level-1 variances, and a coefficient per random column.
ctypedef struct Default:
    char unused
ctypedef fused Form:
    Default
    Many


cdef struct WhitenedBlock:  # columns of k lanes, each times L^-1
    lane* random    # k of them, in the point's axes
    lane* fixed     # p of them, and then y
    lane* identity  # k of them, if the level-1 variance is estimated


cdef struct SlopeSums:  # over the blocks, for each parameter a
    lane* trace     # tr C_a
    lane* square    # tr C_a^2
    lane* forms     # [U r]' C_a [U r], packed
    lane* pairs     # tr(C_a (2 M - I) C_b), packed


cdef struct SlopeTotals:  # the same, over the lanes too
    double* trace
    double* square
    double* forms
    double* pairs


cdef struct Normal:
    const Model* model
    const Units* units
    const Arena* arena
    lane* whitened          # a `WhitenedBlock` for each block, at the point that was last evaluated
    lane* products          # of its fixed columns and y, packed
    double* cross           # (p + 1) x (p + 1): the factor of X' V^-1 X, then a row with y's part
    SlopeSums sums
    SlopeTotals totals
    # One block's:
    lane* turned            # R in the point's axes
    lane* weighted          # that times omega
    lane* factor            # L
    lane* column            # k lanes on their way into a product
    lane* residualised      # [U r]
    lane* slopes            # each C_a, packed
    lane* slope             # one of them, in full
    lane* middle            # 2 M - I
    lane* product           # of those two, made symmetric and packed
    double* within          # the units' `within` times the inverse of `cross`
    double* within_column
    double* information_factor


cdef inline Normal lay_out_normal(Arena* arena, const Model* model, const Units* units) noexcept nogil:
    cdef Py_ssize_t k = model.k, c = model.p + 1, n = n_variances(model)
    cdef Normal normal
    normal.model, normal.units, normal.arena = model, units, arena
    normal.whitened = take_lanes(arena, units.n_blocks * k * (k + c + k * model.scaled))
    normal.products, normal.cross = take_lanes(arena, packed(c, 0)), take_doubles(arena, c * c)
    normal.sums.trace, normal.totals.trace = take_lanes(arena, n), take_doubles(arena, n)
    normal.sums.square, normal.totals.square = take_lanes(arena, n), take_doubles(arena, n)
    normal.sums.forms, normal.totals.forms = take_lanes(arena, n * packed(c, 0)), take_doubles(arena, n * packed(c, 0))
    normal.sums.pairs, normal.totals.pairs = take_lanes(arena, packed(n, 0)), take_doubles(arena, packed(n, 0))
    normal.turned, normal.weighted = take_lanes(arena, k * k), take_lanes(arena, k * k)
    normal.factor, normal.column = take_lanes(arena, k * k), take_lanes(arena, k)
    normal.residualised, normal.slopes = take_lanes(arena, k * c), take_lanes(arena, n * packed(k, 0))
    normal.slope, normal.middle = take_lanes(arena, k * k), take_lanes(arena, k * k)
    normal.product = take_lanes(arena, packed(k, 0))
    normal.within, normal.within_column = take_doubles(arena, c * c), take_doubles(arena, c)
    normal.information_factor = take_doubles(arena, n * n)
    return normal


cdef inline WhitenedBlock whitened_block(lane* whitened, Py_ssize_t block, Py_ssize_t k, Py_ssize_t p,
                                         bint scaled) noexcept nogil:
    cdef lane* first = whitened + block * k * (k + p + 1 + k * scaled)
    return WhitenedBlock(first, first + k * k, first + (k + p + 1) * k)


cdef inline double normal_deviance(Normal* normal, Point* point) noexcept nogil:
    """Minus twice the log-likelihood, with the coefficients profiled out; infinite where V is singular."""
    cdef const Model* model = normal.model
    cdef const Units* units = normal.units
    cdef Py_ssize_t i, j, p = model.p, n = p + 1
    cdef double* cross = normal.cross
    cdef double scale = level1_variance(model, point), deviance, square
    set_omega(model, units.matrices, point)
    if model.k == 1:
        deviance = whiten_blocks(<One*> NULL, normal, point, scale)
    elif model.k == 2:
        deviance = whiten_blocks(<Two*> NULL, normal, point, scale)
    elif model.k == 3:
        deviance = whiten_blocks(<Three*> NULL, normal, point, scale)
    else:
        deviance = whiten_blocks(<Many*> NULL, normal, point, scale)
    for i in range(n):
        for j in range(i + 1):
            cross[i * n + j] = lane_sum(normal.products[packed(i, j)])
            if units.n_within:
                cross[i * n + j] += units.within[i * n + j] / scale
    if model.scaled and units.n_within:
        deviance += units.n_within * log(scale)
    square, cross[p * n + p] = cross[p * n + p], 0
    if cholesky(cross, n, LOST_PIVOT) < p:
        return INFINITY
    cross[p * n + p] = 1  # so that solving leaves the residual in its own units
    deviance += square - dot(cross + p * n, cross + p * n, p)
    if model.reml:
        deviance += log_determinant(cross, n)
    return deviance if fabs(deviance) < INFINITY else INFINITY


cdef inline double whiten_blocks(const Width* width, Normal* normal, const Point* point, double scale) noexcept nogil:
    """Fill `whitened` and `products`. The answer is the sum of log |V|."""
    cdef Py_ssize_t k = n_random(width, normal.model), p = normal.model.p, block, a, b, i, j
    cdef bint scaled = normal.model.scaled
    cdef const double* axes = point.axes
    cdef const double* omega = point.omega
    cdef lane* reduced = normal.units.reduced
    cdef lane* whitened = normal.whitened
    cdef lane* products = normal.products
    cdef lane[FIXED_WIDTH * FIXED_WIDTH] local_turned, local_weighted, local_factor
    cdef lane[FIXED_WIDTH] local_column
    cdef lane* turned = local_turned
    cdef lane* weighted = local_weighted
    cdef lane* factor = local_factor
    cdef lane* column = local_column
    if Width is Many:
        turned, weighted, factor, column = normal.turned, normal.weighted, normal.factor, normal.column
    cdef ReducedBlock given
    cdef WhitenedBlock out
    cdef lane total, log_det = splat(0)
    fill_lanes(products, packed(p + 1, 0), 0)
    for block in range(normal.units.n_blocks):
        given, out = reduced_block(reduced, block, k, p), whitened_block(whitened, block, k, p, scaled)
        for a in range(k):
            for i in range(k):
                total = splat(0)
                for b in range(i, k):
                    total += given.random[b * k + i] * axes[b * k + a]
                turned[a * k + i] = total
        for a in range(k):
            for i in range(k):
                total = splat(0)
                for b in range(k):
                    total += turned[b * k + i] * omega[b * k + a]
                weighted[a * k + i] = total
        for i in range(k):
            for j in range(i + 1):
                total = given.in_use[i] * scale + (1 - given.in_use[i]) if i == j else splat(0)
                for a in range(k):
                    total += weighted[a * k + i] * turned[a * k + j]
                factor[i * k + j] = total
        lanes_cholesky(factor, k, LOST_PIVOT)
        total = splat(1)
        for i in range(k):
            total = total * factor[i * k + i]
            if (i + 1) % FACTORS_PER_LOG == 0 or i == k - 1:
                log_det -= 2 * vlog(total)
                total = splat(1)
        for a in range(k):
            solve_into(out.random + a * k, factor, k, turned + a * k)
        for a in range(p + 1):
            solve_into(column, factor, k, given.fixed + a * k)
            copy_lanes(out.fixed + a * k, column, k)
            for b in range(a + 1):
                products[packed(a, b)] += lanes_dot(column, out.fixed + b * k, k)
        if scaled:
            for a in range(k):
                for i in range(k):
                    column[i] = given.in_use[a] if i == a else splat(0)
                solve_into(out.identity + a * k, factor, k, column)
    return lane_sum(log_det)


cdef inline void solve_into(lane* out, const lane* factor, Py_ssize_t k, const lane* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(k):
        out[i] = (x[i] - lanes_dot(factor + i * k, out, i)) * factor[i * k + i]


cdef inline void residualise(lane* out, const lane* columns, const double* cross, Py_ssize_t n,
                             Py_ssize_t k) noexcept nogil:
    """[U r], from a block's n whitened columns: the fixed ones and y."""
    cdef Py_ssize_t a, b, i
    cdef lane total
    for a in range(n):
        for i in range(k):
            total = columns[a * k + i]
            for b in range(a):
                total -= cross[a * n + b] * out[b * k + i]
            out[a * k + i] = total * cross[a * n + a]


cdef inline void normal_coefficients(const Normal* normal, double* coef) noexcept nogil:
    """Those of the orthonormal columns, at the point that was last evaluated."""
    cdef Py_ssize_t a, b, p = normal.model.p, n = p + 1
    cdef const double* cross = normal.cross
    copy(coef, cross + p * n, p)
    for a in range(p - 1, -1, -1):
        coef[a] *= cross[a * n + a]
        for b in range(a):
            coef[b] -= cross[a * n + b] * coef[a]
    for a in range(p):
        coef[a] = normal.units.projection[a] + normal.units.y_scale * coef[a]


cdef inline void normal_derivatives(Normal* normal, const Point* point, bint expected, Derivatives* out) noexcept nogil:
    """The gradient and Hessian of the deviance in the variances, at the point that was last evaluated.

    If `expected`, the Hessian is twice the expected information, and the gradient means nothing.
    """
    cdef const Model* model = normal.model
    cdef Py_ssize_t a, c, i, j, p = model.p, n = n_variances(model), n_forms = packed(p + 1, 0)
    cdef const double* one
    cdef const double* other
    cdef double total
    total_slopes(normal, expected)
    if model.scaled and normal.units.n_within:
        add_within(normal, level1_variance(model, point), expected)
    for a in range(n):
        one = normal.totals.forms + a * n_forms
        out.gradient[a] = normal.totals.trace[a] - one[packed(p, p)]
        for i in range(p * model.reml):
            out.gradient[a] -= one[packed(i, i)]
        for c in range(a + 1):
            other, total = normal.totals.forms + c * n_forms, normal.totals.pairs[packed(a, c)]
            for i in range(p * model.reml):
                for j in range(i + 1):
                    total -= (1 if i == j else 2) * one[packed(i, j)] * other[packed(i, j)]
            for j in range(0 if expected else p):
                total -= 2 * one[packed(p, j)] * other[packed(p, j)]
            out.hessian[a * out.n + c] = out.hessian[c * out.n + a] = -total if expected else total


cdef inline void total_slopes(Normal* normal, bint expected) noexcept nogil:
    cdef const Model* model = normal.model
    cdef Py_ssize_t i, k = model.k, n = n_variances(model), n_forms = n * packed(model.p + 1, 0)
    cdef bint default = model.unstructured and not model.scaled and model.p == k
    cdef SlopeSums sums = normal.sums
    for i in range(n):
        sums.trace[i] = sums.square[i] = splat(0)
    fill_lanes(sums.forms, n_forms, 0)
    fill_lanes(sums.pairs, packed(n, 0), 0)
    if k == 1 and default:
        sum_slopes(<One*> NULL, <Default*> NULL, normal, expected)
    elif k == 2 and default:
        sum_slopes(<Two*> NULL, <Default*> NULL, normal, expected)
    elif k == 1:
        sum_slopes(<One*> NULL, <Many*> NULL, normal, expected)
    elif k == 2:
        sum_slopes(<Two*> NULL, <Many*> NULL, normal, expected)
    elif k == 3:
        sum_slopes(<Three*> NULL, <Many*> NULL, normal, expected)
    else:
        sum_slopes(<Many*> NULL, <Many*> NULL, normal, expected)
    for i in range(n):
        normal.totals.trace[i], normal.totals.square[i] = lane_sum(sums.trace[i]), lane_sum(sums.square[i])
    for i in range(n_forms):
        normal.totals.forms[i] = lane_sum(sums.forms[i])
    for i in range(packed(n, 0)):
        normal.totals.pairs[i] = lane_sum(sums.pairs[i])


cdef inline void sum_slopes(const Width* width, const Form* form, Normal* normal, bint expected) noexcept nogil:
    cdef Py_ssize_t k = n_random(width, normal.model), p = normal.model.p, n = n_variances(normal.model)
    cdef bint reml = normal.model.reml, scaled = normal.model.scaled
    if Form is Default:
        p, n, scaled = k, packed(k, 0), False
    cdef Py_ssize_t block, a, b, c, i, j, n_forms = packed(p + 1, 0), n_entries = packed(k, 0)
    cdef const double* cross = normal.cross
    cdef SlopeSums sums = normal.sums
    cdef lane[FIXED_WIDTH * FIXED_WIDTH] local_middle, local_slope, local_product
    cdef lane[FIXED_WIDTH] local_column
    cdef lane[DEFAULT_WIDTH * (DEFAULT_WIDTH + 1)] local_residualised
    cdef lane[(DEFAULT_WIDTH + 1) * (DEFAULT_WIDTH + 1)] local_slopes
    cdef lane* middle = local_middle
    cdef lane* slope = local_slope
    cdef lane* product = local_product
    cdef lane* column = local_column
    cdef lane* residualised = normal.residualised
    cdef lane* slopes = normal.slopes
    if Width is Many:
        middle, slope, product, column = normal.middle, normal.slope, normal.product, normal.column
    if Form is Default:
        residualised, slopes = local_residualised, local_slopes
    cdef WhitenedBlock whitened
    cdef lane total
    for block in range(normal.units.n_blocks):
        if Width is Many:
            if interrupted(normal.arena):
                return
        whitened = whitened_block(normal.whitened, block, k, p, scaled)
        residualise(residualised, whitened.fixed, cross, p + 1, k)
        fill_slopes(width, form, normal, whitened, slopes)
        for i in range(k):
            for j in range(i + 1):
                total = splat(0) if expected else residualised[p * k + i] * residualised[p * k + j]
                if reml:
                    for c in range(p):
                        total += residualised[c * k + i] * residualised[c * k + j]
                middle[i * k + j] = middle[j * k + i] = 2 * total - <double> (i == j)
        for a in range(n):
            total = splat(0)
            for i in range(k):
                total += slopes[a * n_entries + packed(i, i)]
                for j in range(i + 1):
                    slope[i * k + j] = slope[j * k + i] = slopes[a * n_entries + packed(i, j)]
            sums.trace[a] += total
            if expected:
                sums.square[a] += lanes_dot(slope, slope, k * k)
            for i in range(k):
                for j in range(i):
                    product[packed(i, j)] = (lanes_dot(middle + i * k, slope + j * k, k)
                                             + lanes_dot(middle + j * k, slope + i * k, k))
                product[packed(i, i)] = lanes_dot(middle + i * k, slope + i * k, k)
            for b in range(a + 1):
                sums.pairs[packed(a, b)] += lanes_dot(product, slopes + b * n_entries, n_entries)
            for c in range(p + 1):
                if c < p and not reml:
                    continue
                for i in range(k):
                    column[i] = lanes_dot(slope + i * k, residualised + c * k, k)
                for b in range(c + 1):
                    sums.forms[a * n_forms + packed(c, b)] += lanes_dot(column, residualised + b * k, k)


cdef inline void fill_slopes(const Width* width, const Form* form, Normal* normal, WhitenedBlock whitened,
                             lane* out) noexcept nogil:
    """Each C_a of a block, packed."""
    cdef Py_ssize_t k = n_random(width, normal.model), a, b, c, i, j
    cdef const lane* random = whitened.random
    cdef lane* column = normal.column
    cdef const double* matrix
    if Form is Default or normal.model.unstructured:
        for a in range(k):
            for b in range(a + 1):
                for i in range(k):
                    for j in range(i + 1):
                        out[packed(i, j)] = random[a * k + i] * random[b * k + j]
                        if a != b:
                            out[packed(i, j)] += random[b * k + i] * random[a * k + j]
                out += packed(k, 0)
    else:
        for c in range(normal.model.q):
            matrix = normal.units.matrices + c * k * k
            fill_lanes(out, packed(k, 0), 0)
            for a in range(k):
                if matrix[a * k + a] == 0:
                    continue
                fill_lanes(column, k, 0)
                for b in range(k):
                    for i in range(k):
                        column[i] += matrix[a * k + b] * random[b * k + i]
                add_outer(out, column, random + a * k, k)
            out += packed(k, 0)
    if Form is not Default and normal.model.scaled:
        fill_lanes(out, packed(k, 0), 0)
        for a in range(k):
            add_outer(out, whitened.identity + a * k, whitened.identity + a * k, k)


cdef inline void add_outer(lane* triangle, const lane* x, const lane* y, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(i + 1):
            triangle[packed(i, j)] += x[i] * y[j]


cdef inline void add_within(Normal* normal, double scale, bint expected) noexcept nogil:
    """Add to the totals the rows that no random column reaches. There C is I / scale for the scale, else 0."""
    cdef Py_ssize_t i, j, p = normal.model.p, c = p + 1, a = normal.model.q, n_within = normal.units.n_within
    cdef double* forms = normal.totals.forms + a * packed(c, 0)
    cdef double* column = normal.within_column
    cdef double trace = 0
    copy(normal.within, normal.units.within, c * c)
    for i in range(c):
        solve_lower(normal.cross, c, normal.within + i * c)
    for i in range(c):
        for j in range(c):
            column[j] = normal.within[j * c + i] / scale
        solve_lower(normal.cross, c, column)
        for j in range(i + 1):
            forms[packed(i, j)] += column[j] / scale
        if normal.model.reml if i < p else not expected:
            trace += column[i]
    normal.totals.trace[a] += n_within / scale
    normal.totals.square[a] += n_within / scale / scale
    normal.totals.pairs[packed(a, a)] += (2 * trace - n_within) / scale / scale


cdef inline bint has_full_information(Normal* normal, const Point* point, Derivatives* out) noexcept nogil:
    """Whether the expected information at the point last evaluated has full rank. Twice it goes to `out.hessian`."""
    cdef Py_ssize_t a, n = n_variances(normal.model)
    cdef double* factor = normal.information_factor
    normal_derivatives(normal, point, True, out)
    for a in range(n):
        copy(factor + a * n, out.hessian + a * out.n, a + 1)
    cholesky(factor, n, 0)
    for a in range(n):  # REML's information is a difference, so its pivots are judged against ML's diagonal
        if not 0 < factor[a * n + a] * factor[a * n + a] * normal.totals.square[a] < 1 / CONFOUNDED:
            return False
    return True
