"""The simplex method on a table's margins: the facial set under any model, and a table that meets given totals."""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, uint8_t

from common.arena cimport Arena, interrupted, take_doubles, take_int32s
from common.lanes cimport LANES
from common.runs cimport add_multiple, copy, fill, scale
from ipf.design cimport ABSENT, Design, EMPTY, FILLED, full_rank, label_of
from linalg.dense cimport dot


cdef extern from *:
    # The matrix starts as whole numbers, whatever the counts are, so these are absolute.
    const double NEGLIGIBLE "1e-11"  # an entry that is only rounding
    const double LEAST_PIVOT "1e-8"  # a smaller one would magnify that rounding too far
    const double LEAST_PRICE "1e-7"  # proves a cell zero; it stands clear of the prices taken for 0


cdef enum:
    # Far more pivots than a search takes; one that reaches them is cycling on rounding.
    BASE_PIVOTS = 1000
    PIVOTS_PER_EQUATION = 200
    # Bland's rule cannot cycle, but is slow, so it waits for this long a run of steps of length zero.
    BASE_STALL = 20
    STALL_PER_EQUATION = 2


cdef struct Simplex:  # equations in the cells' values, each a combination of the independent margins
    Py_ssize_t n_equations, width, n_cells
    double* equations  # a weight for each of the design's places, after a 0 that serves the place -1
    double* sides
    double* column
    double* prices   # the sum of the equations that still have no basic cell
    int32_t* basic
    int32_t* cells   # those in play


cdef inline Simplex lay_out_simplex(Arena* arena, const Design* d) noexcept nogil:
    cdef Py_ssize_t rank = full_rank(d) * d.has_simplex
    return Simplex(0, rank + 1, 0, take_doubles(arena, rank * (rank + 1)), take_doubles(arena, rank),
                   take_doubles(arena, rank), take_doubles(arena, rank + 1), take_int32s(arena, rank),
                   take_int32s(arena, d.n_cells * d.has_simplex))


cdef inline double* equation_at(const Simplex* s, Py_ssize_t i) noexcept nogil:
    return s.equations + i * s.width


cdef inline Py_ssize_t entry(const Design* d, Py_ssize_t c, Py_ssize_t margin) noexcept nogil:
    return d.places[label_of(d, c, margin)] + 1


cdef inline double coefficient(const Design* d, const double* equation, Py_ssize_t c) noexcept nogil:
    cdef Py_ssize_t g
    cdef double total = 0
    for g in range(d.n_margins):
        total += equation[entry(d, c, g)]
    return total


cdef inline void list_cells(const Design* d, Simplex* s, const uint8_t* state, uint8_t wanted) noexcept nogil:
    cdef Py_ssize_t c, n = 0
    for c in range(d.n_cells):
        s.cells[n] = c
        n += state[c] == wanted
    s.n_cells = n


cdef inline void load_column(const Design* d, Simplex* s, Py_ssize_t c) noexcept nogil:
    cdef Py_ssize_t g, i, place
    fill(s.column, s.n_equations, 0)
    for g in range(d.n_margins):
        place = entry(d, c, g)
        for i in range(s.n_equations):
            s.column[i] += equation_at(s, i)[place]


cdef inline void pivot_on(Simplex* s, Py_ssize_t leaving) noexcept nogil:
    """Clear the loaded column from every equation but one."""
    cdef Py_ssize_t i
    cdef double* row = equation_at(s, leaving)
    cdef double factor = 1 / s.column[leaving]
    scale(row, s.width, factor)
    s.sides[leaving] *= factor
    for i in range(s.n_equations):
        if i != leaving and fabs(s.column[i]) > NEGLIGIBLE:
            add_multiple(equation_at(s, i), -s.column[i], row, s.width)
            s.sides[i] = max(s.sides[i] - s.column[i] * s.sides[leaving], 0.0)


cdef inline void state_margins(const Design* d, Simplex* s, const uint8_t* state,
                               const double* totals) noexcept nogil:
    """An equation for each independent label that has a cell. `totals`, if given, are LANES apart."""
    cdef Py_ssize_t label, k
    s.n_equations = 0
    for label in range(d.n_labels):
        if d.places[label] < 0:
            continue
        for k in range(d.starts[label], d.starts[label + 1]):
            if state[d.members[k]] != ABSENT:
                fill(equation_at(s, s.n_equations), s.width, 0)
                equation_at(s, s.n_equations)[d.places[label] + 1] = 1
                s.sides[s.n_equations] = totals[label * LANES] if totals else 0
                s.n_equations += 1
                break


cdef inline Py_ssize_t entering_cell(const Design* d, Simplex* s, Py_ssize_t* cursor, bint first) noexcept nogil:
    """The best cell in the next stretch that has a useful one, or with `first` the first useful cell; else -1."""
    cdef Py_ssize_t seen, best = -1, k = 0 if first else cursor[0], stretch = 0 if first else s.n_equations // 2
    cdef double gain, most = LEAST_PIVOT
    for seen in range(s.n_cells):
        gain = coefficient(d, s.prices, s.cells[k])
        best, most = s.cells[k] if gain > most else best, max(gain, most)
        k = k + 1 if k + 1 < s.n_cells else 0
        if seen >= stretch and best >= 0:
            break
    cursor[0] = k
    return best


cdef inline Py_ssize_t leaving_equation(Simplex* s) noexcept nogil:
    cdef Py_ssize_t i, best = -1
    cdef double room, least = INFINITY
    for i in range(s.n_equations):
        if s.column[i] > LEAST_PIVOT:
            room = s.sides[i] / s.column[i]
            if room < least or (room == least and s.basic[i] < s.basic[best]):
                best, least = i, room
    return best


cdef inline bint solve_equations(const Design* d, Simplex* s, const Arena* arena) noexcept nogil:
    """Phase one of the simplex method: come as near the sides as non-negative values in the listed cells can."""
    cdef Py_ssize_t i, c, leaving, cursor = 0, stalled = 0
    cdef double gain
    fill(s.prices, s.width, 0)
    for i in range(s.n_equations):
        s.basic[i] = -1
        add_multiple(s.prices, 1, equation_at(s, i), s.width)
    for i in range(BASE_PIVOTS + PIVOTS_PER_EQUATION * s.n_equations):
        c = entering_cell(d, s, &cursor, stalled > BASE_STALL + STALL_PER_EQUATION * s.n_equations)
        if c < 0:
            return True
        gain = coefficient(d, s.prices, c)
        load_column(d, s, c)
        leaving = leaving_equation(s)
        if leaving < 0 or interrupted(arena):
            break
        stalled = stalled + 1 if s.sides[leaving] == 0 else 0
        pivot_on(s, leaving)
        add_multiple(s.prices, -gain, equation_at(s, leaving), s.width)
        s.basic[leaving] = c
    return False


cdef inline void eliminate_cell(const Design* d, Simplex* s, Py_ssize_t c) noexcept nogil:
    """Spend an equation on a cell that may take either sign."""
    cdef Py_ssize_t i, best = -1
    cdef double most = LEAST_PIVOT
    load_column(d, s, c)
    for i in range(s.n_equations):
        if fabs(s.column[i]) > most:
            best, most = i, fabs(s.column[i])
    if best >= 0:
        pivot_on(s, best)
        s.n_equations -= 1
        copy(equation_at(s, best), equation_at(s, s.n_equations), s.width)


cdef inline double uneven_gain(Py_ssize_t k) noexcept nogil:
    """In [1, 2), by multiples of the golden ratio (40503 / 2^16). Unequal gains keep the simplex method from ties."""
    return 1 + (k * 40503 & 0xffff) / 65536.0


cdef inline void demand_gains(const Design* d, Simplex* s) noexcept nogil:
    """Set the sides that offset a gain in each listed cell."""
    cdef Py_ssize_t k, g, i
    cdef double side
    cdef double* row
    fill(s.prices, s.width, 0)
    for k in range(s.n_cells):
        for g in range(d.n_margins):
            s.prices[entry(d, s.cells[k], g)] += uneven_gain(k)
    for i in range(s.n_equations):
        row = equation_at(s, i)
        side = -dot(row, s.prices, s.width)
        s.sides[i] = fabs(side)
        if side < 0:
            scale(row, s.width, -1)


cdef inline bint cut_by_simplex(const Design* d, Simplex* s, uint8_t* state, const Arena* arena) noexcept nogil:
    """Seek a change that keeps the margins and raises every EMPTY cell, while FILLED cells move freely.

    If there is none, the prices are a combination of margins to which only EMPTY cells add, all with
    one sign. Its total is zero, so those cells are too; they go, and the search starts again.
    """
    cdef Py_ssize_t k
    cdef bint cut = True
    state_margins(d, s, state, NULL)
    list_cells(d, s, state, FILLED)
    for k in range(s.n_cells):
        if s.n_equations and not interrupted(arena):
            eliminate_cell(d, s, s.cells[k])
    while cut and s.n_equations:
        list_cells(d, s, state, EMPTY)
        demand_gains(d, s)
        if not solve_equations(d, s, arena):
            return False
        cut = False
        for k in range(s.n_cells):
            if coefficient(d, s.prices, s.cells[k]) < -LEAST_PRICE:
                state[s.cells[k]], cut = ABSENT, True
    return True
