"""The first-order working likelihood of a binary series, and its derivatives.

With r and r' the Pearson residuals of a row and of the one d waves before, the conditional probability of the row's
response is its marginal one times 1 + rho^d r r'. The parameters are the p coefficients and then rho.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t

from common.arena cimport Arena, take_doubles
from common.lanes cimport (
    equal, fill_lanes, lane, lane_sum, less, load, recip, set_lane, splat, vabs, vlog, vmax, vsqrt, where,
)
from common.runs cimport copy
from gee.correlation cimport NEGLIGIBLE
from gee.equations cimport Equations, independent_block
from gee.panels cimport Panel, Panels, panel_at, step_of
from gee.passes cimport Scratch, run_pass
from gee.slots cimport Slots
from gee.tiles cimport Tile, add_tile, clear_tile, next_row, next_zeros


cdef extern from *:
    # Of a conditional variance, over the marginal one. On the bound of rho one is 0, and its information infinite;
    # this stands in for that limit to about as many digits as it leaves to the factorisation.
    const double LEAST_VARIANCE_SHARE "1e-7"


cdef struct ChainSums:  # matrices are lower triangles
    double* independent      # (p + 1) x (p + 1): the products under independence
    double* pearson
    double* pairs            # p x p: the pairs' information on the coefficients
    double* meat             # (p + 1) x (p + 1)
    double* gradient
    double* rho_information  # its row of the information
    double* loglik


cdef struct Chain:
    Equations* equations     # holds the coefficients
    double rho
    double* powers           # of rho
    double* run
    ChainSums sums           # OUT, a view of `run`
    double* information      # OUT: a lower triangle


cdef struct Power:  # rho^d and its derivatives
    lane value, slope, curvature


cdef inline Py_ssize_t chain_sums(Py_ssize_t p) noexcept nogil:
    return 2 * (p + 1) * (p + 1) + p * p + 2 * (p + 1) + 1


cdef inline ChainSums chain_sums_at(double* run, Py_ssize_t p) noexcept nogil:
    cdef ChainSums sums
    cdef Py_ssize_t q = p + 1
    sums.independent, sums.pearson, sums.pairs = run, run + q * q - 1, run + q * q
    sums.meat = sums.pairs + p * p
    sums.gradient = sums.meat + q * q
    sums.rho_information = sums.gradient + q
    sums.loglik = sums.rho_information + q
    return sums


cdef inline void lay_out_chain(Arena* arena, Py_ssize_t p, Py_ssize_t n_waves, Chain* chain) noexcept nogil:
    chain.powers, chain.run = take_doubles(arena, n_waves + 1), take_doubles(arena, chain_sums(p))
    chain.information = take_doubles(arena, (p + 1) * (p + 1))


cdef inline double evaluate_chain(Chain* chain) noexcept nogil:
    """The log-likelihood, with its gradient and information."""
    cdef Equations* e = chain.equations
    cdef Py_ssize_t i, j, p = e.slots.p, q = p + 1
    chain.powers[0] = 1
    for i in range(e.panels.span if e.panels.gaps else 0):
        chain.powers[i + 1] = chain.powers[i] * chain.rho if fabs(chain.powers[i]) > NEGLIGIBLE else 0
    run_pass(e.passes, chain_block, chain, chain.run, chain_sums(p))
    chain.sums = chain_sums_at(chain.run, p)
    for i in range(p):
        for j in range(i + 1):
            chain.information[i * q + j] = chain.sums.independent[i * q + j] + chain.sums.pairs[i * p + j]
    copy(chain.information + p * q, chain.sums.rho_information, q)
    return chain.sums.loglik[0]


cdef inline void chain_block(const void* context, Py_ssize_t block, Scratch* s, double* flat) noexcept nogil:
    cdef const Chain* chain = <const Chain*> context
    cdef const Panels* d = chain.equations.panels
    cdef Py_ssize_t panel, j, p = chain.equations.slots.p, q = p + 1
    cdef ChainSums sums = chain_sums_at(flat, p)
    cdef lane loglik = splat(0)
    cdef lane* score
    independent_block(chain.equations, block, s, sums.independent)
    clear_tile(&s.linked, p)
    clear_tile(&s.scores, q)
    fill_lanes(s.score, q, 0)
    fill_lanes(s.rho_information, q, 0)
    for panel in range(d.block_panel[block], d.block_panel[block + 1]):
        score = next_zeros(&s.scores)
        loglik += add_series(chain, panel_at(d, panel), &s.linked, score, s.rho_information)
        for j in range(q):
            s.score[j] += score[j]
    add_tile(sums.pairs, &s.linked)
    add_tile(sums.meat, &s.scores)
    for j in range(q):
        sums.gradient[j], sums.rho_information[j] = lane_sum(s.score[j]), lane_sum(s.rho_information[j])
    sums.loglik[0] = lane_sum(loglik)


cdef inline lane add_series(const Chain* chain, Panel panel, Tile* pairs, lane* score,
                            lane* rho_information) noexcept nogil:
    """One panel's log-likelihoods."""
    cdef Slots v = chain.equations.slots[0]
    cdef const int32_t* starts = panel.starts
    cdef Py_ssize_t t, j, at, p = v.p
    cdef lane r, pair, excess, damping, by_rho, raw, x, direction, half, earlier_half = splat(0)
    cdef lane earlier = splat(0), loglik = splat(0)
    cdef lane* rows = pairs.rows
    cdef lane* weighted = pairs.weighted
    cdef Power power
    for t in range(panel.length):
        r = step_of(v.residual, starts, t)
        raw, half = r * step_of(v.slope, starts, t), where(less(r, splat(0)), splat(-0.5), splat(0.5))
        power = power_of_rho(chain, panel, t)
        pair = r * earlier
        excess = power.value * pair
        damping = recip(1.0 + excess)
        by_rho = power.slope * pair * damping
        loglik -= vlog((1.0 + r * r) * damping)
        score[p] += by_rho
        rho_information[p] += by_rho * by_rho - power.curvature * pair * damping
        at = next_row(pairs)
        for j in range(p):
            x = load(v.x + j * v.stride + starts[t])
            direction = half * x + earlier_half * load(v.x + j * v.stride + starts[max(t - 1, 0)])  # -d log|r r'|
            score[j] += raw * x - excess * damping * direction
            rho_information[j] += by_rho * damping * direction
            rows[at + j], weighted[at + j] = direction, -excess * damping * damping * direction
        earlier, earlier_half = r, half
    return loglik


cdef inline void expect_information(Chain* chain) noexcept nogil:
    """Replace the observed information of the last evaluation by Fisher's, averaged over each previous response."""
    cdef Py_ssize_t q = chain.equations.slots.p + 1
    run_pass(chain.equations.passes, expected_block, chain, chain.information, q * q)


cdef inline void expected_block(const void* context, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """A row's conditional mean is mu + rho^d sd r'. It adds its gradient's square over its variance, for both r'."""
    cdef const Chain* chain = <const Chain*> context
    cdef const Panels* d = chain.equations.panels
    cdef const Slots* v = chain.equations.slots
    cdef Py_ssize_t i, t, j, event, p = v.p
    cdef lane r, sd, odds, earlier, chance, shift, scale, own, other, earlier_sd = splat(0), earlier_odds = splat(1)
    cdef lane* row
    cdef Panel panel
    cdef Power power
    clear_tile(&s.scores, p + 1)
    for i in range(d.block_panel[block], d.block_panel[block + 1]):
        panel = panel_at(d, i)
        for t in range(panel.length):
            r, sd = step_of(v.residual, panel.starts, t), step_of(v.slope, panel.starts, t)
            odds = where(less(splat(0), r), recip(r), where(equal(r, splat(0)), splat(1), vabs(r)))  # their root
            power = power_of_rho(chain, panel, t)
            for event in range(2 if t else 1):
                earlier = splat(0) if t == 0 else recip(earlier_odds) if event else -earlier_odds
                chance = splat(1) if t == 0 else earlier_sd * recip(vabs(earlier))
                shift = power.value * earlier
                scale = vsqrt(chance * recip(vmax(splat(LEAST_VARIANCE_SHARE), (odds + shift) * (recip(odds) - shift))))
                scale = where(less(splat(0), sd), scale, splat(0))
                own = scale * sd * (1.0 + 0.5 * shift * (recip(odds) - odds))
                other = scale * shift * (0.5 - event)
                row = s.scores.rows + next_row(&s.scores)
                for j in range(p):
                    row[j] = (own * load(v.x + j * v.stride + panel.starts[t])
                              + other * load(v.x + j * v.stride + panel.starts[max(t - 1, 0)]))
                row[p] = scale * power.slope * earlier
            earlier_sd, earlier_odds = sd, odds
    add_tile(sums, &s.scores)


cdef inline Power power_of_rho(const Chain* chain, Panel panel, Py_ssize_t t) noexcept nogil:
    """Across the gap before step t."""
    cdef Py_ssize_t i, gap
    cdef Power power = Power(splat(chain.rho), splat(1), splat(0))
    for i in range(0 if t == 0 or panel.regular else panel.starts[t + 1] - panel.starts[t]):
        gap = panel.wave[panel.starts[t] + i] - panel.wave[panel.starts[t - 1] + i]
        if gap > 1:
            set_lane(&power.value, i, chain.powers[gap])
            set_lane(&power.slope, i, gap * chain.powers[gap - 1])
            set_lane(&power.curvature, i, gap * (gap - 1.0) * chain.powers[gap - 2])
    return power


cdef inline double moment_of_rho(const Panels* d, const double* residual, double* n_pairs) noexcept nogil:
    """Newton's step from rho = 0, on the pairs at lag 1, which are counted."""
    cdef Py_ssize_t panel, step, i, now, then, count = 0
    cdef double pair, total = 0, squares = 0
    for panel in range(d.n_panels):
        for step in range(d.panel_step[panel] + 1, d.panel_step[panel + 1]):
            for i in range(d.step_slot[step + 1] - d.step_slot[step]):
                now, then = d.step_slot[step] + i, d.step_slot[step - 1] + i
                if d.wave[now] - d.wave[then] == 1:
                    pair = residual[now] * residual[then]
                    total, squares, count = total + pair, squares + pair * pair, count + 1
    n_pairs[0] = count
    return total / squares if squares > 0 else 0
