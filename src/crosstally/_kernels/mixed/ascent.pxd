"""From one point to the maximum above it, over covariances that are semi-definite.

The objective is the deviance with the common scale profiled out. Its Hessian is twice an information, as the
derivatives are, and the length of a step is in standard errors. A step is straight in the variances and covariances,
in which V is linear and scoring lands close from anywhere; then each term is realigned.
"""

from libc.math cimport INFINITY, fabs, sqrt

from common.arena cimport Arena, interrupted, take_doubles
from common.runs cimport copy, sum_of
from common.status cimport NOT_CONVERGED, OK, UNDEFINED, Status
from linalg.dense cimport dot
from mixed.boundedness cimport Boundedness, is_unbounded, lay_out_boundedness
from mixed.derivatives cimport Derivatives
from mixed.design cimport MAX_VARIANCES
from mixed.information cimport (
    AVERAGE, EXPECTED, NEARLY_OBSERVED, OBSERVED, Information, add_boundary_curvature, twice_information,
)
from mixed.likelihood cimport MOST_ERROR, Likelihood, condition, n_estimated
from mixed.pattern cimport Pattern
from mixed.point cimport Point, lay_out_point, profile
from mixed.terms cimport Terms, count_zeros, is_variance, move_to_axes, realign
from optim.line_search cimport backtrack
from optim.newton cimport Newton, Quadratic, bounded_step, hessian_row_times, lay_out_newton


cdef extern from *:
    # Lengths of steps. Scoring lands close from anywhere, and within NEWTON_RANGE Newton's method finishes faster.
    const double NEWTON_RANGE "0.7"
    # What a shorter step gains may be lost in the deviance's rounding, so it may even lose SHORT_STEP_LOSS.
    const double SHORT_STEP "1e-3"
    const double SHORT_STEP_LOSS "1e-4"
    # A step that is slight beside each variance ends the ascent only if it is also shorter than this.
    const double SLIGHT_STEP "0.1"
    # An ascent stops once a step shorter than MERGING_STEP ends within MERGING_GAP, in squared standard errors
    # times 2, of a known maximum. Looser ones save evaluations, and risk passing over a maximum close by.
    const double MERGING_STEP "1.0"
    const double MERGING_GAP "0.05"

    # A step must deliver this share of the fall that it promises, or of LARGEST_PROMISE. It is far above Armijo's
    # usual share, because scoring can swing across the maximum for next to nothing.
    const double LEAST_FALL "0.1"
    const double LARGEST_PROMISE "4.0"

    # The deviance is infinite at a residual variance of zero, so a step takes at most RESIDUAL_FALL of it, unless
    # zero is allowed and its share of the total is already below RESIDUAL_VANISHING.
    const double RESIDUAL_FALL "0.9"
    const double RESIDUAL_VANISHING "0.03"
    # A variance that is lowered with care loses at most CAREFUL_FALL of itself in a step, until its squared
    # distance from zero, on the scale of MERGING_GAP, is below CAREFUL_GAP.
    const double CAREFUL_FALL "0.8"
    const double CAREFUL_GAP "0.1"
    # The third-order correction is trusted for a step that changes an eigenvalue of V by less than this share.
    const double CUBIC_RANGE "0.2"

    # An ascent whose variances pass this multiple of the residual's may be running off to an exact fit.
    const double RUNAWAY_RATIO "1e5"
    # A variance within this many standard errors of zero is kept from it by rounding alone.
    const double ROUNDED_ZERO "1e-10"
    # Rounding in the deviance: per unit of the condition number, up to MOST_ERROR, and per row. A step may lose
    # ROUNDING_MARGIN times that. Interpolation near zero holds the condition below INTERPOLATED_CONDITION n^1.5.
    const double CONDITION_ROUNDING "1e-15"
    const double ROW_ROUNDING "1e-13"
    const double ROUNDING_MARGIN "10.0"
    const double INTERPOLATED_CONDITION "1e6"

cdef enum:
    INEXACT_STEPS = 12  # an ascent that needs more goes on with the exact expected information
    SLOW_STEPS = 6      # one that needs more may be creeping past a saddle, of which wide terms have many


cdef struct Ascent:
    Likelihood* likelihood
    const Arena* arena
    Boundedness boundedness
    double tol
    Py_ssize_t max_iter
    Py_ssize_t careful  # a variance that may not jump to zero, as it could pass over a maximum; or -1
    Point now, trial
    Newton newton
    double* descent
    double* hessian
    double* room


cdef inline void lay_out_ascent(Arena* arena, Ascent* ascent, Likelihood* likelihood) noexcept nogil:
    cdef const Pattern* pattern = &likelihood.model.pattern
    cdef Py_ssize_t width = pattern.size.k + 1
    ascent.likelihood, ascent.arena, ascent.newton = likelihood, arena, lay_out_newton(arena, width)
    lay_out_boundedness(arena, &ascent.boundedness, likelihood, pattern)
    lay_out_point(arena, &ascent.now, likelihood)
    lay_out_point(arena, &ascent.trial, likelihood)
    ascent.descent, ascent.room = take_doubles(arena, width), take_doubles(arena, width)
    ascent.hessian = take_doubles(arena, width * width)


cdef inline Status ascend(Ascent* ascent, const Point* known) noexcept nogil:
    """From `now`, which has been profiled. It gives up if it is heading for the `known` maximum."""
    cdef Likelihood* likelihood = ascent.likelihood
    cdef Point* now = &ascent.now
    cdef Py_ssize_t stalls = 0
    cdef double noise, before, length = INFINITY
    cdef bint moved
    now.iterations = 0
    while not interrupted(ascent.arena):
        if not ascent.boundedness.checked and is_running_away(now):
            if not likelihood.response.has_rows:  # its sums cannot tell
                break
            if is_unbounded(&ascent.boundedness):
                return UNDEFINED
        if now.error > MOST_ERROR:
            break
        noise = rounding_error(likelihood, now.variance)
        before, length = length, choose_step(ascent, 0 <= length < NEWTON_RANGE)
        stalls += likelihood.exact and 0 <= before <= length < SHORT_STEP  # the gradient, too, is down to rounding
        if 0 <= length <= max(ascent.tol, noise, SHORT_STEP if stalls > 1 else 0) or (
            0 <= length < SLIGHT_STEP and is_slight(ascent)
        ):
            if not (likelihood.terms.correlated and lowers_rank(ascent)):  # new null axes have yet to be tested
                settle(ascent)
                return OK
        if known and 0 <= length < MERGING_STEP and is_heading_for(ascent, known):
            break
        if now.iterations == ascent.max_iter:
            break
        now.iterations += 1
        moved = length >= 0 and advance(ascent, length, noise)
        if not likelihood.exact and (not moved or now.iterations == INEXACT_STEPS):
            likelihood.exact = True
            if not profile(likelihood, now) < INFINITY:
                break
        elif not moved:
            break
    return NOT_CONVERGED


cdef inline bint is_running_away(const Point* point) noexcept nogil:
    cdef Py_ssize_t k = point.at.width - 1
    return sum_of(point.variance, k) > RUNAWAY_RATIO * point.variance[k]


cdef inline double rounding_error(const Likelihood* likelihood, const double* variance) noexcept nogil:
    """How far rounding may move the deviance, or the maximum in standard errors."""
    cdef double n = likelihood.model.design.n, number = condition(likelihood, variance)
    if likelihood.saturated:
        number = min(number, INTERPOLATED_CONDITION * n * sqrt(n))
    return min(CONDITION_ROUNDING * number, MOST_ERROR) + ROW_ROUNDING * n


cdef inline double choose_step(Ascent* ascent, bint near) noexcept nogil:
    """Returns the step's length, or -1 if no information is positive definite."""
    cdef double length
    find_room(ascent)
    if not near:
        length = step_with(ascent, EXPECTED)
        if length > NEWTON_RANGE or not ascent.now.iterations:
            return length
    length = step_with(ascent, OBSERVED)
    if length < 0 and ascent.likelihood.terms.correlated and ascent.now.iterations >= SLOW_STEPS:
        length = step_with(ascent, NEARLY_OBSERVED)
    if length < 0:
        length = step_with(ascent, AVERAGE)
    return length if length >= 0 else step_with(ascent, EXPECTED)


cdef inline void find_room(Ascent* ascent) noexcept nogil:
    """The direction of descent, and how far each variance may fall."""
    cdef const Derivatives* at = &ascent.now.at
    cdef const Terms* terms = ascent.likelihood.terms
    cdef const double* variance = ascent.now.variance
    cdef double* room = ascent.room
    cdef Py_ssize_t i, width = at.width, k = width - 1
    for i in range(width):
        ascent.descent[i], room[i] = at.quadratic[i] - at.trace[i], variance[i]
    if not (ascent.likelihood.saturated and room[k] < RESIDUAL_VANISHING * sum_of(room, k)):
        room[k] *= RESIDUAL_FALL
    i = ascent.careful
    if 0 <= i < k and room[i] * room[i] * at.expected[i * width + i] > CAREFUL_GAP:
        room[i] *= CAREFUL_FALL
    if ascent.likelihood.known:
        ascent.descent[k] = room[k] = 0
    for i in range(k if terms.correlated else 0):
        if is_variance(terms, i):
            continue
        if variance[terms.left[i]] > 0 or variance[terms.right[i]] > 0:
            room[i] = INFINITY
        else:
            ascent.descent[i] = 0


cdef inline double step_with(Ascent* ascent, Information kind) noexcept nogil:
    cdef Quadratic quadratic = Quadratic(ascent.now.at.width, ascent.descent, ascent.hessian)
    twice_information(&ascent.now.at, kind, ascent.hessian)
    if ascent.likelihood.terms.correlated:
        return sqrt(ascent.newton.decrement) if step_along_boundary(ascent, quadratic) else -1
    return sqrt(ascent.newton.decrement) if bounded_step(&ascent.newton, quadratic, ascent.room) else -1


cdef inline double end_of_step(const Ascent* ascent, Py_ssize_t f) noexcept nogil:
    return ascent.now.variance[f] + ascent.newton.step[f]


cdef inline bint step_along_boundary(Ascent* ascent, Quadratic quadratic) noexcept nogil:
    """The bounded step for wide terms, whose boundary is curved. It is found again for the zeros that it meets."""
    cdef const Terms* terms = ascent.likelihood.terms
    cdef const double* variance = ascent.now.variance
    cdef double larger[MAX_VARIANCES]
    cdef double slope[MAX_VARIANCES]
    cdef Py_ssize_t f, width = quadratic.n
    cdef bint met = False
    for f in range(width):
        if is_variance(terms, f) and variance[f] == 0:
            add_boundary_curvature(terms, width, f, -ascent.descent[f], variance, ascent.hessian)
    if not bounded_step(&ascent.newton, quadratic, ascent.room):
        return False
    for f in range(width):
        larger[f], slope[f] = max(variance[f], end_of_step(ascent, f)), 0
        if is_variance(terms, f) and end_of_step(ascent, f) == 0 and (variance[f] > 0 or ascent.descent[f] > 0):
            slope[f], met = hessian_row_times(quadratic, f, ascent.newton.step) - ascent.descent[f], True
    if not met:
        return True
    for f in range(width):
        add_boundary_curvature(terms, width, f, slope[f], larger, ascent.hessian)
    if not bounded_step(&ascent.newton, quadratic, ascent.room):
        return False
    drop_null_covariances(ascent, quadratic)
    return True


cdef inline void drop_null_covariances(Ascent* ascent, Quadratic quadratic) noexcept nogil:
    """Two axes that both end at zero get no covariance, if that step still promises a fall. One would revive them."""
    cdef const Terms* terms = ascent.likelihood.terms
    cdef double step[MAX_VARIANCES]
    cdef double decrement = 0
    cdef Py_ssize_t f
    for f in range(quadratic.n):
        step[f] = ascent.newton.step[f]
        if not (is_variance(terms, f) or end_of_step(ascent, terms.left[f]) or end_of_step(ascent, terms.right[f])):
            step[f] = 0
    for f in range(quadratic.n):
        decrement += step[f] * hessian_row_times(quadratic, f, step) / 2
    if dot(step, quadratic.descent, quadratic.n) > decrement:
        copy(ascent.newton.step, step, quadratic.n)
        ascent.newton.decrement = fabs(decrement)


cdef inline bint lowers_rank(const Ascent* ascent) noexcept nogil:
    cdef Py_ssize_t f
    for f in range(ascent.now.at.width - 1):
        if ascent.now.variance[f] > 0 and end_of_step(ascent, f) == 0:
            return True
    return False


cdef inline bint advance(Ascent* ascent, double length, double noise) noexcept nogil:
    cdef double fall = LEAST_FALL * min(length * length, LARGEST_PROMISE)
    cdef double ceiling = ascent.now.deviance + ROUNDING_MARGIN * noise
    if length < SHORT_STEP:
        ceiling += SHORT_STEP_LOSS
    # A corrected step may point the wrong way, so it has one try.
    cdef bint corrected = length < NEWTON_RANGE and ascent.now.iterations > 1
    if not (corrected and deviance_after_correction(ascent) < ceiling - fall):
        if not backtrack(deviance_along, ascent, 1, ceiling, fall, ascent.arena):
            return False
    ascent.trial.iterations = ascent.now.iterations
    ascent.now, ascent.trial = ascent.trial, ascent.now
    return True


cdef inline double deviance_along(void* context, double length) noexcept nogil:
    cdef Ascent* ascent = <Ascent*> context
    cdef Py_ssize_t i
    for i in range(ascent.now.at.width):
        ascent.trial.variance[i] = ascent.now.variance[i] + length * ascent.newton.step[i]
    return deviance_of_trial(ascent)


cdef inline double deviance_of_trial(Ascent* ascent) noexcept nogil:
    """Whose variances and covariances are over the present axes."""
    copy(ascent.trial.axes, ascent.now.axes, ascent.likelihood.terms.n_squares)
    realign(ascent.likelihood.terms, ascent.trial.variance, ascent.trial.axes)
    return profile(ascent.likelihood, &ascent.trial)


cdef inline double deviance_after_correction(Ascent* ascent) noexcept nogil:
    """Allow for the third derivative, as it is in a balanced design. It saves up to half a step per fit."""
    cdef const Derivatives* at = &ascent.now.at
    cdef const Terms* terms = ascent.likelihood.terms
    cdef Py_ssize_t i
    cdef double relative[MAX_VARIANCES]
    cdef double step, corrected
    for i in range(at.width):  # a term's variances come before its covariances
        step = ascent.newton.step[i]
        if is_variance(terms, i):
            relative[i] = step * at.expected[i * at.width + i] / at.trace[i]
            corrected = step * (1 + 2 * relative[i])
            if not (fabs(relative[i]) < CUBIC_RANGE and ascent.now.variance[i] + min(step, corrected) > 0):
                relative[i] = 0
        ascent.trial.variance[i] = ascent.now.variance[i] + step * (
            1 + (relative[terms.left[i]] + relative[terms.right[i]])
        )
    return deviance_of_trial(ascent)


cdef inline bint is_slight(const Ascent* ascent) noexcept nogil:
    cdef const Terms* terms = ascent.likelihood.terms
    cdef const double* variance = ascent.now.variance
    cdef Py_ssize_t i
    for i in range(ascent.now.at.width):
        if fabs(ascent.newton.step[i]) > ascent.tol * min(variance[terms.left[i]], variance[terms.right[i]]):
            return False
    return True


cdef inline void settle(Ascent* ascent) noexcept nogil:
    """Take the last step, which is too short to change the derivatives."""
    cdef Py_ssize_t i, width = ascent.now.at.width, estimated = n_estimated(ascent.likelihood)
    cdef double* variance = ascent.now.variance
    ascent.now.deviance -= ascent.newton.decrement
    for i in range(width):
        variance[i] += ascent.newton.step[i]
        if i < estimated and fabs(variance[i]) * sqrt(fabs(ascent.hessian[i * width + i])) < ROUNDED_ZERO:
            variance[i] = 0
    realign(ascent.likelihood.terms, variance, ascent.now.axes)


cdef inline bint is_heading_for(const Ascent* ascent, const Point* known) noexcept nogil:
    """Whether the step ends beside a known maximum, with the same zeros."""
    cdef const Terms* terms = ascent.likelihood.terms
    cdef Py_ssize_t i, t, width = known.at.width
    cdef double end[MAX_VARIANCES]
    cdef double gap
    for i in range(width):
        end[i] = end_of_step(ascent, i)
    for t in range(terms.count):
        if count_zeros(terms.term[t], end) != count_zeros(terms.term[t], known.variance):
            return False
        if terms.term[t].width > 1:
            move_to_axes(terms.term[t], end, ascent.now.axes, known.axes)
    for i in range(width):
        gap = end[i] - known.variance[i]
        if gap * gap * known.at.expected[i * width + i] > MERGING_GAP:
            return False
    return (end[width - 1] == 0) == (known.variance[width - 1] == 0) and ascent.now.deviance > known.deviance
