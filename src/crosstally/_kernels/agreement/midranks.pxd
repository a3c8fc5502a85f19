"""Krippendorff's ordinal distance, the squared difference of mid-ranks, with each subject left out in turn.

Leaving a subject out moves every rank. Let r be the mid-ranks and L the Laplacian of the coincidences,
so that the observed disagreement is 2 r'Lr. A rating in category a adds h_a to r: 1 above a, and 1/2 at
a. Without a subject whose ratings add s, the sum is r'Lr - 2 s'Lr + s'Ls, less the subject's own part.
The middle term is a running sum of Lr. In the last, h_a' L h_b weighs the coincidences that reach across
both a and b, which a pass over the categories reads from a Fenwick tree.
"""

from libc.stdint cimport int32_t, int64_t

from agreement.disagreement cimport Disagreement
from agreement.tally cimport Tally
from common.arena cimport Arena, take_doubles, take_indices, take_int32s
from common.runs cimport fill
from rows.sorting cimport next_place, open_runs, radix_room, sort_by_key


cdef struct Ordering:  # of a tally's entries by category
    int64_t* codes          # by category, from 0
    int32_t* by_code        # those categories, in order
    int32_t* sort_spare
    int32_t* sort_counts
    int32_t* position       # by category, from 1: its new number
    int64_t* start          # category c has the entries members[start[c]:start[c + 1]]
    int64_t* members
    int32_t* subject        # of those entries
    double* count
    int64_t* cursor         # by subject: its next entry


cdef struct Midranks:  # by category
    double* rank
    double* gradient        # Lr
    double* gradient_above  # h_a' Lr
    double* degree          # the diagonal of L
    double* tree            # the coincidences whose lower end has been passed, by their upper end
    double* ending          # the same, not summed


cdef inline Ordering lay_out_ordering(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings,
                                      Py_ssize_t categories) noexcept nogil:
    cdef Ordering order
    order.codes, order.by_code = take_indices(arena, categories), take_int32s(arena, categories)
    order.sort_spare, order.sort_counts = take_int32s(arena, categories), take_int32s(arena, radix_room(categories))
    order.position, order.start = take_int32s(arena, categories + 1), take_indices(arena, categories + 2)
    order.members, order.cursor = take_indices(arena, ratings), take_indices(arena, subjects)
    order.subject, order.count = take_int32s(arena, ratings), take_doubles(arena, ratings)
    return order


cdef inline Midranks lay_out_midranks(Arena* arena, Py_ssize_t categories) noexcept nogil:
    cdef Py_ssize_t n = categories + 1
    return Midranks(take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n),
                    take_doubles(arena, n), take_doubles(arena, n))


cdef inline void order_categories(Tally* t, Ordering* order) noexcept nogil:
    """Renumber the categories in the order of their codes."""
    cdef Py_ssize_t c, e, k = t.n_categories
    for c in range(k):
        order.codes[c], order.by_code[c] = t.code[c + 1], <int32_t> c
    sort_by_key(order.codes, k, order.by_code, order.sort_spare, order.sort_counts)
    for c in range(k):
        order.position[order.by_code[c] + 1], t.code[c + 1] = <int32_t> (c + 1), <int32_t> order.codes[order.by_code[c]]
    for e in range(t.n_entries):
        t.category[e] = order.position[t.category[e]]


cdef inline void order_entries(Tally* t, Ordering* order) noexcept nogil:
    """Sort each subject's entries by category, and list all entries by category."""
    cdef Py_ssize_t c, e, j, i
    open_runs(t.category, t.n_entries, t.n_categories + 1, 0, order.start)
    for e in range(t.n_entries):
        j = next_place(order.start, t.category[e])
        order.subject[j], order.count[j] = t.subject[e], t.count[e]
    for i in range(t.n_subjects):
        order.cursor[i] = t.start[i]
    for c in range(1, t.n_categories + 1):
        for j in range(order.start[c], order.start[c + 1]):
            i = order.subject[j]
            e = order.members[j] = order.cursor[i]
            t.category[e], t.count[e], order.cursor[i] = <int32_t> c, order.count[j], e + 1


cdef inline void open_coincidences(Midranks* r, const Tally* t, const Ordering* order, const double* weight,
                                   Py_ssize_t a) noexcept nogil:
    """Add half of each coincidence of category a with a higher one."""
    cdef Py_ssize_t j, e, f, b
    cdef double half
    for j in range(order.start[a], order.start[a + 1]):
        e = order.members[j]
        for f in range(e + 1, t.start[t.subject[e] + 1]):
            b, half = t.category[f], 0.5 * weight[t.subject[e]] * t.count[e] * t.count[f]
            r.ending[b] += half
            while b > 0:
                r.tree[b] += half
                b &= b - 1


cdef inline double open_across(const Midranks* r, Py_ssize_t b, Py_ssize_t k) noexcept nogil:
    """The open coincidences that end above category b, and half of those that end in it."""
    cdef double total = -0.5 * r.ending[b]
    while b <= k:
        total += r.tree[b]
        b += b & -b
    return total


cdef inline void add_second_order(Midranks* r, const Tally* t, const Ordering* order, const double* weight,
                                  double* sums) noexcept nogil:
    """Add s'Ls to each subject's sum."""
    cdef Py_ssize_t a, j, e, f, k = t.n_categories
    cdef double within, across
    fill(r.tree, k + 1, 0)
    fill(r.ending, k + 1, 0)
    for a in range(1, k + 1):
        open_coincidences(r, t, order, weight, a)
        within = open_across(r, a, k) - 0.25 * r.degree[a]  # an end in a counts 1/2 in each factor
        for j in range(order.start[a], order.start[a + 1]):
            e, across = order.members[j], 0
            for f in range(e + 1, t.start[t.subject[e] + 1]):
                across += t.count[f] * open_across(r, t.category[f], k)
            sums[t.subject[e]] += t.count[e] * (t.count[e] * within + 2 * across)
        open_coincidences(r, t, order, weight, a)


cdef inline void ranked_observed(Midranks* r, const Tally* t, const Ordering* order, const double* total,
                                 const double* weight, Disagreement* sums) noexcept nogil:
    """The observed sums. The entries must be in order."""
    cdef Py_ssize_t c, e, i, k = t.n_categories
    cdef double* without = sums.observed_without
    cdef double gap, mean, size, squares, shifted_squares, below = 0, above = 0, observed = 0
    for c in range(1, k + 1):
        r.rank[c], r.gradient[c], r.degree[c] = below + 0.5 * total[c], 0, 0
        below += total[c]
    for i in range(t.n_subjects):
        size, mean, squares, shifted_squares, below = t.size[i], 0, 0, 0, 0
        for e in range(t.start[i], t.start[i + 1]):
            mean += t.count[e] * r.rank[t.category[e]]
        mean /= size
        for e in range(t.start[i], t.start[i + 1]):
            c = t.category[e]
            gap = r.rank[c] - mean
            squares += t.count[e] * gap * gap
            r.gradient[c] += weight[i] * size * t.count[e] * gap
            r.degree[c] += weight[i] * t.count[e] * (size - t.count[e])
            gap -= below + 0.5 * (t.count[e] - size)
            shifted_squares += t.count[e] * gap * gap
            below += t.count[e]
        observed += weight[i] * size * squares
        without[i] = -weight[i] * size * shifted_squares
    for c in range(k, 0, -1):
        r.gradient_above[c], above = above + 0.5 * r.gradient[c], above + r.gradient[c]
    for e in range(t.n_entries):
        without[t.subject[e]] -= 2 * t.count[e] * r.gradient_above[t.category[e]]
    add_second_order(r, t, order, weight, without)
    for i in range(t.n_subjects):
        without[i] = 2 * (observed + without[i])
    sums.observed = 2 * observed


cdef inline double cube_drop(double x, double d) noexcept nogil:
    return d * (3 * x * (x - d) + d * d)  # x^3 - (x - d)^3


cdef inline void ranked_expected(const Tally* t, const double* total, Disagreement* sums) noexcept nogil:
    """The expected sum is n (n^3 - the sum of the categories' cubed totals) / 6."""
    cdef Py_ssize_t c, e, i
    cdef double* without = sums.expected_without
    cdef double cubes = 0, n = sums.n
    for c in range(1, t.n_categories + 1):
        cubes += total[c] * (n - total[c]) * (n + total[c])
    for i in range(t.n_subjects):
        without[i] = -cube_drop(n, t.size[i])
    for e in range(t.n_entries):
        without[t.subject[e]] += cube_drop(total[t.category[e]], t.count[e])
    for i in range(t.n_subjects):
        without[i] = (n - t.size[i]) * (cubes + without[i]) / 6
    sums.expected = n * cubes / 6
