"""Counts in lanes: which are valid, and the constant added for zero cells."""

from libc.math cimport INFINITY

from common.lanes cimport at_most, equal, lane, less, mask, splat, where


cdef enum AddTo:  # in the order of crosstally.tables._zeros.TARGETS
    ALL_CELLS, ZERO_TABLES, ZERO_CELLS


cdef inline mask is_count(lane x) noexcept nogil:
    return at_most(splat(0), x) & less(x, splat(INFINITY))


cdef inline lane with_constant(lane x, mask table_has_zero, double add, AddTo add_to) noexcept nogil:
    if add_to == ALL_CELLS:
        return x + add
    return where(table_has_zero if add_to == ZERO_TABLES else equal(x, splat(0)), x + add, x)
