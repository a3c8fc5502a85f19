"""How far to go along a step. The objective is minimised."""

from libc.math cimport fabs

from common.arena cimport Arena, interrupted


cdef extern from *:
    # The share of the fall that the slope promises which a step must deliver (Armijo's condition). A small
    # share accepts nearly every full step; a large one stops a poor curvature from swinging across the minimum.
    const double SUFFICIENT_FALL "1e-4"

cdef enum:
    # By then a step is a billionth of itself, and what it gains is lost in the objective's rounding.
    MOST_HALVINGS = 30

# Evaluate the objective at `length` times the step. Where it has no value the answer is infinite or NaN.
ctypedef double (*ValueAlong)(void* context, double length) noexcept nogil


cdef inline double backtrack(ValueAlong value_along, void* context, double length, double ceiling, double least_fall,
                             const Arena* arena) noexcept nogil:
    """Halve `length` until the objective is below `ceiling - length * least_fall`, and return it, or 0 if none serves.

    `ceiling` is the present value plus what its rounding may hide. The length that is returned was evaluated last.
    """
    cdef Py_ssize_t _
    for _ in range(MOST_HALVINGS):
        if value_along(context, length) < ceiling - length * least_fall:
            return length
        if interrupted(arena):
            break
        length /= 2
    return 0


cdef inline double length_within(const double* step, Py_ssize_t n, double longest) noexcept nogil:
    """The greatest length, up to 1, at which no entry of the step is beyond `longest`."""
    cdef Py_ssize_t i
    cdef double length = 1
    for i in range(n):
        if length * fabs(step[i]) > longest:
            length = longest / fabs(step[i])
    return length
