"""A primal-dual Newton step for the cells of a table whose margins follow a log-linear model.

Each disagreement of each margin has a Lagrange multiplier. A cell's dual slack is 1 plus the multipliers of its margin
cells, and at the maximum mean * slack = count. An empty cell thus has a mean of 0 or a slack of 0. It is given a small
count, the barrier. Everything is in shares of the total.
"""

from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from common.arena cimport Arena, take_doubles, take_indices, take_int32s
from common.runs cimport add_multiple, fill, scale, sum_of
from linalg.dense cimport cholesky, dot, solve_lower, solve_upper
from linalg.update cimport cholesky_update
from optim.newton cimport Newton, Quadratic, SaddleRule, eigen_step, lay_out_newton, newton_step


cdef extern from *:
    const double RIDGE "1e-13"  # relative; keeps pivots positive where the multipliers are not unique
    const double FLAT_CURVATURE "1e-11"  # a hundred ridges, and...
    const double NEGATIVE_CURVATURE "1e-9"  # ...ten thousand: see SaddleRule
    const double SADDLE_ESCAPE "0.05"  # in a log: clear of the saddle, and within reach of the quadratic
    const double LONGEST_LOG_STEP "1.0"  # the margins are exponentials, which their tangents follow no further
    const double TO_BOUNDARY "0.99"  # the share of the way to 0 that a step may take a mean or a slack


cdef struct Cells:  # those of the table that may be positive
    Py_ssize_t n, n_occasions
    double barrier
    double heavy          # a weight, mean / slack, that would drown the lightest cells in a sum
    int64_t* place        # in the table
    int32_t* multipliers  # cells x occasions; an agreement has the spare one after the last, which stays 0
    double* count
    double* mean
    double* slack
    double* mean_step     # relative
    double* slack_step


cdef struct Constraints:  # that the cells add up to the model's margins
    Py_ssize_t n, n_parameters
    double* margin        # the model's value
    double* design        # parameters x constraints: the derivative of its log
    double* multiplier


cdef struct System:  # Newton's equations, with the cells eliminated and then the multipliers
    double* cross_products   # of the constraints, the spare one included
    double* factor           # their Cholesky factor, without it
    double* heavy_row        # a cell that is added to the factor
    double* residual         # the cells' sums less the model's margins, over that factor
    double* jacobian         # parameters x constraints, over that factor
    double* weighted         # a row of the design, times the margins and their multipliers
    double* score            # of the parameters
    double* information
    double* sizes            # of the terms on its diagonal
    double* units            # of the parameters, in which those are 1
    double* multiplier_step
    double* log_margin_step
    Newton newton
    bint concave             # the last step met no upward curvature


cdef inline Cells lay_out_cells(Arena* arena, Py_ssize_t n, Py_ssize_t n_occasions) noexcept nogil:
    cdef Cells cells
    cells.n, cells.n_occasions, cells.barrier, cells.heavy = 0, n_occasions, 0, INFINITY
    cells.place, cells.multipliers = take_indices(arena, n), take_int32s(arena, n * n_occasions)
    cells.count, cells.mean, cells.slack = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    cells.mean_step, cells.slack_step = take_doubles(arena, n), take_doubles(arena, n)
    return cells


cdef inline Constraints lay_out_constraints(Arena* arena, Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    return Constraints(0, 0, take_doubles(arena, n), take_doubles(arena, p * n), take_doubles(arena, n))


cdef inline System lay_out_system(Arena* arena, Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    cdef System system
    system.cross_products, system.factor = take_doubles(arena, (n + 1) * (n + 1)), take_doubles(arena, n * n)
    system.heavy_row = take_doubles(arena, n + 1)
    system.residual, system.multiplier_step = take_doubles(arena, n + 1), take_doubles(arena, n + 1)
    system.jacobian, system.weighted = take_doubles(arena, p * n), take_doubles(arena, n)
    system.score, system.information = take_doubles(arena, p), take_doubles(arena, p * p)
    system.sizes, system.units = take_doubles(arena, p), take_doubles(arena, p)
    system.log_margin_step, system.newton = take_doubles(arena, n), lay_out_newton(arena, p)
    system.newton.pivot_tol, system.concave = 0, True
    return system


cdef inline double count_or_barrier(const Cells* cells, Py_ssize_t c) noexcept nogil:
    return max(cells.count[c], cells.barrier)


cdef inline void add_heavy_cells(System* system, const Cells* cells, Py_ssize_t n) noexcept nogil:
    """Give the factor what was cut from their weights.

    An empty cell that takes much of the table has a slack near 0. Among the cross-products, the ridge on its weight
    would outweigh the other cells, and the multipliers would creep.
    """
    cdef Py_ssize_t c, t
    cdef double excess
    for c in range(cells.n):
        excess = cells.mean[c] / cells.slack[c] - cells.heavy
        if excess > 0:
            fill(system.heavy_row, n, 0)
            for t in range(cells.n_occasions):
                system.heavy_row[cells.multipliers[c * cells.n_occasions + t]] = sqrt(excess)
            cholesky_update(system.factor, n, system.heavy_row)


cdef inline void eliminate_cells(System* system, const Cells* cells, const Constraints* constraints) noexcept nogil:
    """How the margins answer to their multipliers, factored, and how far they are from the model."""
    cdef Py_ssize_t c, t, u, i, j, n = constraints.n
    cdef const int32_t* own
    cdef double inverse_slack, weight, heaviest = 0
    fill(system.cross_products, (n + 1) * (n + 1), 0)
    fill(system.residual, n + 1, 0)
    for c in range(cells.n):
        own, inverse_slack = cells.multipliers + c * cells.n_occasions, 1 / cells.slack[c]
        weight = min(cells.mean[c] * inverse_slack, cells.heavy)
        heaviest = max(heaviest, weight)
        for t in range(cells.n_occasions):
            system.residual[own[t]] += count_or_barrier(cells, c) * inverse_slack
            for u in range(t + 1):
                system.cross_products[own[t] * (n + 1) + own[u]] += weight
    for i in range(n):
        for j in range(i + 1):
            system.factor[i * n + j] = system.cross_products[i * (n + 1) + j]
        system.factor[i * n + i] *= 1 + RIDGE
        system.residual[i] -= constraints.margin[i]
    cholesky(system.factor, n, 0)
    if heaviest == cells.heavy:
        add_heavy_cells(system, cells, n)
    solve_lower(system.factor, n, system.residual)


cdef inline void eliminate_multipliers(System* system, const Constraints* constraints) noexcept nogil:
    """The score and information of the parameters, with the cells maximised out."""
    cdef Py_ssize_t a, b, i, n = constraints.n, p = constraints.n_parameters
    cdef double* row
    cdef double* information
    for a in range(p):
        row, information = system.jacobian + a * n, system.information + a * p
        for i in range(n):
            row[i] = constraints.design[a * n + i] * constraints.margin[i]
            system.weighted[i] = row[i] * constraints.multiplier[i]
        for b in range(a + 1):
            information[b] = -dot(system.weighted, constraints.design + b * n, n)
        solve_lower(system.factor, n, row)
        system.score[a] = sum_of(system.weighted, n) + dot(row, system.residual, n)
        system.sizes[a] = dot(row, row, n) + fabs(information[a])
        for b in range(a + 1):
            information[b] += dot(row, system.jacobian + b * n, n)
        information[a] += RIDGE * system.sizes[a]


cdef inline double step_parameters(System* system, Py_ssize_t p) noexcept nogil:
    """Newton's step, or where the likelihood curves upward one that leaves a saddle. Gives its size before any cut."""
    cdef Py_ssize_t a
    cdef double size = 0
    cdef Quadratic quadratic = Quadratic(p, system.score, system.information)
    system.concave = newton_step(&system.newton, quadratic)
    if not system.concave:
        for a in range(p):
            system.units[a] = 1 / sqrt(system.sizes[a])
        system.concave = eigen_step(&system.newton, quadratic, system.units,
                                    SaddleRule(FLAT_CURVATURE, NEGATIVE_CURVATURE, SADDLE_ESCAPE, INFINITY))
    for a in range(p):
        size = max(size, fabs(system.newton.step[a]))
    if size > LONGEST_LOG_STEP:
        scale(system.newton.step, p, LONGEST_LOG_STEP / size)
    return size


cdef inline void step_multipliers(System* system, const Constraints* constraints) noexcept nogil:
    cdef Py_ssize_t a, i, n = constraints.n
    for i in range(n):
        system.multiplier_step[i], system.log_margin_step[i] = system.residual[i], 0
    for a in range(constraints.n_parameters):
        add_multiple(system.multiplier_step, -system.newton.step[a], system.jacobian + a * n, n)
        add_multiple(system.log_margin_step, system.newton.step[a], constraints.design + a * n, n)
    solve_upper(system.factor, n, system.multiplier_step)
    system.multiplier_step[n] = 0


cdef inline double take_step(System* system, Cells* cells, Constraints* constraints) noexcept nogil:
    """Go as far along Newton's step as keeps means and slacks positive, and give the whole step's relative size."""
    cdef Py_ssize_t i, c, t
    cdef double change, size, length, fall = 0
    eliminate_cells(system, cells, constraints)
    eliminate_multipliers(system, constraints)
    size = step_parameters(system, constraints.n_parameters)
    step_multipliers(system, constraints)
    for c in range(cells.n):
        change = 0
        for t in range(cells.n_occasions):
            change += system.multiplier_step[cells.multipliers[c * cells.n_occasions + t]]
        cells.slack_step[c] = change / cells.slack[c]
        cells.mean_step[c] = count_or_barrier(cells, c) / (cells.slack[c] * cells.mean[c]) - 1 - cells.slack_step[c]
        fall = max(fall, -cells.mean_step[c], -cells.slack_step[c])
        size = max(size, fabs(cells.mean_step[c]), fabs(cells.slack_step[c]))
    length = TO_BOUNDARY / max(fall, TO_BOUNDARY)
    for c in range(cells.n):
        cells.mean[c] += cells.mean[c] * length * cells.mean_step[c]
        cells.slack[c] += cells.slack[c] * length * cells.slack_step[c]
    for i in range(constraints.n):
        constraints.multiplier[i] += length * system.multiplier_step[i]
        constraints.margin[i] *= exp(length * system.log_margin_step[i])
    return size
