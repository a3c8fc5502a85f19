"""Gwet's family of kappas for any number of raters, which differ only in their model of chance.

It works with disagreement, one less the weights, which keeps its digits where one category holds nearly everything.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t

from agreement.subjects cimport Subjects, place, select_fit, subjects_of
from agreement.tally cimport NO_SKIP, Tally, lay_out_tally, tally_ratings
from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles, take_int32s
from common.runs cimport fill, sum_of
from common.status cimport OK, TOO_FEW, UNDEFINED, Status


cdef enum Chance:
    FLEISS, CONGER, GWET, BRENNAN_PREDIGER

cdef enum Distance:
    NOMINAL, LINEAR, QUADRATIC, MATRIX

cdef enum:
    ESTIMATE, SE, OBSERVED, EXPECTED

CHANCES = ("fleiss", "conger", "gwet", "brennan-prediger")
DISTANCES = ("nominal", "linear", "quadratic", "matrix")
FIELDS = ("estimate", "se", "observed", "expected")  # the rows of `out`


cdef struct Scale:  # the distances between one fit's categories, which count from 1
    Distance distance
    Py_ssize_t k
    double* penalty  # (k + 1) x (k + 1); not filled in for NOMINAL
    double* score


cdef struct Raters:
    int32_t* number_of  # by code: the fit's raters as they first occur
    double* shares      # (raters, k + 1): the number of ratings, and then each category's share of them
    double* against     # the same shape: a rater's mean distance to the others, and then each category's


cdef struct Workspace:
    Tally tally
    Scale scale
    Raters raters
    double* share         # by category
    double* mean_penalty
    double* count         # one subject's entries
    int32_t* category
    double* disagreement  # by subject: among its own ratings...
    double* chance        # ...and its part in that by chance


cdef class Problem:
    """`scores` places each code on the scale, or is None for its rank in the fit. `penalty` is one less the weights, over
    all codes. With `all_codes`, a fit's categories are all of those, and `distance` is "nominal" or "matrix".
    """

    cdef const int32_t[::1] codes, rater_codes
    cdef const double[::1] scores
    cdef const double[:, ::1] penalty
    cdef Chance chance
    cdef Distance distance
    cdef Py_ssize_t n_codes, n_raters, most_subjects, most_ratings
    cdef double total_penalty, mean_ratings
    cdef bint all_codes, ranked, long
    cdef Subjects subjects
    cdef object layout

    def __init__(self, *, codes, layout, n_codes, chance, distance, scores, penalty, all_codes):
        self.codes, self.layout, self.subjects, self.rater_codes = codes, layout, subjects_of(layout), layout.raters
        self.n_codes, self.n_raters, self.long = n_codes, layout.n_raters, layout.raters is not None
        self.most_subjects, self.most_ratings = layout.most_subjects, layout.most_ratings
        self.chance, self.distance = CHANCES.index(chance), DISTANCES.index(distance)
        self.scores, self.ranked, self.penalty, self.all_codes = scores, scores is None, penalty, all_codes
        self.total_penalty = n_codes * (n_codes - 1.0) if penalty is None else penalty.sum()
        self.mean_ratings = layout.mean_ratings

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Workspace w
        self.lay_out(&arena, &w)
        return arena.used

    def cost(self):
        """Roughly the nanoseconds of one fit."""
        return 100 + 15 * self.mean_ratings

    def fit_chunk(self, double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, double[:, ::1] out,
                  int64_t[::1] n_subjects, uint8_t[::1] status):
        cdef Py_ssize_t fit
        cdef Arena arena = open_arena(work)
        cdef Workspace w
        cdef Subjects subjects = self.subjects
        self.lay_out(&arena, &w)
        check_capacity(&arena)
        with nogil:
            for fit in range(start, stop):
                select_fit(&subjects, fit)
                tally_ratings(&w.tally, &self.codes[0], self.n_codes, &subjects, 1, NO_SKIP)
                n_subjects[fit] = w.tally.n_subjects
                status[fit] = self.kappa(&w, &subjects, &out[0, fit], out.shape[1])

    cdef void lay_out(self, Arena* arena, Workspace* w) noexcept nogil:
        cdef Py_ssize_t width = min(self.n_codes, self.most_ratings) + 1
        cdef Py_ssize_t n_raters = min(self.n_raters, self.most_ratings) if self.chance == CONGER else 0
        w.tally = lay_out_tally(arena, self.most_subjects, self.most_ratings, self.n_codes)
        w.scale.distance, w.scale.score = self.distance, take_doubles(arena, width)
        w.scale.penalty = take_doubles(arena, 0 if self.distance == NOMINAL else width * width)
        w.raters.number_of = take_int32s(arena, self.n_raters if n_raters else 0)
        w.raters.shares, w.raters.against = take_doubles(arena, n_raters * width), take_doubles(arena, n_raters * width)
        w.share, w.mean_penalty = take_doubles(arena, width), take_doubles(arena, width)
        w.count, w.category = take_doubles(arena, width), take_int32s(arena, width)
        w.disagreement, w.chance = take_doubles(arena, self.most_subjects), take_doubles(arena, self.most_subjects)

    cdef Status kappa(self, Workspace* w, const Subjects* subjects, double* out, Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t i, n = w.tally.n_subjects
        cdef double total_penalty = self.measure_scale(&w.scale, &w.tally), n_paired = read_subjects(w)
        cdef double q = self.n_codes if self.all_codes else w.tally.n_categories
        cdef double expected, observed, estimate, own, gap, squares = 0
        if n_paired < 2:
            return TOO_FEW
        if q < 2:
            return UNDEFINED
        total_penalty = self.total_penalty if self.all_codes else total_penalty
        if self.chance == CONGER:
            expected = self.chance_by_rater(w, subjects)
        elif self.chance == BRENNAN_PREDIGER:
            expected = total_penalty / (q * q)
            fill(w.chance, n, expected)
        else:
            expected = chance_from_shares(w, (q * q - total_penalty) / (q * (q - 1)), self.chance == GWET)
        if not expected > 0:
            return UNDEFINED
        observed = sum_of(w.disagreement, n) / n_paired
        estimate = 1 - observed / expected
        for i in range(n):  # Gwet's linearisation: the spread of the subjects' contributions
            own = n / n_paired * (expected - w.disagreement[i]) if w.tally.size[i] >= 2 else 0
            gap = own - 2 * (1 - estimate) * (expected - w.chance[i]) - estimate * expected
            squares += gap * gap
        out[ESTIMATE * stride], out[SE * stride] = estimate, sqrt(squares / n / (n - 1)) / expected
        out[OBSERVED * stride], out[EXPECTED * stride] = 1 - observed, 1 - expected
        return OK

    cdef double measure_scale(self, Scale* scale, const Tally* t) noexcept nogil:
        """Fill in the fit's penalties, and return their sum."""
        cdef Py_ssize_t a, b, k = t.n_categories
        cdef double low = INFINITY, high = -INFINITY, apart, total = 0
        scale.k = k
        if self.distance == NOMINAL:
            return k * (k - 1.0)
        for a in range(1, k + 1 if self.distance != MATRIX else 0):
            scale.score[a] = 0 if self.ranked else self.scores[t.code[a]]
            for b in range(1, k + 1 if self.ranked else 0):
                scale.score[a] += t.code[b] < t.code[a]
            low, high = min(low, scale.score[a]), max(high, scale.score[a])
        for a in range(1, k + 1):
            for b in range(1, k + 1):
                if self.distance == MATRIX:  # both orders of a pair count, so only the symmetric part matters
                    apart = (self.penalty[t.code[a], t.code[b]] + self.penalty[t.code[b], t.code[a]]) / 2
                else:
                    apart = fabs(scale.score[a] - scale.score[b]) / (high - low) if a != b else 0
                    apart = apart * apart if self.distance == QUADRATIC else apart
                scale.penalty[a * (k + 1) + b] = apart
                total += apart
        return total

    cdef double chance_by_rater(self, Workspace* w, const Subjects* subjects) noexcept nogil:
        """Conger's: the mean, over pairs of raters, of the disagreement that their own shares give."""
        cdef Py_ssize_t i, j, c, g, n = 0, width = w.scale.k + 1, n_raters = self.tally_raters(w, subjects)
        cdef double expected = 0, n_pairs = n_raters * (n_raters - 1.0), part
        cdef double* shares
        cdef double* against
        cdef bint rated
        fill(w.share, width, 0)
        for g in range(n_raters):
            shares = w.raters.shares + g * width
            for c in range(1, width):
                shares[c] /= shares[0]
                w.share[c] += shares[c]
        for g in range(n_raters):
            shares, against = w.raters.shares + g * width, w.raters.against + g * width
            for c in range(1, width):
                w.count[c] = w.share[c] - shares[c]
            against[0] = penalise(&w.scale, w.count, against, shares)
            expected += against[0] / n_pairs
        for i in range(subjects.n):
            part, rated = 0, False
            for j in range(place(subjects, i), place(subjects, i + 1)):
                if self.codes[j] >= 0:
                    g, rated = w.raters.number_of[self.rater_at(j)] * width, True
                    c = w.tally.number_of[self.codes[j] + 1]
                    part += (w.raters.against[g + c] - w.raters.against[g]) / w.raters.shares[g]
            if rated:
                w.chance[n], n = expected + w.tally.n_subjects * part / n_pairs, n + 1
        return expected

    cdef inline Py_ssize_t rater_at(self, Py_ssize_t j) noexcept nogil:
        return self.rater_codes[j] if self.long else j % self.n_raters

    cdef Py_ssize_t tally_raters(self, Workspace* w, const Subjects* subjects) noexcept nogil:
        """Count each rater's categories, and return the number of raters with a rating."""
        cdef Py_ssize_t j, c, n_raters = 0, width = w.scale.k + 1
        cdef Py_ssize_t first = place(subjects, 0), end = place(subjects, subjects.n)
        cdef int32_t* number
        for c in range(1, width):  # a table lists its categories in another order than it met them
            w.tally.number_of[w.tally.code[c] + 1] = <int32_t> c
        for j in range(first, end):
            w.raters.number_of[self.rater_at(j)] = -1
        for j in range(first, end):
            if self.codes[j] >= 0:
                number = w.raters.number_of + self.rater_at(j)
                if number[0] < 0:
                    fill(w.raters.shares + n_raters * width, width, 0)
                    number[0], n_raters = <int32_t> n_raters, n_raters + 1
                w.raters.shares[number[0] * width] += 1
                w.raters.shares[number[0] * width + w.tally.number_of[self.codes[j] + 1]] += 1
        return n_raters


cdef Py_ssize_t list_subject(Workspace* w, Py_ssize_t i) noexcept nogil:
    """Put subject i's categories and their counts into the workspace, and return how many."""
    cdef const Tally* t = &w.tally
    cdef Py_ssize_t c, m = 0
    if t.tabled:
        for c in range(1, t.n_categories + 1):
            w.category[m], w.count[m] = <int32_t> c, t.rows[c][i]
            m += t.rows[c][i] > 0
        return m
    for c in range(t.start[i], t.start[i + 1]):
        w.category[m], w.count[m], m = t.category[c], t.count[c], m + 1
    return m


cdef double read_subjects(Workspace* w) noexcept nogil:
    """Fill in the shares and each subject's disagreement. Returns the number of subjects with a pair of ratings."""
    cdef Py_ssize_t i, a, b, m, width = w.scale.k + 1
    cdef double size, apart, n_paired = 0
    fill(w.share, width, 0)
    for i in range(w.tally.n_subjects):
        m, size, apart = list_subject(w, i), w.tally.size[i], 0
        for a in range(m):
            w.share[w.category[a]] += w.count[a] / (size * w.tally.n_subjects)
            if w.scale.distance == NOMINAL:
                apart += w.count[a] * (size - w.count[a])
            else:
                for b in range(a):
                    apart += 2 * w.count[a] * w.count[b] * w.scale.penalty[w.category[a] * width + w.category[b]]
        w.disagreement[i] = apart / (size * (size - 1)) if size >= 2 else 0
        n_paired += size >= 2
    return n_paired


cdef double penalise(const Scale* scale, const double* shares, double* out, const double* others) noexcept nogil:
    """Each category's distance from `shares`, and the mean of those over `others`."""
    cdef Py_ssize_t a, b, width = scale.k + 1
    cdef double before = 0, after = 0, total = 0
    if scale.distance == NOMINAL:  # the rest of the shares, found without subtracting
        for a in range(1, width):
            out[a], before = before, before + shares[a]
        for a in range(width - 1, 0, -1):
            out[a], after = out[a] + after, after + shares[a]
    else:
        for a in range(1, width):
            out[a] = 0
            for b in range(1, width):
                out[a] += scale.penalty[a * width + b] * shares[b]
    for a in range(1, width):
        total += out[a] * others[a]
    return total


cdef double chance_from_shares(Workspace* w, double mean_weight, bint gwet) noexcept nogil:
    """Fleiss's is the distance of two random ratings. Gwet's agreement is `mean_weight` times the chance that they differ."""
    cdef Py_ssize_t i, a
    cdef Scale scale = w.scale
    cdef double own
    if gwet:
        scale.distance = NOMINAL
    cdef double expected = penalise(&scale, w.share, w.mean_penalty, w.share)
    for i in range(w.tally.n_subjects):
        own = 0
        for a in range(list_subject(w, i)):
            own += w.count[a] * w.mean_penalty[w.category[a]] / w.tally.size[i]
        w.chance[i] = 1 - mean_weight * own if gwet else own
    return 1 - mean_weight * expected if gwet else expected
