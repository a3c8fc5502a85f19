"""Bennett's statistic, (sum d)' (sum d d')^- (sum d), with d a subject's differences from the last rater.

Few subjects make the matrix singular, and its rank is the df, so the largest pivot goes first. Cholesky's fixed order
gets the rank wrong in 1% of random sets of 20 to 80 subjects with as many differences or a few more.
"""

from libc.math cimport INFINITY

from agreement.complete cimport Complete
from common.arena cimport Arena, interrupted, take_doubles
from common.runs cimport add_multiple, fill
from common.status cimport NOT_CONVERGED, OK, Status


cdef extern from *:
    # Of a pivot's first size. It is above the common RANK_TOL, because thousands of eliminations add their roundings.
    const double PIVOT_TOL "1e-10"


cdef struct Differences:
    Py_ssize_t n
    double* own             # of the subject in hand
    double* total
    double* cross_products
    double* least_pivot     # infinite once that difference is eliminated


cdef inline Differences lay_out_differences(Arena* arena, Py_ssize_t n) noexcept nogil:
    return Differences(0, take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n * n),
                       take_doubles(arena, n))


cdef inline Status quadratic_form(Differences* d, const Arena* arena, double* statistic, double* df) noexcept nogil:
    cdef Py_ssize_t a, pivot, n = d.n
    cdef double largest
    cdef double* matrix = d.cross_products
    for a in range(n):
        d.least_pivot[a] = PIVOT_TOL * matrix[a * n + a]
    statistic[0] = df[0] = 0
    while not interrupted(arena):
        pivot, largest = -1, 0
        for a in range(n):
            if matrix[a * n + a] > max(largest, d.least_pivot[a]):
                pivot, largest = a, matrix[a * n + a]
        if pivot < 0:
            return OK
        statistic[0] += d.total[pivot] * d.total[pivot] / largest
        df[0] += 1
        d.least_pivot[pivot] = INFINITY
        for a in range(n):
            if d.least_pivot[a] < INFINITY:
                add_multiple(matrix + a * n, -matrix[a * n + pivot] / largest, matrix + pivot * n, n)
        add_multiple(d.total, -d.total[pivot] / largest, matrix + pivot * n, n)
    return NOT_CONVERGED


cdef inline Status bennett(const Complete* complete, Differences* d, const Arena* arena, double* statistic,
                           double* df) noexcept nogil:
    cdef Py_ssize_t i, j, a, depth = complete.depth, n = (complete.k - 1) * depth
    cdef const double* last_rater
    d.n = n
    fill(d.cross_products, n * n, 0)
    fill(d.total, n, 0)
    for i in range(complete.n):
        if interrupted(arena):
            return NOT_CONVERGED
        last_rater = complete.rows[i] + n
        for a in range(complete.k - 1):
            for j in range(depth):
                d.own[a * depth + j] = complete.rows[i][a * depth + j] - last_rater[j]
        for a in range(n):
            add_multiple(d.cross_products + a * n, d.own[a], d.own, n)
        add_multiple(d.total, 1, d.own, n)
    return quadratic_form(d, arena, statistic, df)
