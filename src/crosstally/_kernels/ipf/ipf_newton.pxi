# Newton's method on the labels' effects. The information is X' W X, where X has a row per cell and a
# column per independent label. No cell has two labels of the first margin, so that block is diagonal
# and is eliminated as the matrix is formed; the remaining labels are the "slots".

cdef double RANK_TOL = 1e-9      # of a pivot, where the weights are 0 and 1
cdef double PIVOT_TOL = 1e-14    # where they are fitted counts
cdef double ROUNDING = 1e-14     # a relative error in a margin that no step can mend
cdef double POLISHING_STEPS = 12  # after the margins are met; a step that is not small by then is rounding
cdef double DEEPEST_FALL = 20    # of log(fitted) in one step
cdef double PAST_CAP = 1e-6      # a step stops this far past a cap, so that the next one feels it
cdef Py_ssize_t FEW_SLOTS = 16   # up to here, factoring all lanes is quicker than a graph for each


cdef struct Move:
    lane size    # the largest change in log(fitted) that the full step would make
    mask capped  # the step stopped at a cap


cdef inline Py_ssize_t list_slots(const Design* d, Py_ssize_t c, int32_t* slots) noexcept nogil:
    cdef Py_ssize_t g, n = 0
    for g in range(1, d.n_margins):
        slots[n] = d.places[d.labels[c * d.n_margins + g]] - d.n_first
        n += slots[n] >= 0
    return n


cdef lane add_group(Fit* f, const Design* d, Py_ssize_t label) noexcept nogil:
    """Add to the matrix the cells of one label of the first margin, centred. Return their weight."""
    cdef Py_ssize_t k, a, b, i, j, n, n_touched = 0, q = d.n_slots
    cdef lane* matrix = f.matrix
    cdef lane* sums = f.reduced
    cdef int32_t* slots = f.slots
    cdef int32_t* touched = f.touched
    cdef lane weight, total = splat(0)
    for k in range(d.starts[label], d.starts[label + 1]):
        weight = f.weights[d.members[k]]
        total += weight
        n = list_slots(d, d.members[k], slots)
        for a in range(n):
            i = slots[a]
            if f.seen[i] != label:
                f.seen[i], touched[n_touched], sums[i] = label, i, splat(0)
                n_touched += 1
            sums[i] += weight
            for b in range(n):
                if slots[b] <= i:
                    matrix[i * q + slots[b]] += weight
    f.first[label] = inverse(total)
    for a in range(n_touched):
        i = touched[a]
        f.sizes[i] += sums[i]
        weight = sums[i] * f.first[label]
        for b in range(a + 1):
            j = touched[b]
            matrix[max(i, j) * q + min(i, j)] -= weight * sums[j]
    return total


cdef lane factor(Fit* f, double tol) noexcept nogil:
    """Form and factor the information at `f.weights`, and return its rank."""
    cdef Design d = f.d
    cdef Py_ssize_t i, q = d.n_slots
    cdef lane rank = splat(0)
    for i in range(q):
        fill_lanes(f.matrix + i * q, i + 1, 0)
        f.seen[i], f.sizes[i] = -1, splat(0)
    for i in range(d.n_first):
        rank += ones(positive(add_group(f, &d, i)))
    for i in range(q):  # the elimination may have left nothing but rounding
        f.matrix[i * q + i] = kept(less(f.sizes[i] * tol, f.matrix[i * q + i]), f.matrix[i * q + i])
    return rank + lanes_cholesky(f.matrix, q, tol)


cdef lane reduce_sums(Fit* f) noexcept nogil:
    """The first half of solving for the right side b = `f.sums`. Return b' H^-1 b."""
    cdef Design d = f.d
    cdef Py_ssize_t label, k, c
    cdef lane rest, form = splat(0)
    for label in range(d.n_first):
        f.effects[label] = f.sums[label] * f.first[label]
        form += f.effects[label] * f.sums[label]
    for label in range(d.n_first, d.n_labels):
        if d.places[label] >= 0:
            rest = f.sums[label]
            for k in range(d.starts[label], d.starts[label + 1]):
                c = d.members[k]
                rest -= f.weights[c] * f.effects[d.labels[c * d.n_margins]]
            f.reduced[d.places[label] - d.n_first] = rest
    lanes_solve_lower(f.matrix, d.n_slots, f.reduced)
    return form + lanes_dot(f.reduced, f.reduced, d.n_slots)


cdef void expand_step(Fit* f) noexcept nogil:
    """The second half: the solution by label in `f.effects`, and by cell in `f.step`."""
    cdef Design d = f.d
    cdef Py_ssize_t label, k, c, g
    cdef lane* effects = f.effects
    cdef lane* step = f.step
    cdef lane change, total
    lanes_solve_upper(f.matrix, d.n_slots, f.reduced)
    for label in range(d.n_first, d.n_labels):
        effects[label] = f.reduced[d.places[label] - d.n_first] if d.places[label] >= 0 else splat(0)
    for label in range(d.n_first):
        total = splat(0)
        for k in range(d.starts[label], d.starts[label + 1]):
            c, change = d.members[k], splat(0)
            for g in range(1, d.n_margins):
                change += effects[d.labels[c * d.n_margins + g]]
            step[c] = change
            total += f.weights[c] * change
        effects[label] -= total * f.first[label]
    for c in range(d.n_cells):
        step[c] += effects[d.labels[c * d.n_margins]]


cdef lane rank_on(Fit* f, const lane* cells, mask live) noexcept nogil:
    """The rank of the design on the positive `cells`. `f.weights` is lost."""
    cdef Py_ssize_t c, i
    cdef lane rank = splat(0)
    if f.d.graph and f.d.n_slots > FEW_SLOTS:
        for i in range(LANES):
            if holds(live, i):
                mark_cells(f, i, cells, cells)
                set_lane(&rank, i, join_filled(&f.d, &f.faces.graph, f.faces.state))
        return rank
    for c in range(f.d.n_cells):
        f.weights[c] = ones(positive(cells[c]))
    return factor(f, RANK_TOL)


cdef bint mark_cells(Fit* f, Py_ssize_t i, const lane* possible, const lane* counts) noexcept nogil:
    """Set the cells' states from lane i, and say whether any is EMPTY."""
    cdef Py_ssize_t c
    cdef uint8_t* states = f.faces.state
    cdef uint8_t state, seen = 0
    for c in range(f.d.n_cells):
        state = (in_lane(possible, i)[c * LANES] > 0) << (in_lane(counts, i)[c * LANES] > 0)
        states[c] = state
        seen |= state
    return seen & EMPTY


cdef mask keep_to_face(Fit* f, lane* cells, mask live) noexcept nogil:
    """Zero those positive `cells` that the margins of `f.counts` force to zero. Return the lanes that failed."""
    cdef Py_ssize_t c, i
    cdef mask failed = first_lanes(0)
    for i in range(LANES):
        if holds(live, i) and mark_cells(f, i, cells, f.counts):
            if not cut_to_face(&f.d, &f.faces, f.arena):
                failed |= only_lane(i)
            for c in range(f.d.n_cells):
                in_lane(cells, i)[c * LANES] *= f.faces.state[c] != ABSENT
    return failed


cdef void complete(Fit* f) noexcept nogil:
    """Set the targets when some cells are classes of their own.

    Such a cell counts as whatever is fitted to it, up to its cap, and past the cap as an ordinary cell
    with that count. The likelihood stays concave. Ordinary cells have a cap of 0.
    """
    cdef Py_ssize_t c
    for c in range(f.d.n_cells):
        f.step[c] = f.counts[c] + vmin(f.caps[c], f.fitted[c])
    add_margins(&f.d, f.step, f.targets)


cdef lane room_under_caps(Fit* f) noexcept nogil:
    """The length of step that takes the first cell past its cap."""
    cdef Py_ssize_t c
    cdef lane rise, room = splat(INFINITY)
    cdef mask nearing
    for c in range(f.d.n_cells):
        nearing = less(f.fitted[c], f.caps[c]) & positive(f.step[c])
        if any_lane(nearing):
            rise = vlog(f.caps[c] * recip(f.fitted[c])) + PAST_CAP
            room = where(nearing, vmin(rise * recip(f.step[c]), room), room)
    return room


cdef Move take_step(Fit* f, mask live) noexcept nogil:
    """Move the fit as far along `f.step` as is sure to improve it."""
    cdef Py_ssize_t c
    cdef lane length, room, rise = splat(0), fall = splat(0)
    cdef Move move
    for c in range(f.d.n_cells):
        f.step[c] = kept(live & positive(f.fitted[c]), f.step[c])
        rise, fall = vmax(rise, f.step[c]), vmax(fall, -f.step[c])
    # The curvature grows by at most exp(length * rise); this length is the best under that bound.
    length = where(less(rise, splat(0.5)), splat(1), vlog(1.0 + rise) * recip(rise))
    length = where(less(splat(DEEPEST_FALL), length * fall), DEEPEST_FALL * recip(fall), length)
    room = room_under_caps(f) if f.caps else length
    move.size, move.capped, length = vmax(rise, fall), less(room, length), vmin(room, length)
    for c in range(f.d.n_cells):
        f.fitted[c] = where(live, f.fitted[c] * vexp(length * f.step[c]), f.fitted[c])
    return move


cdef void add_residuals(Fit* f, const lane* cells) noexcept nogil:
    """The independent labels' sums, with what each addition rounds away.

    The dependent labels take up any inconsistency among these, and may be far smaller than the terms.
    """
    cdef Py_ssize_t label, k
    cdef const int32_t* members = f.d.members
    cdef lane total, lost, before, added
    for label in range(f.d.n_labels):
        if f.d.places[label] >= 0:
            total, lost = f.targets[label] if f.raking else splat(0), splat(0)
            for k in range(f.d.starts[label], f.d.starts[label + 1]):
                before = total
                total = before + cells[members[k]]
                added = total - before
                lost += (before - (total - added)) + (cells[members[k]] - added)
            f.sums[label] = total + lost


cdef void find_step(Fit* f) noexcept nogil:
    """Put Newton's step in `f.step`."""
    cdef Py_ssize_t c
    cdef lane wanted
    for c in range(f.d.n_cells):
        wanted, f.weights[c] = splat(0) if f.raking else f.counts[c], f.fitted[c]
        if f.caps:
            wanted += vmin(f.caps[c], f.fitted[c])
            f.weights[c] = kept(at_most(f.caps[c], f.fitted[c]), f.fitted[c])
        f.step[c] = wanted - f.fitted[c]
    add_residuals(f, f.step)
    factor(f, PIVOT_TOL)
    reduce_sums(f)
    expand_step(f)


cdef mask proves_interior(Fit* f, mask live) noexcept nogil:
    """Take a Newton step in the lanes where it shows that no further cell is zero, and return them.

    fitted * (1 + step) has the wanted margins, so it shows that if it is clear of zero.
    """
    cdef Py_ssize_t k
    cdef lane error, clearance = least_positive(f.fitted, f.d.n_cells) * CLEARANCE
    find_step(f)
    for k in range(f.d.n_cells):
        live &= ~positive(f.fitted[k]) | less(splat(-0.99), f.step[k])
        f.weights[k] = f.fitted[k] * (1.0 + f.step[k])
    add_margins(&f.d, f.weights, f.sums)
    for k in range(f.d.n_labels):
        error = vabs(f.sums[k] - f.targets[k])
        live &= at_most(error, f.targets[k] * (100 * ROUNDING)) & at_most(error + f.targets[k] * ROUNDING, clearance)
    take_step(f, live)
    return live


cdef mask converge(Fit* f, mask live) noexcept nogil:
    """Finish fits whose maximum is positive wherever they now are. Return the lanes that failed.

    A sweep follows each step: it checks the margins, and mends any too small for the matrix to see.
    Margins can be met while a cell far below them is still wrong, so the step must be small too.
    """
    cdef lane n_met = splat(0)
    cdef mask met, failed = first_lanes(0)
    cdef Move move
    move.size, move.capped = splat(0), first_lanes(0)
    while any_lane(live):
        if interrupted(f.arena):
            return failed | live
        if f.d.newton:
            find_step(f)
            move = take_step(f, live)
        if f.caps:
            complete(f)
        # A sweep could take a cell back under the cap that it has just passed, again and again.
        met = ~move.capped & at_most(sweep(f, f.slack, live & ~move.capped), splat(f.tol))
        n_met += ones(met)
        live &= ~(met & (at_most(move.size, splat(sqrt(f.tol))) | less(splat(POLISHING_STEPS), n_met)))
        f.iterations += ones(live)
        failed |= live & less(splat(f.max_iter), f.iterations)
        live &= ~failed
    return failed
