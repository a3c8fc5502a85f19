# Iterative proportional fitting. A "miss" is the largest relative error of a margin.

# On the boundary the margins' errors shrink no faster than the vanishing cells, so a fit whose errors
# are this far below its least cell is not on its way there.
cdef double CLEARANCE = 1e-4


cdef void add_margins(const Design* d, const lane* cells, lane* sums) noexcept nogil:
    cdef Py_ssize_t label, k
    cdef const int32_t* starts = d.starts
    cdef const int32_t* members = d.members
    cdef lane total
    for label in range(d.n_labels):
        total = splat(0)
        for k in range(starts[label], starts[label + 1]):
            total += cells[members[k]]
        sums[label] = total


cdef inline lane quotient(lane top, lane bottom) noexcept nogil:
    """top / bottom, corrected so that a whole answer is exact; 0 where bottom is 0."""
    cdef lane r = inverse(bottom), q = top * r
    return q + (top - q * bottom) * r


cdef lane sweep(Fit* f, lane slack, mask live) noexcept nogil:
    """Scale the cells to each label's target in turn, and return the miss among the errors above `slack`."""
    cdef Py_ssize_t label, k, begin, end, n_plain = f.d.n_labels if f.d.tied == 1 else f.d.n_first
    cdef const int32_t* members = f.d.members
    cdef lane* fitted = f.fitted
    cdef lane total, ratio, miss = splat(0)
    for label in range(f.d.n_labels):
        begin, end = f.d.starts[label], f.d.starts[label + 1]
        total = splat(0)
        for k in range(begin, end):
            total += fitted[members[k]]
        ratio = where(live & positive(total + f.targets[label]), quotient(f.targets[label], total), splat(1))
        miss = vmax(miss, kept(less(slack, vabs(total - f.targets[label])), vabs(ratio - 1.0)))
        if label >= n_plain:  # a cell may hold the label once per axis
            ratio = vsqrt(ratio) if f.d.tied == 2 else vexp(vlog(ratio) * (1.0 / f.d.tied))
        for k in range(begin, end):
            fitted[members[k]] *= ratio
    return miss


cdef inline mask keeps_scaling(Fit* f, mask live, lane miss, lane* last, Py_ssize_t n_sweeps) noexcept nogil:
    """Count a sweep. A lane leaves when it has converged, or when Newton's method would be quicker."""
    cdef mask moving = live & less(splat(f.tol), miss)
    f.iterations += ones(moving)
    if n_sweeps > 3:
        moving &= at_most(miss, last[0] * f.d.slow)
    last[0] = where(live, miss, last[0])
    if n_sweeps > (f.max_iter / 2 if f.d.slow < 1 else f.max_iter) or interrupted(f.arena):
        return first_lanes(0)
    return moving


cdef void start_tied(Fit* f) noexcept nogil:
    """Scale to all labels at once, which is the answer for a complete table."""
    cdef Py_ssize_t c, g, label
    cdef lane mean
    add_margins(&f.d, f.fitted, f.sums)
    mean = quotient(f.targets[0], f.sums[0])
    for label in range(1, f.d.n_labels):
        f.effects[label] = quotient(f.targets[label], f.sums[label] * mean)
    f.effects[0] = mean
    for c in range(f.d.n_cells):
        for g in range(f.d.n_margins):
            f.fitted[c] *= f.effects[f.d.labels[c * f.d.n_margins + g]]


cdef lane scale_cells(Fit* f, const lane* seed, mask live) noexcept nogil:
    cdef Py_ssize_t c, n_sweeps = 0
    cdef lane miss = splat(1)
    for c in range(f.d.n_cells):
        f.fitted[c] = seed[c]
    if f.d.tied > 1:
        start_tied(f)
    while any_lane(live):
        n_sweeps += 1
        live = keeps_scaling(f, live, sweep(f, splat(0), live), &miss, n_sweeps)
    return miss


cdef inline lane scale_side(const lane* seed, Py_ssize_t n, Py_ssize_t along, Py_ssize_t n_other, Py_ssize_t across,
                            lane* own, const lane* other, const lane* targets, const lane* shares,
                            mask live) noexcept nogil:
    """Refit the factors of the rows, or of the columns. With `shares`, 1 / targets, return the miss."""
    cdef Py_ssize_t i, j
    cdef lane total, miss = splat(0)
    for i in range(n):
        total = seed[i * along] * other[0]
        for j in range(1, n_other):
            total += seed[i * along + j * across] * other[j]
        if shares:
            miss = vmax(miss, vabs(own[i] * total - targets[i]) * shares[i])
        own[i] = where(live, targets[i] * inverse(total), own[i])
    return miss


cdef inline lane sweep_grid(Fit* f, const lane* seed, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t row,
                            Py_ssize_t column, mask live) noexcept nogil:
    cdef lane* factors = f.effects
    cdef const lane* targets = f.targets
    cdef lane miss = scale_side(seed, n_rows, n_columns, n_columns, 1, factors + row, factors + column,
                                targets + row, f.sums + row, live)
    scale_side(seed, n_columns, 1, n_rows, n_columns, factors + column, factors + row, targets + column, NULL, live)
    return miss


cdef lane scale_grid(Fit* f, const lane* seed, mask live) noexcept nogil:
    """The rows and columns of a two-way table: keep a factor for each, and write the cells once."""
    cdef Py_ssize_t i, j, n_sweeps = 0, n_rows = f.d.n_rows, n_columns = f.d.n_columns
    cdef Py_ssize_t row = 0 if n_rows >= n_columns else n_columns, column = n_rows if row == 0 else 0
    cdef Py_ssize_t side = n_rows if n_rows == n_columns else 0
    cdef lane* fitted = f.fitted
    cdef const lane* factors = f.effects
    cdef lane found, miss = splat(1), share = inverse(checked_total(f.targets + column, n_columns))
    for i in range(n_rows):
        f.effects[row + i], f.sums[row + i] = splat(0), inverse(f.targets[row + i])
    for j in range(n_columns):
        f.effects[column + j] = splat(1) if f.raking else f.targets[column + j] * share
    while any_lane(live):
        n_sweeps += 1
        if side == 3:  # with constants the loops unroll
            found = sweep_grid(f, seed, 3, 3, 0, 3, live)
        elif side == 4:
            found = sweep_grid(f, seed, 4, 4, 0, 4, live)
        elif side == 5:
            found = sweep_grid(f, seed, 5, 5, 0, 5, live)
        elif side == 6:
            found = sweep_grid(f, seed, 6, 6, 0, 6, live)
        else:
            found = sweep_grid(f, seed, n_rows, n_columns, row, column, live)
        live = keeps_scaling(f, live, found, &miss, n_sweeps)
    for i in range(n_rows):
        for j in range(n_columns):
            fitted[i * n_columns + j] = seed[i * n_columns + j] * factors[row + i] * factors[column + j]
    return miss


cdef mask scale(Fit* f, const lane* seed, mask live) noexcept nogil:
    """Scale `seed` towards the targets, and return the lanes that are not yet known to have arrived."""
    cdef Py_ssize_t k
    cdef lane miss, least, most = splat(0)
    f.iterations = splat(0)
    miss = scale_grid(f, seed, live) if f.d.n_rows else scale_cells(f, seed, live)
    least = least_positive(f.fitted, f.d.n_cells)
    for k in range(f.d.n_labels):
        most = vmax(most, f.targets[k])
    return live & ~(at_most(miss, splat(f.tol)) & at_most(miss * most, least * CLEARANCE))
