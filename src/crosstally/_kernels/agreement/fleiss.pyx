"""Fleiss's kappa, from ratings or from counts by category."""

from libc.math cimport NAN, sqrt
from libc.stdint cimport int32_t, uint8_t

from agreement.subjects cimport Subjects, select_fit, subjects_of
from agreement.tally cimport NO_SKIP, PADDING, Tally, lay_out_tally, tally_counts, tally_ratings
from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles
from common.lanes cimport (LANES, any_lane, at_most, equal, first_lanes, lane, lane_sum, less, load, mask, recip, splat,
                           store, where)
from common.runs cimport fill
from common.status cimport INVALID, OK, TOO_FEW, UNDEFINED, Status


cdef enum:
    ESTIMATE, SE, SE0, STATISTIC, OBSERVED, EXPECTED, CATEGORY_SE0

FIELDS = ("estimate", "se", "se0", "statistic", "observed", "expected", "_category_se0")  # the rows of `out`


cdef struct Scratch:
    Tally tally
    double* per_rating      # by subject: 1 / ratings
    double* per_pair        # 1 / ordered pairs of ratings; 0 if there are none
    double* disagreement         # the share of its pairs that disagree
    double* chance          # summed over its ratings: the chance of disagreeing with a random one
    double* share           # by category
    double* rest            # 1 - share
    double* disagreeing     # the subjects' summed shares of pairs that begin here and end elsewhere


cdef Scratch lay_out(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings, Py_ssize_t n_codes) noexcept nogil:
    cdef Scratch s
    cdef Py_ssize_t categories = min(n_codes, ratings) + 1
    s.tally = lay_out_tally(arena, subjects, ratings, n_codes)
    subjects += PADDING
    s.per_rating, s.per_pair = take_doubles(arena, subjects), take_doubles(arena, subjects)
    s.disagreement, s.chance = take_doubles(arena, subjects), take_doubles(arena, subjects)
    s.share, s.rest = take_doubles(arena, categories), take_doubles(arena, categories)
    s.disagreeing = take_doubles(arena, categories)
    return s


def needs(*, layout, Py_ssize_t n_codes):
    """The nanoseconds that a fit takes, and the doubles of workspace. For counts, each category stands for a rater."""
    cdef Arena arena = counting_arena()
    lay_out(&arena, layout.most_subjects, layout.most_ratings, n_codes)
    return 60 + 7 * layout.mean_ratings, arena.used


def ratings_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const int32_t[::1] codes, layout,
                  double[:, ::1] out, double[:, ::1] by_category, uint8_t[::1] status):
    cdef Py_ssize_t fit, n_codes = by_category.shape[1]
    cdef Arena arena = open_arena(work)
    cdef Scratch s = lay_out(&arena, layout.most_subjects, layout.most_ratings, n_codes)
    cdef Subjects subjects = subjects_of(layout)
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            select_fit(&subjects, fit)
            tally_ratings(&s.tally, &codes[0], n_codes, &subjects, 1, NO_SKIP)
            status[fit] = kappa(&s, &out[0, fit], out.shape[1], &by_category[fit, 0], n_codes)


def counts_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] counts,
                 double[:, ::1] out, double[:, ::1] by_category, uint8_t[::1] status):
    cdef Py_ssize_t fit, n = counts.shape[1], n_codes = counts.shape[2]
    cdef Arena arena = open_arena(work)
    cdef Scratch s = lay_out(&arena, n, n * n_codes, n_codes)
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            if tally_counts(&s.tally, &counts[fit, 0, 0], n, n_codes):
                status[fit] = kappa(&s, &out[0, fit], out.shape[1], &by_category[fit, 0], n_codes)
            else:
                status[fit] = INVALID


cdef Status kappa(Scratch* s, double* out, Py_ssize_t stride, double* by_category, Py_ssize_t n_codes) noexcept nogil:
    """Works with disagreement, which keeps its digits where one category holds nearly everything."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t c, n = t.n_subjects
    cdef double observed = 0, expected, estimate, se, se0 = NAN
    cdef bint balanced
    cdef double n_paired = weigh_subjects(s, &balanced)
    if n_paired < 2:
        return TOO_FEW
    expected = sum_table(s) if t.tabled else sum_entries(s)
    if not expected > 0:
        return UNDEFINED

    fill(by_category, n_codes, NAN)
    for c in range(1, t.n_categories + 1):
        observed += s.disagreeing[c]
        if s.share[c] > 0:
            by_category[t.code[c]] = 1 - s.disagreeing[c] / (n_paired * s.share[c] * s.rest[c])
    observed /= n_paired
    estimate = 1 - observed / expected
    se = linearised_se(s, n_paired, estimate, expected)
    if balanced:
        se0 = sqrt(2 * s.per_pair[0] / n * null_variance(s)) / expected
    out[ESTIMATE * stride], out[SE * stride], out[SE0 * stride] = estimate, se, se0
    out[STATISTIC * stride] = estimate / (se0 if balanced else se)
    out[OBSERVED * stride], out[EXPECTED * stride] = 1 - observed, 1 - expected
    out[CATEGORY_SE0 * stride] = sqrt(2 * s.per_pair[0] / n) if balanced else NAN
    return OK


cdef double weigh_subjects(Scratch* s, bint* balanced) noexcept nogil:
    """Returns the number of subjects with a pair of ratings."""
    cdef Py_ssize_t i = 0
    cdef lane size, zero = splat(0), n_paired = splat(0)
    cdef mask paired, unequal = first_lanes(0)
    while i < s.tally.n_subjects:
        size = load(s.tally.size + i)
        paired = at_most(splat(2), size)
        store(s.per_rating + i, where(less(zero, size), recip(size), zero))
        store(s.per_pair + i, where(paired, recip(size * (size - 1)), zero))
        n_paired += where(paired, splat(1), zero)
        unequal |= less(zero, size) & ~equal(size, splat(s.tally.size[0]))
        i += LANES
    balanced[0] = not any_lane(unequal)
    return lane_sum(n_paired)


cdef double sum_table(Scratch* s) noexcept nogil:
    """Fill in the sums by category and by subject, and return the chance of disagreement."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t i, c
    cdef lane count, apart, share, disagreeing, chance
    fill(s.disagreement, t.n_subjects + PADDING, 0)
    for c in range(1, t.n_categories + 1):
        share, disagreeing, i = splat(0), splat(0), 0
        while i < t.n_subjects:
            count = load(t.rows[c] + i)
            apart = count * (load(t.size + i) - count) * load(s.per_pair + i)
            share += count * load(s.per_rating + i)
            disagreeing += apart
            store(s.disagreement + i, load(s.disagreement + i) + apart)
            i += LANES
        s.share[c], s.disagreeing[c] = lane_sum(share), lane_sum(disagreeing)
    cdef double expected = chance_disagreement(s)
    i = 0
    while i < t.n_subjects:
        chance = splat(0)
        for c in range(1, t.n_categories + 1):
            chance += load(t.rows[c] + i) * s.rest[c]
        store(s.chance + i, chance)
        i += LANES
    return expected


cdef double sum_entries(Scratch* s) noexcept nogil:
    """As `sum_table`."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t e, i, c, k = t.n_categories
    cdef double apart
    fill(s.share, k + 1, 0)
    fill(s.disagreeing, k + 1, 0)
    fill(s.disagreement, t.n_subjects + PADDING, 0)
    fill(s.chance, t.n_subjects + PADDING, 0)
    for e in range(t.n_entries):
        i, c = t.subject[e], t.category[e]
        apart = t.count[e] * (t.size[i] - t.count[e]) * s.per_pair[i]
        s.share[c] += t.count[e] * s.per_rating[i]
        s.disagreeing[c] += apart
        s.disagreement[i] += apart
    cdef double expected = chance_disagreement(s)
    for e in range(t.n_entries):
        s.chance[t.subject[e]] += t.count[e] * s.rest[t.category[e]]
    return expected


cdef double chance_disagreement(Scratch* s) noexcept nogil:
    """Turn the summed shares into means, and find each one's rest without subtracting."""
    cdef Py_ssize_t c, k = s.tally.n_categories
    cdef double before = 0, after = 0, expected = 0
    for c in range(1, k + 1):
        s.share[c] /= s.tally.n_subjects
        s.rest[c] = before
        before += s.share[c]
    for c in range(k, 0, -1):
        s.rest[c] += after
        after += s.share[c]
        expected += s.share[c] * s.rest[c]
    return expected


cdef double linearised_se(const Scratch* s, double n_paired, double estimate, double expected) noexcept nogil:
    """Gwet's: the spread of the subjects' contributions to kappa."""
    cdef Py_ssize_t i = 0, n = s.tally.n_subjects
    cdef double inflation = n / n_paired
    cdef lane own, chance, gap, zero = splat(0), squares = splat(0)
    while i < n:
        own = where(less(zero, load(s.per_pair + i)), inflation * (expected - load(s.disagreement + i)), zero)
        chance = load(s.chance + i) * load(s.per_rating + i)
        gap = own - 2 * (1 - estimate) * (expected - chance) - estimate * expected
        squares += where(first_lanes(n - i), gap * gap, zero)
        i += LANES
    return sqrt(lane_sum(squares) / n / (n - 1)) / expected


cdef double null_variance(const Scratch* s) noexcept nogil:
    """(sum pq)^2 - sum pq (q - p), of Fleiss, Nee and Landis, written as a sum of positive terms."""
    cdef Py_ssize_t c
    cdef double square, before = 0, total = 0
    for c in range(1, s.tally.n_categories + 1):
        square = s.share[c] * s.share[c]
        total += square * (s.rest[c] * s.rest[c] + 2 * before)
        before += square
    return total
