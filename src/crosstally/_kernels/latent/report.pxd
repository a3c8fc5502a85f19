"""What is reported of a fitted model. It all follows from the probabilities as they are reported."""

from libc.math cimport INFINITY, NAN, exp, log
from libc.stdint cimport int32_t, int64_t

from common.arena cimport Arena, take_doubles, take_indices
from common.runs cimport copy, fill
from latent.likelihood cimport Model
from latent.parameters cimport Parameters
from latent.patterns cimport Patterns, has_answer


cdef struct Report:
    int64_t* order  # the classes as reported
    double* logs    # of all probabilities
    double* joint   # by class
    double loglik   # OUT of `report_rows`
    double g2, entropy
    double row_entropy  # OUT of `classify`


cdef inline Report lay_out_report(Arena* arena, const Parameters* p) noexcept nogil:
    return Report(take_indices(arena, p.n_classes), take_doubles(arena, p.n_all), take_doubles(arena, p.n_classes),
                  0, 0, 0, 0)


cdef inline double report_data(const Patterns* patterns, double* margins) noexcept nogil:
    """Count each slot, and return the log-likelihood of the saturated model."""
    cdef Py_ssize_t i, j
    cdef double count, loglik = 0
    fill(margins, patterns.items.n_slots, 0)
    for i in range(patterns.n):
        count = patterns.weight[i] * patterns.total
        loglik += count * log(patterns.weight[i])
        for j in range(patterns.items.n):
            if patterns.slots[i][j] < patterns.items.n_slots:
                margins[patterns.slots[i][j]] += count
    return loglik


cdef inline void report_classes(Report* r, const Parameters* p, bint descending, double* sizes_out) noexcept nogil:
    """Choose the order of the classes, and write their probabilities."""
    cdef const double* sizes = p.probability + p.first_size
    cdef Py_ssize_t c, at
    for c in range(p.n_classes):
        at = c
        while descending and at > 0 and sizes[r.order[at - 1]] < sizes[c]:
            r.order[at], at = r.order[at - 1], at - 1
        r.order[at] = c
    for c in range(p.n_classes):
        sizes_out[c] = sizes[r.order[c]]


cdef inline void report_conditional(const Report* r, const Model* model, const double* fixed,
                                    double* conditional) noexcept nogil:
    """Classes by slots. An item that nobody answered has only its fixed probabilities."""
    cdef const int64_t* first_slot = model.patterns.items.first_slot
    cdef Py_ssize_t c, j, slot, q, n_classes = model.parameters.n_classes, n_slots = model.patterns.items.n_slots
    cdef bint answered
    for j in range(model.patterns.items.n):
        answered = False
        for slot in range(first_slot[j], first_slot[j + 1]):
            answered |= model.patterns.occurs[slot]
        for slot in range(first_slot[j], first_slot[j + 1]):
            for c in range(n_classes):
                q = slot * n_classes + r.order[c]
                conditional[c * n_slots + slot] = model.parameters.probability[q] if answered else fixed[q]


cdef inline void report_rows(Report* r, const Model* model, const int32_t* rows, const double* counts,
                             Py_ssize_t n_rows, double* posterior, double* fitted) noexcept nogil:
    """The rows are cells with their `counts`, or subjects, for which `fitted` is NULL and `counts` may be."""
    cdef const Parameters* p = &model.parameters
    cdef Py_ssize_t i, n_items = model.patterns.items.n
    cdef double count, log_probability, log_total = log(model.patterns.total)
    for i in range(p.n_all):
        r.logs[i] = log(p.probability[i])
    r.loglik = r.g2 = r.entropy = 0
    for i in range(n_rows):
        log_probability = classify(r, p, rows + i * n_items, n_items, posterior + i * p.n_classes)
        count = counts[i] if counts else 1
        if count > 0:
            r.entropy += count * r.row_entropy * has_answer(rows + i * n_items, &model.patterns.items)
            r.loglik += count * log_probability
            r.g2 += 2 * count * (log(count) - log_total - log_probability)
        if fitted:
            fitted[i] = model.patterns.total * exp(log_probability)
    r.g2 = max(r.g2, 0)
    r.entropy = 1 - r.entropy / (model.patterns.total * log(<double> p.n_classes)) if p.n_classes > 1 else NAN


cdef inline double classify(Report* r, const Parameters* p, const int32_t* slots, Py_ssize_t n_items,
                            double* posterior) noexcept nogil:
    """Write one pattern's posterior, and return the log of its probability."""
    cdef Py_ssize_t j, c, n_classes = p.n_classes
    cdef double top = -INFINITY, total = 0, mean_log = 0, below, log_total
    copy(r.joint, r.logs + p.first_size, n_classes)
    for j in range(n_items):
        for c in range(n_classes):
            r.joint[c] += r.logs[slots[j] * n_classes + c]
    for c in range(n_classes):
        top = max(top, r.joint[c])
    for c in range(n_classes):
        below = r.joint[c] - top
        r.joint[c] = exp(below) if top > -INFINITY else 0
        mean_log += r.joint[c] * below if r.joint[c] > 0 else 0
        total += r.joint[c]
    for c in range(n_classes):
        posterior[c] = r.joint[r.order[c]] / total if total > 0 else NAN
    log_total = log(total)
    r.row_entropy = log_total - mean_log / total
    return top + log_total
