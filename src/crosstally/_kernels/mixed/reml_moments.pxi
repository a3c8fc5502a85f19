# Type I ANOVA and MINQUE(0): quadratic forms y'A_i y set equal to their expectations.
#
# Under normality two forms have the covariance 2 tr(A_i V A_j V).

cdef struct Moments:
    double* expectation  # of each form, per unit of each variance
    double* forms_cov    # half of it
    double* solution     # the variances per unit of each form
    double* kept         # a square of terms per form


cdef Moments take_moments(Arena* arena, Py_ssize_t width) noexcept nogil:
    cdef Moments moments
    moments.expectation, moments.forms_cov = take_doubles(arena, width * width), take_doubles(arena, width * width)
    moments.solution, moments.kept = take_doubles(arena, width * width), take_doubles(arena, width * width * width)
    return moments


cdef void solve_moments(const Moments* moments, const double* forms, Py_ssize_t width, double* variance,
                        double* usable) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(width):
        variance[i] = dot(moments.solution + i * width, forms, width)
        usable[i] = max(variance[i], 0.0)


cdef Status finish_moments(Fit* fit, const Moments* moments, const double* usable, double* cov) noexcept nogil:
    """The estimates' covariance, and the effects at the estimates."""
    cdef Py_ssize_t i, j, k = fit.rows.k, width = k + 1
    cdef double row[MAX_FACTORS + 1]
    for i in range(width):
        for j in range(width):
            row[j] = dot(moments.forms_cov + j * width, moments.solution + i * width, width)
        for j in range(i + 1):
            cov[i * width + j] = cov[j * width + i] = 2 * dot(row, moments.solution + j * width, width)
    fit.exact = False
    if interrupted(fit.arena):
        return NOT_CONVERGED
    if usable[k] > 1e-13 * total_of(usable, k) and evaluate_directly(fit, usable, usable[k], &fit.now):
        if fit.model.eq.error <= MOST_ERROR:
            return OK
    # With no residual variance V may be singular, and the effects are those of the limit.
    return OK if evaluate_directly(fit, usable, 1e-9 * total_of(usable, k), &fit.now) else NOT_CONVERGED


cdef inline double upper_form(const double* matrix, const double* vector, Py_ssize_t k) noexcept nogil:
    """The quadratic form over the factors, from the upper triangle of a square of terms."""
    cdef Py_ssize_t i, j
    cdef double total = 0
    for i in range(k):
        for j in range(i, k):
            total += (1 if i == j else 2) * vector[i] * vector[j] * matrix[i * (k + 1) + j]
    return total


cdef Status fit_anova(Fit* fit, double* variance, double* cov) noexcept nogil:
    """Form m is the residual sum of squares y'R_m y after X and the first m factors given."""
    cdef Py_ssize_t f, g, m, k = fit.rows.k, width = k + 1
    cdef Moments moments = take_moments(fit.arena, width)
    cdef Py_ssize_t place[MAX_FACTORS + 1]  # of each component among the forms
    cdef Py_ssize_t order[MAX_FACTORS + 1]
    cdef double forms[MAX_FACTORS + 1]
    cdef double usable[MAX_FACTORS + 1]
    cdef double* row
    cdef uint64_t fixed = 0
    place[k] = order[k] = k
    for f in range(k):
        place[f] = 0
        for g in range(k):
            place[f] += fit.rows.given[g] < fit.rows.given[f]
        order[place[f]] = f
    for m in range(width):
        project(&fit.model.eq, fixed, True)
        find_terms(&fit.model, &fit.now, True, m < k, True)
        row = moments.expectation + m * width
        copy(row, fit.now.trace, k)
        row[k] = fit.rows.n - count_rank(&fit.model.eq, True)
        if row[k] <= 0 or (m and row[k] >= row[k - width]):
            return SINGULAR
        if interrupted(fit.arena):
            return NOT_CONVERGED
        forms[m] = 0 if is_rounding(fit, fit.now.values[1]) else fit.now.values[1]
        copy(moments.kept + m * width * width, fit.now.expected, width * width)
        fixed |= <uint64_t> 1 << order[m]
    fill(moments.solution, width * width, 0)
    for m in range(k, -1, -1):
        row = moments.solution + order[m] * width
        row[m] = 1
        for g in range(width):
            for f in range(m + 1, width):
                row[g] -= moments.expectation[m * width + order[f]] * moments.solution[order[f] * width + g]
            row[g] /= moments.expectation[m * width + order[m]]
    solve_moments(&moments, forms, width, variance, usable)
    find_anova_cov(fit, &moments, place, usable)
    return finish_moments(fit, &moments, usable, cov)


cdef void find_anova_cov(Fit* fit, Moments* moments, const Py_ssize_t* place, const double* variance) noexcept nogil:
    # For a <= b, R_a R_b = R_b, and only the factors after b are left in tr(R_a V R_b V).
    cdef Py_ssize_t a, b, f, k = fit.rows.k, width = k + 1
    cdef double later[MAX_FACTORS]
    cdef double shared, own, cross
    for b in range(width):
        for f in range(k):
            later[f] = variance[f] if place[f] >= b else 0
        shared = variance[k] * (
            variance[k] * moments.expectation[b * width + k] + 2 * dot(later, moments.expectation + b * width, k)
        )
        cross = own = upper_form(moments.kept + b * width * width, later, k)
        for a in range(b, -1, -1):
            if a < b and total_of(later, k) > 0 and not interrupted(fit.arena):
                cross = stacked_form(fit, place, a, b, later) - upper_form(moments.kept + a * width * width, later, k)
                cross = (cross - own) / 2
            moments.forms_cov[a * width + b] = moments.forms_cov[b * width + a] = shared + cross


cdef double stacked_form(Fit* fit, const Py_ssize_t* place, Py_ssize_t a, Py_ssize_t b,
                         const double* later) noexcept nogil:
    """The squared norm of U'(R_a + R_b)U, where UU' is the later factors' part of V.

    That is the expected information of two copies of the rows which share the later factors' levels,
    with a factors fixed in one copy and b in the other.
    """
    cdef Arena arena = fit.arena[0]
    cdef const Rows* rows = &fit.rows
    cdef Rows twice
    cdef Model model
    cdef Terms terms
    cdef Py_ssize_t f, i, n = rows.n, p = rows.p
    lay_out_rows(&arena, &twice, 2 * n, 2 * p, rows.k)
    twice.n, twice.k, twice.y = 2 * n, rows.k, twice.x + 2 * p * twice.stride
    fill(twice.x, (2 * p + 1) * twice.stride, 0)
    fill(twice.weight, twice.stride, 0)
    for i in range(2):
        copy(twice.weight + i * n, rows.weight, n)
        for f in range(p):
            copy(twice.x + (2 * f + i) * twice.stride + i * n, rows.x + f * rows.stride, n)
    for f in range(rows.k):
        twice.count[f] = 2 * rows.count[f] if place[f] < b else rows.count[f]
        for i in range(n):
            twice.level[f][i] = 2 * rows.level[f][i] if place[f] < b else rows.level[f][i]
            twice.level[f][n + i] = twice.level[f][i] + (place[f] < b)
    plan(&arena, &model.eq.pattern, &twice, fit.model.eq.pattern.size.sparse_factors)
    build_model(&arena, &model, fit.model.eq.large)
    lay_out_terms(&arena, &terms, &model.eq)
    for f in range(rows.k):
        set_penalty(&model.eq, f, 0 if place[f] < a else ABSENT)
        for i in range(rows.count[f] if place[f] < b else 0):
            model.eq.penalty[first_effect(&model.eq, f) + 2 * i + 1] = 0
    factorise(&model.eq, True, True)
    find_terms(&model, &terms, True, True, False)
    return upper_form(terms.expected, later, rows.k)


cdef struct Neighbours:  # Z'WZ = N, and M = N - FF', over the levels of all factors
    Py_ssize_t first[MAX_FACTORS + 1]
    Lists members
    Lists lists      # the rows of N
    int64_t* factor  # of each level
    int64_t* seen
    int64_t* touched
    double* sums
    double* pairs    # per level: its row of F, of H, and of F again
    double* grams


cdef void lay_out_neighbours(Arena* arena, Neighbours* near, const Sizes* size) noexcept nogil:
    cdef Py_ssize_t levels = size.leaves + size.upper
    near.members = take_lists(arena, levels, size.k * size.n, False)
    near.lists = take_lists(arena, levels, levels + size.k * (size.k - 1) * size.n, True)
    near.factor, near.seen = take_indices(arena, levels), take_indices(arena, levels)
    near.touched, near.sums = take_indices(arena, levels), take_doubles(arena, levels)
    near.pairs = take_doubles(arena, 3 * size.p * levels)
    near.grams = take_doubles(arena, 9 * size.p * size.p * (size.k + 1))


cdef void list_neighbours(const Rows* rows, Neighbours* near) noexcept nogil:
    cdef Py_ssize_t f, g, i, j, e, row, other, used = 0, p = rows.p
    near.first[0] = 0
    for f in range(rows.k):
        near.first[f + 1] = near.first[f] + rows.count[f]
        sort_by_level(rows.level[f], rows.n, rows.count[f], f * rows.n, near.members.start + near.first[f],
                      near.members.index)
    memset(near.seen, -1, near.first[rows.k] * sizeof(int64_t))
    fill(near.pairs, 3 * p * near.first[rows.k], 0)
    for f in range(rows.k):
        for i in range(near.first[f], near.first[f + 1]):
            near.factor[i], near.lists.start[i] = f, used
            for e in range(near.members.start[i], near.members.start[i + 1]):
                row = near.members.index[e]
                for g in range(rows.k):
                    other = near.first[g] + rows.level[g][row]
                    if near.seen[other] < near.lists.start[i]:
                        near.seen[other], near.lists.index[used], near.lists.value[used] = used, other, 0
                        used += 1
                    near.lists.value[near.seen[other]] += rows.weight[row]
                for j in range(p):
                    near.pairs[3 * p * i + j] += rows.weight[row] * rows.x[j * rows.stride + row]
            copy(near.pairs + 3 * p * i + 2 * p, near.pairs + 3 * p * i, p)
    near.lists.start[near.first[rows.k]] = used


cdef void find_low_rank(Neighbours* near, Py_ssize_t k, Py_ssize_t p, const double* variance,
                        double residual) noexcept nogil:
    """H = residual F / 2 + NGF - F F'GF / 2, and each factor's Gram matrix of [F H F]."""
    cdef Py_ssize_t i, j, m, e, other
    cdef double* middle = near.grams + 9 * p * p * k
    cdef double* own
    fill(near.grams, 9 * p * p * (k + 1), 0)
    for i in range(near.first[k]):
        own = near.pairs + 3 * p * i
        for j in range(p):
            for m in range(p):
                middle[j * p + m] += variance[near.factor[i]] * own[j] * own[m]
    for i in range(near.first[k]):
        own = near.pairs + 3 * p * i
        for j in range(p):
            own[p + j] = (residual * own[j] - dot(middle + j * p, own, p)) / 2
            for e in range(near.lists.start[i], near.lists.start[i + 1]):
                other = near.lists.index[e]
                own[p + j] += near.lists.value[e] * variance[near.factor[other]] * near.pairs[3 * p * other + j]
        for j in range(3 * p):
            for m in range(3 * p):
                near.grams[(near.factor[i] * 3 * p + j) * 3 * p + m] += own[j] * own[m]


cdef void find_block_norms(Fit* fit, Neighbours* near, const double* variance, double residual,
                           double* norms) noexcept nogil:
    """The squared norms of the blocks of Z'RVRZ = residual M + MGM, where G holds the levels' variances.

    That is the sparse residual N + NGN, taken a row at a time, less FH' + HF'.
    """
    cdef Py_ssize_t i, j, e, d, f, g, middle, other, count, k = fit.rows.k, p = fit.rows.p
    cdef Lists lists = near.lists
    cdef double factor, low_rank
    find_low_rank(near, k, p, variance, residual)
    fill(norms, (k + 1) * (k + 1), 0)
    memset(near.seen, -1, near.first[k] * sizeof(int64_t))
    for i in range(near.first[k]):
        if interrupted(fit.arena):
            return
        count = 0
        for e in range(lists.start[i], lists.start[i + 1]):
            middle = lists.index[e]
            factor = lists.value[e] * variance[near.factor[middle]] + (residual if middle == i else 0)
            for d in range(lists.start[middle], lists.start[middle + 1]):
                other = lists.index[d]
                if near.seen[other] != i:
                    near.seen[other], near.sums[other], near.touched[count] = i, 0, other
                    count += 1
                near.sums[other] += factor * lists.value[d]
        for e in range(count):
            other = near.touched[e]
            low_rank = dot(near.pairs + 3 * p * i, near.pairs + 3 * p * other + p, 2 * p)
            norms[near.factor[i] * (k + 1) + near.factor[other]] += near.sums[other] * (near.sums[other] - 2 * low_rank)
    for f in range(k):
        for g in range(k):
            for j in range(2 * p):
                norms[f * (k + 1) + g] += dot(
                    near.grams + (f * 3 * p + j) * 3 * p, near.grams + (g * 3 * p + p + j) * 3 * p + p, 2 * p
                )


cdef Status fit_minque(Fit* fit, double* variance, double* cov) noexcept nogil:
    """Form i is y'R V_i R y, where R projects X out."""
    cdef Py_ssize_t i, j, k = fit.rows.k, width = k + 1
    cdef Moments moments = take_moments(fit.arena, width)
    cdef Neighbours near
    cdef double usable[MAX_FACTORS + 1]
    cdef double* gram = fit.trial.expected
    cdef double* fourth = moments.forms_cov
    cdef double* third = moments.kept
    cdef double residual, unit
    if not is_identified(fit, &fit.trial, moments.solution):
        return SINGULAR
    cholesky_invert(moments.solution, width)
    solve_moments(&moments, fit.trial.quadratic, width, variance, usable)
    lay_out_neighbours(fit.arena, &near, &fit.model.eq.pattern.size)
    list_neighbours(&fit.rows, &near)
    # The norms are quadratic in the residual variance, and two of its values give the middle coefficient.
    residual, unit = usable[k], total_of(usable, width)
    find_block_norms(fit, &near, usable, 0, fourth)
    find_block_norms(fit, &near, usable, unit, third)
    for i in range(k):
        for j in range(i * width, i * width + k):
            third[j] = (third[j] - fourth[j] - unit * unit * gram[j]) / (2 * unit)
            fourth[j] += residual * (2 * third[j] + residual * gram[j])
        fourth[i * width + k] = fourth[k * width + i] = dot(usable, third + i * width, k) + residual * (
            residual * gram[i * width + k] + 2 * dot(usable, gram + i * width, k)
        )
    for i in range(width):
        fourth[k * width + k] += usable[i] * dot(gram + i * width, usable, width)
    return finish_moments(fit, &moments, usable, cov)
