"""Lower triangles that are packed row by row."""


cdef inline Py_ssize_t packed(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """The place of entry (i, j), j <= i; packed(n, 0) is the length of a triangle with n rows."""
    return i * (i + 1) // 2 + j
