"""The best allocation in real numbers.

At a given shadow price, each count minimises price * variance / n + cost * n on its own, except that a product and
its factors are joined by a Lagrange multiplier. The problem is convex in the logs of the counts, so the price and
each multiplier are roots of monotone functions.
"""

from libc.math cimport INFINITY, copysign, exp, fabs, log, sqrt

from allocation.design cimport BUDGET_TOL, VAST, Design, is_block, is_product, member, product, total_cost
from optim.root cimport Root, advance, root_near

cdef extern from *:
    const double LOG_PRICE_RANGE "230.0"       # wide enough for counts from TINY to VAST...
    const double LOG_MULTIPLIER_RANGE "340.0"  # ...and squares do not overflow
    const double TIE_TOL "1e-14"               # between the logs of a product and of its factors
    const double LEAST_CURVATURE "1e-290"      # keeps the sensitivity of an idle count finite, and sums of them
    const double BUDGET_MARGIN "1e-15"         # the root is sought this far inside the budget, and so lands within it


cdef inline bint is_inside(const Design* d, Py_ssize_t i) noexcept nogil:
    return d.lower[i] < d.count[i] < d.upper[i]


cdef inline double sensitivity(const Design* d, Py_ssize_t i) noexcept nogil:
    """How far a count's log moves per unit of its tie's multiplier."""
    if not is_inside(d, i):
        return 0
    return 1 / max(LEAST_CURVATURE, d.price * d.variance[i] / d.count[i] + d.cost[i] * d.count[i])


cdef inline void set_count(Design* d, Py_ssize_t i, double multiplier) noexcept nogil:
    """Minimise price * variance / n + cost * n + multiplier * log(n)."""
    cdef double n, gain = d.price * d.variance[i]
    cdef double root = sqrt(multiplier * multiplier + 4 * d.cost[i] * gain)
    if multiplier > 0:
        n = 2 * gain / (multiplier + root)
    elif d.cost[i] > 0:
        n = (root - multiplier) / (2 * d.cost[i])
    else:
        n = INFINITY if gain > 0 or multiplier < 0 else 0
    d.count[i] = max(d.lower[i], min(d.upper[i], n))


cdef inline double apply_multiplier(Design* d, Py_ssize_t block, double multiplier,
                                    double* total_sensitivity) noexcept nogil:
    """A positive one lowers the factors and raises the product. Gives the log of the ratio left between them."""
    cdef Py_ssize_t j
    total_sensitivity[0] = 0
    for j in range(d.n_factors + 1):
        set_count(d, member(d, block, j), multiplier if j < d.n_factors else -multiplier)
        total_sensitivity[0] += sensitivity(d, member(d, block, j))
    return log(product(d, block, d.count) / d.count[block])


cdef inline double use_idle_counts(Design* d, Py_ssize_t block) noexcept nogil:
    """Counts with neither variance nor cost close the tie for nothing, as far as their bounds let them."""
    cdef Py_ssize_t i, j
    cdef double ratio, cap
    for cap in (1.0, VAST):  # those at 0 go first, since no other count can make up for them
        for j in range(d.n_factors + 1):
            i = member(d, block, j)
            if d.variance[i] == 0 and d.cost[i] == 0:
                ratio = product(d, block, d.count) / d.count[block]
                d.count[i] = max(d.count[i], min(d.upper[i], cap, d.count[i] * (ratio if i == block else 1 / ratio)))
    return log(product(d, block, d.count) / d.count[block])


cdef inline bint solve_block(Design* d, Py_ssize_t block) noexcept nogil:
    """False if the bounds of a product and of its factors contradict each other."""
    cdef double gap, total_sensitivity, sign, multiplier
    cdef Root root
    if not is_product(d, block):
        set_count(d, block, 0)
        return True
    if (product(d, block, d.lower) > d.upper[block] * (1 + TIE_TOL)
            or product(d, block, d.upper) < d.lower[block] * (1 - TIE_TOL)):
        return False
    apply_multiplier(d, block, 0, &total_sensitivity)
    gap = use_idle_counts(d, block)
    sign, root = copysign(1, gap), root_near(log(fabs(gap) / total_sensitivity), LOG_MULTIPLIER_RANGE)
    while fabs(gap) > TIE_TOL:
        multiplier = exp(root.x)
        gap = apply_multiplier(d, block, sign * multiplier, &total_sensitivity)
        if not advance(&root, -sign * gap, multiplier * total_sensitivity):
            break
    return True


cdef inline double spending_slope(const Design* d, Py_ssize_t block) noexcept nogil:
    """The derivative of a block's cost in log(price)."""
    cdef Py_ssize_t i, j
    cdef double sign, own, total_sensitivity = 0, drift = 0, direct = 0, indirect = 0
    if not is_product(d, block):
        return 0.5 * d.cost[block] * d.count[block] if is_inside(d, block) else 0
    for j in range(d.n_factors + 1):
        i, sign = member(d, block, j), 1 if j < d.n_factors else -1
        own = d.price * d.variance[i] / d.count[i] * sensitivity(d, i)
        total_sensitivity += sensitivity(d, i)
        drift += sign * own
        direct += d.cost[i] * d.count[i] * own
        indirect += d.cost[i] * d.count[i] * sign * sensitivity(d, i)
    return max(0.0, direct - indirect * drift / total_sensitivity) if total_sensitivity > 0 else 0


cdef inline double spend(Design* d, double log_price, double* slope) noexcept nogil:
    """The cost of the best counts at this price; infinite if there are none."""
    cdef Py_ssize_t i
    d.price, slope[0] = exp(log_price), 0
    for i in range(d.n):
        if is_block(d, i):
            if not solve_block(d, i):
                return INFINITY
            slope[0] += spending_slope(d, i)
    return total_cost(d, d.count)


cdef inline bint relax(Design* d, double budget) noexcept nogil:
    """Find the price at which the counts use up the budget; false if the cheapest ones pass it."""
    cdef Py_ssize_t i
    cdef double spent, slope, gap, unbounded = 0
    cdef Root root
    for i in range(d.n):
        unbounded += sqrt(d.variance[i] * d.cost[i])
    root = root_near(2 * log(budget / unbounded), LOG_PRICE_RANGE)
    while True:
        spent = spend(d, root.x, &slope)
        if spent == INFINITY:
            return False
        if budget * (1 - BUDGET_TOL) <= spent <= budget:
            return True
        gap = log(spent / budget) + BUDGET_MARGIN if budget > 0 else 1
        if not advance(&root, gap, slope / spent):
            return spend(d, root.low, &slope) <= d.limit
