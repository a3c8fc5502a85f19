"""Fleiss's kappa, from ratings or from counts by category."""

from libc.math cimport NAN, sqrt
from libc.stdint cimport int32_t

from common.base cimport *
from common.lanes cimport *
from agreement.tally cimport *


cdef enum:
    ESTIMATE, SE, SE0, STATISTIC, OBSERVED, EXPECTED

FIELDS = ("estimate", "se", "se0", "statistic", "observed", "expected")


cdef struct Scratch:
    Tally tally
    double* per_rating      # by subject: 1 / ratings
    double* per_pair        # 1 / ordered pairs of ratings; 0 if there are none
    double* discord         # the share of its pairs that disagree
    double* chance          # the chance that one of its ratings disagrees with a random one
    double* share           # by category
    double* rest            # 1 - share
    double* split           # the subjects' summed shares of pairs that begin here and end elsewhere


cdef Scratch lay_out(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings, Py_ssize_t n_codes) noexcept nogil:
    cdef Scratch s
    cdef Py_ssize_t categories = min(n_codes, ratings) + 1
    s.tally = lay_out_tally(arena, subjects, ratings, n_codes)
    subjects += PADDING
    s.per_rating, s.per_pair = take_doubles(arena, subjects), take_doubles(arena, subjects)
    s.discord, s.chance = take_doubles(arena, subjects), take_doubles(arena, subjects)
    s.share, s.rest = take_doubles(arena, categories), take_doubles(arena, categories)
    s.split = take_doubles(arena, categories)
    return s


def work_size(Py_ssize_t subjects, Py_ssize_t ratings, Py_ssize_t n_codes):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, subjects, ratings, n_codes)
    return arena.used


def ratings_chunk(const int32_t[::1] codes, layout, double[:, ::1] out, double[:, ::1] by_category,
                  uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    cdef const int64_t[:, ::1] spans = layout.spans
    cdef Py_ssize_t k, n_codes = by_category.shape[1]
    cdef Arena arena = arena_on(&work[0])
    cdef Scratch s = lay_out(&arena, layout.most_subjects, layout.most_ratings, n_codes)
    cdef Subjects subjects = subjects_of(layout)
    with nogil:
        for k in range(start, stop):
            select_fit(&subjects, &spans[k, 0])
            tally_ratings(&s.tally, &codes[0], n_codes, &subjects, 1, -1)
            status[k] = kappa(&s, &out[0, k], out.shape[1], &by_category[k, 0], n_codes)


def counts_chunk(const double[:, :, ::1] counts, double[:, ::1] out, double[:, ::1] by_category,
                 uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    cdef Py_ssize_t k, n = counts.shape[1], n_codes = counts.shape[2]
    cdef Arena arena = arena_on(&work[0])
    cdef Scratch s = lay_out(&arena, n, n * n_codes, n_codes)
    with nogil:
        for k in range(start, stop):
            if tally_counts(&s.tally, &counts[k, 0, 0], n, n_codes):
                status[k] = kappa(&s, &out[0, k], out.shape[1], &by_category[k, 0], n_codes)
            else:
                status[k] = INVALID


cdef bint tally_counts(Tally* t, const double* counts, Py_ssize_t n_subjects, Py_ssize_t n_codes) noexcept nogil:
    cdef Py_ssize_t i, j, n = 0, entries = 0
    cdef double count, size
    cdef bint valid = True
    t.n_categories, t.tabled = n_codes if n_subjects else 0, n_codes <= FEW_CATEGORIES
    for j in range(t.n_categories):
        t.code[j + 1] = <int32_t> j
        if t.tabled:
            add_row(t, j + 1, <int32_t> j, n_subjects + PADDING)
    for i in range(n_subjects):
        size = 0
        for j in range(n_codes):
            count = counts[i * n_codes + j]
            valid &= (count >= 0) & (count < 1e150)  # past that, the number of pairs is infinite
            size += count
            if t.tabled:
                t.rows[j + 1][n] = count
            else:
                t.category[entries], t.count[entries], t.subject[entries] = <int32_t> (j + 1), count, <int32_t> n
                entries += count > 0
        t.size[n] = size
        n += size > 0
    t.n_subjects, t.n_entries = n, entries
    fill(t.size + n, PADDING, 0)
    return valid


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
        observed += s.split[c]
        if s.share[c] > 0:
            by_category[t.code[c]] = 1 - s.split[c] / (n_paired * s.share[c] * s.rest[c])
    observed /= n_paired
    estimate = 1 - observed / expected
    se = linearised_se(s, n_paired, estimate, expected)
    if balanced:
        se0 = sqrt(2 * s.per_pair[0] / n * chance_spread(s)) / expected
    out[ESTIMATE * stride], out[SE * stride], out[SE0 * stride] = estimate, se, se0
    out[STATISTIC * stride] = estimate / (se0 if balanced else se)
    out[OBSERVED * stride], out[EXPECTED * stride] = 1 - observed, 1 - expected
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
    cdef lane count, apart, share, split, chance
    fill(s.discord, t.n_subjects + PADDING, 0)
    for c in range(1, t.n_categories + 1):
        share, split, i = splat(0), splat(0), 0
        while i < t.n_subjects:
            count = load(t.rows[c] + i)
            apart = count * (load(t.size + i) - count) * load(s.per_pair + i)
            share += count * load(s.per_rating + i)
            split += apart
            store(s.discord + i, load(s.discord + i) + apart)
            i += LANES
        s.share[c], s.split[c] = lane_sum(share), lane_sum(split)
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
    fill(s.split, k + 1, 0)
    fill(s.discord, t.n_subjects + PADDING, 0)
    fill(s.chance, t.n_subjects + PADDING, 0)
    for e in range(t.n_entries):
        i, c = t.subject[e], t.category[e]
        apart = t.count[e] * (t.size[i] - t.count[e]) * s.per_pair[i]
        s.share[c] += t.count[e] * s.per_rating[i]
        s.split[c] += apart
        s.discord[i] += apart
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
        own = where(less(zero, load(s.per_pair + i)), inflation * (expected - load(s.discord + i)), zero)
        chance = load(s.chance + i) * load(s.per_rating + i)
        gap = own - 2 * (1 - estimate) * (expected - chance) - estimate * expected
        squares += where(first_lanes(n - i), gap * gap, zero)
        i += LANES
    return sqrt(lane_sum(squares) / n / (n - 1)) / expected


cdef double chance_spread(const Scratch* s) noexcept nogil:
    """(sum pq)^2 - sum pq (q - p), of Fleiss, Nee and Landis, written as a sum of positive terms."""
    cdef Py_ssize_t c
    cdef double square, before = 0, total = 0
    for c in range(1, s.tally.n_categories + 1):
        square = s.share[c] * s.share[c]
        total += square * (s.rest[c] * s.rest[c] + 2 * before)
        before += square
    return total
