# The traces and quadratic forms of the likelihood, from factored equations.
#
# With V_i = Z_i Z_i' and M = Z'PZ, a trace is a first derivative of the log-determinant in a variance
# ratio, and an expected information a second one. They are taken through the steps of the
# elimination, so they need the inverse only where a matrix has a place, and hold at a ratio of zero.

cdef struct Terms:
    Py_ssize_t width     # the factors, then the residual
    Py_ssize_t length    # of `values`, which holds all that follows
    double* values       # the log-determinant, then y'Py
    double* trace        # tr(P V_i)
    double* quadratic    # y'P V_i P y
    double* expected     # tr(P V_i P V_j)
    double* average      # y'P V_i P V_j P y
    double* cov          # of the fixed effects
    double* effects


cdef struct Model:
    Equations eq
    double* slopes[MAX_FACTORS]    # the upper matrix's derivative in each sparse factor's ratio,
    double* products[MAX_FACTORS]  # and the inverse times its tail
    double* carried                # a vector of upper effects per sparse factor
    double* totals                 # Z'Py
    double* diagonal               # of M in the tail
    double* sums


cdef void lay_out_model(Arena* arena, Model* model) noexcept nogil:
    cdef Pattern* pattern = &model.eq.pattern
    cdef Py_ssize_t f
    lay_out_equations(arena, &model.eq)
    model.carried = take_doubles(arena, (pattern.size.sparse_factors + 1) * model.eq.leaf)
    model.totals = take_doubles(arena, model.eq.length)
    model.diagonal, model.sums = take_doubles(arena, model.eq.leaf), take_doubles(arena, model.eq.leaf)
    for f in range(1, pattern.size.sparse_factors):
        model.slopes[f] = take_doubles(arena, pattern.stored)
        model.products[f] = take_doubles(arena, pattern.side * pattern.side)


cdef void build_model(Arena* arena, Model* model, const LargeRoutines* large) noexcept nogil:
    """Complete a model whose pattern is planned."""
    finish_pattern(arena, &model.eq.pattern)
    lay_out_model(arena, model)
    model.eq.large = large
    set_up(&model.eq)
    model.slopes[0], model.products[0] = model.eq.slope, model.eq.bend + model.eq.pattern.square


cdef void lay_out_terms(Arena* arena, Terms* terms, const Equations* eq) noexcept nogil:
    cdef Py_ssize_t width = eq.pattern.size.k + 1, p = eq.pattern.size.p
    cdef Py_ssize_t head = padded(2 + 2 * width * (width + 1) + p * p)
    terms.width, terms.length = width, head + eq.length
    terms.values = take_doubles(arena, terms.length)
    if terms.values:
        terms.trace, terms.quadratic = terms.values + 2, terms.values + 2 + width
        terms.expected = terms.quadratic + width
        terms.average = terms.expected + width * width
        terms.cov, terms.effects = terms.average + width * width, terms.values + head


cdef void find_terms(Model* model, Terms* terms, bint restricted, bint exact, bint stiff) noexcept nogil:
    """All but the log-determinant and the residual's terms, at a residual variance of 1; upper triangles only.

    Unless `exact`, the expected information is left out wherever it involves a sparse factor.
    """
    cdef Equations* eq = &model.eq
    cdef Py_ssize_t i, f, p = eq.pattern.size.p, fixed = first_fixed(eq)
    fill(terms.values, terms.length - eq.length, 0)
    terms.values[1] = fit_effects(eq, terms.effects, stiff)
    for i in range(p):
        copy(terms.cov + i * p, eq.inverse + tail_row(&eq.pattern, fixed + i) + fixed, p)
    if not eq.pattern.size.k:
        return
    multiply_each(model.totals, eq.penalty, terms.effects, eq.length)
    for f in range(eq.pattern.size.k):
        i = first_effect(eq, f)
        terms.quadratic[f] = dot(model.totals + i, model.totals + i, eq.pattern.rows.count[f])
    find_tail_diagonal(model)
    average_over_sparse(model, terms)
    average_over_tail(model, terms)
    if not restricted:
        forget_fixed_effects(eq)
        find_tail_diagonal(model)
    traces_over_tail(model, terms)
    traces_over_sparse(model, terms)
    traces_over_leaves(model, terms, exact)
    if exact:
        expected_over_sparse(model, terms)
        expected_through_tail(model, terms)


cdef void find_tail_diagonal(Model* model) noexcept nogil:
    cdef Equations* eq = &model.eq
    cdef Py_ssize_t i, row, sparse = eq.pattern.sparse
    cdef bint mirrored = False
    for i in range(sparse, first_fixed(eq)):
        row = tail_row(&eq.pattern, i)
        model.diagonal[i] = 1 - eq.penalty[i] * eq.inverse[row + i]
        if model.diagonal[i] < 1e-3:  # too much has cancelled
            if not mirrored:
                mirror(eq.schur + eq.pattern.square, eq.pattern.size.tail, eq.pattern.side)
                mirrored = True
            model.diagonal[i] = padded_dot(eq.inverse + row + sparse, eq.schur + row + sparse, eq.pattern.side)
        model.diagonal[i] *= eq.penalty[i]


cdef void forget_fixed_effects(Equations* eq) noexcept nogil:
    """Turn the tail's inverse into that of the equations without X, which stands for V^-1 in place of P."""
    cdef Py_ssize_t i, j, side = eq.pattern.side
    cdef double* tail = eq.inverse + eq.pattern.square
    for j in range(eq.pattern.size.tail - 1, first_fixed(eq) - eq.pattern.sparse - 1, -1):
        for i in range(j):
            add_multiple(tail + i * side, -tail[j * side + i] / tail[j * side + j], tail + j * side, side)
            tail[i * side + j] = 0
        fill(tail + j * side, side, 0)


cdef void average_over_sparse(Model* model, Terms* terms) noexcept nogil:
    """Carry each sparse factor's totals through the elimination, as far as the tail."""
    cdef Equations* eq = &model.eq
    cdef Py_ssize_t i, f, u, v, width = terms.width
    cdef double own, here
    cdef lane total = splat(0)
    cdef double* carried = model.carried
    cdef double* moved = eq.scratch
    fill(carried, eq.pattern.size.sparse_factors * eq.leaf, 0)
    for i in range(eq.leaf // LANES, eq.length // LANES):
        (<lane*> moved)[i] = -(<lane*> eq.shrinkage)[i] * (<lane*> model.totals)[i]
        total -= (<lane*> moved)[i] * (<lane*> eq.squares)[i] * (<lane*> model.totals)[i]
    terms.average[0] = lane_sum(total)
    sum_to_upper(&eq.pattern, moved + eq.leaf, carried)
    for f in range(1, eq.pattern.size.sparse_factors):
        for i in range(eq.pattern.first[f], eq.pattern.first[f + 1]):
            own = eq.shrinkage[i] * model.totals[i]
            terms.average[f * width + f] += own * model.totals[i] * eq.schur[eq.pattern.columns.start[i]]
            for u in range(f + 1):
                here = carried[u * eq.leaf + i]
                terms.average[u * width + f] -= (2 if u == f else 1) * own * here
                for v in range(u, f + 1):
                    terms.average[u * width + v] -= eq.gain[i] * here * carried[v * eq.leaf + i]
                subtract_column(eq, i, eq.gain[i] * here + (own if u == f else 0), carried + u * eq.leaf)


cdef void average_over_tail(Model* model, Terms* terms) noexcept nogil:
    cdef Equations* eq = &model.eq
    cdef Pattern* pattern = &eq.pattern
    cdef Py_ssize_t i, u, v, begin, sparse = pattern.sparse, width = terms.width, side = pattern.side
    cdef Py_ssize_t sparse_factors = pattern.size.sparse_factors
    cdef double* pulls = eq.scratch
    cdef double* sums = model.sums
    cdef double* tail = eq.inverse + pattern.square
    for i in range(sparse, first_fixed(eq)):
        pulls[i] = eq.penalty[i] * model.totals[i]
    for u in range(pattern.size.k):
        if u < sparse_factors:
            combine_rows(sums + sparse, tail, model.carried + u * eq.leaf + sparse, pattern.size.tail, side)
            for v in range(u, sparse_factors):
                terms.average[u * width + v] -= padded_dot(sums + sparse, model.carried + v * eq.leaf + sparse, side)
        else:
            if u == sparse_factors:
                swap_diagonal(eq, True)
            begin = pattern.first[u]
            combine_rows(sums + sparse, tail + (begin - sparse) * side, pulls + begin, pattern.rows.count[u], side)
            for i in range(begin, pattern.first[u + 1]):
                terms.average[u * width + u] += model.diagonal[i] * model.totals[i] * model.totals[i]
        for v in range(max(u, sparse_factors), pattern.size.k):
            begin = pattern.first[v]
            terms.average[u * width + v] -= dot(sums + begin, pulls + begin, pattern.rows.count[v])
    swap_diagonal(eq, False)


cdef inline void swap_diagonal(Equations* eq, bint out) noexcept nogil:
    """Take the random effects' diagonal out of the tail's inverse, or put it back.

    Off its diagonal M is minus the inverse times both penalties.
    """
    cdef Py_ssize_t i, place
    for i in range(eq.pattern.sparse, first_fixed(eq)):
        place = tail_row(&eq.pattern, i) + i
        if out:
            eq.correction[i], eq.inverse[place] = eq.inverse[place], 0
        else:
            eq.inverse[place] = eq.correction[i]


cdef void traces_over_tail(Model* model, Terms* terms) noexcept nogil:
    cdef Equations* eq = &model.eq
    cdef Pattern* pattern = &eq.pattern
    cdef Py_ssize_t i, b, u, v, sparse = pattern.sparse, width = terms.width
    cdef lane* squares = <lane*> (model.sums + sparse)
    cdef lane entry
    cdef double total, trace
    swap_diagonal(eq, True)
    for u in range(pattern.size.sparse_factors, pattern.size.k):
        fill_lanes(squares, pattern.side // LANES, 0)
        total = trace = 0
        for i in range(pattern.first[u], pattern.first[u + 1]):
            trace += model.diagonal[i]
            total += model.diagonal[i] * model.diagonal[i]
            for b in range(pattern.side // LANES):
                entry = eq.penalty[i] * load(eq.inverse + tail_row(pattern, i) + sparse + b * LANES)
                squares[b] += entry * entry
        terms.trace[u] = trace
        for v in range(u, pattern.size.k):
            for i in range(pattern.first[v], pattern.first[v + 1]):
                total += eq.penalty[i] * eq.penalty[i] * model.sums[i]
            terms.expected[u * width + v], total = total, 0
    swap_diagonal(eq, False)


cdef void traces_over_sparse(Model* model, Terms* terms) noexcept nogil:
    """Extend the inverse to the sparse columns, last to first, by Takahashi's recurrence."""
    cdef Equations* eq = &model.eq
    cdef Py_ssize_t f, j, e, begin, length
    cdef double form, gain
    for f in range(eq.pattern.size.sparse_factors - 1, 0, -1):
        for j in range(eq.pattern.first[f + 1] - 1, eq.pattern.first[f] - 1, -1):
            begin, gain = eq.pattern.columns.start[j], eq.gain[j]
            length = eq.pattern.columns.start[j + 1] - begin
            apply_inverse(eq, j, eq.schur + begin, model.sums)
            form = dot(model.sums, eq.schur + begin, length)
            for e in range(1, length):
                eq.inverse[begin + e] = -gain * model.sums[e]
            eq.inverse[begin] = gain + gain * gain * form
            terms.trace[f] += eq.shrinkage[j] * (eq.schur[begin] - eq.shrinkage[j] * form)


cdef double inner_product(const Equations* eq, const double* matrix) noexcept nogil:
    """tr(inverse matrix), from the matrix's upper triangle."""
    cdef const Pattern* pattern = &eq.pattern
    cdef Py_ssize_t i, place, count
    cdef const lane* left
    cdef const lane* right
    cdef lane sums = splat(0)
    cdef double diagonal = 0
    for i in range(pattern.size.upper):
        place = place_of(pattern, i, i)
        diagonal += eq.inverse[place] * matrix[place]
    for i in range(pattern.size.tail):
        place, count = pattern.square + i * pattern.side + i // LANES * LANES, pattern.side // LANES - i // LANES
        left, right = <const lane*> (eq.inverse + place), <const lane*> (matrix + place)
        sums += where(first_lanes(i % LANES), splat(0), left[0] * right[0]) + lanes_dot(left + 1, right + 1, count - 1)
    return 2 * (lane_sum(sums) + dot(eq.inverse, matrix, pattern.size.fill)) - diagonal


cdef void traces_over_leaves(Model* model, Terms* terms, bint exact) noexcept nogil:
    cdef Equations* eq = &model.eq
    cdef Py_ssize_t i
    cdef lane kept, total = splat(0), squares = splat(0)
    for i in range(eq.leaf // LANES, eq.length // LANES):
        kept = (<lane*> eq.squares)[i] * (<lane*> eq.shrinkage)[i]
        total += kept
        squares += kept * kept
    terms.trace[0] = lane_sum(total) + inner_product(eq, eq.slope)
    if exact:
        terms.expected[0] = lane_sum(squares) + 2 * inner_product(eq, eq.bend)


cdef void expected_over_sparse(Model* model, Terms* terms) noexcept nogil:
    """Carry each sparse factor's slope through the sparse columns, and add what their elimination bends."""
    cdef Equations* eq = &model.eq
    cdef Py_ssize_t f, j
    for f in range(1, eq.pattern.size.sparse_factors):
        fill(model.slopes[f], eq.pattern.stored, 0)
        for j in range(eq.pattern.first[f], eq.pattern.first[f + 1]):
            differentiate_column(model, terms, f, j)


cdef inline void differentiate_column(Model* model, Terms* terms, Py_ssize_t f, Py_ssize_t j) noexcept nogil:
    # Column j of factor f, with diagonal s and entries c, adds log(1 + ratio s) - gain c' inverse c.
    cdef Equations* eq = &model.eq
    cdef Py_ssize_t u, v, begin = eq.pattern.columns.start[j], length = eq.pattern.columns.start[j + 1] - begin
    cdef const double* column = eq.schur + begin
    cdef double* slope
    cdef double s = column[0], g = eq.gain[j], h = eq.shrinkage[j], form, both, mixed, pair
    cdef double gain_slope[MAX_FACTORS]
    cdef double form_slope[MAX_FACTORS]
    apply_inverse(eq, j, column, model.sums)
    form = dot(model.sums, column, length)
    for u in range(f + 1):
        slope = model.slopes[u] + begin
        gain_slope[u] = (h * h if u == f else 0) - g * g * slope[0]
        form_slope[u] = 2 * dot(model.sums, slope, length)
    for v in range(f + 1):
        slope = model.slopes[v] + begin
        apply_inverse(eq, j, slope, model.sums)
        for u in range(v + 1):
            both = u == f
            mixed = (u == f) * slope[0] + (v == f) * model.slopes[u][begin]
            pair = model.slopes[u][begin] * slope[0]
            terms.expected[u * terms.width + v] += (
                both * h * h * s * (s - 2 * h * form) + (g * g * pair - h * h * mixed) * (1 + 2 * g * form)
                + gain_slope[u] * form_slope[v] + gain_slope[v] * form_slope[u]
                + 2 * g * dot(model.sums, model.slopes[u] + begin, length)
            )
        subtract_outer(&eq.pattern, j, gain_slope[v], column, column, model.slopes[v])
        subtract_outer(&eq.pattern, j, g, slope, column, model.slopes[v])
        subtract_outer(&eq.pattern, j, g, column, slope, model.slopes[v])


cdef void expected_through_tail(Model* model, Terms* terms) noexcept nogil:
    cdef Equations* eq = &model.eq
    cdef Pattern* pattern = &eq.pattern
    cdef Py_ssize_t i, u, v, row, n = pattern.size.tail, side = pattern.side
    cdef double* tail = eq.inverse + pattern.square
    cdef lane total
    for v in range(pattern.size.sparse_factors):
        mirror(model.slopes[v] + pattern.square, n, side)
        if n > LARGE_TAIL:
            fill(model.products[v], side * side, 0)
            eq.large.multiply(tail, model.slopes[v] + pattern.square, model.products[v], n, side)
        else:
            multiply(tail, model.slopes[v] + pattern.square, model.products[v], n, side)
        for u in range(v + 1):
            terms.expected[u * terms.width + v] += trace_of_product(model.products[u], model.products[v], side)
        for u in range(pattern.size.sparse_factors, pattern.size.k):
            total = splat(0)
            for i in range(pattern.first[u], pattern.first[u + 1]):
                row = (i - pattern.sparse) * side
                total += eq.penalty[i] * eq.penalty[i] * lanes_dot(
                    <lane*> (model.products[v] + row), <lane*> (tail + row), side // LANES
                )
            terms.expected[v * terms.width + u] = -lane_sum(total)
