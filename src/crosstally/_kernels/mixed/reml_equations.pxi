# Factoring and solving the mixed-model equations (Z'WZ + diag(penalty)) u = Z'Wy, where Z includes X.
#
# An effect's penalty is the residual variance over its own: 0 for a fixed effect, and ABSENT for a
# variance of zero. Eliminating an effect whose diagonal has become s, without its penalty, has
# gain = 1 / (penalty + s) and shrinkage = penalty * gain.
#
# A vector over the effects holds the upper ones, padding, and then the leaves.

cdef double ABSENT = 1e30
cdef double DEPENDENT = 1e-10  # a pivot, over its column's square, that counts as zero in a projection
cdef double MOST_ERROR = 1e-3  # equations less accurate than this give no answer
cdef double STIFF = 1e4        # rows times the largest variance ratio, past which a solution is refined


cdef struct Equations:
    Pattern pattern
    const LargeRoutines* large
    Py_ssize_t leaf, length  # where the leaves start in a vector, and where it ends
    double error             # about the relative error that cancellation left in the inverse
    double* penalty
    double* squares          # the diagonal of Z'WZ
    double* response         # Z'Wy
    double* gain
    double* shrinkage
    double* within           # the upper cross-products within the leaves, which no variance changes
    double* schur            # the upper matrix as elimination leaves it; the next two matrices follow it
    double* slope            # its derivative in the leaves' variance ratio, before any sparse column is eliminated
    double* bend             # minus half its second derivative; the tail is also scratch
    double* inverse          # the inverse of the equations, wherever a matrix has a place
    double* factors          # three numbers per leaf
    double* least
    double* pivot
    double* row              # zero between uses
    double* scratch
    double* residual         # by row
    double* excess           # two vectors, for refining a solution
    double* correction


cdef void lay_out_equations(Arena* arena, Equations* eq) noexcept nogil:
    cdef Sizes* size = &eq.pattern.size
    eq.leaf = padded(size.upper + padded(1))
    eq.length = eq.leaf + padded(size.leaves)
    eq.penalty, eq.squares = take_doubles(arena, eq.length), take_doubles(arena, eq.length)
    eq.response, eq.scratch = take_doubles(arena, eq.length), take_doubles(arena, eq.length)
    eq.gain, eq.shrinkage = take_doubles(arena, eq.length), take_doubles(arena, eq.length)
    eq.least, eq.pivot = take_doubles(arena, eq.leaf), take_doubles(arena, eq.leaf)
    eq.row, eq.factors = take_doubles(arena, 3 * eq.leaf), take_doubles(arena, 3 * padded(size.leaves))
    eq.within, eq.inverse = take_doubles(arena, eq.pattern.stored), take_doubles(arena, eq.pattern.stored)
    eq.schur = take_doubles(arena, 3 * eq.pattern.stored)
    eq.excess, eq.correction = take_doubles(arena, eq.length), take_doubles(arena, eq.length)
    eq.residual = take_doubles(arena, padded(size.n))


cdef inline Py_ssize_t first_effect(const Equations* eq, Py_ssize_t f) noexcept nogil:
    return eq.pattern.first[f] if f else eq.leaf


cdef inline Py_ssize_t first_fixed(const Equations* eq) noexcept nogil:
    return eq.pattern.size.upper - eq.pattern.size.p


cdef inline void set_penalty(Equations* eq, Py_ssize_t f, double penalty) noexcept nogil:
    fill(eq.penalty + first_effect(eq, f), eq.pattern.rows.count[f], penalty)


cdef void set_up(Equations* eq) noexcept nogil:
    """Form what does not depend on the variances."""
    cdef Pattern* pattern = &eq.pattern
    cdef const Rows* rows = pattern.rows
    cdef Py_ssize_t i, leaves = pattern.size.leaves
    eq.slope, eq.bend = eq.schur + pattern.stored, eq.schur + 2 * pattern.stored
    fill(eq.row, 3 * eq.leaf, 0)
    fill(eq.squares, eq.length, 0)
    fill(eq.scratch, eq.length, 0)
    fill(eq.penalty, eq.leaf, 0)
    fill(eq.penalty + eq.leaf, padded(leaves), 1)
    fill(eq.within, pattern.stored, 0)
    fill(eq.schur, pattern.stored, 0)
    for i in range(rows.n if leaves else 0):
        eq.squares[eq.leaf + rows.level[0][i]] += rows.weight[i]
    for i in range(leaves):
        eq.factors[i] = 1 / eq.squares[eq.leaf + i]
    cross_upper(pattern, eq.within)
    for i in range(pattern.size.upper):
        eq.squares[i] = eq.within[place_of(pattern, i, i)]
    sum_outer_products(pattern, eq.factors, 1, eq.schur, eq.row)
    add_multiple(eq.within, -1, eq.schur, pattern.stored)
    clear_constant_columns(pattern, eq.within, eq.squares)
    cross_rows(eq, rows.y, eq.response)


cdef void cross_rows(const Equations* eq, const double* values, double* out) noexcept nogil:
    """Z'W values."""
    cdef const Rows* rows = eq.pattern.rows
    cdef Py_ssize_t f, i
    cdef double* sums
    fill(out, eq.length, 0)
    for f in range(rows.k):
        sums = out + first_effect(eq, f)
        for i in range(rows.n):
            sums[rows.level[f][i]] += rows.weight[i] * values[i]
    for i in range(rows.p):
        out[first_fixed(eq) + i] = weighted_dot(rows, values, rows.x + i * rows.stride)


cdef bint factorise(Equations* eq, bint projecting, bint bending) noexcept nogil:
    """Eliminate the leaves and the sparse columns, and invert the tail. False if a pivot was lost.

    If `projecting`, that is expected of fixed effects, and gives them a gain of 0.
    """
    cdef Pattern* pattern = &eq.pattern
    cdef Py_ssize_t i, at, sparse = pattern.sparse, n = pattern.size.tail, side = pattern.side
    cdef double* tail = eq.inverse + pattern.square
    cdef double* schur = eq.schur + pattern.square
    cdef double* before = eq.correction
    cdef double cancelled = 0
    cdef bint whole = True
    for i in range(pattern.size.upper):
        eq.least[i] = DEPENDENT * eq.squares[i] if projecting else 0
    absorb_leaves(eq, bending)
    add_multiple(eq.schur, 1, eq.within, pattern.square)
    for i in range(pattern.size.upper):
        at = place_of(pattern, i, i)
        before[i] = eq.schur[at] + (eq.within[at] if i >= sparse else 0)
    for i in range(sparse):
        eliminate(eq, i)
    for i in range(n):  # the upper triangle, in whole lanes
        for at in range((i * side + i) // LANES, (i + 1) * side // LANES):
            (<lane*> schur)[at] += (<lane*> (eq.within + pattern.square))[at]
            (<lane*> tail)[at] = (<lane*> schur)[at]
        tail[i * side + i] += eq.penalty[sparse + i]
    if n > LARGE_TAIL:
        eq.large.invert(tail, n, side, eq.least + sparse, eq.pivot + sparse)
        mirror(tail, n, side)
    else:
        mirror(tail, n, side)
        sweep(tail, n, side, eq.least + sparse, eq.pivot + sparse, eq.scratch)
    for i in range(pattern.size.upper):
        eq.gain[i] = 1 / eq.pivot[i] if eq.pivot[i] else 0
        eq.shrinkage[i] = eq.penalty[i] * eq.gain[i]
        whole &= eq.pivot[i] > 0
        cancelled = max(cancelled, before[i] * eq.gain[i])
    eq.error = 1e-16 * cancelled * max(n, 1)
    return whole


cdef void absorb_leaves(Equations* eq, bint bending) noexcept nogil:
    """What the leaves add to the cross-products within them; Z'WZ - sum(gain c c') is the same sum, but cancels."""
    cdef Py_ssize_t i, blocks = padded(eq.pattern.size.leaves) // LANES
    cdef lane weight, penalty, gain, shrinkage
    cdef lane* factors = <lane*> eq.factors
    for i in range(blocks):
        weight, penalty = (<lane*> (eq.squares + eq.leaf))[i], (<lane*> (eq.penalty + eq.leaf))[i]
        gain = recip(penalty + weight)
        shrinkage = penalty * gain
        (<lane*> (eq.gain + eq.leaf))[i] = gain
        (<lane*> (eq.shrinkage + eq.leaf))[i] = shrinkage
        factors[i] = shrinkage * recip(weight)
        factors[blocks + i] = -shrinkage * shrinkage
        factors[2 * blocks + i] = -weight * shrinkage * shrinkage * shrinkage
    sum_outer_products(&eq.pattern, eq.factors, 3 if bending else 2, eq.schur, eq.row)


cdef inline void eliminate(Equations* eq, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t begin = eq.pattern.columns.start[j]
    cdef double pivot = eq.schur[begin] + eq.penalty[j]
    eq.pivot[j] = pivot if pivot > eq.least[j] else 0
    if eq.pivot[j]:
        subtract_outer(&eq.pattern, j, 1 / pivot, eq.schur + begin, eq.schur + begin, eq.schur)


cdef inline void subtract_outer(const Pattern* pattern, Py_ssize_t j, double factor, const double* left,
                                const double* right, double* matrix) noexcept nogil:
    """Take factor * left right' from the upper triangle. Both run along column j, whose diagonal is passed over."""
    cdef Py_ssize_t a, b, begin = pattern.columns.start[j], length = pattern.columns.start[j + 1] - begin
    cdef const int64_t* places
    for a in range(1, length):
        places = locate(pattern, begin + a, begin + length)
        for b in range(a, length):
            matrix[places[b - a]] -= factor * left[a] * right[b]


cdef inline void apply_inverse(const Equations* eq, Py_ssize_t j, const double* vector, double* out) noexcept nogil:
    """Multiply a vector along column j, below its diagonal, by the inverse on the same effects."""
    cdef Py_ssize_t a, b, begin = eq.pattern.columns.start[j], length = eq.pattern.columns.start[j + 1] - begin
    cdef const int64_t* places
    fill(out, length, 0)
    for a in range(1, length):
        places = locate(&eq.pattern, begin + a, begin + length)
        out[a] += eq.inverse[places[0]] * vector[a]
        for b in range(a + 1, length):
            out[a] += eq.inverse[places[b - a]] * vector[b]
            out[b] += eq.inverse[places[b - a]] * vector[a]


cdef inline void subtract_column(const Equations* eq, Py_ssize_t j, double factor, double* vector) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(eq.pattern.columns.start[j] + 1, eq.pattern.columns.start[j + 1]):
        vector[eq.pattern.columns.index[e]] -= factor * eq.schur[e]


cdef void solve(Equations* eq, const double* right, double* out) noexcept nogil:
    cdef Pattern* pattern = &eq.pattern
    cdef Py_ssize_t i, e, sparse = pattern.sparse, leaves = eq.length - eq.leaf
    cdef double* reduced = eq.scratch
    multiply_each(reduced + eq.leaf, eq.gain + eq.leaf, right + eq.leaf, leaves)
    sum_to_upper(pattern, reduced + eq.leaf, reduced)
    for i in range(padded(pattern.size.upper) // LANES):
        (<lane*> reduced)[i] = (<const lane*> right)[i] - (<lane*> reduced)[i]
    for i in range(sparse):
        subtract_column(eq, i, eq.gain[i] * reduced[i], reduced)
    fill(out + sparse, eq.leaf - sparse, 0)
    combine_rows(out + sparse, eq.inverse + pattern.square, reduced + sparse, pattern.size.tail, pattern.side)
    for i in range(sparse - 1, -1, -1):
        for e in range(pattern.columns.start[i] + 1, pattern.columns.start[i + 1]):
            reduced[i] -= eq.schur[e] * out[pattern.columns.index[e]]
        out[i] = eq.gain[i] * reduced[i]
    copy(out + eq.leaf, right + eq.leaf, leaves)
    subtract_from_leaves(pattern, out, out + eq.leaf)
    multiply_each(out + eq.leaf, out + eq.leaf, eq.gain + eq.leaf, leaves)


cdef double fit_effects(Equations* eq, double* effects, bint stiff) noexcept nogil:
    """Solve for the effects, and return the penalised sum of squares, y'Py."""
    cdef double squares = 0, gain
    solve(eq, eq.response, effects)
    if not stiff:
        return eq.pattern.size.n - dot(eq.response, effects, eq.length)
    for _ in range(8):
        squares = find_excess(eq, effects)
        solve(eq, eq.excess, eq.correction)
        add_multiple(effects, 1, eq.correction, eq.length)
        gain = dot(eq.excess, eq.correction, eq.length)
        if fabs(gain) <= 1e-12 * squares:
            break
    return squares


cdef double find_excess(Equations* eq, const double* effects) noexcept nogil:
    """What `effects` leave of the equations' right side, from the rows; returns their penalised sum of squares."""
    cdef const Rows* rows = eq.pattern.rows
    cdef Py_ssize_t f, i
    cdef const double* own
    cdef double penalised = 0
    copy(eq.residual, rows.y, padded(rows.n))
    for i in range(rows.p):
        add_multiple(eq.residual, -effects[first_fixed(eq) + i], rows.x + i * rows.stride, padded(rows.n))
    for f in range(rows.k):
        own = effects + first_effect(eq, f)
        for i in range(rows.n):
            eq.residual[i] -= own[rows.level[f][i]]
    cross_rows(eq, eq.residual, eq.excess)
    for i in range(eq.length):
        eq.excess[i] -= eq.penalty[i] * effects[i]
        penalised += eq.penalty[i] * effects[i] * effects[i]
    return weighted_dot(rows, eq.residual, eq.residual) + penalised


cdef double log_determinant_of(const Equations* eq, bint restricted) noexcept nogil:
    """log |V| + log |W|, and if `restricted` also log |X'V^-1 X|."""
    cdef double total = sum_logs(eq.shrinkage, first_fixed(eq))
    total += sum_logs(eq.shrinkage + eq.leaf, eq.pattern.size.leaves)
    if restricted:
        total += sum_logs(eq.gain + first_fixed(eq), eq.pattern.size.p)
    return -total


cdef Py_ssize_t count_rank(const Equations* eq, bint with_design) noexcept nogil:
    """The rank of the effects with no penalty, after a projection."""
    cdef Py_ssize_t i, rank = 0
    for i in range(eq.pattern.size.upper if with_design else first_fixed(eq)):
        rank += eq.penalty[i] == 0 and eq.pivot[i] > 0
    for i in range(eq.pattern.size.leaves):
        rank += eq.penalty[eq.leaf + i] == 0
    return rank
