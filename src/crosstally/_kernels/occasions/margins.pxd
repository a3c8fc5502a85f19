"""The margins of a table with an axis per occasion. Their cells are numbered together, occasion by occasion."""

from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from common.arena cimport Arena, take_flags, take_indices
from common.runs cimport fill


cdef struct Margins:
    Py_ssize_t n_patterns  # of the raters' answers, which are the cells of one margin
    Py_ssize_t n_occasions
    Py_ssize_t n           # cells of all margins
    Py_ssize_t n_cells     # of the table
    uint8_t* by_chance     # by margin cell: it has no class of its own
    int64_t* place         # the cell of the table that a walk has reached, as its cell in each margin


cdef inline Margins lay_out_margins(Arena* arena, Py_ssize_t n_patterns, Py_ssize_t n_occasions) noexcept nogil:
    """Call `mark_chance_cells` before a fit."""
    cdef Margins m
    m.n_patterns, m.n_occasions, m.n, m.n_cells = n_patterns, n_occasions, n_occasions * n_patterns, 1
    for _ in range(n_occasions):
        m.n_cells *= m.n_patterns
    m.by_chance, m.place = take_flags(arena, m.n), take_indices(arena, n_occasions)
    return m


cdef inline void mark_chance_cells(Margins* m, const uint8_t* by_pattern) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(m.n_occasions):
        memcpy(m.by_chance + t * m.n_patterns, by_pattern, m.n_patterns)


cdef inline void first_cell(Margins* m) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(m.n_occasions):
        m.place[t] = t * m.n_patterns


cdef inline void next_cell(Margins* m) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(m.n_occasions - 1, -1, -1):
        m.place[t] += 1
        if m.place[t] < (t + 1) * m.n_patterns:
            return
        m.place[t] -= m.n_patterns


cdef inline void sum_margins(Margins* m, const double* table, double* margins) noexcept nogil:
    cdef Py_ssize_t c, t
    fill(margins, m.n, 0)
    first_cell(m)
    for c in range(m.n_cells):
        for t in range(m.n_occasions):
            margins[m.place[t]] += table[c]
        next_cell(m)
