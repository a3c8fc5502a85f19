"""Newton's method for either likelihood, from one start.

Steps are measured in each parameter's `size`, along a curve that is straight near 0 and geometric far from it, since
a deviance is about quadratic in a small deviation and in the log of a large one.
"""

from libc.math cimport INFINITY, fabs, sqrt

from common.arena cimport Arena, interrupted, take_doubles
from common.runs cimport fill
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, UNDEFINED, Status
from linalg.triangles cimport packed
from optim.line_search cimport SUFFICIENT_FALL, backtrack, length_within
from optim.newton cimport Newton, Quadratic, SaddleRule, eigen_step, lay_out_newton, newton_step, ridged_step
from twolevel.binomial cimport (
    Binomial, binomial_derivatives, binomial_deviance, largest_logit_change, leading_coefficient, typical_deviation,
)
from twolevel.model cimport (
    OUT_OF_STEPS, PERFECT_FIT, RUNAWAY_COEFFICIENT, RUNAWAY_VARIANCE, STALLED, Failure, Model, fail, n_searched,
    n_variances,
)
from twolevel.normal cimport Normal, normal_derivatives, normal_deviance
from twolevel.omega cimport (
    Derivatives, Point, copy_point, lay_out_derivatives, lay_out_point, level1_variance, realign, to_roots,
    variance_slopes,
)


cdef extern from *:
    # In sizes. It lets a deviation grow sixfold in one step, and no further than the quadratic can be trusted.
    const double LONGEST_STEP "3.0"
    # A decrement below this that stops falling is rounding error.
    const double ROUNDED_DECREMENT "1e-8"
    # Below this decrement Newton's method converges by itself, and a step may raise the deviance by its rounding,
    # which may exceed what the step gains. That is at most ROUNDED_DEVIANCE. For counts it is a share of the deviance
    # and the units, since more would let the search circle among the ripples of a quadrature.
    const double FINAL_DECREMENT "1e-4"
    const double ROUNDED_DEVIANCE "1e-3"
    const double BINOMIAL_ROUNDING "1e-8"
    # A grid whose axes changed their order gives a slightly different integral, so a step may then lose this much.
    const double TURNED_GRID "0.01"
    # Below this decrement the quadratic foretells the minimum to a tenth of the decrement. If that is the best known
    # one, the remaining steps are saved.
    const double FORETELLING_DECREMENT "3e-2"
    const double FORETELLING_ERROR "0.1"
    # A step that moves a logit this far for a decrement below FLAT_DECREMENT is heading for infinity.
    const double MOVING_LOGIT "0.05"
    const double FLAT_DECREMENT "1e-2"
    # Below FLAT_DECREMENT a true Hessian cuts the decrement by far more than this in each step.
    const double SLOW_FALL "0.25"
    # A deviation of the logits that no data can tell from infinity.
    const double RUNAWAY_DEVIATION "50.0"
    # Where the Hessian is not definite, a ridge of half the largest slope keeps the step to about two sizes. It is
    # tripled a few times. With less slope than this it shows no way, and the eigenvectors must.
    const double LEAST_RIDGE "0.01"
    const double RIDGE_GROWTH "3.0"
    # The `SaddleRule`, in sizes: curvatures that are rounding, and a move off a saddle that the line search can halve.
    const double FLAT_CURVATURE "1e-9"
    const double NEGATIVE_CURVATURE "1e-7"
    const double SADDLE_ESCAPE "0.25"
    # Added to a level-1 variance that can fall to 0, of a first estimate of 1, so that the sizes do not follow it.
    const double LEAST_NOISE "0.1"
    # A root is 0 if its variance is below this share of the level-1 one, and if setting it to 0 costs no more
    # deviance than ten times the decrement, or than rounding.
    const double SMALL_VARIANCE "0.01"
    const double UNFELT_DECREMENTS "20.0"
    const double UNFELT_DEVIANCE "1e-11"

cdef enum:
    RIDGE_ATTEMPTS = 4
    STEPS_TO_RETURN = 2  # from beyond RUNAWAY_DEVIATION, where a long step may land on its way to a finite maximum


cdef struct Descent:
    const Model* model
    Normal* normal
    Binomial* binomial        # if the likelihood is exact
    const Arena* arena
    double tol
    Py_ssize_t max_iter
    Py_ssize_t iterations     # OUT
    Failure failure           # OUT
    Point point, trial
    Derivatives derivatives   # at `point`
    double* size              # of a large step in each parameter
    double* scaled_descent    # the `Quadratic` along the curves that steps follow
    double* scaled_hessian
    Newton newton
    double* slopes            # for `to_roots`
    double* root              # for `realign`


cdef inline Descent lay_out_descent(Arena* arena, const Model* model, Normal* normal, Binomial* binomial, double tol,
                                    Py_ssize_t max_iter) noexcept nogil:
    cdef Py_ssize_t n = n_searched(model)
    cdef Descent descent
    descent.model, descent.normal, descent.binomial, descent.arena = model, normal, binomial, arena
    descent.tol, descent.max_iter = tol, max_iter
    descent.point, descent.trial = lay_out_point(arena, model), lay_out_point(arena, model)
    descent.derivatives, descent.size = lay_out_derivatives(arena, n), take_doubles(arena, n)
    descent.scaled_descent, descent.scaled_hessian = take_doubles(arena, n), take_doubles(arena, n * n)
    descent.newton = lay_out_newton(arena, n)
    descent.slopes, descent.root = take_doubles(arena, n), take_doubles(arena, model.k * model.k)
    return descent


cdef inline double evaluate(Descent* descent, Point* point) noexcept nogil:
    if descent.model.exact:
        point.deviance = binomial_deviance(descent.binomial, point)
    else:
        point.deviance = normal_deviance(descent.normal, point)
    return point.deviance


cdef inline Status descend(Descent* descent, double rival) noexcept nogil:
    """Move `point` to a minimum of the deviance, giving up on nearing one whose deviance is `rival`.

    UNDEFINED says that the likelihood rises without end.
    """
    cdef const Model* model = descent.model
    cdef Failure* failure = &descent.failure
    cdef const double* coef_step = descent.newton.step + model.q
    cdef double decrement, previous = INFINITY
    cdef Py_ssize_t n_beyond = 0
    cdef bint convex, settled
    descent.iterations = 0
    if model.exact:
        descent.binomial.slow = False
    if not evaluate(descent, &descent.point) < INFINITY:
        return fail(failure, NOT_CONVERGED, STALLED, 0)
    while True:
        convex, decrement = propose_step(descent), descent.newton.decrement
        if not decrement < INFINITY:
            return fail(failure, NOT_CONVERGED, STALLED, 0)
        settled = decrement <= descent.tol * descent.tol or previous / 2 < decrement < ROUNDED_DECREMENT
        if model.exact and decrement < FLAT_DECREMENT and (
            largest_logit_change(descent.binomial, coef_step) * sqrt(descent.binomial.precision) > MOVING_LOGIT
        ):
            if decrement < ROUNDED_DECREMENT:
                return fail(failure, UNDEFINED, RUNAWAY_COEFFICIENT, leading_coefficient(descent.binomial, coef_step))
        elif convex and settled:
            break
        elif model.exact and previous < FLAT_DECREMENT and decrement > SLOW_FALL * previous:
            descent.binomial.slow = True
        if convex and decrement < FORETELLING_DECREMENT and (
            fabs(descent.point.deviance - decrement - rival) < FORETELLING_ERROR * decrement
        ):
            return fail(failure, NOT_CONVERGED, STALLED, 0)
        if descent.iterations == descent.max_iter or interrupted(descent.arena):
            return fail(failure, NOT_CONVERGED, OUT_OF_STEPS, 0)
        if not take_step(descent, deviance_rounding(descent) if convex and decrement < FINAL_DECREMENT else 0):
            if not decrement < ROUNDED_DECREMENT:
                return fail(failure, NOT_CONVERGED, STALLED, 0)
            evaluate(descent, &descent.point)
            break
        previous = decrement if convex else INFINITY
        descent.iterations += 1
        if model.scaled and level1_variance(model, &descent.point) < descent.normal.units.least_scale:
            return fail(failure, UNDEFINED, PERFECT_FIT, 0)
        if model.exact:
            n_beyond = n_beyond + 1 if typical_deviation(descent.binomial, &descent.point) > RUNAWAY_DEVIATION else 0
            if n_beyond > STEPS_TO_RETURN:
                break
    if n_beyond:
        return fail(failure, UNDEFINED, RUNAWAY_VARIANCE, 0)
    return BOUNDARY if settle_on_boundary(descent) else OK


cdef inline bint propose_step(Descent* descent) noexcept nogil:
    """Set `newton` at `point`, which was last evaluated, and say whether the deviance curves down in no direction."""
    cdef const Model* model = descent.model
    cdef Quadratic quadratic = Quadratic(descent.derivatives.n, descent.scaled_descent, descent.scaled_hessian)
    cdef Py_ssize_t a, _
    cdef double ridge = 0
    if model.exact:
        binomial_derivatives(descent.binomial, &descent.point, False, &descent.derivatives)
    else:
        normal_derivatives(descent.normal, &descent.point, False, &descent.derivatives)
        variance_slopes(model, &descent.point, descent.slopes)
        to_roots(model, descent.slopes, &descent.derivatives)
    set_sizes(descent)
    scale_derivatives(descent)
    if newton_step(&descent.newton, quadratic):
        return True
    for a in range(quadratic.n):
        ridge = max(ridge, fabs(quadratic.descent[a]) / 2)
    for _ in range(RIDGE_ATTEMPTS if ridge > LEAST_RIDGE else 0):
        if ridged_step(&descent.newton, quadratic, ridge, NULL):
            return False
        ridge *= RIDGE_GROWTH
    return eigen_step(&descent.newton, quadratic, NULL,
                      SaddleRule(FLAT_CURVATURE, NEGATIVE_CURVATURE, SADDLE_ESCAPE, 1))


cdef inline double noise(const Descent* descent) noexcept nogil:
    """The variance below which a parameter makes little difference."""
    cdef bint can_vanish = descent.model.scaled and not descent.normal.units.n_within
    return level1_variance(descent.model, &descent.point) + (LEAST_NOISE if can_vanish else 0)


cdef inline void set_sizes(Descent* descent) noexcept nogil:
    cdef const Model* model = descent.model
    cdef Py_ssize_t a, i, j, q = model.q
    cdef const double* x = descent.point.x
    cdef double* size = descent.size
    cdef double least = noise(descent)
    for a in range(q):
        size[a] = sqrt(x[a] * x[a] + least)
    if model.unstructured:
        for i in range(model.k):
            for j in range(i):
                size[packed(i, j)] = size[packed(i, i)]
    if model.scaled:
        size[q] = sqrt(least)
    if model.exact:
        fill(size + q, model.p, sqrt(descent.binomial.precision))


cdef inline void scale_derivatives(Descent* descent) noexcept nogil:
    cdef Py_ssize_t a, b, n = descent.derivatives.n
    cdef const double* gradient = descent.derivatives.gradient
    cdef const double* size = descent.size
    for a in range(n):
        descent.scaled_descent[a] = -gradient[a] * size[a]
        for b in range(a + 1):
            descent.scaled_hessian[a * n + b] = descent.derivatives.hessian[a * n + b] * size[a] * size[b]
    for a in range(n_variances(descent.model)):
        descent.scaled_hessian[a * n + a] += gradient[a] * descent.point.x[a]


cdef inline double deviance_rounding(const Descent* descent) noexcept nogil:
    if not descent.model.exact:
        return ROUNDED_DEVIANCE
    return min(ROUNDED_DEVIANCE, BINOMIAL_ROUNDING * (descent.model.m + fabs(descent.point.deviance)))


cdef inline bint take_step(Descent* descent, double slack) noexcept nogil:
    """Go as far as lowers the deviance, or raises it by less than `slack`."""
    cdef double length = length_within(descent.newton.step, descent.derivatives.n, LONGEST_STEP)
    if not backtrack(deviance_along, descent, length, descent.point.deviance + slack,
                     SUFFICIENT_FALL * 2 * descent.newton.decrement, descent.arena):
        return False
    descent.point, descent.trial = descent.trial, descent.point
    return True


cdef inline double deviance_along(void* context, double length) noexcept nogil:
    cdef Descent* descent = <Descent*> context
    cdef const Model* model = descent.model
    cdef double* x = descent.trial.x
    cdef Py_ssize_t a
    cdef double move
    copy_point(model, &descent.trial, &descent.point)
    for a in range(descent.derivatives.n):
        move = length * descent.newton.step[a]
        x[a] = x[a] * (sqrt(1 + move * move) if a < n_variances(model) else 1) + move * descent.size[a]
    cdef bint turned = realign(model, &descent.trial, descent.root) and model.exact
    return evaluate(descent, &descent.trial) - (TURNED_GRID if turned else 0)


cdef inline bint settle_on_boundary(Descent* descent) noexcept nogil:
    """Set to 0 each root that the search cannot tell from 0, and say whether there was one."""
    cdef const Model* model = descent.model
    cdef Py_ssize_t a, j
    cdef bint found = False
    for a in range(model.q if model.unstructured else 0, n_variances(model)):
        found |= zero_if_negligible(descent, a)
    for j in range(model.k if model.unstructured else 0):
        found |= zero_if_negligible(descent, packed(j, j))
    return found


cdef inline bint zero_if_negligible(Descent* descent, Py_ssize_t a) noexcept nogil:
    cdef double square = descent.point.x[a] * descent.point.x[a]
    cdef double curvature = descent.derivatives.hessian[a * descent.derivatives.n + a]
    if square < SMALL_VARIANCE * noise(descent) and (
        square * curvature <= UNFELT_DECREMENTS * descent.newton.decrement + UNFELT_DEVIANCE
    ):
        descent.point.x[a] = 0
        return True
    return False
