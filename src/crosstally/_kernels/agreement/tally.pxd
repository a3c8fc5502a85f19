"""One fit's ratings: where its subjects lie, and how many ratings each has in each category.

All fits' ratings are one flat array, subject by subject. Nothing here costs a fit more than its own
ratings, however many categories or raters the batch has. A fit with few categories is tallied in a
table, which runs its subjects across the lanes; any other as a list of the table's non-zero entries.
"""

from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memset

from common.base cimport *


cdef enum:
    FEW_CATEGORIES = 16
    PADDING = 8             # zeros after the last subject, so that whole lanes can be read


cdef struct Subjects:
    Py_ssize_t n
    Py_ssize_t first        # among the subjects of the whole batch
    const int64_t* starts   # where each of those starts; NULL if all have `width` places
    Py_ssize_t width


cdef struct Tally:
    Py_ssize_t n_subjects, n_entries, n_categories
    bint tabled
    double* rows[FEW_CATEGORIES + 1]  # if so, each category's counts by subject, in the order of their codes
    double* table
    # Otherwise, an entry is a subject's count in one category. Subject i has [start[i], start[i + 1]).
    int64_t* start
    int32_t* subject
    int32_t* category       # the fit's own number for it, from 1
    double* count
    double* size            # each subject's number of ratings
    int32_t* code           # each category's code in the batch
    int32_t* own            # the reverse, by code + 1
    int32_t* seen


cdef inline int32_t* take_codes(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <int32_t*> take(arena, n, sizeof(int32_t))


cdef inline Subjects subjects_of(layout):
    """Of no fit yet. It points into `layout`, which must outlive it."""
    cdef const int64_t[::1] starts = layout.starts
    cdef Subjects subjects = Subjects(0, 0, NULL, layout.n_raters)
    if starts is not None:
        subjects.starts = &starts[0]
    return subjects


cdef inline void select_fit(Subjects* subjects, const int64_t* span) noexcept nogil:
    subjects.first, subjects.n = span[0], span[1] - span[0]


cdef inline Py_ssize_t place(const Subjects* subjects, Py_ssize_t i) noexcept nogil:
    """Where subject i's ratings start, and those of subject i - 1 end."""
    i += subjects.first
    return subjects.starts[i] if subjects.starts != NULL else i * subjects.width


cdef inline void forget_codes(const int32_t* codes, Py_ssize_t n, Py_ssize_t n_codes, int32_t* own) noexcept nogil:
    cdef Py_ssize_t i
    if n_codes <= n:
        memset(own, -1, (n_codes + 1) * sizeof(int32_t))
    else:
        for i in range(n):
            own[codes[i] + 1] = -1
    own[0] = 0


cdef inline Py_ssize_t renumber(const int32_t* codes, Py_ssize_t n, Py_ssize_t n_codes, int32_t* own,
                                int32_t* numbers, int32_t* code) noexcept nogil:
    """Number the distinct codes from 1 as they first occur, and a missing one 0. Returns how many there are."""
    cdef Py_ssize_t i
    cdef int32_t number, found = 0
    forget_codes(codes, n, n_codes, own)
    for i in range(n):
        number = own[codes[i] + 1]
        if number < 0:
            found += 1
            number = own[codes[i] + 1] = found
            code[found] = codes[i]
        numbers[i] = number
    return found


cdef inline Tally lay_out_tally(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings,
                                Py_ssize_t n_codes) noexcept nogil:
    cdef Tally t
    t.n_subjects = t.n_entries = t.n_categories = 0
    t.start, t.size = take_indices(arena, subjects + 1), take_doubles(arena, subjects + PADDING)
    t.tabled, t.table = False, take_doubles(arena, min(n_codes, FEW_CATEGORIES) * (subjects + PADDING))
    t.subject, t.category = take_codes(arena, ratings), take_codes(arena, ratings)
    t.count = take_doubles(arena, ratings)
    t.own = take_codes(arena, n_codes + 1)
    t.code, t.seen = take_codes(arena, min(n_codes, ratings) + 1), take_codes(arena, min(n_codes, ratings) + 1)
    return t


cdef inline void tally_ratings(Tally* t, const int32_t* codes, Py_ssize_t n_codes, const Subjects* subjects,
                               Py_ssize_t least, Py_ssize_t skip) noexcept nogil:
    """Tally the subjects with at least `least` ratings, but for the one at position `skip` among those."""
    t.tabled = fill_table(t, codes, n_codes, subjects, least, skip)
    if not t.tabled:
        list_entries(t, codes, n_codes, subjects, least, skip)
    fill(t.size + t.n_subjects, PADDING, 0)


cdef inline bint fill_table(Tally* t, const int32_t* codes, Py_ssize_t n_codes, const Subjects* subjects,
                            Py_ssize_t least, Py_ssize_t skip) noexcept nogil:
    """False if the categories are too many.

    A subject's last 15 ratings, usually all of them, are counted in one word with four bits per
    category, and the words are spread over the table's rows at the end.
    """
    cdef Py_ssize_t i, j, c, size, low, n = 0, stride = subjects.n + PADDING, high = place(subjects, 0)
    cdef Py_ssize_t k = find_categories(t, codes + high, place(subjects, subjects.n) - high, n_codes, stride)
    cdef const int32_t* own = t.own + 1
    cdef double* table = t.table
    cdef uint64_t* words = <uint64_t*> t.start
    cdef uint64_t word
    cdef uint64_t[FEW_CATEGORIES + 1] one
    if k > FEW_CATEGORIES:
        return False
    one[0] = 0
    for c in range(k):
        one[c + 1] = (<uint64_t> 1) << (4 * c)
    for i in range(subjects.n):
        low, high, size, word = high, place(subjects, i + 1), 0, 0
        for j in range(low, high - 15):
            if codes[j] >= 0:
                table[(own[codes[j]] - 1) * stride + n] += 1
                size += 1
        for j in range(max(low, high - 15), high):
            word += one[own[codes[j]]]
            size += codes[j] >= 0
        if size >= least and n != skip:
            words[n], t.size[n] = word, size
            n += 1
            continue
        skip = -1 if size >= least else skip
        for c in range(k):
            table[c * stride + n] = 0
    for c in range(k):
        for i in range(n):
            table[c * stride + i] += <int32_t> ((words[i] >> (4 * c)) & 15)
    t.n_subjects, t.n_categories = n, k
    return True


cdef inline Py_ssize_t find_categories(Tally* t, const int32_t* codes, Py_ssize_t n, Py_ssize_t n_codes,
                                       Py_ssize_t stride) noexcept nogil:
    """Give each category a row of the table. Returns their number, or one more than the table can hold."""
    cdef Py_ssize_t j, k = 0
    cdef int32_t* own = t.own + 1
    forget_codes(codes, n, n_codes, t.own)
    for j in range(n):
        if own[codes[j]] < 0:
            k += 1
            if k > FEW_CATEGORIES:
                break
            own[codes[j]] = <int32_t> k
            add_row(t, k, codes[j], stride)
            if k == n_codes:
                break
    return k


cdef inline void add_row(Tally* t, Py_ssize_t k, int32_t code, Py_ssize_t stride) noexcept nogil:
    """Clear a row of the table for a new category, the kth, and list it in its place."""
    cdef double* row = t.table + (k - 1) * stride
    fill(row, stride, 0)
    while k > 1 and t.code[k - 1] > code:
        t.code[k], t.rows[k], k = t.code[k - 1], t.rows[k - 1], k - 1
    t.code[k], t.rows[k] = code, row


cdef inline void list_entries(Tally* t, const int32_t* codes, Py_ssize_t n_codes, const Subjects* subjects,
                              Py_ssize_t least, Py_ssize_t skip) noexcept nogil:
    cdef Py_ssize_t i, j, size, low, high = 0, n = 0, entries = 0, base = place(subjects, 0)
    cdef int32_t category, count
    cdef int32_t* seen = t.seen
    cdef int32_t* categories = t.category  # the ratings at first; entries never overtake them
    t.n_categories = renumber(codes + base, place(subjects, subjects.n) - base, n_codes, t.own, categories, t.code)
    memset(seen, 0, (t.n_categories + 1) * sizeof(int32_t))
    t.start[0] = 0
    for i in range(subjects.n):
        low, high = high, place(subjects, i + 1) - base
        for j in range(low, high):
            seen[categories[j]] += 1
        size, seen[0] = high - low - seen[0], 0
        for j in range(low, high):
            category = categories[j]
            count, seen[category] = seen[category], 0
            categories[entries], t.count[entries], t.subject[entries] = category, count, <int32_t> n
            entries += count > 0
        if size < least:
            entries = t.start[n]
        elif n == skip:
            entries, skip = t.start[n], -1
        else:
            t.size[n] = size
            n += 1
            t.start[n] = entries
    t.n_subjects, t.n_entries = n, entries


cdef inline double jackknife_variance(const double* left_out, Py_ssize_t n) noexcept nogil:
    """From the estimates without each subject in turn, less any constant."""
    cdef Py_ssize_t i
    cdef double gap, mean = 0, squares = 0
    for i in range(n):
        mean += left_out[i] - left_out[0]
    mean /= n
    for i in range(n):
        gap = left_out[i] - left_out[0] - mean
        squares += gap * gap
    return squares * (n - 1) / n
