"""The negative binomial's dispersion 1 / theta, chosen so that Pearson's statistic is N - p.

A row's squared residual is Poisson's over 1 + dispersion * mu. The reciprocal of their sum is concave in the
dispersion, so Newton's steps on it rise to the root without passing it.
"""

from libc.math cimport fabs, isfinite

from common.lanes cimport LANES, lane, lane_sum, load_first, recip, splat, store_first, vexp, vmax
from gee.panels cimport Panels, first_slot
from gee.passes cimport Passes, Scratch, run_pass
from gee.slots cimport TILE, Slots, predict
from glm.links cimport LOGIT_LIMIT


cdef extern from *:
    const double LAST_CHANGE "1e-7"  # of Pearson's statistic, relatively; the step from there leaves its square

cdef enum:
    MOST_DISPERSION_STEPS = 100


cdef struct DispersionPass:
    const Panels* panels
    const Slots* slots
    const double* coef  # NULL once the means are in the slots


cdef struct PearsonSums:
    double pearson
    double fall  # minus its derivative in the dispersion


cdef inline void estimate_dispersion(Slots* v, const Panels* d, const double* coef, Passes* passes) noexcept nogil:
    """From the last estimate. It is 0 where Poisson's statistic is no more than N - p."""
    cdef DispersionPass context = DispersionPass(d, v, coef)
    cdef PearsonSums sums
    cdef Py_ssize_t _
    cdef double excess, before
    for _ in range(MOST_DISPERSION_STEPS):
        run_pass(passes, pearson_block, &context, <double*> &sums, sizeof(PearsonSums) // sizeof(double))
        context.coef, before, excess = NULL, v.dispersion, sums.pearson / (d.n - v.p) - 1
        if not (isfinite(excess) and sums.fall > 0):
            v.dispersion = 0
            return
        v.dispersion = max(0.0, before + excess * sums.pearson / sums.fall)
        if v.dispersion == before or fabs(excess) <= LAST_CHANGE:
            return


cdef inline void pearson_block(const void* context, Py_ssize_t block, Scratch* s, double* flat) noexcept nogil:
    cdef const DispersionPass* given = <const DispersionPass*> context
    cdef const Slots* v = given.slots
    cdef Py_ssize_t begin, slot, end = first_slot(given.panels, block + 1)
    cdef lane[TILE] eta
    cdef lane mu, gap, share, square, pearson = splat(0), fall = splat(0)
    for begin from first_slot(given.panels, block) <= begin < end by TILE * LANES:
        if given.coef != NULL:
            predict(v, given.coef, begin, end, eta)
        for slot from begin <= slot < min(end, begin + TILE * LANES) by LANES:
            if given.coef != NULL:
                store_first(v.mean + slot, vexp(vmax(splat(-LOGIT_LIMIT), eta[(slot - begin) // LANES])), end - slot)
            mu = load_first(v.mean + slot, end - slot, 1)
            gap = load_first(v.y + slot, end - slot, 1) - mu
            if v.weighted:
                gap *= load_first(v.root_weight + slot, end - slot, 0)
            share = recip(mu * (1.0 + v.dispersion * mu))
            square = gap * gap * share
            pearson += square
            fall += square * (mu * share) * mu
    (<PearsonSums*> flat)[0] = PearsonSums(lane_sum(pearson), lane_sum(fall))
