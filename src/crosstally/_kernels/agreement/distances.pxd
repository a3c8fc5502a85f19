"""Krippendorff's sums from a tally: for any distance from a table, and for nominal and ratio ones from entries."""

from agreement.disagreement cimport ORDINAL, RATIO, Disagreement, Level
from agreement.tally cimport PADDING, Tally
from common.arena cimport Arena, interrupted, take_doubles
from common.lanes cimport LANES, equal, lane, lane_sum, less, load, load_first, recip, splat, store, where
from common.runs cimport fill


cdef extern from *:
    const double LARGEST_RATIO_VALUE "8e307"  # two of them must have a sum


cdef struct Distances:
    double* total      # by category: its ratings
    double* value
    double* to_all     # its summed distance to all ratings
    double* weight     # by subject: 1 / (ratings - 1)
    double* within     # the summed distance among its own ratings
    double* between    # without it, the ratings that lie between two categories


cdef inline Distances lay_out_distances(Arena* arena, Py_ssize_t subjects, Py_ssize_t categories) noexcept nogil:
    subjects += PADDING
    return Distances(take_doubles(arena, categories + 1), take_doubles(arena, categories + 1),
                     take_doubles(arena, categories + 1), take_doubles(arena, subjects), take_doubles(arena, subjects),
                     take_doubles(arena, subjects))


cdef inline bint read_values(Distances* distances, const Tally* t, const double* by_code) noexcept nogil:
    """False for a value that has no ratio distance."""
    cdef Py_ssize_t c
    for c in range(1, t.n_categories + 1):
        distances.value[c] = by_code[t.code[c]]
        if not 0 <= distances.value[c] < LARGEST_RATIO_VALUE:
            return False
    return True


cdef inline double ratio_distance(double x, double y) noexcept nogil:
    cdef double gap = (x - y) / (x + y) if x != y else 0
    return gap * gap


cdef inline void add_category_pair(Level level, Distances* distances, const Tally* t, Py_ssize_t c, Py_ssize_t d,
                                   Disagreement* sums) noexcept nogil:
    """For ranks, d must come down from c - 1."""
    cdef Py_ssize_t i = 0, n = t.n_subjects
    cdef const double* weight = distances.weight
    cdef double* between = distances.between
    cdef double* observed = sums.observed_without
    cdef double* expected = sums.expected_without
    cdef lane first, second, own, gap, coincidences = splat(0)
    cdef lane distance = splat(2 * ratio_distance(distances.value[c], distances.value[d]) if level == RATIO else 2)
    while i < n:
        coincidences += load(weight + i) * load(t.rows[c] + i) * load(t.rows[d] + i)
        i += LANES
    coincidences, i = splat(lane_sum(coincidences)), 0
    while i <= n:
        first, second = load(t.rows[c] + i), load(t.rows[d] + i)
        own = load(weight + i) * first * second
        first, second = distances.total[c] - first, distances.total[d] - second
        if level == ORDINAL:
            gap = load(between + i) + 0.5 * (first + second)
            store(between + i, load(between + i) + second)
            distance = 2 * gap * gap
        store(observed + i, load(observed + i) + (coincidences - own) * distance)
        store(expected + i, load(expected + i) + first * second * distance)
        i += LANES


cdef inline void table_sums(Level level, Distances* distances, const Tally* t, Disagreement* sums) noexcept nogil:
    """Go through the pairs of categories. The padding's subject has no ratings, so leaving it out gives the whole."""
    cdef Py_ssize_t c, d, i = 0, n = t.n_subjects
    cdef lane size, total
    cdef double ratings = 0
    while i <= n:
        size = load(t.size + i)
        store(distances.weight + i, where(less(splat(1), size), recip(size - 1), splat(0)))
        store(sums.observed_without + i, splat(0))
        store(sums.expected_without + i, splat(0))
        i += LANES
    for c in range(1, t.n_categories + 1):
        total, i = splat(0), 0
        while i < n:
            total += load(t.rows[c] + i)
            i += LANES
        distances.total[c] = lane_sum(total)
        ratings += distances.total[c]
        if level == ORDINAL:
            fill(distances.between, n + PADDING, 0)
        for d in range(c - 1, 0, -1):
            add_category_pair(level, distances, t, c, d, sums)
    sums.n, sums.observed, sums.expected = ratings, sums.observed_without[n], sums.expected_without[n]


cdef inline double weigh_entries(Distances* distances, const Tally* t) noexcept nogil:
    """Fill in `total` and `weight`, and return the number of ratings."""
    cdef Py_ssize_t i, e
    cdef double n = 0
    fill(distances.total, t.n_categories + 1, 0)
    for e in range(t.n_entries):
        distances.total[t.category[e]] += t.count[e]
    for i in range(t.n_subjects):
        distances.weight[i] = 1 / (t.size[i] - 1)
        n += t.size[i]
    return n


cdef inline void nominal_distances(Distances* distances, const Tally* t, double n) noexcept nogil:
    """Fill in `to_all` and `within`."""
    cdef Py_ssize_t c, e
    for c in range(1, t.n_categories + 1):
        distances.to_all[c] = n - distances.total[c]
    fill(distances.within, t.n_subjects, 0)
    for e in range(t.n_entries):
        distances.within[t.subject[e]] += t.count[e] * (t.size[t.subject[e]] - t.count[e])


cdef inline void ratio_distances(Distances* distances, const Tally* t, const Arena* arena) noexcept nogil:
    """As `nominal_distances`, for ((x - y) / (x + y))^2."""
    cdef Py_ssize_t c, d, e, f, k = t.n_categories
    cdef const double* value = distances.value
    cdef double within
    cdef lane others, gaps, to_all
    for c in range(1, k + 1):
        to_all, d = splat(0), 1
        while d <= k and not interrupted(arena):
            others = load_first(value + d, k + 1 - d, 0)
            gaps = where(equal(others, splat(value[c])), splat(0), (others - value[c]) / (others + value[c]))
            to_all += load_first(distances.total + d, k + 1 - d, 0) * gaps * gaps
            d += LANES
        distances.to_all[c] = lane_sum(to_all)
    fill(distances.within, t.n_subjects, 0)
    for e in range(t.n_entries):
        within = 0
        for f in range(t.start[t.subject[e]], e):
            within += t.count[f] * ratio_distance(value[t.category[e]], value[t.category[f]])
        distances.within[t.subject[e]] += 2 * t.count[e] * within


cdef inline void sum_distances(const Distances* distances, const Tally* t, Disagreement* sums) noexcept nogil:
    """For a distance that stays the same when a subject is left out."""
    cdef Py_ssize_t c, e, i
    cdef double observed = 0, expected = 0
    for c in range(1, t.n_categories + 1):
        expected += distances.total[c] * distances.to_all[c]
    for i in range(t.n_subjects):
        observed += distances.weight[i] * distances.within[i]
    for i in range(t.n_subjects):
        sums.expected_without[i] = expected + distances.within[i]
        sums.observed_without[i] = observed - distances.weight[i] * distances.within[i]
    for e in range(t.n_entries):
        sums.expected_without[t.subject[e]] -= 2 * t.count[e] * distances.to_all[t.category[e]]
    sums.observed, sums.expected = observed, expected
