# The agreement model. `f.fitted` is the chance class, spread over every included cell; a class cell
# has the rest of its count to itself. `complete` says how the bound on the classes enters.

cdef double TIE = 1e-8            # a class this small a share of its cell is at the bound
cdef double LEAST_SHARE = 1e-9    # the weight of the chance class's size, against keeping the fit
cdef Py_ssize_t OPENING_SWEEPS = 3


cdef struct Classes:
    lane* agree   # 1 or 0
    lane* chance  # 1 in the included cells that are no class
    lane* caps
    lane* held    # the fit in the cells that count as chance cells, else 0


cdef Classes lay_out_classes(Arena* arena, Py_ssize_t cells) noexcept nogil:
    return Classes(take_lanes(arena, cells), take_lanes(arena, cells), take_lanes(arena, cells),
                   take_lanes(arena, cells))


def agreement_work_size(design):
    cdef Arena arena = arena_on(NULL)
    cdef Fit f
    lay_out(&f, &arena, design, 0, 0)
    lay_out_classes(&arena, f.d.n_cells)
    return arena.used


cdef mask find_chance_support(Fit* f, Classes* classes, bint constrain, mask live) noexcept nogil:
    """Start the fit, at zero wherever the chance class can vanish. Return the lanes that failed.

    Like an empty cell, a class cell loses nothing as its chance count falls, so it is treated as one.
    """
    cdef Py_ssize_t c, cells = f.d.n_cells
    cdef lane mean = checked_total(f.counts, cells) * (1.0 / cells)
    cdef mask failed
    live &= less(count_positive(f.counts, cells), count_positive(classes.chance, cells))
    for c in range(cells):
        f.fitted[c] = f.included[c] * mean
    failed = keep_to_face(f, f.fitted, live)
    if not constrain:  # if more cells vanish once the class cells are ignored, one of those must grow without end
        for c in range(cells):
            classes.held[c] = classes.chance[c] * mean
        failed |= keep_to_face(f, classes.held, live)
        for c in range(cells):
            failed |= live & less(classes.held[c], f.fitted[c] * classes.chance[c])
    return failed


cdef mask take_least_share(Fit* f, Classes* classes, mask live) noexcept nogil:
    """Among the fits of equal likelihood, move to the one with the least chance count in the class cells.

    Newton's method minimises a tiny multiple of that count, plus the squared change in the logs of the
    held cells and the squared excess over each cap. Return the lanes that failed.
    """
    cdef Py_ssize_t c, cells = f.d.n_cells
    cdef lane share, size, anchor
    cdef mask tied, moving = live
    for _ in range(200 + 2 * cells):
        if not any_lane(moving) or interrupted(f.arena):
            break
        size = splat(0)
        for c in range(cells):
            size += kept(~positive(classes.held[c]), f.fitted[c])
        size = LEAST_SHARE * inverse(size)
        for c in range(cells):
            share = kept(~positive(classes.held[c]), f.fitted[c] * size)
            anchor = where(positive(classes.held[c]), classes.held[c], f.caps[c])
            tied = positive(f.fitted[c]) & at_most(f.caps[c], f.fitted[c])
            f.weights[c] = share + ones(tied)
            f.step[c] = kept(tied, vlog(anchor * recip(f.fitted[c]))) - share
        add_margins(&f.d, f.step, f.sums)
        factor(f, PIVOT_TOL)
        reduce_sums(f)
        expand_step(f)
        moving &= ~at_most(take_step(f, moving).size, splat(TIE))
    for c in range(cells):
        f.fitted[c] = where(live & positive(classes.held[c]), classes.held[c], f.fitted[c])
    return moving


cdef void hold_cells(Fit* f, Classes* classes, double margin) noexcept nogil:
    """Hold the chance cells, and the class cells whose fit has reached `margin` times their cap."""
    cdef Py_ssize_t c
    for c in range(f.d.n_cells):
        classes.held[c] = kept(at_most(f.caps[c] * margin, f.fitted[c]), f.fitted[c])


cdef mask fit_chance_class(Fit* f, Classes* classes, bint constrain, mask live) noexcept nogil:
    """Return the lanes that failed."""
    cdef Py_ssize_t c, cells = f.d.n_cells
    cdef lane own
    cdef mask failed, sparse
    f.caps = classes.caps
    for c in range(cells):
        f.counts[c] = f.table[c] * classes.chance[c]
        own = f.table[c] if constrain else splat(INFINITY)
        f.caps[c] = kept(less(classes.chance[c], f.included[c]), own)
    failed = find_chance_support(f, classes, constrain, live)
    live &= ~failed
    for c in range(OPENING_SWEEPS):
        complete(f)
        sweep(f, splat(0), live)
    f.iterations = splat(0)
    failed |= converge(f, live)

    sparse = live & ~failed & less(count_positive(f.fitted, cells), count_positive(f.included, cells))
    if any_lane(sparse):
        hold_cells(f, classes, 1 + TIE)
        sparse &= less(rank_on(f, classes.held, sparse), rank_on(f, f.fitted, sparse))
        if any_lane(sparse):
            failed |= take_least_share(f, classes, sparse)
    hold_cells(f, classes, 1 - TIE)
    f.caps = NULL
    return failed


cdef lane agreement_variance(Fit* f, Classes* classes, lane probability, lane total) noexcept nogil:
    """The delta method. The estimate is the free agreement cells' counts less their chance counts, over the total."""
    cdef Py_ssize_t c
    cdef lane free, own = splat(0), share = inverse(total)
    for c in range(f.d.n_cells):
        free = kept(~positive(classes.held[c]), classes.agree[c]) * share
        own += free * f.table[c]
        f.step[c], f.weights[c] = free * f.fitted[c], classes.held[c] * share
    add_margins(&f.d, f.step, f.sums)
    factor(f, PIVOT_TOL)
    return vmax(splat(0), own + reduce_sums(f) - probability * probability) * share


cdef mask gather_classes(Fit* f, Classes* classes, const uint8_t[:, ::1] agree, const uint8_t[:, ::1] chance,
                         const uint8_t[:, ::1] exclude, Py_ssize_t k, Py_ssize_t n) noexcept nogil:
    """Load the masks, and return the lanes whose chance cells identify the model."""
    gather_flags(classes.agree, agree, k, n, True)
    gather_flags(classes.chance, chance, k, n, True)
    gather_flags(f.included, exclude, k, n, False)
    return equal(rank_on(f, classes.chance, first_lanes(LANES)), rank_on(f, f.included, first_lanes(LANES)))


def agreement_chunk(design, double tol, double max_iter, bint constrain, const double[:, ::1] tables,
                    const uint8_t[:, ::1] agree, const uint8_t[:, ::1] chance, const uint8_t[:, ::1] exclude,
                    double[:, ::1] fitted, double[:, ::1] by_cell, double[:, ::1] figures, int64_t[::1] iterations,
                    uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """The three masks do not overlap, and the other cells are systematic disagreement.

    The rows of `figures`: the probability, its standard error, the systematic and the chance
    probability, G2 with its df and p-value, and those three for the test against chance.
    """
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f
    lay_out(&f, &arena, design, tol, max_iter)
    cdef Py_ssize_t c, n, k = start, cells = f.d.n_cells
    cdef Classes classes = lay_out_classes(&arena, cells)
    cdef bint own_masks = max(agree.shape[0], chance.shape[0], exclude.shape[0]) > 1
    cdef lane total, agreed, systematic, rest, codes, drop, df
    cdef mask live, invalid, failed, held, edge, identified = first_lanes(0)
    cdef Goodness found, by_chance
    with nogil:
        while k < stop:
            n = min(<Py_ssize_t> LANES, stop - k)
            if k == start or own_masks:
                identified = gather_classes(&f, &classes, agree, chance, exclude, k, n)
            gather_rows(f.table, &tables[k, 0], cells, cells, n)
            invalid, total = is_nan(checked_total(f.table, cells)), splat(0)
            for c in range(cells):
                total += f.table[c] * f.included[c]
            live = first_lanes(n) & ~invalid & positive(total) & identified
            by_chance = fit_table(&f, live)
            failed = by_chance.failed | fit_chance_class(&f, &classes, constrain, live)

            agreed, systematic, rest, edge = splat(0), splat(0), splat(0), first_lanes(0)
            for c in range(cells):
                held = positive(classes.held[c])
                f.counts[c] = kept(held, f.table[c])
                f.step[c] = kept(~held, f.table[c] * f.included[c] - f.fitted[c])
                agreed += f.step[c] * classes.agree[c]
                systematic += f.step[c] * (1.0 - classes.agree[c])
                rest += f.fitted[c]
                f.step[c] = quotient(f.step[c], total)
                edge |= positive(f.included[c]) & (~positive(f.fitted[c]) | (held & ~positive(classes.chance[c])))
            scatter_rows(&by_cell[k, 0], f.step, cells, cells, n)
            agreed = quotient(agreed, total)
            store_first(&figures[0, k], agreed, n)
            store_first(&figures[1, k], vsqrt(agreement_variance(&f, &classes, agreed, total)), n)
            store_first(&figures[2, k], quotient(systematic, total), n)
            store_first(&figures[3, k], quotient(rest, total), n)

            found = goodness(&f, f.counts, classes.held, live)
            for c in range(cells):
                f.fitted[c] = where(positive(classes.held[c]), classes.held[c], f.table[c])
            scatter_rows(&fitted[k, 0], f.fitted, cells, cells, n)
            df = kept(live, by_chance.df - found.df)
            drop = kept(positive(df), vmax(splat(0), by_chance.g2 - found.g2))
            store_first(&figures[4, k], found.g2, n)
            store_first(&figures[5, k], found.df, n)
            store_first(&figures[6, k], chi2_sf(kept(live, found.g2), kept(live, found.df)), n)
            store_first(&figures[7, k], drop, n)
            store_first(&figures[8, k], df, n)
            store_first(&figures[9, k], chi2_sf(drop, df), n)
            codes = flag(flag(splat(0), edge, BOUNDARY), failed | found.failed, NOT_CONVERGED)
            codes = flag(flag(flag(codes, ~identified, SINGULAR), ~positive(total), TOO_FEW), invalid, INVALID)
            put_outcomes(&f, codes, &status[k], &iterations[k], n)
            k += n
