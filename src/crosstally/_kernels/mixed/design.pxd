"""The design of one fit of y = X b + Z u + e, which is all that the equations know of the data.

Z is made of *components*. Each has an effect for every level of a factor, and one variance ratio theta: that of
its effects over the residual's. A row's entry of Z is 1 for a random intercept, or its `value` for a slope.
A random term is several components with the same levels: see terms.pxd.
"""

from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles, take_indices
from common.lanes cimport LANES, lane, lane_sum, splat
from linalg.padded cimport padded

cdef enum:
    MAX_COMPONENTS = 63  # a set of them fits in the bits of one word
    MAX_VARIANCES = MAX_COMPONENTS + 1  # with the residual's


cdef struct Component:
    Py_ssize_t n_levels
    Py_ssize_t given  # its place in the caller's order
    int64_t* level    # by row; components on one factor share it
    double* value     # by row; NULL for an intercept


cdef struct Design:
    Py_ssize_t n, p, k                # rows, columns of X, components
    Py_ssize_t stride                 # of X's columns. They and the weights are zero from n to padded(n)
    Component random[MAX_COMPONENTS]  # most levels first
    double* weight
    double* x


cdef inline void lay_out_design(Arena* arena, Design* design, Py_ssize_t n, Py_ssize_t p, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t f
    design.p, design.stride = p, padded(n)
    design.weight, design.x = take_doubles(arena, design.stride), take_doubles(arena, p * design.stride)
    for f in range(k):
        design.random[f].level, design.random[f].value = take_indices(arena, n), NULL


cdef inline bint has_one_factor(const Design* design) noexcept nogil:
    cdef Py_ssize_t f
    for f in range(design.k):
        if design.random[f].level != design.random[0].level:
            return False
    return design.k > 0


cdef inline double* fixed_column(const Design* design, Py_ssize_t j) noexcept nogil:
    return design.x + j * design.stride


cdef inline double entry(Component component, Py_ssize_t row) noexcept nogil:
    """The row's entry of Z, in the column of its level."""
    return component.value[row] if component.value else 1


cdef inline double weighted_dot(const Design* design, const double* a, const double* b) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane total = splat(0)
    for i in range(padded(design.n) // LANES):
        total += (<const lane*> design.weight)[i] * (<const lane*> a)[i] * (<const lane*> b)[i]
    return lane_sum(total)


cdef inline void add_by_level(const Design* design, Py_ssize_t f, const double* values, double* sums) noexcept nogil:
    """sums += Z_f' W values"""
    cdef Component component = design.random[f]
    cdef Py_ssize_t i
    for i in range(design.n):
        sums[component.level[i]] += design.weight[i] * values[i] * entry(component, i)


cdef inline void subtract_effects(const Design* design, Py_ssize_t f, const double* effects,
                                  double* values) noexcept nogil:
    """values -= Z_f effects"""
    cdef Component component = design.random[f]
    cdef Py_ssize_t i
    for i in range(design.n):
        values[i] -= effects[component.level[i]] * entry(component, i)
