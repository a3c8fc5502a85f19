"""The derivative of the fixed effects' covariance C in each variance, which Satterthwaite's df need.

In a component's variance it is B'B for B = Z_i' V^-1 X C, and B is minus the penalty times that component's rows of
the equations' inverse, in the fixed effects' columns. So it costs a solve per coefficient.
"""

from common.arena cimport Arena, take_doubles
from common.runs cimport add_multiple, copy, fill
from linalg.dense cimport dot
from linalg.padded cimport multiply_each
from mixed.pattern cimport Pattern, n_effects
from mixed.solution cimport Solver, solve


cdef struct InverseColumns:
    double* unit     # the right side that picks one
    double* columns  # a vector over the effects for each fixed effect


cdef inline InverseColumns take_inverse_columns(Arena* arena, const Pattern* pattern) noexcept nogil:
    return InverseColumns(take_doubles(arena, pattern.length), take_doubles(arena, pattern.size.p * pattern.length))


cdef inline void find_cov_gradient(Solver* solver, InverseColumns work, const double* theta,
                                   double* gradient) noexcept nogil:
    """A p x p matrix for each component, and then the residual's. Scaling all the variances changes none."""
    cdef const Pattern* pattern = solver.eq.pattern
    cdef Py_ssize_t a, b, f, p = pattern.size.p, k = pattern.size.k, length = pattern.length
    cdef double* residual = gradient + k * p * p
    cdef double* own
    cdef const double* rows
    fill(work.unit, length, 0)
    for a in range(p):
        own = work.columns + a * length
        work.unit[pattern.first_fixed + a] = 1
        solve(solver, work.unit, own)
        work.unit[pattern.first_fixed + a] = 0
        copy(residual + a * p, own + pattern.first_fixed, p)
        multiply_each(own, own, solver.eq.penalty, length)
    for f in range(k):
        own, rows = gradient + f * p * p, work.columns + pattern.first[f]
        for a in range(p):
            for b in range(a + 1):
                own[a * p + b] = own[b * p + a] = dot(rows + a * length, rows + b * length, n_effects(pattern, f))
        add_multiple(residual, -theta[f], own, p * p)  # C is the sum of the variances times these derivatives
