"""The exchangeable equations from each subject's totals, with no row whitened.

For a subject of n rows (1 - alpha) R^-1 is I - w 11', where w = alpha / (1 + (n - 1) alpha). So the information is
that under independence, less the products of the subjects' totals.
"""

from libc.stdint cimport int32_t

from common.lanes cimport fill_lanes, first_lanes, lane, lane_sum, splat, where
from gee.correlation cimport Correlation
from gee.panels cimport Panel, Panels, first_slot, panel_at
from gee.passes cimport Scratch
from gee.slots cimport TILE, Slots
from gee.sums cimport Products
from gee.tiles cimport add_independent, add_tile, clear_tile, flush_tile
from linalg.products cimport Runs, add_centred_products


cdef extern from *:
    const double MOST_CANCELLATION "256.0"  # the condition number of R past which that difference loses too many digits


cdef enum Detail:  # how much of `Products` a pass gives
    SCORE, INFORMATION, MEAT


cdef inline bint totals_suffice(const Correlation* c, Py_ssize_t longest, double spare_digits) noexcept nogil:
    """`spare_digits` is the factor by which rounding may grow before the steps never get below their tolerance."""
    cdef double ratio = (1 + (longest - 1) * c.alpha[0]) / (1 - c.alpha[0])
    cdef double limit = min(MOST_CANCELLATION, spare_digits)
    return 1 / limit < ratio < limit


cdef inline void add_totals(const Panels* d, const Slots* v, const double* shares_by_size, Detail detail,
                            Py_ssize_t block, Scratch* s, Products sums) noexcept nogil:
    """A block's products under independence, and what w takes from them. Without `shares_by_size`, w stands at 1."""
    cdef Py_ssize_t first, i, j, p = v.p, end = d.block_panel[block + 1]
    cdef Runs runs
    cdef lane[TILE] shares
    if detail > SCORE:
        clear_tile(&s.rows, p + 1)
        add_independent(&s.rows, v, first_slot(d, block), first_slot(d, block + 1))
        add_tile(sums.information, &s.rows)
        clear_tile(&s.linked, p)
    if detail == MEAT:
        clear_tile(&s.scores, p)
    fill_lanes(s.score, 2 * p, 0)
    fill_lanes(shares, TILE, 1)
    for first from d.block_panel[block] <= first < end by TILE:
        runs = Runs(d.step_slot, d.panel_step + first, min(<Py_ssize_t> TILE, end - first))
        for i in range(0 if shares_by_size == NULL else runs.n_groups):
            shares[i] = shares_of(shares_by_size, panel_at(d, first + i))
        add_centred_products(s.linked.rows if detail > SCORE else NULL, s.scores.rows, s.score, v.x, v.stride, v.slope,
                             v.residual, runs, shares, p)
        if detail > SCORE:
            weigh_totals(s.linked.weighted, s.linked.rows, shares, runs.n_groups, p)
            s.linked.filled = runs.n_groups
            flush_tile(&s.linked)
        if detail == MEAT:
            s.scores.filled = runs.n_groups
            flush_tile(&s.scores)
    for j in range(p):
        sums.score[j], sums.taken[j] = lane_sum(s.score[j]), lane_sum(s.score[p + j])
    if detail > SCORE:
        add_tile(sums.between, &s.linked)
    if detail == MEAT:
        add_tile(sums.meat, &s.scores)


cdef inline void weigh_totals(lane* weighted, const lane* totals, const lane* shares, Py_ssize_t n_panels,
                              Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n_panels):
        for j in range(p):
            weighted[i * p + j] = shares[i] * totals[i * p + j]


cdef inline lane shares_of(const double* shares_by_size, Panel panel) noexcept nogil:
    """The w of each subject."""
    cdef Py_ssize_t t
    cdef const int32_t* starts = panel.starts
    cdef lane share = splat(shares_by_size[panel.length])
    if starts[panel.length] - starts[panel.length - 1] < starts[1] - starts[0]:
        for t in range(panel.length - 1, 0, -1):
            share = where(first_lanes(starts[t + 1] - starts[t]), share, splat(shares_by_size[t]))
    return share


cdef inline void apply_correlation(Products sums, Py_ssize_t p, double alpha, double share,
                                   Detail detail) noexcept nogil:
    """From the totals of `add_totals` to the products of whitened rows. `share` is w, if it stood at 1, and else 1."""
    cdef Py_ssize_t i, j
    cdef double scale = 1 / (1 - alpha)
    cdef double* row
    for j in range(p):
        sums.score[j] = scale * (sums.score[j] - share * sums.taken[j])
    for i in range(p if detail > SCORE else 0):
        row = sums.information + i * sums.stride
        for j in range(i + 1):
            row[j] = scale * (row[j] - share * sums.between[i * p + j])
            sums.meat[i * p + j] *= scale * scale
