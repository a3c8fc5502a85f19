"""The totals of the estimating equations, as views of the run of doubles that a pass adds up.

A row is the p derivatives of the mean and then the residual, all standardised, so one (p + 1) x (p + 1) sum of
products holds the information, the score in its last row, and the sum of squares in its corner.
"""


cdef struct Moments:
    double* squares       # of the residuals; the first of the run
    double* n_separating  # tiles that show a sign of separation
    double* products      # for each correlation parameter
    Py_ssize_t size


cdef struct Products:  # matrices are lower triangles
    double* information   # in rows of `stride`; the first of the run
    Py_ssize_t stride
    double* score
    double* squares
    double* meat          # p x p: the products of the subjects' scores
    double* between       # p x p: what an exchangeable correlation takes from the information...
    double* taken         # ...and from the score
    Py_ssize_t plain_size, scored_size, size  # up to the squares, the meat, and the end


cdef inline Moments moments_at(double* run, Py_ssize_t n_parameters) noexcept nogil:
    return Moments(run, run + 1, run + 2, moments_size(n_parameters))


cdef inline Py_ssize_t moments_size(Py_ssize_t n_parameters) noexcept nogil:
    return 2 + n_parameters


cdef inline Products products_at(double* run, Py_ssize_t p) noexcept nogil:
    cdef Products sums
    sums.stride = p + 1
    sums.plain_size, sums.size = sums.stride * sums.stride, products_size(p)
    sums.scored_size = sums.plain_size + p * p
    sums.information, sums.score, sums.squares = run, run + p * sums.stride, run + sums.plain_size - 1
    sums.meat, sums.between, sums.taken = run + sums.plain_size, run + sums.scored_size, run + sums.size - p
    return sums


cdef inline Py_ssize_t products_size(Py_ssize_t p) noexcept nogil:
    return (p + 1) * (p + 1) + 2 * p * p + p
