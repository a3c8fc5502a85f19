"""The sandwich, its small-sample corrections and df, and the directions that rest on single subjects."""

from libc.math cimport INFINITY, NAN

from common.arena cimport Arena, take_doubles
from common.lanes cimport lane_sum, mask
from common.runs cimport add_multiple, fill, scale
from gee.leverage cimport (
    LEAST_FREEDOM, Leverage, Satterthwaite, add_satterthwaite, correct_influence, find_heavy, flush_satterthwaite,
    form_hat, iterate_root, open_leverage, open_satterthwaite, resolve_heavy,
)
from gee.sums cimport Products
from gee.tiles cimport Tile, add_tile, clear_tile, next_row
from linalg.dense cimport cholesky, cholesky_invert, dot, solve_lower
from linalg.products cimport add_lower
from linalg.symmetric cimport solve_both_sides, symmetric_copy


cdef extern from *:
    # A meat with less than this share of its trace in some direction has its subjects' leverages looked at. The
    # share of a lone direction is about LEAST_FREEDOM at most; a larger one only costs a pass now and then.
    const double THIN_MEAT "1e-7"


cdef struct Sandwich:
    Py_ssize_t n
    double* bread    # the inverse information
    double* meat
    double* half     # their product
    double* robust


cdef struct Corrections:
    Py_ssize_t p
    const double* factor     # of the information
    double* whitener         # its inverse
    double* thinned          # the meat, less what a lone direction may hold
    Py_ssize_t n_roots       # of (I - H)^-1/2 on the residuals; at 0 the pass gives no covariance
    Py_ssize_t n_contrasts
    double* contrasts        # a row each, times `whitener`
    double* sums


cdef struct CorrectionSums:  # where the information is the identity; the matrices are lower triangles
    double* n_lone
    double* lone        # the projector on the directions in which one subject has all the information
    double* cov
    double* variance    # these three are those of `Satterthwaite`
    double* squares
    double* products


cdef inline void lay_out_sandwich(Arena* arena, Py_ssize_t n, Sandwich* s) noexcept nogil:
    s.bread, s.meat = take_doubles(arena, n * n), take_doubles(arena, n * n)
    s.half, s.robust = take_doubles(arena, n * n), take_doubles(arena, n * n)


cdef inline void close_sandwich(Sandwich* s, Py_ssize_t n, const double* meat, Py_ssize_t stride) noexcept nogil:
    """`bread` comes in as the factor of the information, and `meat` as a lower triangle."""
    cdef Py_ssize_t i, j
    s.n = n
    cholesky_invert(s.bread, n)
    symmetric_copy(s.meat, meat, n, stride)
    for i in range(n):
        for j in range(n):
            s.half[i * n + j] = dot(s.bread + i * n, s.meat + j * n, n)
    for i in range(n):
        for j in range(i + 1):
            s.robust[i * n + j] = s.robust[j * n + i] = dot(s.half + i * n, s.bread + j * n, n)


cdef inline Py_ssize_t correction_sums(Py_ssize_t p, Py_ssize_t n_contrasts) noexcept nogil:
    return 1 + 2 * p * p + n_contrasts * (2 + p * p)


cdef inline CorrectionSums corrections_at(double* run, Py_ssize_t p, Py_ssize_t n_contrasts) noexcept nogil:
    cdef double* variance = run + 1 + 2 * p * p
    return CorrectionSums(run, run + 1, run + 1 + p * p, variance, variance + n_contrasts, variance + 2 * n_contrasts)


cdef inline void lay_out_corrections(Arena* arena, Py_ssize_t p, Py_ssize_t n_contrasts, Corrections* c) noexcept nogil:
    c.whitener, c.thinned = take_doubles(arena, p * p), take_doubles(arena, p * p)
    c.contrasts, c.sums = take_doubles(arena, n_contrasts * p), take_doubles(arena, correction_sums(p, n_contrasts))


cdef inline bint may_have_lone(const Corrections* c, const Sandwich* s, Products sums, double pearson,
                               double unsolved) noexcept nogil:
    """Whether the meat is singular, as it is where one subject has all the information: no other has a score there,
    and the equations hold its own at zero. `unsolved` bounds the square of what they and rounding have left.
    """
    cdef Py_ssize_t i, j, p = s.n
    cdef double least = unsolved + THIN_MEAT * max(dot(s.bread, s.meat, p * p), pearson)
    for i in range(p):
        for j in range(i + 1):
            c.thinned[i * p + j] = s.meat[i * p + j] - least * sums.information[i * sums.stride + j]
    return cholesky(c.thinned, p, 0) < p


cdef inline void open_corrections(Corrections* c, const double* factor, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double* row
    c.factor, c.p = factor, p
    fill(c.whitener, p * p, 0)
    for i in range(p):
        row = c.whitener + i * p
        row[i] = 1
        for j in range(i):
            add_multiple(row, -factor[i * p + j], c.whitener + j * p, j + 1)
        scale(row, i + 1, factor[i * p + i])


cdef inline CorrectionSums ask_corrections(Corrections* c, Py_ssize_t n_roots, Py_ssize_t n_contrasts) noexcept nogil:
    """Before a pass. The first `n_contrasts` rows of `contrasts` come in on the coefficients in the slots."""
    cdef Py_ssize_t i
    c.n_roots, c.n_contrasts = n_roots, n_contrasts
    for i in range(n_contrasts):
        solve_lower(c.factor, c.p, c.contrasts + i * c.p)
    return corrections_at(c.sums, c.p, n_contrasts)


cdef inline void begin_corrections(const Corrections* c, Leverage* h, Satterthwaite* t,
                                   Tile* influences) noexcept nogil:
    clear_tile(influences, c.p)
    open_leverage(h, c.whitener, c.p)
    open_satterthwaite(t, c.contrasts, c.p, c.n_contrasts)


cdef inline void correct_panel(const Corrections* c, Leverage* h, Satterthwaite* t, Tile* influences,
                               CorrectionSums sums) noexcept nogil:
    """`h.subject` holds its whitened rows."""
    form_hat(h)
    cdef mask heavy = find_heavy(h)
    if c.n_roots or c.n_contrasts:
        iterate_root(h, heavy)
    sums.n_lone[0] += resolve_heavy(h, heavy, sums.lone)
    if c.n_roots:
        correct_influence(h, c.n_roots, influences.rows + next_row(influences))
    if c.n_contrasts:
        add_satterthwaite(t, h)


cdef inline void end_corrections(const Corrections* c, Satterthwaite* t, Tile* influences,
                                 CorrectionSums sums) noexcept nogil:
    cdef Py_ssize_t i
    add_tile(sums.cov, influences)
    flush_satterthwaite(t, c.p)
    for i in range(c.n_contrasts):
        sums.variance[i], sums.squares[i] = lane_sum(t.variance[i]), lane_sum(t.squares[i])
        add_lower(sums.products + i * c.p * c.p, t.products + i * c.p * c.p, c.p)


cdef inline void unwhiten(const Corrections* c, const double* lower, double* cov) noexcept nogil:
    """A matrix of `CorrectionSums`, as a covariance of the coefficients in the slots."""
    cdef Py_ssize_t p = c.p
    symmetric_copy(cov, lower, p, p)
    solve_both_sides(c.factor, p, cov, p, True)


cdef inline void split_bread(const Corrections* c, CorrectionSums sums, double* lone, double* rest) noexcept nogil:
    """The inverse information, as the part that rests on single subjects and the rest."""
    cdef Py_ssize_t i, p = c.p
    for i in range(p * p):
        rest[i] = (i % (p + 1) == 0) - sums.lone[i]
    unwhiten(c, sums.lone, lone)
    unwhiten(c, rest, rest)


cdef inline double contrast_df(const Corrections* c, CorrectionSums sums, Py_ssize_t number) noexcept nogil:
    """Infinite for a contrast that nothing estimates, and NaN for one that rests on single subjects alone."""
    cdef Py_ssize_t i, p = c.p
    cdef const double* row = sums.products + number * p * p
    cdef double length = dot(c.contrasts + number * p, c.contrasts + number * p, p)
    cdef double variance = sums.variance[number], squares = sums.squares[number]
    if length == 0:
        return INFINITY
    if not variance > LEAST_FREEDOM * length:
        return NAN
    for i in range(p):
        squares += 2 * dot(row, row, i) + row[i] * row[i]
        row += p
    # The sum cancels where a leverage is all but 1. That subject then carries the variance, which so has one df.
    return variance * variance / squares if 0 < squares < variance * variance else 1
