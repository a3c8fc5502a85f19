"""The multinomial covariance of the margins, which comes from the table's two-way margins, and of their constraints."""

from common.arena cimport Arena, take_doubles
from common.runs cimport fill, sum_of
from common.tolerances cimport RANK_TOL
from linalg.dense cimport cholesky
from occasions.basis cimport Basis, coordinates_of, member
from occasions.margins cimport Margins, first_cell, next_cell


cdef struct Moments:  # in shares of the total, for one subject
    double total
    double* shares      # by margin cell
    double* cov         # of those
    double* derivative  # of each one's response, which is its log or itself
    double* cross_cov   # margin cells x constraints
    double* factor      # the Cholesky factor of the constraints' own covariance


cdef inline Moments lay_out_moments(Arena* arena, const Margins* m) noexcept nogil:
    cdef Moments moments
    moments.total, moments.shares, moments.derivative = 0, take_doubles(arena, m.n), take_doubles(arena, m.n)
    moments.cov, moments.cross_cov = take_doubles(arena, m.n * m.n), take_doubles(arena, m.n * m.n)
    moments.factor = take_doubles(arena, m.n * m.n)
    return moments


cdef inline bint in_logs(const Basis* basis) noexcept nogil:
    """Quasi-equiprobability, with its one parameter, is linear in the margins themselves."""
    return basis.width > 1


cdef inline void find_moments(Moments* moments, Margins* m, const Basis* basis, const double* table,
                              const double* around) noexcept nogil:
    """The derivatives are taken at the margins `around`."""
    cdef Py_ssize_t c, t, u, i, j, n = m.n
    cdef double* cov = moments.cov
    cdef double total = sum_of(table, m.n_cells)
    fill(cov, n * n, 0)
    first_cell(m)
    for c in range(m.n_cells):
        for t in range(m.n_occasions):
            for u in range(t + 1):
                cov[m.place[t] * n + m.place[u]] += table[c]
        next_cell(m)
    for i in range(n):
        moments.shares[i] = cov[i * n + i] / total
        moments.derivative[i] = total / around[i] if in_logs(basis) and around[i] > 0 else 1
        for j in range(i + 1):
            cov[i * n + j] = cov[j * n + i] = cov[i * n + j] / total - moments.shares[i] * moments.shares[j]
    moments.total = total


cdef inline double constraint(const Margins* m, const Basis* basis, Py_ssize_t j, const double* values,
                              const double* scale, Py_ssize_t stride) noexcept nogil:
    """Constraint j, applied to values that lie `stride` apart, each times its scale if there are any."""
    cdef Py_ssize_t b, at, cell = basis.constrained[j], t = cell // m.n_patterns
    cdef double total = values[cell * stride] * (scale[cell] if scale else 1)
    for b in range(basis.rank[t]):
        at = member(basis, t, b)
        total -= coordinates_of(basis, cell)[b] * values[at * stride] * (scale[at] if scale else 1)
    return total


cdef inline bint factor_constraints(Moments* moments, const Margins* m, const Basis* basis, Py_ssize_t begin,
                                    Py_ssize_t end) noexcept nogil:
    """The covariance of a run of constraints, factored; false if it is singular."""
    cdef Py_ssize_t i, j, q = end - begin
    for i in range(m.n):
        for j in range(q):
            moments.cross_cov[i * q + j] = constraint(m, basis, begin + j, moments.cov + i * m.n, moments.derivative, 1)
    for i in range(q):
        for j in range(i + 1):
            moments.factor[i * q + j] = constraint(m, basis, begin + i, moments.cross_cov + j, moments.derivative, q)
    return cholesky(moments.factor, q, RANK_TOL) == q
