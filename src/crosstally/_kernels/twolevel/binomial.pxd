"""The binomial likelihood as a function of a `Point`, and the signs that its maximum is at infinity."""

from libc.math cimport fabs, sqrt

from common.arena cimport Arena, take_doubles
from common.lanes cimport (
    LANES, any_lane, gather_rows, lane, lane_max, lane_sum, lanes_dot, less, mask, recip, splat, vabs, vmax, vmin,
    where,
)
from common.runs cimport copy, fill
from common.status cimport OK, SINGULAR, Status
from glm.factorials cimport LogFactorials, log_choose
from linalg.dense cimport cholesky, dot, solve_upper
from linalg.triangles cimport packed
from twolevel.model cimport SINGLE_TRIALS, Failure, Many, Model, Sample, fail, n_searched
from twolevel.modes cimport Counts, Parameters, Row, set_rows
from twolevel.omega cimport Derivatives, Point, lay_out_derivatives, set_omega
from twolevel.quadrature cimport Quadrature, integrate, lay_out_quadrature, n_parameters
from twolevel.units cimport Units


cdef extern from *:
    # Added to the diagonal of a structured omega, it keeps the Cholesky factor differentiable where omega is singular.
    const double JITTER "1e-12"
    # Louis's Hessian is used up to this `roughness`. Past it, differences of the gradient cost two integrals for each
    # parameter. A step needs only a fair Hessian, and a standard error a good one.
    const double ROUGH_FOR_STEP "3e-2"
    const double ROUGH_FOR_ERRORS "1e-4"
    # Of a parameter's size: a central difference then has about eight digits.
    const double DIFFERENCE_STEP "1e-4"
    # Effects that move the logits by a smaller deviation leave the outcomes in doubt, so cannot separate them.
    const double SEPARATING_DEVIATION "3.0"

cdef enum:
    FEWEST_NODES_FOR_LOUIS = 5  # fewer do not integrate the fourth powers that a variance of scores needs


cdef struct Binomial:
    const Model* model
    Quadrature quadrature
    double precision      # of all the empirical logits together
    bint slow             # Newton's method gains digits slowly, so Louis's Hessian is off whatever its `roughness`
    double* at            # L, packed, and then the coefficients, of the point that was last evaluated
    Derivatives by_root   # in those
    double* factor        # of a structured omega
    double* above         # gradients to either side of the point
    double* below
    double* jacobian      # of `at` in the point's parameters
    double* product       # of the Hessian and a row of that
    double* second_slope  # of L in two of the parameters
    double* coef_step     # a step in the caller's coefficients


cdef inline Binomial lay_out_binomial(Arena* arena, const Model* model, const Units* units) noexcept nogil:
    cdef Py_ssize_t k = model.k, n = n_parameters(model)
    cdef Binomial binomial
    binomial.model, binomial.quadrature = model, lay_out_quadrature(arena, model, units)
    binomial.at, binomial.by_root = take_doubles(arena, n), lay_out_derivatives(arena, n)
    binomial.factor, binomial.second_slope = take_doubles(arena, k * k), take_doubles(arena, packed(k, 0))
    binomial.above, binomial.below = take_doubles(arena, n), take_doubles(arena, n)
    binomial.jacobian, binomial.product = take_doubles(arena, n_searched(model) * n), take_doubles(arena, n)
    binomial.coef_step = take_doubles(arena, model.p)
    return binomial


cdef inline Status prepare_counts(Binomial* binomial, const Sample* sample, LogFactorials factorials, Units* units,
                                  Failure* failure) noexcept nogil:
    """Read the counts, and undo the whitening, which came from the empirical logits."""
    cdef const Model* model = binomial.model
    cdef Py_ssize_t block, c, i, s = model.s
    cdef Counts* counts = binomial.quadrature.counts
    cdef lane deviation, trials, zero = splat(0), most = zero, precision = zero
    cdef mask present
    for block in range(units.n_blocks):
        gather_rows(<lane*> (counts + block * s), sample.counts + block * LANES * 2 * s, 2 * s, 2 * s,
                    model.m - block * LANES)
        trials = zero
        for i in range(block * s, (block + 1) * s):
            present = less(zero, units.weights[i])
            deviation = where(present, recip(units.weights[i]), zero)
            precision += units.weights[i] * units.weights[i]
            counts[i].successes = where(present, counts[i].successes, zero)
            counts[i].failures = where(present, counts[i].failures, zero)
            trials += counts[i].successes + counts[i].failures
            for c in range(model.k + model.p):  # on into the fixed columns
                units.random[c * units.length + i] = units.random[c * units.length + i] * deviation
        most = vmax(most, trials)
    binomial.precision, units.constant = lane_sum(precision), 0
    for i in range(model.m * s):
        units.constant -= 2 * log_choose(factorials, sample.counts[2 * i], sample.counts[2 * i + 1])
    return fail(failure, SINGULAR, SINGLE_TRIALS, 0) if model.q and lane_max(most) == 1 else OK


cdef inline Parameters parameters_of(const Binomial* binomial, const Point* point) noexcept nogil:
    """Of the point that was last evaluated."""
    return Parameters(point.axes, binomial.at, binomial.at + packed(binomial.model.k, 0))


cdef inline double binomial_deviance(Binomial* binomial, Point* point) noexcept nogil:
    cdef const Model* model = binomial.model
    cdef Py_ssize_t i, k = model.k
    cdef double* factor = binomial.factor
    set_omega(model, binomial.quadrature.units.matrices, point)
    copy(binomial.at + packed(k, 0), point.x + model.q, model.p)
    if model.unstructured:
        copy(binomial.at, point.x, model.q)
    else:
        copy(factor, point.omega, k * k)
        for i in range(k):
            factor[i * k + i] += JITTER * (1 + factor[i * k + i])
        cholesky(factor, k, 0)
        for i in range(k):
            copy(binomial.at + packed(i, 0), factor + i * k, i)
            binomial.at[packed(i, i)] = 1 / factor[i * k + i]
    return integrate(&binomial.quadrature, parameters_of(binomial, point), binomial.by_root.gradient,
                     binomial.by_root.hessian)


cdef inline void binomial_derivatives(Binomial* binomial, const Point* point, bint for_errors,
                                      Derivatives* out) noexcept nogil:
    """The gradient and Hessian at the point that was last evaluated, for a step or for the standard errors."""
    cdef const Quadrature* quadrature = &binomial.quadrature
    cdef bint rough = binomial.slow or quadrature.roughness > (ROUGH_FOR_ERRORS if for_errors else ROUGH_FOR_STEP)
    cdef Py_ssize_t n_nodes = quadrature.rule.n_nodes
    if binomial.model.k and n_nodes > 1 and (rough or n_nodes < FEWEST_NODES_FOR_LOUIS):
        difference_gradient(binomial, point)
    if binomial.model.unstructured:
        copy(out.gradient, binomial.by_root.gradient, out.n)
        copy(out.hessian, binomial.by_root.hessian, out.n * out.n)
    else:
        through_cholesky(binomial, point, out)


cdef inline void difference_gradient(Binomial* binomial, const Point* point) noexcept nogil:
    """Replace the Hessian by central differences of the gradient."""
    cdef Py_ssize_t a, b, row = 0, k = binomial.model.k, n = binomial.by_root.n
    cdef double* hessian = binomial.by_root.hessian
    cdef double kept, step
    for a in range(n):
        row += a == packed(row + 1, 0) and row < k
        kept = binomial.at[a]
        step = DIFFERENCE_STEP * sqrt(1 + point.omega[row * k + row] if row < k else binomial.precision)
        binomial.at[a] = kept + step
        integrate(&binomial.quadrature, parameters_of(binomial, point), binomial.above, NULL)
        binomial.at[a] = kept - step
        integrate(&binomial.quadrature, parameters_of(binomial, point), binomial.below, NULL)
        binomial.at[a] = kept
        for b in range(n):
            hessian[a * n + b] = (binomial.above[b] - binomial.below[b]) / (2 * step)
        for b in range(a):
            hessian[a * n + b] = hessian[b * n + a] = (hessian[a * n + b] + hessian[b * n + a]) / 2


cdef inline void through_cholesky(Binomial* binomial, const Point* point, Derivatives* out) noexcept nogil:
    """The chain rule, from the entries of L to the parameters of a structured omega = L L'."""
    cdef const Model* model = binomial.model
    cdef Py_ssize_t a, b, i, j, k = model.k, q = model.q, n_roots = packed(k, 0), n = binomial.by_root.n
    cdef const double* matrices = binomial.quadrature.units.matrices
    cdef const double* gradient = binomial.by_root.gradient
    cdef double* second = binomial.second_slope
    cdef double* one
    cdef const double* other
    cdef double total
    fill(binomial.jacobian, out.n * n, 0)
    for a in range(out.n):
        one = binomial.jacobian + a * n
        if a < q:
            for i in range(k):
                for j in range(i + 1):
                    one[packed(i, j)] = 2 * point.x[a] * matrices[(a * k + i) * k + j]
            cholesky_slope(binomial.at, k, one)
        else:
            one[n_roots + a - q] = 1
        out.gradient[a] = dot(one, gradient, n)
        for i in range(n):
            binomial.product[i] = dot(binomial.by_root.hessian + i * n, one, n)
        for b in range(a + 1):
            other = binomial.jacobian + b * n
            total = dot(binomial.product, other, n)
            if a < q:
                for i in range(k):
                    for j in range(i + 1):
                        second[packed(i, j)] = (2 * matrices[(a * k + i) * k + j] * (a == b)
                                                - dot(one + packed(i, 0), other + packed(j, 0), j + 1)
                                                - dot(other + packed(i, 0), one + packed(j, 0), j + 1))
                cholesky_slope(binomial.at, k, second)
                total += dot(second, gradient, n_roots)
            out.hessian[a * out.n + b] = out.hessian[b * out.n + a] = total


cdef inline void cholesky_slope(const double* root, Py_ssize_t k, double* change) noexcept nogil:
    """A change in L L' becomes the change in L. All are packed."""
    cdef Py_ssize_t i, j
    cdef double* row
    for i in range(k):
        row = change + packed(i, 0)
        for j in range(i + 1):
            row[j] -= dot(row, root + packed(j, 0), j) + dot(root + packed(i, 0), change + packed(j, 0), j + (j < i))
            row[j] /= root[packed(j, j)] * (2 if i == j else 1)


cdef inline double largest_logit_change(const Binomial* binomial, const double* step) noexcept nogil:
    """That a step in the coefficients makes."""
    cdef const Units* units = binomial.quadrature.units
    cdef Py_ssize_t a, i
    cdef lane change, most = splat(0)
    for i in range(units.length):
        change = splat(0)
        for a in range(binomial.model.p):
            change += units.fixed[a * units.length + i] * step[a]
        most = vmax(most, vabs(change))
    return lane_max(most)


cdef inline Py_ssize_t leading_coefficient(Binomial* binomial, const double* step) noexcept nogil:
    """The free coefficient of the caller's through which a step moves the logits most."""
    cdef const Units* units = binomial.quadrature.units
    cdef Py_ssize_t a, leading = 0, p = binomial.model.p
    cdef double* moves = binomial.coef_step
    copy(moves, step, p)
    solve_upper(units.fixed_scale, p, moves)
    for a in range(p):
        if fabs(moves[a]) * units.fixed_norms[a] > fabs(moves[leading]) * units.fixed_norms[leading]:
            leading = a
    return leading


cdef inline double typical_deviation(Binomial* binomial, const Point* point) noexcept nogil:
    """That of the random part of a logit, over the rows that have one, at the point that was last evaluated."""
    cdef const Model* model = binomial.model
    cdef Row* rows = binomial.quadrature.rows
    cdef Py_ssize_t block, i
    cdef lane variance, total = splat(0), count = splat(0)
    for block in range(binomial.quadrature.units.n_blocks):
        set_rows(<Many*> NULL, model, binomial.quadrature.units, parameters_of(binomial, point), block, rows)
        for i in range(model.s):
            variance = lanes_dot(rows[i].loading, rows[i].loading, model.k)
            total += variance
            count += vmin(variance, splat(1))
    return sqrt(lane_sum(total) / max(lane_sum(count), 1))


cdef inline bint is_separated(Binomial* binomial, const Point* point) noexcept nogil:
    """Whether large effects alone predict every outcome that they reach.

    The likelihood then rises towards an infinite omega, and any maximum comes from the quadrature's error.
    """
    cdef const Model* model = binomial.model
    cdef Row* rows = binomial.quadrature.rows
    cdef Py_ssize_t block, i, k = model.k
    cdef const Counts* counts
    cdef lane logit, wrong
    if typical_deviation(binomial, point) < SEPARATING_DEVIATION:
        return False
    for block in range(binomial.quadrature.units.n_blocks):
        set_rows(<Many*> NULL, model, binomial.quadrature.units, parameters_of(binomial, point), block, rows)
        counts = binomial.quadrature.counts + block * model.s
        for i in range(model.s):
            logit = rows[i].fixed + lanes_dot(rows[i].loading, binomial.quadrature.modes + block * k, k)
            wrong = where(less(logit, splat(0)), counts[i].successes, counts[i].failures)
            if any_lane(less(splat(0), wrong) & less(splat(1), lanes_dot(rows[i].loading, rows[i].loading, k))):
                return False
    return True
