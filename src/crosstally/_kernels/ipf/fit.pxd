"""Whole log-linear fits, a table in each lane, and their goodness of fit."""

from common.arena cimport Arena
from common.lanes cimport (
    LANES, any_lane, equal, first_lanes, is_finite, lane, mask, recip, splat, take_lanes, vlog, vmax, where,
)
from common.masks cimport kept, ones, positive
from ipf.design cimport Design, full_rank
from ipf.faces cimport Faces, keep_to_face, lay_out_faces, rank_on
from ipf.iterate cimport Iterate, lay_out_iterate
from ipf.jobs cimport Stopping
from ipf.lanewise cimport add_margins
from ipf.newton cimport Newton, converge, lay_out_newton, proves_interior
from ipf.scaling cimport Scaling, lay_out_scaling, scale_to_targets


cdef extern from "prefetch.h" nogil:
    void prefetch "ct_prefetch"(const void* base, Py_ssize_t bytes)

cdef extern from *:
    const double LEAST_RATIO "1e-300"  # of a count to its fit, so that an empty cell has a finite log


cdef struct Upcoming:  # rows that will soon be read or written, fetched while the logs are taken
    const void* tables
    const void* fitted
    const void* compact


cdef struct Fit:
    lane* table     # as given
    lane* included  # 1 or 0
    lane* counts    # 0 where not included
    double known_cells, known_rank  # a count of cells that only one support has, and the rank on that support
    Upcoming upcoming
    Iterate iterate
    Scaling scaling
    Newton newton
    Faces faces


cdef struct Goodness:
    lane g2, x2, df
    lane n_positive  # cells with a positive fit
    mask failed


cdef inline void lay_out_fit(Arena* arena, const Design* d, Stopping stopping, Fit* fit) noexcept nogil:
    fit.table, fit.included = take_lanes(arena, d.n_cells), take_lanes(arena, d.n_cells)
    fit.counts, fit.iterate = take_lanes(arena, d.n_cells), lay_out_iterate(arena, d, stopping)
    fit.scaling, fit.newton = lay_out_scaling(arena, d, True), lay_out_newton(arena, d, fit.counts)
    fit.faces, fit.upcoming = lay_out_faces(arena, d), Upcoming(arena, arena, arena)
    fit.known_cells, fit.known_rank = d.n_cells, full_rank(d)


cdef inline lane half_deviance(lane count, lane fitted, lane excess) noexcept nogil:
    """x log(x / m) - (x - m), given the excess (x - m) / m."""
    cdef lane ratio = vmax(1.0 + excess, splat(LEAST_RATIO))
    # The last term returns what rounding the ratio lost, which large counts magnify.
    return (count * vlog(ratio) - (count - fitted)) + fitted * (excess - (ratio - 1.0))


cdef inline Goodness goodness(const Design* d, Fit* fit, const lane* counts, lane* fitted, mask live) noexcept nogil:
    """Judge `fitted` against `counts`. Cells that play no part are 0 in both."""
    cdef Py_ssize_t c, n = d.n_cells
    cdef Upcoming upcoming = fit.upcoming
    cdef lane gap, excess, rank = splat(fit.known_rank), g2 = splat(0), x2 = splat(0), n_positive = splat(0)
    cdef mask counted, exact
    cdef Goodness found
    for c in range(n):
        prefetch(upcoming.tables, c * LANES * sizeof(double))
        prefetch(upcoming.fitted, c * LANES * sizeof(double))
        prefetch(upcoming.compact, c * LANES * sizeof(float))
        counted = positive(counts[c] + fitted[c])
        if not any_lane(counted):
            continue
        gap = counts[c] - fitted[c]
        excess = kept(counted, gap * recip(fitted[c]))
        x2 += gap * excess
        g2 += half_deviance(counts[c], fitted[c], excess)
        n_positive += ones(counted)
    if any_lane(live & ~equal(n_positive, splat(fit.known_cells))):
        rank = rank_on(d, &fit.faces, &fit.newton.info, fitted, live)
    exact = equal(n_positive, rank)
    if any_lane(exact):
        for c in range(n):
            fitted[c] = where(exact, counts[c], fitted[c])
    found.g2, found.x2 = kept(~exact, vmax(splat(0), g2 + g2)), kept(~exact, x2)
    found.df, found.n_positive, found.failed = n_positive - rank, n_positive, live & ~is_finite(g2)
    return found


cdef inline Goodness fit_table(const Design* d, Fit* fit, mask live) noexcept nogil:
    """Fit the included cells of `fit.table`."""
    cdef Py_ssize_t c
    cdef Iterate* it = &fit.iterate
    cdef mask slow, doubtful, failed = first_lanes(0)
    cdef Goodness found
    for c in range(d.n_cells):
        fit.counts[c] = fit.table[c] * fit.included[c]
    add_margins(d, fit.counts, it.targets)
    slow = scale_to_targets(d, &fit.scaling, it, fit.included, live)
    if any_lane(slow):
        doubtful = slow
        if d.has_simplex:  # a graph is searched sooner than a step is found
            doubtful &= ~proves_interior(d, &fit.newton, it, slow)
        failed = keep_to_face(d, &fit.faces, it.fitted, fit.counts, doubtful)
        failed |= converge(d, &fit.newton, it, slow & ~failed)
    found = goodness(d, fit, fit.counts, it.fitted, live)
    found.failed |= failed
    return found
