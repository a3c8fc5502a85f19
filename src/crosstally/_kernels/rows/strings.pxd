"""A column of UTF-8 strings in one of Arrow's layouts, read where it lies."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy


cdef extern from "prefetch.h" nogil:
    void prefetch "ct_prefetch"(const void* base, Py_ssize_t n_bytes)


cdef enum Layout:  # the bytes of one row's entry
    SHORT_OFFSETS = 4
    LONG_OFFSETS = 8
    VIEWS = 16


cdef enum:
    INLINE_BYTES = 12  # a view holds a string this short itself
    PAGE_BITS = 10     # rows are looked up among the chunks in pages of 2^10
    BLOCK = 128        # strings that go through each stage of a kernel together
    PADDING = 16       # bytes that one load or store moves, which may be more than a string has


cdef struct Chunk:
    int64_t first, end          # its rows in the column
    const uint8_t* entries      # an offset or a view per row
    const uint8_t* valid        # a bit per row from `first_bit` on, or NULL if none is missing
    int64_t first_bit
    const uint8_t* data         # what offsets point into
    int64_t data_size
    const uint8_t** buffers     # what views point into
    const int64_t* buffer_sizes


cdef struct Strings:
    Layout layout
    const Chunk* chunks
    const int32_t* page_chunk   # the chunk in which each page starts


cdef struct String:
    const uint8_t* at
    int32_t size                # -1 if it is missing
    bint padded                 # PADDING bytes may be read from `at` on


cdef inline uint64_t load_word(const uint8_t* at) noexcept nogil:
    cdef uint64_t word = 0
    memcpy(&word, at, 8)
    return word


cdef inline int32_t load_int32(const uint8_t* at) noexcept nogil:
    cdef int32_t value = 0
    memcpy(&value, at, 4)
    return value


cdef inline const Chunk* chunk_of(const Strings* column, int64_t row) noexcept nogil:
    cdef const Chunk* chunk = column.chunks + column.page_chunk[row >> PAGE_BITS]
    while row >= chunk.end:
        chunk += 1
    return chunk


cdef inline String view_at(const Chunk* chunk, int64_t i) noexcept nogil:
    cdef const uint8_t* view = chunk.entries + i * VIEWS
    cdef int32_t buffer, begin, size = load_int32(view)
    if size <= INLINE_BYTES:
        return String(view + 4, size, i + 1 < chunk.end - chunk.first)
    buffer, begin = load_int32(view + 8), load_int32(view + 12)
    return String(chunk.buffers[buffer] + begin, size, begin + <int64_t> PADDING <= chunk.buffer_sizes[buffer])


cdef inline String between(const Chunk* chunk, int64_t begin, int64_t end) noexcept nogil:
    return String(chunk.data + begin, <int32_t> (end - begin), begin + PADDING <= chunk.data_size)


cdef inline Py_ssize_t read_block(const Strings* column, int64_t first, int64_t end, String* texts) noexcept nogil:
    """Take up to BLOCK strings from the row `first` on, short of `end` and in one chunk. Returns how many."""
    cdef Chunk chunk = chunk_of(column, first)[0]
    cdef Py_ssize_t i, n = min(min(end, chunk.end) - first, BLOCK), skip = first - chunk.first
    cdef const uint8_t* entries = chunk.entries + skip * <int64_t> column.layout
    cdef int64_t bit
    if column.layout == SHORT_OFFSETS:
        for i in range(n):
            texts[i] = between(&chunk, load_int32(entries + 4 * i), load_int32(entries + 4 * i + 4))
    elif column.layout == LONG_OFFSETS:
        for i in range(n):
            texts[i] = between(&chunk, <int64_t> load_word(entries + 8 * i), <int64_t> load_word(entries + 8 * i + 8))
    elif chunk.valid == NULL:
        for i in range(n):
            texts[i] = view_at(&chunk, skip + i)
    for i in range(n if chunk.valid != NULL else 0):
        bit = chunk.first_bit + skip + i
        if not (chunk.valid[bit >> 3] >> (bit & 7)) & 1:  # its view may hold anything
            texts[i] = String(entries, -1, False)
        elif column.layout == VIEWS:
            texts[i] = view_at(&chunk, skip + i)
    return n


cdef inline void copy_string(uint8_t* to, String text) noexcept nogil:
    """It may write PADDING bytes, whatever its size: a copy of known size takes one instruction."""
    if text.size <= PADDING and text.padded:
        memcpy(to, text.at, PADDING)
    elif text.size > 0:
        memcpy(to, text.at, text.size)
