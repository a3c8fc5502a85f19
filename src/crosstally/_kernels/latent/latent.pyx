"""Latent class fits: from rows of answers to patterns, through the climb, to what is reported."""

from libc.math cimport INFINITY, NAN, exp, log
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcmp, memset

from common.base cimport *
from common.lanes cimport *
from latent.latent_climb cimport *
from latent.latent_model cimport *


cdef enum:
    LOGLIK, G2, DF, N_PARAMETERS, TOTAL

FIELDS = ("loglik", "g2", "df", "n_parameters", "n")

cdef double SAME_MAXIMUM = 1e-9  # in log-likelihood per subject


cdef struct Fit:
    Model model
    Search search
    const int64_t* first_slot   # by item
    const double* fixed         # (slots, classes), NaN where free
    Py_ssize_t n_rows, n_buckets
    const int32_t* rows         # a slot per item, for each subject or cell
    const double* counts        # by cell; NULL for subjects
    int64_t* buckets
    uint8_t* used               # by slot
    int64_t* order              # the classes as reported
    double* joint
    double total, n_parameters
    bint boundary


cdef Fit lay_out(Arena* arena, Py_ssize_t n_rows, Py_ssize_t n_items, Py_ssize_t n_slots, Py_ssize_t n_classes,
                 Py_ssize_t n_starts) noexcept nogil:
    cdef Fit f
    cdef Py_ssize_t n = (n_slots + 2) * n_classes, free_rows = n_items * n_classes + 1
    f.model.n_items, f.model.n_slots, f.model.n_classes, f.n_rows = n_items, n_slots, n_classes, n_rows
    f.model.pattern = <const int32_t**> take(arena, n_rows, sizeof(int32_t*))
    f.model.weight, f.model.probability = take_doubles(arena, n_rows), take_doubles(arena, n)
    f.model.index, f.model.row_start = take_indices(arena, n), take_indices(arena, free_rows + 1)
    f.model.mass = take_doubles(arena, free_rows)
    f.search = lay_out_search(arena, n, free_rows, n_classes, n_starts)
    f.n_buckets = 2
    while f.n_buckets < 2 * n_rows:
        f.n_buckets *= 2
    f.buckets, f.used = take_indices(arena, f.n_buckets), take_flags(arena, n_slots + 2)
    f.order, f.joint = take_indices(arena, n_classes), take_doubles(arena, n_classes)
    return f


def work_size(Py_ssize_t n_rows, Py_ssize_t n_items, Py_ssize_t n_slots, Py_ssize_t n_classes, Py_ssize_t n_starts):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, n_rows, n_items, n_slots, n_classes, n_starts)
    return arena.used


def latent_chunk(const int32_t[:, :, ::1] rows, const double[:, ::1] counts, const int64_t[::1] first_slot,
                 const double[:, ::1] fixed, bint all_free, Py_ssize_t n_starts, uint64_t seed, double tol,
                 Py_ssize_t max_iter, double[:, ::1] out, double[:, ::1] classes, double[:, :, ::1] conditional,
                 double[:, :, ::1] posterior, double[:, ::1] fitted, int64_t[::1] iterations, int64_t[::1] n_best,
                 uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """`rows` is each fit's subjects; or with `counts` and `fitted`, which are otherwise None, one list of the cells."""
    cdef Py_ssize_t k
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f = lay_out(&arena, rows.shape[1], rows.shape[2], fixed.shape[0], fixed.shape[1], n_starts)
    f.first_slot, f.fixed = &first_slot[0], &fixed[0, 0]
    f.search.seed, f.search.tol, f.search.max_iter = seed, tol, max_iter
    f.search.annealing = all_free and f.model.n_classes > 1
    with nogil:
        for k in range(start, stop):
            f.rows, f.counts = &rows[k if counts is None else 0, 0, 0], NULL
            if counts is not None:
                f.counts = &counts[k, 0]
            status[k] = prepare(&f, &out[DF, k])
            if status[k] == OK:
                status[k] = maximise(&f, &arena, n_starts, &iterations[k], &n_best[k])
            if status[k] == OK:
                settle(&f)
                report_classes(&f, all_free, &classes[k, 0], &conditional[k, 0, 0])
                report_rows(&f, &posterior[k, 0, 0], NULL if counts is None else &fitted[k, 0], &out[LOGLIK, k],
                            &out[G2, k])
                out[N_PARAMETERS, k], out[TOTAL, k] = f.n_parameters, f.total
                status[k] = BOUNDARY if f.boundary else OK


cdef Status prepare(Fit* f, double* df) noexcept nogil:
    cdef Model* m = &f.model
    cdef Py_ssize_t i, j, levels
    cdef double cells = 1
    if f.counts == NULL:
        merge_subjects(f)
    elif not list_cells(f):
        return INVALID
    if m.n_patterns == 0:
        return TOO_FEW
    memset(f.used, 0, m.n_slots + 2)
    for i in range(m.n_patterns):
        m.weight[i] /= f.total
        for j in range(m.n_items):
            f.used[m.pattern[i][j]] = True
    for j in range(m.n_items):
        levels = 0
        for i in range(f.first_slot[j], f.first_slot[j + 1]):
            levels += is_level(f, i)
        cells *= max(levels, 1)
    list_free(f)
    df[0] = cells - 1 - f.n_parameters
    return SINGULAR if df[0] < 0 else OK


cdef inline bint is_level(const Fit* f, Py_ssize_t slot) noexcept nogil:
    """A table has all its levels. Subjects have the answers that they gave, whatever the batch's others did."""
    return f.counts != NULL or f.used[slot]


cdef bint list_cells(Fit* f) noexcept nogil:
    cdef Model* m = &f.model
    cdef Py_ssize_t i
    m.n_patterns, f.total = 0, 0
    for i in range(f.n_rows):
        if not f.counts[i] >= 0:
            return False
        if f.counts[i] > 0:
            m.pattern[m.n_patterns], m.weight[m.n_patterns] = f.rows + i * m.n_items, f.counts[i]
            m.n_patterns += 1
            f.total += f.counts[i]
    return f.total < INFINITY


cdef void merge_subjects(Fit* f) noexcept nogil:
    """Count the subjects with each pattern of answers, leaving out those with none."""
    cdef Model* m = &f.model
    cdef Py_ssize_t i, j, at, answers, last = f.n_buckets - 1
    cdef const int32_t* row
    cdef uint64_t key
    m.n_patterns, f.total = 0, 0
    memset(f.buckets, -1, f.n_buckets * sizeof(int64_t))
    for i in range(f.n_rows):
        row, key, answers = f.rows + i * m.n_items, 0, 0
        for j in range(m.n_items):
            key = (key ^ (key >> 29) ^ <uint64_t> row[j]) * 0x9e3779b97f4a7c15ULL
            answers += row[j] < m.n_slots
        if answers == 0:
            continue
        at = <Py_ssize_t> (scramble(key) & <uint64_t> last)
        while f.buckets[at] >= 0 and memcmp(m.pattern[f.buckets[at]], row, m.n_items * sizeof(int32_t)):
            at = (at + 1) & last
        if f.buckets[at] < 0:
            f.buckets[at], m.pattern[m.n_patterns], m.weight[m.n_patterns] = m.n_patterns, row, 0
            m.n_patterns += 1
        m.weight[f.buckets[at]] += 1
        f.total += 1


cdef void list_free(Fit* f) noexcept nogil:
    """List the probabilities that are to be estimated, and set the others."""
    cdef Model* m = &f.model
    cdef Py_ssize_t j, c, q, prior = m.n_slots * m.n_classes
    m.n_free = m.n_rows = m.row_start[0] = 0
    f.n_parameters, f.boundary = m.n_classes - 1, False
    fill(m.probability + prior, 2 * m.n_classes, 1)
    for j in range(m.n_items):
        for c in range(m.n_classes):
            add_row(f, f.first_slot[j], f.first_slot[j + 1], c)
    for c in range(m.n_classes):
        m.index[m.n_free + c] = prior + c
    close_row(m, m.n_classes, 1)
    for q in range(prior + 2 * m.n_classes):
        f.search.evaluation.logs[q] = splat(log(m.probability[q]))


cdef void add_row(Fit* f, Py_ssize_t low, Py_ssize_t high, Py_ssize_t c) noexcept nogil:
    """One item in one class. The answers that nobody gave get 0, unless no other can take the free mass."""
    cdef Model* m = &f.model
    cdef Py_ssize_t slot, q, n_open = 0, n_levels = 0, n_used = 0
    cdef double mass = 1
    for slot in range(low, high):
        q = slot * m.n_classes + c
        if f.fixed[q] == f.fixed[q]:
            mass -= f.fixed[q]
        else:
            m.index[m.n_free + n_used] = q
            n_open, n_levels, n_used = n_open + 1, n_levels + is_level(f, slot), n_used + f.used[slot]
    if mass < 1e-12:
        mass, n_levels, n_used = 0, 0, 0
    for slot in range(low, high):
        q = slot * m.n_classes + c
        m.probability[q] = f.fixed[q] if f.fixed[q] == f.fixed[q] else 0 if n_used else mass / n_open
    f.n_parameters += max(n_levels - 1, 0)
    f.boundary |= 0 < n_used < n_levels
    close_row(m, n_used, mass)


cdef void close_row(Model* m, Py_ssize_t n, double mass) noexcept nogil:
    if n == 1:
        m.probability[m.index[m.n_free]] = mass
    elif n > 1:
        m.n_free += n
        m.mass[m.n_rows], m.row_start[m.n_rows + 1] = mass, m.n_free
        m.n_rows += 1


cdef Status maximise(Fit* f, const Arena* arena, Py_ssize_t n_starts, int64_t* iterations,
                     int64_t* n_best) noexcept nogil:
    cdef Search* s = &f.search
    cdef Py_ssize_t i
    cdef double least = 1
    s.polishing, s.best_value, s.unfinished_value, s.best_start = False, -INFINITY, -INFINITY, 0
    cdef Status status = climb(&f.model, s, arena, n_starts)
    if status != OK:
        return status
    if not s.unfinished_value <= s.best_value + SAME_MAXIMUM:
        iterations[0] = s.max_iter
        return NOT_CONVERGED
    iterations[0] = s.best_iterations
    for i in range(n_starts):
        n_best[0] += s.values[i] >= s.best_value - SAME_MAXIMUM
    for i in range(f.model.n_free):
        least = min(least, s.best[i])
    if least > 1e-4:
        return OK
    # Try the small probabilities at zero. One that does not belong there climbs back.
    copy(s.origin, s.best, f.model.n_free)
    s.polishing = True
    return climb(&f.model, s, arena, 2)


cdef void settle(Fit* f) noexcept nogil:
    """Take the best point's probabilities, with exact zeros for those that no pattern leans on."""
    cdef Model* m = &f.model
    cdef Search* s = &f.search
    cdef Py_ssize_t r, q
    cdef double total, lightest = 1
    for q in range(m.n_patterns):
        lightest = min(lightest, m.weight[q])
    for q in range(m.n_free):
        s.trial.root[q] = vsqrt(splat(s.best[q]))
    evaluate(m, &s.trial, &s.evaluation)
    for r in range(m.n_rows):
        total = 0
        for q in range(m.row_start[r], m.row_start[r + 1]):
            if s.best[q] < 1e-13 and get_lane(s.evaluation.counts[m.index[q]], 0) < 1e-6 * lightest:
                s.best[q], f.boundary = 0, True
            total += s.best[q]
        for q in range(m.row_start[r], m.row_start[r + 1]):
            m.probability[m.index[q]] = m.mass[r] * (s.best[q] / total)


cdef void report_classes(Fit* f, bint sort_classes, double* classes, double* conditional) noexcept nogil:
    cdef Model* m = &f.model
    cdef const double* sizes = m.probability + m.n_slots * m.n_classes
    cdef Py_ssize_t c, at, j, slot, q
    cdef bint answered
    for c in range(m.n_classes):
        at = c
        while sort_classes and at > 0 and sizes[f.order[at - 1]] < sizes[c]:
            f.order[at], at = f.order[at - 1], at - 1
        f.order[at] = c
    for c in range(m.n_classes):
        classes[c] = sizes[f.order[c]]
    for j in range(m.n_items):
        answered = False
        for slot in range(f.first_slot[j], f.first_slot[j + 1]):
            answered |= f.used[slot]
        for slot in range(f.first_slot[j], f.first_slot[j + 1]):
            for c in range(m.n_classes):
                q = slot * m.n_classes + f.order[c]
                conditional[c * m.n_slots + slot] = m.probability[q] if answered else f.fixed[q]


cdef void report_rows(Fit* f, double* posterior, double* fitted, double* loglik, double* g2) noexcept nogil:
    """From the probabilities as they are reported, which become their logs."""
    cdef Model* m = &f.model
    cdef Py_ssize_t i, j, c, n_classes = m.n_classes
    cdef double* logs = m.probability
    cdef double top, total, count, log_total = log(f.total)
    for i in range((m.n_slots + 2) * n_classes):
        logs[i] = log(logs[i])
    loglik[0] = g2[0] = 0
    for i in range(f.n_rows):
        copy(f.joint, logs + m.n_slots * n_classes, n_classes)
        for j in range(m.n_items):
            for c in range(n_classes):
                f.joint[c] += logs[f.rows[i * m.n_items + j] * n_classes + c]
        top, total = -INFINITY, 0
        for c in range(n_classes):
            top = max(top, f.joint[c])
        for c in range(n_classes):
            f.joint[c] = exp(f.joint[c] - top) if top > -INFINITY else 0
            total += f.joint[c]
        for c in range(n_classes):
            posterior[i * n_classes + c] = f.joint[f.order[c]] / total if total > 0 else NAN
        top += log(total)
        count = f.counts[i] if fitted != NULL else 1
        if count > 0:
            loglik[0] += count * top
            g2[0] += 2 * count * (log(count) - log_total - top)
        if fitted != NULL:
            fitted[i] = f.total * exp(top)
    g2[0] = max(g2[0], 0)
