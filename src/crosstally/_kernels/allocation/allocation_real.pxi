# The best allocation in real numbers.
#
# For a given `worth` of variance in money, each count minimises worth * variance / n + cost * n on
# its own, except that a product and its factors form one block, joined by a multiplier. The
# problem is convex in the logs of the counts, so both multipliers are roots of monotone functions.

cdef double TINY = 1e-30  # stands for a count of 0, so that logs exist...
cdef double VAST = 1e30   # ...and this for no upper bound
cdef double LOG_WORTH_RANGE = 230, LOG_PULL_RANGE = 340  # wide enough for those, and squares do not overflow
cdef double TIE_TOL = 1e-14, BUDGET_TOL = 1e-13


cdef struct Design:
    Py_ssize_t n, n_columns, n_factors
    const int64_t* factors  # the columns whose product is the last one
    int64_t* product_of     # a factor's product, a product's own place, or -1
    double* variance        # times the squared importance; this and the costs are scaled to about 1
    double* cost
    double* lower
    double* upper
    double* count
    double budget
    double limit            # the budget, with room for rounding in a sum of costs
    double worth


cdef struct Root:  # of an increasing function, by Newton's steps inside a bracket
    double x, low, high, reach, last
    bint closed_low, closed_high


cdef inline Root root_near(double x, double extent) noexcept nogil:
    return Root(max(-extent, min(extent, x)) if isfinite(x) else 0, -extent, extent, 2, INFINITY, False, False)


cdef inline bint advance(Root* root, double value, double slope) noexcept nogil:
    """Move to the next point to try; false if there is none."""
    cdef double before = root.x, step = -value / slope
    cdef bint slow = fabs(value) > 0.5 * root.last
    root.last = fabs(value)
    if value > 0:
        root.high, root.closed_high = before, True
    else:
        root.low, root.closed_low = before, True
    if root.closed_low and root.closed_high:
        root.x += step
        if slow or not root.low < root.x < root.high:
            root.x = 0.5 * (root.low + root.high)
        return root.low < root.x < root.high and root.high - root.low > 1e-16
    if slow or not (slope > 0 and fabs(step) < root.reach):
        step = copysign(root.reach, -value)
        root.reach *= 2
    elif before + step == before:
        step = copysign(4e-16 * fabs(before), -value)
    root.x = max(root.low, min(root.high, before + step))
    return root.x != before


# A block is named by its last count: a product, or a count that stands alone.

cdef inline bint is_block(const Design* d, Py_ssize_t i) noexcept nogil:
    return d.product_of[i] < 0 or d.product_of[i] == i


cdef inline bint is_product(const Design* d, Py_ssize_t i) noexcept nogil:
    return d.product_of[i] == i


cdef inline Py_ssize_t n_members(const Design* d, Py_ssize_t block) noexcept nogil:
    return d.n_factors if is_product(d, block) else 1


cdef inline Py_ssize_t member(const Design* d, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
    """Factor j of a product, and after the factors the product itself."""
    return block - (d.n_columns - 1) + d.factors[j] if is_product(d, block) and j < d.n_factors else block


cdef inline double product(const Design* d, Py_ssize_t block, const double* values) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 1
    for j in range(d.n_factors):
        total *= values[member(d, block, j)]
    return total


cdef inline bint is_inside(const Design* d, Py_ssize_t i) noexcept nogil:
    return d.lower[i] < d.count[i] < d.upper[i]


cdef inline double ease(const Design* d, Py_ssize_t i) noexcept nogil:
    """How far a count's log moves under a unit of pull."""
    if not is_inside(d, i):
        return 0
    return 1 / max(1e-290, d.worth * d.variance[i] / d.count[i] + d.cost[i] * d.count[i])


cdef inline void set_count(Design* d, Py_ssize_t i, double pull) noexcept nogil:
    """Minimise worth * variance / n + cost * n + pull * log(n)."""
    cdef double n, gain = d.worth * d.variance[i], root = sqrt(pull * pull + 4 * d.cost[i] * gain)
    if pull > 0:
        n = 2 * gain / (pull + root)
    elif d.cost[i] > 0:
        n = (root - pull) / (2 * d.cost[i])
    else:
        n = INFINITY if gain > 0 or pull < 0 else 0
    d.count[i] = max(d.lower[i], min(d.upper[i], n))


cdef double pull_tie(Design* d, Py_ssize_t block, double pull, double* total_ease) noexcept nogil:
    """Pull the factors down and the product up, and give the log of the ratio that is left between them."""
    cdef Py_ssize_t j
    total_ease[0] = 0
    for j in range(d.n_factors + 1):
        set_count(d, member(d, block, j), pull if j < d.n_factors else -pull)
        total_ease[0] += ease(d, member(d, block, j))
    return log(product(d, block, d.count) / d.count[block])


cdef double use_idle_counts(Design* d, Py_ssize_t block) noexcept nogil:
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


cdef bint solve_block(Design* d, Py_ssize_t block) noexcept nogil:
    """False if the bounds of a product and of its factors contradict each other."""
    cdef double gap, total_ease, sign, pull
    cdef Root root
    if not is_product(d, block):
        set_count(d, block, 0)
        return True
    if (product(d, block, d.lower) > d.upper[block] * (1 + TIE_TOL)
            or product(d, block, d.upper) < d.lower[block] * (1 - TIE_TOL)):
        return False
    pull_tie(d, block, 0, &total_ease)
    gap = use_idle_counts(d, block)
    sign, root = copysign(1, gap), root_near(log(fabs(gap) / total_ease), LOG_PULL_RANGE)
    while fabs(gap) > TIE_TOL:
        pull = exp(root.x)
        gap = pull_tie(d, block, sign * pull, &total_ease)
        if not advance(&root, -sign * gap, pull * total_ease):
            break
    return True


cdef double spending_slope(const Design* d, Py_ssize_t block) noexcept nogil:
    """The derivative of a block's cost in log(worth)."""
    cdef Py_ssize_t i, j
    cdef double sign, own, total_ease = 0, drift = 0, direct = 0, indirect = 0
    if not is_product(d, block):
        return 0.5 * d.cost[block] * d.count[block] if is_inside(d, block) else 0
    for j in range(d.n_factors + 1):
        i, sign = member(d, block, j), 1 if j < d.n_factors else -1
        own = d.worth * d.variance[i] / d.count[i] * ease(d, i)
        total_ease += ease(d, i)
        drift += sign * own
        direct += d.cost[i] * d.count[i] * own
        indirect += d.cost[i] * d.count[i] * sign * ease(d, i)
    return max(0.0, direct - indirect * drift / total_ease) if total_ease > 0 else 0


cdef double total_cost(const Design* d, const double* count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(d.n):
        total += d.cost[i] * count[i]
    return total


cdef double total_variance(const Design* d, const double* count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(d.n):
        total += d.variance[i] / count[i]
    return total


cdef double spend(Design* d, double log_worth, double* slope) noexcept nogil:
    """The cost of the best counts at this worth; infinite if there are none."""
    cdef Py_ssize_t i
    d.worth, slope[0] = exp(log_worth), 0
    for i in range(d.n):
        if is_block(d, i):
            if not solve_block(d, i):
                return INFINITY
            slope[0] += spending_slope(d, i)
    return total_cost(d, d.count)


cdef bint relax(Design* d, double budget) noexcept nogil:
    """Find the worth at which the counts use up the budget; false if the cheapest ones pass it."""
    cdef Py_ssize_t i
    cdef double spent, slope, gap, unbounded = 0
    cdef Root root
    for i in range(d.n):
        unbounded += sqrt(d.variance[i] * d.cost[i])
    root = root_near(2 * log(budget / unbounded), LOG_WORTH_RANGE)
    while True:
        spent = spend(d, root.x, &slope)
        if spent == INFINITY:
            return False
        if budget * (1 - BUDGET_TOL) <= spent <= budget:
            return True
        gap = log(spent / budget) + 1e-15 if budget > 0 else 1  # aims just inside the budget
        if not advance(&root, gap, slope / spent):
            return spend(d, root.low, &slope) <= d.limit
