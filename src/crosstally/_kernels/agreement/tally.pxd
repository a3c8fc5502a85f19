"""How many ratings each subject of one fit has in each category.

Nothing here costs a fit more than its own ratings, however many categories or raters the batch has. A fit with few
categories is tallied in a table, which runs its subjects across the lanes; any other as a list of the table's non-zero
entries. A fit numbers its own categories from 1.
"""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memset

from agreement.subjects cimport Subjects, place
from common.arena cimport Arena, take, take_doubles, take_indices, take_int32s
from common.runs cimport fill


cdef enum:
    COUNT_BITS = 4       # a word holds a count this wide...
    FEW_CATEGORIES = 16  # ...for each of this many categories
    MOST_IN_WORD = 15
    PADDING = 8          # zeros after the last subject, so that whole lanes can be read
    NO_SKIP = -1


cdef struct Tally:
    Py_ssize_t n_subjects, n_entries, n_categories
    double* size            # each subject's number of ratings
    int32_t* code           # each category's code in the batch
    int32_t* number_of      # by code + 1: the categories as they first occur, from 1; 0 for no rating
    bint tabled
    # If so:
    double* rows[FEW_CATEGORIES + 1]  # each category's counts by subject, in the order of their codes
    double* table
    uint64_t* words         # by subject: its last ratings, counted in COUNT_BITS per row
    # Otherwise, an entry is a subject's count in one category. Subject i has [start[i], start[i + 1]).
    int64_t* start
    int32_t* subject
    int32_t* category
    double* count
    int32_t* rated          # each rating's category, or 0
    int32_t* subject_count  # by category, for the subject in hand


cdef inline Tally lay_out_tally(Arena* arena, Py_ssize_t subjects, Py_ssize_t ratings,
                                Py_ssize_t n_codes) noexcept nogil:
    cdef Tally t
    cdef Py_ssize_t categories = min(n_codes, ratings) + 1
    t.n_subjects = t.n_entries = t.n_categories = 0
    t.size, t.code = take_doubles(arena, subjects + PADDING), take_int32s(arena, categories)
    t.tabled, t.table = False, take_doubles(arena, min(n_codes, FEW_CATEGORIES) * (subjects + PADDING))
    t.number_of, t.words = take_int32s(arena, n_codes + 1), <uint64_t*> take(arena, subjects, sizeof(uint64_t))
    if n_codes <= FEW_CATEGORIES:
        subjects = ratings = 0
    t.start, t.count = take_indices(arena, subjects + 1), take_doubles(arena, ratings)
    t.subject, t.category = take_int32s(arena, ratings), take_int32s(arena, ratings)
    t.rated, t.subject_count = take_int32s(arena, ratings), take_int32s(arena, categories)
    return t


cdef inline void add_row(Tally* t, Py_ssize_t k, int32_t code, Py_ssize_t stride) noexcept nogil:
    """Clear a row of the table for a new category, the kth, and list it in its place."""
    cdef double* row = t.table + (k - 1) * stride
    fill(row, stride, 0)
    while k > 1 and t.code[k - 1] > code:
        t.code[k], t.rows[k], k = t.code[k - 1], t.rows[k - 1], k - 1
    t.code[k], t.rows[k] = code, row


cdef inline void forget_codes(Tally* t, const int32_t* codes, Py_ssize_t n, Py_ssize_t n_codes) noexcept nogil:
    """Mark these codes as having no number yet.

    Categories are then numbered in one pass, which may stop early. `number_levels` takes two, and with 30 categories
    that makes a whole fit a tenth slower.
    """
    cdef Py_ssize_t j
    if n_codes <= n:
        memset(t.number_of, -1, (n_codes + 1) * sizeof(int32_t))
    else:
        for j in range(n):
            t.number_of[codes[j] + 1] = -1
    t.number_of[0] = 0


cdef inline Py_ssize_t find_categories(Tally* t, const int32_t* codes, Py_ssize_t n, Py_ssize_t n_codes,
                                       Py_ssize_t stride) noexcept nogil:
    """Give each category a row of the table. Returns their number, or one more than the table can hold."""
    cdef Py_ssize_t j, k = 0
    cdef int32_t* row_of = t.number_of + 1
    forget_codes(t, codes, n, n_codes)
    for j in range(n):
        if row_of[codes[j]] < 0:
            k += 1
            if k > FEW_CATEGORIES:
                break
            row_of[codes[j]] = <int32_t> k
            add_row(t, k, codes[j], stride)
            if k == n_codes:
                break
    return k


cdef inline bint fill_table(Tally* t, const int32_t* codes, Py_ssize_t n_codes, const Subjects* subjects,
                            Py_ssize_t least, Py_ssize_t skip) noexcept nogil:
    """False if the categories are too many.

    A subject's last ratings, usually all of them, are counted in one word, and the words are spread over the table's
    rows at the end.
    """
    cdef Py_ssize_t i, j, c, size, low, n = 0, stride = subjects.n + PADDING, high = place(subjects, 0)
    cdef Py_ssize_t k = find_categories(t, codes + high, place(subjects, subjects.n) - high, n_codes, stride)
    cdef const int32_t* row_of = t.number_of + 1
    cdef double* table = t.table
    cdef uint64_t* words = t.words
    cdef uint64_t word
    cdef uint64_t[FEW_CATEGORIES + 1] one
    if k > FEW_CATEGORIES:
        return False
    one[0] = 0
    for c in range(k):
        one[c + 1] = (<uint64_t> 1) << (COUNT_BITS * c)
    for i in range(subjects.n):
        low, high, size, word = high, place(subjects, i + 1), 0, 0
        for j in range(low, high - MOST_IN_WORD):
            if codes[j] >= 0:
                table[(row_of[codes[j]] - 1) * stride + n] += 1
                size += 1
        for j in range(max(low, high - MOST_IN_WORD), high):
            word += one[row_of[codes[j]]]
            size += codes[j] >= 0
        if size >= least and n != skip:
            words[n], t.size[n] = word, size
            n += 1
            continue
        skip = NO_SKIP if size >= least else skip
        for c in range(k):
            table[c * stride + n] = 0
    for c in range(k):
        for i in range(n):
            table[c * stride + i] += <int32_t> ((words[i] >> (COUNT_BITS * c)) & MOST_IN_WORD)
    t.n_subjects, t.n_categories = n, k
    return True


cdef inline void number_categories(Tally* t, const int32_t* codes, Py_ssize_t n, Py_ssize_t n_codes) noexcept nogil:
    cdef Py_ssize_t j
    cdef int32_t number, found = 0
    forget_codes(t, codes, n, n_codes)
    for j in range(n):
        number = t.number_of[codes[j] + 1]
        if number < 0:
            found += 1
            number = t.number_of[codes[j] + 1] = found
            t.code[found] = codes[j]
        t.rated[j] = number
    t.n_categories = found


cdef inline void list_entries(Tally* t, const int32_t* codes, Py_ssize_t n_codes, const Subjects* subjects,
                              Py_ssize_t least, Py_ssize_t skip) noexcept nogil:
    cdef Py_ssize_t i, j, size, low, high = 0, n = 0, entries = 0, base = place(subjects, 0)
    cdef int32_t category, count
    cdef int32_t* counts = t.subject_count
    cdef int32_t* rated = t.rated
    number_categories(t, codes + base, place(subjects, subjects.n) - base, n_codes)
    memset(counts, 0, (t.n_categories + 1) * sizeof(int32_t))
    t.start[0] = 0
    for i in range(subjects.n):
        low, high = high, place(subjects, i + 1) - base
        for j in range(low, high):
            counts[rated[j]] += 1
        size, counts[0] = high - low - counts[0], 0
        for j in range(low, high):
            category = rated[j]
            count, counts[category] = counts[category], 0
            t.category[entries], t.count[entries], t.subject[entries] = category, count, <int32_t> n
            entries += count > 0
        if size < least:
            entries = t.start[n]
        elif n == skip:
            entries, skip = t.start[n], NO_SKIP
        else:
            t.size[n] = size
            n += 1
            t.start[n] = entries
    t.n_subjects, t.n_entries = n, entries


cdef inline void tally_ratings(Tally* t, const int32_t* codes, Py_ssize_t n_codes, const Subjects* subjects,
                               Py_ssize_t least, Py_ssize_t skip) noexcept nogil:
    """Tally the subjects with at least `least` ratings, but for the one at position `skip` among those."""
    t.tabled = fill_table(t, codes, n_codes, subjects, least, skip)
    if not t.tabled:
        list_entries(t, codes, n_codes, subjects, least, skip)
    fill(t.size + t.n_subjects, PADDING, 0)


cdef extern from *:
    const double LARGEST_COUNT "1e150"  # past this, the number of pairs is infinite


cdef inline bint tally_counts(Tally* t, const double* counts, Py_ssize_t n_subjects, Py_ssize_t n_codes) noexcept nogil:
    """From a matrix of subjects by categories. False if a count is out of range."""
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
            valid &= (count >= 0) & (count < LARGEST_COUNT)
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
