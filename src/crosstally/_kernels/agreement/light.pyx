"""Light's kappa: Cohen's for each pair of raters that shares a subject, averaged and jackknifed.

The pairs of one rater are gathered at a time, so the workspace follows the ratings and not the pairs.
"""

from libc.math cimport NAN, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset

from common.base cimport *
from agreement.tally cimport *


cdef struct Shared:         # a subject that two raters share, and their categories for it
    int32_t subject, first, second


cdef struct Scratch:
    # The ratings that are present, subject by subject and in the order of the raters' codes.
    int32_t* category
    int32_t* rater
    int32_t* subject
    int64_t* end            # by subject
    int32_t* own            # for `renumber`
    int32_t* category_code
    int32_t* rater_code
    int32_t* by_rater       # the ratings again, rater by rater
    int64_t* rater_end
    int32_t* partners       # the later raters that share a subject with the one in hand
    int64_t* partner_end
    Shared* shared          # what they share, partner by partner
    double* first_margin
    double* second_margin
    double* shift           # by subject: what leaving it out adds to the sum of the kappas
    double* lost            # and the pairs that then have none
    double total, n_pairs


cdef Scratch lay_out(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings, Py_ssize_t n_codes,
                     Py_ssize_t n_raters) noexcept nogil:
    cdef Scratch s
    cdef Py_ssize_t categories = min(n_codes, ratings) + 1, raters = min(n_raters, ratings) + 1
    s.category, s.rater, s.subject = take_codes(arena, ratings), take_codes(arena, ratings), take_codes(arena, ratings)
    s.end, s.own = take_indices(arena, subjects), take_codes(arena, max(n_codes, n_raters) + 1)
    s.category_code, s.rater_code = take_codes(arena, categories), take_codes(arena, raters)
    s.by_rater, s.rater_end = take_codes(arena, ratings), take_indices(arena, raters + 1)
    s.partners, s.partner_end = take_codes(arena, raters), take_indices(arena, raters)
    s.shared = <Shared*> take(arena, ratings, sizeof(Shared))
    s.first_margin, s.second_margin = take_doubles(arena, categories), take_doubles(arena, categories)
    s.shift, s.lost = take_doubles(arena, subjects), take_doubles(arena, subjects)
    s.total = s.n_pairs = 0
    return s


def work_size(layout, Py_ssize_t n_codes):
    cdef Arena arena = arena_on(NULL)
    lay_out(&arena, layout.most_subjects, layout.most_ratings, n_codes, layout.n_raters)
    return arena.used


def light_chunk(const int32_t[::1] codes, Py_ssize_t n_codes, layout, double[::1] estimate, double[::1] se,
                int64_t[::1] n_pairs, double[:, :, ::1] pairs, uint8_t[::1] status, double[::1] work,
                Py_ssize_t start, Py_ssize_t stop):
    """`pairs` may be None."""
    cdef const int64_t[:, ::1] spans = layout.spans
    cdef const int32_t[::1] raters = layout.raters
    cdef Py_ssize_t k, n, n_own, n_raters = layout.n_raters
    cdef Arena arena = arena_on(&work[0])
    cdef Scratch s = lay_out(&arena, layout.most_subjects, layout.most_ratings, n_codes, n_raters)
    cdef Subjects subjects = subjects_of(layout)
    cdef const int32_t* rater_codes = NULL
    if raters is not None:
        rater_codes = &raters[0]
    with nogil:
        for k in range(start, stop):
            select_fit(&subjects, &spans[k, 0])
            n = gather(&s, &codes[0], rater_codes, &subjects)
            if n < 2:
                status[k] = TOO_FEW
                continue
            n_own = index_ratings(&s, s.end[n - 1], n_codes, n_raters)
            status[k] = average(&s, &arena, n, n_own, NULL if pairs is None else &pairs[k, 0, 0], n_raters,
                                &estimate[k], &se[k])
            n_pairs[k] = <int64_t> s.n_pairs


cdef Py_ssize_t gather(Scratch* s, const int32_t* codes, const int32_t* raters,
                       const Subjects* subjects) noexcept nogil:
    """Copy the ratings of the subjects that have two or more, and return the number of those."""
    cdef Py_ssize_t i, j, low, n = 0, kept = 0, at
    for i in range(subjects.n):
        low, at = place(subjects, i), kept
        for j in range(low, place(subjects, i + 1)):
            s.category[at], s.subject[at] = codes[j], <int32_t> n
            s.rater[at] = raters[j] if raters != NULL else <int32_t> (j - low)
            at += codes[j] >= 0
        if at - kept >= 2:
            s.end[n] = kept = at
            n += 1
    return n


cdef Py_ssize_t index_ratings(Scratch* s, Py_ssize_t n, Py_ssize_t n_codes, Py_ssize_t n_raters) noexcept nogil:
    """Renumber categories and raters, list each rater's ratings, and return the number of raters."""
    cdef Py_ssize_t j, a, n_categories = renumber(s.category, n, n_codes, s.own, s.category, s.category_code)
    cdef Py_ssize_t n_own = renumber(s.rater, n, n_raters, s.own, s.rater, s.rater_code)
    fill(s.first_margin, n_categories + 1, 0)
    fill(s.second_margin, n_categories + 1, 0)
    memset(s.partner_end, 0, (n_own + 1) * sizeof(int64_t))
    memset(s.rater_end, 0, (n_own + 2) * sizeof(int64_t))
    for j in range(n):
        s.rater_end[s.rater[j] + 1] += 1
    for a in range(1, n_own):
        s.rater_end[a + 1] += s.rater_end[a]
    for j in range(n):
        s.by_rater[s.rater_end[s.rater[j]]] = <int32_t> j
        s.rater_end[s.rater[j]] += 1
    return n_own


cdef Status average(Scratch* s, const Arena* arena, Py_ssize_t n, Py_ssize_t n_own, double* pairs,
                    Py_ssize_t n_raters, double* estimate, double* se) noexcept nogil:
    cdef Py_ssize_t i, a, b, low, row, column
    cdef double kappa
    fill(s.shift, n, 0)
    fill(s.lost, n, 0)
    s.total = s.n_pairs = 0
    if pairs != NULL:
        fill(pairs, n_raters * n_raters, NAN)
    for a in range(1, n_own + 1):
        if interrupted(arena):
            return NOT_CONVERGED
        low, row = 0, s.rater_code[a]
        for i in range(find_partners(s, a)):
            b = s.partners[i]
            kappa = add_pair(s, s.shared + low, s.partner_end[b] - low)
            low, s.partner_end[b], column = s.partner_end[b], 0, s.rater_code[b]
            if pairs != NULL:
                pairs[row * n_raters + column] = pairs[column * n_raters + row] = kappa
        if pairs != NULL:
            pairs[row * n_raters + row] = 1
    if s.n_pairs == 0:
        return UNDEFINED
    estimate[0] = s.total / s.n_pairs
    for i in range(n):
        if s.lost[i] == s.n_pairs:
            s.shift[i] = NAN
        s.shift[i] = (s.shift[i] + s.lost[i] * estimate[0]) / (s.n_pairs - s.lost[i])
    se[0] = sqrt(jackknife_variance(s.shift, n))
    return OK


cdef Py_ssize_t find_partners(Scratch* s, Py_ssize_t a) noexcept nogil:
    """Sort what rater a shares with later raters by partner, and return the number of partners."""
    cdef Py_ssize_t i, j, own, b, n = 0, at = 0
    for i in range(s.rater_end[a - 1], s.rater_end[a]):
        own = s.by_rater[i]
        for j in range(own + 1, s.end[s.subject[own]]):
            b = s.rater[j]
            if s.partner_end[b] == 0:
                s.partners[n] = <int32_t> b
                n += 1
            s.partner_end[b] += 1
    for i in range(n):
        b = s.partners[i]
        s.partner_end[b], at = at, at + s.partner_end[b]
    for i in range(s.rater_end[a - 1], s.rater_end[a]):
        own = s.by_rater[i]
        for j in range(own + 1, s.end[s.subject[own]]):
            s.shared[s.partner_end[s.rater[j]]] = Shared(s.subject[own], s.category[own], s.category[j])
            s.partner_end[s.rater[j]] += 1
    return n


cdef double add_pair(Scratch* s, const Shared* shared, Py_ssize_t n) noexcept nogil:
    """One pair's kappa, NaN if it has none. The sums are of whole numbers, so a zero is exact."""
    cdef Py_ssize_t i
    cdef double same, chance_left, kappa_left, agreed = 0, chance = 0, kappa = NAN, size = n, left = n - 1
    for i in range(n):
        s.first_margin[shared[i].first] += 1
        s.second_margin[shared[i].second] += 1
        agreed += shared[i].first == shared[i].second
    for i in range(n):
        chance += s.second_margin[shared[i].first]
    if chance < size * size:
        kappa = (size * agreed - chance) / (size * size - chance)
        s.total += kappa
        s.n_pairs += 1
        for i in range(n):
            same = shared[i].first == shared[i].second
            chance_left = chance - s.second_margin[shared[i].first] - s.first_margin[shared[i].second] + same
            if chance_left < left * left:
                kappa_left = (left * (agreed - same) - chance_left) / (left * left - chance_left)
                s.shift[shared[i].subject] += kappa_left - kappa
            else:
                s.shift[shared[i].subject] -= kappa
                s.lost[shared[i].subject] += 1
    for i in range(n):
        s.first_margin[shared[i].first] = s.second_margin[shared[i].second] = 0
    return kappa
