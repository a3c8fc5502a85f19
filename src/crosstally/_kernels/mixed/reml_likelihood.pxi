# The likelihood and its derivatives at given variances, and the checks that it has a maximum.

cdef struct Fit:
    Arena* arena
    Rows rows
    Units units
    Model model
    Terms now, trial, spare, best
    bint restricted
    bint exact      # the expected information is computed in full
    bint saturated  # the factors leave the residual no df, so its variance may be zero
    bint bounded    # the likelihood is known to be bounded


cdef inline double degrees(const Fit* fit) noexcept nogil:
    return fit.rows.n - (fit.rows.p if fit.restricted else 0)


cdef inline double total_of(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        total += values[i]
    return total


cdef inline double stiffness(const Fit* fit, const double* variance) noexcept nogil:
    """About the condition number of the equations."""
    return fit.rows.n * total_of(variance, fit.rows.k) / variance[fit.rows.k]


cdef bint evaluate(Fit* fit, const double* variance, Terms* terms) noexcept nogil:
    """False where the likelihood is zero, or beyond double precision."""
    cdef Py_ssize_t k = fit.rows.k
    if fit.saturated and variance[k] < 1e-3 * total_of(variance, k):
        return evaluate_near_zero(fit, variance, terms)
    return evaluate_directly(fit, variance, variance[k], terms)


cdef bint evaluate_directly(Fit* fit, const double* variance, double residual, Terms* terms) noexcept nogil:
    cdef Equations* eq = &fit.model.eq
    cdef Py_ssize_t f, k = fit.rows.k
    cdef double ratio[MAX_FACTORS]
    for f in range(k):
        ratio[f] = variance[f] / residual
        set_penalty(eq, f, 1 / ratio[f] if ratio[f] * ABSENT > 1 else ABSENT)
    if not (residual > 0 and factorise(eq, False, fit.exact)):
        return False
    find_terms(&fit.model, terms, fit.restricted, fit.exact, fit.rows.n * total_of(ratio, k) > STIFF)
    terms.values[0] = log_determinant_of(eq, fit.restricted)
    if not fit.exact:
        approximate_expected(terms, eq.pattern.size.sparse_factors)
    add_residual(terms.trace, terms.expected, ratio, k, degrees(fit))
    add_residual(terms.quadratic, terms.average, ratio, k, terms.values[1])
    rescale(fit, terms, residual)
    return terms.values[1] > 0 and fabs(terms.values[0]) < INFINITY


cdef void approximate_expected(Terms* terms, Py_ssize_t sparse_factors) noexcept nogil:
    """For a factor of many levels, the average information is close to it once the scale is matched."""
    cdef Py_ssize_t u, v
    for u in range(sparse_factors):
        for v in range(u, terms.width - 1):
            terms.expected[u * terms.width + v] = terms.average[u * terms.width + v] * sqrt(
                terms.trace[u] * terms.trace[v] / (terms.quadratic[u] * terms.quadratic[v])
            )


cdef void add_residual(double* first, double* second, const double* ratio, Py_ssize_t k, double whole) noexcept nogil:
    """Complete terms of first and second order. As PVP = P, their sums over V's parts are terms of one order less."""
    cdef Py_ssize_t i, j, width = k + 1
    first[k] = whole - dot(ratio, first, k)
    for i in range(width):
        for j in range(i):
            second[i * width + j] = second[j * width + i]
        second[i * width + k] = first[i] - dot(ratio, second + i * width, k)


cdef void rescale(const Fit* fit, Terms* terms, double factor) noexcept nogil:
    """The terms at all variances times `factor`."""
    cdef Py_ssize_t i
    cdef double inverse = 1 / factor
    terms.values[0] += degrees(fit) * log(factor)
    terms.values[1] *= inverse
    for i in range(terms.width):
        terms.trace[i] *= inverse
        terms.quadratic[i] *= inverse * inverse
    for i in range(terms.width * terms.width):
        terms.expected[i] *= inverse * inverse
        terms.average[i] *= inverse * inverse * inverse
    for i in range(fit.rows.p * fit.rows.p):
        terms.cov[i] *= factor


cdef bint evaluate_near_zero(Fit* fit, const double* variance, Terms* terms) noexcept nogil:
    """The equations lose their digits as the residual variance vanishes, though the terms stay smooth.

    So a parabola is laid through three residual variances that are small beside every eigenvalue of V.
    """
    cdef Py_ssize_t i, k = fit.rows.k
    cdef double probe, share, spacing, at, safe = 4e-4 * sqrt(degrees(fit))
    for probe in (1e-6, 1e-9):
        probe = max(variance[k], probe * total_of(variance, k))
        if not evaluate_directly(fit, variance, probe, terms):
            return False
        share = probe * terms.trace[k]  # the sum over V's eigenvalues of the residual's share in each
        if share >= safe and probe == variance[k]:
            return True
        if share < 0.1 + safe:
            break
    else:
        return False
    spacing = probe * safe / max(share, 1e-4 * safe)
    at = variance[k] / spacing
    fill(terms.values, terms.length, 0)
    for i in range(1, 4):
        if not evaluate_directly(fit, variance, i * spacing, &fit.spare):
            return False
        share = (at - 2) * (at - 3) / 2 if i == 1 else (at - 1) * (3 - at) if i == 2 else (at - 1) * (at - 2) / 2
        add_multiple(terms.values, share, fit.spare.values, terms.length)
    return terms.values[1] > 0


cdef bint is_identified(Fit* fit, Terms* terms, double* factor) noexcept nogil:
    """Whether the covariance patterns are independent once X is projected out.

    Leaves the terms of the residual alone, which are MINQUE's, and the Cholesky factor of their Gram matrix.
    """
    cdef double zeros[MAX_FACTORS]
    cdef Py_ssize_t f, k = fit.rows.k
    cdef const double* squares
    cdef double tol = 1e-10
    cdef bint restricted = fit.restricted, exact = fit.exact
    cdef double contrasts = fit.rows.n - fit.rows.p
    if contrasts * (contrasts + 1) / 2 <= k:  # the distinct entries of their covariance
        return False
    fill(zeros, MAX_FACTORS, 0)
    fit.restricted = fit.exact = True
    evaluate_directly(fit, zeros, 1, terms)
    fit.restricted, fit.exact = restricted, exact
    for f in range(k):
        squares = fit.model.eq.squares + first_effect(&fit.model.eq, f)
        if not (terms.trace[f] > 1e-9 * fit.rows.n and terms.expected[f * (k + 2)] > 0):
            return False
        # The less of a pattern X leaves, the more of it is rounding.
        tol = max(tol, 1e-14 * dot(squares, squares, fit.rows.count[f]) / terms.expected[f * (k + 2)])
    copy(factor, terms.expected, (k + 1) * (k + 1))
    return cholesky(factor, k + 1, tol) == k + 1


cdef bint looks_identified(const Terms* terms, const double* variance, double* scratch) noexcept nogil:
    """A free test that errs only towards False, as dependent patterns make the average information singular."""
    cdef Py_ssize_t f
    for f in range(terms.width):
        if not (variance[f] * terms.trace[f] > 1e-6 and variance[f] * terms.quadratic[f] > 1e-6):
            return False
    copy(scratch, terms.average, terms.width * terms.width)
    return cholesky(scratch, terms.width, 1e-5) == terms.width


cdef void project(Equations* eq, uint64_t factors, bint bending) noexcept nogil:
    """Factor the equations with a set of factors as fixed effects, and without the others."""
    cdef Py_ssize_t f
    for f in range(eq.pattern.size.k):
        set_penalty(eq, f, 0 if factors >> f & 1 else ABSENT)
    factorise(eq, True, bending)


cdef inline bint is_rounding(const Fit* fit, double squares) noexcept nogil:
    return squares <= fit.units.rounding + 1e-24 * fit.rows.n


cdef bint is_unbounded(Fit* fit, uint64_t factors, Py_ssize_t removable, Py_ssize_t* df) noexcept nogil:
    """Whether these factors, or fewer, fit the response exactly with a singular V. `df` gets what they leave."""
    cdef Equations* eq = &fit.model.eq
    cdef Py_ssize_t f, fewer
    project(eq, factors, False)
    df[0] = fit.rows.n - count_rank(eq, True)
    if df[0] > 0:
        return is_rounding(fit, fit_effects(eq, fit.spare.effects, True))
    if not fit.restricted and count_rank(eq, False) < fit.rows.n:
        return True
    for f in range(removable, fit.rows.k):
        if not interrupted(fit.arena) and is_unbounded(fit, factors & ~(<uint64_t> 1 << f), f + 1, &fewer):
            return True
    return False


cdef inline uint64_t all_factors(const Fit* fit) noexcept nogil:
    return (<uint64_t> 1 << fit.rows.k) - 1
