"""Preparing a design: the cells of each label, and the methods that suit its size."""

from libc.math cimport INFINITY, pow
from libc.stdint cimport int32_t

from ipf.design cimport Design, full_rank, label_of
from rows.sorting cimport next_place, open_runs


cdef extern from *:
    # Scaling is kept while it would shrink the error to WANTED_GAIN in the time of RIVAL_STEPS Newton steps.
    const double WANTED_GAIN "1e-10"
    const double RIVAL_STEPS "5.0"

cdef enum:
    MOST_PARAMETERS = 10000  # for which Newton's method and the simplex method get their matrices


cdef inline double sweep_cost(const Design* d) noexcept nogil:
    """In arithmetic operations, roughly."""
    cdef double entries = d.n_cells * d.n_margins
    return entries + 10 * d.n_labels if d.n_rows else 5 * entries + 20 * d.n_labels


cdef inline double newton_cost(const Design* d) noexcept nogil:
    """A step's passes over the cells, the elimination of the first margin, and the factoring."""
    cdef double slots = d.n_slots, reached = min(slots, <double> d.n_cells * d.n_margins / d.n_first)
    return d.n_cells * (30 + 12 * d.n_margins) + d.n_first * (reached * reached) + slots * slots * slots / 4


cdef inline void list_members(const Design* d, int32_t* starts, int32_t* members) noexcept nogil:
    """Sort the cells by label."""
    cdef Py_ssize_t c, g
    open_runs(d.labels, d.n_cells * d.n_margins, d.n_labels, 0, starts)
    for c in range(d.n_cells):
        for g in range(d.n_margins):
            members[next_place(starts, label_of(d, c, g))] = c


cdef inline void choose_methods(Design* d, bint raking) noexcept nogil:
    cdef double one_sweep = sweep_cost(d)
    d.is_graph, d.has_newton = d.n_margins <= 2, d.n_slots <= MOST_PARAMETERS
    d.has_simplex = (raking or not d.is_graph) and full_rank(d) <= MOST_PARAMETERS
    if raking and not d.has_simplex:
        d.slow_rate = INFINITY
    else:
        d.slow_rate = pow(WANTED_GAIN, one_sweep / (RIVAL_STEPS * newton_cost(d) + RIVAL_STEPS * one_sweep))
