# A model as the kernels see it. crosstally.tables._design.Design describes the fields.

cdef struct Design:
    Py_ssize_t n_cells, n_margins, n_labels, n_first, n_slots, n_rows, n_columns, tied
    bint graph, newton, simplex
    double slow
    const int32_t* labels
    const int32_t* starts
    const int32_t* members
    const int32_t* places


cdef Design read_design(design):
    cdef const int32_t[:, ::1] labels = design.labels
    cdef const int32_t[::1] starts = design.starts, members = design.members, places = design.places
    cdef Design d
    d.n_cells, d.n_margins, d.n_labels = labels.shape[0], labels.shape[1], places.shape[0]
    d.n_first, d.n_slots, d.tied = design.n_first, design.rank - design.n_first, design.tied
    d.n_rows, d.n_columns = design.grid
    d.graph, d.newton, d.simplex, d.slow = design.graph, design.newton, design.simplex, design.slow
    d.labels, d.starts, d.members, d.places = &labels[0, 0], &starts[0], &members[0], &places[0]
    return d


def list_members(const int32_t[:, ::1] labels, int32_t[::1] starts, int32_t[::1] members):
    """Sort the cells by label. `starts` comes in as zeros."""
    cdef Py_ssize_t c, g, label
    with nogil:
        for c in range(labels.shape[0]):
            for g in range(labels.shape[1]):
                starts[labels[c, g]] += 1
        for label in range(1, starts.shape[0]):
            starts[label] += starts[label - 1]
        for c in reversed(range(labels.shape[0])):
            for g in range(labels.shape[1]):
                starts[labels[c, g]] -= 1
                members[starts[labels[c, g]]] = c
