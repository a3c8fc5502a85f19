"""The probabilities of a latent class model, and which of them are free.

They lie slot by slot, with the classes together. The free ones fall into simplexes: one item in one class, or the
class probabilities. A simplex has the mass that its fixed probabilities leave, and each of its members a share of that.
"""

from libc.math cimport isnan
from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles, take_indices
from common.runs cimport fill
from latent.patterns cimport EXTRA_SLOTS, Items, Patterns, is_level


cdef extern from *:
    # Fixed probabilities that leave less than this sum to 1, but for rounding.
    const double NO_MASS "1e-12"


cdef struct Parameters:
    Py_ssize_t n_classes
    Py_ssize_t n_all            # the length of `probability`
    Py_ssize_t first_size       # where the class probabilities begin in it
    double* probability         # the fixed ones, and in the end all
    Py_ssize_t n_free, n_simplexes
    int64_t* index              # of each free probability among all
    int64_t* first_free         # by simplex, and then n_free
    double* mass                # by simplex
    Py_ssize_t n_counted        # the free parameters, those of answers that nobody gave included
    bint has_zero               # some free probability is exactly 0


cdef inline Parameters lay_out_parameters(Arena* arena, Items items, Py_ssize_t n_classes) noexcept nogil:
    """`n_free` and `n_simplexes` start at their greatest values."""
    cdef Parameters p
    p.n_classes, p.n_all = n_classes, (items.n_slots + EXTRA_SLOTS) * n_classes
    p.first_size, p.n_free, p.n_simplexes = items.n_slots * n_classes, p.n_all, items.n * n_classes + 1
    p.probability, p.index = take_doubles(arena, p.n_all), take_indices(arena, p.n_free)
    p.first_free, p.mass = take_indices(arena, p.n_simplexes + 1), take_doubles(arena, p.n_simplexes)
    p.n_counted, p.has_zero = 0, False
    return p


cdef inline void list_free(Parameters* p, const Patterns* patterns, const double* fixed) noexcept nogil:
    """List the probabilities that are to be estimated, and set the others. `fixed` is NaN where they are free."""
    cdef Py_ssize_t j, c
    p.n_free = p.n_simplexes = p.first_free[0] = 0
    p.n_counted, p.has_zero = p.n_classes - 1, False
    fill(p.probability + p.first_size, EXTRA_SLOTS * p.n_classes, 1)
    for j in range(patterns.items.n):
        for c in range(p.n_classes):
            add_simplex(p, patterns, fixed, j, c)
    for c in range(p.n_classes):
        p.index[p.n_free + c] = p.first_size + c
    close_simplex(p, p.n_classes, 1)


cdef inline void add_simplex(Parameters* p, const Patterns* patterns, const double* fixed, Py_ssize_t item,
                             Py_ssize_t c) noexcept nogil:
    """The answers that nobody gave get 0, unless no other can take the free mass."""
    cdef Py_ssize_t slot, q, n_open = 0, n_levels = 0, n_given = 0
    cdef Py_ssize_t low = patterns.items.first_slot[item], high = patterns.items.first_slot[item + 1]
    cdef double mass = 1
    for slot in range(low, high):
        q = slot * p.n_classes + c
        if isnan(fixed[q]):
            p.index[p.n_free + n_given] = q
            n_open += 1
            n_levels += is_level(patterns, slot)
            n_given += patterns.occurs[slot]
        else:
            mass -= fixed[q]
    if mass < NO_MASS:
        mass, n_levels, n_given = 0, 0, 0
    for slot in range(low, high):
        q = slot * p.n_classes + c
        if isnan(fixed[q]):
            p.probability[q] = 0 if n_given else mass / n_open
        else:
            p.probability[q] = fixed[q]
    p.n_counted += max(n_levels - 1, 0)
    p.has_zero |= 0 < n_given < n_levels
    close_simplex(p, n_given, mass)


cdef inline void close_simplex(Parameters* p, Py_ssize_t n_members, double mass) noexcept nogil:
    if n_members == 1:
        p.probability[p.index[p.n_free]] = mass
    elif n_members > 1:
        p.n_free += n_members
        p.mass[p.n_simplexes], p.first_free[p.n_simplexes + 1] = mass, p.n_free
        p.n_simplexes += 1


cdef inline void set_probabilities(const Parameters* p, const double* shares, double* probability) noexcept nogil:
    """Write the free probabilities among all, from shares that need not sum to 1."""
    cdef Py_ssize_t s, q
    cdef double total
    for s in range(p.n_simplexes):
        total = 0
        for q in range(p.first_free[s], p.first_free[s + 1]):
            total += shares[q]
        for q in range(p.first_free[s], p.first_free[s + 1]):
            probability[p.index[q]] = p.mass[s] * (shares[q] / total)
