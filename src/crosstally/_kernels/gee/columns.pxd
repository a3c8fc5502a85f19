"""The columns of a batch, as its entries take them from Python."""

from libc.stdint cimport int64_t


cdef struct Column:  # fit k has the rows from starts[k] on
    const double* values  # NULL if the column is absent
    const int64_t* starts


cdef inline const double* rows_of(Column column, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
    if column.values == NULL:
        return NULL
    return column.values + column.starts[k] * width


cdef inline Column as_column(object column) except *:
    if column is None:
        return Column(NULL, NULL)
    cdef const int64_t[::1] starts = column.starts
    cdef const double[::1] values = column.values.reshape(-1)
    return Column(&values[0], &starts[0])
