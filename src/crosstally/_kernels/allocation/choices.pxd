"""The whole values that each block may take in a better design, and the best combination of them.

At the relaxation's shadow price, any design's variance is at least a common bound plus the *excess* of each block
over its own best choice. So a better design has few choices per block.
"""

from libc.math cimport INFINITY, floor, nextafter
from libc.stdint cimport int32_t

from allocation.design cimport Design, is_block, is_free, is_product, member, n_members, product
from allocation.effort cimport SOLVE_EFFORT, Effort, exhausted, give_up
from allocation.pareto cimport Fronts, State, finish_front, lay_out_fronts, merge_choice, start_fronts
from allocation.relaxation cimport solve_block
from common.arena cimport Arena, take_doubles
from common.runs cimport copy

cdef enum:
    MAX_VALUES = 1 << 16  # trades memory against branching


cdef struct Choices:
    Effort* effort
    bint combining       # else only a block's best choice is wanted
    double most_excess
    double* least        # what each block's excess is measured from
    double* values       # the members' counts in each choice
    Py_ssize_t n_values
    Fronts fronts
    double* trial        # OUT: the counts chosen


cdef inline void lay_out_choices(Arena* arena, Choices* s, Py_ssize_t n, Effort* effort) noexcept nogil:
    s.effort, s.values = effort, take_doubles(arena, MAX_VALUES)
    s.least, s.trial = take_doubles(arena, n), take_doubles(arena, n)
    lay_out_fronts(arena, &s.fronts)


cdef inline State block_state(const Design* d, Py_ssize_t block) noexcept nogil:
    """A block's share of the design; its `excess` is still measured from 0."""
    cdef Py_ssize_t i, j
    cdef State state = State(0, 0, 0, 0, 0)
    for j in range(n_members(d, block) + is_product(d, block)):
        i = member(d, block, j)
        state.cost += d.cost[i] * d.count[i]
        state.variance += d.variance[i] / d.count[i]
    state.excess = state.variance + state.cost / d.price
    return state


cdef inline bint has_choice(const Design* d, Py_ssize_t block) noexcept nogil:
    cdef Py_ssize_t j
    if is_block(d, block):
        for j in range(n_members(d, block)):
            if is_free(d, member(d, block, j)):
                return True
    return False


cdef inline void list_choices(Design* d, Choices* s, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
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
        while lower <= value <= upper and not exhausted(s.effort):
            s.effort.spent += SOLVE_EFFORT
            d.lower[i] = d.upper[i] = value
            if not solve_block(d, block):
                break
            if last and is_product(d, block):
                d.count[block] = product(d, block, d.count)
            state = block_state(d, block)
            state.excess -= s.least[block] if s.combining else 0
            if state.excess > s.most_excess:
                break
            if last:
                take_choice(d, s, block, state)
            else:
                list_choices(d, s, block, j + 1)
            value += 2 * way - 1
    d.lower[i], d.upper[i] = lower, upper


cdef inline void take_choice(const Design* d, Choices* s, Py_ssize_t block, State choice) noexcept nogil:
    cdef Py_ssize_t j, width = n_members(d, block)
    if not s.combining:
        s.most_excess = nextafter(choice.excess, -INFINITY)
        for j in range(width):
            s.trial[member(d, block, j)] = d.count[member(d, block, j)]
    elif s.n_values + width > MAX_VALUES:
        give_up(s.effort)
    else:
        choice.choice = <int32_t> s.n_values
        for j in range(width):
            s.values[s.n_values + j] = d.count[member(d, block, j)]
        s.n_values += width
        merge_choice(&s.fronts, choice, s.most_excess, d.limit, s.effort)


cdef inline double find_best_choice(Design* d, Choices* s, Py_ssize_t block) noexcept nogil:
    """Leaves it in `trial`, and gives its excess over 0, which is infinite if there is none."""
    s.combining, s.most_excess = False, INFINITY
    list_choices(d, s, block, 0)
    return s.most_excess


cdef inline bint combine_blocks(Design* d, Choices* s) noexcept nogil:
    """Leave in `trial` the best design whose total excess is allowed, if there is one. The blocks come in solved."""
    cdef Py_ssize_t i, j, at
    cdef double fixed_cost = 0
    cdef State state
    for i in range(d.n):
        if is_block(d, i) and not has_choice(d, i):
            fixed_cost += block_state(d, i).cost
    start_fronts(&s.fronts, fixed_cost)
    s.n_values, s.combining = 0, True
    for i in range(d.n):
        if has_choice(d, i):
            list_choices(d, s, i, 0)
            if not finish_front(&s.fronts, s.effort) or exhausted(s.effort):
                return False
    copy(s.trial, d.lower, d.n)
    at = s.fronts.end - 1
    for i in range(d.n - 1, -1, -1):
        if has_choice(d, i):
            state = s.fronts.states[at]
            for j in range(n_members(d, i)):
                s.trial[member(d, i, j)] = s.values[state.choice + j]
            at = state.parent
        if is_product(d, i):
            s.trial[i] = product(d, i, s.trial)
    return True
