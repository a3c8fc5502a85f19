# Where the mixed-model equations are not zero.
#
# The levels of the largest factor are the *leaves*: their block is diagonal, and they are absorbed
# first. All other effects are *upper* ones, numbered factor by factor with the fixed effects last.
# The first of those are eliminated as *sparse* columns, as long as that is cheap (nested factors),
# and the rest form the dense *tail*. A matrix over the upper effects is stored as its sparse
# columns, each from its diagonal down, followed by the square of the tail.

cdef enum:
    SMALL_TAIL = 48       # a tail no larger is not worth thinning
    DENSE_GAIN = 40       # how much faster dense arithmetic runs than indexed arithmetic
    MOST_FILL = 50000000  # entries of sparse columns; past that they join the tail
    PANEL_SIDE = 64       # a tail no wider, in a panel no larger, is absorbed through dense rows
    PANEL_SIZE = 65536


cdef struct Sizes:
    Py_ssize_t n, p, k, leaves, upper, tail
    Py_ssize_t sparse_factors  # the leaves' factor included
    Py_ssize_t fill            # entries of the sparse columns


cdef struct Lists:  # list i is index[start[i]:start[i + 1]], with `value` beside it
    int64_t* start
    int64_t* index
    double* value


cdef struct Pattern:
    const Rows* rows
    Sizes size
    Py_ssize_t first[MAX_FACTORS + 2]  # factor f's first upper effect, from f = 1; then the first fixed effect
    Py_ssize_t sparse                  # the number of sparse columns
    Py_ssize_t side                    # of the tail's square
    Py_ssize_t square, stored          # where that square starts in a matrix, and where it ends
    Lists members                      # each upper level's rows
    Lists links                        # each upper effect's leaves, with their cross-products
    Lists entries                      # the same by leaf; not made if there is a panel
    int64_t* link_entry                # each link's place among the entries
    Lists columns                      # the upper effects in each sparse column
    double* panel                      # NULL, or the entries as a dense row per leaf
    int64_t* slot                      # scratch, by leaf
    int64_t* parent                    # scratch, by upper effect
    int64_t* mark


cdef inline Lists take_lists(Arena* arena, Py_ssize_t n, Py_ssize_t total, bint valued) noexcept nogil:
    cdef Lists lists
    lists.start, lists.index = take_indices(arena, n + 2), take_indices(arena, total)
    lists.value = take_doubles(arena, total if valued else 0)
    return lists


cdef void lay_out_links(Arena* arena, Pattern* pattern) noexcept nogil:
    cdef Sizes* size = &pattern.size
    cdef Py_ssize_t listed = max(size.k - 1, 0) * size.n
    cdef Py_ssize_t links = min(listed + size.p * size.leaves, size.upper * size.leaves) + 1
    pattern.members = take_lists(arena, size.upper, listed, False)
    pattern.links = take_lists(arena, size.upper, links, True)
    pattern.entries = take_lists(arena, size.leaves, links, True)
    pattern.link_entry, pattern.slot = take_indices(arena, links), take_indices(arena, size.leaves)
    pattern.parent, pattern.mark = take_indices(arena, size.upper), take_indices(arena, size.upper)
    pattern.columns.start = take_indices(arena, size.upper + 2)


cdef void lay_out_columns(Arena* arena, Pattern* pattern) noexcept nogil:
    pattern.side = padded(pattern.size.tail)
    pattern.square = padded(pattern.size.fill)
    pattern.stored = pattern.square + pattern.side * pattern.side
    pattern.columns.index = take_indices(arena, pattern.size.fill)
    pattern.panel = take_doubles(arena, min(padded(pattern.size.leaves) * pattern.side, <Py_ssize_t> PANEL_SIZE))


cdef inline bint has_panel(const Pattern* pattern) noexcept nogil:
    cdef Py_ssize_t side = padded(pattern.size.upper)
    return not pattern.sparse and 0 < side <= PANEL_SIDE and padded(pattern.size.leaves) * side <= PANEL_SIZE


cdef void plan(Arena* arena, Pattern* pattern, const Rows* rows, Py_ssize_t sparse_factors) noexcept nogil:
    """Find the sizes, in memory that is linear in the rows. With `sparse_factors` 0, choose their number."""
    cdef Py_ssize_t f, k = rows.k
    cdef Sizes* size = &pattern.size
    pattern.rows, pattern.sparse = rows, 0
    pattern.first[0] = pattern.first[1] = 0
    for f in range(1, k):
        pattern.first[f + 1] = pattern.first[f] + rows.count[f]
    size.n, size.p, size.k = rows.n, rows.p, k
    size.leaves, size.upper = rows.count[0] if k else 0, pattern.first[k] + rows.p
    size.sparse_factors, size.fill = min(k, 1), 0
    lay_out_links(arena, pattern)
    link_leaves(pattern)
    if size.upper > SMALL_TAIL or sparse_factors > 1 or not has_panel(pattern):
        list_entries(pattern)
        if sparse_factors:
            size.sparse_factors = sparse_factors
        else:
            choose_sparse_factors(pattern)
        pattern.sparse = pattern.first[size.sparse_factors]
        if pattern.sparse:
            trace_columns(pattern, pattern.sparse, INFINITY, False)
            pattern.columns.start[0] = 0
            for f in range(pattern.sparse):  # each count becomes a cursor, one place on
                pattern.columns.start[f + 1], size.fill = size.fill, size.fill + pattern.columns.start[f + 1]
    size.tail = size.upper - pattern.sparse


cdef void finish_pattern(Arena* arena, Pattern* pattern) noexcept nogil:
    cdef Py_ssize_t i, e
    cdef Lists* links = &pattern.links
    lay_out_columns(arena, pattern)
    if pattern.sparse:
        trace_columns(pattern, pattern.sparse, INFINITY, True)
    if not has_panel(pattern):
        pattern.panel = NULL
        return
    fill(pattern.panel, padded(pattern.size.leaves) * pattern.side, 0)
    for i in range(pattern.size.upper):
        for e in range(links.start[i], links.start[i + 1]):
            pattern.panel[links.index[e] * pattern.side + i] = links.value[e]


cdef void link_leaves(Pattern* pattern) noexcept nogil:
    cdef const Rows* rows = pattern.rows
    cdef Lists links = pattern.links, members = pattern.members
    cdef int64_t* slot = pattern.slot
    cdef Py_ssize_t f, i, j, e, row, leaf, place, begin, used = 0, leaves = pattern.size.leaves
    cdef Py_ssize_t n_random = pattern.first[rows.k]
    cdef bint new
    for f in range(1, rows.k):
        sort_by_level(rows.level[f], rows.n, rows.count[f], (f - 1) * rows.n, members.start + pattern.first[f],
                      members.index)
    memset(slot, -1, leaves * sizeof(int64_t))
    for i in range(n_random):
        links.start[i] = begin = used
        for e in range(members.start[i], members.start[i + 1]):
            row = members.index[e]
            leaf = rows.level[0][row]
            new = slot[leaf] < begin
            place = slot[leaf] + new * (used - slot[leaf])
            links.value[used] = 0
            slot[leaf], links.index[place] = place, leaf
            links.value[place] += rows.weight[row]
            used += new
    for j in range(rows.p):
        links.start[n_random + j] = used
        for leaf in range(leaves):
            links.index[used + leaf], links.value[used + leaf] = leaf, 0
        for row in range(rows.n if leaves else 0):
            links.value[used + rows.level[0][row]] += rows.weight[row] * rows.x[j * rows.stride + row]
        used += leaves
    links.start[pattern.size.upper] = used


cdef void list_entries(Pattern* pattern) noexcept nogil:
    cdef Lists links = pattern.links, entries = pattern.entries
    cdef Py_ssize_t i, e, place, total = 0
    memset(entries.start, 0, (pattern.size.leaves + 1) * sizeof(int64_t))
    for e in range(links.start[pattern.size.upper]):
        entries.start[links.index[e] + 1] += 1
    for i in range(pattern.size.leaves):
        entries.start[i + 1], total = total, total + entries.start[i + 1]
    for i in range(pattern.size.upper):
        for e in range(links.start[i], links.start[i + 1]):
            place = pattern.link_entry[e] = entries.start[links.index[e] + 1]
            entries.start[links.index[e] + 1] += 1
            entries.index[place], entries.value[place] = i, links.value[e]


cdef void choose_sparse_factors(Pattern* pattern) noexcept nogil:
    cdef Py_ssize_t f
    cdef double before, after, allowed, cost = 0
    for f in range(1, pattern.size.k):
        before, after = pattern.size.upper - pattern.first[f], pattern.size.upper - pattern.first[f + 1]
        if before <= SMALL_TAIL:
            return
        allowed = cost + (before * before * before - after * after * after) / DENSE_GAIN
        cost = trace_columns(pattern, pattern.first[f + 1], allowed, False)
        if cost > allowed:
            return
        pattern.size.sparse_factors = f + 1


cdef double trace_columns(Pattern* pattern, Py_ssize_t sparse, double allowed, bint record) noexcept nogil:
    """Count, or record, the entries of the first `sparse` columns, and return the sum of their squared lengths.

    Row i of the factor holds what lies between i and its leaves in the elimination tree.
    The answer is infinite as soon as it passes `allowed`.
    """
    cdef int64_t* cursor = pattern.columns.start + 1
    cdef int64_t* parent = pattern.parent
    cdef Py_ssize_t i, e, j, total = 0
    cdef double cost = 0
    for i in range(pattern.size.upper):
        if i < sparse:
            parent[i], pattern.mark[i] = -1, i
            if record:
                pattern.columns.index[cursor[i]] = i
            cursor[i] = cursor[i] + 1 if record else 1
        for e in range(pattern.links.start[i], pattern.links.start[i + 1]):
            j = pattern.entries.index[pattern.entries.start[pattern.links.index[e]]]
            while j < sparse and pattern.mark[j] != i:
                pattern.mark[j] = i
                if record:
                    pattern.columns.index[cursor[j]] = i
                cursor[j] += 1
                cost, total = cost + 2 * cursor[j], total + 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if allowed < INFINITY and (cost > allowed or total > MOST_FILL):
            return INFINITY
    return cost


cdef inline const int64_t* locate(const Pattern* pattern, Py_ssize_t entry, Py_ssize_t end) noexcept nogil:
    """Where a matrix holds the pairs of one entry of a sparse column with itself and with those after it."""
    cdef const int64_t* index = pattern.columns.index
    cdef int64_t* places = pattern.mark
    cdef Py_ssize_t e, place, i = index[entry]
    if i >= pattern.sparse:
        place = tail_row(pattern, i)
        for e in range(entry, end):
            places[e - entry] = place + index[e]
    else:
        place = pattern.columns.start[i]
        for e in range(entry, end):
            while index[place] != index[e]:
                place += 1
            places[e - entry] = place
    return places


cdef inline Py_ssize_t tail_row(const Pattern* pattern, Py_ssize_t i) noexcept nogil:
    """A matrix holds the pair (i, j) of upper effects in the tail at this place plus j."""
    return pattern.square + (i - pattern.sparse) * pattern.side - pattern.sparse


cdef inline Py_ssize_t place_of(const Pattern* pattern, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Where a matrix holds the pair i <= j, which must have a place."""
    cdef Py_ssize_t place, count, half
    if i >= pattern.sparse:
        return tail_row(pattern, i) + j
    place, count = pattern.columns.start[i], pattern.columns.start[i + 1] - pattern.columns.start[i]
    while count > 1:
        half = count // 2
        place, count = place + half * (pattern.columns.index[place + half] <= j), count - half
    return place
