"""Whether the likelihood is unbounded: some set of the components fits the response exactly, with a singular V.

If all of them together leave the residual some df, one projection settles it. Otherwise a smaller set may fit
exactly, and to rule that out is as hard as finding the sparsest solution of linear equations. So the sets are
searched in full only while they are few. Beyond that the search takes the sets that forward selection meets, and
those that a climb runs off towards, in time polynomial in the components.
"""

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

from common.arena cimport Arena, interrupted, take_doubles
from mixed.equations cimport project, projected_rank
from mixed.likelihood cimport Likelihood
from mixed.pattern cimport Pattern
from mixed.solution cimport Response, solve_effects


cdef extern from *:
    # What a refined solution may leave of the response's sum of squares when the fit is exact.
    const double SOLVED_EXACTLY "1e-24"

cdef enum:
    MOST_SETS = 256  # of the full search: all there are of 8 components, at about the cost of the fit itself


cdef struct Boundedness:
    const Likelihood* likelihood
    const Arena* arena
    double* effects
    Py_ssize_t sets_left
    bint checked   # `is_unbounded` has said no,
    bint certain   # and left no set out
    Py_ssize_t df  # OUT of `is_unbounded`: what all the components leave the residual


cdef struct Projection:  # of the response on X and a set of components
    Py_ssize_t df
    double squares
    bint unbounded


cdef inline void lay_out_boundedness(Arena* arena, Boundedness* test, const Likelihood* likelihood,
                                     const Pattern* pattern) noexcept nogil:
    test.likelihood, test.arena, test.effects = likelihood, arena, take_doubles(arena, pattern.length)


cdef inline bint is_rounding(const Response* response, double squares) noexcept nogil:
    return squares <= response.rounding + SOLVED_EXACTLY * response.squares


cdef inline uint64_t only(Py_ssize_t f) noexcept nogil:
    """The set of one component."""
    return <uint64_t> 1 << f


cdef inline bint is_unbounded(Boundedness* test) noexcept nogil:
    cdef uint64_t everything = only(test.likelihood.model.design.k) - 1
    cdef Projection whole = project_response(test, everything)
    test.df, test.sets_left, test.checked, test.certain = whole.df, MOST_SETS, True, True
    if whole.unbounded or whole.df > 0:
        return whole.unbounded
    return has_unbounded_subset(test, everything, 0) or (not test.certain and selects_unbounded_set(test))


cdef inline Projection project_response(Boundedness* test, uint64_t components) noexcept nogil:
    cdef const Likelihood* likelihood = test.likelihood
    cdef Py_ssize_t n = likelihood.model.design.n
    cdef Projection found
    project(&likelihood.model.eq, components, False)
    found.df, found.squares = n - projected_rank(&likelihood.model.eq, True), 0
    if found.df > 0:
        found.squares = solve_effects(&likelihood.model.solver, likelihood.response, test.effects, True)
        found.unbounded = is_rounding(likelihood.response, found.squares)
    else:  # the contrasts have a regular covariance, but the rows themselves need not
        found.unbounded = not likelihood.restricted and projected_rank(&likelihood.model.eq, False) < n
    return found


cdef inline bint has_unbounded_subset(Boundedness* test, uint64_t components, Py_ssize_t removable) noexcept nogil:
    """Below a set that leaves no df. A set that leaves some, and does not fit exactly, answers for all below it."""
    cdef Py_ssize_t f
    cdef Projection found
    for f in range(removable, test.likelihood.model.design.k):
        if not test.sets_left or interrupted(test.arena):
            test.certain = False
            break
        test.sets_left -= 1
        found = project_response(test, components & ~only(f))
        if found.unbounded or (found.df <= 0 and has_unbounded_subset(test, components & ~only(f), f + 1)):
            return True
    return False


cdef inline bint selects_unbounded_set(Boundedness* test) noexcept nogil:
    """Add the component that leaves the least mean square, for as long as any leaves some df."""
    cdef Py_ssize_t f, best = 0
    cdef uint64_t chosen = 0
    cdef double least
    cdef Projection found
    while best >= 0 and not interrupted(test.arena):
        best, least = -1, INFINITY
        for f in range(test.likelihood.model.design.k):
            if chosen & only(f):
                continue
            found = project_response(test, chosen | only(f))
            if found.unbounded:
                return True
            if found.df > 0 and found.squares < least * found.df:
                best, least = f, found.squares / found.df
        chosen |= only(max(best, 0))
    return False


cdef inline bint leads_to_unbounded_set(Boundedness* test, const double* variance) noexcept nogil:
    """Add the components in the order of these variances, largest first."""
    cdef Py_ssize_t _, f, best, k = test.likelihood.model.design.k
    cdef uint64_t chosen = 0
    cdef Projection found
    for _ in range(k):
        best = -1
        for f in range(k):
            if not chosen & only(f) and (best < 0 or variance[f] > variance[best]):
                best = f
        chosen |= only(best)
        found = project_response(test, chosen)
        if found.unbounded or found.df <= 0:
            return found.unbounded
    return False
