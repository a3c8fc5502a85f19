# The joint maximum likelihood, by a primal-dual interior-point method.
#
# With a multiplier for each disagreement of each margin, a cell's `price` is 1 plus the multipliers
# of its margin cells, and at the maximum mean * price = count. An empty cell thus has a mean of 0 or
# a price of 0. It is given a small count, the `barrier`, which then shrinks; where the maximum is
# not unique, this leads to its centre.
#
# A margin cell that is 0 in its occasion's own fit can stay 0 here: its share could move to that
# occasion's diagonal and change neither the likelihood nor another margin. The other cells are
# positive at any maximum, so the parameters stay finite.

cdef double FIRST_BARRIER = 0.1, LAST_BARRIER = 1e-9, SHRINK = 0.02
cdef double CENTRED = 0.5        # a relative step this small lets the barrier shrink
cdef double RIDGE = 1e-13        # keeps pivots positive where multipliers are not unique
cdef double FEASIBLE = 1e-8
cdef Py_ssize_t POLISH_STEPS = 12


cdef struct Joint:
    const Arena* arena
    double tol, barrier, unit
    Py_ssize_t max_iter, iterations
    Py_ssize_t n_live, n, p, n_occasions  # cells, multipliers, parameters
    bint at_maximum      # the last step met no upward curvature
    int64_t* slot_of     # a margin cell's multiplier; `n` for an agreement, and -1 for a cell that stays 0
    int64_t* cell        # each live cell's place in the table...
    int32_t* slots       # ...and its multipliers
    double* count
    double* mean
    double* price
    double* mean_step
    double* price_step
    double* margin       # the model's value for each multiplier's cell
    double* weights      # p x n: the derivative of its log
    double* multiplier
    double* gap
    double* normal       # (n + 1) x (n + 1) while it is summed, then n x n
    double* whitened     # p x n
    double* curvature    # p x p
    double* factor
    double* vectors
    double* values
    double* scale
    double* slope
    double* step


cdef void lay_out_joint(Joint* f, Arena* arena, const Margins* m) noexcept nogil:
    cdef Py_ssize_t n = m.n + 1, p = m.n_occasions * m.width, cells = m.n_cells
    f.arena, f.n_occasions = arena, m.n_occasions
    f.slot_of, f.cell = take_indices(arena, n), take_indices(arena, cells)
    f.slots = <int32_t*> take(arena, cells * m.n_occasions, sizeof(int32_t))
    f.count, f.mean, f.price = take_doubles(arena, cells), take_doubles(arena, cells), take_doubles(arena, cells)
    f.mean_step, f.price_step = take_doubles(arena, cells), take_doubles(arena, cells)
    f.margin, f.multiplier, f.gap = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    f.normal, f.weights, f.whitened = take_doubles(arena, n * n), take_doubles(arena, p * n), take_doubles(arena, p * n)
    f.curvature, f.factor = take_doubles(arena, p * p), take_doubles(arena, p * p)
    f.vectors, f.values, f.scale = take_doubles(arena, p * p), take_doubles(arena, p), take_doubles(arena, p)
    f.slope, f.step = take_doubles(arena, p), take_doubles(arena, p)


cdef void set_model(Joint* f, const Margins* m, const double* margins, double total) noexcept nogil:
    cdef Py_ssize_t i, t, b, at
    f.n = f.p = 0
    for i in range(m.n):
        f.slot_of[i] = f.n if is_disagreement(m, i) and margins[i] > 0 else -1
        f.n += f.slot_of[i] >= 0
    fill(f.multiplier, f.n, 0)
    fill(f.margin, f.n, 1)
    for t in range(m.n_occasions):
        for b in range(m.rank[t]):
            fill(f.weights + f.p * f.n, f.n, 0)
            for i in range(t * m.n_pairs, (t + 1) * m.n_pairs):
                at = f.slot_of[i]
                if at >= 0:
                    f.weights[f.p * f.n + at] = m.weights[i * m.width + b]
                    if m.weights[i * m.width + b] != 0:
                        f.margin[at] *= (margins[m.basis[t * m.width + b]] / total) ** m.weights[i * m.width + b]
            f.p += 1
    for i in range(m.n):
        if not is_disagreement(m, i):
            f.slot_of[i] = f.n


cdef Py_ssize_t set_cells(Joint* f, Margins* m, const double* table, double total) noexcept nogil:
    """List the cells that may be positive, in shares of the total, and count the empty ones among them."""
    cdef Py_ssize_t c, t, n_empty = 0
    cdef bint live
    f.n_live, f.unit = 0, 1
    first_cell(m)
    for c in range(m.n_cells):
        live = True
        for t in range(m.n_occasions):
            f.slots[f.n_live * m.n_occasions + t] = <int32_t> f.slot_of[m.place[t]]
            live &= f.slot_of[m.place[t]] >= 0
        if live:
            f.cell[f.n_live], f.count[f.n_live], f.price[f.n_live] = c, table[c] / total, 1
            n_empty += table[c] == 0
            f.unit = min(f.unit, table[c] / total) if table[c] > 0 else f.unit
            f.n_live += 1
        next_cell(m)
    f.barrier = min(FIRST_BARRIER * f.unit, 1.0 / n_empty) if n_empty else 0
    for c in range(f.n_live):
        f.mean[c] = max(f.count[c], f.barrier)
    for c in range(f.n):
        f.unit = min(f.unit, f.margin[c])
    return n_empty


cdef inline double aim(const Joint* f, Py_ssize_t c) noexcept nogil:
    return f.count[c] if f.count[c] > 0 else f.barrier


cdef void sum_cells(Joint* f) noexcept nogil:
    """How the margins answer to their multipliers, factored, and how far they are from the model."""
    cdef Py_ssize_t c, t, u, i, j, n = f.n
    cdef const int32_t* slots
    cdef double per_price, give
    fill(f.normal, (n + 1) * (n + 1), 0)
    fill(f.gap, n + 1, 0)
    for c in range(f.n_live):
        slots, per_price = f.slots + c * f.n_occasions, 1 / f.price[c]
        give = f.mean[c] * per_price
        for t in range(f.n_occasions):
            f.gap[slots[t]] += aim(f, c) * per_price
            for u in range(t + 1):
                f.normal[slots[t] * (n + 1) + slots[u]] += give
    for i in range(n):
        for j in range(i + 1):
            f.normal[i * n + j] = f.normal[i * (n + 1) + j]
        f.normal[i * n + i] *= 1 + RIDGE
        f.gap[i] -= f.margin[i]
    cholesky(f.normal, n, 0)
    solve_lower(f.normal, n, f.gap)


cdef void profile(Joint* f) noexcept nogil:
    """The slope and curvature of the likelihood in the parameters, with the cells maximised out."""
    cdef Py_ssize_t a, b, i, n = f.n, p = f.p
    cdef double* row
    for a in range(p):
        row = f.whitened + a * n
        for i in range(n):
            row[i] = f.weights[a * n + i] * f.margin[i] * f.multiplier[i]
        f.slope[a] = total_of(row, n)
        for b in range(a + 1):
            f.curvature[a * p + b] = -dot(row, f.weights + b * n, n)
        for i in range(n):
            row[i] = f.weights[a * n + i] * f.margin[i]
        solve_lower(f.normal, n, row)
        f.slope[a] += dot(row, f.gap, n)
        f.scale[a] = dot(row, row, n) + fabs(f.curvature[a * p + a])
        for b in range(a + 1):
            f.curvature[a * p + b] += dot(row, f.whitened + b * n, n)
        f.curvature[a * p + a] += RIDGE * f.scale[a]


cdef void parameter_step(Joint* f) noexcept nogil:
    """Newton's step; where the likelihood curves upward, a step that also leaves a saddle."""
    cdef Py_ssize_t a, b, p = f.p
    cdef double* vector
    cdef double length, longest
    copy(f.factor, f.curvature, p * p)
    copy(f.step, f.slope, p)
    f.at_maximum = True
    if cholesky(f.factor, p, 0) == p:
        cholesky_solve(f.factor, p, f.step)
        return
    for a in range(p):
        f.scale[a] = 1 / sqrt(f.scale[a])
        for b in range(a + 1):
            f.factor[a * p + b] = f.factor[b * p + a] = f.curvature[a * p + b] * f.scale[a] * f.scale[b]
    symmetric_eigen(f.factor, p, f.values, f.vectors)
    fill(f.step, p, 0)
    for a in range(p):
        vector, longest = f.vectors + a * p, 0
        for b in range(p):
            vector[b] *= f.scale[b]
            longest = max(longest, fabs(vector[b]))
        length = dot(vector, f.slope, p) / max(fabs(f.values[a]), 100 * RIDGE)
        if f.values[a] < -1e4 * RIDGE:
            length, f.at_maximum = copysign(max(fabs(length), 0.05 / longest), length), False
        for b in range(p):
            f.step[b] += length * vector[b]


cdef double newton_step(Joint* f) noexcept nogil:
    """Take a step that keeps means and prices positive, and give the relative size of the whole step."""
    cdef Py_ssize_t a, i, c, t, n = f.n
    cdef double change, size = 0, mean_fall = 0, price_fall = 0, share = 1, length
    cdef double* log_step = f.normal  # once the factor has served
    sum_cells(f)
    profile(f)
    parameter_step(f)
    for a in range(f.p):
        size = max(size, fabs(f.step[a]))
    if size > 1:
        share = 1 / size
    for a in range(f.p):
        f.step[a] *= share
        for i in range(n):
            f.gap[i] -= f.whitened[a * n + i] * f.step[a]
    solve_upper(f.normal, n, f.gap)
    f.gap[n] = 0
    for c in range(f.n_live):
        change = 0
        for t in range(f.n_occasions):
            change += f.gap[f.slots[c * f.n_occasions + t]]
        f.price_step[c] = change / f.price[c]
        f.mean_step[c] = aim(f, c) / (f.price[c] * f.mean[c]) - 1 - f.price_step[c]
        mean_fall, price_fall = max(mean_fall, -f.mean_step[c]), max(price_fall, -f.price_step[c])
        size = max(size, fabs(f.mean_step[c]), fabs(f.price_step[c]))
    length = min(1.0, 0.99 / max(mean_fall, price_fall, 0.5))
    for c in range(f.n_live):
        f.mean[c] += f.mean[c] * length * f.mean_step[c]
        f.price[c] += f.price[c] * length * f.price_step[c]
    fill(log_step, n, 0)
    for a in range(f.p):
        for i in range(n):
            log_step[i] += f.weights[a * n + i] * f.step[a]
    for i in range(n):
        f.multiplier[i] += length * f.gap[i]
        f.margin[i] *= exp(length * log_step[i])
    return size


cdef bint is_feasible(Joint* f) noexcept nogil:
    """Do the cells add up to the model's margins, and to the total?"""
    cdef Py_ssize_t c, t, i
    cdef double slack = max(FEASIBLE, f.tol)
    fill(f.gap, f.n + 1, 0)
    for c in range(f.n_live):
        for t in range(f.n_occasions):
            f.gap[f.slots[c * f.n_occasions + t]] += f.mean[c]
    for i in range(f.n):
        if not fabs(f.gap[i] - f.margin[i]) <= slack * f.margin[i]:
            return False
    return fabs(total_of(f.mean, f.n_live) - 1) <= slack + f.n_live * f.barrier


cdef bint converge(Joint* f, Py_ssize_t most_steps, bint fully) noexcept nogil:
    """Iterate at one barrier. What a step leaves is about the square of its size."""
    cdef double size
    while most_steps and f.iterations < f.max_iter and not interrupted(f.arena):
        f.iterations, most_steps = f.iterations + 1, most_steps - 1
        size = newton_step(f)
        if f.at_maximum and (size * size <= f.tol and is_feasible(f) if fully else size <= CENTRED):
            return True
    return False


cdef void drop_priced_out(Joint* f) noexcept nogil:
    """Remove the empty cells whose means, not their prices, go to 0 with the barrier."""
    cdef Py_ssize_t c, t, kept = 0
    for c in range(f.n_live):
        if f.count[c] > 0 or f.mean[c] > 100 * f.unit * f.price[c]:
            f.cell[kept], f.count[kept], f.mean[kept], f.price[kept] = f.cell[c], f.count[c], f.mean[c], f.price[c]
            for t in range(f.n_occasions):
                f.slots[kept * f.n_occasions + t] = f.slots[c * f.n_occasions + t]
            kept += 1
    f.n_live = kept


cdef void write_fit(const Joint* f, const Margins* m, double total, double* fitted) noexcept nogil:
    cdef Py_ssize_t c
    cdef double scale = total / total_of(f.mean, f.n_live)
    fill(fitted, m.n_cells, 0)
    for c in range(f.n_live):
        if f.count[c] > 0 or f.price[c] < 0.01:
            fitted[f.cell[c]] = f.mean[c] * scale


cdef Status fit_joint(Joint* f, Margins* m, const double* table, double* margins, double* fitted,
                      double* g2) noexcept nogil:
    cdef Py_ssize_t c, n_empty
    cdef double total = total_of(table, m.n_cells)
    cdef Status status = OK
    find_bases(m, margins)
    set_model(f, m, margins, total)
    n_empty, f.iterations = set_cells(f, m, table, total), 0
    while f.barrier > LAST_BARRIER * f.unit:
        if not converge(f, f.max_iter, False):
            return NOT_CONVERGED
        f.barrier = max(SHRINK * f.barrier, LAST_BARRIER * f.unit)
    if not converge(f, f.max_iter, True):
        return NOT_CONVERGED
    write_fit(f, m, total, fitted)
    if n_empty:  # a cell whose mean and price both vanish does so only as the root of the barrier
        drop_priced_out(f)
        if converge(f, POLISH_STEPS, True):
            write_fit(f, m, total, fitted)
    sum_margins(m, fitted, margins)
    g2[0] = 0
    for c in range(m.n_cells):
        g2[0] += 2 * (fitted[c] - table[c] + (table[c] * log(table[c] / fitted[c]) if table[c] > 0 else 0))
        status = BOUNDARY if fitted[c] == 0 else status
    g2[0] = max(g2[0], 0.0)
    return status
