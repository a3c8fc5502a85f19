"""Stage 4, `solve`: the effects, from factored equations.

A response enters only through its cross-products, unless the equations are so ill-conditioned that the solution
must be refined against the rows.
"""

from libc.math cimport fabs

from common.arena cimport Arena, take_doubles
from common.lanes cimport LANES, lane
from common.runs cimport copy, fill
from linalg.dense cimport dot
from linalg.padded cimport combine_rows, multiply_each, padded, padded_add
from mixed.coupling cimport subtract_from_absorbed, sum_to_retained
from mixed.cross_products cimport cross_rows
from mixed.design cimport Design, fixed_column, subtract_effects, weighted_dot
from mixed.equations cimport Equations, subtract_column
from mixed.pattern cimport Pattern


cdef extern from *:
    # Refinement ends with a round that takes less than this share off the sum of squares.
    const double REFINED "1e-12"

cdef enum:
    MOST_REFINEMENTS = 8  # each gains three digits or more in equations that are accepted at all


cdef struct Response:
    double* y         # by row, padded with zeros
    double* products  # [Z X]'Wy
    double squares    # y'Wy
    double rounding   # a sum of squares this small is zero


cdef struct Solver:
    const Equations* eq
    double* reduced     # the right side, as elimination leaves it
    double* residual    # by row
    double* shortfall   # what a solution leaves of the right side,
    double* correction  # and the solution for that


cdef inline void lay_out_solver(Arena* arena, Solver* solver, const Equations* eq) noexcept nogil:
    cdef Py_ssize_t length = eq.pattern.length
    solver.eq, solver.reduced = eq, take_doubles(arena, length)
    solver.shortfall, solver.correction = take_doubles(arena, length), take_doubles(arena, length)
    solver.residual = take_doubles(arena, padded(eq.pattern.size.n))


cdef inline void solve(Solver* solver, const double* right, double* out) noexcept nogil:
    cdef const Equations* eq = solver.eq
    cdef const Pattern* pattern = eq.pattern
    cdef Py_ssize_t i, e, dense = pattern.n_sparse, absorbed = pattern.first_absorbed
    cdef Py_ssize_t n_absorbed = pattern.length - absorbed
    cdef double* reduced = solver.reduced
    multiply_each(reduced + absorbed, eq.inverse_pivot + absorbed, right + absorbed, n_absorbed)
    sum_to_retained(&eq.products.coupling, reduced + absorbed, reduced)
    for i in range(padded(pattern.size.retained) // LANES):
        (<lane*> reduced)[i] = (<const lane*> right)[i] - (<lane*> reduced)[i]
    for i in range(pattern.n_sparse):
        subtract_column(eq, i, eq.inverse_pivot[i] * reduced[i], reduced)
    fill(out + dense, absorbed - dense, 0)
    combine_rows(out + dense, eq.inverse + pattern.square, reduced + dense, pattern.size.dense, pattern.side)
    for i in range(pattern.n_sparse - 1, -1, -1):
        for e in range(pattern.columns.start[i] + 1, pattern.columns.start[i + 1]):
            reduced[i] -= eq.schur[e] * out[pattern.columns.index[e]]
        out[i] = eq.inverse_pivot[i] * reduced[i]
    copy(out + absorbed, right + absorbed, n_absorbed)
    subtract_from_absorbed(&eq.products.coupling, out, out + absorbed)
    multiply_each(out + absorbed, out + absorbed, eq.inverse_pivot + absorbed, n_absorbed)


cdef inline double solve_effects(Solver* solver, const Response* response, double* effects,
                                 bint refine) noexcept nogil:
    """Returns the penalised sum of squares, y'Py."""
    cdef Py_ssize_t _, length = solver.eq.pattern.length
    cdef double squares = 0
    solve(solver, response.products, effects)
    if not refine:
        return response.squares - dot(response.products, effects, length)
    for _ in range(MOST_REFINEMENTS):
        squares = find_shortfall(solver, response.y, effects)
        solve(solver, solver.shortfall, solver.correction)
        padded_add(effects, 1, solver.correction, length)
        if fabs(dot(solver.shortfall, solver.correction, length)) <= REFINED * squares:
            break
    return squares


cdef inline double find_shortfall(Solver* solver, const double* y, const double* effects) noexcept nogil:
    """From the rows. Returns the effects' penalised sum of squares."""
    cdef const Equations* eq = solver.eq
    cdef const Design* design = eq.products.design
    cdef Py_ssize_t i, n = padded(design.n)
    cdef double penalised = 0
    copy(solver.residual, y, n)
    for i in range(design.p):
        padded_add(solver.residual, -effects[eq.pattern.first_fixed + i], fixed_column(design, i), n)
    for i in range(design.k):
        subtract_effects(design, i, effects + eq.pattern.first[i], solver.residual)
    cross_rows(eq.products, solver.residual, solver.shortfall)
    for i in range(eq.pattern.length):
        solver.shortfall[i] -= eq.penalty[i] * effects[i]
        penalised += eq.penalty[i] * effects[i] * effects[i]
    return weighted_dot(design, solver.residual, solver.residual) + penalised
