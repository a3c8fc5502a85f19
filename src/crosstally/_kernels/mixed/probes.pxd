"""Whether a generalised model's variances and covariances can be told apart, from X and from one another.

Their covariance patterns, with X projected out, must be independent. No pattern is formed: each is applied to a random
vector. Every such probe removes a dimension from the combinations that seem to vanish, if any is not truly zero.
"""

from common.lanes cimport LANES, fill_lanes, lane
from common.random cimport Random, random_stream, uniform
from common.runs cimport copy, fill
from linalg.dense cimport cholesky
from mixed.laplace cimport Laplace
from mixed.slots cimport Slots, SlotTerm, add_by_levels, add_effects, combine_columns, dot_slots


cdef extern from *:
    # The square of a pattern's image below which X spans it. The columns and the probe have entries of about 1.
    const double SPANNED_IMAGE "1e-12"
    # The least relative pivot of the images' Gram matrix.
    const double IMAGE_PIVOT_TOL "1e-12"


cdef inline void project_out_fixed(const Slots* slots, lane* values) noexcept nogil:
    cdef Py_ssize_t j
    cdef double share
    for j in range(slots.p):
        share = -dot_slots(slots, slots.x + j * slots.length, values) / slots.n
        combine_columns(slots, values, slots.x + j * slots.length, 1, &share, values)


cdef inline void apply_patterns(Laplace* laplace, const lane* probe) noexcept nogil:
    """Into the directions: for entry (a, b) of a term, Z_a Z_b' + Z_b Z_a' times the probe."""
    cdef const Slots* slots = laplace.slots
    cdef Py_ssize_t t, a, b, length = slots.length
    cdef double* totals = laplace.by_mode
    cdef lane* image = laplace.directions
    cdef SlotTerm term
    fill(totals, slots.n_effects, 0)
    for a in range(slots.k):
        add_by_levels(slots, a, slots.z + a * length, probe, totals)
    for t in range(slots.n_terms):
        term = slots.term[t]
        for b in range(term.column, term.column + term.width):
            for a in range(b, term.column + term.width):
                fill_lanes(image, length, 0)
                add_effects(slots, a, totals, slots.z + b * length, image)
                add_effects(slots, b, totals, slots.z + a * length, image)
                project_out_fixed(slots, image)
                image += length


cdef inline Py_ssize_t find_confounded(Laplace* laplace, double* gram, double* factor) noexcept nogil:
    """The first column of Z with a variance or covariance that X and the others account for, or -1.

    `gram` and `factor` are scratch, each a square over the parameters.
    """
    cdef const Slots* slots = laplace.slots
    cdef Py_ssize_t _, a, b, i, length = slots.length, n = laplace.roots.start[slots.k] - slots.p
    cdef const lane* images = laplace.directions
    cdef double* probe = <double*> laplace.by_eta
    cdef Random stream = random_stream(0, 0)
    fill(gram, n * n, 0)
    for _ in range(n + 1 if n else 0):
        for i in range(length * LANES):
            probe[i] = (<const double*> slots.present)[i] * (uniform(&stream) - 0.5)
        project_out_fixed(slots, <lane*> probe)
        apply_patterns(laplace, <lane*> probe)
        for a in range(n):
            for b in range(a + 1):
                gram[a * n + b] += dot_slots(slots, images + a * length, images + b * length)
        copy(factor, gram, n * n)
        for a in range(n):
            factor[a * (n + 1)] *= gram[a * (n + 1)] > SPANNED_IMAGE
        if cholesky(factor, n, IMAGE_PIVOT_TOL) == n:
            return -1
    for b in range(slots.k):
        for a in range(laplace.roots.start[b] - slots.p, laplace.roots.start[b + 1] - slots.p):
            if not factor[a * (n + 1)]:
                return b
    return -1
