"""The curvature of a generalised model in its spherical effects: H = I + A'WA, where the *loadings* A are Z L.

A grouped design has a small H for each level, and a level in each lane. Any other goes through the engine's stages,
with the loadings as components whose variances are 1.
"""

from libc.string cimport memset

from common.arena cimport Arena
from common.lanes cimport LANES, lane, lane_sum, lanes_cholesky, lanes_cholesky_solve, splat, take_lanes, vlog
from linalg.large cimport LargeRoutines
from mixed.cross_products cimport CrossProducts, lay_out_cross_products, reweight
from mixed.design cimport Design
from mixed.equations cimport Equations, clear_penalties, factor, lay_out_equations, log_determinant_of
from mixed.pattern cimport Pattern
from mixed.row_inverse cimport RowInverse, apply_to_rows, lay_out_row_inverse
from mixed.slots cimport MAX_COLUMNS, Slots
from mixed.solution cimport Solver, lay_out_solver, solve


cdef extern from *:
    # Of the inverse. Past it the weights are too far apart for the determinant to mean anything.
    const double LARGEST_ERROR "1e-2"


cdef struct Curvature:  # its parts point at one another, so it is never copied
    const Slots* slots
    lane* loadings
    lane* factors  # of a grouped design: each block's Cholesky factor
    # Of any other:
    Design design
    Pattern pattern
    CrossProducts products
    Equations eq
    Solver solver
    RowInverse inverse
    double ones[MAX_COLUMNS]


cdef inline void describe_components(Curvature* curvature, const Slots* slots) noexcept nogil:
    """As much of the engine's design as its analysis reads."""
    cdef Design* design = &curvature.design
    cdef Py_ssize_t c
    memset(design, 0, sizeof(Design))
    design.n, design.k, design.stride = slots.n, slots.k, slots.length * LANES
    for c in range(slots.k):
        design.random[c].n_levels, design.random[c].level = slots.random[c].n_levels, slots.random[c].level
        design.random[c].given, curvature.ones[c] = c, 1


cdef inline void lay_out_curvature(Arena* arena, Curvature* curvature, Slots* slots,
                                   const LargeRoutines* large) noexcept nogil:
    """Unless the design is grouped, this follows the analysis, and gives the effects their places."""
    cdef Py_ssize_t c
    curvature.slots, curvature.loadings = slots, take_lanes(arena, slots.k * slots.length)
    if slots.grouped:
        curvature.factors = take_lanes(arena, slots.n_blocks * slots.k * slots.k)
        return
    lay_out_cross_products(arena, &curvature.products, &curvature.design, &curvature.pattern)
    lay_out_equations(arena, &curvature.eq, &curvature.products)
    lay_out_solver(arena, &curvature.solver, &curvature.eq)
    curvature.inverse, curvature.eq.large = lay_out_row_inverse(arena, &curvature.pattern), large
    slots.n_effects = curvature.pattern.length
    for c in range(slots.k):
        slots.random[c].first = curvature.pattern.first[c]
        if curvature.loadings:
            curvature.design.random[c].value = <double*> (curvature.loadings + c * slots.length)


cdef inline bint factor_curvature(Curvature* curvature, lane* weight) noexcept nogil:
    """Under the present loadings. False if a pivot was lost."""
    cdef const Slots* slots = curvature.slots
    cdef Py_ssize_t block, a, b, i, k = slots.k, length = slots.length
    cdef const lane* loadings = curvature.loadings
    cdef lane* matrix
    cdef lane total, rank = splat(0)
    if not slots.grouped:
        curvature.design.weight = <double*> weight
        reweight(&curvature.products, curvature.eq.schur)
        clear_penalties(&curvature.eq)
        return factor(&curvature.eq, curvature.ones, False) and curvature.eq.error < LARGEST_ERROR
    for block in range(slots.n_blocks):
        matrix = curvature.factors + block * k * k
        for a in range(k):
            for b in range(a + 1):
                total = splat(a == b)
                for i in range(slots.block_start[block], slots.block_start[block + 1]):
                    total += weight[i] * loadings[a * length + i] * loadings[b * length + i]
                matrix[a * k + b] = total
        rank += lanes_cholesky(matrix, 1, 0) if k == 1 else lanes_cholesky(matrix, k, 0)
    return lane_sum(rank) == slots.n_effects


cdef inline void solve_curvature(Curvature* curvature, const double* right, double* out) noexcept nogil:
    cdef Py_ssize_t block, c, k = curvature.slots.k, n_blocks = curvature.slots.n_blocks
    cdef lane own[MAX_COLUMNS]
    if not curvature.slots.grouped:
        solve(&curvature.solver, right, out)
    elif k == 1:
        for block in range(n_blocks):
            (<lane*> out)[block] = (<const lane*> right)[block] * curvature.factors[block] * curvature.factors[block]
    else:
        for block in range(n_blocks):
            for c in range(k):
                own[c] = (<const lane*> right)[c * n_blocks + block]
            lanes_cholesky_solve(curvature.factors + block * k * k, k, own)
            for c in range(k):
                (<lane*> out)[c * n_blocks + block] = own[c]


cdef inline double log_curvature(const Curvature* curvature) noexcept nogil:
    """log |H|"""
    cdef Py_ssize_t block, c, k = curvature.slots.k
    cdef lane total = splat(0), product
    if not curvature.slots.grouped:
        return log_determinant_of(&curvature.eq, False)
    for block in range(curvature.slots.n_blocks):
        product = splat(1)
        for c in range(k):
            product *= curvature.factors[(block * k + c) * k + c]
        total += vlog(product)
    return -2 * lane_sum(total)


cdef inline void find_images(Curvature* curvature, lane* images) noexcept nogil:
    """For each row, H^-1 times its loadings, on its own effects: k columns."""
    cdef const Slots* slots = curvature.slots
    cdef Py_ssize_t block, c, i, k = slots.k, length = slots.length
    cdef const lane* own_factor
    cdef lane own[MAX_COLUMNS]
    cdef lane inverse
    if not slots.grouped:
        apply_to_rows(&curvature.eq, curvature.inverse, <double*> images)
        return
    for block in range(slots.n_blocks):
        own_factor = curvature.factors + block * k * k
        if k == 1:
            inverse = own_factor[0] * own_factor[0]
            for i in range(slots.block_start[block], slots.block_start[block + 1]):
                images[i] = inverse * curvature.loadings[i]
            continue
        for i in range(slots.block_start[block], slots.block_start[block + 1]):
            for c in range(k):
                own[c] = curvature.loadings[c * length + i]
            lanes_cholesky_solve(own_factor, k, own)
            for c in range(k):
                images[c * length + i] = own[c]
