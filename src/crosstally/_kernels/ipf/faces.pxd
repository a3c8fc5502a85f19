"""Which cells of a table can be positive, given its margins: the facial set.

The maximum of the likelihood is positive on that set and zero elsewhere, and the set depends only on where
the zeros are. It is found for one lane at a time.
"""

from libc.stdint cimport uint8_t

from common.arena cimport Arena, take_flags
from common.lanes cimport LANES, first_lanes, holds, lane, mask, set_lane, splat
from common.masks cimport ones, only_lane, positive
from ipf.design cimport ABSENT, Design, EMPTY
from ipf.graph cimport Graph, cut_between_components, join_filled, lay_out_graph
from ipf.information cimport Information, UNIT_PIVOT_TOL, factor_information
from ipf.lanewise cimport in_lane
from ipf.simplex cimport Simplex, cut_by_simplex, lay_out_simplex


cdef enum:
    FEW_SLOTS = 16  # up to here, factoring all lanes gives their ranks sooner than a graph for each


cdef struct Faces:
    uint8_t* state  # by cell
    Graph graph
    Simplex simplex
    const Arena* arena


cdef inline Faces lay_out_faces(Arena* arena, const Design* d) noexcept nogil:
    return Faces(take_flags(arena, d.n_cells), lay_out_graph(arena, d), lay_out_simplex(arena, d), arena)


cdef inline bint mark_cells(const Design* d, uint8_t* states, Py_ssize_t i, const lane* possible,
                            const lane* counts) noexcept nogil:
    """Set the cells' states from lane i, and say whether any is EMPTY."""
    cdef Py_ssize_t c
    cdef uint8_t state, seen = 0
    for c in range(d.n_cells):
        state = (in_lane(possible, i)[c * LANES] > 0) << (in_lane(counts, i)[c * LANES] > 0)
        states[c] = state
        seen |= state
    return seen & EMPTY


cdef inline mask keep_to_face(const Design* d, Faces* faces, lane* cells, const lane* counts,
                              mask live) noexcept nogil:
    """Zero those positive `cells` that the margins of `counts` force to zero. Return the lanes that failed."""
    cdef Py_ssize_t c, i
    cdef mask failed = first_lanes(0)
    for i in range(LANES):
        if holds(live, i) and mark_cells(d, faces.state, i, cells, counts):
            if d.is_graph:
                cut_between_components(d, &faces.graph, faces.state)
            elif not cut_by_simplex(d, &faces.simplex, faces.state, faces.arena):
                failed |= only_lane(i)
            for c in range(d.n_cells):
                in_lane(cells, i)[c * LANES] *= faces.state[c] != ABSENT
    return failed


cdef inline lane rank_on(const Design* d, Faces* faces, Information* info, const lane* cells,
                         mask live) noexcept nogil:
    """The rank of the design on the positive `cells`. `info` may be factored anew."""
    cdef Py_ssize_t c, i
    cdef lane rank = splat(0)
    if d.is_graph and d.n_slots > FEW_SLOTS:
        for i in range(LANES):
            if holds(live, i):
                mark_cells(d, faces.state, i, cells, cells)
                set_lane(&rank, i, join_filled(d, &faces.graph, faces.state))
        return rank
    for c in range(d.n_cells):
        info.weights[c] = ones(positive(cells[c]))
    return factor_information(d, info, UNIT_PIVOT_TOL)
