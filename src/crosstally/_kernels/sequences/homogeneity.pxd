"""G2 for equal transition probabilities in the parts of an episode. A lane holds one episode."""

from libc.stdint cimport uint8_t

from common.arena cimport Arena
from common.counts cimport is_count
from common.lanes cimport fill_lanes, lane, less, mask, recip, splat, take_lanes, vlog, where


cdef struct Antecedent:  # what follows it: a table of parts by consequents
    Py_ssize_t n_parts, n_consequents
    lane* counts
    lane* by_part
    lane* by_consequent


cdef struct Sums:  # over the antecedents so far
    lane g2, df, total
    mask valid, fitted_zero


cdef inline Antecedent lay_out_antecedent(Arena* arena, Py_ssize_t parts, Py_ssize_t consequents) noexcept nogil:
    return Antecedent(parts, consequents, take_lanes(arena, parts * consequents), take_lanes(arena, parts),
                      take_lanes(arena, consequents))


cdef inline void add_antecedent(Sums* sums, const Antecedent* table, const uint8_t* excluded) noexcept nogil:
    """Add the test of independence in its table."""
    cdef Py_ssize_t part, j, included = 0, parts = table.n_parts, c = table.n_consequents
    cdef lane* x = table.counts
    cdef lane* by_part = table.by_part
    cdef lane* by_consequent = table.by_consequent
    cdef lane zero = splat(0), total = zero, n_parts = zero, n_consequents = zero, count
    fill_lanes(by_part, parts, 0)
    fill_lanes(by_consequent, c, 0)
    for part in range(parts):
        for j in range(c):
            sums.valid &= is_count(x[part * c + j])
            if excluded[j]:
                x[part * c + j] = zero
            by_part[part] += x[part * c + j]
            by_consequent[j] += x[part * c + j]
        total += by_part[part]
        n_parts += where(less(zero, by_part[part]), splat(1), zero)
    for j in range(c):
        included += not excluded[j]
        n_consequents += where(less(zero, by_consequent[j]), splat(1), zero)
        by_consequent[j] = total / by_consequent[j]
    for part in range(parts):
        by_part[part] = recip(by_part[part])
        for j in range(c):
            count = x[part * c + j]
            sums.g2 += where(less(zero, count), 2.0 * count * vlog(count * by_part[part] * by_consequent[j]), zero)
    sums.df += where(less(zero, total), (n_parts - 1.0) * (n_consequents - 1.0), zero)
    sums.total += total
    sums.fitted_zero |= less(n_parts * n_consequents, splat(parts * included))
