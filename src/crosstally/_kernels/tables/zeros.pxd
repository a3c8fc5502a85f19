"""The constant added to counts for zero cells, in lanes."""

from common.lanes cimport equal, lane, mask, splat, where


cdef enum AddTo:  # in the order of crosstally.tables._zeros.TARGETS
    ALL_CELLS, ZERO_TABLES, ZERO_CELLS


cdef inline lane with_constant(lane x, mask table_has_zero, double add, AddTo add_to) noexcept nogil:
    if add_to == ALL_CELLS:
        return x + add
    return where(table_has_zero if add_to == ZERO_TABLES else equal(x, splat(0)), x + add, x)
