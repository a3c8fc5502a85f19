"""Log-linear fits of a batch of tables, and refits without each cell."""

from libc.math cimport NAN, fabs
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, overrun, take_indices
from common.lanes cimport (
    LANES, first_lanes, gather_rows, get_lane, holds, is_nan, lane, less, mask, scatter_rows, set_lane, splat,
    store_first, vmax, where,
)
from common.masks cimport flag, kept, only_lane, positive
from common.status cimport BOUNDARY, INVALID, NOT_CONVERGED, TOO_FEW
from ipf.design cimport Design
from ipf.faces cimport rank_on
from ipf.fit cimport Fit, Goodness, Upcoming, fit_table, lay_out_fit
from ipf.iterate cimport store_outcomes
from ipf.jobs cimport CellTestsJob, LoglinearJob, PEARSON, STATISTIC, figure_at, mask_of
from ipf.lanewise cimport checked_total, count_positive, gather_flags, put_flags, put_row, store_test


cdef inline bint copy_compactly(float* to, const double* counts, Py_ssize_t n) noexcept nogil:
    """Say whether nothing was lost."""
    cdef Py_ssize_t c
    cdef int64_t lost = 0
    for c in range(n):
        to[c] = <float> counts[c]
        lost |= fabs(<double> <float> counts[c] - counts[c]) > 0
    return not lost


cdef inline void run_loglinear(const Design* d, const LoglinearJob* job, Arena* arena, Py_ssize_t start,
                               Py_ssize_t stop) noexcept nogil:
    cdef Fit fit
    lay_out_fit(arena, d, job.stopping, &fit)
    if overrun(arena):
        return
    cdef Py_ssize_t c, n, k = start, cells = d.n_cells
    cdef lane* fitted = fit.iterate.fitted
    cdef lane total, codes, n_included = splat(0)
    cdef mask live
    cdef Goodness found
    while k < stop:
        n = min(<Py_ssize_t> LANES, stop - k)
        if k == start or job.exclude.per_table:
            gather_flags(fit.included, job.exclude, cells, k, n, False)
            n_included = count_positive(fit.included, cells)
        if not job.exclude.per_table and get_lane(n_included, 0) != fit.known_cells:
            fit.known_cells = get_lane(n_included, 0)
            fit.known_rank = get_lane(rank_on(d, &fit.faces, &fit.newton.info, fit.included, first_lanes(1)), 0)
        gather_rows(fit.table, job.tables + k * cells, cells, cells, n)
        if not copy_compactly(job.compact + k * cells, job.tables + k * cells, n * cells):
            job.lossy[0] = True
        total = checked_total(fit.table, cells)
        live = first_lanes(n) & positive(total) & positive(n_included)
        fit.upcoming = Upcoming(job.tables + (k + n) * cells, job.fitted + k * cells, job.compact + (k + n) * cells)
        found = fit_table(d, &fit, live)

        for c in range(cells):
            fitted[c] += fit.table[c] - fit.counts[c]
        scatter_rows(job.fitted + k * cells, fitted, cells, cells, n)
        store_test(job.figures, STATISTIC, k, n, found.g2, found.df, live)
        store_first(figure_at(job.figures, PEARSON, k), found.x2, n)
        codes = flag(splat(0), less(found.n_positive, n_included), BOUNDARY)
        codes = flag(flag(flag(codes, found.failed, NOT_CONVERGED), ~live, TOO_FEW), is_nan(total), INVALID)
        store_outcomes(&fit.iterate, codes, job.outcomes, k, n)
        k += n


cdef inline void run_cell_tests(const Design* d, const CellTestsJob* job, Arena* arena, Py_ssize_t start,
                                Py_ssize_t stop) noexcept nogil:
    cdef Fit fit
    lay_out_fit(arena, d, job.stopping, &fit)
    cdef int64_t* table_in = take_indices(arena, LANES)  # by lane
    cdef int64_t* left_out = take_indices(arena, LANES)
    if overrun(arena):
        return
    cdef Py_ssize_t i, n, table, cell, k = start, cells = d.n_cells
    cdef const uint8_t* excluded
    cdef lane drop, df, whole_g2 = splat(0), whole_df = splat(0)
    cdef mask live
    cdef Goodness found
    while k < stop:
        n, live = min(<Py_ssize_t> LANES, stop - k), first_lanes(0)
        for i in range(LANES):
            table, cell = (k + min(i, n - 1)) // cells, (k + min(i, n - 1)) % cells
            excluded = mask_of(job.exclude, table, cells)
            if k > start and table_in[i] == table:
                set_lane(&fit.included[left_out[i]], i, not excluded[left_out[i]])
            else:
                put_row(fit.table, i, job.tables + table * cells, cells)
                put_flags(fit.included, i, excluded, cells, False)
                set_lane(&whole_g2, i, job.whole_g2[table])
                set_lane(&whole_df, i, job.whole_df[table])
            table_in[i], left_out[i] = table, cell
            set_lane(&fit.included[cell], i, 0)
            if i < n and job.whole_status[table] <= BOUNDARY and not excluded[cell]:
                live |= only_lane(i)
        found = fit_table(d, &fit, live)
        df = where(live, whole_df - found.df, splat(NAN))
        drop = where(live, kept(positive(df), vmax(splat(0), whole_g2 - found.g2)), splat(NAN))
        store_test(job.figures, STATISTIC, k, n, drop, df, first_lanes(LANES))
        for i in range(n):
            if holds(found.failed, i):
                job.refit_failed[table_in[i]] = True
        k += n
