"""Square tables with one local odds ratio: the joint probabilities of two rows, and the ratio's estimate.

Such a table is a[j] b[k] ratio^(j k). Touloumis, Agresti and Kateri (2013) estimate the ratio before any regression,
by maximum likelihood on the tables of all pairs of waves, each with margins of its own.
"""

from libc.math cimport exp, fabs

from common.arena cimport Arena, interrupted, take_doubles
from common.lanes cimport (
    LANES, any_lane, fill_lanes, lane, lane_sum, lanes_cholesky, lanes_cholesky_solve, lanes_dot, less, recip, set_lane,
    splat, take_lanes, vexp, vmax, vmin,
)
from common.runs cimport fill, sum_of
from common.status cimport INFEASIBLE, OK, TOO_FEW, Status
from gee.panels cimport Panel, Panels, panel_at
from optim.damping cimport damped_length
from optim.root cimport Root, advance, root_near


cdef extern from *:
    const double LEAST_MASS "1e-290"      # keeps the reciprocal of an empty margin finite
    const double MARGIN_PIVOT "1e-14"     # with less, a column's factor is left to the others
    const double LAST_DECREMENT "1e-13"   # of Newton's step on the margins; taking it leaves about as much in them
    const double WIDEST_LOG_RATIO "12.0"  # beyond it two rows are all but copies of each other...
    const double WIDEST_EXPONENT "600.0"  # ...and this keeps a table's corners in range
    const double LAST_RATIO_STEP "1e-11"

cdef enum:
    SCALINGS = 2  # of the rows and columns, which bring Newton's steps within their quadratic range
    MOST_MARGIN_STEPS = 200


cdef struct Coupling:  # a table in each lane
    Py_ssize_t size
    double* pattern   # size x size, with the local odds ratio
    lane* factors     # of the columns
    lane* joint       # OUT
    lane* inverse     # of the rows' margins
    lane* totals      # of the columns
    lane* gradient
    lane* step
    lane* hessian


cdef struct WaveTables:
    Py_ssize_t n_tables
    double* counts    # size x size for each pair of waves; then only those that tell of the ratio
    lane* first       # the margins of some, as shares
    lane* second


cdef inline void lay_out_coupling(Arena* arena, Py_ssize_t size, Coupling* c) noexcept nogil:
    c.pattern, c.joint = take_doubles(arena, size * size), take_lanes(arena, size * size)
    c.factors, c.inverse, c.totals = take_lanes(arena, size), take_lanes(arena, size), take_lanes(arena, size)
    c.gradient, c.step, c.hessian = take_lanes(arena, size), take_lanes(arena, size), take_lanes(arena, size * size)


cdef inline void lay_out_wave_tables(Arena* arena, Py_ssize_t size, Py_ssize_t n_waves, WaveTables* w) noexcept nogil:
    w.counts = take_doubles(arena, n_waves * (n_waves - 1) // 2 * size * size)
    w.first, w.second = take_lanes(arena, size), take_lanes(arena, size)


cdef inline void set_ratio(Coupling* c, double log_ratio) noexcept nogil:
    """The pattern is 1 along the diagonal that the ratio favours."""
    cdef Py_ssize_t j, k, n = c.size, distance
    for j in range(n):
        for k in range(n):
            distance = j - k if log_ratio > 0 else j + k - (n - 1)
            c.pattern[j * n + k] = exp(-0.5 * fabs(log_ratio) * distance * distance)


cdef inline void scale_rows(const Coupling* c, const lane* first) noexcept nogil:
    """The table with the present factors and the margin `first`, and its other margin."""
    cdef Py_ssize_t j, k, n = c.size
    cdef lane total
    cdef lane* row
    fill_lanes(c.totals, n, 0)
    for j in range(n):
        row, total = c.joint + j * n, splat(LEAST_MASS)
        for k in range(n):
            row[k] = c.pattern[j * n + k] * c.factors[k]
            total += row[k]
        total = first[j] * recip(total)
        for k in range(n):
            row[k] *= total
            c.totals[k] += row[k]


cdef inline void couple(const Coupling* c, const lane* first, const lane* second) noexcept nogil:
    """Set `joint` to the table with these margins.

    Proportional fitting alone would take hundreds of cycles under a strong association, so Newton's steps on the
    logs of the columns' factors follow. The last column's stays.
    """
    cdef Py_ssize_t _, j, k, other, n = c.size, m = n - 1
    cdef lane shared, high, low, length
    for k in range(n):
        c.factors[k], c.inverse[k] = second[k], recip(first[k] + LEAST_MASS)
    for _ in range(SCALINGS):
        scale_rows(c, first)
        for k in range(n):
            c.factors[k] *= second[k] * recip(c.totals[k] + LEAST_MASS)
    scale_rows(c, first)
    for _ in range(MOST_MARGIN_STEPS):
        fill_lanes(c.hessian, m * m, 0)
        for k in range(n):
            c.step[k] = c.gradient[k] = second[k] - c.totals[k]
            for other in range(k):  # the Hessian is a Laplacian, whose diagonal needs no difference
                shared = splat(0)
                for j in range(n):
                    shared += c.joint[j * n + k] * c.inverse[j] * c.joint[j * n + other]
                c.hessian[other * m + other] += shared
                if k < m:
                    c.hessian[k * m + other] = -shared
                    c.hessian[k * m + k] += shared
        lanes_cholesky(c.hessian, m, MARGIN_PIVOT)
        lanes_cholesky_solve(c.hessian, m, c.step)
        high = low = splat(0)
        for k in range(m):
            high, low = vmax(high, c.step[k]), vmin(low, c.step[k])
        length = damped_length(high - low, 1)
        for k in range(m):
            c.factors[k] *= vexp(length * c.step[k])
        scale_rows(c, first)
        if not any_lane(less(splat(LAST_DECREMENT), lanes_dot(c.gradient, c.step, m))):
            return


cdef inline void count_pairs(WaveTables* w, const Panels* d, const double* category, Py_ssize_t size,
                             Py_ssize_t n_waves) noexcept nogil:
    cdef Py_ssize_t i, t, s, subject, now, then, table
    cdef Panel panel
    w.n_tables = n_waves * (n_waves - 1) // 2
    fill(w.counts, w.n_tables * size * size, 0)
    for i in range(d.n_panels):
        panel = panel_at(d, i)
        for t in range(1, panel.length):
            for s in range(t):
                for subject in range(panel.starts[t + 1] - panel.starts[t]):
                    now, then = panel.starts[t] + subject, panel.starts[s] + subject
                    table = <Py_ssize_t> d.wave[now] * (d.wave[now] - 1) // 2 + d.wave[then]
                    w.counts[(table * size + <Py_ssize_t> category[then]) * size + <Py_ssize_t> category[now]] += 1


cdef inline Status keep_informative(WaveTables* w, Py_ssize_t size) noexcept nogil:
    """A table tells of the ratio if two of its subjects are concordant or discordant. Both kinds bound it."""
    cdef Py_ssize_t table, j, k, least, most, kept = 0, cells = size * size
    cdef bint concordant, discordant, any_concordant = False, any_discordant = False
    cdef const double* counts
    for table in range(w.n_tables):
        counts, concordant, discordant = w.counts + table * cells, False, False
        least, most = size, -1  # of the columns that the rows above have
        for j in range(size):
            for k in range(size):
                if counts[j * size + k] > 0:
                    concordant, discordant = concordant or k > least, discordant or k < most
            for k in range(size):
                if counts[j * size + k] > 0:
                    least, most = min(least, k), max(most, k)
        if concordant or discordant:
            for j in range(cells):
                w.counts[kept * cells + j] = counts[j]
            kept += 1
        any_concordant, any_discordant = any_concordant or concordant, any_discordant or discordant
    w.n_tables = kept
    return OK if any_concordant and any_discordant else INFEASIBLE if kept else TOO_FEW


cdef inline double excess_association(const WaveTables* w, Coupling* c, double log_ratio) noexcept nogil:
    """The fitted sum of j k less the observed one, which rises with the ratio and is 0 at its estimate."""
    cdef Py_ssize_t first, i, j, k, n = c.size
    cdef const double* counts
    cdef double total, observed = 0
    cdef lane totals, fitted = splat(0)
    set_ratio(c, log_ratio)
    for first from 0 <= first < w.n_tables by LANES:
        fill_lanes(w.first, n, 0)
        fill_lanes(w.second, n, 0)
        totals = splat(0)
        for i in range(min(<Py_ssize_t> LANES, w.n_tables - first)):
            counts = w.counts + (first + i) * n * n
            total = sum_of(counts, n * n)
            set_lane(&totals, i, total)
            for j in range(n):
                set_lane(w.first + j, i, sum_of(counts + j * n, n) / total)
                set_lane(w.second + j, i, column_sum(counts + j, n) / total)
                for k in range(n):
                    observed += j * k * counts[j * n + k]
        couple(c, w.first, w.second)
        for j in range(1, n):
            for k in range(1, n):
                fitted += <double> (j * k) * totals * c.joint[j * n + k]
    return lane_sum(fitted) - observed


cdef inline double column_sum(const double* column, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0
    for j in range(n):
        total += column[j * n]
    return total


cdef inline Status estimate_ratio(WaveTables* w, Coupling* c, const Arena* arena, double* ratio) noexcept nogil:
    """From the counts, by the secant. On success the pattern of `c` has the ratio."""
    cdef Status status = keep_informative(w, c.size)
    if status != OK:
        return status
    cdef double extent = min(WIDEST_LOG_RATIO, WIDEST_EXPONENT / ((c.size - 1) * (c.size - 1)))
    cdef double spread = (c.size * c.size - 1) / 12.0  # the variance of a uniform margin
    cdef double slope = sum_of(w.counts, w.n_tables * c.size * c.size) * spread * spread
    cdef Root root = root_near(0, extent)
    cdef double before = 0, earlier, value = excess_association(w, c, 0)
    while value != 0 and advance(&root, value, slope) and not interrupted(arena):
        if fabs(root.x - before) <= LAST_RATIO_STEP:
            break
        earlier, value = value, excess_association(w, c, root.x)
        before, slope = root.x, (value - earlier) / (root.x - before)
    set_ratio(c, root.x)
    ratio[0] = exp(root.x)
    return OK if fabs(root.x) < extent else INFEASIBLE
