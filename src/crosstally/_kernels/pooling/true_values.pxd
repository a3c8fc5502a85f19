"""Regression of an outcome z on the true values behind estimates y, by maximum likelihood.

The model is true ~ N(X g, tau2), y ~ N(true, v) and z ~ N(X c + b true, scale). Taken the other way round, its
likelihood falls into two parts that share no parameter:

    z ~ N(X h, spread)                            least squares, with the residuals e
    y given z ~ N(X g + slope e, v + rest)        a meta-regression, whose highest maximum `search` finds

Then tau2 = rest + slope^2 spread, b = slope spread / tau2, scale = spread rest / tau2 and c = h - b g.
The sample has e as its last column.
"""

from libc.math cimport M_PI, log

from common.arena cimport Arena
from common.lanes cimport (
    LANES, first_lanes, lane, lanes_dot, lanes_solve_upper, less, mask, recip, splat, take_lanes, vlog, vsqrt, where,
)
from linalg.orthogonal cimport Basis, add_column, lay_out_basis
from pooling.likelihood cimport Regression, Slopes
from pooling.report cimport Coefficients, lay_out_coefficients
from pooling.sample cimport Sample, Standard, total


cdef struct Outcome:    # its least squares
    Basis basis         # X's columns, orthogonal with equal weights, and then e
    mask full_rank      # of X
    mask varies         # X does not fit it exactly
    lane spread
    lane* h             # on the orthogonal columns
    lane* column_means  # of those


cdef struct Given:      # the meta-regression, in the unit of y, on the outcome's basis
    Coefficients fit    # g and then the slope; their covariance holds `rest` fixed
    lane rest
    lane rest_variance  # 0 where `rest` is held at 0
    lane* drift         # of the coefficients, per unit of `rest`


cdef struct Structure:
    lane tau2, scale, b
    lane unexplained    # the share of tau2 that z leaves, and of `spread` that the true values leave


cdef inline void lay_out_outcome(Arena* arena, Outcome* outcome, Py_ssize_t width) noexcept nogil:
    outcome.basis = lay_out_basis(arena, width, spread=False, normalised=False, twice=True)
    outcome.h, outcome.column_means = take_lanes(arena, width), take_lanes(arena, width)


cdef inline void lay_out_given(Arena* arena, Given* given, Py_ssize_t width) noexcept nogil:
    given.fit, given.drift = lay_out_coefficients(arena, width), take_lanes(arena, width)


cdef inline void regress_outcome(Outcome* outcome, Sample* s) noexcept nogil:
    """Make the sample's columns orthogonal, which turns the last from z into e."""
    cdef Py_ssize_t i, j, p = s.p - 1
    cdef Basis* basis = &outcome.basis
    cdef lane column_sum
    basis.columns, basis.length, basis.stride, basis.spread = s.x, s.whole.last, s.stride, s.spread
    outcome.full_rank = first_lanes(LANES)
    for j in range(p):
        outcome.full_rank &= add_column(basis, j) | less(s.in_use[j], splat(1))
    outcome.varies = add_column(basis, p)
    outcome.spread = recip(basis.inverse_squares[p] * s.count)
    for j in range(p):
        column_sum = splat(0)
        for i in range(s.whole.last):
            column_sum += s.x[j * s.stride + i]
        outcome.h[j], outcome.column_means[j] = basis.factor[p * s.p + j], total(s, column_sum) / s.count


cdef inline void find_drift(Given* given, const Sample* s, const Standard* form, const Regression* r, lane t,
                            const Slopes* at) noexcept nogil:
    """What the observed information says of `rest`, from the fit at its estimate t in the sample's unit."""
    cdef Py_ssize_t j
    cdef lane information = at.square2 - 0.5 * at.weight2, per_root = recip(vsqrt(form.unit))
    given.rest = t * form.unit
    given.rest_variance = where(less(splat(0), t), form.unit * form.unit / information, splat(0))
    for j in range(s.p):
        given.drift[j] = -per_root * lanes_dot(r.cov + j * s.p, r.xwwr, s.p)
    lanes_solve_upper(form.basis.factor, s.p, given.drift)


cdef inline Structure find_structure(const Outcome* outcome, const Given* given, Py_ssize_t p) noexcept nogil:
    cdef Structure found
    cdef lane slope = given.fit.coef[p]
    found.tau2 = given.rest + slope * slope * outcome.spread
    found.unexplained = given.rest / found.tau2
    found.b, found.scale = slope * outcome.spread / found.tau2, outcome.spread * found.unexplained
    return found


cdef inline lane outcome_loglik(const Outcome* outcome, const Sample* s) noexcept nogil:
    return -0.5 * s.count * (1 + log(2 * M_PI) + vlog(outcome.spread))


cdef inline void combine_parts(Coefficients* out, Outcome* outcome, const Given* given, const Structure* found,
                               const Sample* s) noexcept nogil:
    """(c + b g, b) on the outcome's basis, whose factor gets g as its last row, so that it leads back to (c, b).

    At a maximum the delta method carries the inverse observed information from one set of parameters to another.
    A change in c, with g's part in b g held apart, is `unexplained` times that in h, less b times that in g.
    """
    cdef Py_ssize_t j, k, width = s.p, p = s.p - 1
    cdef const lane* cov = given.fit.cov
    cdef const lane* drift = given.drift
    cdef lane b = found.b, share = found.unexplained
    # The derivatives of b.
    cdef lane in_slope = outcome.spread * (2.0 * share - 1.0) / found.tau2
    cdef lane in_rest = in_slope * drift[p] - b / found.tau2, in_log_spread = b * share
    for j in range(p):
        out.coef[j], outcome.basis.factor[p * width + j] = outcome.h[j], given.fit.coef[j]
        for k in range(p):
            out.cov[j * width + k] = b * b * (cov[j * width + k] + drift[j] * drift[k] * given.rest_variance)
        out.cov[j * width + j] += share * share * outcome.spread * outcome.basis.inverse_squares[j]
        out.cov[j * width + p] = -b * (in_slope * cov[j * width + p] + drift[j] * in_rest * given.rest_variance)
        out.cov[p * width + j] = out.cov[j * width + p]
    out.coef[p] = b
    out.cov[p * width + p] = (in_slope * in_slope * cov[p * width + p] + in_rest * in_rest * given.rest_variance
                              + 2.0 * in_log_spread * in_log_spread / s.count)
