"""The latent class likelihood, its gradient and the EM step, with a set of parameters in each lane.

A share is its root squared, over its simplex's sum of those. So a probability of 0 is an ordinary point, where the
root changes sign. A pattern's probability is a product over its items. That is faster than a sum of logs,
which serves where a product might underflow.
"""

from libc.math cimport fabs, log
from libc.stdint cimport int32_t

from common.arena cimport Arena
from common.lanes cimport (
    fill_lanes, lane, less, recip, splat, take_lanes, vabs, vexp, vlog, vmax, vsqrt, where,
)
from latent.parameters cimport Parameters
from latent.patterns cimport Patterns, least_weight


cdef extern from *:
    # A root never quite vanishes, so that the slope at zero can still be read from the expected counts.
    const double LEAST_ROOT "1e-50"
    # Of a class's joint probability over the likeliest class's. It keeps clear of subnormal numbers, which are slow.
    const double LEAST_LOG_RATIO "-400.0"
    # A product is held above this, so that one more factor leaves it normal. It counts for nothing beside the least
    # probability that a pattern may have at a maximum, even once it is divided by a vanished share.
    const double LEAST_PRODUCT "1e-200"
    const double LEAST_PATTERN "1e-80"
    # Keeps the EM step of a class with no subjects finite.
    const double LEAST_COUNT "1e-200"
    # Is added to the complete-data information, which an empty class lacks.
    const double INFORMATION_RIDGE "1e-9"
    # The relative error of a log-likelihood, summed over many patterns.
    const double VALUE_ROUNDING "2e-13"

cdef enum:
    FEW_CLASSES = 4  # up to here the loops over classes are unrolled, and their sums stay in registers


cdef struct Model:
    Patterns patterns
    Parameters parameters


cdef struct Point:
    lane* root
    lane* gradient              # of `value` in the roots
    lane* em_root               # after an EM step
    lane* inverse_information   # by simplex, of the complete data
    lane value                  # the log-likelihood per subject


cdef struct Evaluation:
    bint in_logs
    lane* terms                 # all probabilities, or their logs
    lane* counts                # the expected share of the subjects in each slot and class
    lane* joint                 # by class
    lane* norm                  # by simplex: the sum of its squared roots
    lane* share                 # of each free probability in its simplex
    lane* share_slope           # of the value in that share; at most 0 at a maximum
    lane steepest               # the largest slope in a normalised root
    lane growth                 # the most that an EM step multiplies a probability by


cdef inline Point lay_out_point(Arena* arena, const Parameters* most) noexcept nogil:
    cdef Point point
    point.root, point.gradient = take_lanes(arena, most.n_free), take_lanes(arena, most.n_free)
    point.em_root, point.inverse_information = take_lanes(arena, most.n_free), take_lanes(arena, most.n_simplexes)
    point.value = splat(0)
    return point


cdef inline Evaluation lay_out_evaluation(Arena* arena, const Parameters* most) noexcept nogil:
    cdef Evaluation e
    e.terms, e.counts = take_lanes(arena, most.n_all), take_lanes(arena, most.n_all)
    e.joint, e.norm = take_lanes(arena, most.n_classes), take_lanes(arena, most.n_simplexes)
    e.share, e.share_slope = take_lanes(arena, most.n_free), take_lanes(arena, most.n_free)
    e.in_logs, e.steepest, e.growth = True, splat(0), splat(0)
    return e


cdef inline void load_model(const Model* model, Evaluation* e, bint all_free) noexcept nogil:
    """Call this once for each model, before `evaluate`.

    At a maximum some class holds its part of each pattern, which bounds its size and each free probability of the
    pattern's answers from below. Fixed probabilities have no such bound.
    """
    cdef Py_ssize_t q
    cdef double value, least_part = least_weight(&model.patterns) / model.parameters.n_classes
    e.in_logs = not all_free or (model.patterns.items.n + 1) * log(least_part) < log(LEAST_PATTERN)
    for q in range(model.parameters.n_all):
        value = model.parameters.probability[q]
        e.terms[q] = splat(log(value) if e.in_logs else value)


cdef inline double rounding(double value) noexcept nogil:
    """Two values closer than this are the same."""
    return VALUE_ROUNDING * (1 + fabs(value))


cdef inline lane off_zero(lane root) noexcept nogil:
    return where(less(vabs(root), splat(LEAST_ROOT)), splat(LEAST_ROOT), root)


cdef inline void multiply_terms(const lane* terms, const int32_t* slots, Py_ssize_t n_items, lane* joint,
                                Py_ssize_t n_classes) noexcept nogil:
    cdef Py_ssize_t j, c
    cdef const lane* row
    for j in range(n_items):
        row = terms + slots[j] * n_classes
        for c in range(n_classes):
            joint[c] = vmax(joint[c] * row[c], splat(LEAST_PRODUCT))


cdef inline lane add_terms(const lane* terms, const int32_t* slots, Py_ssize_t n_items, lane* joint,
                           Py_ssize_t n_classes) noexcept nogil:
    """`joint` comes in as logs, and leaves as probabilities over the greatest, whose log is returned."""
    cdef Py_ssize_t j, c
    cdef const lane* row
    for j in range(n_items):
        row = terms + slots[j] * n_classes
        for c in range(n_classes):
            joint[c] = joint[c] + row[c]
    cdef lane top = joint[0]
    for c in range(1, n_classes):
        top = vmax(top, joint[c])
    for c in range(n_classes):
        joint[c] = vexp(vmax(joint[c] - top, splat(LEAST_LOG_RATIO)))
    return top


cdef inline lane expect(const Patterns* patterns, Evaluation* e, lane* joint, Py_ssize_t n_classes) noexcept nogil:
    """The E step: add up the expected counts, and return the log-likelihood."""
    cdef Py_ssize_t i, j, c, n_items = patterns.items.n, sizes = patterns.items.n_slots * n_classes
    cdef const int32_t* slots
    cdef const lane* terms = e.terms
    cdef lane* counts = e.counts
    cdef bint in_logs = e.in_logs
    cdef lane* to
    cdef lane top = splat(0), total, per_joint, value = splat(0)
    for i in range(patterns.n):
        slots = patterns.slots[i]
        for c in range(n_classes):
            joint[c] = terms[sizes + c]
        if in_logs:
            top = add_terms(terms, slots, n_items, joint, n_classes)
        else:
            multiply_terms(terms, slots, n_items, joint, n_classes)
        total = joint[0]
        for c in range(1, n_classes):
            total += joint[c]
        value += patterns.weight[i] * (top + vlog(total))
        per_joint = patterns.weight[i] * recip(total)
        for c in range(n_classes):
            joint[c] = joint[c] * per_joint
            counts[sizes + c] = counts[sizes + c] + joint[c]
        for j in range(n_items):
            to = counts + slots[j] * n_classes
            for c in range(n_classes):
                to[c] = to[c] + joint[c]
    return value


cdef inline lane expect_any(const Model* model, Evaluation* e) noexcept nogil:
    cdef lane[FEW_CLASSES] few
    fill_lanes(e.counts, model.parameters.n_all, 0)
    if model.parameters.n_classes == 2:
        return expect(&model.patterns, e, few, 2)
    if model.parameters.n_classes == 3:
        return expect(&model.patterns, e, few, 3)
    if model.parameters.n_classes == 4:
        return expect(&model.patterns, e, few, 4)
    return expect(&model.patterns, e, e.joint, model.parameters.n_classes)


cdef inline void evaluate(const Model* model, Point* point, Evaluation* e) noexcept nogil:
    """Fill in the point and the evaluation from the point's roots."""
    cdef const Parameters* p = &model.parameters
    cdef Py_ssize_t s, q
    cdef lane norm, inverse, total, ratio, steepest, count
    for s in range(p.n_simplexes):
        norm = splat(0)
        for q in range(p.first_free[s], p.first_free[s + 1]):
            norm += point.root[q] * point.root[q]
        e.norm[s], inverse = norm, recip(norm)
        for q in range(p.first_free[s], p.first_free[s + 1]):
            e.share[q] = point.root[q] * point.root[q] * inverse
            e.terms[p.index[q]] = vlog(p.mass[s] * e.share[q]) if e.in_logs else e.share[q]
    point.value = expect_any(model, e)
    e.steepest, e.growth = splat(0), splat(0)
    for s in range(p.n_simplexes):
        total, steepest, norm = splat(LEAST_COUNT), splat(0), e.norm[s]
        for q in range(p.first_free[s], p.first_free[s + 1]):
            total += e.counts[p.index[q]]
        inverse = recip(total)
        for q in range(p.first_free[s], p.first_free[s + 1]):
            count = e.counts[p.index[q]]
            ratio = count * recip(e.share[q])
            e.share_slope[q] = ratio - total
            e.growth = vmax(e.growth, ratio * inverse)
            point.gradient[q] = 2 * e.share_slope[q] * point.root[q] * recip(norm)
            point.em_root[q] = off_zero(vsqrt(count * inverse))
            steepest = vmax(steepest, vabs(point.gradient[q]))
        e.steepest = vmax(e.steepest, 0.5 * steepest * vsqrt(norm))
        point.inverse_information[s] = norm * recip(4 * total + INFORMATION_RIDGE)
