"""Statistics from the totals of subjects and of raters: mean squares, Cochran's Q and KR-20."""

from libc.math cimport fabs

from agreement.complete cimport Complete
from common.runs cimport fill
from common.scaling cimport unit_near
from common.status cimport OK, UNDEFINED, Status


cdef extern from *:
    const double SQUARES_ROUNDING "1e-26"  # a sum of squares below this share of the total is a zero


cdef struct Totals:  # or means
    double* by_subject
    double* by_rater


cdef struct MeanSquares:  # as multiples of the total sum of squares
    double subjects, raters, residual, within


cdef struct BinarySums:  # for m totals t: m times their squares about their mean; and over the others, u (m - u)
    double between, within


cdef inline double share(double part, double total) noexcept nogil:
    return part / total if part > SQUARES_ROUNDING * total else 0


cdef inline Status mean_squares(const Complete* complete, Totals means, MeanSquares* out) noexcept nogil:
    cdef Py_ssize_t i, j, n = complete.n, k = complete.k
    cdef const double** rows = complete.rows
    cdef double x, row_largest, row_sum, largest = 0, grand = 0, subjects = 0, raters = 0, residual = 0, total
    for i in range(n):
        row_largest = 0
        for j in range(k):
            row_largest = max(row_largest, fabs(rows[i][j]))
        largest = max(largest, row_largest)
    cdef double unit = 1 / unit_near(largest), origin = rows[0][0] * unit  # so that equal ratings are exactly zero
    fill(means.by_rater, k, 0)
    for i in range(n):
        row_sum = 0
        for j in range(k):
            x = rows[i][j] * unit - origin
            row_sum += x
            means.by_rater[j] += x
        means.by_subject[i] = row_sum / k
        grand += row_sum
    grand /= n * k
    for j in range(k):
        means.by_rater[j] = means.by_rater[j] / n - grand
        raters += n * means.by_rater[j] * means.by_rater[j]
    for i in range(n):
        subjects += k * (means.by_subject[i] - grand) * (means.by_subject[i] - grand)
        row_sum = 0
        for j in range(k):
            x = rows[i][j] * unit - origin - means.by_subject[i] - means.by_rater[j]
            row_sum += x * x
        residual += row_sum
    total = subjects + raters + residual
    if not total > 0:
        return UNDEFINED
    subjects, raters, residual = share(subjects, total), share(raters, total), share(residual, total)
    out.subjects, out.raters = subjects / (n - 1), raters / (k - 1)
    out.residual, out.within = residual / ((n - 1) * (k - 1)), (raters + residual) / (n * (k - 1))
    return OK


cdef inline double count_ones(const Complete* complete, Totals totals) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double ones, total = 0
    fill(totals.by_rater, complete.k, 0)
    for i in range(complete.n):
        ones = 0
        for j in range(complete.k):
            ones += complete.rows[i][j]
            totals.by_rater[j] += complete.rows[i][j]
        totals.by_subject[i] = ones
        total += ones
    return total


cdef inline BinarySums binary_sums(const double* totals, Py_ssize_t m, const double* others, Py_ssize_t n_others,
                                   double total) noexcept nogil:
    """Every sum is of whole numbers, so a zero is exact."""
    cdef Py_ssize_t i
    cdef double between = 0, within = 0
    for i in range(m):
        between += (m * totals[i] - total) * (m * totals[i] - total)
    for i in range(n_others):
        within += others[i] * (m - others[i])
    return BinarySums(between / m, within)


cdef inline Status cochran_q(const Complete* complete, Totals totals, double* statistic, double* df) noexcept nogil:
    cdef double total = count_ones(complete, totals)
    cdef BinarySums sums = binary_sums(totals.by_rater, complete.k, totals.by_subject, complete.n, total)
    statistic[0], df[0] = (complete.k - 1) * sums.between / sums.within, complete.k - 1
    return OK if sums.within > 0 else UNDEFINED


cdef inline Status kr20(const Complete* complete, Totals totals, double* estimate) noexcept nogil:
    cdef double total = count_ones(complete, totals)
    cdef BinarySums sums = binary_sums(totals.by_subject, complete.n, totals.by_rater, complete.k, total)
    estimate[0] = complete.k * (sums.between - sums.within) / ((complete.k - 1) * sums.between)
    return OK if sums.between > 0 else UNDEFINED
