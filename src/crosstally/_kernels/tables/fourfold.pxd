"""Tables of two rows and two columns, one in each lane."""

from libc.stdint cimport uint8_t

from common.counts cimport is_count
from common.lanes cimport equal, gather_rows, lane, mask, splat, vmin
from common.masks cimport flag, store_statuses
from common.status cimport INVALID, TOO_FEW, UNDEFINED
from tables.zeros cimport AddTo, with_constant


cdef struct Cells:  # of the table [[a, b], [c, d]]
    lane a, b, c, d


cdef inline Cells gather_cells(const double* first, Py_ssize_t stride, Py_ssize_t n_rows) noexcept nogil:
    cdef Cells x
    gather_rows(<lane*> &x, first, stride, 4, n_rows)
    return x


cdef inline mask all_counts(Cells x) noexcept nogil:
    return is_count(x.a) & is_count(x.b) & is_count(x.c) & is_count(x.d) & is_count(x.a + x.b + x.c + x.d)


cdef inline void write_status(uint8_t* status, Py_ssize_t n, mask valid, mask enough, mask defined) noexcept nogil:
    store_statuses(status, flag(flag(flag(splat(0), ~defined, UNDEFINED), ~enough, TOO_FEW), ~valid, INVALID), n)


cdef inline Cells with_zero_rule(Cells x, double add, AddTo add_to) noexcept nogil:
    cdef mask has_zero = equal(vmin(vmin(x.a, x.b), vmin(x.c, x.d)), splat(0))
    return Cells(with_constant(x.a, has_zero, add, add_to), with_constant(x.b, has_zero, add, add_to),
                 with_constant(x.c, has_zero, add, add_to), with_constant(x.d, has_zero, add, add_to))
