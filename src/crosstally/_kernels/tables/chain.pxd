"""Response functions given as a chain of steps, each a matrix, log or exp, with their delta-method covariance."""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t

from common.arena cimport Arena
from common.lanes cimport (
    at_most, equal, every_lane, fill_lanes, first_lanes, lane, lanes_dot, less, mask, splat, take_lanes, vabs, vexp,
    vlog, vsqrt, where,
)


cdef extern from *:
    const double SLOPE_ROUNDING "1e-14"  # a slope this near its sample's mean, relatively, is that mean


cdef enum:  # a step that is not a matrix, in place of the matrix's offset
    LOG_STEP = -1
    EXP_STEP = -2


cdef struct Step:
    int64_t n_in, n_out, offset


cdef struct Chain:
    const Step* steps
    const double* matrices
    Py_ssize_t n_steps, n_samples, n_categories, n_functions
    lane* stages         # the proportions, and then the output of each step
    lane* gradients      # of each function, centred and scaled
    lane* slope          # of one function in a step's output...
    lane* earlier_slope  # ...and in its input


cdef inline Chain lay_out_chain(Arena* arena, const Step* steps, Py_ssize_t n_steps, const double* matrices,
                                Py_ssize_t n_samples, Py_ssize_t n_categories) noexcept nogil:
    cdef Py_ssize_t i, cells = n_samples * n_categories if n_steps else 0, length = cells, widest = cells, q = 0
    for i in range(n_steps):
        q = steps[i].n_out
        length, widest = length + q, max(widest, q)
    return Chain(steps, matrices, n_steps, n_samples, n_categories, q, take_lanes(arena, length),
                 take_lanes(arena, q * cells), take_lanes(arena, widest), take_lanes(arena, widest))


cdef inline mask step_forward(Step step, const double* matrices, const lane* x, lane* y) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef const double* row
    cdef lane total
    cdef mask undefined = first_lanes(0), lost
    for i in range(step.n_out):
        if step.offset == LOG_STEP:
            total, lost = vlog(x[i]), at_most(x[i], splat(0))
        elif step.offset == EXP_STEP:
            total = vexp(x[i])
            lost = equal(total, splat(INFINITY))
        else:
            row, total = matrices + step.offset + i * step.n_in, splat(0)
            for j in range(step.n_in):
                if row[j] != 0:  # so that an empty sample reaches only the functions that use it
                    total += row[j] * x[j]
            lost = equal(vabs(total), splat(INFINITY))
        y[i] = where(lost, splat(NAN), total)
        undefined |= lost
    return undefined


cdef inline lane* gradient_of(Chain* chain, const lane* output, Py_ssize_t function) noexcept nogil:
    """The slope of one function in each proportion, by the chain rule from the last step to the first."""
    cdef Py_ssize_t i, j, k
    cdef lane* slope = chain.slope
    cdef lane* earlier = chain.earlier_slope
    cdef const lane* x
    cdef Step step
    fill_lanes(slope, chain.n_functions, 0)
    slope[function] = splat(1)
    for k in range(chain.n_steps - 1, -1, -1):
        step = chain.steps[k]
        x = output - step.n_in
        fill_lanes(earlier, step.n_in, 0)
        for i in range(step.n_out):
            if every_lane(equal(slope[i], splat(0))):
                continue
            if step.offset >= 0:
                for j in range(step.n_in):
                    earlier[j] += slope[i] * chain.matrices[step.offset + i * step.n_in + j]
            else:
                earlier[i] = slope[i] / x[i] if step.offset == LOG_STEP else slope[i] * output[i]
                earlier[i] = where(equal(slope[i], splat(0)), splat(0), earlier[i])
        slope, earlier, output = earlier, slope, x
    return slope


cdef inline void centre_slopes(const Chain* chain, const lane* totals, const lane* slope, lane* out) noexcept nogil:
    """Centre and scale a function's slopes, so that the product of two such vectors is a covariance."""
    cdef Py_ssize_t i, j, r = chain.n_categories
    cdef const lane* p = chain.stages
    cdef lane centre, gap
    for i in range(chain.n_samples):
        centre = lanes_dot(p + i * r, slope + i * r, r)
        for j in range(i * r, (i + 1) * r):
            gap = slope[j] - centre
            # A gap that is only rounding, as in the sum of all proportions, is 0; so is one in an empty sample.
            out[j] = where(less(SLOPE_ROUNDING * vabs(centre), vabs(gap)), gap * vsqrt(p[j] / totals[i]), splat(0))


cdef inline mask apply_chain(Chain* chain, const lane* counts, const lane* totals, lane* values,
                             lane* cov) noexcept nogil:
    """Apply the steps to the proportions. The answer says where one of them has no value."""
    cdef Py_ssize_t i, j, q = chain.n_functions, cells = chain.n_samples * chain.n_categories
    cdef lane* x = chain.stages
    cdef mask undefined = first_lanes(0)
    for j in range(cells):
        x[j] = counts[j] / totals[j // chain.n_categories]
    for i in range(chain.n_steps):
        undefined |= step_forward(chain.steps[i], chain.matrices, x, x + chain.steps[i].n_in)
        x += chain.steps[i].n_in
    for i in range(q):
        values[i] = x[i]
        centre_slopes(chain, totals, gradient_of(chain, x, i), chain.gradients + i * cells)
        for j in range(i + 1):
            cov[i * q + j] = lanes_dot(chain.gradients + i * cells, chain.gradients + j * cells, cells)
            cov[j * q + i] = cov[i * q + j]
    return undefined
