# The best allocation in whole numbers.
#
# Rounding down and spending the rest greedily gives a first design. At the relaxation's worth, any
# design's variance is at least a common bound plus the excess of each block over its own best
# choice, so a better design has few choices per block. Those are combined block by block, keeping
# only partial designs that no other beats in both cost and variance. Where there are too many, the
# search branches on a count and relaxes again.

cdef enum:
    MAX_FACTORS = 8
    ALWAYS_EXACT = 8       # free counts
    TRY_EXACT = 64
    MAX_FRONT = 1 << 15
    MAX_STATES = 1 << 17
    MAX_CHOICES = 1 << 16  # doubles
    MAX_DEPTH = 200

cdef double OPTIMALITY_TOL = 1e-12
# Effort is counted in steps of a merge, not in time, so that the answer is the same on every run.
cdef double SOLVE_EFFORT = 100, NODE_EFFORT = 2e5, TRY_EFFORT = 3e6, MAX_EFFORT = 2e9


cdef struct State:  # a design for the blocks so far
    double cost, variance, excess
    int32_t parent, choice


cdef struct Step:  # a count to raise
    double ratio
    Py_ssize_t at


cdef struct Search:
    const Arena* arena
    double* best
    double best_variance
    double* trial
    double* relaxed
    double* least    # what each block's excess is measured from
    double* kept_lower
    double* kept_upper
    Step* heap
    State* states    # each block's front, after the one before
    State* front
    State* merged
    double* choices  # the members' counts in each choice
    Py_ssize_t begin, end, n_front, n_choices
    double allowed   # the largest excess
    bint combining   # else only the block's best choice is wanted, in `trial`
    double effort, effort_limit


cdef inline bint is_free(const Design* d, Py_ssize_t i) noexcept nogil:
    return not is_product(d, i) and d.lower[i] < d.upper[i]


cdef inline double step_cost(const Design* d, const double* count, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t tied = d.product_of[i]
    return d.cost[i] + (d.cost[tied] * count[tied] / count[i] if tied >= 0 else 0)


cdef double headroom(const Design* d, const double* count, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t tied = d.product_of[i]
    cdef double most = d.upper[i]
    if tied >= 0:
        most = min(most, floor(d.upper[tied] / (count[tied] / count[i])))
    return most - count[i]


cdef double step_ratio(const Design* d, const double* count, Py_ssize_t i) noexcept nogil:
    """The variance saved by one more, per cost."""
    cdef Py_ssize_t tied = d.product_of[i]
    cdef double share = d.variance[i] / count[i] + (d.variance[tied] / count[tied] if tied >= 0 else 0)
    return share / (count[i] + 1) / step_cost(d, count, i) if share > 0 else 0


cdef void sift_down(Step* heap, Py_ssize_t size, Py_ssize_t at) noexcept nogil:
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        child += child + 1 < size and heap[child + 1].ratio > heap[child].ratio
        if heap[child].ratio <= heap[at].ratio:
            return
        heap[at], heap[child] = heap[child], heap[at]
        at, child = child, 2 * child + 1


cdef void spend_greedily(const Design* d, Search* s, double* count) noexcept nogil:
    """Ratios only fall as counts rise, so one that is stale can wait until it reaches the top."""
    cdef Py_ssize_t i, size = 0
    cdef double price, room, steps, left = d.limit - total_cost(d, count)
    for i in range(d.n):
        if is_free(d, i):
            s.heap[size] = Step(step_ratio(d, count, i), i)
            size += 1
    for i in range(size // 2, -1, -1):
        sift_down(s.heap, size, i)
    while size:
        i = s.heap[0].at
        price, room = step_cost(d, count, i), headroom(d, count, i)
        if price > left or room < 1 or s.heap[0].ratio == 0:
            size -= 1
            s.heap[0] = s.heap[size]
        else:
            if step_ratio(d, count, i) >= s.heap[0].ratio:
                # Far from the end of the money, single steps would only take time.
                steps = min(room, max(1.0, floor(left / price / (1024.0 * size)))) if price > 0 else room
                count[i] += steps
                left -= steps * price
                if d.product_of[i] >= 0:
                    count[d.product_of[i]] = product(d, d.product_of[i], count)
            s.heap[0].ratio = step_ratio(d, count, i)
        sift_down(s.heap, size, 0)


cdef bint round_down(const Design* d, Search* s) noexcept nogil:
    """The relaxed counts, rounded into `trial`; false if that takes a product below its bound."""
    cdef Py_ssize_t i
    cdef bint feasible = True
    for i in range(d.n):
        s.trial[i] = product(d, i, s.trial) if is_product(d, i) else max(d.lower[i], floor(d.count[i]))
        feasible &= s.trial[i] >= d.lower[i]
    return feasible


cdef void offer_trial(const Design* d, Search* s) noexcept nogil:
    cdef double variance = total_variance(d, s.trial)
    if variance < s.best_variance:
        s.best_variance = variance
        copy(s.best, s.trial, d.n)


cdef State block_state(const Design* d, Py_ssize_t block) noexcept nogil:
    """A block's share of the design; its `excess` is still measured from 0."""
    cdef Py_ssize_t i, j
    cdef State state = State(0, 0, 0, 0, 0)
    for j in range(n_members(d, block) + is_product(d, block)):
        i = member(d, block, j)
        state.cost += d.cost[i] * d.count[i]
        state.variance += d.variance[i] / d.count[i]
    state.excess = state.variance + state.cost / d.worth
    return state


cdef inline bint exhausted(const Search* s) noexcept nogil:
    return s.effort > s.effort_limit or interrupted(s.arena)


cdef void list_choices(Design* d, Search* s, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
    """Visit the whole values of members j onwards whose excess is allowed. The block comes in solved.

    With the later members relaxed the excess is convex, so each way out ends at its first failure.
    """
    cdef Py_ssize_t i = member(d, block, j)
    cdef double lower = d.lower[i], upper = d.upper[i], centre = max(lower, floor(d.count[i])), value
    cdef int way
    cdef bint last = j + 1 == n_members(d, block)
    cdef State state
    for way in range(2):
        value = centre + way
        while lower <= value <= upper and not exhausted(s):
            s.effort += SOLVE_EFFORT
            d.lower[i] = d.upper[i] = value
            if not solve_block(d, block):
                break
            if last and is_product(d, block):
                d.count[block] = product(d, block, d.count)
            state = block_state(d, block)
            state.excess -= s.least[block] if s.combining else 0
            if state.excess > s.allowed:
                break
            if last:
                take_choice(d, s, block, state)
            else:
                list_choices(d, s, block, j + 1)
            value += 2 * way - 1
    d.lower[i], d.upper[i] = lower, upper


cdef void take_choice(const Design* d, Search* s, Py_ssize_t block, State choice) noexcept nogil:
    cdef Py_ssize_t j, width = n_members(d, block)
    if not s.combining:
        s.allowed = nextafter(choice.excess, -INFINITY)
        for j in range(width):
            s.trial[member(d, block, j)] = d.count[member(d, block, j)]
    elif s.n_choices + width > MAX_CHOICES:
        s.effort_limit = 0
    else:
        choice.choice = <int32_t> s.n_choices
        for j in range(width):
            s.choices[s.n_choices + j] = d.count[member(d, block, j)]
        s.n_choices += width
        merge_choice(s, choice, d.limit)


cdef void find_best_choice(Design* d, Search* s, Py_ssize_t block) noexcept nogil:
    """Leaves it in `trial`, and its value in `allowed`, which is infinite if there is none."""
    s.combining, s.allowed = False, INFINITY
    list_choices(d, s, block, 0)


cdef void merge_choice(Search* s, State choice, double limit) noexcept nogil:
    """Merge the last front, extended by one choice, into the new one. Costs rise and variances fall along both."""
    cdef Py_ssize_t old = s.begin, at = 0, size = 0
    cdef double lowest = INFINITY
    cdef State state
    cdef const State* source
    s.effort += s.end - s.begin + s.n_front
    while old < s.end or at < s.n_front:
        source = s.states + old
        if old == s.end or (at < s.n_front and s.front[at].cost <= source.cost + choice.cost):
            state = s.front[at]
            at += 1
        else:
            state = State(source.cost + choice.cost, source.variance + choice.variance,
                          source.excess + choice.excess, <int32_t> old, choice.choice)
            old += 1
        if state.variance < lowest and state.excess <= s.allowed and state.cost <= limit:
            size -= size > 0 and s.merged[size - 1].cost == state.cost
            if size == MAX_FRONT:
                s.effort_limit = 0
                return
            s.merged[size], lowest = state, state.variance
            size += 1
    s.front, s.merged, s.n_front = s.merged, s.front, size


cdef bint has_choice(const Design* d, Py_ssize_t block) noexcept nogil:
    cdef Py_ssize_t j
    if is_block(d, block):
        for j in range(n_members(d, block)):
            if is_free(d, member(d, block, j)):
                return True
    return False


cdef void combine_blocks(Design* d, Search* s) noexcept nogil:
    """Offer the best design among those whose total excess is allowed, if there is one."""
    cdef Py_ssize_t i, j, at
    cdef State state
    copy(d.count, s.relaxed, d.n)
    s.states[0] = State(0, 0, 0, 0, 0)
    for i in range(d.n):
        if is_block(d, i) and not has_choice(d, i):
            s.states[0].cost += block_state(d, i).cost
    s.begin, s.end, s.n_choices, s.combining = 0, 1, 0, True
    for i in range(d.n):
        if has_choice(d, i):
            s.n_front = 0
            list_choices(d, s, i, 0)
            if s.end + s.n_front > MAX_STATES:
                s.effort_limit = 0
            if s.n_front == 0 or exhausted(s):
                return
            memcpy(s.states + s.end, s.front, s.n_front * sizeof(State))
            s.begin, s.end = s.end, s.end + s.n_front
    copy(s.trial, d.lower, d.n)
    at = s.end - 1
    for i in range(d.n - 1, -1, -1):
        if has_choice(d, i):
            state = s.states[at]
            for j in range(n_members(d, i)):
                s.trial[member(d, i, j)] = s.choices[state.choice + j]
            at = state.parent
        if is_product(d, i):
            s.trial[i] = product(d, i, s.trial)
    offer_trial(d, s)


cdef bint close_gap(Design* d, Search* s, double bound) noexcept nogil:
    """Allow ever more excess, until no better design can have more. False if that takes too much."""
    cdef Py_ssize_t i
    cdef double gap
    for i in range(d.n):
        if has_choice(d, i) and bound < s.best_variance:
            bound -= block_state(d, i).excess
            find_best_choice(d, s, i)
            s.least[i] = s.allowed
            bound += s.allowed
    if exhausted(s):
        return False
    gap = s.best_variance - bound
    s.allowed = gap / 4.0 ** 8
    while gap > OPTIMALITY_TOL * s.best_variance:
        s.allowed = min(gap, 4 * s.allowed)
        combine_blocks(d, s)
        if exhausted(s):
            return False
        gap = s.best_variance - bound
        if gap <= s.allowed:
            break
    return True


cdef double spendable(const Design* d) noexcept nogil:
    """The limit, less the change that is left over if the costs of the choices are multiples of one coin."""
    cdef Py_ssize_t i
    cdef double other, coin = 0, dearest = 0, fixed = 0
    for i in range(d.n):
        if is_free(d, i) or (is_product(d, i) and has_choice(d, i)):
            other, dearest = d.cost[i], max(dearest, d.cost[i])
            while other > 1e-9 * dearest:
                coin, other = other, fabs(remainder(coin, other))
            coin = dearest / rint(dearest / coin) if coin > 0 else 0
        else:
            fixed += d.cost[i] * (product(d, i, d.lower) if is_product(d, i) else d.lower[i])
    for i in range(d.n):
        if is_free(d, i) or (is_product(d, i) and has_choice(d, i)):
            if not fabs(remainder(d.cost[i], coin)) <= 1e-15 * d.cost[i]:
                return d.limit
    if coin == 0:
        return d.limit
    return min(d.limit, (fixed + coin * floor((d.limit - fixed) / coin)) * (1 + BUDGET_TOL))


cdef bint prove_best(Design* d, Search* s, Py_ssize_t depth, double most_effort) noexcept nogil:
    """Improve `best` until no design within the present bounds beats it; false if the effort runs out."""
    cdef Py_ssize_t i, at = -1
    cdef double bound, part, score, top = 0, split, kept
    cdef bint proved
    if depth > MAX_DEPTH or s.effort > most_effort or interrupted(s.arena):
        return False
    s.effort += 20 * SOLVE_EFFORT * d.n
    if not relax(d, d.limit):
        return True
    bound = total_variance(d, d.count) + (total_cost(d, d.count) - d.limit) / d.worth
    if round_down(d, s):
        spend_greedily(d, s, s.trial)
        offer_trial(d, s)
    copy(s.relaxed, d.count, d.n)
    for i in range(d.n):
        part = d.count[i] - floor(d.count[i])
        score = (step_cost(d, d.count, i) + TINY) * part * (1 - part) / d.count[i] if is_free(d, i) else 0
        if score > top:
            at, top = i, score
    s.effort_limit = min(most_effort, s.effort + NODE_EFFORT * 4.0 ** depth)
    if at < 0 or close_gap(d, s, bound):
        return True
    split, kept = floor(s.relaxed[at]), d.upper[at]
    d.upper[at] = split
    proved = prove_best(d, s, depth + 1, most_effort)
    d.upper[at], d.lower[at], kept = kept, split + 1, d.lower[at]
    proved = proved and prove_best(d, s, depth + 1, most_effort)
    d.lower[at] = kept
    return proved


cdef Status pin_products(Design* d, Search* s, bint cheapest) noexcept nogil:
    """Relax and round down; fix each product that this takes below its bound at its best choice, and repeat."""
    cdef Py_ssize_t i, j, at
    s.effort_limit = MAX_EFFORT
    while relax(d, d.limit):
        if round_down(d, s):
            return OK
        if cheapest:
            d.worth = exp(-LOG_WORTH_RANGE)
        for i in range(d.n):
            if s.trial[i] < d.lower[i]:
                solve_block(d, i)
                find_best_choice(d, s, i)
                if exhausted(s):
                    return NOT_CONVERGED
                if s.allowed == INFINITY:
                    return INFEASIBLE
                for j in range(d.n_factors):
                    at = member(d, i, j)
                    d.lower[at] = d.upper[at] = s.trial[at]
    return INFEASIBLE


cdef Status allocate_whole(Design* d, Search* s, uint8_t* exact) noexcept nogil:
    """Leaves the design in `count`."""
    cdef Py_ssize_t i, n_free = 0
    cdef Status status = INFEASIBLE
    copy(s.kept_lower, d.lower, d.n)
    copy(s.kept_upper, d.upper, d.n)
    s.effort, s.best_variance = 0, INFINITY
    for i in range(2):
        if status == INFEASIBLE:
            status = pin_products(d, s, i == 1)
            copy(d.lower, s.kept_lower, d.n)
            copy(d.upper, s.kept_upper, d.n)
    if status != OK:
        return status
    for i in range(d.n):
        n_free += is_free(d, i)
        if s.trial[i] >= LARGEST_COUNT:
            return NOT_CONVERGED
    spend_greedily(d, s, s.trial)
    offer_trial(d, s)
    d.limit = spendable(d)
    exact[0] = n_free <= TRY_EXACT and prove_best(d, s, 0, MAX_EFFORT if n_free <= ALWAYS_EXACT else TRY_EFFORT)
    copy(d.count, s.best, d.n)
    return OK if exact[0] or n_free > ALWAYS_EXACT else NOT_CONVERGED
