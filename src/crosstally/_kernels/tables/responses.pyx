"""Response functions of multinomial samples, with their delta-method covariances. A lane holds a table."""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.counts cimport is_count
from common.lanes cimport (
    LANES, equal, first_lanes, gather_rows, lane, mask, scatter_rows, splat, take_lanes, vabs, where,
)
from common.masks cimport flag, store_statuses
from common.status cimport INVALID, TOO_FEW, UNDEFINED
from tables.chain cimport Chain, EXP_STEP, LOG_STEP, Step, apply_chain, lay_out_chain
from tables.gamma cimport Pairs, gamma, lay_out_pairs
from tables.named cimport cumulative_logits, log_proportions, logits, mean_score, proportions
from tables.zeros cimport AddTo, with_constant


KINDS = ("logit", "cumulative-logit", "proportion", "mean", "log", "gamma", "steps")
#: What stands for a step that is not a matrix, in place of the matrix's offset.
ELEMENTWISE = {"log": LOG_STEP, "exp": EXP_STEP}

cdef enum Kind:  # in the order of KINDS
    LOGIT, CUMULATIVE_LOGIT, PROPORTION, MEAN, LOG, GAMMA, CHAIN


cdef struct Samples:
    Py_ssize_t s, r
    lane* counts  # NaN throughout an empty sample
    lane* totals
    lane* above   # per category of one sample, the count of the later ones


cdef struct Functions:
    Py_ssize_t q
    Py_ssize_t width  # of a block of the covariance matrix
    lane* values
    lane* blocks


cdef struct Workspace:
    Samples samples
    Functions functions
    Chain chain
    Pairs pairs


cdef Workspace lay_out(Arena* arena, Kind kind, Py_ssize_t s, Py_ssize_t r, Py_ssize_t q, Py_ssize_t width,
                       const int64_t[:, ::1] steps, const double[::1] numbers) noexcept nogil:
    return Workspace(Samples(s, r, take_lanes(arena, s * r), take_lanes(arena, s), take_lanes(arena, r)),
                     Functions(q, width, take_lanes(arena, q), take_lanes(arena, q * width)),
                     lay_out_chain(arena, <const Step*> &steps[0, 0], steps.shape[0], &numbers[0], s, r),
                     lay_out_pairs(arena, s if kind == GAMMA else 0, r))


def plan(*, str response, Py_ssize_t n_samples, Py_ssize_t n_categories, Py_ssize_t n_functions, Py_ssize_t width,
         const int64_t[:, ::1] steps, const double[::1] numbers):
    """The runner's `cost` and `work`."""
    cdef Arena arena = counting_arena()
    cdef double cells = n_samples * n_categories, cost = 2 * (cells + n_functions * width)
    lay_out(&arena, KINDS.index(response), n_samples, n_categories, n_functions, width, steps, numbers)
    if steps.shape[0]:
        cost += n_functions * (numbers.shape[0] + n_functions * cells) / 8
    return {"cost": cost, "work": arena.used}


def responses_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] counts,
                    str response, const int64_t[:, ::1] steps, const double[::1] numbers, double add, int add_to,
                    bint need_every_sample, double[:, ::1] values, double[:, :, :, ::1] blocks, uint8_t[::1] status):
    """`numbers` holds the scores of a mean, or the matrices of a chain, whose `steps` are rows of `Step`."""
    cdef Py_ssize_t i, k = start, s = counts.shape[1], r = counts.shape[2], q = values.shape[1]
    cdef Kind kind = KINDS.index(response)
    cdef Arena arena = open_arena(work)
    cdef Workspace space = lay_out(&arena, kind, s, r, q, blocks.shape[2], steps, numbers)
    check_capacity(&arena)
    cdef Samples* samples = &space.samples
    cdef Functions* found = &space.functions
    cdef mask valid, empty, undefined
    cdef lane codes
    with nogil:
        while k < stop:
            gather_rows(samples.counts, &counts[k, 0, 0], s * r, s * r, stop - k)
            valid = prepare(samples, add, <AddTo> add_to, &empty)
            undefined = first_lanes(0)
            if kind == CHAIN:
                undefined = apply_chain(&space.chain, samples.counts, samples.totals, found.values, found.blocks)
            elif kind == GAMMA:
                gamma(&space.pairs, samples.counts, samples.totals, found.values, found.blocks)
            else:
                for i in range(s):
                    one_sample(samples, i, kind, &numbers[0], found)
            undefined |= blank_infinite(found)
            scatter_rows(&values[k, 0], found.values, q, q, stop - k)
            scatter_rows(&blocks[k, 0, 0, 0], found.blocks, q * found.width, q * found.width, stop - k)
            codes = flag(splat(0), undefined, UNDEFINED)
            if need_every_sample:
                codes = flag(codes, empty, TOO_FEW)
            store_statuses(&status[k], flag(codes, ~valid, INVALID), stop - k)
            k += LANES


cdef inline mask prepare(Samples* samples, double add, AddTo add_to, mask* some_empty) noexcept nogil:
    """Add the constant and total the samples. The answer says which tables are valid."""
    cdef Py_ssize_t i, j, r = samples.r
    cdef mask valid = first_lanes(LANES), has_zero = first_lanes(0), zero, empty
    cdef lane total
    cdef lane* x
    some_empty[0] = has_zero
    for i in range(samples.s):
        x, total, zero = samples.counts + i * r, splat(0), first_lanes(0)
        for j in range(r):
            valid &= is_count(x[j])
            zero |= equal(x[j], splat(0))
            total += x[j]
        valid &= is_count(total)
        empty = equal(total, splat(0))
        some_empty[0] |= empty
        has_zero |= zero & ~empty
        samples.totals[i] = total
    for i in range(samples.s):
        x, total, empty = samples.counts + i * r, splat(0), equal(samples.totals[i], splat(0))
        for j in range(r):
            x[j] = where(valid & ~empty, with_constant(x[j], has_zero, add, add_to), splat(NAN))
            total += x[j]
        samples.totals[i] = total
    return valid


cdef inline void one_sample(Samples* samples, Py_ssize_t i, Kind kind, const double* scores,
                            Functions* found) noexcept nogil:
    cdef Py_ssize_t j, width = found.width
    cdef const lane* x = samples.counts + i * samples.r
    cdef lane* values = found.values + i * width
    cdef lane* block = found.blocks + i * width * width
    if kind == LOGIT:
        logits(x, width, values, block)
    elif kind == MEAN:
        mean_score(x, samples.totals[i], samples.r, scores, values, block)
    else:
        samples.above[width] = splat(0)
        for j in range(width, 0, -1):
            samples.above[j - 1] = samples.above[j] + x[j]
        if kind == PROPORTION:
            proportions(x, samples.totals[i], samples.above, width, values, block)
        elif kind == LOG:
            log_proportions(x, samples.totals[i], samples.above, width, values, block)
        else:
            cumulative_logits(x, samples.totals[i], samples.above, width, values, block)


cdef inline mask blank_infinite(Functions* found) noexcept nogil:
    """Make NaN of each function that is infinite, or has an infinite variance, and say where one was."""
    cdef Py_ssize_t i, j = 0
    cdef mask anywhere = first_lanes(0), lost
    for i in range(found.q):
        lost = equal(vabs(found.values[i]), splat(INFINITY))
        lost |= equal(found.blocks[i * found.width + j], splat(INFINITY))
        found.values[i] = where(lost, splat(NAN), found.values[i])
        anywhere |= lost
        j = j + 1 if j + 1 < found.width else 0
    return anywhere
