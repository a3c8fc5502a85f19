"""A log-linear model as labels: each margin gives each cell a label, and the fit matches each label's total."""

from libc.stdint cimport int32_t


cdef struct Design:
    Py_ssize_t n_cells, n_margins, n_labels
    # The labels of the first margin are all independent. The independent labels after them are the slots.
    Py_ssize_t n_first, n_slots
    Py_ssize_t n_tied             # margins after the first that share one set of labels; 1 if none do
    Py_ssize_t n_rows, n_columns  # of a two-way table whose margins are its rows and columns; else 0
    const int32_t* labels         # cells by margins
    const int32_t* starts         # the cells of label i are members[starts[i]:starts[i + 1]]
    const int32_t* members
    const int32_t* places         # of each label among the independent ones, or -1
    bint is_graph                 # the cells are the edges of a bipartite graph on the labels
    bint has_newton, has_simplex  # whether the workspace has room for these methods
    double slow_rate              # scaling gives way to Newton's method when a sweep leaves more of the error


cdef inline Py_ssize_t full_rank(const Design* d) noexcept nogil:
    return d.n_first + d.n_slots


cdef inline int32_t label_of(const Design* d, Py_ssize_t cell, Py_ssize_t margin) noexcept nogil:
    return d.labels[cell * d.n_margins + margin]


cdef enum:  # what is known of a cell, in the search for those that must be zero
    ABSENT = 0  # it is zero
    EMPTY = 1   # it has no count, but its fit may be positive
    FILLED = 2
