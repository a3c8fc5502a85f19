"""Hypergeometric and binomial draws, by inversion outwards from the mode."""

from libc.math cimport exp, lgamma, log, log1p
from libc.stdint cimport int64_t

from common.random cimport Random, uniform


cdef extern from *:
    const double HALF_LOG_TWO_PI "0.9189385332046727"
    const double NEGLIGIBLE "1e-20"  # a probability far below the steps between uniform numbers


cdef enum:
    TABULATED = 2048  # from here on Stirling's series is exact to rounding


cdef struct Logs:
    double factorials[TABULATED]
    double x_log_x[TABULATED]


cdef struct Walk:  # over the values of a hypergeometric distribution: the marked ones among those drawn
    double drawn, marked, spare  # `spare` is the pool less those two
    double low, high             # the values reached
    double below, above          # their probabilities; 0 once past the end


cdef inline void tabulate_logs(Logs* logs) noexcept nogil:
    cdef Py_ssize_t n
    for n in range(TABULATED):
        logs.factorials[n], logs.x_log_x[n] = lgamma(n + 1.0), n * log(n) if n else 0


cdef inline double x_log_x(const Logs* logs, int64_t n) noexcept nogil:
    return logs.x_log_x[n] if n < TABULATED else n * log(n)


cdef inline double log_factorial(const Logs* logs, int64_t n) noexcept nogil:
    if n < TABULATED:
        return logs.factorials[n]
    cdef double x = n
    return (x + 0.5) * log(x) - x + HALF_LOG_TWO_PI + (1 - 1 / (30 * x * x)) / (12 * x)


cdef inline double log_choose(const Logs* logs, int64_t n, int64_t k) noexcept nogil:
    return log_factorial(logs, n) - log_factorial(logs, k) - log_factorial(logs, n - k)


cdef inline Walk walk_from_mode(const Logs* logs, int64_t drawn, int64_t marked, int64_t pool) noexcept nogil:
    cdef int64_t mode = <int64_t> ((drawn + 1.0) * (marked + 1.0) / (pool + 2.0))
    mode = min(max(mode, drawn + marked - pool), drawn, marked)
    cdef double peak = exp(log_choose(logs, marked, mode) + log_choose(logs, pool - marked, drawn - mode)
                           - log_choose(logs, pool, drawn))
    return Walk(drawn, marked, pool - marked - drawn, mode, mode, peak, peak)


cdef inline bint widen(Walk* w) noexcept nogil:
    """Take a step each way, and say whether either value can occur."""
    w.above *= (w.drawn - w.high) * (w.marked - w.high) / ((w.high + 1) * (w.spare + w.high + 1))
    w.below *= w.low * (w.spare + w.low) / ((w.drawn - w.low + 1) * (w.marked - w.low + 1))
    w.low, w.high = w.low - 1, w.high + 1
    return w.above + w.below > NEGLIGIBLE


cdef inline int64_t hypergeometric(const Logs* logs, Random* stream, int64_t drawn, int64_t marked,
                                   int64_t pool) noexcept nogil:
    if max(0, drawn + marked - pool) == min(drawn, marked):
        return min(drawn, marked)
    cdef Walk walk, start = walk_from_mode(logs, drawn, marked, pool)
    cdef double rest
    while True:  # again, if rounding left the probabilities short of the uniform number
        walk, rest = start, uniform(stream) - start.above
        if rest < 0:
            return <int64_t> walk.high
        while widen(&walk):
            if rest < walk.above + walk.below:
                return <int64_t> (walk.high if rest < walk.above else walk.low)
            rest -= walk.above + walk.below


cdef inline int64_t binomial(const Logs* logs, Random* stream, int64_t n, double chance) noexcept nogil:
    if not 0 < chance < 1:
        return n if chance >= 1 else 0
    cdef int64_t low, high, mode = min(<int64_t> ((n + 1) * chance), n)
    cdef double rest, above, below, odds = chance / (1 - chance)
    cdef double peak = exp(log_choose(logs, n, mode) + mode * log(odds) + n * log1p(-chance))
    while True:
        rest, low, high, above, below = uniform(stream) - peak, mode, mode, peak, peak
        if rest < 0:
            return mode
        while above + below > NEGLIGIBLE:
            above *= odds * (n - high) / (high + 1)
            below *= low / (odds * (n - low + 1))
            low, high = low - 1, high + 1
            if rest < above + below:
                return high if rest < above else low
            rest -= above + below
