"""Holding the classes close together during a start's first EM steps.

With many items a random start assigns every subject firmly at once, each subject then sways its own class, and EM
never moves again. Classes that are let apart slowly part along the directions in which the data vary most.
No probability may be fixed, so that each item has a like simplex in every class.
"""

from libc.math cimport pow

from common.lanes cimport first_lanes, lane, less, mask, splat, vsqrt, where
from latent.parameters cimport Parameters


cdef extern from *:
    # The first bound on the squared gaps, for one class and one item. It leaves posteriors soft even if all
    # items say the same.
    const double FIRST_GAPS "0.25"
    # The bound grows by this with each step: slowly enough to follow the data, yet it is gone when the EM steps end.
    const double GAPS_GROWTH "1.5"


cdef inline double gaps_allowed(Py_ssize_t n_classes, Py_ssize_t n_items, Py_ssize_t n_steps) noexcept nogil:
    return FIRST_GAPS * n_classes / n_items * pow(GAPS_GROWTH, n_steps)


cdef inline void bound_gaps(const Parameters* p, lane* root, lane bound) noexcept nogil:
    """Shrink the roots towards their means over the classes, until the squared gaps sum to `bound` at most."""
    cdef lane squares = shrink_gaps(p, root, splat(1), first_lanes(0))
    shrink_gaps(p, root, vsqrt(bound / squares), less(bound, squares))


cdef inline lane shrink_gaps(const Parameters* p, lane* root, lane kept, mask shrunk) noexcept nogil:
    """Keep a share of each gap in the `shrunk` lanes. Returns the squared gaps as they were."""
    cdef Py_ssize_t item, q, c, low, n_levels, n_classes = p.n_classes
    cdef lane mean, gap, squares = splat(0)
    for item in range(p.n_simplexes // n_classes):
        low = p.first_free[item * n_classes]
        n_levels = p.first_free[item * n_classes + 1] - low
        for q in range(low, low + n_levels):
            mean = splat(0)
            for c in range(n_classes):
                mean += root[q + c * n_levels] * (1.0 / n_classes)
            for c in range(n_classes):
                gap = root[q + c * n_levels] - mean
                squares += gap * gap
                root[q + c * n_levels] = where(shrunk, mean + kept * gap, root[q + c * n_levels])
    return squares
