"""The deviance and its derivatives with a variance for each group, in one sample that is spread over the lanes."""

from common.arena cimport Arena, take_doubles
from common.lanes cimport get_lane, lane, lanes_cholesky, lanes_dot, splat, take_lanes
from pooling.likelihood cimport (
    Moments, Regression, Slopes, add_moments, clear_moments, lanes_trace_of_product, log_information, log_variances,
    slopes, weigh,
)
from pooling.sample cimport Part, Sample


cdef extern from *:
    # A column that is only rounding in the other groups must not count as one. So their X'W X gains this share of
    # the group's own diagonal, and loses the pivots below the second share.
    const double OTHERS_RIDGE "1e-20"
    const double OTHERS_PIVOT_TOL "1e-13"


cdef struct Groups:
    const Sample* sample
    Regression* regression
    Py_ssize_t n
    Part* parts
    double* t            # IN: the variances
    lane* xwx            # by group, as in Moments
    lane* xwy
    lane* cov_xwwx       # by group, as in Regression
    lane* cov_xwwr
    double misfit        # OUT of `evaluate`, as are the rest
    double* descent      # minus the gradient
    double* hessian      # the lower triangle
    double* information  # its expectation, tr(P E P E)
    double* weight2      # tr(W E W E), which the diagonal of that is a part of


cdef inline Groups lay_out_groups(Arena* arena, const Sample* sample, Regression* regression, Part* parts,
                                  Py_ssize_t n) noexcept nogil:
    cdef Groups g
    cdef Py_ssize_t p = sample.p
    g.sample, g.regression, g.n, g.parts, g.t, g.misfit = sample, regression, n, parts, take_doubles(arena, n), 0
    g.xwx, g.xwy = take_lanes(arena, n * p * p), take_lanes(arena, n * p)
    g.cov_xwwx, g.cov_xwwr = take_lanes(arena, n * p * p), take_lanes(arena, n * p)
    g.descent, g.weight2 = take_doubles(arena, n), take_doubles(arena, n)
    g.hessian, g.information = take_doubles(arena, n * n), take_doubles(arena, n * n)
    return g


cdef inline Moments moments_of(const Groups* g, Py_ssize_t i) noexcept nogil:
    return Moments(g.xwx + i * g.sample.p * g.sample.p, g.xwy + i * g.sample.p)


cdef inline void weigh_group(Groups* g, Py_ssize_t i) noexcept nogil:
    clear_moments(moments_of(g, i), g.sample.p)
    weigh(g.sample, g.regression, g.parts[i], splat(g.t[i]), moments_of(g, i))


cdef inline void weigh_groups(Groups* g) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(g.n):
        weigh_group(g, i)


cdef inline Slopes group_slopes(Groups* g, Py_ssize_t i, double t) noexcept nogil:
    """In group i's variance at t, with the other groups held as they were last weighed."""
    cdef Regression* r = g.regression
    cdef Py_ssize_t j, p = g.sample.p
    clear_moments(r.others, p)
    for j in range(g.n):
        if j != i:
            add_moments(r.others, moments_of(g, j), p)
    for j in range(p * p):
        r.others_factor[j] = r.others.xwx[j]
    for j in range(p):
        r.others_factor[j * p + j] += OTHERS_RIDGE * moments_of(g, i).xwx[j * p + j]
    lanes_cholesky(r.others_factor, p, OTHERS_PIVOT_TOL)
    return slopes(g.sample, r, g.parts[i], splat(t), r.restricted)


cdef inline double evaluate(Groups* g) noexcept nogil:
    """The deviance at `t`, with its derivatives."""
    cdef Regression* r = g.regression
    cdef Py_ssize_t i, j, k, n = g.n, p = g.sample.p
    cdef lane reached = splat(0), trace2, square2
    cdef Slopes at
    weigh_groups(g)
    g.misfit = 0
    for i in range(n):
        at = group_slopes(g, i, g.t[i])
        reached += log_variances(g.sample, g.parts[i], splat(g.t[i])) + at.misfit
        g.misfit += get_lane(at.misfit, 0)
        g.descent[i], g.weight2[i] = get_lane(at.square - at.trace, 0), get_lane(at.weight2, 0)
        g.information[i * n + i] = get_lane(at.trace2, 0)
        g.hessian[i * n + i] = get_lane(2.0 * at.square2 - at.trace2, 0)
        for k in range(p * p):
            g.cov_xwwx[i * p * p + k] = r.cov_xwwx[k] if r.restricted else splat(0)
        for k in range(p):
            g.cov_xwwr[i * p + k] = lanes_dot(r.cov + k * p, r.xwwr, p)
        for j in range(i):
            trace2 = lanes_trace_of_product(g.cov_xwwx + i * p * p, g.cov_xwwx + j * p * p, p)
            square2 = -lanes_dot(g.cov_xwwr + j * p, r.xwwr, p)
            g.information[i * n + j], g.hessian[i * n + j] = get_lane(trace2, 0), get_lane(2.0 * square2 - trace2, 0)
    return get_lane(reached + log_information(g.sample, r), 0)
