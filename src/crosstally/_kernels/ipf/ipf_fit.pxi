# Whole log-linear fits, and their statistics.

cdef struct Goodness:
    lane g2, x2, df
    lane n_positive  # cells with a positive fit
    mask failed


cdef Goodness goodness(Fit* f, const lane* counts, lane* fitted, mask live) noexcept nogil:
    """Judge a fit, in which cells that play no part are 0 in both arrays."""
    cdef Py_ssize_t c, n = f.d.n_cells
    cdef lane gap, excess, ratio, rank = splat(f.known_rank), g2 = splat(0), x2 = splat(0), n_positive = splat(0)
    cdef mask counted, exact
    cdef Goodness found
    for c in range(n):
        prefetch(f.upcoming[0], c * sizeof(lane))
        prefetch(f.upcoming[1], c * sizeof(lane))
        prefetch(f.upcoming[2], c * sizeof(lane) // 2)
        counted = positive(counts[c] + fitted[c])
        if not any_lane(counted):
            continue
        gap = counts[c] - fitted[c]
        excess = kept(counted, gap * recip(fitted[c]))
        ratio = vmax(1.0 + excess, splat(1e-300))
        x2 += gap * excess
        # x log(x / m) - (x - m). The last term returns what rounding the ratio lost, which large counts magnify.
        g2 += (counts[c] * vlog(ratio) - gap) + fitted[c] * (excess - (ratio - 1.0))
        n_positive += ones(counted)
    if any_lane(live & ~equal(n_positive, splat(f.known_cells))):
        rank = rank_on(f, fitted, live)
    exact = equal(n_positive, rank)
    if any_lane(exact):
        for c in range(n):
            fitted[c] = where(exact, counts[c], fitted[c])
    found.g2, found.x2 = kept(~exact, vmax(splat(0), g2 + g2)), kept(~exact, x2)
    found.df, found.n_positive, found.failed = n_positive - rank, n_positive, live & ~is_finite(g2)
    return found


cdef Goodness fit_table(Fit* f, mask live) noexcept nogil:
    """Fit the included cells of `f.table`."""
    cdef Py_ssize_t c
    cdef mask slow, doubtful, failed = first_lanes(0)
    cdef Goodness found
    for c in range(f.d.n_cells):
        f.counts[c] = f.table[c] * f.included[c]
    add_margins(&f.d, f.counts, f.targets)
    slow = scale(f, f.included, live)
    if any_lane(slow):
        doubtful = slow & ~proves_interior(f, slow) if f.d.simplex else slow  # a graph is searched faster
        failed = keep_to_face(f, f.fitted, doubtful)
        failed |= converge(f, slow & ~failed)
    found = goodness(f, f.counts, f.fitted, live)
    found.failed |= failed
    return found


cdef bint copy_compactly(float* to, const double* counts, Py_ssize_t n) noexcept nogil:
    """Say whether nothing was lost."""
    cdef Py_ssize_t c
    cdef int64_t lost = 0
    for c in range(n):
        to[c] = <float> counts[c]
        lost |= fabs(<double> <float> counts[c] - counts[c]) > 0
    return not lost


def loglinear_chunk(design, double tol, double max_iter, const double[:, ::1] tables, const uint8_t[:, ::1] exclude,
                    double[:, ::1] fitted, double[:, ::1] figures, int64_t[::1] iterations, uint8_t[::1] status,
                    float[:, ::1] compact, uint8_t[::1] lossy, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """The rows of `figures` are G2, X2, df and the p-value. `lossy[0]` is set unless `compact` equals `tables`."""
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f
    lay_out(&f, &arena, design, tol, max_iter)
    cdef Py_ssize_t c, n, k = start, cells = f.d.n_cells
    cdef lane total, codes, n_included = splat(0)
    cdef mask live
    cdef Goodness found
    with nogil:
        while k < stop:
            n = min(<Py_ssize_t> LANES, stop - k)
            if k == start or exclude.shape[0] > 1:
                gather_flags(f.included, exclude, k, n, False)
                n_included = count_positive(f.included, cells)
            if exclude.shape[0] == 1 and get_lane(n_included, 0) != f.known_cells:
                f.known_cells = get_lane(n_included, 0)
                f.known_rank = get_lane(rank_on(&f, f.included, first_lanes(1)), 0)
            gather_rows(f.table, &tables[k, 0], cells, cells, n)
            if not copy_compactly(&compact[k, 0], &tables[k, 0], n * cells):
                lossy[0] = True
            total = checked_total(f.table, cells)
            live = first_lanes(n) & positive(total) & positive(n_included)
            f.upcoming[0], f.upcoming[1] = &tables[k, 0] + n * cells, &fitted[k, 0]
            f.upcoming[2] = &compact[k, 0] + n * cells
            found = fit_table(&f, live)

            for c in range(cells):
                f.fitted[c] += f.table[c] - f.counts[c]
            scatter_rows(&fitted[k, 0], f.fitted, cells, cells, n)
            store_first(&figures[0, k], found.g2, n)
            store_first(&figures[1, k], found.x2, n)
            store_first(&figures[2, k], found.df, n)
            store_first(&figures[3, k], chi2_sf(kept(live, found.g2), kept(live, found.df)), n)
            codes = flag(splat(0), less(found.n_positive, n_included), BOUNDARY)
            codes = flag(flag(flag(codes, found.failed, NOT_CONVERGED), ~live, TOO_FEW), is_nan(total), INVALID)
            put_outcomes(&f, codes, &status[k], &iterations[k], n)
            k += n


def cell_tests_chunk(design, double tol, double max_iter, const double[:, ::1] tables, const uint8_t[:, ::1] exclude,
                     const double[:, ::1] whole, const uint8_t[::1] status, double[:, ::1] figures, uint8_t[::1] stuck,
                     double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """Refit table k // cells without its cell k % cells. `whole` and `status` are from `loglinear_chunk`.

    The rows of `figures` are the statistic, df and the p-value. `stuck` is set for a table if a refit fails.
    """
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f
    lay_out(&f, &arena, design, tol, max_iter)
    cdef Py_ssize_t i, n, table, cell, k = start, cells = f.d.n_cells
    cdef Py_ssize_t[8] held = [-1, -1, -1, -1, -1, -1, -1, -1]  # the table in each lane
    cdef Py_ssize_t[8] left_out = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef const uint8_t* excluded
    cdef lane drop, df, g2_whole = splat(0), df_whole = splat(0)
    cdef mask live
    cdef Goodness found
    with nogil:
        while k < stop:
            n, live = min(<Py_ssize_t> LANES, stop - k), first_lanes(0)
            for i in range(LANES):
                table, cell = (k + min(i, n - 1)) // cells, (k + min(i, n - 1)) % cells
                excluded = &exclude[min(table, exclude.shape[0] - 1), 0]
                if held[i] == table:
                    set_lane(&f.included[left_out[i]], i, not excluded[left_out[i]])
                else:
                    put_row(f.table, i, &tables[table, 0], cells)
                    put_flags(f.included, i, excluded, cells, False)
                    set_lane(&g2_whole, i, whole[0, table])
                    set_lane(&df_whole, i, whole[2, table])
                held[i], left_out[i] = table, cell
                set_lane(&f.included[cell], i, 0)
                if i < n and status[table] <= BOUNDARY and not excluded[cell]:
                    live |= only_lane(i)
            found = fit_table(&f, live)
            df = where(live, df_whole - found.df, splat(NAN))
            drop = where(live, kept(positive(df), vmax(splat(0), g2_whole - found.g2)), splat(NAN))
            store_first(&figures[0, k], drop, n)
            store_first(&figures[1, k], df, n)
            store_first(&figures[2, k], chi2_sf(drop, df), n)
            for i in range(n):
                if holds(found.failed, i):
                    stuck[held[i]] = True
            k += n
