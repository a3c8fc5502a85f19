"""The information X' W X, where X has a row per cell and a column per independent label.

No cell has two labels of the first margin, so that block is diagonal, and is eliminated as the matrix is
formed. What is factored is its Schur complement, over the slots.
"""

from libc.stdint cimport int32_t

from common.arena cimport Arena, take_int32s
from common.lanes cimport (
    fill_lanes, lane, lanes_cholesky, lanes_dot, lanes_solve_lower, lanes_solve_upper, less, splat, take_lanes,
)
from common.masks cimport kept, ones, positive
from ipf.design cimport Design, label_of
from ipf.lanewise cimport inverse


cdef extern from *:
    # A pivot counts as zero at this share of its diagonal entry. With weights of 0 and 1 a true pivot is
    # large; with fitted counts it may be as small as their ratios, and only rounding can be told apart.
    const double UNIT_PIVOT_TOL "1e-9"
    const double WEIGHTED_PIVOT_TOL "1e-14"


cdef struct Information:
    lane* weights        # by cell; the caller sets them
    lane* first_inverse  # of the first margin's block
    lane* schur          # slots by slots, and then its Cholesky factor
    lane* diagonal       # of the slots' block before the elimination
    lane* reduced        # by slot: the right side, on its way to the solution
    lane* effects        # the solution by label...
    lane* predictor      # ...and summed over each cell's labels
    # While one label of the first margin is eliminated:
    lane* cross          # by slot, the weight that it shares with that label
    int32_t* last_label  # by slot, the last such label to reach it
    int32_t* reached     # the slots that this label has reached
    int32_t* slots       # those of one cell


cdef inline Information lay_out_information(Arena* arena, const Design* d) noexcept nogil:
    cdef Information info
    cdef Py_ssize_t q = d.n_slots
    info.weights, info.predictor = take_lanes(arena, d.n_cells), take_lanes(arena, d.n_cells)
    info.first_inverse, info.effects = take_lanes(arena, d.n_first), take_lanes(arena, d.n_labels)
    info.diagonal, info.reduced, info.cross = take_lanes(arena, q), take_lanes(arena, q), take_lanes(arena, q)
    info.last_label, info.reached = take_int32s(arena, q), take_int32s(arena, q)
    info.slots, info.schur = take_int32s(arena, d.n_margins), take_lanes(arena, q * q * d.has_newton)
    return info


cdef inline Py_ssize_t list_slots(const Design* d, Py_ssize_t c, int32_t* slots) noexcept nogil:
    cdef Py_ssize_t g, n = 0
    for g in range(1, d.n_margins):
        slots[n] = d.places[label_of(d, c, g)] - d.n_first
        n += slots[n] >= 0
    return n


cdef inline lane eliminate_label(const Design* d, Information* info, Py_ssize_t label) noexcept nogil:
    """Add to the matrix the cells of one label of the first margin, centred. Return their weight."""
    cdef Py_ssize_t k, a, b, i, j, n, n_reached = 0, q = d.n_slots
    cdef lane* schur = info.schur
    cdef lane* cross = info.cross
    cdef int32_t* slots = info.slots
    cdef int32_t* reached = info.reached
    cdef lane weight, total = splat(0)
    for k in range(d.starts[label], d.starts[label + 1]):
        weight = info.weights[d.members[k]]
        total += weight
        n = list_slots(d, d.members[k], slots)
        for a in range(n):
            i = slots[a]
            if info.last_label[i] != label:
                info.last_label[i], reached[n_reached], cross[i] = label, i, splat(0)
                n_reached += 1
            cross[i] += weight
            for b in range(n):
                if slots[b] <= i:
                    schur[i * q + slots[b]] += weight
    info.first_inverse[label] = inverse(total)
    for a in range(n_reached):
        i = reached[a]
        info.diagonal[i] += cross[i]
        weight = cross[i] * info.first_inverse[label]
        for b in range(a + 1):
            j = reached[b]
            schur[max(i, j) * q + min(i, j)] -= weight * cross[j]
    return total


cdef inline lane factor_information(const Design* design, Information* info, double tol) noexcept nogil:
    """Form and factor the information at its weights, and return its rank."""
    cdef Design d = design[0]  # a copy, which no store of a lane can alias
    cdef Py_ssize_t i, q = d.n_slots
    cdef lane* schur = info.schur
    cdef lane rank = splat(0)
    for i in range(q):
        fill_lanes(schur + i * q, i + 1, 0)
        info.last_label[i], info.diagonal[i] = -1, splat(0)
    for i in range(d.n_first):
        rank += ones(positive(eliminate_label(&d, info, i)))
    for i in range(q):  # the elimination may have left nothing but rounding
        schur[i * q + i] = kept(less(info.diagonal[i] * tol, schur[i * q + i]), schur[i * q + i])
    return rank + lanes_cholesky(schur, q, tol)


cdef inline lane solve_forward(const Design* design, Information* info, const lane* right) noexcept nogil:
    """The first half of solving for a right side b, given by label. Return b' H^-1 b."""
    cdef Design d = design[0]
    cdef Py_ssize_t label, k, c
    cdef lane rest, form = splat(0)
    for label in range(d.n_first):
        info.effects[label] = right[label] * info.first_inverse[label]
        form += info.effects[label] * right[label]
    for label in range(d.n_first, d.n_labels):
        if d.places[label] >= 0:
            rest = right[label]
            for k in range(d.starts[label], d.starts[label + 1]):
                c = d.members[k]
                rest -= info.weights[c] * info.effects[label_of(&d, c, 0)]
            info.reduced[d.places[label] - d.n_first] = rest
    lanes_solve_lower(info.schur, d.n_slots, info.reduced)
    return form + lanes_dot(info.reduced, info.reduced, d.n_slots)


cdef inline void solve_back(const Design* design, Information* info) noexcept nogil:
    """The second half, which sets `effects` and `predictor`."""
    cdef Design d = design[0]
    cdef Py_ssize_t label, k, c, g
    cdef lane* effects = info.effects
    cdef lane* predictor = info.predictor
    cdef lane change, total
    lanes_solve_upper(info.schur, d.n_slots, info.reduced)
    for label in range(d.n_first, d.n_labels):
        effects[label] = info.reduced[d.places[label] - d.n_first] if d.places[label] >= 0 else splat(0)
    for label in range(d.n_first):
        total = splat(0)
        for k in range(d.starts[label], d.starts[label + 1]):
            c, change = d.members[k], splat(0)
            for g in range(1, d.n_margins):
                change += effects[label_of(&d, c, g)]
            predictor[c] = change
            total += info.weights[c] * change
        effects[label] -= total * info.first_inverse[label]
    for c in range(d.n_cells):
        predictor[c] += effects[label_of(&d, c, 0)]


cdef inline void solve_information(const Design* d, Information* info, const lane* right, double tol) noexcept nogil:
    """Factor at the weights, and solve for one right side."""
    factor_information(d, info, tol)
    solve_forward(d, info, right)
    solve_back(d, info)
