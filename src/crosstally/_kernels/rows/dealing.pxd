"""Strings dealt out to their groups, so that each group's lie end to end.

Reading a column in order and writing to many places is several times quicker than fetching each group's strings from
all over it. A dealt string is its size in one byte, then its bytes; a longer one has a mark and four bytes of size.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from rows.sorting cimport code_t
from rows.strings cimport BLOCK, String, copy_string, load_int32, prefetch


cdef enum:
    LONG_STRING = 254  # from this size on
    NO_STRING = 255


cdef inline int64_t dealt_size(String text) noexcept nogil:
    return 1 + <int64_t> max(text.size, 0) + 4 * (text.size >= LONG_STRING)


cdef inline void measure_block(const String* texts, const code_t* groups, Py_ssize_t n, int64_t* sizes) noexcept nogil:
    """`sizes` has an entry before its first, for rows with no group."""
    cdef Py_ssize_t i
    for i in range(n):
        sizes[groups[i]] += dealt_size(texts[i])


cdef inline void deal_block(const String* texts, const code_t* groups, Py_ssize_t n, int64_t* cursors,
                            uint8_t* dealt) noexcept nogil:
    """Each group's run must end in PADDING spare bytes."""
    cdef Py_ssize_t i
    cdef int64_t[BLOCK] places
    cdef uint8_t* to
    for i in range(n):
        places[i] = cursors[groups[i]]
        cursors[groups[i]] += dealt_size(texts[i])
        prefetch(dealt, places[i] + 16)
    for i in range(n):
        to = dealt + places[i]
        if texts[i].size < LONG_STRING:
            to[0] = <uint8_t> texts[i].size  # NO_STRING if it is missing
            copy_string(to + 1, texts[i])
        else:
            to[0] = LONG_STRING
            memcpy(to + 1, &texts[i].size, 4)
            copy_string(to + 5, texts[i])


cdef inline Py_ssize_t read_dealt(const uint8_t** cursor, const uint8_t* end, String* texts) noexcept nogil:
    """Take up to BLOCK strings, and move the cursor past them. Returns how many."""
    cdef Py_ssize_t n = 0
    cdef const uint8_t* at = cursor[0]
    while n < BLOCK and at < end:
        if at[0] < LONG_STRING:
            texts[n] = String(at + 1, at[0], True)
            at += 1 + at[0]
        elif at[0] == LONG_STRING:
            texts[n] = String(at + 5, load_int32(at + 1), True)
            at += 5 + <int64_t> texts[n].size
        else:
            texts[n] = String(at, -1, False)
            at += 1
        n += 1
    cursor[0] = at
    return n
