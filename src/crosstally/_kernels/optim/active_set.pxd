"""Newton's step under linear inequalities, by Goldfarb and Idnani's dual method.

The inequalities are never listed. The caller names the one that a step breaks most, so there may be very many.
"""

from libc.math cimport INFINITY

from common.arena cimport Arena, interrupted, take_doubles
from common.runs cimport copy
from linalg.dense cimport cholesky, cholesky_solve, dot, solve_lower, solve_upper


cdef extern from *:
    # A normal with less than this share of its squared length outside the active ones' span depends on them.
    const double DEPENDENT_NORMAL "1e-14"

cdef enum:
    # The method ends after finitely many joins unless rounding makes it cycle. These stop a cycle, and nothing else.
    SPARE_JOINS = 50
    JOINS_PER_VARIABLE = 20

# By how much `step` passes its tightest bound, whose gradient in the step goes to `normal`.
ctypedef double (*WorstBound)(void* context, const double* step, double* normal) noexcept nogil


cdef struct ActiveSet:
    Py_ssize_t n_active   # OUT: the bounds that the step meets
    double* normals       # OUT: a row for each, and then one for the bound that is joining
    double* multipliers
    double* whitened      # L^-1 times each normal, where L L' is the Hessian
    double* products      # of the whitened normals, factored
    double* coefficients  # of the joining normal on the active ones
    double* direction     # its part outside their span


cdef inline ActiveSet lay_out_active_set(Arena* arena, Py_ssize_t n) noexcept nogil:
    """Room for up to n variables."""
    cdef ActiveSet active
    active.n_active = 0
    active.normals, active.whitened = take_doubles(arena, (n + 1) * n), take_doubles(arena, (n + 1) * n)
    active.multipliers, active.products = take_doubles(arena, n + 1), take_doubles(arena, n * n)
    active.coefficients, active.direction = take_doubles(arena, n), take_doubles(arena, n)
    return active


cdef inline bint constrain_step(ActiveSet* active, WorstBound worst_bound, void* context, const double* factor,
                                Py_ssize_t n, double* step, double slack, const Arena* arena) noexcept nogil:
    """Turn the free Newton `step`, made with the Cholesky `factor`, into the best that passes no bound by over `slack`.

    False if there is none.
    """
    cdef Py_ssize_t _
    cdef double excess
    active.n_active = 0
    for _ in range(SPARE_JOINS + JOINS_PER_VARIABLE * n):
        excess = worst_bound(context, step, active.normals + active.n_active * n)
        if excess <= slack:
            return True
        if interrupted(arena) or not join_bound(active, factor, n, step, excess):
            break
    return False


cdef inline bint join_bound(ActiveSet* active, const double* factor, Py_ssize_t n, double* step,
                            double excess) noexcept nogil:
    """Move the step back to the joining bound, releasing the active ones that it makes idle."""
    cdef Py_ssize_t a, j, leaving, count
    cdef double outside, move
    cdef double* joining = active.whitened + active.n_active * n
    copy(joining, active.normals + active.n_active * n, n)
    solve_lower(factor, n, joining)
    active.multipliers[active.n_active] = 0
    while True:
        count = active.n_active
        outside = project_out_active(active, n)
        move, leaving = excess / outside if outside > 0 else INFINITY, -1
        for a in range(count):
            if active.coefficients[a] > 0 and active.multipliers[a] < move * active.coefficients[a]:
                move, leaving = active.multipliers[a] / active.coefficients[a], a
        if not move < INFINITY:
            return False
        solve_upper(factor, n, active.direction)
        for j in range(n if outside > 0 else 0):
            step[j] -= move * active.direction[j]
        for a in range(count):
            active.multipliers[a] -= move * active.coefficients[a]
        active.multipliers[count] += move
        excess -= move * outside
        if leaving < 0:
            active.n_active += 1
            return True
        for a in range(leaving, count):
            active.multipliers[a] = active.multipliers[a + 1]
            copy(active.normals + a * n, active.normals + (a + 1) * n, n)
            copy(active.whitened + a * n, active.whitened + (a + 1) * n, n)
        active.n_active -= 1


cdef inline double project_out_active(ActiveSet* active, Py_ssize_t n) noexcept nogil:
    """Split the joining normal into `coefficients` and a `direction`, and return the latter's squared length."""
    cdef Py_ssize_t a, j, count = active.n_active
    cdef const double* joining = active.whitened + count * n
    for a in range(count):
        active.coefficients[a] = dot(active.whitened + a * n, joining, n)
        for j in range(a + 1):
            active.products[a * count + j] = dot(active.whitened + a * n, active.whitened + j * n, n)
    cholesky(active.products, count, 0)
    cholesky_solve(active.products, count, active.coefficients)
    copy(active.direction, joining, n)
    for a in range(count):
        for j in range(n):
            active.direction[j] -= active.coefficients[a] * active.whitened[a * n + j]
    cdef double outside = dot(active.direction, active.direction, n)
    return outside if count < n and outside > DEPENDENT_NORMAL * dot(joining, joining, n) else 0
