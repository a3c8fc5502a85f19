"""Whether a quadrature has enough nodes for the maximum that it gave."""

from libc.math cimport INFINITY, fabs

from glm.rules cimport Rule
from twolevel.descent cimport Descent, evaluate, propose_step
from twolevel.quadrature cimport Quadrature


cdef extern from *:
    # The error that a reported log-likelihood may have.
    const double LOGLIK_TOL "0.01"
    # More nodes are taken at half of that, while there are more to take: the check has an error of its own.
    const double AIMED_ERROR "0.005"
    # Over simulated units the error of a rule was about a twentieth of its `sensitivity`, and under half of it in
    # 99 of 100.
    const double ERROR_PER_SENSITIVITY "0.5"
    # So below this sensitivity no second integral is needed, and that is so for most samples.
    const double INSENSITIVE "0.002"

cdef enum:
    CHECKING_RULES = 2  # if neither settles it, to fit with more nodes costs less than to check further


cdef struct Ladder:  # of rules, each finer than the last
    Py_ssize_t n_rules  # the last of several only checks the others
    const Rule* rules


cdef inline bint is_insensitive(const Quadrature* quadrature) noexcept nogil:
    return quadrature.sensitivity <= INSENSITIVE


cdef inline bint is_last_to_fit(Ladder ladder, Py_ssize_t rung) noexcept nogil:
    return rung >= ladder.n_rules - 2


cdef inline bint has_enough_nodes(Descent* descent, Ladder ladder, Py_ssize_t rung) noexcept nogil:
    """The descent's point is a maximum under this rung's rule. If the answer is yes, it is again the last evaluated.

    The error is what a finer rule changes in the log-likelihood there, plus what a Newton step would then gain.
    """
    cdef Quadrature* quadrature = &descent.binomial.quadrature
    cdef double deviance = descent.point.deviance, error = INFINITY, doubt = INFINITY
    cdef double allowed = LOGLIK_TOL if is_last_to_fit(ladder, rung) else AIMED_ERROR
    cdef Py_ssize_t finer = rung + 1
    if is_insensitive(quadrature):
        return True
    while finer < min(rung + 1 + CHECKING_RULES, ladder.n_rules) and not doubt < fabs(error - allowed):
        quadrature.rule, finer = ladder.rules[finer], finer + 1
        error = fabs(evaluate(descent, &descent.point) - deviance) / 2
        doubt = ERROR_PER_SENSITIVITY * quadrature.sensitivity
    if not is_last_to_fit(ladder, rung):
        error += doubt
    if error <= allowed:
        error += descent.newton.decrement / 2 if propose_step(descent) else INFINITY
    quadrature.rule = ladder.rules[rung]
    return error <= allowed and evaluate(descent, &descent.point) < INFINITY
