"""The facial set under one or two margins, where a table is a graph: a node per label, and an edge per cell."""

from libc.stdint cimport int32_t, uint8_t

from common.arena cimport Arena, take_int32s
from ipf.design cimport ABSENT, Design, EMPTY, FILLED, full_rank, label_of


cdef struct Graph:
    int32_t* parent
    int32_t* first_edge
    int32_t* next_edge
    int32_t* mark    # 0, then a node's height on the stack, then its component's number, above any height
    int32_t* path
    int32_t* stack
    int32_t* bounds  # the heights at which the unfinished components begin


cdef inline Graph lay_out_graph(Arena* arena, const Design* d) noexcept nogil:
    cdef Py_ssize_t nodes = d.n_labels + 2
    return Graph(take_int32s(arena, nodes), take_int32s(arena, nodes), take_int32s(arena, d.n_cells * d.is_graph),
                 take_int32s(arena, nodes), take_int32s(arena, nodes), take_int32s(arena, nodes),
                 take_int32s(arena, nodes))


cdef inline int32_t root(int32_t* parent, int32_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


cdef inline int32_t source(const Design* d, Graph* g, Py_ssize_t c) noexcept nogil:
    return root(g.parent, label_of(d, c, 0))


cdef inline int32_t sink(const Design* d, Graph* g, Py_ssize_t c) noexcept nogil:
    return root(g.parent, label_of(d, c, 1) if d.n_margins == 2 else <int32_t> d.n_labels)


cdef inline Py_ssize_t join_filled(const Design* d, Graph* g, const uint8_t* state) noexcept nogil:
    """Merge the labels that FILLED cells connect. The number of merges is the design's rank on those cells."""
    cdef Py_ssize_t c, rank = 0
    cdef int32_t a, b
    for a in range(d.n_labels + 1):
        g.parent[a] = a
    for c in range(d.n_cells):
        if state[c] == FILLED:
            a, b = source(d, g, c), sink(d, g, c)
            g.parent[max(a, b)] = min(a, b)
            rank += a != b
    return rank


cdef inline void cut_between_components(const Design* d, Graph* g, uint8_t* state) noexcept nogil:
    """An empty cell can only gain, so it is a one-way edge, and it can gain only if it lies on a cycle."""
    cdef Py_ssize_t c
    cdef int32_t node, finished = d.n_labels + 1
    if join_filled(d, g, state) == full_rank(d):
        return
    for node in range(d.n_labels + 1):
        g.first_edge[node], g.mark[node] = -1, 0
    for c in range(d.n_cells):
        if state[c] == EMPTY:
            node = source(d, g, c)
            g.next_edge[c], g.first_edge[node] = g.first_edge[node], c
    for node in range(d.n_labels):
        if g.first_edge[node] >= 0 and not g.mark[node]:
            finished = search_from(d, g, node, finished)
    for c in range(d.n_cells):
        if state[c] == EMPTY and g.mark[source(d, g, c)] != g.mark[sink(d, g, c)]:
            state[c] = ABSENT


cdef inline int32_t search_from(const Design* d, Graph* g, int32_t node, int32_t finished) noexcept nogil:
    """Number the strong components that `node` reaches, by the path-based search, and return the last number."""
    cdef int32_t edge, depth = 0, height = 0, n_open = 0
    while True:
        if not g.mark[node]:
            g.path[depth], g.stack[height] = node, node
            g.mark[node] = g.bounds[n_open] = height + 1
            depth, height, n_open = depth + 1, height + 1, n_open + 1
        while g.mark[node] < g.bounds[n_open - 1]:
            n_open -= 1
        while g.first_edge[g.path[depth - 1]] < 0:
            depth -= 1
            if g.mark[g.path[depth]] == g.bounds[n_open - 1]:
                n_open, finished = n_open - 1, finished + 1
                while height >= g.bounds[n_open]:
                    height -= 1
                    g.mark[g.stack[height]] = finished
            if not depth:
                return finished
        edge = g.first_edge[g.path[depth - 1]]
        g.first_edge[g.path[depth - 1]] = g.next_edge[edge]
        node = sink(d, g, edge)
