# Which cells of one table can be positive, given its margins: the facial set. The maximum of the
# likelihood is positive on that set and zero elsewhere, and the set depends only on where the zeros are.

cdef enum:  # the state of a cell
    ABSENT = 0
    EMPTY = 1
    FILLED = 2

# The simplex method's matrix starts as whole numbers, whatever the counts are, so these are absolute.
cdef double NEGLIGIBLE = 1e-11
cdef double LEAST_PIVOT = 1e-8


cdef struct Graph:  # a node per label, and a cell as an edge between its two labels
    int32_t* parent
    int32_t* first_edge
    int32_t* next_edge
    int32_t* mark    # 0, then a node's height on the stack, then its component's number, above any height
    int32_t* path
    int32_t* stack
    int32_t* bounds  # the heights at which the unfinished components begin


cdef struct Simplex:  # equations in the cells' values, each a combination of the independent margins
    Py_ssize_t n_equations, width, n_cells
    double* equations  # a weight for each of the design's places, after a 0 that serves the place -1
    double* sides
    double* column
    double* prices   # the sum of the equations that still have no basic cell
    int32_t* basic
    int32_t* cells   # those in play


cdef struct Faces:
    uint8_t* state
    Graph graph
    Simplex simplex


cdef inline int32_t* take_labels(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <int32_t*> take(arena, n, sizeof(int32_t))


cdef Faces lay_out_faces(Arena* arena, const Design* d, double* matrix) noexcept nogil:
    cdef Py_ssize_t nodes = d.n_labels + 2, rank = d.n_first + d.n_slots
    return Faces(
        take_flags(arena, d.n_cells),
        Graph(take_labels(arena, nodes), take_labels(arena, nodes), take_labels(arena, d.n_cells * d.graph),
              take_labels(arena, nodes), take_labels(arena, nodes), take_labels(arena, nodes),
              take_labels(arena, nodes)),
        Simplex(0, rank + 1, 0, matrix, take_doubles(arena, rank), take_doubles(arena, rank),
                take_doubles(arena, rank + 1), take_labels(arena, rank), take_labels(arena, d.n_cells * d.simplex)))


cdef bint cut_to_face(const Design* d, Faces* faces, const Arena* arena) noexcept nogil:
    """Make ABSENT each EMPTY cell that is zero in every table with these margins. False if that failed."""
    if d.graph:
        cut_between_components(d, &faces.graph, faces.state)
        return True
    return cut_by_simplex(d, &faces.simplex, faces.state, arena)


# One or two margins.

cdef inline int32_t root(int32_t* parent, int32_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


cdef inline int32_t source(const Design* d, Graph* g, Py_ssize_t c) noexcept nogil:
    return root(g.parent, d.labels[c * d.n_margins])


cdef inline int32_t sink(const Design* d, Graph* g, Py_ssize_t c) noexcept nogil:
    return root(g.parent, d.labels[2 * c + 1] if d.n_margins == 2 else <int32_t> d.n_labels)


cdef Py_ssize_t join_filled(const Design* d, Graph* g, const uint8_t* state) noexcept nogil:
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


cdef void cut_between_components(const Design* d, Graph* g, uint8_t* state) noexcept nogil:
    """An empty cell can only gain, so it is a one-way edge, and it can gain only if it lies on a cycle."""
    cdef Py_ssize_t c
    cdef int32_t node, finished = d.n_labels + 1
    if join_filled(d, g, state) == d.n_first + d.n_slots:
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


cdef int32_t search_from(const Design* d, Graph* g, int32_t node, int32_t finished) noexcept nogil:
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


# Any margins.

cdef inline Py_ssize_t entry(const Design* d, Py_ssize_t c, Py_ssize_t margin) noexcept nogil:
    return d.places[d.labels[c * d.n_margins + margin]] + 1


cdef inline double coefficient(const Design* d, const double* equation, Py_ssize_t c) noexcept nogil:
    cdef Py_ssize_t g
    cdef double total = 0
    for g in range(d.n_margins):
        total += equation[entry(d, c, g)]
    return total


cdef void list_cells(const Design* d, Simplex* s, const uint8_t* state, uint8_t wanted) noexcept nogil:
    cdef Py_ssize_t c, n = 0
    for c in range(d.n_cells):
        s.cells[n] = c
        n += state[c] == wanted
    s.n_cells = n


cdef inline void subtract(double* row, double times, const double* other, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        row[j] -= times * other[j]


cdef void load_column(const Design* d, Simplex* s, Py_ssize_t c) noexcept nogil:
    cdef Py_ssize_t g, i, place
    fill(s.column, s.n_equations, 0)
    for g in range(d.n_margins):
        place = entry(d, c, g)
        for i in range(s.n_equations):
            s.column[i] += s.equations[i * s.width + place]


cdef void pivot_on(Simplex* s, Py_ssize_t leaving) noexcept nogil:
    """Clear the loaded column from every equation but one."""
    cdef Py_ssize_t i
    cdef double* row = s.equations + leaving * s.width
    cdef double scale = 1 / s.column[leaving]
    for i in range(s.width):
        row[i] *= scale
    s.sides[leaving] *= scale
    for i in range(s.n_equations):
        if i != leaving and fabs(s.column[i]) > NEGLIGIBLE:
            subtract(s.equations + i * s.width, s.column[i], row, s.width)
            s.sides[i] = max(s.sides[i] - s.column[i] * s.sides[leaving], 0.0)


cdef void state_margins(const Design* d, Simplex* s, const uint8_t* state, const double* totals) noexcept nogil:
    """An equation for each independent label that has a cell. `totals`, if given, are LANES apart."""
    cdef Py_ssize_t label, k
    s.n_equations = 0
    for label in range(d.n_labels):
        if d.places[label] < 0:
            continue
        for k in range(d.starts[label], d.starts[label + 1]):
            if state[d.members[k]] != ABSENT:
                fill(s.equations + s.n_equations * s.width, s.width, 0)
                s.equations[s.n_equations * s.width + d.places[label] + 1] = 1
                s.sides[s.n_equations] = totals[label * LANES] if totals else 0
                s.n_equations += 1
                break


cdef Py_ssize_t entering_cell(const Design* d, Simplex* s, Py_ssize_t* cursor, bint first) noexcept nogil:
    """The best cell in the next stretch that has a useful one, or with `first` the first useful cell; else -1."""
    cdef Py_ssize_t seen, best = -1, k = 0 if first else cursor[0], stretch = 0 if first else s.n_equations // 2
    cdef double gain, most = LEAST_PIVOT
    for seen in range(s.n_cells):
        gain = coefficient(d, s.prices, s.cells[k])
        best, most = s.cells[k] if gain > most else best, max(gain, most)
        k = k + 1 if k + 1 < s.n_cells else 0
        if seen >= stretch and best >= 0:
            break
    cursor[0] = k
    return best


cdef Py_ssize_t leaving_equation(Simplex* s) noexcept nogil:
    cdef Py_ssize_t i, best = -1
    cdef double room, least = INFINITY
    for i in range(s.n_equations):
        if s.column[i] > LEAST_PIVOT:
            room = s.sides[i] / s.column[i]
            if room < least or (room == least and s.basic[i] < s.basic[best]):
                best, least = i, room
    return best


cdef bint solve_equations(const Design* d, Simplex* s, const Arena* arena) noexcept nogil:
    """Phase one of the simplex method: come as near the sides as non-negative values in the listed cells can."""
    cdef Py_ssize_t i, c, leaving, cursor = 0, stalled = 0
    cdef double gain
    fill(s.prices, s.width, 0)
    for i in range(s.n_equations):
        s.basic[i] = -1
        subtract(s.prices, -1, s.equations + i * s.width, s.width)
    for i in range(1000 + 200 * s.n_equations):
        # Bland's rule cannot cycle, but is slow, so it waits for a long run of steps of length zero.
        c = entering_cell(d, s, &cursor, stalled > 20 + 2 * s.n_equations)
        if c < 0:
            return True
        gain = coefficient(d, s.prices, c)
        load_column(d, s, c)
        leaving = leaving_equation(s)
        if leaving < 0 or interrupted(arena):
            break
        stalled = stalled + 1 if s.sides[leaving] == 0 else 0
        pivot_on(s, leaving)
        subtract(s.prices, gain, s.equations + leaving * s.width, s.width)
        s.basic[leaving] = c
    return False


cdef void eliminate_cell(const Design* d, Simplex* s, Py_ssize_t c) noexcept nogil:
    """Spend an equation on a cell that may take either sign."""
    cdef Py_ssize_t i, best = -1
    cdef double most = LEAST_PIVOT
    load_column(d, s, c)
    for i in range(s.n_equations):
        if fabs(s.column[i]) > most:
            best, most = i, fabs(s.column[i])
    if best >= 0:
        pivot_on(s, best)
        s.n_equations -= 1
        copy(s.equations + best * s.width, s.equations + s.n_equations * s.width, s.width)


cdef bint cut_by_simplex(const Design* d, Simplex* s, uint8_t* state, const Arena* arena) noexcept nogil:
    """Seek a change that keeps the margins and raises every EMPTY cell, while FILLED cells move freely.

    If there is none, the prices are a combination of margins to which only EMPTY cells add, all with
    one sign. Its total is zero, so those cells are too; they go, and the search starts again.
    """
    cdef Py_ssize_t k
    cdef bint cut = True
    state_margins(d, s, state, NULL)
    list_cells(d, s, state, FILLED)
    for k in range(s.n_cells):
        if s.n_equations and not interrupted(arena):
            eliminate_cell(d, s, s.cells[k])
    while cut and s.n_equations:
        list_cells(d, s, state, EMPTY)
        demand_gains(d, s)
        if not solve_equations(d, s, arena):
            return False
        cut = False
        for k in range(s.n_cells):
            if coefficient(d, s.prices, s.cells[k]) < -10 * LEAST_PIVOT:
                state[s.cells[k]], cut = ABSENT, True
    return True


cdef void demand_gains(const Design* d, Simplex* s) noexcept nogil:
    """Set the sides that offset a gain in each listed cell. Unequal gains keep the simplex method from ties."""
    cdef Py_ssize_t k, g, i, place
    cdef double side
    cdef double* row
    fill(s.prices, s.width, 0)
    for k in range(s.n_cells):
        for g in range(d.n_margins):
            s.prices[entry(d, s.cells[k], g)] += 1 + (k * 40503 & 0xffff) / 65536.0
    for i in range(s.n_equations):
        row = s.equations + i * s.width
        side = -dot(row, s.prices, s.width)
        s.sides[i] = fabs(side)
        if side < 0:
            for place in range(s.width):
                row[place] = -row[place]
