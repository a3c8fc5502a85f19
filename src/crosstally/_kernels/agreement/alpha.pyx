"""Krippendorff's alpha and its jackknife.

With n ratings, alpha is 1 - (n - 1) observed / expected. `expected` sums the distance over all ordered
pairs of ratings, and `observed` over those within a subject, weighted by 1 / (its ratings - 1).
"""

from libc.math cimport INFINITY, NAN, frexp, ldexp, sqrt
from libc.stdint cimport int32_t

from agreement.alpha_ranks cimport *
from common.base cimport *
from common.lanes cimport *
from agreement.tally cimport *


cdef enum Level:
    NOMINAL, ORDINAL, INTERVAL, RATIO

LEVELS = ("nominal", "ordinal", "interval", "ratio")

# A subject whose absence leaves less than this share of the expected sum has taken the digits with it,
# and the rest is summed afresh. A pair has two ends, so that befalls two subjects at most.
cdef double LEAST_LEFT = 1e-3


cdef struct Source:
    Level level
    const double* values    # the ratings at the interval level; else the value of each code, for ratios
    const int32_t* codes
    Py_ssize_t n_codes
    Subjects subjects


cdef struct Sums:
    Py_ssize_t n_subjects
    double n, observed, expected


cdef struct Scratch:
    Tally tally
    Ranks ranks
    double* spare           # by entry
    double* total           # by category
    double* value
    double* reach           # the summed distance from a category to all ratings
    double* weight          # by subject: 1 / (ratings - 1)
    double* observed        # the sums without that subject
    double* expected
    double* between         # the ratings that remain between two categories
    double* left_out        # alpha without it, less 1


cdef Scratch lay_out(Arena* arena, Level level, Py_ssize_t subjects, Py_ssize_t ratings,
                     Py_ssize_t n_codes) noexcept nogil:
    cdef Scratch s
    cdef Py_ssize_t categories = min(n_codes, ratings), ranked = level == ORDINAL
    s.tally = lay_out_tally(arena, subjects, 0 if level == INTERVAL else ratings, n_codes)
    s.ranks = lay_out_ranks(arena, ranked * subjects, ranked * ratings, ranked * categories)
    s.spare = take_doubles(arena, ranked * ratings)
    subjects += PADDING
    s.total, s.value = take_doubles(arena, categories + 1), take_doubles(arena, categories + 1)
    s.reach, s.weight = take_doubles(arena, categories + 1), take_doubles(arena, subjects)
    s.observed, s.expected = take_doubles(arena, subjects), take_doubles(arena, subjects)
    s.between, s.left_out = take_doubles(arena, ranked * subjects), take_doubles(arena, subjects)
    return s


def work_size(str level, layout, Py_ssize_t n_codes):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, LEVELS.index(level), layout.most_subjects, layout.most_ratings, n_codes)
    return arena.used


def alpha_chunk(str level, const double[::1] values, const int32_t[::1] codes, Py_ssize_t n_codes, layout,
                double[::1] estimate, double[::1] se, uint8_t[::1] status, double[::1] work,
                Py_ssize_t start, Py_ssize_t stop):
    cdef const int64_t[:, ::1] spans = layout.spans
    cdef Py_ssize_t k
    cdef Source source
    source.level, source.values, source.codes, source.n_codes = LEVELS.index(level), &values[0], &codes[0], n_codes
    source.subjects = subjects_of(layout)
    cdef Arena arena = arena_on(&work[0])
    cdef Scratch s = lay_out(&arena, source.level, layout.most_subjects, layout.most_ratings, n_codes)
    with nogil:
        for k in range(start, stop):
            select_fit(&source.subjects, &spans[k, 0])
            status[k] = alpha(&source, &s, &arena, &estimate[k], &se[k])


cdef Status alpha(const Source* source, Scratch* s, const Arena* arena, double* estimate, double* se) noexcept nogil:
    cdef Sums whole, rest
    cdef lane expected
    cdef Py_ssize_t i
    if not disagreement(source, s, arena, -1, &whole):
        return INVALID
    if whole.n_subjects < 2:
        return TOO_FEW
    if not whole.expected > 0:
        return UNDEFINED
    estimate[0] = 1 - (whole.n - 1) * whole.observed / whole.expected
    i = 0
    while i < whole.n_subjects:
        expected = load(s.expected + i)
        expected = where(less(splat(LEAST_LEFT * whole.expected), expected), expected, splat(NAN))
        store(s.left_out + i, (load(s.tally.size + i) + (1 - whole.n)) * load(s.observed + i) * recip(expected))
        i += LANES
    for i in range(whole.n_subjects):
        if s.left_out[i] != s.left_out[i]:
            disagreement(source, s, arena, i, &rest)
            s.left_out[i] = (1 - rest.n) * rest.observed / rest.expected if rest.expected > 0 else NAN
    se[0] = sqrt(jackknife_variance(s.left_out, whole.n_subjects))
    return OK


cdef bint disagreement(const Source* source, Scratch* s, const Arena* arena, Py_ssize_t skip,
                       Sums* sums) noexcept nogil:
    """The sums over all subjects but `skip`, and in `s` those without each. False for a value out of range."""
    cdef Tally* t = &s.tally
    if source.level == INTERVAL:
        return interval_sums(source.values, &source.subjects, s, skip, sums)
    tally_ratings(t, source.codes, source.n_codes, &source.subjects, 2, skip)
    if source.level == RATIO and not read_values(s, source.values):
        return False
    if t.tabled:
        table_sums(source.level, s, sums)
    else:
        entry_sums(source.level, s, arena, sums)
    return True


cdef bint read_values(Scratch* s, const double* values) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(1, s.tally.n_categories + 1):
        s.value[c] = values[s.tally.code[c]]
        if not 0 <= s.value[c] < 8e307:  # two of them must have a sum
            return False
    return True


cdef inline double ratio_distance(double x, double y) noexcept nogil:
    cdef double gap = (x - y) / (x + y) if x != y else 0
    return gap * gap


cdef void table_sums(Level level, Scratch* s, Sums* sums) noexcept nogil:
    """Go through the pairs of categories. The padding's subject has no ratings, so leaving it out gives the whole."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t c, d, i = 0, n = t.n_subjects
    cdef lane size, total
    cdef double ratings = 0
    while i <= n:
        size = load(t.size + i)
        store(s.weight + i, where(less(splat(1), size), recip(size - 1), splat(0)))
        store(s.observed + i, splat(0))
        store(s.expected + i, splat(0))
        i += LANES
    for c in range(1, t.n_categories + 1):
        total, i = splat(0), 0
        while i < n:
            total += load(t.rows[c] + i)
            i += LANES
        s.total[c] = lane_sum(total)
        ratings += s.total[c]
        if level == ORDINAL:
            fill(s.between, n + PADDING, 0)
        for d in range(c - 1, 0, -1):
            add_category_pair(level, s, c, d)
    sums[0] = Sums(n, ratings, s.observed[n], s.expected[n])


cdef inline void add_category_pair(Level level, Scratch* s, Py_ssize_t c, Py_ssize_t d) noexcept nogil:
    """For ranks, d must come down from c - 1: `between` counts the ratings that remain between the two."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t i = 0
    cdef lane first, second, own, gap, together = splat(0)
    cdef lane distance = splat(2 * ratio_distance(s.value[c], s.value[d]) if level == RATIO else 2)
    while i < t.n_subjects:
        together += load(s.weight + i) * load(t.rows[c] + i) * load(t.rows[d] + i)
        i += LANES
    together, i = splat(lane_sum(together)), 0
    while i <= t.n_subjects:
        first, second = load(t.rows[c] + i), load(t.rows[d] + i)
        own = load(s.weight + i) * first * second
        first, second = s.total[c] - first, s.total[d] - second
        if level == ORDINAL:
            gap = load(s.between + i) + 0.5 * (first + second)
            store(s.between + i, load(s.between + i) + second)
            distance = 2 * gap * gap
        store(s.observed + i, load(s.observed + i) + (together - own) * distance)
        store(s.expected + i, load(s.expected + i) + first * second * distance)
        i += LANES


cdef void entry_sums(Level level, Scratch* s, const Arena* arena, Sums* sums) noexcept nogil:
    cdef Tally* t = &s.tally
    cdef Py_ssize_t i, e
    if level == ORDINAL:
        order_categories(t, &s.ranks)
        order_entries(t, &s.ranks, s.spare)
    sums.n_subjects, sums.n = t.n_subjects, 0
    fill(s.total, t.n_categories + 1, 0)
    for e in range(t.n_entries):
        s.total[t.category[e]] += t.count[e]
    for i in range(t.n_subjects):
        s.weight[i] = 1 / (t.size[i] - 1)
        sums.n += t.size[i]
    if level == ORDINAL:
        sums.observed = ranked_disagreement(t, &s.ranks, s.total, s.weight, s.observed)
        sums.expected = ranked_spread(s, sums.n)
        return
    if level == NOMINAL:
        nominal_distances(s, sums.n)
    else:
        ratio_distances(s, arena)
    sum_distances(s, sums)


cdef void nominal_distances(Scratch* s, double n) noexcept nogil:
    """Fill `reach`, and `observed` with each subject's own sum of distances."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t c, e
    for c in range(1, t.n_categories + 1):
        s.reach[c] = n - s.total[c]
    fill(s.observed, t.n_subjects, 0)
    for e in range(t.n_entries):
        s.observed[t.subject[e]] += t.count[e] * (t.size[t.subject[e]] - t.count[e])


cdef void ratio_distances(Scratch* s, const Arena* arena) noexcept nogil:
    """As `nominal_distances`, for ((x - y) / (x + y))^2."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t c, d, e, f, k = t.n_categories
    cdef double within
    cdef lane others, gaps, reach
    for c in range(1, k + 1):
        reach, d = splat(0), 1
        while d <= k and not interrupted(arena):
            others = load_first(s.value + d, k + 1 - d, 0)
            gaps = where(equal(others, splat(s.value[c])), splat(0), (others - s.value[c]) / (others + s.value[c]))
            reach += load_first(s.total + d, k + 1 - d, 0) * gaps * gaps
            d += LANES
        s.reach[c] = lane_sum(reach)
    fill(s.observed, t.n_subjects, 0)
    for e in range(t.n_entries):
        within = 0
        for f in range(t.start[t.subject[e]], e):
            within += t.count[f] * ratio_distance(s.value[t.category[e]], s.value[t.category[f]])
        s.observed[t.subject[e]] += 2 * t.count[e] * within


cdef void sum_distances(Scratch* s, Sums* sums) noexcept nogil:
    """For a distance that stays the same when a subject is left out."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t c, e, i
    cdef double observed = 0, expected = 0
    for c in range(1, t.n_categories + 1):
        expected += s.total[c] * s.reach[c]
    for i in range(t.n_subjects):
        observed += s.weight[i] * s.observed[i]
    for i in range(t.n_subjects):
        s.expected[i], s.observed[i] = expected + s.observed[i], observed - s.weight[i] * s.observed[i]
    for e in range(t.n_entries):
        s.expected[t.subject[e]] -= 2 * t.count[e] * s.reach[t.category[e]]
    sums.observed, sums.expected = observed, expected


cdef double ranked_spread(Scratch* s, double n) noexcept nogil:
    """The expected sum for mid-ranks: n (n^3 - the sum of the categories' cubed totals) / 6."""
    cdef Tally* t = &s.tally
    cdef Py_ssize_t c, e, i
    cdef double cubes = 0
    for c in range(1, t.n_categories + 1):
        cubes += s.total[c] * (n - s.total[c]) * (n + s.total[c])
    for i in range(t.n_subjects):
        s.expected[i] = -cube_drop(n, t.size[i])
    for e in range(t.n_entries):
        s.expected[t.subject[e]] += cube_drop(s.total[t.category[e]], t.count[e])
    for i in range(t.n_subjects):
        s.expected[i] = (n - t.size[i]) * (cubes + s.expected[i]) / 6
    return n * cubes / 6


cdef inline double cube_drop(double x, double d) noexcept nogil:
    return d * (3 * x * (x - d) + d * d)  # x^3 - (x - d)^3


cdef bint interval_sums(const double* values, const Subjects* subjects, Scratch* s, Py_ssize_t skip,
                        Sums* sums) noexcept nogil:
    """Squared differences sum to 2 n times the squares about the mean, so no pair is visited."""
    cdef int64_t* kept = s.tally.start
    cdef double* size = s.tally.size
    cdef Py_ssize_t i, j, high, m = 0
    cdef double x, count, origin = 0, grand = 0, n = 0, observed = 0, spread = 0
    cdef lane ratings, total, largest, top = splat(0), anywhere = splat(0)
    cdef int exponent
    for i in range(subjects.n):
        j, high, total, largest = place(subjects, i), place(subjects, i + 1), splat(0), splat(0)
        while j < high:
            ratings = load_first(values + j, high - j, NAN)
            total += where(is_nan(ratings), splat(0), splat(1))
            largest = vmax(vabs(ratings), largest)
            j += LANES
        count, anywhere = lane_sum(total), vmax(anywhere, largest)
        if count >= 2 and m == skip:
            skip = -1
        elif count >= 2:
            kept[m], size[m], top, m = i, count, vmax(top, largest), m + 1
    if lane_max(anywhere) == INFINITY:
        return False
    # A power of two keeps the squares in range, and the first rating makes equal ratings exactly zero.
    frexp(lane_max(top), &exponent)
    cdef double unit = ldexp(1, -max(exponent, -1000))
    if m:
        j = place(subjects, kept[0])
        while values[j] != values[j]:
            j += 1
        origin = values[j] * unit
    for i in range(m):
        s.weight[i] = moment(values, subjects, kept[i], unit, origin, 0, False)
        grand += s.weight[i]
        s.weight[i] /= size[i]
    for i in range(m):
        s.expected[i] = moment(values, subjects, kept[i], unit, origin, s.weight[i], True)
        s.observed[i] = 2 * size[i] * s.expected[i] / (size[i] - 1)
        n, observed = n + size[i], observed + s.observed[i]
    for i in range(m):
        x = s.weight[i] - grand / n
        s.weight[i] = size[i] * x * x
        spread += s.expected[i] + s.weight[i]
    for i in range(m):
        s.expected[i] = 2 * ((n - size[i]) * (spread - s.expected[i]) - n * s.weight[i])
        s.observed[i] = observed - s.observed[i]
    sums[0] = Sums(m, n, observed, 2 * n * spread)
    return True


cdef inline double moment(const double* values, const Subjects* subjects, Py_ssize_t i, double unit, double origin,
                          double mean, bint squared) noexcept nogil:
    cdef Py_ssize_t j = place(subjects, i), high = place(subjects, i + 1)
    cdef lane x, total = splat(0)
    while j < high:
        x = load_first(values + j, high - j, NAN) * unit - origin - mean
        total += where(is_nan(x), splat(0), x * x if squared else x)
        j += LANES
    return lane_sum(total)
