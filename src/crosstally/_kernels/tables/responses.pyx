"""Response functions of multinomial samples, with their delta-method covariances. A lane holds a table."""

from libc.math cimport INFINITY, NAN

from common.base cimport *
from common.lanes cimport *
from tables.zeros cimport *

cdef enum Kind:  # in the order of tables._responses.NAMED
    LOGIT, CUMULATIVE_LOGIT, PROPORTION, MEAN, CHAIN

cdef enum:  # a step that is not a matrix, in place of the matrix's offset
    LOG_STEP = -1
    EXP_STEP = -2


cdef struct Step:
    int64_t n_in
    int64_t n_out
    int64_t offset


cdef struct Tables:
    Py_ssize_t s, r, q
    Py_ssize_t width  # of a block of the covariance matrix
    lane* counts      # NaN throughout an empty sample
    lane* totals
    lane* values
    lane* blocks
    lane* above       # per category, the count of the later ones
    lane* trail       # a chain's input, and the output of each step
    lane* slopes      # of each function of a chain in each proportion
    lane* pulled      # two vectors, for a slope on its way back through the chain
    Py_ssize_t widest


cdef Tables lay_out(Arena* arena, Py_ssize_t s, Py_ssize_t r, Py_ssize_t q, Py_ssize_t width,
                    const int64_t[:, ::1] steps) noexcept nogil:
    cdef Tables t
    cdef Py_ssize_t i, cells = s * r if steps.shape[0] else 0, length = cells
    t.s, t.r, t.q, t.width, t.widest = s, r, q, width, cells
    for i in range(steps.shape[0]):
        length += steps[i, 1]
        t.widest = max(t.widest, steps[i, 1])
    t.counts, t.totals, t.above = take_lanes(arena, s * r), take_lanes(arena, s), take_lanes(arena, r)
    t.values, t.blocks = take_lanes(arena, q), take_lanes(arena, q * width)
    t.trail, t.slopes = take_lanes(arena, length), take_lanes(arena, q * cells)
    t.pulled = take_lanes(arena, 2 * t.widest)
    return t


def work_size(Py_ssize_t s, Py_ssize_t r, Py_ssize_t q, Py_ssize_t width, const int64_t[:, ::1] steps):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, s, r, q, width, steps)
    return arena.used


def responses_chunk(const double[:, :, ::1] counts, int kind, const int64_t[:, ::1] steps, const double[::1] numbers,
                    double add, int add_to, bint need_every_sample, double[:, ::1] values,
                    double[:, :, :, ::1] blocks, uint8_t[::1] status, double[::1] work, Py_ssize_t start,
                    Py_ssize_t stop):
    """`numbers` holds the scores of a mean, or the matrices of a chain, whose `steps` are rows of `Step`."""
    cdef Py_ssize_t i, k = start, s = counts.shape[1], r = counts.shape[2], q = values.shape[1]
    cdef Arena arena = arena_on(&work[0])
    cdef Tables t = lay_out(&arena, s, r, q, blocks.shape[2], steps)
    cdef mask valid, empty, undefined
    with nogil:
        while k < stop:
            gather_rows(t.counts, &counts[k, 0, 0], s * r, s * r, stop - k)
            valid = prepare(&t, add, <AddTo> add_to, &empty)
            undefined = first_lanes(0)
            if kind == CHAIN:
                undefined = chain(&t, <const Step*> &steps[0, 0], steps.shape[0], &numbers[0])
            else:
                for i in range(s):
                    one_sample(&t, <Kind> kind, i, &numbers[0])
            undefined |= blank_infinite(&t)
            scatter_rows(&values[k, 0], t.values, q, q, stop - k)
            scatter_rows(&blocks[k, 0, 0, 0], t.blocks, q * t.width, q * t.width, stop - k)
            for i in range(min(<Py_ssize_t> LANES, stop - k)):
                if not holds(valid, i):
                    status[k + i] = INVALID
                elif need_every_sample and holds(empty, i):
                    status[k + i] = TOO_FEW
                else:
                    status[k + i] = UNDEFINED if holds(undefined, i) else OK
            k += LANES


cdef inline mask prepare(Tables* t, double add, AddTo add_to, mask* some_empty) noexcept nogil:
    """Add the constant and total the samples. The answer says which tables are valid."""
    cdef Py_ssize_t i, j, r = t.r
    cdef mask valid = first_lanes(LANES), has_zero = first_lanes(0), zero, empty
    cdef lane total
    cdef lane* x
    some_empty[0] = has_zero
    for i in range(t.s):
        x, total, zero = t.counts + i * r, splat(0), first_lanes(0)
        for j in range(r):
            valid &= is_count(x[j])
            zero |= equal(x[j], splat(0))
            total += x[j]
        valid &= is_count(total)
        empty = equal(total, splat(0))
        some_empty[0] |= empty
        has_zero |= zero & ~empty
        t.totals[i] = total
    for i in range(t.s):
        x, total, empty = t.counts + i * r, splat(0), equal(t.totals[i], splat(0))
        for j in range(r):
            x[j] = where(valid & ~empty, with_constant(x[j], has_zero, add, add_to), splat(NAN))
            total += x[j]
        t.totals[i] = total
    return valid


cdef inline void one_sample(Tables* t, Kind kind, Py_ssize_t i, const double* scores) noexcept nogil:
    cdef Py_ssize_t j, width = t.width
    cdef const lane* x = t.counts + i * t.r
    cdef lane* values = t.values + i * width
    cdef lane* block = t.blocks + i * width * width
    if kind == LOGIT:
        logits(x, width, values, block)
    elif kind == MEAN:
        mean(x, t.totals[i], t.r, scores, values, block)
    else:
        t.above[width] = splat(0)
        for j in range(width, 0, -1):
            t.above[j - 1] = t.above[j] + x[j]
        if kind == PROPORTION:
            proportions(x, t.totals[i], t.above, width, values, block)
        else:
            cumulative_logits(x, t.totals[i], t.above, width, values, block)


cdef inline void logits(const lane* x, Py_ssize_t n, lane* values, lane* block) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane shared = recip(x[n])
    for j in range(n):
        values[j] = where(equal(x[n], splat(0)), splat(INFINITY), vlog(x[j] / x[n]))
        for k in range(n):
            block[j * n + k] = shared
        block[j * n + j] = shared + recip(x[j])


cdef inline void cumulative_logits(const lane* x, lane total, const lane* above, Py_ssize_t n, lane* values,
                                   lane* block) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane below = splat(0)
    for j in range(n):
        below += x[j]
        values[j] = vlog(below / above[j])
        for k in range(j + 1):
            block[j * n + k] = total / below / above[k]
            block[k * n + j] = block[j * n + k]


cdef inline void proportions(const lane* x, lane total, const lane* above, Py_ssize_t n, lane* values,
                             lane* block) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef lane below = splat(0), scale = recip(total)
    for j in range(n):
        values[j] = x[j] / total
        for k in range(j):
            block[j * n + k] = 0.0 - values[j] * values[k] * scale
            block[k * n + j] = block[j * n + k]
        block[j * n + j] = values[j] * ((below + above[j]) * scale) * scale  # 1 - p would lose digits
        below += x[j]


cdef inline void mean(const lane* x, lane total, Py_ssize_t r, const double* scores, lane* value,
                      lane* variance) noexcept nogil:
    # Scores are taken about one that occurs, so that a sample with one score has a variance of exactly 0.
    cdef Py_ssize_t j
    cdef lane origin = splat(0), shift = splat(0), spread = splat(0), gap
    for j in range(r):
        origin = where(less(splat(0), x[j]), splat(scores[j]), origin)
    for j in range(r):
        shift += x[j] * (scores[j] - origin)
    shift = shift / total
    for j in range(r):
        gap = (scores[j] - origin) - shift
        spread += x[j] * gap * gap
    value[0], variance[0] = origin + shift, spread / total / total


cdef mask chain(Tables* t, const Step* steps, Py_ssize_t n_steps, const double* matrices) noexcept nogil:
    """Apply the steps to the proportions. The answer says where one of them has no value."""
    cdef Py_ssize_t i, j, cells = t.s * t.r
    cdef lane* x = t.trail
    cdef mask undefined = first_lanes(0)
    for j in range(cells):
        x[j] = t.counts[j] / t.totals[j // t.r]
    for i in range(n_steps):
        undefined |= step_forward(steps[i], matrices, x, x + steps[i].n_in)
        x += steps[i].n_in
    for i in range(t.q):
        t.values[i] = x[i]
        centre_slopes(t, pull_back(t, steps, n_steps, matrices, x, i), t.slopes + i * cells)
        for j in range(i + 1):
            t.blocks[i * t.q + j] = lanes_dot(t.slopes + i * cells, t.slopes + j * cells, cells)
            t.blocks[j * t.q + i] = t.blocks[i * t.q + j]
    return undefined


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


cdef inline lane* pull_back(Tables* t, const Step* steps, Py_ssize_t n_steps, const double* matrices,
                            const lane* output, Py_ssize_t function) noexcept nogil:
    """The slope of one function in each proportion, by the chain rule from the last step to the first."""
    cdef Py_ssize_t i, j, k
    cdef lane* slope = t.pulled
    cdef lane* earlier = t.pulled + t.widest
    cdef const lane* x
    cdef Step step
    fill_lanes(slope, t.q, 0)
    slope[function] = splat(1)
    for k in range(n_steps - 1, -1, -1):
        step = steps[k]
        x = output - step.n_in
        fill_lanes(earlier, step.n_in, 0)
        for i in range(step.n_out):
            if every_lane(equal(slope[i], splat(0))):
                continue
            if step.offset >= 0:
                for j in range(step.n_in):
                    earlier[j] += slope[i] * matrices[step.offset + i * step.n_in + j]
            else:
                earlier[i] = slope[i] / x[i] if step.offset == LOG_STEP else slope[i] * output[i]
                earlier[i] = where(equal(slope[i], splat(0)), splat(0), earlier[i])
        slope, earlier, output = earlier, slope, x
    return slope


cdef inline void centre_slopes(Tables* t, const lane* slope, lane* out) noexcept nogil:
    """Centre and scale a function's slopes, so that the product of two such vectors is a covariance."""
    cdef Py_ssize_t i, j
    cdef const lane* p = t.trail
    cdef lane centre, gap
    for i in range(t.s):
        centre = lanes_dot(p + i * t.r, slope + i * t.r, t.r)
        for j in range(i * t.r, (i + 1) * t.r):
            gap = slope[j] - centre
            # A gap that is only rounding, as in the sum of all proportions, is 0; so is one in an empty sample.
            out[j] = where(less(1e-14 * vabs(centre), vabs(gap)), gap * vsqrt(p[j] / t.totals[i]), splat(0))


cdef inline mask blank_infinite(Tables* t) noexcept nogil:
    """Make NaN of each function that is infinite, or has an infinite variance, and say where one was."""
    cdef Py_ssize_t i, j = 0
    cdef mask found = first_lanes(0), lost
    for i in range(t.q):
        lost = equal(vabs(t.values[i]), splat(INFINITY)) | equal(t.blocks[i * t.width + j], splat(INFINITY))
        t.values[i] = where(lost, splat(NAN), t.values[i])
        found |= lost
        j = j + 1 if j + 1 < t.width else 0
    return found
