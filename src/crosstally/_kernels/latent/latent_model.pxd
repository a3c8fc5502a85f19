"""A latent class model of one fit's response patterns, and its likelihood with a parameter set in each lane.

A slot is one level of one item. Probabilities lie slot by slot with the classes together; after the
items' slots comes one that holds the class probabilities, and then one for no answer, with probability 1.
The free probabilities fall into rows that share a mass. Each is its root squared, over its row's sum
of those, times the mass; so a probability of 0 is an ordinary point, where the root changes sign.
"""

from libc.stdint cimport int32_t

from common.base cimport *
from common.lanes cimport *


cdef struct Model:
    Py_ssize_t n_items, n_classes, n_slots, n_patterns, n_free, n_rows
    const int32_t** pattern     # a slot per item
    double* weight              # each pattern's share of the subjects
    double* probability         # the fixed ones, and in the end all
    int64_t* index              # of each free probability among all
    int64_t* row_start
    double* mass                # by row


cdef struct Point:
    lane* root
    lane* gradient              # of `value` in the roots
    lane* em                    # the roots after an EM step
    lane* scale                 # by row: the inverse of the complete-data information
    lane value                  # the log-likelihood per subject


cdef struct Evaluation:
    lane* logs                  # of all probabilities
    lane* counts                # the expected share of the subjects in each slot and class
    lane* joint                 # by class
    lane* share                 # of each free probability in its row
    lane* gain                  # the slope of the value in that share, which is at most 0 at a maximum
    lane residual               # the largest slope in a normalised root
    lane growth                 # the most that an EM step multiplies a probability by


cdef inline Point lay_out_point(Arena* arena, Py_ssize_t n, Py_ssize_t n_rows) noexcept nogil:
    cdef Point p
    p.root, p.gradient, p.em = take_lanes(arena, n), take_lanes(arena, n), take_lanes(arena, n)
    p.scale, p.value = take_lanes(arena, n_rows), splat(0)
    return p


cdef inline Evaluation lay_out_evaluation(Arena* arena, Py_ssize_t n, Py_ssize_t n_classes) noexcept nogil:
    cdef Evaluation e
    e.logs, e.counts, e.joint = take_lanes(arena, n), take_lanes(arena, n), take_lanes(arena, n_classes)
    e.share, e.gain = take_lanes(arena, n), take_lanes(arena, n)
    e.residual, e.growth = splat(0), splat(0)
    return e


cdef inline lane off_zero(lane root) noexcept nogil:
    """A root never quite vanishes, so that the slope at zero can still be read from the expected counts."""
    return where(less(vabs(root), splat(1e-50)), splat(1e-50), root)


cdef inline lane expect(const Model* model, const lane* logs, lane* counts, lane* joint,
                        Py_ssize_t n_classes) noexcept nogil:
    """The E step: add up the expected counts, and return the log-likelihood."""
    cdef Py_ssize_t i, j, c, n_items = model.n_items, prior = model.n_slots * n_classes
    cdef const int32_t* slots
    cdef const lane* row
    cdef lane* to
    cdef lane top, total, value = splat(0)
    for i in range(model.n_patterns):
        slots = model.pattern[i]
        for c in range(n_classes):
            joint[c] = logs[prior + c]
        for j in range(n_items):
            row = logs + slots[j] * n_classes
            for c in range(n_classes):
                joint[c] = joint[c] + row[c]
        top, total = joint[0], splat(0)
        for c in range(1, n_classes):
            top = vmax(top, joint[c])
        for c in range(n_classes):
            joint[c] = vexp(vmax(joint[c] - top, splat(-400)))  # subnormal numbers are slow
            total += joint[c]
        value += model.weight[i] * (top + vlog(total))
        total = model.weight[i] * recip(total)
        for c in range(n_classes):
            joint[c] = joint[c] * total
            counts[prior + c] = counts[prior + c] + joint[c]
        for j in range(n_items):
            to = counts + slots[j] * n_classes
            for c in range(n_classes):
                to[c] = to[c] + joint[c]
    return value


cdef inline lane expect_any(const Model* model, Evaluation* e) noexcept nogil:
    cdef lane[4] few
    fill_lanes(e.counts, (model.n_slots + 2) * model.n_classes, 0)
    if model.n_classes == 2:
        return expect(model, e.logs, e.counts, few, 2)
    if model.n_classes == 3:
        return expect(model, e.logs, e.counts, few, 3)
    if model.n_classes == 4:
        return expect(model, e.logs, e.counts, few, 4)
    return expect(model, e.logs, e.counts, e.joint, model.n_classes)


cdef inline void evaluate(const Model* model, Point* p, Evaluation* e) noexcept nogil:
    """Fill in the point and the evaluation from the point's roots."""
    cdef Py_ssize_t r, q
    cdef lane norm, inverse, total, ratio, steepest, count
    for r in range(model.n_rows):
        norm = splat(0)
        for q in range(model.row_start[r], model.row_start[r + 1]):
            norm += p.root[q] * p.root[q]
        p.scale[r], inverse = norm, recip(norm)
        for q in range(model.row_start[r], model.row_start[r + 1]):
            e.share[q] = p.root[q] * p.root[q] * inverse
            e.logs[model.index[q]] = vlog(model.mass[r] * e.share[q])
    p.value = expect_any(model, e)
    e.residual, e.growth = splat(0), splat(0)
    for r in range(model.n_rows):
        total, steepest, norm = splat(1e-200), splat(0), p.scale[r]
        for q in range(model.row_start[r], model.row_start[r + 1]):
            total += e.counts[model.index[q]]
        inverse = recip(total)
        for q in range(model.row_start[r], model.row_start[r + 1]):
            count = e.counts[model.index[q]]
            ratio = count * recip(e.share[q])
            e.gain[q] = ratio - total
            e.growth = vmax(e.growth, ratio * inverse)
            p.gradient[q] = 2 * e.gain[q] * p.root[q] * recip(norm)
            p.em[q] = off_zero(vsqrt(count * inverse))
            steepest = vmax(steepest, vabs(p.gradient[q]))
        e.residual = vmax(e.residual, 0.5 * steepest * vsqrt(norm))
        p.scale[r] = norm * recip(4 * total + 1e-9)
