"""The covariance of the occasions' chance classes, or of their agreement classes, by the delta method."""

from libc.stdint cimport uint8_t

from common.arena cimport Arena, take_doubles
from common.runs cimport add_multiple, fill
from linalg.dense cimport cholesky, cholesky_solve, dot, solve_lower
from occasions.basis cimport Basis, coordinates_of, find_basis, member
from occasions.margins cimport Margins
from occasions.moments cimport Moments, constraint, factor_constraints, find_moments, in_logs, lay_out_moments


cdef extern from *:
    const double VARIANCE_ROUNDING "1e-12"  # a variance below this share of its terms is a zero


cdef enum Method:
    ML, LATENT, WLS


cdef struct Estimates:
    const double* table     # the fitted one under ML, else the observed
    const double* observed  # margins
    const double* fitted
    const double* classes   # by margin cell: the probability of its own class
    const uint8_t* agree    # by pattern: the classes whose sum is wanted; NULL for the chance class


cdef struct Delta:
    Moments moments
    double* basis_gradient  # of one occasion's probability, in the logs of its basis
    double* information     # of those logs, from that occasion's margin alone
    double* gradient        # of each occasion's probability, in the cells of its margin
    double* cross_cov       # occasions x margin cells
    double* whitened        # occasions x constraints: the covariance with those, over their factor


cdef inline Delta lay_out_delta(Arena* arena, const Margins* m, Py_ssize_t width) noexcept nogil:
    cdef Delta delta
    delta.moments, delta.gradient = lay_out_moments(arena, m), take_doubles(arena, m.n)
    delta.basis_gradient, delta.information = take_doubles(arena, width), take_doubles(arena, width * width)
    delta.cross_cov, delta.whitened = take_doubles(arena, m.n_occasions * m.n), take_doubles(arena, m.n_occasions * m.n)
    return delta


cdef inline double probability_of(Delta* delta, const Margins* m, const Basis* basis, Py_ssize_t t,
                                  const Estimates* at) noexcept nogil:
    """The probability that is wanted, on one occasion. Also fills in `basis_gradient`.

    An agreement class is its cell less the chance count there, and only the latter depends on the basis.
    """
    cdef Py_ssize_t i, first = t * m.n_patterns
    cdef double chance, total = 0
    fill(delta.basis_gradient, basis.width, 0)
    for i in range(first, first + m.n_patterns):
        chance = at.fitted[i] / delta.moments.total - at.classes[i]
        if at.agree == NULL:
            total += chance
            add_multiple(delta.basis_gradient, chance, coordinates_of(basis, i), basis.rank[t])
        elif at.agree[i - first]:
            total += at.classes[i]
            add_multiple(delta.basis_gradient, -chance, coordinates_of(basis, i), basis.rank[t])
    return total


cdef inline void gradient_of_own_fit(Delta* delta, const Margins* m, const Basis* basis, Py_ssize_t t,
                                     const double* fitted) noexcept nogil:
    """Carry `basis_gradient` through the likelihood equations of one margin, to its counts."""
    cdef Py_ssize_t i, a, rank = basis.rank[t]
    cdef const double* row
    fill(delta.information, rank * rank, 0)
    for i in range(t * m.n_patterns, (t + 1) * m.n_patterns):
        row = coordinates_of(basis, i)
        for a in range(rank if m.by_chance[i] else 0):
            add_multiple(delta.information + a * rank, fitted[i] / delta.moments.total * row[a], row, a + 1)
    cholesky(delta.information, rank, 0)
    cholesky_solve(delta.information, rank, delta.basis_gradient)
    for i in range(t * m.n_patterns, (t + 1) * m.n_patterns):
        if m.by_chance[i] and fitted[i] > 0:
            delta.gradient[i] = dot(coordinates_of(basis, i), delta.basis_gradient, rank)


cdef inline void probability_cov(Delta* delta, Margins* m, Basis* basis, Method method, const Estimates* at,
                                 double* out) noexcept nogil:
    cdef Py_ssize_t i, j, b, t, u, q, n_patterns = m.n_patterns, n_occasions = m.n_occasions
    cdef bint rescaled = method == WLS and in_logs(basis)  # its fitted margins were scaled to the total
    cdef const double* around = at.observed if rescaled else at.fitted
    cdef Moments* moments = &delta.moments
    cdef double* cross_cov
    cdef double* whitened
    cdef double probability, unconstrained = 0, constrained = 0
    find_basis(basis, m, at.fitted)
    find_moments(moments, m, basis, at.table, around)
    q = 0 if method == LATENT else basis.first_constraint[n_occasions]
    factor_constraints(moments, m, basis, 0, q)
    fill(delta.gradient, m.n, 0)
    for t in range(n_occasions):
        probability = probability_of(delta, m, basis, t, at)
        if method == LATENT:
            gradient_of_own_fit(delta, m, basis, t, at.fitted)
        else:
            for b in range(basis.rank[t]):
                i = member(basis, t, b)
                delta.gradient[i] = delta.basis_gradient[b] * moments.total / around[i]
        for j in range(n_patterns if at.agree != NULL else 0):
            i = t * n_patterns + j
            if at.agree[j]:
                delta.gradient[i] = at.fitted[i] / at.observed[i] if rescaled else 1
        if rescaled:
            for i in range(t * n_patterns, (t + 1) * n_patterns):
                delta.gradient[i] -= probability * at.fitted[i] / at.observed[i]
        cross_cov, whitened = delta.cross_cov + t * m.n, delta.whitened + t * q
        for i in range(m.n):
            cross_cov[i] = dot(moments.cov + i * m.n + t * n_patterns, delta.gradient + t * n_patterns, n_patterns)
        for j in range(q):
            whitened[j] = constraint(m, basis, j, cross_cov, moments.derivative, 1)
        solve_lower(moments.factor, q, whitened)
        for u in range(t + 1):
            unconstrained = dot(cross_cov + u * n_patterns, delta.gradient + u * n_patterns, n_patterns)
            constrained = unconstrained - dot(whitened, delta.whitened + u * q, q)
            out[t * n_occasions + u] = out[u * n_occasions + t] = constrained / moments.total
        if constrained <= VARIANCE_ROUNDING * max(unconstrained, probability * probability):
            out[t * n_occasions + t] = 0
    for t in range(n_occasions):
        for u in range(n_occasions):
            if out[t * n_occasions + t] == 0 or out[u * n_occasions + u] == 0:
                out[t * n_occasions + u] = 0
