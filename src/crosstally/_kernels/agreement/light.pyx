"""Light's kappa: Cohen's for each pair of raters that shares a subject, averaged and jackknifed.

The pairs of one rater are gathered at a time, so the workspace follows the ratings and not the pairs.
"""

from libc.math cimport NAN, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memset

from agreement.jackknife cimport jackknife_variance
from agreement.subjects cimport Subjects, place, select_fit, subjects_of
from common.arena cimport (Arena, check_capacity, counting_arena, interrupted, open_arena, take, take_doubles,
                           take_indices, take_int32s)
from common.runs cimport fill
from common.status cimport NOT_CONVERGED, OK, TOO_FEW, UNDEFINED, Status
from rows.levels cimport number_levels
from rows.sorting cimport sort_by_code


cdef struct Ratings:        # those that are present, subject by subject and in the order of the raters' codes
    Py_ssize_t n_subjects, n_categories, n_raters
    int32_t* category       # the fit's own numbers
    int32_t* rater
    int32_t* subject
    int64_t* end            # by subject
    int32_t* first_rating   # by code, for `number_levels`
    int32_t* category_code
    int32_t* rater_code
    int32_t* by_rater       # rater a gave by_rater[rater_start[a]:rater_start[a + 1]]
    int32_t* rater_start


cdef struct Shared:         # a subject that two raters share, and their categories for it
    int32_t subject, first, second


cdef struct Partners:       # the later raters that share a subject with the one in hand
    int32_t* raters
    int64_t* end            # by rater: where its part of `shared` ends; 0 for one that is no partner
    Shared* shared


cdef struct Average:
    Py_ssize_t n_categories
    double total, n_pairs
    double* first_margin    # of the pair in hand
    double* second_margin
    double* agreed
    double* conditional     # by category: the sum of its conditional kappas over the ordered pairs
    double* n_conditional
    double* change          # by subject: what leaving it out adds to the sum of the kappas
    double* lost            # and the pairs that then have none
    double* left_out        # the mean without it, less that with it


cdef void lay_out(Arena* arena, layout, Py_ssize_t n_codes, Ratings* r, Partners* partners, Average* mean) except *:
    cdef Py_ssize_t subjects = layout.most_subjects, n = layout.most_ratings, n_raters = layout.n_raters
    cdef Py_ssize_t categories = min(n_codes, n), raters = min(n_raters, n)
    r.category, r.rater, r.subject = take_int32s(arena, n), take_int32s(arena, n), take_int32s(arena, n)
    r.end, r.first_rating = take_indices(arena, subjects), take_int32s(arena, max(n_codes, n_raters))
    r.category_code, r.rater_code = take_int32s(arena, categories), take_int32s(arena, raters)
    r.by_rater, r.rater_start = take_int32s(arena, n), take_int32s(arena, raters + 1)
    partners.raters, partners.end = take_int32s(arena, raters), take_indices(arena, raters)
    partners.shared = <Shared*> take(arena, n, sizeof(Shared))
    mean.first_margin, mean.second_margin = take_doubles(arena, categories), take_doubles(arena, categories)
    mean.agreed = take_doubles(arena, categories)
    mean.conditional, mean.n_conditional = take_doubles(arena, categories), take_doubles(arena, categories)
    mean.change, mean.lost = take_doubles(arena, subjects), take_doubles(arena, subjects)
    mean.left_out = take_doubles(arena, subjects)


def needs(*, layout, Py_ssize_t n_codes):
    """The nanoseconds that a fit takes, and the doubles of workspace."""
    cdef Arena arena = counting_arena()
    cdef Ratings ratings
    cdef Partners partners
    cdef Average mean
    lay_out(&arena, layout, n_codes, &ratings, &partners, &mean)
    return 100 + 8 * layout.most_ratings * layout.longest_subject, arena.used


def light_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const int32_t[::1] codes, Py_ssize_t n_codes,
                layout, double[::1] estimate, double[::1] se, int64_t[::1] n_pairs, double[:, :, ::1] pairs,
                double[:, ::1] by_category, uint8_t[::1] status):
    """`pairs` and `by_category` may be None."""
    cdef const int32_t[::1] raters = layout.raters
    cdef Py_ssize_t fit, n_raters = layout.n_raters
    cdef Arena arena = open_arena(work)
    cdef Ratings ratings
    cdef Partners partners
    cdef Average mean
    cdef Subjects subjects = subjects_of(layout)
    cdef const int32_t* rater_codes = NULL
    cdef double* own_pairs
    if raters is not None:
        rater_codes = &raters[0]
    lay_out(&arena, layout, n_codes, &ratings, &partners, &mean)
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            select_fit(&subjects, fit)
            gather(&ratings, &codes[0], rater_codes, &subjects)
            if ratings.n_subjects < 2:
                status[fit] = TOO_FEW
                continue
            index_ratings(&ratings)
            own_pairs = NULL if pairs is None else &pairs[fit, 0, 0]
            if not sum_pairs(&mean, &partners, &ratings, &arena, own_pairs, n_raters):
                status[fit] = NOT_CONVERGED
                continue
            status[fit] = average(&mean, ratings.n_subjects, &estimate[fit], &se[fit])
            n_pairs[fit] = <int64_t> mean.n_pairs
            if by_category is not None:
                average_categories(&mean, ratings.category_code, &by_category[fit, 0], n_codes)


cdef void gather(Ratings* r, const int32_t* codes, const int32_t* raters, const Subjects* subjects) noexcept nogil:
    """Copy the ratings of the subjects that have two or more."""
    cdef Py_ssize_t i, j, low, n = 0, kept = 0, at
    for i in range(subjects.n):
        low, at = place(subjects, i), kept
        for j in range(low, place(subjects, i + 1)):
            r.category[at], r.subject[at] = codes[j], <int32_t> n
            r.rater[at] = raters[j] if raters != NULL else <int32_t> (j - low)
            at += codes[j] >= 0
        if at - kept >= 2:
            r.end[n] = kept = at
            n += 1
    r.n_subjects = n


cdef void index_ratings(Ratings* r) noexcept nogil:
    """Renumber categories and raters, and list each rater's ratings."""
    cdef Py_ssize_t n = r.end[r.n_subjects - 1]
    r.n_categories = number_levels(r.category, NULL, n, 0, r.first_rating, r.category, r.category_code)
    r.n_raters = number_levels(r.rater, NULL, n, 0, r.first_rating, r.rater, r.rater_code)
    sort_by_code(r.rater, n, r.n_raters, 0, r.rater_start, r.by_rater)


cdef bint sum_pairs(Average* mean, Partners* partners, const Ratings* r, const Arena* arena, double* pairs,
                    Py_ssize_t width) noexcept nogil:
    """`pairs`, if there is one, is `width` x `width`, by the raters' codes. False if interrupted."""
    cdef Py_ssize_t i, a, b, low, row, column
    cdef double kappa
    fill(mean.first_margin, r.n_categories, 0)
    fill(mean.second_margin, r.n_categories, 0)
    fill(mean.agreed, r.n_categories, 0)
    fill(mean.conditional, r.n_categories, 0)
    fill(mean.n_conditional, r.n_categories, 0)
    fill(mean.change, r.n_subjects, 0)
    fill(mean.lost, r.n_subjects, 0)
    memset(partners.end, 0, r.n_raters * sizeof(int64_t))
    mean.n_categories, mean.total, mean.n_pairs = r.n_categories, 0, 0
    if pairs != NULL:
        fill(pairs, width * width, NAN)
    for a in range(r.n_raters):
        if interrupted(arena):
            return False
        low, row = 0, r.rater_code[a]
        for i in range(find_partners(partners, r, a)):
            b = partners.raters[i]
            kappa = add_pair(mean, partners.shared + low, partners.end[b] - low)
            low, partners.end[b], column = partners.end[b], 0, r.rater_code[b]
            if pairs != NULL:
                pairs[row * width + column] = pairs[column * width + row] = kappa
        if pairs != NULL:
            pairs[row * width + row] = 1
    return True


cdef Status average(Average* mean, Py_ssize_t n_subjects, double* estimate, double* se) noexcept nogil:
    cdef Py_ssize_t i
    cdef double n_left
    if mean.n_pairs == 0:
        return UNDEFINED
    estimate[0] = mean.total / mean.n_pairs
    for i in range(n_subjects):
        n_left = mean.n_pairs - mean.lost[i]
        mean.left_out[i] = (mean.change[i] + mean.lost[i] * estimate[0]) / n_left if n_left else NAN
    se[0] = sqrt(jackknife_variance(mean.left_out, n_subjects))
    return OK


cdef void average_categories(const Average* mean, const int32_t* codes, double* by_code,
                             Py_ssize_t n_codes) noexcept nogil:
    cdef Py_ssize_t c
    fill(by_code, n_codes, NAN)
    for c in range(mean.n_categories):
        if mean.n_conditional[c]:
            by_code[codes[c]] = mean.conditional[c] / mean.n_conditional[c]


cdef Py_ssize_t find_partners(Partners* partners, const Ratings* r, Py_ssize_t a) noexcept nogil:
    """Sort what rater a shares with later raters by partner, and return the number of partners.

    Only the partners' counts are touched: a counting sort over all raters would take time in their square.
    """
    cdef Py_ssize_t i, j, own, b, n = 0, at = 0
    cdef int64_t* end = partners.end
    for i in range(r.rater_start[a], r.rater_start[a + 1]):
        own = r.by_rater[i]
        for j in range(own + 1, r.end[r.subject[own]]):
            b = r.rater[j]
            if end[b] == 0:
                partners.raters[n] = <int32_t> b
                n += 1
            end[b] += 1
    for i in range(n):
        b = partners.raters[i]
        end[b], at = at, at + end[b]
    for i in range(r.rater_start[a], r.rater_start[a + 1]):
        own = r.by_rater[i]
        for j in range(own + 1, r.end[r.subject[own]]):
            partners.shared[end[r.rater[j]]] = Shared(r.subject[own], r.category[own], r.category[j])
            end[r.rater[j]] += 1
    return n


cdef double add_pair(Average* mean, const Shared* shared, Py_ssize_t n) noexcept nogil:
    """One pair's kappa, NaN if it has none. The sums are of whole numbers, so a zero is exact."""
    cdef Py_ssize_t i
    cdef double same, chance_left, kappa_left, agreed = 0, chance = 0, kappa = NAN, size = n, left = n - 1
    for i in range(n):
        mean.first_margin[shared[i].first] += 1
        mean.second_margin[shared[i].second] += 1
        same = shared[i].first == shared[i].second
        mean.agreed[shared[i].first] += same
        agreed += same
    for i in range(n):
        chance += mean.second_margin[shared[i].first]
    if chance < size * size:
        kappa = (size * agreed - chance) / (size * size - chance)
        mean.total += kappa
        mean.n_pairs += 1
        for i in range(n):
            same = shared[i].first == shared[i].second
            chance_left = chance - mean.second_margin[shared[i].first] - mean.first_margin[shared[i].second] + same
            if chance_left < left * left:
                kappa_left = (left * (agreed - same) - chance_left) / (left * left - chance_left)
                mean.change[shared[i].subject] += kappa_left - kappa
            else:
                mean.change[shared[i].subject] -= kappa
                mean.lost[shared[i].subject] += 1
    if mean.n_categories <= n:
        for i in range(mean.n_categories):
            close_category(mean, i, size)
    else:
        for i in range(n):
            close_category(mean, shared[i].first, size)
            close_category(mean, shared[i].second, size)
    return kappa


cdef inline void close_category(Average* mean, Py_ssize_t c, double size) noexcept nogil:
    """Add the pair's conditional kappas, given either rater, and clear its counts. A second call adds nothing."""
    cdef double first = mean.first_margin[c], second = mean.second_margin[c]
    cdef double excess = size * mean.agreed[c] - first * second
    if first > 0 and second < size:
        mean.conditional[c] += excess / (first * (size - second))
        mean.n_conditional[c] += 1
    if second > 0 and first < size:
        mean.conditional[c] += excess / (second * (size - first))
        mean.n_conditional[c] += 1
    mean.first_margin[c] = mean.second_margin[c] = mean.agreed[c] = 0
