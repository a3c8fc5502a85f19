"""The constants of the binomial and Poisson likelihoods."""

from libc.math cimport lgamma


cdef struct LogFactorials:  # a table, since lgamma would cost more than a step of a fit
    Py_ssize_t n
    const double* values


cdef inline double log_factorial(LogFactorials table, double count) noexcept nogil:
    if count < table.n and count == <Py_ssize_t> count:
        return table.values[<Py_ssize_t> count]
    return lgamma(count + 1)


cdef inline double log_choose(LogFactorials table, double a, double b) noexcept nogil:
    """a + b choose a"""
    return log_factorial(table, a + b) - log_factorial(table, a) - log_factorial(table, b)
