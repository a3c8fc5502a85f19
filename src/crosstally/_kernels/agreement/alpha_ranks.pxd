"""Krippendorff's ordinal distance, the squared difference of mid-ranks, with each subject left out in turn.

Leaving a subject out moves every rank. Let r be the mid-ranks and L the Laplacian of the coincidences,
so that the observed disagreement is 2 r'Lr. A rating in category a adds h_a to r: 1 above a, and 1/2 at
a. Without a subject whose ratings add s, the sum is r'Lr - 2 s'Lr + s'Ls, less the subject's own part.
The middle term is a running sum of Lr. In the last, h_a' L h_b weighs the coincidences that reach across
both a and b, which a sweep over the categories reads from a Fenwick tree.
"""

from libc.stdint cimport int32_t
from libc.string cimport memset

from common.base cimport *
from agreement.tally cimport *


cdef struct Ranks:
    int32_t* position       # by category, from 1
    double* rank            # by position
    double* pull            # Lr, and then h_a' Lr
    double* degree          # the diagonal of L
    double* tree            # the coincidences that the sweep has passed the lower end of, by their upper end
    double* ending          # the same, not summed
    int64_t* end            # of each position's entries in `order`
    int64_t* order
    int64_t* cursor         # by subject


cdef inline Ranks lay_out_ranks(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings,
                                Py_ssize_t categories) noexcept nogil:
    cdef Ranks r
    r.position, r.rank = take_codes(arena, categories + 1), take_doubles(arena, categories + 1)
    r.pull, r.degree = take_doubles(arena, categories + 1), take_doubles(arena, categories + 1)
    r.tree, r.ending = take_doubles(arena, categories + 2), take_doubles(arena, categories + 1)
    r.end, r.order = take_indices(arena, categories + 2), take_indices(arena, ratings)
    r.cursor = take_indices(arena, subjects)
    return r


cdef inline void sift_down(int32_t* heap, Py_ssize_t i, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t child
    while 2 * i <= n:
        child = 2 * i + (2 * i < n and heap[2 * i] < heap[2 * i + 1])
        if heap[i] >= heap[child]:
            break
        heap[i], heap[child], i = heap[child], heap[i], child


cdef inline void order_categories(Tally* t, Ranks* r) noexcept nogil:
    """Renumber the categories in the order of their codes."""
    cdef Py_ssize_t c, e, k = t.n_categories
    for c in range(k // 2, 0, -1):
        sift_down(t.code, c, k)
    for c in range(k, 0, -1):
        t.code[1], t.code[c] = t.code[c], t.code[1]
        r.position[t.own[t.code[c] + 1]] = <int32_t> c
        sift_down(t.code, 1, c - 1)
    for e in range(t.n_entries):
        t.category[e] = r.position[t.category[e]]


cdef inline void order_entries(Tally* t, Ranks* r, double* spare) noexcept nogil:
    """Sort each subject's entries by category, and list all entries by category. `spare` has a place per entry."""
    cdef Py_ssize_t c, e, j, i
    memset(r.end, 0, (t.n_categories + 2) * sizeof(int64_t))
    for e in range(t.n_entries):
        r.end[t.category[e] + 1] += 1
    for c in range(1, t.n_categories):
        r.end[c + 1] += r.end[c]
    for e in range(t.n_entries):
        j = r.end[t.category[e]]
        r.order[j], spare[j], r.end[t.category[e]] = t.subject[e], t.count[e], j + 1
    for i in range(t.n_subjects):
        r.cursor[i] = t.start[i]
    for c in range(1, t.n_categories + 1):
        for j in range(r.end[c - 1], r.end[c]):
            i = r.order[j]
            e = r.order[j] = r.cursor[i]
            t.category[e], t.count[e], r.cursor[i] = <int32_t> c, spare[j], e + 1


cdef inline void open_coincidences(const Tally* t, Ranks* r, const double* weight, Py_ssize_t a) noexcept nogil:
    """Add half of each coincidence of category a with a higher one."""
    cdef Py_ssize_t j, e, f, b
    cdef double half
    for j in range(r.end[a - 1], r.end[a]):
        e = r.order[j]
        for f in range(e + 1, t.start[t.subject[e] + 1]):
            b, half = t.category[f], 0.5 * weight[t.subject[e]] * t.count[e] * t.count[f]
            r.ending[b] += half
            while b > 0:
                r.tree[b] += half
                b &= b - 1


cdef inline double reaching(const Ranks* r, Py_ssize_t b, Py_ssize_t k) noexcept nogil:
    """The open coincidences that end above category b, and half of those that end in it."""
    cdef double total = -0.5 * r.ending[b]
    while b <= k:
        total += r.tree[b]
        b += b & -b
    return total


cdef inline void add_second_order(const Tally* t, Ranks* r, const double* weight, double* sums) noexcept nogil:
    """Add s'Ls to each subject's sum."""
    cdef Py_ssize_t a, j, e, f, k = t.n_categories
    cdef double within, across
    fill(r.tree, k + 2, 0)
    fill(r.ending, k + 1, 0)
    for a in range(1, k + 1):
        open_coincidences(t, r, weight, a)
        within = reaching(r, a, k) - 0.25 * r.degree[a]  # an end in a counts 1/2 in each factor
        for j in range(r.end[a - 1], r.end[a]):
            e, across = r.order[j], 0
            for f in range(e + 1, t.start[t.subject[e] + 1]):
                across += t.count[f] * reaching(r, t.category[f], k)
            sums[t.subject[e]] += t.count[e] * (t.count[e] * within + 2 * across)
        open_coincidences(t, r, weight, a)


cdef inline double ranked_disagreement(const Tally* t, Ranks* r, const double* total, const double* weight,
                                       double* left_out) noexcept nogil:
    """The observed sum over ordered pairs, and that without each subject. The entries must be in order."""
    cdef Py_ssize_t c, e, i, k = t.n_categories
    cdef double gap, mean, below, size, squares, moved, above = 0, observed = 0
    below = 0
    for c in range(1, k + 1):
        r.rank[c], r.pull[c], r.degree[c] = below + 0.5 * total[c], 0, 0
        below += total[c]
    for i in range(t.n_subjects):
        size, mean, squares, moved, below = t.size[i], 0, 0, 0, 0
        for e in range(t.start[i], t.start[i + 1]):
            mean += t.count[e] * r.rank[t.category[e]]
        mean /= size
        for e in range(t.start[i], t.start[i + 1]):
            c = t.category[e]
            gap = r.rank[c] - mean
            squares += t.count[e] * gap * gap
            r.pull[c] += weight[i] * size * t.count[e] * gap
            r.degree[c] += weight[i] * t.count[e] * (size - t.count[e])
            gap -= below + 0.5 * (t.count[e] - size)
            moved += t.count[e] * gap * gap
            below += t.count[e]
        observed += weight[i] * size * squares
        left_out[i] = -weight[i] * size * moved
    for c in range(k, 0, -1):
        r.pull[c], above = above + 0.5 * r.pull[c], above + r.pull[c]
    for e in range(t.n_entries):
        left_out[t.subject[e]] -= 2 * t.count[e] * r.pull[t.category[e]]
    add_second_order(t, r, weight, left_out)
    for i in range(t.n_subjects):
        left_out[i] = 2 * (observed + left_out[i])
    return 2 * observed
