# Weighted least squares on the margins, and the delta method. Both need only the multinomial
# covariance of the margins' counts, which comes from the two-way margins of the table.

cdef struct Moments:
    double total
    double* cov       # n x n
    double* per_unit  # the derivative of each margin cell's response: its log, or itself
    double* crossed   # n x constraints: their covariance with the margins
    double* spread    # the constraints' own covariance, then its factor
    double* gaps
    double* response
    double* ones
    double* slope     # of each occasion's disagreement, in the cells of its margin
    double* moved     # n_occasions x n: the covariance of that with the margins
    double* whitened  # n_occasions x constraints
    double* normal


cdef void lay_out_moments(Moments* s, Arena* arena, const Margins* m) noexcept nogil:
    cdef Py_ssize_t n = m.n
    s.cov, s.crossed, s.spread = take_doubles(arena, n * n), take_doubles(arena, n * n), take_doubles(arena, n * n)
    s.per_unit, s.gaps = take_doubles(arena, n), take_doubles(arena, n)
    s.response, s.ones, s.slope = take_doubles(arena, n), take_doubles(arena, n), take_doubles(arena, n)
    s.moved, s.whitened = take_doubles(arena, m.n_occasions * n), take_doubles(arena, m.n_occasions * n)
    s.normal = take_doubles(arena, m.width * m.width)


cdef void margin_cov(Moments* s, Margins* m, const double* table) noexcept nogil:
    """In shares of the total, for one subject."""
    cdef Py_ssize_t c, t, u, i, j, n = m.n
    s.total = total_of(table, m.n_cells)
    fill(s.cov, n * n, 0)
    first_cell(m)
    for c in range(m.n_cells):
        for t in range(m.n_occasions):
            for u in range(t + 1):
                s.cov[m.place[t] * n + m.place[u]] += table[c]
        next_cell(m)
    for i in range(n):
        s.response[i] = s.cov[i * n + i] / s.total
        for j in range(i + 1):
            s.cov[i * n + j] = s.cov[j * n + i] = s.cov[i * n + j] / s.total - s.response[i] * s.response[j]


cdef inline double constraint(const Margins* m, Py_ssize_t j, const double* values, const double* scale,
                              Py_ssize_t stride) noexcept nogil:
    """Constraint j, applied to values that lie `stride` apart, each times its scale."""
    cdef Py_ssize_t b, at, cell = m.tied[j], t = cell // m.n_pairs
    cdef double total = values[cell * stride] * scale[cell]
    for b in range(m.rank[t]):
        at = m.basis[t * m.width + b]
        total -= m.weights[cell * m.width + b] * values[at * stride] * scale[at]
    return total


cdef void set_units(Moments* s, const Margins* m, const double* margins) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(m.n):
        s.per_unit[i] = s.total / margins[i] if m.width > 1 and margins[i] > 0 else 1


cdef bint factor_constraints(Moments* s, const Margins* m, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """The covariance of a run of constraints, factored; false if it is singular."""
    cdef Py_ssize_t i, j, q = end - begin
    for i in range(m.n):
        for j in range(q):
            s.crossed[i * q + j] = constraint(m, begin + j, s.cov + i * m.n, s.per_unit, 1)
    for i in range(q):
        for j in range(i + 1):
            s.spread[i * q + j] = constraint(m, begin + i, s.crossed + j, s.per_unit, q)
    return cholesky(s.spread, q, RANK_TOL) == q


cdef double wald(Moments* s, const Margins* m, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Wald's statistic for a run of constraints, or -1. Leaves their whitened values in `gaps`."""
    cdef Py_ssize_t j
    if not factor_constraints(s, m, begin, end):
        return -1
    for j in range(begin, end):
        s.gaps[j - begin] = constraint(m, j, s.response, s.ones, 1)
    solve_lower(s.spread, end - begin, s.gaps)
    return s.total * dot(s.gaps, s.gaps, end - begin)


cdef Status fit_wls(Moments* s, Margins* m, const double* table, const double* observed, double* fitted,
                    double* statistic, double* own_statistic, double* own_df) noexcept nogil:
    cdef Py_ssize_t i, t, q
    cdef bint in_logs = m.width > 1
    cdef double scale
    for i in range(m.n):
        if observed[i] == 0 and (in_logs or is_disagreement(m, i)):
            return UNDEFINED if in_logs else SINGULAR
    find_bases(m, observed)
    margin_cov(s, m, table)
    set_units(s, m, observed)
    fill(s.ones, m.n, 1)
    for i in range(m.n):
        s.response[i] = log(observed[i] / s.total) if in_logs else observed[i] / s.total
    for t in range(m.n_occasions):
        own_statistic[t] = wald(s, m, m.tied_from[t], m.tied_from[t + 1])
        own_df[t] = m.tied_from[t + 1] - m.tied_from[t]
    q = m.tied_from[m.n_occasions]
    statistic[0] = wald(s, m, 0, q)
    if statistic[0] < 0:
        return SINGULAR
    solve_upper(s.spread, q, s.gaps)
    for i in range(m.n):
        fitted[i] = s.response[i] - s.per_unit[i] * dot(s.crossed + i * q, s.gaps, q)
        if in_logs:
            fitted[i] = exp(fitted[i])
        elif fabs(fitted[i]) <= 1e-12 * s.response[i]:
            fitted[i] = 0
        if not 0 <= fitted[i] < INFINITY:
            return INFEASIBLE
    for t in range(m.n_occasions):
        scale = s.total / total_of(fitted + t * m.n_pairs, m.n_pairs)
        for i in range(t * m.n_pairs, (t + 1) * m.n_pairs):
            fitted[i] *= scale
    return OK


cdef double disagreement_slope(Moments* s, const Margins* m, Py_ssize_t t, const double* margins,
                               const double* classes) noexcept nogil:
    """Leaves in `gaps` the derivative of an occasion's chance class in the logs of its basis, and gives the class."""
    cdef Py_ssize_t i, b
    cdef double chance, total = 0
    fill(s.gaps, m.width, 0)
    for i in range(t * m.n_pairs, (t + 1) * m.n_pairs):
        chance = margins[i] / s.total - (0 if is_disagreement(m, i) else classes[i // m.k])
        total += chance
        for b in range(m.rank[t]):
            s.gaps[b] += m.weights[i * m.width + b] * chance
    return total


cdef void slope_of_own_fit(Moments* s, const Margins* m, Py_ssize_t t, const double* margins) noexcept nogil:
    """Carry the derivative in `gaps` through the likelihood equations of one margin, to its counts."""
    cdef Py_ssize_t i, a, b, rank = m.rank[t]
    cdef const double* row
    fill(s.normal, rank * rank, 0)
    for i in range(t * m.n_pairs, (t + 1) * m.n_pairs):
        row = m.weights + i * m.width
        for a in range(rank * is_disagreement(m, i)):
            for b in range(a + 1):
                s.normal[a * rank + b] += margins[i] / s.total * row[a] * row[b]
    cholesky(s.normal, rank, 0)
    cholesky_solve(s.normal, rank, s.gaps)
    for i in range(t * m.n_pairs, (t + 1) * m.n_pairs):
        s.slope[i] = dot(m.weights + i * m.width, s.gaps, rank) if is_disagreement(m, i) and margins[i] > 0 else 0


cdef void disagreement_cov(Moments* s, Margins* m, Method method, const double* table, const double* observed,
                           const double* margins, const double* classes, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, b, t, u, q, n_occasions = m.n_occasions
    cdef bint in_logs = method == WLS and m.width > 1
    cdef const double* around = observed if in_logs else margins
    cdef double chance, free, left
    find_bases(m, margins)
    margin_cov(s, m, table)
    set_units(s, m, around)
    q = 0 if method == LATENT else m.tied_from[n_occasions]
    factor_constraints(s, m, 0, q)
    fill(s.slope, m.n, 0)
    for t in range(n_occasions):
        chance = disagreement_slope(s, m, t, margins, classes)
        if method == LATENT:
            slope_of_own_fit(s, m, t, margins)
        else:
            for b in range(m.rank[t]):
                s.slope[m.basis[t * m.width + b]] = s.gaps[b] * s.total / around[m.basis[t * m.width + b]]
        for i in range(t * m.n_pairs, (t + in_logs) * m.n_pairs):  # the scaling to the total
            s.slope[i] -= chance * margins[i] / observed[i]
        for i in range(m.n):
            s.moved[t * m.n + i] = dot(s.cov + i * m.n + t * m.n_pairs, s.slope + t * m.n_pairs, m.n_pairs)
        for j in range(q):
            s.whitened[t * q + j] = constraint(m, j, s.moved + t * m.n, s.per_unit, 1)
        solve_lower(s.spread, q, s.whitened + t * q)
        for u in range(t + 1):
            free = dot(s.moved + t * m.n + u * m.n_pairs, s.slope + u * m.n_pairs, m.n_pairs)
            left = free - dot(s.whitened + t * q, s.whitened + u * q, q)
            out[t * n_occasions + u] = out[u * n_occasions + t] = left / s.total
        if left <= 1e-12 * max(free, chance * chance):  # only rounding is left
            out[t * n_occasions + t] = 0
    for t in range(n_occasions):
        for u in range(n_occasions):
            if out[t * n_occasions + t] == 0 or out[u * n_occasions + u] == 0:
                out[t * n_occasions + u] = 0
