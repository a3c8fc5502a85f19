"""The joint maximum likelihood, by an interior-point method.

The barrier shrinks towards 0; where the maximum is not unique, this leads to its centre.

A margin cell that is 0 in its occasion's own fit can stay 0 here: its share could move to a class cell of that
occasion and change neither the likelihood nor another margin. The other cells are positive at any maximum, so the
parameters stay finite.
"""

from libc.math cimport fabs, log
from libc.stdint cimport int32_t, int64_t

from common.arena cimport Arena, interrupted, take_doubles, take_indices
from common.runs cimport fill, sum_of
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, Status
from occasions.basis cimport Basis, coordinates_of, find_basis, member
from occasions.interior cimport (Cells, Constraints, System, lay_out_cells, lay_out_constraints, lay_out_system,
                                 take_step)
from occasions.margins cimport Margins, first_cell, next_cell, sum_margins


cdef extern from *:
    # The barrier, over the smallest count or margin. It starts large enough for long steps, and ends below what
    # the results show. A faster fall takes fewer stages, and more steps in each.
    const double FIRST_BARRIER "0.1"
    const double LAST_BARRIER "1e-9"
    const double BARRIER_FALL "0.02"
    # Slacks follow the barrier down, and are differences from 1. So it also ends at this share of the total, where they
    # still have digits, unless it would then be above the second share of the smallest count.
    const double ROUNDING_BARRIER "1e-13"
    const double LARGEST_LAST_BARRIER "1e-6"
    const double HEAVY "1e9"  # a weight, over the smallest count: the ridge on it is 1e-4 of that cell's own
    const double CENTRED "0.5"  # a relative step this small lets the barrier fall
    const double FEASIBLE "1e-8"  # the relative error of a margin that always passes, whatever `tol` is
    # At the last barrier an empty cell's mean or its slack is all but 0. A slack above this says that it is the mean.
    const double CLEAR_SLACK "0.01"


cdef enum:
    STALLED_STEPS = 100  # at one barrier, where about five are usual
    POLISH_STEPS = 12  # Newton's method from so near needs a few; more say that the wrong cells were dropped


cdef struct Joint:
    const Arena* arena
    double tol
    Py_ssize_t max_iter, iterations
    double unit             # the smallest positive count or model margin
    int64_t* multiplier_of  # by margin cell; the spare one for a class cell, and -1 for a cell that stays 0
    double* sums            # of the cells' means, by constraint
    Cells cells
    Constraints constraints
    System system


cdef inline Joint lay_out_joint(Arena* arena, const Margins* m, Py_ssize_t width,
                                Py_ssize_t most_chance_cells) noexcept nogil:
    cdef Joint fit
    cdef Py_ssize_t n = m.n_occasions * most_chance_cells, p = m.n_occasions * width
    fit.arena, fit.multiplier_of, fit.sums = arena, take_indices(arena, m.n), take_doubles(arena, n + 1)
    fit.cells = lay_out_cells(arena, m.n_cells, m.n_occasions)
    fit.constraints, fit.system = lay_out_constraints(arena, n, p), lay_out_system(arena, n, p)
    return fit


cdef inline void number_multipliers(Joint* fit, const Margins* m, const double* margins) noexcept nogil:
    cdef Py_ssize_t i, n = 0
    for i in range(m.n):
        fit.multiplier_of[i] = n if m.by_chance[i] and margins[i] > 0 else -1
        n += fit.multiplier_of[i] >= 0
    for i in range(m.n):
        if not m.by_chance[i]:
            fit.multiplier_of[i] = n
    fit.constraints.n = n


cdef inline void start_constraints(Joint* fit, const Margins* m, const Basis* basis, const double* margins,
                                   double total) noexcept nogil:
    """The parameters are the logs of the basis, and start at the margins' own fits."""
    cdef Constraints* constraints = &fit.constraints
    cdef Py_ssize_t i, t, b, at, n = constraints.n
    cdef double* row
    constraints.n_parameters = 0
    fill(constraints.multiplier, n, 0)
    fill(constraints.margin, n, 1)
    for t in range(m.n_occasions):
        for b in range(basis.rank[t]):
            row = constraints.design + constraints.n_parameters * n
            fill(row, n, 0)
            for i in range(t * m.n_patterns, (t + 1) * m.n_patterns):
                at = fit.multiplier_of[i]
                if 0 <= at < n and coordinates_of(basis, i)[b] != 0:
                    row[at] = coordinates_of(basis, i)[b]
                    constraints.margin[at] *= (margins[member(basis, t, b)] / total) ** row[at]
            constraints.n_parameters += 1


cdef inline Py_ssize_t start_cells(Joint* fit, Margins* m, const double* table, double total,
                                   bint level) noexcept nogil:
    """List the cells that may be positive, and count the empty ones among them.

    The barrier starts below every count; or if `level`, at the mean count, which is slower but further from the edge.
    """
    cdef Cells* cells = &fit.cells
    cdef Py_ssize_t c, t, n = 0, n_empty = 0
    cdef bint possible
    fit.unit = 1
    first_cell(m)
    for c in range(m.n_cells):
        possible = True
        for t in range(m.n_occasions):
            cells.multipliers[n * m.n_occasions + t] = <int32_t> fit.multiplier_of[m.place[t]]
            possible &= fit.multiplier_of[m.place[t]] >= 0
        if possible:
            cells.place[n], cells.count[n], cells.slack[n] = c, table[c] / total, 1
            n_empty += table[c] == 0
            fit.unit = min(fit.unit, table[c] / total) if table[c] > 0 else fit.unit
            n += 1
        next_cell(m)
    cells.n, cells.barrier = n, min(FIRST_BARRIER * fit.unit, 1.0 / n_empty) if n_empty else 0
    if level:
        cells.barrier = 1.0 / n
    for c in range(n):
        cells.mean[c] = max(cells.count[c], cells.barrier)
    for c in range(fit.constraints.n):
        fit.unit = min(fit.unit, fit.constraints.margin[c])
    cells.heavy = HEAVY * fit.unit
    return n_empty


cdef inline bint is_feasible(Joint* fit) noexcept nogil:
    """Do the cells add up to the model's margins, and to the total?"""
    cdef const Cells* cells = &fit.cells
    cdef const double* margin = fit.constraints.margin
    cdef Py_ssize_t c, t, i
    cdef double allowed = max(FEASIBLE, fit.tol)
    fill(fit.sums, fit.constraints.n + 1, 0)
    for c in range(cells.n):
        for t in range(cells.n_occasions):
            fit.sums[cells.multipliers[c * cells.n_occasions + t]] += cells.mean[c]
    for i in range(fit.constraints.n):
        if not fabs(fit.sums[i] - margin[i]) <= allowed * margin[i]:
            return False
    return fabs(sum_of(cells.mean, cells.n) - 1) <= allowed + cells.n * cells.barrier


cdef inline bint converge(Joint* fit, Py_ssize_t most_steps, bint fully) noexcept nogil:
    """Iterate at one barrier. What a step leaves is about the square of its size."""
    cdef double size
    while most_steps and fit.iterations < fit.max_iter and not interrupted(fit.arena):
        fit.iterations, most_steps = fit.iterations + 1, most_steps - 1
        size = take_step(&fit.system, &fit.cells, &fit.constraints)
        if fit.system.concave and (size * size <= fit.tol and is_feasible(fit) if fully else size <= CENTRED):
            return True
    return False


cdef inline bint follow_path(Joint* fit, Py_ssize_t most_steps) noexcept nogil:
    """Bring the barrier down, with at most so many steps at each value."""
    cdef double last = min(max(LAST_BARRIER * fit.unit, ROUNDING_BARRIER), LARGEST_LAST_BARRIER * fit.unit)
    while fit.cells.barrier > last:
        if not converge(fit, most_steps, False):
            return False
        fit.cells.barrier = max(BARRIER_FALL * fit.cells.barrier, last)
    return converge(fit, most_steps, True)


cdef inline void drop_vanishing(Cells* cells, double unit) noexcept nogil:
    """Remove the empty cells whose means, not their slacks, go to 0 with the barrier."""
    cdef Py_ssize_t c, t, kept = 0
    for c in range(cells.n):
        if cells.count[c] > 0 or cells.mean[c] * CLEAR_SLACK > unit * cells.slack[c]:
            cells.place[kept], cells.count[kept] = cells.place[c], cells.count[c]
            cells.mean[kept], cells.slack[kept] = cells.mean[c], cells.slack[c]
            for t in range(cells.n_occasions):
                cells.multipliers[kept * cells.n_occasions + t] = cells.multipliers[c * cells.n_occasions + t]
            kept += 1
    cells.n = kept


cdef inline void write_fit(const Cells* cells, Py_ssize_t n_cells, double total, double* fitted) noexcept nogil:
    cdef Py_ssize_t c
    cdef double scale = total / sum_of(cells.mean, cells.n)
    fill(fitted, n_cells, 0)
    for c in range(cells.n):
        if cells.count[c] > 0 or cells.slack[c] < CLEAR_SLACK:
            fitted[cells.place[c]] = cells.mean[c] * scale


cdef inline Status fit_joint(Joint* fit, Margins* m, Basis* basis, const double* table, double* margins, double* fitted,
                             double* g2) noexcept nogil:
    cdef Py_ssize_t c, n_empty
    cdef double total = sum_of(table, m.n_cells)
    cdef Cells* cells = &fit.cells
    cdef Status status = OK
    find_basis(basis, m, margins)
    number_multipliers(fit, m, margins)
    start_constraints(fit, m, basis, margins, total)
    n_empty, fit.iterations = start_cells(fit, m, table, total, False), 0
    if not follow_path(fit, STALLED_STEPS):
        start_constraints(fit, m, basis, margins, total)
        start_cells(fit, m, table, total, True)
        if not follow_path(fit, fit.max_iter):
            return NOT_CONVERGED
    write_fit(cells, m.n_cells, total, fitted)
    if n_empty:  # a cell whose mean and slack both vanish does so only as the root of the barrier
        drop_vanishing(cells, fit.unit)
        if converge(fit, POLISH_STEPS, True):
            write_fit(cells, m.n_cells, total, fitted)
    sum_margins(m, fitted, margins)
    g2[0] = 0
    for c in range(m.n_cells):
        g2[0] += 2 * (fitted[c] - table[c] + (table[c] * log(table[c] / fitted[c]) if table[c] > 0 else 0))
        status = BOUNDARY if fitted[c] == 0 else status
    g2[0] = max(g2[0], 0.0)
    return status
