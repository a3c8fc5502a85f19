# Raking. Where scaling is slow, the simplex method finds one table with the wanted margins, or that
# there is none; from there the problem is a log-linear fit to that table.

cdef mask share_total(Fit* f, const int64_t[::1] offsets, const lane* wanted, lane total) noexcept nogil:
    """Set the targets, each margin scaled to `total`. Return the lanes where that hides a contradiction."""
    cdef Py_ssize_t g, label
    cdef lane own, ratio
    cdef mask apart = first_lanes(0)
    for g in range(f.d.n_margins):
        own = checked_total(wanted + offsets[g], offsets[g + 1] - offsets[g])
        apart |= less(total * f.tol, vabs(own - total))
        ratio = quotient(total, own)
        for label in range(offsets[g], offsets[g + 1]):
            f.targets[label] = wanted[label] * ratio
    return apart


cdef lane margin_gap(Fit* f, const lane* cells, const lane* wanted) noexcept nogil:
    """The largest error in a margin of `cells`; infinite if a positive target has nothing in it."""
    cdef Py_ssize_t label
    cdef lane error, gap = splat(0)
    add_margins(&f.d, cells, f.sums)
    for label in range(f.d.n_labels):
        error = where(positive(f.sums[label]), vabs(f.sums[label] - wanted[label]), splat(INFINITY))
        gap = vmax(gap, kept(~equal(f.sums[label], wanted[label]), error))
    return gap


cdef bint find_table(Fit* f, Py_ssize_t i, double total) noexcept nogil:
    """Put in lane i of `f.counts`, which is zero, a table on the fit's positive cells that is nearest the targets."""
    cdef Simplex* s = &f.faces.simplex
    cdef const double* targets = in_lane(f.targets, i)
    cdef Py_ssize_t k, c, g
    cdef double noise
    mark_cells(f, i, f.fitted, f.counts)
    state_margins(&f.d, s, f.faces.state, targets)
    list_cells(&f.d, s, f.faces.state, EMPTY)
    if not solve_equations(&f.d, s, f.arena):
        return False
    for k in range(s.n_equations):
        c = s.basic[k]
        if c >= 0:
            noise = ROUNDING * total  # what 0.1 + 0.2 - 0.3 leaves is not a count
            for g in range(f.d.n_margins):
                noise = min(noise, f.tol * targets[f.d.labels[c * f.d.n_margins + g] * LANES])
            set_lane(&f.counts[c], i, s.sides[k] if s.sides[k] > noise else 0)
    return True


cdef lane settle_support(Fit* f, lane total, mask live) noexcept nogil:
    """Zero the cells that the targets force to zero, and return the status that follows."""
    cdef Py_ssize_t i, label
    cdef lane gap, n_before = count_positive(f.fitted, f.d.n_cells)
    cdef mask infeasible, rough, failed = first_lanes(0)
    fill_lanes(f.counts, f.d.n_cells, 0)
    for i in range(LANES):
        if holds(live, i) and not (f.d.simplex and find_table(f, i, get_lane(total, i))):
            failed |= only_lane(i)
    add_margins(&f.d, f.counts, f.sums)
    gap = splat(0)
    for label in range(f.d.n_labels):
        gap = vmax(gap, vabs(f.sums[label] - f.targets[label]))
    infeasible = live & less(total * f.tol, gap)
    rough = live & less(total * ROUNDING, gap)  # within the tolerance, but only exact margins can be converged to
    for label in range(f.d.n_labels):
        f.targets[label] = where(rough, f.sums[label], f.targets[label])
    failed |= keep_to_face(f, f.fitted, live & ~infeasible & ~failed)
    gap = flag(splat(0), less(count_positive(f.fitted, f.d.n_cells), n_before), BOUNDARY)
    return flag(flag(gap, infeasible, INFEASIBLE), failed, NOT_CONVERGED)


cdef lane rake_table(Fit* f, lane total, mask live) noexcept nogil:
    """Rake `f.table` to the targets, and return the status."""
    cdef lane codes = splat(0)
    cdef mask doubtful, slow = scale(f, f.table, live)
    if not any_lane(slow):
        return codes
    doubtful, f.slack = slow, total * ROUNDING
    if f.d.n_rows:  # a two-way seed with no zero can be given any margins
        doubtful &= less(count_positive(f.table, f.d.n_cells), splat(f.d.n_cells))
    if any_lane(doubtful) and f.d.simplex:
        doubtful &= ~proves_interior(f, doubtful)
    if any_lane(doubtful):
        codes = settle_support(f, total, doubtful)
    return flag(codes, converge(f, slow & at_most(codes, splat(<double> BOUNDARY))), NOT_CONVERGED)


def rake_chunk(design, double tol, double max_iter, const int64_t[::1] offsets, const double[:, ::1] seeds,
               const int64_t[::1] seed_rows, const double[:, ::1] targets, const int64_t[::1] target_rows,
               const uint8_t[::1] contradictory, double[:, ::1] fitted, double[::1] gaps, int64_t[::1] iterations,
               uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Fit k has the seed `seed_rows[k]` and the targets `target_rows[k]`, some known to be `contradictory`."""
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f
    lay_out(&f, &arena, design, tol, max_iter)
    cdef Py_ssize_t c, i, row, n, k = start, cells = f.d.n_cells, labels = f.d.n_labels
    cdef lane* wanted = take_lanes(&arena, labels)
    cdef lane size, total, codes, gap
    cdef mask invalid, infeasible, good
    f.raking = True
    with nogil:
        while k < stop:
            n, infeasible = min(<Py_ssize_t> LANES, stop - k), first_lanes(0)
            for i in range(LANES):
                row = k + min(i, n - 1)
                put_row(f.table, i, &seeds[seed_rows[row], 0], cells)
                put_row(wanted, i, &targets[target_rows[row], 0], labels)
                if contradictory[target_rows[row]]:
                    infeasible |= only_lane(i)
            size, total = checked_total(f.table, cells), checked_total(wanted, f.d.n_first)
            invalid = is_nan(size) | is_nan(checked_total(wanted, labels))
            size = inverse(size)
            for c in range(cells):
                f.table[c] *= size
            infeasible |= share_total(&f, offsets, wanted, total)
            codes = rake_table(&f, total, first_lanes(n) & ~invalid & ~infeasible)

            gap = margin_gap(&f, f.fitted, wanted)
            good = at_most(codes, splat(<double> BOUNDARY))
            infeasible |= good & ~is_finite(gap)
            # The totals, the table that stood in for the targets and the iteration may each be off by tol.
            codes = flag(codes, good & less(total * (3 * tol), gap), NOT_CONVERGED)
            scatter_rows(&fitted[k, 0], f.fitted, cells, cells, n)
            store_first(&gaps[k], gap * inverse(total), n)
            put_outcomes(&f, flag(flag(codes, infeasible, INFEASIBLE), invalid, INVALID), &status[k], &iterations[k], n)
            k += n


def rake_work_size(design):
    cdef Arena arena = arena_on(NULL)
    cdef Fit f
    lay_out(&f, &arena, design, 0, 0)
    take_lanes(&arena, f.d.n_labels)
    return arena.used
