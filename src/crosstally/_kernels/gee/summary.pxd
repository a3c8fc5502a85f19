"""The last pass over a fit: its predictors, its deviance, and the information under independence."""

from common.lanes cimport LANES, any_lane, first_lanes, lane, lane_sum, mask, splat
from gee.equations cimport Equations
from gee.panels cimport first_slot
from gee.passes cimport Scratch, run_pass
from gee.slots cimport TILE, deviance_of, predict
from gee.sums cimport Products, products_at
from gee.tiles cimport add_independent, add_tile, clear_tile
from linalg.symmetric cimport symmetric_copy


cdef struct Summary:
    Equations* equations
    double* eta        # OUT, in the order given; only rows in use are written
    double* sums


cdef struct SummarySums:
    double* deviance
    double* n_on_edge
    Products products


cdef inline Py_ssize_t summary_sums(Py_ssize_t p) noexcept nogil:
    return 2 + (p + 1) * (p + 1)


cdef inline SummarySums summary_at(double* run, Py_ssize_t p) noexcept nogil:
    return SummarySums(run, run + 1, products_at(run + 2, p))


cdef inline bint summarise(Summary* summary, double* deviance) noexcept nogil:
    """Completes `independent` in the equations. False if a mean was driven to the edge of its range."""
    cdef Equations* e = summary.equations
    cdef SummarySums sums = summary_at(summary.sums, e.slots.p)
    run_pass(e.passes, summary_block, summary, summary.sums, summary_sums(e.slots.p))
    if not e.has_independent:
        symmetric_copy(e.independent, sums.products.information, e.slots.p, sums.products.stride)
    deviance[0] = max(sums.deviance[0], 0.0)
    return sums.n_on_edge[0] == 0


cdef inline void summary_block(const void* context, Py_ssize_t block, Scratch* s, double* flat) noexcept nogil:
    cdef const Equations* e = (<const Summary*> context).equations
    cdef double* eta_out = (<const Summary*> context).eta
    cdef SummarySums sums = summary_at(flat, e.slots.p)
    cdef Py_ssize_t begin, stop, i, end = first_slot(e.panels, block + 1)
    cdef lane deviance = splat(0)
    cdef lane[TILE] eta
    cdef mask edge = first_lanes(0)
    clear_tile(&s.rows, e.slots.p + 1)
    for begin from first_slot(e.panels, block) <= begin < end by TILE * LANES:
        stop = min(end, begin + TILE * LANES)
        predict(e.slots, e.coef, begin, end, eta)
        deviance += deviance_of(e.slots, begin, stop, eta, &edge)
        for i in range(stop - begin):
            eta_out[e.panels.row[begin + i]] = (<const double*> eta)[i]
        if not e.has_independent:
            add_independent(&s.rows, e.slots, begin, stop)
    add_tile(sums.products.information, &s.rows)
    sums.deviance[0], sums.n_on_edge[0] = lane_sum(deviance), any_lane(edge)
