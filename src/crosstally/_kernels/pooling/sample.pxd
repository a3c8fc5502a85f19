"""A sample of units in lanes, and its standard form.

Either each lane holds a sample of its own, or one sample is `spread` over the lanes, and each sum is then the same
in all of them. An absent unit has an infinite v, and a column that a fit does not use is all zeros. Both add exactly
0 to every sum.
"""

from libc.math cimport INFINITY

from common.arena cimport Arena
from common.lanes cimport (
    LANES, at_most, first_lanes, lane, lane_max, lane_sum, lanes_dot, less, mask, recip, splat, take_lanes, vmin, vsqrt,
)
from common.tolerances cimport EXACT_FIT
from linalg.orthogonal cimport Basis, Remainder, add_column, lay_out_basis, project_out, remainder_of


cdef struct Part:      # the rows [first, last), which share a variance
    Py_ssize_t first, last
    lane smallest      # of their v


cdef struct Sample:
    Py_ssize_t p       # the free columns
    Py_ssize_t stride  # from one column to the next
    bint spread
    bint plain         # the design is an intercept alone
    Part whole
    lane count         # of the units present
    lane df            # that less the columns in use
    lane* in_use       # by column, 1 or 0
    lane* x
    lane* y
    lane* v


cdef struct Standard:  # how a sample was brought to its standard form
    lane unit          # the smallest variance as given, which v is measured in
    lane* precision    # 1 / v
    Basis basis        # X's columns are orthogonal in that weight
    lane* y_shares     # of each orthogonal column in y as given
    mask full_rank
    mask exact         # the columns fit y exactly; only if that was asked


cdef inline Sample lay_out_sample(Arena* arena, Py_ssize_t n_rows, Py_ssize_t p, bint plain) noexcept nogil:
    cdef Sample s
    s.p, s.stride, s.plain, s.spread = p, n_rows, plain, False
    s.whole.first, s.whole.last, s.whole.smallest, s.count, s.df = 0, 0, splat(1), splat(0), splat(0)
    s.x, s.in_use = take_lanes(arena, p * n_rows), take_lanes(arena, p)
    s.y, s.v = take_lanes(arena, n_rows), take_lanes(arena, n_rows)
    return s


cdef inline Standard lay_out_standard(Arena* arena, Py_ssize_t n_rows, Py_ssize_t p) noexcept nogil:
    cdef Standard form
    form.precision, form.y_shares = take_lanes(arena, n_rows), take_lanes(arena, p)
    form.basis = lay_out_basis(arena, p, spread=False, normalised=False, twice=False)
    return form


cdef inline lane total(const Sample* s, lane x) noexcept nogil:
    return splat(lane_sum(x)) if s.spread else x


cdef inline lane inner(const Sample* s, Part part, const lane* a, const lane* b) noexcept nogil:
    return total(s, lanes_dot(a + part.first, b + part.first, part.last - part.first))


cdef inline lane least_variance(const Sample* s, Part part) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane least = splat(INFINITY)
    for i in range(part.first, part.last):
        least = vmin(s.v[i], least)
    return splat(-lane_max(-least)) if s.spread else least


cdef inline void standardise(Sample* s, Standard* form, bint test_exact) noexcept nogil:
    """Free each column, and then y, of the columns before it, at t = 0; and put v and y in the sample's unit.

    The columns are not normalised, so that a column of ones stays one.
    """
    cdef Py_ssize_t i, j, n = s.whole.last
    cdef Basis* basis = &form.basis
    cdef Remainder left
    form.unit, s.whole.smallest = least_variance(s, s.whole), splat(1)
    cdef lane per_unit = recip(form.unit), per_root = recip(vsqrt(form.unit))
    for i in range(n):
        s.v[i] *= per_unit
        form.precision[i] = recip(s.v[i])
    basis.columns, basis.length, basis.stride, basis.weight, basis.spread = s.x, n, s.stride, form.precision, s.spread
    form.full_rank, form.exact = first_lanes(LANES), first_lanes(0)
    for j in range(s.p):
        form.full_rank &= add_column(basis, j) | less(s.in_use[j], splat(1))
    if test_exact:
        left = remainder_of(basis, s.p, s.y, form.y_shares)
        form.exact = at_most(left.length, EXACT_FIT * left.cancelled)
    else:
        project_out(basis, s.p, s.y, form.y_shares)
    for i in range(n):
        s.y[i] *= per_root
