"""Cohen's kappa in each occasion's margin, and their covariance by the delta method."""

from libc.math cimport NAN

from common.arena cimport Arena, take_doubles
from common.runs cimport fill
from occasions.margins cimport Margins, first_cell, next_cell


cdef extern from *:
    const double INFLUENCE_ROUNDING "1e-14"  # an influence below this share of its terms is a zero


cdef struct Kappas:
    Py_ssize_t k
    double* other_rows     # by category: the share of the subjects that the first rater put elsewhere
    double* other_columns
    double* influence      # by margin cell: of one subject there on that occasion's kappa; its mean is 0


cdef inline Kappas lay_out_kappas(Arena* arena, const Margins* m, Py_ssize_t k) noexcept nogil:
    return Kappas(k, take_doubles(arena, k), take_doubles(arena, k), take_doubles(arena, m.n))


cdef inline double occasion_kappa(Kappas* kappas, const double* margin, double total, double* influence) noexcept nogil:
    """It is worked in disagreements, as sums of positive terms. With one category in use, all is NaN."""
    cdef Py_ssize_t i, j, k = kappas.k
    cdef double* rows = kappas.other_rows
    cdef double* columns = kappas.other_columns
    cdef double share, ratio, own, by_chance, row_before = 0, column_before = 0, observed = 0, chance = 0
    fill(rows, k, 0)
    fill(columns, k, 0)
    for i in range(k):
        for j in range(k):
            share = margin[i * k + j] / total
            rows[i] += share
            columns[j] += share
            observed += share if i != j else 0
    for i in range(k):
        chance += rows[i] * column_before + columns[i] * row_before
        row_before, column_before = row_before + rows[i], column_before + columns[i]
    for i in range(k):
        rows[i], columns[i] = row_before - rows[i], column_before - columns[i]
    if chance == 0:
        fill(influence, k * k, NAN)
        return NAN
    ratio = observed / chance
    for i in range(k):
        for j in range(k):
            own, by_chance = (i != j) + observed, ratio * (columns[i] + rows[j])
            influence[i * k + j] = 0 if abs(by_chance - own) <= INFLUENCE_ROUNDING * own else (by_chance - own) / chance
    return 1 - ratio


cdef inline void find_kappas(Kappas* kappas, Margins* m, const double* table, const double* margins, double total,
                             double* kappa, double* cov) noexcept nogil:
    cdef Py_ssize_t c, t, u, n = m.n_occasions
    cdef const double* influence = kappas.influence
    cdef double weighted
    for t in range(n):
        kappa[t] = occasion_kappa(kappas, margins + t * m.n_patterns, total, kappas.influence + t * m.n_patterns)
    fill(cov, n * n, 0)
    first_cell(m)
    for c in range(m.n_cells):
        for t in range(n):
            weighted = table[c] * influence[m.place[t]]
            for u in range(t + 1):
                cov[t * n + u] += weighted * influence[m.place[u]]
        next_cell(m)
    for t in range(n):
        for u in range(t + 1):
            cov[t * n + u] = cov[u * n + t] = cov[t * n + u] / total / total
