"""The gamma functions of the negative binomial likelihood, in a form that holds down to the Poisson limit.

With the dispersion a = 1 / theta, log Gamma(y + theta) - log Gamma(theta) - y log theta is the sum of log(1 + j a)
over j < y. The first terms are summed for all rows at once, and the rest by Euler and Maclaurin's formula.
"""

from common.arena cimport Arena, take_doubles
from common.lanes cimport LANES, lane, lane_sum, less, load, load_first, recip, splat, vlog1p, where
from common.runs cimport fill

cdef enum:
    TALLIED = 32  # from this term on, three corrections leave an error below 1e-13

cdef extern from *:
    # Below this, eight terms of the series give t - log(1 + t) in full, where the difference would lose two digits.
    const double REMAINDER_SERIES "0.01"


cdef struct Tally:
    double term[TALLIED]   # j
    double above[TALLIED]  # the counts that exceed it
    Py_ssize_t n_large
    double* large          # those that exceed TALLIED


cdef struct GammaTerms:
    lane value
    lane slope  # in the dispersion


cdef inline lane log1p_remainder(lane t, lane log1p_t) noexcept nogil:
    """(t - log(1 + t)) / t^2"""
    cdef lane series = 1 / 5.0 - t * (1 / 6.0 - t * (1 / 7.0 - t * (1 / 8.0 - t * (1 / 9.0))))
    series = 1 / 2.0 - t * (1 / 3.0 - t * (1 / 4.0 - t * series))
    return where(less(t, splat(REMAINDER_SERIES)), series, (t - log1p_t) * recip(t * t))


cdef inline void lay_out_tally(Arena* arena, Tally* tally, Py_ssize_t n) noexcept nogil:
    tally.large = take_doubles(arena, n)


cdef inline void tally_counts(Tally* tally, const double* y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    fill(tally.above, TALLIED, 0)
    tally.n_large = 0
    for i in range(n):
        if y[i] > 0:
            tally.above[<Py_ssize_t> min(y[i], <double> TALLIED) - 1] += 1
        if y[i] > TALLIED:
            tally.large[tally.n_large] = y[i]
            tally.n_large += 1
    for i in range(TALLIED - 1, -1, -1):
        tally.term[i] = i
        tally.above[i] += tally.above[i + 1] if i + 1 < TALLIED else 0


cdef inline GammaTerms antidifference(lane x, double dispersion) noexcept nogil:
    """A function that rises by log(1 + x dispersion) from x to x + 1."""
    cdef GammaTerms terms
    cdef lane t = x * dispersion, growth = vlog1p(t), remainder = log1p_remainder(t, growth), share = recip(1 + t)
    cdef lane slope = dispersion * share, square = slope * slope
    terms.value = x * (growth - t * remainder) - 0.5 * growth
    terms.value += slope * (1 / 12.0 - square * (1 / 360.0 - square * (1 / 1260.0)))
    terms.slope = x * (x * remainder - 0.5 * share)
    terms.slope += share * share * (1 / 12.0 - square * (1 / 120.0 - square * (1 / 252.0)))
    return terms


cdef inline double gamma_terms(const Tally* tally, double dispersion, double* slope) noexcept nogil:
    """Their sum over the rows, and in `slope` its derivative."""
    cdef Py_ssize_t i
    cdef GammaTerms first = antidifference(splat(TALLIED), dispersion), last
    cdef lane total = splat(0), slopes = splat(0), j, rows
    for i from 0 <= i < TALLIED by LANES:
        j, rows = load(tally.term + i), load(tally.above + i)
        total += rows * vlog1p(j * dispersion)
        slopes += rows * j * recip(1 + j * dispersion)
    for i from 0 <= i < tally.n_large by LANES:
        last = antidifference(load_first(tally.large + i, tally.n_large - i, TALLIED), dispersion)
        total += last.value - first.value
        slopes += last.slope - first.slope
    slope[0] = lane_sum(slopes)
    return lane_sum(total)
