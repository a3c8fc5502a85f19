"""The highest maximum of either likelihood, and whether the variances are identified there."""

from libc.math cimport INFINITY, sqrt

from common.arena cimport Arena
from common.lanes cimport fill_lanes
from common.runs cimport copy
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, SINGULAR, UNDEFINED, Status
from optim.starts cimport OTHER_DEVIANCE, SAME_DEVIANCE, Outcome, Starts, best_of_starts, has_converged
from twolevel.accuracy cimport Ladder, has_enough_nodes, is_insensitive, is_last_to_fit
from twolevel.binomial cimport is_separated
from twolevel.descent cimport Descent, descend, evaluate
from twolevel.model cimport (
    CONFOUNDED_VARIANCES, RUNAWAY_COEFFICIENT, RUNAWAY_VARIANCE, STALLED, TOO_FEW_NODES, Failure, Model, fail,
)
from twolevel.normal cimport has_full_information, normal_coefficients, normal_deviance
from twolevel.omega cimport Point, copy_point, lay_out_point
from twolevel.quadrature cimport Quadrature
from twolevel.starts cimport (
    Moments, Survey, all_starts, count_starts, first_start, lay_out_moments, other_start, survey_sample,
)
from twolevel.units cimport Units


cdef extern from *:
    # The information's rank is tried with variances of 1, then this many times more, and so on, in level-1 variances.
    # Large ones level the units' weights, which hide the rank where a few units dominate.
    const double PROBE_GROWTH "3e3"

cdef enum:
    RANK_PROBES = 3
    # A search that fails on a poor rule starts again on the next. With several random columns it does so only this
    # often: a variance that truly runs off fails on every rule, and the grids grow by their power.
    MOST_RESTARTS = 2


cdef struct Search:
    Descent* descent
    Ladder ladder               # for the binomial likelihood
    Moments moments
    Survey survey
    Point best                  # with what its descent left:
    Py_ssize_t best_iterations
    Failure best_failure


cdef inline Search lay_out_search(Arena* arena, Descent* descent, Ladder ladder) noexcept nogil:
    cdef Search search
    search.descent, search.ladder, search.moments = descent, ladder, lay_out_moments(arena, descent.model.k)
    search.best = lay_out_point(arena, descent.model)
    return search


cdef inline Status maximise(Search* search, Units* units) noexcept nogil:
    """Leave the estimate in the descent's `point`, as the last one evaluated.

    A normal fit leaves twice its expected information in the descent's Hessian.
    """
    cdef Descent* descent = search.descent
    cdef const Model* model = descent.model
    descent.iterations = 0
    if model.exact:
        descent.binomial.quadrature.rule = search.ladder.rules[0]
    if not survey_sample(model, units, &search.moments, &search.survey):
        return fail(&descent.failure, SINGULAR, CONFOUNDED_VARIANCES, 0)
    return maximise_binomial(search) if model.exact else maximise_normal(search)


cdef inline Status maximise_normal(Search* search) noexcept nogil:
    cdef Descent* descent = search.descent
    cdef Status status = try_starts(search)
    if status <= BOUNDARY and has_full_information(descent.normal, &descent.point, &descent.derivatives):
        return status
    if not is_identified(search):
        return fail(&descent.failure, SINGULAR, CONFOUNDED_VARIANCES, 0)
    if status <= BOUNDARY:
        evaluate(descent, &descent.point)
        has_full_information(descent.normal, &descent.point, &descent.derivatives)
    return status


cdef inline Status maximise_binomial(Search* search) noexcept nogil:
    """Each rule of the ladder takes over where the last has too few nodes. The one that served is left in place."""
    cdef Descent* descent = search.descent
    cdef Quadrature* quadrature = &descent.binomial.quadrature
    cdef Py_ssize_t rung = 0
    if not is_identified(search):
        return fail(&descent.failure, SINGULAR, CONFOUNDED_VARIANCES, 0)
    cdef Status status = try_starts(search)
    while True:
        if status <= BOUNDARY and is_separated(descent.binomial, &descent.point):
            return fail(&descent.failure, NOT_CONVERGED, RUNAWAY_VARIANCE, 0)
        if search.ladder.n_rules == 1:
            break
        if status > BOUNDARY:
            if is_insensitive(quadrature) or descent.failure.cause == RUNAWAY_COEFFICIENT:
                break
            if is_last_to_fit(search.ladder, rung) or (descent.model.k > 1 and rung >= MOST_RESTARTS):
                break
        elif has_enough_nodes(descent, search.ladder, rung):
            break
        if is_last_to_fit(search.ladder, rung):
            return fail(&descent.failure, NOT_CONVERGED, TOO_FEW_NODES, 0)
        rung += 1
        quadrature.rule = search.ladder.rules[rung]
        if status > BOUNDARY:
            status = try_starts(search)
        else:
            status = descend(descent, INFINITY)
            if status == BOUNDARY:
                evaluate(descent, &descent.point)
    return NOT_CONVERGED if status == UNDEFINED else status


cdef inline Status try_starts(Search* search) noexcept nogil:
    cdef Descent* descent = search.descent
    cdef const Model* model = descent.model
    cdef Starts starts = Starts(0, all_starts(model), SAME_DEVIANCE, OTHER_DEVIANCE)
    first_start(model, descent.normal.units, &search.moments, &descent.point)
    cdef Outcome best = descend_from_omega(descent, INFINITY)
    if best.status != UNDEFINED:
        starts.usual = count_starts(model, &search.survey)
    if starts.usual:
        keep_best(search)
        best = best_of_starts(descend_from_start, keep_best, search, starts, best, descent.arena)
        copy_point(model, &descent.point, &search.best)
        descent.iterations, descent.failure = search.best_iterations, search.best_failure
    if best.status == BOUNDARY or (best.status == OK and starts.usual):
        if not evaluate(descent, &descent.point) < INFINITY:
            return fail(&descent.failure, NOT_CONVERGED, STALLED, 0)
    return best.status


cdef inline Outcome descend_from_omega(Descent* descent, double rival) noexcept nogil:
    """The binomial coefficients start from generalised least squares on the empirical logits, at the point's omega."""
    cdef const Model* model = descent.model
    cdef const Units* units = descent.normal.units
    if model.exact:
        if normal_deviance(descent.normal, &descent.point) < INFINITY:
            normal_coefficients(descent.normal, descent.point.x + model.q)
        else:
            copy(descent.point.x + model.q, units.projection, model.p)
        fill_lanes(descent.binomial.quadrature.modes, units.n_blocks * model.k, 0)
    cdef Status status = descend(descent, rival)
    return Outcome(status, descent.point.deviance)


cdef inline Outcome descend_from_start(void* context, Py_ssize_t number, Outcome best) noexcept nogil:
    cdef Search* search = <Search*> context
    other_start(search.descent.model, &search.survey, number, &search.moments, &search.descent.point)
    return descend_from_omega(search.descent, best.value if has_converged(best) else INFINITY)


cdef inline void keep_best(void* context) noexcept nogil:
    cdef Search* search = <Search*> context
    copy_point(search.descent.model, &search.best, &search.descent.point)
    search.best_iterations, search.best_failure = search.descent.iterations, search.descent.failure


cdef inline bint is_identified(Search* search) noexcept nogil:
    """Whether the normal model's information has full rank, which is the same at all points but for rounding."""
    cdef Descent* descent = search.descent
    cdef Point* probe = &descent.trial
    cdef Py_ssize_t a, _
    cdef double variance = 1
    for _ in range(RANK_PROBES):
        other_start(descent.model, &search.survey, 0, &search.moments, probe)
        for a in range(descent.model.q):
            probe.x[a] *= sqrt(variance / search.survey.lowest)
        if normal_deviance(descent.normal, probe) < INFINITY and (
            has_full_information(descent.normal, probe, &descent.derivatives)
        ):
            return True
        variance *= PROBE_GROWTH
    return False
