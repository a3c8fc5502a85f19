"""L-BFGS directions in each lane, with the complete-data information as the first guess of the curvature."""

from common.arena cimport Arena
from common.lanes cimport fill_lanes, lane, lanes_dot, less, mask, recip, splat, take_lanes, where
from latent.likelihood cimport Point
from latent.parameters cimport Parameters


cdef extern from *:
    # A step with less curvature than this has none, or a negative one, and is not used.
    const double LEAST_CURVATURE "1e-100"

cdef enum:
    MEMORY = 12  # the steps remembered: more save passes over the data, and make each direction dearer


cdef struct History:
    lane* steps              # the last MEMORY changes in the roots
    lane* gradient_changes   # and the falls in the gradient
    lane* inverse_curvature  # 1 / the product of those two, or 0 for a step that is not to be used
    lane* loadings           # of the direction on each step, between the two loops
    lane scaling             # of the first guess of the inverse curvature
    Py_ssize_t newest


cdef inline History lay_out_history(Arena* arena, Py_ssize_t n_free) noexcept nogil:
    cdef History h
    h.steps, h.gradient_changes = take_lanes(arena, MEMORY * n_free), take_lanes(arena, MEMORY * n_free)
    h.inverse_curvature, h.loadings = take_lanes(arena, MEMORY), take_lanes(arena, MEMORY)
    h.scaling, h.newest = splat(1), 0
    return h


cdef inline void clear_history(History* h, Py_ssize_t n_free) noexcept nogil:
    fill_lanes(h.steps, MEMORY * n_free, 0)
    fill_lanes(h.gradient_changes, MEMORY * n_free, 0)
    h.newest = 0


cdef inline void advance(History* h, const Parameters* p, Point* here, const Point* trial, mask accepted,
                         mask jumped) noexcept nogil:
    """Move to the accepted trials and remember the step. A lane that jumped forgets all its steps."""
    cdef Py_ssize_t s, q, age
    cdef mask stepped = accepted & ~jumped, curved
    h.newest = (h.newest + 1) % MEMORY
    cdef lane* step = h.steps + h.newest * p.n_free
    cdef lane* change = h.gradient_changes + h.newest * p.n_free
    cdef lane zero = splat(0), curvature = splat(0), guessed = splat(0)
    for s in range(p.n_simplexes):
        here.inverse_information[s] = where(accepted, trial.inverse_information[s], here.inverse_information[s])
        for q in range(p.first_free[s], p.first_free[s + 1]):
            step[q] = where(stepped, trial.root[q] - here.root[q], zero)
            change[q] = where(stepped, here.gradient[q] - trial.gradient[q], zero)
            curvature += step[q] * change[q]
            guessed += change[q] * change[q] * here.inverse_information[s]
            here.root[q] = where(accepted, trial.root[q], here.root[q])
            here.gradient[q] = where(accepted, trial.gradient[q], here.gradient[q])
            here.em_root[q] = where(accepted, trial.em_root[q], here.em_root[q])
    here.value = where(accepted, trial.value, here.value)
    for age in range(MEMORY):
        h.inverse_curvature[age] = where(jumped, zero, h.inverse_curvature[age])
    curved = less(splat(LEAST_CURVATURE), curvature) & less(splat(LEAST_CURVATURE), guessed)
    h.inverse_curvature[h.newest] = where(curved, recip(curvature), zero)
    h.scaling = where(jumped, splat(1), where(curved, curvature * recip(guessed), h.scaling))


cdef inline void find_direction(History* h, const Parameters* p, const Point* here, lane* direction) noexcept nogil:
    """The two loops of L-BFGS."""
    cdef Py_ssize_t age, s, q, at, n = p.n_free
    cdef lane factor
    for q in range(n):
        direction[q] = here.gradient[q]
    for age in range(MEMORY):
        at = (h.newest + MEMORY - age) % MEMORY
        factor = h.inverse_curvature[at] * lanes_dot(h.steps + at * n, direction, n)
        h.loadings[at] = factor
        for q in range(n):
            direction[q] = direction[q] - factor * h.gradient_changes[at * n + q]
    for s in range(p.n_simplexes):
        for q in range(p.first_free[s], p.first_free[s + 1]):
            direction[q] = direction[q] * h.scaling * here.inverse_information[s]
    for age in range(MEMORY - 1, -1, -1):
        at = (h.newest + MEMORY - age) % MEMORY
        factor = h.loadings[at] - h.inverse_curvature[at] * lanes_dot(h.gradient_changes + at * n, direction, n)
        for q in range(n):
            direction[q] = direction[q] + factor * h.steps[at * n + q]
