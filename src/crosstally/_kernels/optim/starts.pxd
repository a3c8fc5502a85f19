"""The lowest of the minima that are reached from several starts.

A descent that failed still wins if it got lower than all that converged: the best minimum is then known not to be
the lowest point, and its status must not be given.
"""

from libc.math cimport INFINITY, fabs

from common.arena cimport Arena, interrupted
from common.status cimport BOUNDARY, NOT_CONVERGED, Status


cdef extern from *:
    # Two deviances this close are one minimum, reached twice: it is far above the error of a converged fit,
    # and far below any difference that inference could feel.
    const double SAME_DEVIANCE "1e-6"
    # Two this far apart are different minima, even where a descent stopped a little short.
    const double OTHER_DEVIANCE "1e-3"


cdef struct Outcome:  # of one descent
    Status status
    double value      # where it ended. -INFINITY ends the search with this status


cdef struct Starts:
    Py_ssize_t usual  # the starts that are always tried
    Py_ssize_t most   # those that are tried once two minima have been seen, since there may then be more
    double same       # values closer than this are equal
    double other      # values further apart than this are two minima

# Descend from the start with this number. The descent may give up once it is plainly heading for `best`.
ctypedef Outcome (*Descend)(void* context, Py_ssize_t number, Outcome best) noexcept nogil
# Save the point that the last descent reached, as the best so far.
ctypedef void (*Keep)(void* context) noexcept nogil


cdef inline Outcome no_outcome() noexcept nogil:
    """The best before any descent, and the outcome of a start that is skipped."""
    return Outcome(NOT_CONVERGED, INFINITY)


cdef inline bint has_converged(Outcome outcome) noexcept nogil:
    return outcome.status <= BOUNDARY


cdef inline bint is_better(Outcome outcome, Outcome best, double same) noexcept nogil:
    """Of two equal values the earlier stands, unless only the later converged."""
    return outcome.value < best.value + (same if has_converged(outcome) and not has_converged(best) else -same)


cdef inline Outcome best_of_starts(Descend descend, Keep keep, void* context, Starts starts, Outcome best,
                                   const Arena* arena) noexcept nogil:
    """Try starts 0, 1, ... `best` is the outcome so far, whose point the caller has saved."""
    cdef Py_ssize_t number = 0, n_starts = starts.usual
    cdef Outcome outcome
    while number < n_starts and best.value != -INFINITY:
        outcome = descend(context, number, best)
        if interrupted(arena):
            return Outcome(NOT_CONVERGED, best.value)
        if has_converged(outcome) and starts.other < fabs(outcome.value - best.value) < INFINITY:
            n_starts = max(n_starts, starts.most)
        if is_better(outcome, best, starts.same):
            best = outcome
            keep(context)
        number += 1
    return best
