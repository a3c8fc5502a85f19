"""The exponential correlation exp(-rate |t - s|), by least squares on all pairs of rows within subjects.

Less a constant, the criterion is the sum of rho^2 - 2 rho r r' / phi. A pair's rho is the product of those of the gaps
between its rows, so a row's sum over all its earlier rows follows from that of the row before: a pass is linear in the
rows. The criterion can have several minima. It is scanned at rates that double, which costs a squaring each, and every
dip of the scan is refined by Newton's steps.
"""

from libc.math cimport INFINITY, M_LN2, ceil, exp, fabs, ldexp, log, log2

from common.lanes cimport fill_lanes, first_lanes, lane, lane_sum, less, mask, splat, where
from gee.correlation cimport NEGLIGIBLE, Correlation
from gee.model cimport MOST_RATES
from gee.panels cimport Panel, Panels, panel_at, step_of
from gee.passes cimport Passes, Scratch, run_pass
from gee.whitening cimport decay
from optim.root cimport Root, advance


cdef extern from *:
    const double SLOWEST "0.0625"      # the scan's first rate, times the longest span; slower ones are one bracket
    const double FASTEST "64.0"        # its last, times the least gap: no correlation is left there
    const double NO_DECAY "1e-10"      # a rate times the longest span that counts as alpha = 1
    const double LAST_LOG_STEP "1e-7"  # in log(rate); taking it leaves its square

cdef enum:
    SQUARINGS = 16  # between two exponentials; each doubles the rounding error


cdef struct RatePass:
    const Panels* panels
    const double* residual
    double weight       # 2 / phi
    double rate         # of a scan, the first
    Py_ssize_t n_rates


cdef struct Criterion:
    double value, slope, curvature  # the derivatives are in the rate


cdef struct Decayed:  # over a row's earlier rows: the sums of v, v d and v d^2, for a v that decays with the distance d
    lane plain, first, second


cdef inline void measure_gaps(Correlation* c, const Panels* d) noexcept nogil:
    """For new panels."""
    cdef Py_ssize_t i, t, subject
    cdef Panel panel
    cdef double span
    c.least_gap, c.span = INFINITY, 0
    for i in range(d.n_panels):
        panel = panel_at(d, i)
        for subject in range(panel.starts[1] - panel.starts[0]):
            span, t = 0, 1
            while t < panel.length and subject < panel.starts[t + 1] - panel.starts[t]:
                c.least_gap = min(c.least_gap, d.gap[panel.starts[t] + subject])
                span, t = span + d.gap[panel.starts[t] + subject], t + 1
            c.span = max(c.span, span)


cdef inline bint estimate_rate(Correlation* c, const Panels* d, const double* residual, double squares,
                               Passes* passes) noexcept nogil:
    """False if the least squares are at alpha = 1."""
    if not c.least_gap > 0:
        return False
    cdef Py_ssize_t g, n_rates = <Py_ssize_t> min(1 + ceil(log2(FASTEST / SLOWEST * c.span / c.least_gap)),
                                                  <double> MOST_RATES)
    cdef RatePass context = RatePass(d, residual, 2 * d.n / squares, SLOWEST / c.span, n_rates)
    cdef double[MOST_RATES] scan
    cdef double centre, low, value, least = 0, first = log(context.rate), last = log(c.rate)
    run_pass(passes, scan_block, &context, scan, n_rates)
    c.rate = INFINITY
    for g in range(n_rates - 1):
        if scan[g] < scan[g + 1] and (g == 0 or scan[g] <= scan[g - 1]):
            centre = first + g * M_LN2
            low = centre - M_LN2 if g else log(NO_DECAY / c.span) - 1
            value = refine_rate(&context, last if low < last < centre + M_LN2 else centre, low, centre + M_LN2, passes)
            if value < least:
                least, c.rate = value, context.rate
    c.alpha[0] = exp(-c.rate)
    return c.rate * c.span > NO_DECAY


cdef inline double refine_rate(RatePass* context, double start, double low, double high, Passes* passes) noexcept nogil:
    """Leave in `context` the minimum between two log rates, and return the criterion there."""
    cdef Root root = Root(start, low, high, 0, INFINITY, True, True)
    cdef Criterion at
    while True:
        context.rate = exp(root.x)
        run_pass(passes, criterion_block, context, <double*> &at, sizeof(Criterion) // sizeof(double))
        if fabs(at.slope) <= LAST_LOG_STEP * context.rate * at.curvature and at.curvature > 0:
            context.rate -= at.slope / at.curvature
            return at.value
        if not advance(&root, at.slope, context.rate * at.curvature) or root.high - root.low < LAST_LOG_STEP ** 2:
            return at.value


cdef inline void scan_block(const void* context, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    cdef const RatePass* given = <const RatePass*> context
    cdef const Panels* d = given.panels
    cdef Py_ssize_t i, t, g, n_rates = given.n_rates
    cdef lane[MOST_RATES] residuals, ones, totals  # the first two are decayed sums over the earlier rows
    cdef lane rho, square, gap, earlier, now
    cdef mask active
    cdef Panel panel
    fill_lanes(totals, n_rates, 0)
    for i in range(d.block_panel[block], d.block_panel[block + 1]):
        panel = panel_at(d, i)
        fill_lanes(residuals, n_rates, 0)
        fill_lanes(ones, n_rates, 0)
        for t in range(1, panel.length):
            earlier, gap = step_of(given.residual, panel.starts, t - 1), step_of(d.gap, panel.starts, t)
            now = given.weight * step_of(given.residual, panel.starts, t)
            active, square = first_lanes(panel.starts[t + 1] - panel.starts[t]), splat(0)
            for g in range(n_rates):
                if g % SQUARINGS:
                    rho = where(less(splat(NEGLIGIBLE), square), square, splat(0))
                else:
                    rho = where(active, decay(ldexp(given.rate, <int> g), gap), splat(0))
                square = rho * rho
                residuals[g], ones[g] = rho * (residuals[g] + earlier), square * (ones[g] + 1.0)
                totals[g] += ones[g] - now * residuals[g]
    for g in range(n_rates):
        sums[g] = lane_sum(totals[g])


cdef inline Decayed carry(Decayed sums, lane joining, lane rho, lane gap) noexcept nogil:
    """Across a gap, with the row before it joining at distance 0."""
    cdef lane plain = sums.plain + joining, first = sums.first + gap * plain
    return Decayed(rho * plain, rho * first, rho * (sums.second + gap * (sums.first + first)))


cdef inline void criterion_block(const void* context, Py_ssize_t block, Scratch* s, double* flat) noexcept nogil:
    cdef const RatePass* given = <const RatePass*> context
    cdef const Panels* d = given.panels
    cdef Py_ssize_t i, t
    cdef Decayed residuals, ones
    cdef lane rho, gap, now, value = splat(0), slope = splat(0), curvature = splat(0)
    cdef Panel panel
    for i in range(d.block_panel[block], d.block_panel[block + 1]):
        panel = panel_at(d, i)
        residuals = ones = Decayed(splat(0), splat(0), splat(0))
        for t in range(1, panel.length):
            gap, now = step_of(d.gap, panel.starts, t), given.weight * step_of(given.residual, panel.starts, t)
            rho = where(first_lanes(panel.starts[t + 1] - panel.starts[t]), decay(given.rate, gap), splat(0))
            residuals = carry(residuals, step_of(given.residual, panel.starts, t - 1), rho, gap)
            ones = carry(ones, splat(1), rho * rho, gap)
            value += ones.plain - now * residuals.plain
            slope += now * residuals.first - 2.0 * ones.first
            curvature += 4.0 * ones.second - now * residuals.second
    (<Criterion*> flat)[0] = Criterion(lane_sum(value), lane_sum(slope), lane_sum(curvature))
