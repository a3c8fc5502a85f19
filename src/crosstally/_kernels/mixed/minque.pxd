"""MINQUE(0). Form i is y'R V_i R y, where R projects X out.

Over the levels of all components, Z'WZ = N is sparse, and Z'RZ = M = N - FF' for F = Z'WX. G holds their variances.
"""

from libc.stdint cimport int64_t
from libc.string cimport memset

from common.arena cimport Arena, interrupted, take_doubles, take_indices
from common.runs cimport add_multiple, copy, fill, sum_of
from linalg.dense cimport cholesky_invert, dot
from mixed.design cimport MAX_VARIANCES, Design, fixed_column
from mixed.identification cimport Identification
from mixed.moments cimport Moments, solve_moments
from mixed.pattern cimport Lists, Sizes, take_lists
from rows.sorting cimport sort_by_code


cdef struct Minque:
    Py_ssize_t k, p
    Py_ssize_t first[MAX_VARIANCES]  # each component's first level; after the last, the number of levels
    int64_t* component               # of each level
    Lists members                    # the rows of one component's levels
    Lists neighbours                 # the rows of N,
    double* counts                   # and their values
    int64_t* last_entry              # that was made for each level
    int64_t* last_row                # of NGN in which each level was met
    int64_t* met                     # the levels in the present row,
    double* row                      # and its values
    double* f                        # p for each level
    double* h
    double* middle                   # F'GF
    double* ff                       # F'F, F'H and H'H over each component's levels
    double* fh
    double* hh
    double* cubic                    # the part of the forms' covariance that is linear in the residual variance


cdef inline void lay_out_minque(Arena* arena, Minque* work, const Sizes* size) noexcept nogil:
    cdef Py_ssize_t levels = size.absorbed + size.retained, entries = levels + size.k * (size.k - 1) * size.n
    cdef Py_ssize_t square = size.p * size.p
    work.k, work.p = size.k, size.p
    work.component, work.members = take_indices(arena, levels), take_lists(arena, size.absorbed, size.n)
    work.neighbours, work.counts = take_lists(arena, levels, entries), take_doubles(arena, entries)
    work.last_entry, work.last_row = take_indices(arena, levels), take_indices(arena, levels)
    work.met, work.row = take_indices(arena, levels), take_doubles(arena, levels)
    work.f, work.h = take_doubles(arena, size.p * levels), take_doubles(arena, size.p * levels)
    work.middle, work.ff = take_doubles(arena, square), take_doubles(arena, size.k * square)
    work.fh, work.hh = take_doubles(arena, size.k * square), take_doubles(arena, size.k * square)
    work.cubic = take_doubles(arena, (size.k + 1) * (size.k + 1))


cdef inline void fit_minque(Minque* work, Moments* moments, const Design* design, const Identification* identified,
                            const Arena* arena) noexcept nogil:
    """The variances and the covariance of the forms, from what the test of identification left."""
    cdef Py_ssize_t i, j, k = design.k, width = k + 1
    cdef const double* gram = identified.at_zero.expected
    cdef const double* usable = moments.usable
    cdef double* cov = moments.forms_cov
    cdef double* cubic = work.cubic
    cdef double residual, unit
    copy(moments.solution, identified.factor, width * width)
    cholesky_invert(moments.solution, width)
    solve_moments(moments, identified.at_zero.quadratic)
    list_neighbours(work, design)
    # The norms are quadratic in the residual variance, and two of its values give the middle coefficient.
    residual, unit = usable[k], sum_of(usable, width)
    find_block_norms(work, usable, 0, cov, arena)
    find_block_norms(work, usable, unit, cubic, arena)
    for i in range(k):
        for j in range(i * width, i * width + k):
            cubic[j] = (cubic[j] - cov[j] - unit * unit * gram[j]) / (2 * unit)
            cov[j] += residual * (2 * cubic[j] + residual * gram[j])
        cov[i * width + k] = cov[k * width + i] = dot(usable, cubic + i * width, k) + residual * (
            residual * gram[i * width + k] + 2 * dot(usable, gram + i * width, k)
        )
    for i in range(width):
        cov[k * width + k] += usable[i] * dot(gram + i * width, usable, width)


cdef inline void list_neighbours(Minque* work, const Design* design) noexcept nogil:
    """N and F."""
    cdef Lists lists = work.neighbours, members = work.members
    cdef Py_ssize_t f, g, i, j, e, row, other, used = 0, k = work.k, p = work.p
    work.first[0] = 0
    for f in range(k):
        work.first[f + 1] = work.first[f] + design.random[f].n_levels
    memset(work.last_entry, -1, work.first[k] * sizeof(int64_t))
    fill(work.f, p * work.first[k], 0)
    for f in range(k):
        sort_by_code(design.random[f].level, design.n, design.random[f].n_levels, 0, members.start, members.index)
        for i in range(work.first[f], work.first[f + 1]):
            work.component[i], lists.start[i] = f, used
            for e in range(members.start[i - work.first[f]], members.start[i - work.first[f] + 1]):
                row = members.index[e]
                for g in range(k):
                    other = work.first[g] + design.random[g].level[row]
                    if work.last_entry[other] < lists.start[i]:
                        work.last_entry[other], lists.index[used], work.counts[used] = used, other, 0
                        used += 1
                    work.counts[work.last_entry[other]] += design.weight[row]
                for j in range(p):
                    work.f[p * i + j] += design.weight[row] * fixed_column(design, j)[row]
    lists.start[work.first[k]] = used


cdef inline void add_outer(double* matrix, double multiple, const double* a, const double* b,
                           Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p):
        add_multiple(matrix + j * p, multiple * a[j], b, p)


cdef inline void find_low_rank(Minque* work, const double* variance, double residual) noexcept nogil:
    """H = residual F / 2 + NGF - F F'GF / 2, and its products with F."""
    cdef Py_ssize_t i, j, e, other, square, k = work.k, p = work.p
    cdef const double* f
    cdef double* h
    fill(work.middle, p * p, 0)
    fill(work.ff, k * p * p, 0)
    fill(work.fh, k * p * p, 0)
    fill(work.hh, k * p * p, 0)
    for i in range(work.first[k]):
        add_outer(work.middle, variance[work.component[i]], work.f + p * i, work.f + p * i, p)
    for i in range(work.first[k]):
        f, h, square = work.f + p * i, work.h + p * i, work.component[i] * p * p
        for j in range(p):
            h[j] = (residual * f[j] - dot(work.middle + j * p, f, p)) / 2
            for e in range(work.neighbours.start[i], work.neighbours.start[i + 1]):
                other = work.neighbours.index[e]
                h[j] += work.counts[e] * variance[work.component[other]] * work.f[p * other + j]
        add_outer(work.ff + square, 1, f, f, p)
        add_outer(work.fh + square, 1, f, h, p)
        add_outer(work.hh + square, 1, h, h, p)


cdef inline double low_rank_norm(const Minque* work, Py_ssize_t f, Py_ssize_t g) noexcept nogil:
    """The squared norm of one block of FH' + HF'."""
    cdef Py_ssize_t i, j, p = work.p, left = f * p * p, right = g * p * p
    cdef double total = dot(work.ff + left, work.hh + right, p * p) + dot(work.hh + left, work.ff + right, p * p)
    for i in range(p):
        for j in range(p):
            total += 2 * work.fh[left + i * p + j] * work.fh[right + j * p + i]
    return total


cdef inline void find_block_norms(Minque* work, const double* variance, double residual, double* norms,
                                  const Arena* arena) noexcept nogil:
    """The squared norms of the blocks of Z'RVRZ = residual M + MGM.

    That is the sparse residual N + NGN, taken a row at a time, less FH' + HF'.
    """
    cdef Py_ssize_t i, e, d, f, g, between, other, count, k = work.k, p = work.p
    cdef Lists lists = work.neighbours
    cdef double multiple, low_rank
    find_low_rank(work, variance, residual)
    fill(norms, (k + 1) * (k + 1), 0)
    memset(work.last_row, -1, work.first[k] * sizeof(int64_t))
    for i in range(work.first[k]):
        if interrupted(arena):
            return
        count = 0
        for e in range(lists.start[i], lists.start[i + 1]):
            between = lists.index[e]
            multiple = work.counts[e] * variance[work.component[between]] + (residual if between == i else 0)
            for d in range(lists.start[between], lists.start[between + 1]):
                other = lists.index[d]
                if work.last_row[other] != i:
                    work.last_row[other], work.row[other], work.met[count] = i, 0, other
                    count += 1
                work.row[other] += multiple * work.counts[d]
        for e in range(count):
            other = work.met[e]
            low_rank = dot(work.f + p * i, work.h + p * other, p) + dot(work.h + p * i, work.f + p * other, p)
            norms[work.component[i] * (k + 1) + work.component[other]] += work.row[other] * (
                work.row[other] - 2 * low_rank
            )
    for f in range(k):
        for g in range(k):
            norms[f * (k + 1) + g] += low_rank_norm(work, f, g)
