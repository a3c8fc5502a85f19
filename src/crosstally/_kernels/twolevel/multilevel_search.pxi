# Newton's method for either likelihood, from one start or several.
#
# Steps are measured in `size`s, along a curve that is straight near 0 and geometric far from it,
# since a deviance is about quadratic in a small deviation and in the log of a large one.

cdef double LONGEST_STEP = 3
cdef double ROUNDING = 1e-8  # a decrement below this that stops falling is rounding error


cdef inline double deviance_at(Fit* f, Point* point) noexcept nogil:
    point.deviance = binomial_deviance(f, point) if f.model.exact else normal_deviance(f, point)
    return point.deviance


cdef Status search(Fit* f) noexcept nogil:
    """Leave the highest maximum in `point`, as the last one evaluated.

    UNDEFINED says that the likelihood rises without end. A normal fit leaves its information in `hessian`.
    """
    cdef Survey survey
    cdef Py_ssize_t n_starts
    cdef Status status
    if not first_start(f, &f.point, &survey) or (f.model.exact and not is_identified_anywhere(f, &survey)):
        return SINGULAR
    status = climb(f, INFINITY)
    n_starts = 0 if status == UNDEFINED else count_starts(f, &survey)
    if n_starts:
        status = try_other_starts(f, &survey, n_starts, status)
    if (status == BOUNDARY or (status == OK and n_starts)) and not deviance_at(f, &f.point) < INFINITY:
        status = NOT_CONVERGED
    if f.model.exact or (status <= BOUNDARY and is_identified(f, &f.point)):
        return status
    if not is_identified_anywhere(f, &survey):
        return SINGULAR
    if status <= BOUNDARY:
        deviance_at(f, &f.point)
        is_identified(f, &f.point)
    return status


cdef Status try_other_starts(Fit* f, const Survey* survey, Py_ssize_t n_starts, Status best) noexcept nogil:
    """`point` and `best` come in as the outcome of the first start."""
    cdef Py_ssize_t number = 0, iterations = f.iterations
    cdef Status status
    copy_point(f, &f.best, &f.point)
    while number < n_starts and not interrupted(f.arena):
        other_start(f, &f.point, survey, number)
        status = climb(f, f.best.deviance if best <= BOUNDARY else INFINITY)
        if status <= BOUNDARY and fabs(f.point.deviance - f.best.deviance) > 1e-3:
            n_starts = max(n_starts, all_starts(f))  # where there are two maxima there may be more
        # A start that failed still wins if it got higher: then the best maximum is not the highest point.
        if f.point.deviance < f.best.deviance + (1e-6 if status <= BOUNDARY < best else -1e-6):
            best, iterations = status, f.iterations
            copy_point(f, &f.best, &f.point)
        number += 1
    copy_point(f, &f.point, &f.best)
    f.iterations = iterations
    return best


cdef bint is_identified_anywhere(Fit* f, const Survey* survey) noexcept nogil:
    """The rank of the information is the same at all points, but rounding hides it where a few units dominate."""
    cdef Py_ssize_t a, attempt
    for attempt in range(3):
        other_start(f, &f.trial, survey, 0)
        for a in range(f.model.q):
            f.trial.x[a] *= sqrt((1 if attempt == 0 else 1e3 if attempt == 1 else 1e7) / survey.lowest)
        if normal_deviance(f, &f.trial) < INFINITY and is_identified(f, &f.trial):
            return True
    return False


cdef Status climb(Fit* f, double rival) noexcept nogil:
    """Move `point` to a maximum. Give up on nearing the one whose deviance is `rival`."""
    cdef double previous = INFINITY
    cdef bint convex, settled
    f.iterations = 0
    if f.model.exact:
        start_coefficients(f, &f.point)
    if not deviance_at(f, &f.point) < INFINITY:
        return NOT_CONVERGED
    while True:
        set_sizes(f, &f.point)
        if f.model.exact:
            binomial_derivatives(f, &f.point, False)
        else:
            normal_derivatives(f, &f.point, False)
            to_roots(f, &f.point)
        convex = propose(f)
        if not f.decrement < INFINITY:
            return NOT_CONVERGED
        settled = f.decrement <= f.model.tol * f.model.tol or 0.5 * previous < f.decrement < ROUNDING
        if f.model.exact and f.decrement < 1e-2 and largest_change(f) > 0.05:
            if f.decrement < ROUNDING:  # the logits move on, and the likelihood no longer tells
                return UNDEFINED
        elif convex and settled:
            break
        if convex and f.decrement < 3e-2 and fabs(f.point.deviance - f.decrement - rival) < 0.1 * f.decrement:
            return NOT_CONVERGED
        if f.iterations == f.model.max_iter or interrupted(f.arena):
            return NOT_CONVERGED
        if not take_step(f, 1e-3 if convex and f.decrement < 1e-4 else 0):
            if not f.decrement < ROUNDING:
                return NOT_CONVERGED
            deviance_at(f, &f.point)
            break
        previous = f.decrement if convex else INFINITY
        f.iterations += 1
        if f.model.scaled and level1_variance(f, &f.point) < f.units.least_scale:
            return UNDEFINED
        if f.model.exact and typical_deviation(f, &f.point) > RUNAWAY:
            return UNDEFINED
    return BOUNDARY if settle_on_boundary(f, &f.point) else OK


cdef bint propose(Fit* f) noexcept nogil:
    """Set `step` and `decrement`, and say whether the deviance curves down in no direction."""
    cdef Py_ssize_t a, attempt
    cdef double ridge = 0
    if solve_step(f, 0):
        return True
    for a in range(f.n):
        ridge = max(ridge, fabs(f.gradient[a] * f.size[a]) / 2)
    for attempt in range(4 * (ridge > 0.01)):
        if solve_step(f, ridge):
            return False
        ridge *= 3
    return follow_eigenvectors(f)


cdef void scale_derivatives(Fit* f, double ridge) noexcept nogil:
    """Put in `factor` the Hessian along the curves that steps follow, and in `step` the way down."""
    cdef Py_ssize_t a, b, n = f.n
    for a in range(n):
        f.step[a] = -f.gradient[a] * f.size[a]
        for b in range(n):
            f.factor[a * n + b] = f.hessian[a * n + b] * f.size[a] * f.size[b]
        f.factor[a * n + a] += ridge
    for a in range(f.model.q + f.model.scaled):
        f.factor[a * n + a] += f.gradient[a] * f.point.x[a]


cdef inline bint solve_step(Fit* f, double ridge) noexcept nogil:
    scale_derivatives(f, ridge)
    if cholesky(f.factor, f.n, 1e-12) < f.n:
        return False
    solve_lower(f.factor, f.n, f.step)
    f.decrement = dot(f.step, f.step, f.n) / 2
    solve_upper(f.factor, f.n, f.step)
    return True


cdef bint follow_eigenvectors(Fit* f) noexcept nogil:
    """The step where the slope is too small to show the way: it leaves a saddle, and ignores a flat direction."""
    cdef Py_ssize_t a, e, n = f.n
    cdef double slope, curvature, length
    cdef bint convex = True
    scale_derivatives(f, 0)
    symmetric_eigen(f.factor, n, f.values, f.vectors)
    copy(f.factor, f.step, n)
    fill(f.step, n, 0)
    f.decrement = 0
    for e in range(n):
        slope, curvature = dot(f.vectors + e * n, f.factor, n), f.values[e]
        length = slope / max(fabs(curvature), fabs(slope), 1e-9)
        f.decrement += slope * length / 2
        if curvature < -1e-7 - 1e-14 * f.values[n - 1]:
            convex, length = False, copysign(max(fabs(length), 0.25), slope)
        for a in range(n):
            f.step[a] += length * f.vectors[e * n + a]
    return convex


cdef bint take_step(Fit* f, double slack) noexcept nogil:
    """Halve the step until the deviance falls, or rises by less than `slack`, which allows for its rounding."""
    cdef Py_ssize_t a, attempt, n_roots = f.model.q + f.model.scaled
    cdef double length = 1, move
    cdef bint turned
    for a in range(f.n):
        if length * fabs(f.step[a]) > LONGEST_STEP:
            length = LONGEST_STEP / fabs(f.step[a])
    for attempt in range(30):
        copy_point(f, &f.trial, &f.point)
        for a in range(f.n):
            move = length * f.step[a]
            f.trial.x[a] = f.trial.x[a] * (sqrt(1 + move * move) if a < n_roots else 1) + move * f.size[a]
        # A grid that has turned gives a slightly different integral.
        turned = realign(f, &f.trial) and f.model.exact
        if deviance_at(f, &f.trial) < f.point.deviance - 1e-3 * length * f.decrement + slack + 0.01 * turned:
            f.point, f.trial = f.trial, f.point
            return True
        if interrupted(f.arena):
            break
        length /= 2
    return False
