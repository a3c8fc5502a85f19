"""The chance that two parallel tests put an examinee on the same side of a cut, from one test's scores."""

from libc.math cimport NAN, fabs, floor, log, log1p
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles
from common.lanes cimport LANES, first_lanes, lane, lane_sum, load, load_first, splat, vexp, where
from common.runs cimport fill
from common.status cimport INVALID, OK, TOO_FEW, UNDEFINED

cdef extern from *:
    const double KR21_ROUNDING "1e-13"  # rounding must not decide whether 0 and 1 are inside (0, 1)
    const double LARGEST_TERM "1e100"  # sums are rescaled past this, well before one step could overflow


cdef enum Method:
    HUYNH, SUBKOVIAK, MARSHALL_HAERTEL

METHODS = ("huynh", "subkoviak", "marshall-haertel")


cdef struct Chances:        # up to a common factor
    double master, other, switch


cdef struct Half:           # given the total on two tests: the chances that the first reaches the cut, and not
    double reaches, misses


def needs(*, str method, Py_ssize_t n_items, Py_ssize_t n_examinees):
    """The nanoseconds that a fit takes, and the doubles of workspace."""
    cdef Arena arena = counting_arena()
    take_doubles(&arena, n_items + 1)
    sums = 12 * n_items if method == "huynh" else min(n_examinees, n_items) * (60 + n_items)
    return 2 * n_examinees + sums, arena.used


def consistency_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, str method, const double[:, ::1] scores,
                      Py_ssize_t cut, const double[::1] log_choose, const double[:, ::1] halves, bint given,
                      double[::1] reliability, double[::1] agreement, double[::1] kappa, double[::1] mastery,
                      int64_t[::1] n_dropped, uint8_t[::1] status):
    """`halves` has a Half for each total. `reliability` is read if it is `given`, and otherwise gets KR-21."""
    cdef Method chosen = METHODS.index(method)
    cdef Py_ssize_t k, n, n_items = log_choose.shape[0] - 1
    cdef Arena arena = open_arena(work)
    cdef double* examinees = take_doubles(&arena, n_items + 1)
    cdef double mean, estimate, own_weight, total
    cdef Chances c
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            n = count_scores(&scores[k, 0], scores.shape[1], n_items, examinees)
            n_dropped[k] = scores.shape[1] - n if n >= 0 else 0
            if n < 2 or (given and not 0 <= reliability[k] <= 1):
                status[k] = TOO_FEW if 0 <= n < 2 else INVALID
                continue
            estimate = kr21(examinees, n, n_items, &mean)
            if not given:
                reliability[k] = estimate
            if chosen == HUYNH:
                c = beta_binomial(<const Half*> &halves[0, 0], n_items, cut, mean, reliability[k])
            else:
                own_weight = reliability[k] if chosen == SUBKOVIAK else 1
                c = binomials(examinees, &log_choose[0], n_items, cut, mean, own_weight)
            status[k] = OK if c.master > 0 and c.other > 0 else UNDEFINED
            total = c.master + c.other
            agreement[k], mastery[k] = 1 - c.switch / total, c.master / total
            kappa[k] = 1 - 0.5 * c.switch / min(c.master, c.other) * (total / max(c.master, c.other))


cdef Py_ssize_t count_scores(const double* scores, Py_ssize_t n, Py_ssize_t n_items, double* examinees) noexcept nogil:
    """The number of scores that are present, or -1 if one is not a possible score."""
    cdef Py_ssize_t i, present = 0
    fill(examinees, n_items + 1, 0)
    for i in range(n):
        if 0 <= scores[i] <= n_items and scores[i] == <Py_ssize_t> scores[i]:
            examinees[<Py_ssize_t> scores[i]] += 1
            present += 1
        elif scores[i] == scores[i]:
            return -1
    return present


cdef double kr21(const double* examinees, double n, Py_ssize_t n_items, double* mean) noexcept nogil:
    cdef Py_ssize_t x
    cdef double total = 0, squares = 0, reliability
    for x in range(n_items + 1):
        total += examinees[x] * x
    mean[0] = total / n
    for x in range(n_items + 1):
        squares += examinees[x] * (x - mean[0]) * (x - mean[0])
    if squares == 0 or n_items < 2:
        return NAN
    reliability = (n_items - mean[0] * (n_items - mean[0]) * (n - 1) / squares) / (n_items - 1)
    cdef double whole = floor(reliability + 0.5)
    return whole if fabs(reliability - whole) < KR21_ROUNDING else reliability


cdef Chances beta_binomial(const Half* halves, Py_ssize_t n_items, Py_ssize_t cut, double mean,
                           double reliability) noexcept nogil:
    """Two tests' total is beta-binomial, and how it splits between them does not depend on ability."""
    cdef Chances c = Chances(0, 0, 0)
    cdef Py_ssize_t s, both = 2 * n_items
    cdef double a = (1 / reliability - 1) * mean, b = (1 / reliability - 1) * (n_items - mean), term = 1
    if not (0 < reliability < 1 and a > 0 and b > 0):
        return c
    for s in range(both + 1):
        c.master += term * halves[s].reaches
        c.other += term * halves[s].misses
        # Below twice the cut both tests cannot pass, and from there both cannot fail.
        c.switch += 2 * term * (halves[s].reaches if s < 2 * cut else halves[s].misses)
        if s < both:
            term *= (both - s) * (a + s) / ((s + 1) * (b + (both - s - 1)))
        if term > LARGEST_TERM:
            c, term = Chances(c.master / term, c.other / term, c.switch / term), 1
    return c


cdef Chances binomials(const double* examinees, const double* log_choose, Py_ssize_t n_items, Py_ssize_t cut,
                       double mean, double reliability) noexcept nogil:
    """Each examinee's score is binomial, at their own proportion regressed to the mean."""
    cdef Chances c = Chances(0, 0, 0)
    cdef Py_ssize_t x
    cdef double p, below, above, right, wrong
    for x in range(n_items + 1):
        if examinees[x] == 0:
            continue
        p = (x + (1 - reliability) * (mean - x)) / n_items
        if not 0 <= p <= 1:
            return Chances(0, 0, 0)
        if p == 0 or p == 1:
            above = p * n_items >= cut
            below = 1 - above
        else:
            right, wrong = log(p), log1p(-p)
            below = binomial_sum(log_choose, 0, cut, right - wrong, n_items * wrong)
            above = binomial_sum(log_choose, cut, n_items + 1, right - wrong, n_items * wrong)
            below, above = below / (below + above), above / (below + above)
        c.master += examinees[x] * above
        c.other += examinees[x] * below
        c.switch += 2 * examinees[x] * above * below
    return c


cdef inline double binomial_sum(const double* log_choose, Py_ssize_t low, Py_ssize_t high, double log_odds,
                                double log_none) noexcept nogil:
    cdef double[8] steps = [0, 1, 2, 3, 4, 5, 6, 7]
    cdef lane total = splat(0), terms
    while low < high:
        terms = vexp(load_first(log_choose + low, high - low, 0) + (load(steps) + <double> low) * log_odds + log_none)
        total += where(first_lanes(high - low), terms, splat(0))
        low += LANES
    return lane_sum(total)
