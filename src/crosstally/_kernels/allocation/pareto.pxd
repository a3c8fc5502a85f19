"""Pareto fronts of partial designs: those that no other beats in both cost and variance, block after block."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from allocation.effort cimport Effort, give_up
from common.arena cimport Arena, take

cdef enum:  # these trade memory against branching, which is what follows a front that outgrows them
    MAX_FRONT = 1 << 15
    MAX_STATES = 1 << 17


cdef struct State:  # a design for the blocks so far
    double cost, variance, excess
    int32_t parent, choice


cdef struct Fronts:
    State* states          # each finished front, after the one before
    Py_ssize_t begin, end  # of the last of them
    State* front           # the one being made
    Py_ssize_t n_front
    State* merged          # changes places with `front` in each merge


cdef inline void lay_out_fronts(Arena* arena, Fronts* f) noexcept nogil:
    f.states = <State*> take(arena, MAX_STATES, sizeof(State))
    f.front = <State*> take(arena, MAX_FRONT, sizeof(State))
    f.merged = <State*> take(arena, MAX_FRONT, sizeof(State))


cdef inline void start_fronts(Fronts* f, double fixed_cost) noexcept nogil:
    f.states[0], f.begin, f.end, f.n_front = State(fixed_cost, 0, 0, 0, 0), 0, 1, 0


cdef inline void merge_choice(Fronts* f, State choice, double most_excess, double most_cost,
                              Effort* effort) noexcept nogil:
    """Merge the last front, extended by one choice, into the new one. Costs rise and variances fall along both."""
    cdef Py_ssize_t old = f.begin, at = 0, size = 0
    cdef double lowest = INFINITY
    cdef State state
    cdef const State* source
    effort.spent += f.end - f.begin + f.n_front
    while old < f.end or at < f.n_front:
        source = f.states + old
        if old == f.end or (at < f.n_front and f.front[at].cost <= source.cost + choice.cost):
            state = f.front[at]
            at += 1
        else:
            state = State(source.cost + choice.cost, source.variance + choice.variance,
                          source.excess + choice.excess, <int32_t> old, choice.choice)
            old += 1
        if state.variance < lowest and state.excess <= most_excess and state.cost <= most_cost:
            size -= size > 0 and f.merged[size - 1].cost == state.cost
            if size == MAX_FRONT:
                give_up(effort)
                return
            f.merged[size], lowest = state, state.variance
            size += 1
    f.front, f.merged, f.n_front = f.merged, f.front, size


cdef inline bint finish_front(Fronts* f, Effort* effort) noexcept nogil:
    """False if it is empty, or there is no room to keep it."""
    if f.end + f.n_front > MAX_STATES:
        give_up(effort)
        return False
    memcpy(f.states + f.end, f.front, f.n_front * sizeof(State))
    f.begin, f.end, f.n_front = f.end, f.end + f.n_front, 0
    return f.begin < f.end
