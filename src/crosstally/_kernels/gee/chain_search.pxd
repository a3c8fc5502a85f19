"""The maximum of the likelihood of chain.pxd, where every conditional probability lies in [0, 1].

All four probabilities of a pair do so where d log|rho| + |eta - eta'| / 2 <= 0, with eta + eta' if rho^d < 0. For
either sign of rho those bounds are linear in the coefficients and log|rho|, so each Newton step is a quadratic
programme, and the line along it stays within them.
"""

from libc.math cimport INFINITY, NAN, copysign, exp, fabs, ldexp, log, sqrt

from common.arena cimport Arena, take_doubles
from common.lanes cimport LANES, lane
from common.runs cimport add_multiple, copy, fill
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, SINGULAR, Status
from gee.chain cimport Chain, evaluate_chain, expect_information, moment_of_rho
from gee.panels cimport Panels
from gee.sandwich cimport Sandwich, close_sandwich
from gee.scoring cimport step_size
from gee.slots cimport TILE, Slots, predict
from linalg.dense cimport cholesky, dot
from linalg.symmetric cimport symmetric_copy
from optim.active_set cimport ActiveSet, constrain_step, lay_out_active_set
from optim.line_search cimport SUFFICIENT_FALL, backtrack, length_within
from optim.newton cimport Newton, Quadratic, lay_out_newton, ridged_step
from optim.starts cimport Outcome, Starts, best_of_starts


cdef extern from *:
    const double SLACK "1e-11"           # in log|rho|: a bound passed by less is met
    const double FEW_PAIRS "200.0"       # with fewer at lag 1, the likelihood may have several maxima
    const double START_ROOM "0.9"        # the share of its bound that a starting rho may take
    const double LONGEST_STEP "3.0"      # in log|rho|, where the quadratic model is poor near rho = 0
    const double NO_RHO "1e-12"          # a moment this small is zero but for rounding
    const double LEAST_RHO "1e-9"        # a start is not halved further: its gain would be lost in rounding
    const double FUTILE_RHO "0.02"       # a further start that falls to this without a gain is heading for rho = 0
    const double LOGLIK_ROUNDING "1e-13" # of the log-likelihood, relative to itself plus the rows
    const double SAME_LOGLIK "1e-10"     # two maxima this close, relatively, are one
    const double LEAST_STEP "1e-26"      # a squared step that rounding allows, whatever the tolerance
    const double STEP_PIVOT "1e-9"       # a smaller relative pivot has the curvature repaired
    const double COVARIANCE_PIVOT "1e-10"
    const double MILD_STIFFNESS "10.0"   # curvature added across an active bound, in units of the diagonal...
    const double FIRM_STIFFNESS "1e3"    # ...and what is tried once before any ridge
    const double FIRST_RIDGE "1e-3"      # it grows eightfold with each attempt

cdef enum:
    PLAIN_ATTEMPTS = 3  # at a step, without a ridge
    MOST_ATTEMPTS = 16
    FURTHER_STARTS = 4  # each sign of rho, from the fit of order 0 and from flat means


cdef struct ChainSearch:
    Chain* chain
    const double* metric     # of the coefficients, as in scoring.pxd
    double tol
    Py_ssize_t max_iter
    Py_ssize_t iterations    # OUT
    Newton newton
    ActiveSet active
    double* gradient         # these two are on log|rho|
    double* information
    double* stiffened        # the information, with curvature across the active bounds
    double* diagonal         # a positive stand-in for that of the information
    double* trial            # coefficients whose bounds are being checked
    double* eta              # by slot, at `trial`
    double* origin           # the coefficients at the start of a line search...
    double origin_rho
    double* independent      # ...of order 0...
    double independent_loglik
    double* best             # ...and of the highest maximum
    double best_rho


cdef inline void lay_out_chain_search(Arena* arena, Py_ssize_t p, Py_ssize_t stride, double tol, Py_ssize_t max_iter,
                                      ChainSearch* s) noexcept nogil:
    cdef Py_ssize_t q = p + 1
    s.tol, s.max_iter = tol, max_iter
    s.newton, s.active = lay_out_newton(arena, q), lay_out_active_set(arena, q)
    s.newton.pivot_tol = STEP_PIVOT
    s.gradient, s.diagonal = take_doubles(arena, q), take_doubles(arena, q)
    s.information, s.stiffened = take_doubles(arena, q * q), take_doubles(arena, q * q)
    s.trial, s.eta, s.origin = take_doubles(arena, p), take_doubles(arena, stride), take_doubles(arena, p)
    s.independent, s.best = take_doubles(arena, p), take_doubles(arena, p)


cdef inline double tightest_bound(const Chain* chain, const double* coef, double* eta, double* normal) noexcept nogil:
    """Minus the greatest log|rho| of the present sign. Its gradient in the coefficients goes to `normal`."""
    cdef const Panels* d = chain.equations.panels
    cdef const Slots* v = chain.equations.slots
    cdef Py_ssize_t slot, panel, step, i, j, gap, now, then, worst_now = 0, worst_then = 0
    cdef double sign, value, most = -1, worst_sign = 0, worst_weight = 0
    cdef bint negative = chain.rho < 0
    for slot from 0 <= slot < d.n by TILE * LANES:
        predict(v, coef, slot, d.n, <lane*> (eta + slot))
    for panel in range(d.n_panels):
        for step in range(d.panel_step[panel] + 1, d.panel_step[panel + 1]):
            for i in range(d.step_slot[step + 1] - d.step_slot[step]):
                now, then = d.step_slot[step] + i, d.step_slot[step - 1] + i
                gap = d.wave[now] - d.wave[then]
                sign = 1 if negative and gap & 1 else -1
                value = eta[now] + sign * eta[then]
                if fabs(value) > most * gap:
                    most, worst_weight = fabs(value) / gap, copysign(0.5, value) / gap
                    worst_now, worst_then, worst_sign = now, then, sign
    for j in range(v.p if normal != NULL else 0):
        normal[j] = worst_weight * (v.x[j * v.stride + worst_now] + worst_sign * v.x[j * v.stride + worst_then])
    return 0.5 * most


cdef inline double worst_bound(void* context, const double* step, double* normal) noexcept nogil:
    cdef ChainSearch* s = <ChainSearch*> context
    cdef Py_ssize_t j, p = s.chain.equations.slots.p
    for j in range(p):
        s.trial[j] = s.chain.equations.coef[j] + step[j]
    normal[p] = 1
    return log(fabs(s.chain.rho)) + step[p] + tightest_bound(s.chain, s.trial, s.eta, normal)


cdef inline void take_log_scale(ChainSearch* s) noexcept nogil:
    """The derivatives at the last point evaluated, from rho to log|rho|."""
    cdef Py_ssize_t j, p = s.chain.equations.slots.p, q = p + 1
    cdef double rho = s.chain.rho
    cdef double* rho_row = s.information + p * q
    copy(s.gradient, s.chain.sums.gradient, q)
    copy(s.information, s.chain.information, q * q)
    s.gradient[p] *= rho
    for j in range(q):
        rho_row[j] *= rho
    rho_row[p] = rho_row[p] * rho - s.gradient[p]
    for j in range(p):
        s.diagonal[j] = s.metric[j * p + j]
    s.diagonal[p] = fabs(s.gradient[p]) + rho * rho * s.chain.equations.panels.n


cdef inline bint free_step(ChainSearch* s) noexcept nogil:
    """Newton's step, with the information made positive definite if need be.

    Curvature across the last step's active bounds is added first, since it leaves a step along them as it was.
    """
    cdef Py_ssize_t attempt, a, i, j, q = s.chain.equations.slots.p + 1
    cdef double length, stiffness, ridge
    cdef const double* normal
    for attempt in range(MOST_ATTEMPTS):
        stiffness = FIRM_STIFFNESS if attempt == PLAIN_ATTEMPTS - 1 else MILD_STIFFNESS
        ridge = 0 if attempt < PLAIN_ATTEMPTS else ldexp(FIRST_RIDGE, <int> (3 * (attempt - PLAIN_ATTEMPTS)))
        copy(s.stiffened, s.information, q * q)
        for a in range(s.active.n_active if attempt else 0):
            normal, length = s.active.normals + a * q, 0
            for j in range(q):
                length += normal[j] * normal[j] / s.diagonal[j]
            for i in range(q):
                add_multiple(s.stiffened + i * q, stiffness / length * normal[i], normal, i + 1)
        if ridged_step(&s.newton, Quadratic(q, s.gradient, s.stiffened), ridge, s.diagonal):
            return True
    return False


cdef inline double value_along(void* context, double length) noexcept nogil:
    cdef ChainSearch* s = <ChainSearch*> context
    cdef Py_ssize_t j, p = s.chain.equations.slots.p
    for j in range(p):
        s.chain.equations.coef[j] = s.origin[j] + length * s.newton.step[j]
    s.chain.rho = s.origin_rho * exp(length * s.newton.step[p])
    return -evaluate_chain(s.chain)


cdef inline Outcome climb(ChainSearch* s, double futile) noexcept nogil:
    """From an evaluated point to a maximum; it gives up near rho = 0 while the likelihood is below `futile`."""
    cdef Chain* chain = s.chain
    cdef const Arena* arena = &chain.equations.passes.arena
    cdef double* coef = chain.equations.coef
    cdef double* step = s.newton.step
    cdef Py_ssize_t _, p = chain.equations.slots.p, n = chain.equations.panels.n
    cdef double size, loglik = chain.sums.loglik[0]
    s.active.n_active = 0
    for _ in range(s.max_iter):
        s.iterations += 1
        take_log_scale(s)
        if not (free_step(s) and constrain_step(&s.active, worst_bound, s, s.newton.factor, p + 1, step, SLACK, arena)):
            break
        size = step_size(s.metric, step, p) / n + (chain.rho * step[p]) * (chain.rho * step[p])
        if size <= max(s.tol * s.tol, LEAST_STEP):
            add_multiple(coef, 1, step, p)
            chain.rho *= exp(step[p])
            return Outcome(BOUNDARY if s.active.n_active else OK, -loglik)
        copy(s.origin, coef, p)
        s.origin_rho = chain.rho
        if not backtrack(value_along, s, length_within(step + p, 1, LONGEST_STEP),
                         LOGLIK_ROUNDING * (fabs(loglik) + n) - loglik,
                         SUFFICIENT_FALL * dot(s.gradient, step, p + 1), arena):
            break
        loglik = chain.sums.loglik[0]
        if loglik < futile and fabs(chain.rho) < FUTILE_RHO:
            break
    return Outcome(NOT_CONVERGED, -loglik)


cdef inline double start_chain(ChainSearch* s, double rho, bint flat) noexcept nogil:
    """Evaluate the coefficients of order 0, or if `flat` zeros, with as much of `rho` as keeps clear of its bound."""
    cdef Chain* chain = s.chain
    cdef double* coef = chain.equations.coef
    copy(coef, s.independent, chain.equations.slots.p)
    if flat:
        fill(coef, chain.equations.slots.p, 0)
    chain.rho = rho
    if rho != 0:
        chain.rho = copysign(min(fabs(rho), START_ROOM * exp(-tightest_bound(chain, coef, s.eta, NULL))), rho)
    return evaluate_chain(chain)


cdef inline Outcome climb_from(void* context, Py_ssize_t number, Outcome best) noexcept nogil:
    cdef ChainSearch* s = <ChainSearch*> context
    start_chain(s, -1 if number % 2 else 1, number >= 2)  # flat means leave rho the most room
    return climb(s, s.independent_loglik)


cdef inline void keep_best(void* context) noexcept nogil:
    cdef ChainSearch* s = <ChainSearch*> context
    copy(s.best, s.chain.equations.coef, s.chain.equations.slots.p)
    s.best_rho = s.chain.rho


cdef inline Status maximise_chain(ChainSearch* s) noexcept nogil:
    """From the fit of order 0, to the best of the maxima that are found."""
    cdef Chain* chain = s.chain
    cdef const Panels* d = chain.equations.panels
    cdef Py_ssize_t p = chain.equations.slots.p
    cdef double loglik, n_pairs, rho = moment_of_rho(d, chain.equations.slots.residual, &n_pairs)
    s.iterations = 0
    copy(s.independent, chain.equations.coef, p)
    s.independent_loglik = start_chain(s, 0, False)
    cdef Outcome best = Outcome(OK, -s.independent_loglik)
    if fabs(rho) > NO_RHO:
        # The climb must start above all that rho = 0 offers, and then cannot end there.
        loglik = start_chain(s, rho, False)
        while not loglik >= s.independent_loglik and fabs(chain.rho) > LEAST_RHO:
            chain.rho *= 0.5
            loglik = evaluate_chain(chain)
        best = climb(s, -INFINITY)
    if n_pairs >= max(FEW_PAIRS, 0.5 * (d.n - d.n_subjects)):
        return best.status
    keep_best(s)
    best = best_of_starts(climb_from, keep_best, s,
                          Starts(FURTHER_STARTS, FURTHER_STARTS, SAME_LOGLIK * (1 + best.value), INFINITY), best,
                          &chain.equations.passes.arena)
    copy(chain.equations.coef, s.best, p)
    chain.rho = s.best_rho
    return best.status


cdef inline Status fit_chain(ChainSearch* s, Sandwich* sandwich, bint expected, bint naive,
                             double* rho_se) noexcept nogil:
    """From the fit of order 0. The sandwich is of the coefficients and, unless it is held, rho."""
    cdef Chain* chain = s.chain
    cdef Py_ssize_t p = chain.equations.slots.p, q = p + 1, n = q
    cdef Status status = maximise_chain(s)
    if status > BOUNDARY:
        return status
    if fabs(chain.rho) > 1 - 10 * SLACK:
        chain.rho, status = copysign(1, chain.rho), BOUNDARY
    evaluate_chain(chain)
    chain.equations.pearson = chain.sums.pearson[0]
    if expected:
        expect_information(chain)
    symmetric_copy(sandwich.bread, chain.information, q, q)
    if cholesky(sandwich.bread, q, COVARIANCE_PIVOT) < q:
        if status != BOUNDARY:
            return SINGULAR
        n = p  # on the bound the likelihood need not be concave in rho, which is then held
        symmetric_copy(sandwich.bread, chain.information, p, q)
        if cholesky(sandwich.bread, p, COVARIANCE_PIVOT) < p:
            return SINGULAR
    close_sandwich(sandwich, n, chain.sums.meat, q)
    rho_se[0] = sqrt(max((sandwich.bread if naive else sandwich.robust)[q * q - 1], 0.0)) if n == q else NAN
    return status
