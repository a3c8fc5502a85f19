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
    LOOK_AHEAD = 24    # rows between asking for an entry and reading it: about one trip to memory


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
    int64_t size                # -1 if it is missing
    int64_t room                # the bytes that may be read from `at` on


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


cdef inline String string_at(const Chunk* chunk, Layout layout, int64_t row) noexcept nogil:
    cdef int64_t begin, end, bit = chunk.first_bit + row - chunk.first
    cdef const uint8_t* entry = chunk.entries + (row - chunk.first) * <int64_t> layout
    cdef int32_t size, buffer
    if chunk.valid != NULL and not (chunk.valid[bit >> 3] >> (bit & 7)) & 1:
        return String(entry, -1, 0)
    if layout == VIEWS:
        size = load_int32(entry)
        if size <= INLINE_BYTES:
            return String(entry + 4, size, (chunk.end - row) * VIEWS - 4)
        buffer, begin = load_int32(entry + 8), load_int32(entry + 12)
        return String(chunk.buffers[buffer] + begin, size, chunk.buffer_sizes[buffer] - begin)
    if layout == SHORT_OFFSETS:
        begin, end = load_int32(entry), load_int32(entry + 4)
    else:
        begin, end = <int64_t> load_word(entry), <int64_t> load_word(entry + 8)
    return String(chunk.data + begin, end - begin, chunk.data_size - begin)


cdef inline void gather_strings(const Strings* column, const int64_t* rows, Py_ssize_t n, Py_ssize_t n_known,
                                String* out) noexcept nogil:
    """The strings of n rows in no order, whose bytes are then on their way. `rows` has n_known entries."""
    cdef Py_ssize_t i
    cdef const Chunk* chunk
    for i in range(n):
        if i + LOOK_AHEAD < n_known:
            chunk = chunk_of(column, rows[i + LOOK_AHEAD])
            prefetch(chunk.entries, (rows[i + LOOK_AHEAD] - chunk.first) * <int64_t> column.layout)
        out[i] = string_at(chunk_of(column, rows[i]), column.layout, rows[i])
        prefetch(out[i].at, 0)
