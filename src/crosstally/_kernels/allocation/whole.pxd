"""The best allocation in whole numbers.

A greedy design bounds the variance from above, and the relaxation from below. The choices of the blocks that could
close the gap are combined. Where there are too many, the search branches on a count and relaxes again.
"""

from libc.math cimport INFINITY, exp, fabs, floor, pow, remainder, rint
from libc.stdint cimport uint8_t

from allocation.choices cimport Choices, block_state, combine_blocks, find_best_choice, has_choice, lay_out_choices
from allocation.design cimport (
    BUDGET_TOL, LARGEST_COUNT, TINY, Design, is_free, is_product, member, product, total_cost, total_variance,
)
from allocation.effort cimport RELAX_EFFORT, Effort, exhausted
from allocation.greedy cimport Step, round_down, spend_greedily, step_cost
from allocation.relaxation cimport LOG_PRICE_RANGE, relax, solve_block
from common.arena cimport Arena, interrupted, take, take_doubles
from common.runs cimport copy
from common.status cimport INFEASIBLE, NOT_CONVERGED, OK, Status

cdef enum:
    ALWAYS_EXACT = 8  # free counts, up to which the best design is promised...
    TRY_EXACT = 64    # ...and up to which a short search often proves it
    MAX_DEPTH = 200   # of branching, which is held on the stack

cdef extern from *:
    const double MAX_EFFORT "2e9"            # for a promised search: some seconds
    const double TRY_EFFORT "3e6"            # for the others: some milliseconds
    const double NODE_EFFORT "2e5"           # on combining choices at the root, before branching is the better bet
    const double GROWTH "4.0"                # of that with each level, and of the excess allowed with each try
    const double FIRST_EXCESS "0x1p-16"      # a share of the gap; a try with little excess is cheap, and narrows it
    const double OPTIMALITY_TOL "1e-12"      # a relative gap that is only rounding
    const double LEAST_DIVISOR "1e-9"        # of the dearest cost; a smaller remainder ends Euclid's algorithm
    const double MULTIPLE_TOL "1e-15"        # a cost this close to a multiple of the divisor is one


cdef struct Search:
    double* best
    double best_variance
    double* relaxed     # the counts of the last relaxation
    double* kept_lower  # the bounds before any product was pinned
    double* kept_upper
    Step* heap
    Effort effort
    Choices choices


cdef inline void lay_out_search(Arena* arena, Search* s, Py_ssize_t n) noexcept nogil:
    s.effort.arena, s.heap = arena, <Step*> take(arena, n, sizeof(Step))
    s.best, s.relaxed = take_doubles(arena, n), take_doubles(arena, n)
    s.kept_lower, s.kept_upper = take_doubles(arena, n), take_doubles(arena, n)
    lay_out_choices(arena, &s.choices, n, &s.effort)


cdef inline void offer_trial(const Design* d, Search* s) noexcept nogil:
    cdef double variance = total_variance(d, s.choices.trial)
    if variance < s.best_variance:
        s.best_variance = variance
        copy(s.best, s.choices.trial, d.n)


cdef inline bint close_gap(Design* d, Search* s, double bound) noexcept nogil:
    """Allow ever more excess, until no better design can have more. False if that takes too much."""
    cdef Py_ssize_t i
    cdef double gap
    for i in range(d.n):
        if has_choice(d, i) and bound < s.best_variance:
            bound -= block_state(d, i).excess
            s.choices.least[i] = find_best_choice(d, &s.choices, i)
            bound += s.choices.least[i]
    if exhausted(&s.effort):
        return False
    gap = s.best_variance - bound
    s.choices.most_excess = FIRST_EXCESS * gap
    while gap > OPTIMALITY_TOL * s.best_variance:
        s.choices.most_excess = min(gap, GROWTH * s.choices.most_excess)
        copy(d.count, s.relaxed, d.n)
        if combine_blocks(d, &s.choices):
            offer_trial(d, s)
        if exhausted(&s.effort):
            return False
        gap = s.best_variance - bound
        if gap <= s.choices.most_excess:
            break
    return True


cdef inline double spendable(const Design* d) noexcept nogil:
    """The limit, less the change that is left over if the costs of the choices have a common divisor."""
    cdef Py_ssize_t i
    cdef double other, divisor = 0, dearest = 0, fixed = 0
    for i in range(d.n):
        if is_free(d, i) or (is_product(d, i) and has_choice(d, i)):
            other, dearest = d.cost[i], max(dearest, d.cost[i])
            while other > LEAST_DIVISOR * dearest:
                divisor, other = other, fabs(remainder(divisor, other))
            divisor = dearest / rint(dearest / divisor) if divisor > 0 else 0
        else:
            fixed += d.cost[i] * (product(d, i, d.lower) if is_product(d, i) else d.lower[i])
    for i in range(d.n):
        if is_free(d, i) or (is_product(d, i) and has_choice(d, i)):
            if not fabs(remainder(d.cost[i], divisor)) <= MULTIPLE_TOL * d.cost[i]:
                return d.limit
    if divisor == 0:
        return d.limit
    return min(d.limit, (fixed + divisor * floor((d.limit - fixed) / divisor)) * (1 + BUDGET_TOL))


cdef inline bint prove_best(Design* d, Search* s, Py_ssize_t depth, double most_effort) noexcept nogil:
    """Improve `best` until no design within the present bounds beats it; false if the effort runs out."""
    cdef Py_ssize_t i, at = -1
    cdef double bound, part, score, top = 0, split, kept
    cdef bint proved
    if depth > MAX_DEPTH or s.effort.spent > most_effort or interrupted(s.effort.arena):
        return False
    s.effort.spent += RELAX_EFFORT * d.n
    if not relax(d, d.limit):
        return True
    bound = total_variance(d, d.count) + (total_cost(d, d.count) - d.limit) / d.price
    if round_down(d, s.choices.trial):
        spend_greedily(d, s.heap, s.choices.trial)
        offer_trial(d, s)
    copy(s.relaxed, d.count, d.n)
    for i in range(d.n):
        part = d.count[i] - floor(d.count[i])
        score = (step_cost(d, d.count, i) + TINY) * part * (1 - part) / d.count[i] if is_free(d, i) else 0
        if score > top:
            at, top = i, score
    s.effort.limit = min(most_effort, s.effort.spent + NODE_EFFORT * pow(GROWTH, depth))
    if at < 0 or close_gap(d, s, bound):
        return True
    split, kept = floor(s.relaxed[at]), d.upper[at]
    d.upper[at] = split
    proved = prove_best(d, s, depth + 1, most_effort)
    d.upper[at], d.lower[at], kept = kept, split + 1, d.lower[at]
    proved = proved and prove_best(d, s, depth + 1, most_effort)
    d.lower[at] = kept
    return proved


cdef inline Status pin_products(Design* d, Search* s, bint cheapest) noexcept nogil:
    """Relax and round down; fix each product that this takes below its bound at its best choice, and repeat."""
    cdef Py_ssize_t i, j, at
    cdef double excess
    s.effort.limit = MAX_EFFORT
    while relax(d, d.limit):
        if round_down(d, s.choices.trial):
            return OK
        if cheapest:
            d.price = exp(-LOG_PRICE_RANGE)
        for i in range(d.n):
            if s.choices.trial[i] < d.lower[i]:
                solve_block(d, i)
                excess = find_best_choice(d, &s.choices, i)
                if exhausted(&s.effort):
                    return NOT_CONVERGED
                if excess == INFINITY:
                    return INFEASIBLE
                for j in range(d.n_factors):
                    at = member(d, i, j)
                    d.lower[at] = d.upper[at] = s.choices.trial[at]
    return INFEASIBLE


cdef inline Status allocate_whole(Design* d, Search* s, uint8_t* exact) noexcept nogil:
    """Leaves the design in `count`."""
    cdef Py_ssize_t i, n_free = 0
    cdef Status status = INFEASIBLE
    copy(s.kept_lower, d.lower, d.n)
    copy(s.kept_upper, d.upper, d.n)
    s.effort.spent, s.best_variance = 0, INFINITY
    for i in range(2):
        if status == INFEASIBLE:
            status = pin_products(d, s, i == 1)
            copy(d.lower, s.kept_lower, d.n)
            copy(d.upper, s.kept_upper, d.n)
    if status != OK:
        return status
    for i in range(d.n):
        n_free += is_free(d, i)
        if s.choices.trial[i] >= LARGEST_COUNT:
            return NOT_CONVERGED
    spend_greedily(d, s.heap, s.choices.trial)
    offer_trial(d, s)
    d.limit = spendable(d)
    exact[0] = n_free <= TRY_EXACT and prove_best(d, s, 0, MAX_EFFORT if n_free <= ALWAYS_EXACT else TRY_EFFORT)
    copy(d.count, s.best, d.n)
    return OK if exact[0] or n_free > ALWAYS_EXACT else NOT_CONVERGED
