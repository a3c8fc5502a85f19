"""The highest maximum of a generalised model's likelihood, and which of its roots are zero there."""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint8_t

from common.arena cimport Arena, take_doubles, take_flags
from common.lanes cimport any_lane, lane, less, splat, where
from common.random cimport Random, random_stream, uniform
from common.runs cimport add_multiple, copy, fill, scale
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, SINGULAR, Status
from glm.observed cimport BINOMIAL_LOGIT, is_binomial
from linalg.dense cimport cholesky_invert, dot
from mixed.laplace cimport Laplace, evaluate, set_parameters
from mixed.pirls cimport forget_modes, predict_modes
from mixed.plain_fit cimport PlainFit, fit_plain, lay_out_plain_fit
from mixed.quasi_newton cimport TIGHT_MODES, Descent, descend, lay_out_descent
from mixed.roots cimport Position, Roots, clear_roots, copy_position, lay_out_position, root_length, root_square
from mixed.slots cimport MAX_COLUMNS, Slots, add_by_levels, dot_slots, multiply_rows
from optim.line_search cimport length_within
from optim.newton cimport factor_free
from optim.starts cimport OTHER_DEVIANCE, SAME_DEVIANCE, Outcome, Starts, best_of_starts, has_converged, no_outcome


cdef enum Cause:  # of a failure
    NO_CAUSE, FIXED_SEPARATE, EFFECTS_SEPARATE, CONFOUNDED, DEPENDENT_COLUMNS, SINGLE_TRIALS, FLAT, OUT_OF_STEPS

cdef enum:
    # Second maxima were found in about one of a thousand simulated fits of under 100 rows, most with a wide term.
    SMALL_SAMPLE = 150   # rows. Up to this many, no start is spared
    LARGE_SAMPLE = 2000  # with more, a start is dear
    ALIKE_STARTS = 3     # in which all roots are 1, large or small
    FEW_LEVELS = 8       # a variance over no more levels may have two maxima however sharp each is

cdef extern from *:
    # The range of a first root, and that of the dispersion.
    const double LEAST_START "0.2"
    const double GREATEST_START "2.0"
    const double DISPERSION_START "0.5"
    # The roots of later starts.
    const double SMALL_ROOT "0.05"
    const double LARGE_ROOT "3.0"
    # Effects of variance v flatten a marginal logit by about sqrt(1 + this v), and a probit by sqrt(1 + v).
    const double LOGIT_FLATTENING "0.35"
    # A root whose square is this many times its conditional variance is clear of zero, in a small sample and in any.
    const double SURELY_CLEAR "4.0"
    const double CLEAR "1.0"
    # A root is zero if it is below the first of these, and to make it so costs no more than the second.
    const double NULL_ROOT "0.03"
    const double NULL_COST "1e-9"
    # A last step that moves no parameter this far leaves an error of its square in the modes.
    const double SHORT_STEP "1e-5"
    # Effects that move the predictors by a smaller deviation leave the outcomes in doubt, so cannot separate them.
    const double SEPARATING_DEVIATION "3.0"
    # A relative pivot of the observed information below this is within the error of its differences.
    const double FLAT_PIVOT "1e-10"


cdef struct Search:
    Laplace* laplace
    PlainFit plain
    Descent descent
    double first_roots[MAX_COLUMNS + 1]
    Cause cause           # OUT
    Position best         # OUT
    double value          # OUT: minus the log-likelihood, less its constant
    double* cov           # OUT: of all parameters, with zeros for those that are held
    double* information   # at the best, with the step that is left there
    double* last_step
    uint8_t* free
    bint out_of_steps     # the best descent was
    bint best_is_last     # the modes are still those of the best


cdef inline void lay_out_search(Arena* arena, Search* search, Laplace* laplace) noexcept nogil:
    cdef Py_ssize_t n = laplace.roots.n_parameters
    search.laplace, search.best = laplace, lay_out_position(arena, &laplace.roots, laplace.slots)
    lay_out_plain_fit(arena, &search.plain, &laplace.modes)
    lay_out_descent(arena, &search.descent, laplace)
    search.cov, search.information = take_doubles(arena, n * n), take_doubles(arena, n * n)
    search.last_step, search.free = take_doubles(arena, n), take_flags(arena, n)


cdef inline Status maximise(Search* search, double rounding) noexcept nogil:
    cdef Laplace* laplace = search.laplace
    cdef Starts starts = Starts(usual=1, most=1, same=SAME_DEVIANCE / 2 + rounding, other=OTHER_DEVIANCE / 2)
    cdef Outcome best
    search.cause, search.descent.rounding = NO_CAUSE, rounding
    laplace.counts.dispersion = DISPERSION_START * DISPERSION_START if laplace.has_dispersion else 0
    if not fit_plain(&search.plain, rounding):
        search.cause = FIXED_SEPARATE
        return NOT_CONVERGED
    guess_roots(search)
    best = descend_from(search, -1, no_outcome())
    keep_descent(search)
    if laplace.roots.count and (not has_converged(best) or is_doubtful(search)):
        starts.usual = count_starts(laplace) + (not has_converged(best))
        starts.most = 3 * starts.usual
        best = best_of_starts(descend_from, keep_descent, search, starts, best, search.descent.arena)
    if not has_converged(best):
        if best.value < INFINITY:
            search.cause = OUT_OF_STEPS if search.out_of_steps else NO_CAUSE
        return NOT_CONVERGED
    search.cause, search.value = NO_CAUSE, best.value
    return settle(search)


cdef inline Py_ssize_t count_starts(const Laplace* laplace) noexcept nogil:
    """Those that follow a first one whose end is doubtful."""
    cdef const Slots* slots = laplace.slots
    cdef bint wide = slots.k > slots.n_terms
    if slots.n > LARGE_SAMPLE or slots.n > SMALL_SAMPLE and not wide:
        return 1
    if laplace.has_grid or laplace.roots.count == 1:
        return 2
    if slots.n > SMALL_SAMPLE:
        return ALIKE_STARTS
    return ALIKE_STARTS + (2 * (laplace.roots.n_parameters - slots.p) if wide else laplace.roots.count)


cdef inline void guess_roots(Search* search) noexcept nogil:
    """By moments: a level's total score has the variance w + v w^2, where w is its total weight."""
    cdef Laplace* laplace = search.laplace
    cdef const Slots* slots = laplace.slots
    cdef double* scores = laplace.by_mode
    cdef double* weights = laplace.adjoint
    cdef const lane* column
    cdef Py_ssize_t c, i
    cdef double excess, total
    fill(scores, slots.n_effects, 0)
    fill(weights, slots.n_effects, 0)
    for c in range(slots.k):
        column, excess, total = slots.z + c * slots.length, 0, 0
        add_by_levels(slots, c, column, laplace.modes.rows.score, scores)
        multiply_rows(slots, column, laplace.modes.rows.weight, laplace.by_eta)
        add_by_levels(slots, c, column, laplace.by_eta, weights)
        for i in range(slots.random[c].first, slots.random[c].first + slots.random[c].n_levels):
            if weights[i] > 0:
                excess, total = excess + scores[i] * scores[i] / weights[i] - 1, total + weights[i]
        search.first_roots[c] = min(sqrt(max(LEAST_START * LEAST_START, excess / total)), GREATEST_START)
    search.first_roots[slots.k] = DISPERSION_START


cdef inline void set_start(Search* search, Py_ssize_t number) noexcept nogil:
    """Start -1 is by moments. Then all roots are alike, then each is large in turn, and then they are random."""
    cdef const Slots* slots = search.laplace.slots
    cdef const Roots* roots = &search.laplace.roots
    cdef double* x = search.descent.at.x
    cdef Py_ssize_t c, j, leading = number - ALIKE_STARTS
    cdef Random stream = random_stream(0, number)
    cdef double size, variance = 0
    clear_roots(roots, slots, search.descent.at)
    for c in range(roots.count):
        if number < 0:
            x[roots.start[c]] = search.first_roots[c]
        elif leading < 0:
            x[roots.start[c]] = 1 if number == 0 else LARGE_ROOT if number == 1 else SMALL_ROOT
        elif leading < roots.count:
            x[roots.start[c]] = 1 if c == leading else SMALL_ROOT
        else:
            size = SMALL_ROOT + LARGE_ROOT * uniform(&stream) ** 2
            for j in range(roots.start[c], roots.start[c + 1]):
                x[j] = size * (2 * uniform(&stream) - 1)
        variance += root_square(roots, c, x)
    copy(x, search.plain.coef, slots.p)
    if search.laplace.counts.distribution == BINOMIAL_LOGIT:
        variance *= LOGIT_FLATTENING
    if is_binomial(search.laplace.counts.distribution):
        scale(x, slots.p, sqrt(1 + variance))


cdef inline Outcome descend_from(void* context, Py_ssize_t number, Outcome best) noexcept nogil:
    """A point at which the effects separate the outcomes is no outcome: its height is an error of the approximation."""
    cdef Search* search = <Search*> context
    cdef Outcome outcome
    set_start(search, number)
    search.best_is_last = False
    outcome = descend(&search.descent, best.value if has_converged(best) else INFINITY)
    if outcome.value < INFINITY and is_separated(search.laplace):
        search.cause = EFFECTS_SEPARATE
        return no_outcome()
    return outcome


cdef inline void keep_descent(void* context) noexcept nogil:
    cdef Search* search = <Search*> context
    cdef const Descent* descent = &search.descent
    copy_position(&search.laplace.roots, search.laplace.slots, search.best, descent.at)
    copy(search.information, descent.information, descent.n * descent.n)
    copy(search.last_step, descent.newton.step, descent.n)
    search.best_is_last, search.out_of_steps = True, descent.out_of_steps


cdef inline bint is_separated(const Laplace* laplace) noexcept nogil:
    """Whether large effects predict every outcome. The true likelihood then rises towards an infinite variance."""
    cdef const Slots* slots = laplace.slots
    cdef const lane* loadings = laplace.curvature.loadings
    cdef const lane* y = laplace.counts.y
    cdef Py_ssize_t c, i
    cdef double variance = 0
    if not is_binomial(laplace.counts.distribution):
        return False
    for c in range(slots.k):
        variance += dot_slots(slots, loadings + c * slots.length, loadings + c * slots.length) / slots.n
    if variance < SEPARATING_DEVIATION * SEPARATING_DEVIATION:
        return False
    for i in range(slots.length):
        if any_lane(less(splat(0), where(less(laplace.modes.rows.eta[i], splat(0)), y[i],
                                         laplace.counts.trials[i] - y[i]))):
            return False
    return True


cdef inline double root_information(const Search* search, Py_ssize_t c) noexcept nogil:
    """The square of root c of the best position, in the metric of the information."""
    cdef const Roots* roots = &search.laplace.roots
    cdef Py_ssize_t j, first = roots.start[c], n = roots.n_parameters
    cdef double total = 0
    for j in range(first, roots.start[c + 1]):
        total += search.best.x[j] * dot(search.information + j * n + first, search.best.x + first,
                                        root_length(roots, c))
    return total


cdef inline bint is_doubtful(const Search* search) noexcept nogil:
    """Whether the likelihood may have another maximum than the best."""
    cdef const Slots* slots = search.laplace.slots
    cdef double clear = SURELY_CLEAR if slots.n <= SMALL_SAMPLE or slots.k > slots.n_terms else CLEAR
    cdef Py_ssize_t c
    for c in range(search.laplace.roots.count):
        if root_information(search, c) < clear or c < slots.k and slots.random[c].n_levels <= FEW_LEVELS:
            return True
    return False


cdef inline bint confirm_value(Search* search) noexcept nogil:
    """Evaluate the settled position. `descent.at` is where it was before its last step."""
    cdef Laplace* laplace = search.laplace
    cdef Descent* descent = &search.descent
    cdef Py_ssize_t j
    cdef double ceiling = search.value + descent.rounding
    if not search.best_is_last:
        forget_modes(&laplace.modes)
    search.value = evaluate(laplace, search.best, TIGHT_MODES, True, descent.score)
    if not search.value <= ceiling + SAME_DEVIANCE / 10:  # the step ran along a flat direction
        for j in range(descent.n):
            search.best.x[j] = descent.at.x[j] * search.free[j]
        search.value = evaluate(laplace, search.best, TIGHT_MODES, False, descent.score)
    return search.value <= ceiling + SAME_DEVIANCE


cdef inline Status settle(Search* search) noexcept nogil:
    """Take the last step, make the roots that vanish exactly zero, and invert the information of the rest."""
    cdef Laplace* laplace = search.laplace
    cdef const Roots* roots = &laplace.roots
    cdef Py_ssize_t c, j, n = roots.n_parameters
    cdef Status status = OK
    cdef bint close = search.best_is_last and length_within(search.last_step, n, SHORT_STEP) == 1
    copy_position(roots, laplace.slots, search.descent.at, search.best)
    add_multiple(search.best.x, 1, search.last_step, n)
    for j in range(n):
        search.free[j] = True
    for c in range(roots.count):
        if root_square(roots, c, search.best.x) < NULL_ROOT * NULL_ROOT and root_information(search, c) < 2 * NULL_COST:
            status = BOUNDARY
            for j in range(roots.start[c], roots.start[c + 1]):
                search.best.x[j], search.free[j] = 0, False
    if status == OK and close and laplace.modes.square < INFINITY and not laplace.has_dispersion:
        set_parameters(laplace, search.best)
        predict_modes(&laplace.modes)
    elif not confirm_value(search):
        return NOT_CONVERGED
    if not factor_free(search.cov, search.information, n, search.free, FLAT_PIVOT):
        search.cause = FLAT
        return SINGULAR
    cholesky_invert(search.cov, n)
    return status
