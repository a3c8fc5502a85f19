"""From a fit to a sample in standard form, back to the columns and the unit as given."""

from common.arena cimport Arena
from common.lanes cimport LANES, first_lanes, is_finite, lane, lanes_solve_upper, less, mask, splat, take_lanes, vsqrt
from common.status cimport Status
from pooling.likelihood cimport Regression
from pooling.sample cimport Sample, Standard


cdef struct Coefficients:
    lane* coef
    lane* cov


cdef inline Coefficients lay_out_coefficients(Arena* arena, Py_ssize_t p) noexcept nogil:
    return Coefficients(take_lanes(arena, p), take_lanes(arena, p * p))


cdef inline lane coded(Status status) noexcept nogil:
    return splat(<int> status)


cdef inline mask find_coefficients(Coefficients* out, const Sample* s, const Standard* form,
                                   const Regression* r) noexcept nogil:
    """The answer says where they are finite. An unused column gets zeros, since the basis leaves it out."""
    cdef Py_ssize_t i, j, p = s.p
    cdef lane root = vsqrt(form.unit)
    for i in range(p):
        out.coef[i] = form.y_shares[i] + root * r.beta[i]
        for j in range(p):
            out.cov[i * p + j] = r.cov[i * p + j] * form.unit
    return restore_columns(out, s, form.basis.factor)


cdef inline mask restore_columns(Coefficients* out, const Sample* s, const lane* factor) noexcept nogil:
    """From the columns Q to X = Q L', in place. The answer says where they are finite."""
    cdef Py_ssize_t i, j, p = s.p
    cdef lane* cov = out.cov
    cdef mask finite = first_lanes(LANES)
    for i in range(p):
        lanes_solve_upper(factor, p, cov + i * p)
    lanes_solve_upper(factor, p, out.coef)
    for i in range(p):
        for j in range(i):
            cov[i * p + j], cov[j * p + i] = cov[j * p + i], cov[i * p + j]
    for i in range(p):
        lanes_solve_upper(factor, p, cov + i * p)
        for j in range(i):
            cov[j * p + i] = cov[i * p + j]
        finite &= is_finite(out.coef[i]) & is_finite(cov[i * p + i])
        finite &= less(splat(0), cov[i * p + i]) | less(s.in_use[i], splat(1))
    return finite
