"""Each subject's block H of the whitened hat matrix, and what the small-sample corrections make of it.

The coefficients are taken in coordinates where the information is the identity. A subject with the whitened rows Z
then has H = Z Z', and its own share of the information is Z'Z. The two have the same eigenvalues, and
Z' f(Z Z') = f(Z'Z) Z', so a panel works with whichever is smaller: it is held `by_rows` or by coefficients.
"""

from libc.math cimport sqrt

from common.arena cimport Arena, take_doubles
from common.lanes cimport (
    LANES, any_lane, fill_lanes, first_lanes, get_lane, holds, lane, lane_max, lanes_cholesky, lanes_dot, less, mask,
    set_lane, splat, take_lanes, where,
)
from common.runs cimport fill
from gee.slots cimport TILE
from gee.tiles cimport Tile, flush_tile
from linalg.dense cimport symmetric_eigen
from linalg.products cimport add_products, multiply_lanes, multiply_symmetric


cdef extern from *:
    const double LEAST_FREEDOM "1e-9"  # 1 - leverage; with less, a subject fits itself exactly in that direction
    const double HEAVY "0.9999"        # a greater leverage would be slow to iterate on, and is taken by its eigenvalues
    const double LAST_ERROR "3e-8"     # the squared error from which one more cubic step leaves 2e-12
    const double LINEAR_ERROR "2e-6"   # the error from which a step without the square does as well

cdef enum:
    MOST_ROOT_STEPS = 20  # each multiplies 1 - leverage by 3.5 or more, so 12 serve up to HEAVY


cdef struct Leverage:
    Py_ssize_t p, size     # H is size x size
    bint by_rows
    Tile subject           # IN: a panel's whitened rows
    Py_ssize_t capacity    # of that tile
    lane* whitener         # IN, p x p: L^-1, for the factor L of the information...
    lane* whitener_t       # ...and its transpose
    lane* columns          # p x size: Z' by rows, else Z'Z
    lane* rows             # Z, if by rows and df are wanted
    lane* half             # on the way to `columns`
    lane* residual         # the residuals by rows, else the score
    lane* root             # (I - H)^-1/2, and 0 where a leverage is 1
    lane* error            # I - (I - H) root^2, which starts as H
    lane* square
    lane* cube
    lane* series           # a polynomial in `error`
    lane* next_root
    lane* corrected        # `root` times the residual
    double* matrix         # one subject's H, and its eigenvalues and vectors
    double* values
    double* vectors
    double* direction


cdef struct Satterthwaite:  # Bell and McCaffrey's sums for k contrasts
    Py_ssize_t k
    lane* contrasts        # IN, p x k
    lane* loadings         # size x k: Z times the contrasts, if by rows
    lane* corrected        # size x k: `root` times those
    lane* shared           # k x p: the part w of a subject's influence that all the residuals share
    lane* tiles            # for each contrast, the w of up to TILE panels
    Py_ssize_t filled
    lane* variance         # the sum of the subjects' variances
    lane* squares          # the sum of their squares, less that of (w'w)^2
    lane* products         # for each contrast, the lower triangle of the sum of w w', once flushed


cdef inline void lay_out_leverage(Arena* arena, Py_ssize_t p, Py_ssize_t longest, Leverage* h) noexcept nogil:
    cdef Py_ssize_t size = min(p, longest), q = p + 1
    h.capacity = max(<Py_ssize_t> TILE, size)
    h.subject.rows = h.subject.weighted = take_lanes(arena, h.capacity * q)
    h.subject.products = take_lanes(arena, (size + 1) * (size + 1))  # a fit may use fewer than p columns
    h.whitener, h.whitener_t = take_lanes(arena, p * p), take_lanes(arena, p * p)
    h.columns, h.rows, h.half = take_lanes(arena, p * size), take_lanes(arena, p * size), take_lanes(arena, p * size)
    h.residual, h.corrected = take_lanes(arena, size), take_lanes(arena, size)
    h.root, h.next_root = take_lanes(arena, size * size), take_lanes(arena, size * size)
    h.error, h.series = take_lanes(arena, size * size), take_lanes(arena, size * size)
    h.square, h.cube = take_lanes(arena, size * size), take_lanes(arena, size * size)
    h.matrix, h.vectors = take_doubles(arena, size * size), take_doubles(arena, size * size)
    h.values, h.direction = take_doubles(arena, size), take_doubles(arena, p)


cdef inline void lay_out_satterthwaite(Arena* arena, Py_ssize_t p, Py_ssize_t k, Satterthwaite* t) noexcept nogil:
    t.contrasts, t.loadings = take_lanes(arena, p * k), take_lanes(arena, p * k)
    t.corrected, t.shared = take_lanes(arena, p * k), take_lanes(arena, p * k)
    t.variance, t.squares = take_lanes(arena, k), take_lanes(arena, k)
    t.tiles, t.products = take_lanes(arena, k * TILE * p), take_lanes(arena, k * p * p)


cdef inline void open_leverage(Leverage* h, const double* whitener, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i, j
    h.p = p
    for i in range(p):
        for j in range(p):
            h.whitener[i * p + j] = h.whitener_t[j * p + i] = splat(whitener[i * p + j])


cdef inline void open_panel(Leverage* h, Py_ssize_t length) noexcept nogil:
    """Ready `subject` for a panel's rows."""
    cdef Py_ssize_t q = h.p + 1
    h.by_rows, h.size = length < h.p, min(length, h.p)
    h.subject.width, h.subject.filled = q, 0
    if not h.by_rows:
        fill_lanes(h.subject.products, q * q, 0)


cdef inline void form_hat(Leverage* h) noexcept nogil:
    """From the rows in `subject` to `columns`, `residual`, and H in `error`."""
    cdef Py_ssize_t i, j, p = h.p, q = p + 1, n = h.size
    cdef const lane* rows = h.subject.rows
    cdef const lane* products = h.subject.products
    cdef lane* half = h.half
    if h.by_rows:
        for i in range(n):
            h.residual[i] = rows[i * q + p]
            for j in range(p):
                half[j * n + i] = rows[i * q + j]
        multiply_lanes(h.columns, h.whitener_t, half, p, p, n)
        multiply_symmetric(h.error, h.columns, h.columns, p, n)
        return
    flush_tile(&h.subject)
    for i in range(p):
        h.residual[i] = lanes_dot(h.whitener + i * p, products + p * q, i + 1)
        for j in range(i + 1):
            h.columns[i * p + j] = h.columns[j * p + i] = products[i * q + j]
    multiply_lanes(half, h.columns, h.whitener_t, p, p, p)
    multiply_symmetric(h.error, h.whitener_t, half, p, p)
    for i in range(p * p):
        h.columns[i] = h.error[i]


cdef inline lane trace_of(const lane* matrix, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane trace = splat(0)
    for i in range(n):
        trace += matrix[i * n + i]
    return trace


cdef inline mask find_heavy(Leverage* h) noexcept nogil:
    """The subjects with a leverage above HEAVY."""
    cdef Py_ssize_t i, n = h.size
    if not any_lane(less(splat(HEAVY), trace_of(h.error, n))):
        return first_lanes(0)
    for i in range(n * n):
        h.series[i] = 0.0 - h.error[i]
    for i in range(n):
        h.series[i * n + i] += HEAVY
    return less(lanes_cholesky(h.series, n, 0), splat(n))


cdef inline void iterate_root(Leverage* h, mask heavy) noexcept nogil:
    """The cubic Newton-Schulz iteration, for the subjects that are not heavy."""
    cdef Py_ssize_t step, i, n = h.size
    cdef lane* error = h.error
    cdef lane* square = h.square
    cdef lane* series = h.series
    cdef bint small
    for i in range(n * n if any_lane(heavy) else 0):
        error[i] = where(heavy, splat(0), error[i])
    for step in range(MOST_ROOT_STEPS):
        small = step > 0 and not lane_max(trace_of(error, n)) > LINEAR_ERROR
        if not small:
            multiply_symmetric(square, error, error, n, n)
        if step == 0:
            fill_series(h.root, error, square, n, 1, 0.5, 0.375)
        else:
            fill_series(series, error, square, n, 1, 0.5, 0 if small else 0.375)
            multiply_symmetric(h.next_root, h.root, series, n, n)
            h.root, h.next_root = h.next_root, h.root
        if small or not lane_max(trace_of(square, n)) > LAST_ERROR:
            break
        multiply_symmetric(h.cube, square, error, n, n)
        fill_series(series, error, square, n, 0.625, 0.234375, 0.140625)  # 1 - (1 - e)(1 + e/2 + 3e^2/8)^2, over e^3
        multiply_symmetric(error, h.cube, series, n, n)


cdef inline void fill_series(lane* out, const lane* matrix, const lane* square, Py_ssize_t n, double constant,
                             double linear, double quadratic) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n * n):
        out[i] = linear * matrix[i] + quadratic * square[i]
    for i in range(n):
        out[i * n + i] += constant


cdef inline Py_ssize_t resolve_heavy(Leverage* h, mask heavy, double* lone) noexcept nogil:
    """Set `root` for the heavy subjects. Their directions of leverage 1 are added to the projector `lone`, and counted.

    The leverages add up to p, so few subjects come here.
    """
    cdef Py_ssize_t subject, e, i, j, p = h.p, n = h.size, count = 0
    cdef const double* vector
    cdef double freedom
    if not any_lane(heavy):
        return 0
    if h.by_rows:
        multiply_symmetric(h.error, h.columns, h.columns, p, n)
    for subject in range(LANES):
        if not holds(heavy, subject):
            continue
        for i in range(n * n):
            h.matrix[i] = get_lane(h.error[i] if h.by_rows else h.columns[i], subject)
        symmetric_eigen(h.matrix, n, h.values, h.vectors)
        for i in range(n * n):
            set_lane(h.root + i, subject, 0)
        for e in range(n):
            vector, freedom = h.vectors + e * n, 1 - h.values[e]
            if freedom <= LEAST_FREEDOM:
                add_direction(h, subject, vector, lone)
                count += 1
                continue
            for i in range(n):
                for j in range(n):
                    set_lane(h.root + i * n + j, subject,
                             get_lane(h.root[i * n + j], subject) + vector[i] * vector[j] / sqrt(freedom))
    return count


cdef inline void add_direction(const Leverage* h, Py_ssize_t subject, const double* vector,
                               double* projector) noexcept nogil:
    """An eigenvector of leverage 1, whose product with `columns` has length 1."""
    cdef Py_ssize_t i, j, p = h.p
    fill(h.direction, p, 0)
    for i in range(p):
        for j in range(h.size):
            h.direction[i] += get_lane(h.columns[i * h.size + j], subject) * vector[j]
        for j in range(i + 1):
            projector[i * p + j] += h.direction[i] * h.direction[j]


cdef inline void correct_influence(Leverage* h, Py_ssize_t n_roots, lane* influence) noexcept nogil:
    """Each subject's influence on the coefficients, once its residuals are multiplied `n_roots` times by `root`."""
    cdef Py_ssize_t _, i, n = h.size
    for _ in range(n_roots):
        for i in range(n):
            h.corrected[i] = lanes_dot(h.root + i * n, h.residual, n)
        h.residual, h.corrected = h.corrected, h.residual
    for i in range(h.p):
        influence[i] = lanes_dot(h.columns + i * n, h.residual, n) if h.by_rows else h.residual[i]


cdef inline void open_satterthwaite(Satterthwaite* t, const double* contrasts, Py_ssize_t p,
                                    Py_ssize_t k) noexcept nogil:
    """`contrasts` has a row for each."""
    cdef Py_ssize_t c, j
    t.k, t.filled = k, 0
    for c in range(k):
        for j in range(p):
            t.contrasts[j * k + c] = splat(contrasts[c * p + j])
    fill_lanes(t.variance, k, 0)
    fill_lanes(t.squares, k, 0)
    fill_lanes(t.products, k * p * p, 0)


cdef inline void add_satterthwaite(Satterthwaite* sums, const Leverage* h) noexcept nogil:
    """Add a panel.

    If the model holds, the subjects' corrected influences on a contrast have a covariance G, with -w_i'w_j off its
    diagonal. The df are trace(G)^2 / trace(G^2).
    """
    cdef Satterthwaite t = sums[0]
    cdef Py_ssize_t c, i, j, p = h.p, n = h.size, k = t.k
    cdef lane* tile
    cdef lane own, common, w
    if h.by_rows:
        multiply_lanes(t.loadings, h.columns, t.contrasts, p, n, k)
        for i in range(n):
            for j in range(p):
                h.rows[i * p + j] = h.columns[j * n + i]
    multiply_lanes(t.corrected, h.root, t.loadings if h.by_rows else t.contrasts, n, n, k)
    multiply_lanes(t.shared, t.corrected, h.rows if h.by_rows else h.columns, n, k, p)
    for c in range(k):
        own = common = splat(0)
        tile = t.tiles + (c * TILE + t.filled) * p
        for j in range(p):
            tile[j] = w = t.shared[c * p + j]
            common += w * w
        for i in range(n):
            own += t.corrected[i * k + c] * (t.corrected[i * k + c] if h.by_rows else tile[i])
        own -= common
        t.variance[c] += own
        t.squares[c] += (own - common) * (own + common)
    sums.filled += 1
    if sums.filled == TILE:
        flush_satterthwaite(sums, p)


cdef inline void flush_satterthwaite(Satterthwaite* t, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(t.k):
        add_products(t.products + c * p * p, t.tiles + c * TILE * p, t.tiles + c * TILE * p, t.filled, p)
    t.filled = 0
