# Where the search starts, and when one start is not enough.
#
# If all units are alike and omega is unstructured, the likelihood has one maximum. Others appear where
# the precise units or directions tell one story and the rest another, and where the units are few.

cdef enum:
    MOST_STARTS = 24


cdef struct Survey:
    double lowest, highest  # variances between which any maximum should lie
    double unevenness       # of the units' precision: its mean times that of its reciprocal
    double n_effective      # the units that count where omega is small
    double outlier          # the largest squared residual of a unit, about in its own variance
    bint complete           # every unit tells of every random column


cdef bint first_start(Fit* f, Point* point, Survey* survey) noexcept nogil:
    """Set the point to a moment estimate, kept away from the boundary. False if some E_a reaches no row."""
    cdef Py_ssize_t a, i, j, k = f.model.k
    cdef double* precision = f.second
    cdef double* excess = f.third
    cdef double pivot
    if k == 1:
        take_moments(<One*> NULL, f, precision, excess)
    elif k == 2:
        take_moments(<Two*> NULL, f, precision, excess)
    else:
        take_moments(<Many*> NULL, f, precision, excess)
    reset(f, point)
    if f.model.unstructured:
        for i in range(k):
            for j in range(i):
                point.x[packed(i, j)] = (excess[i * k + j] - dot(point.x + packed(i, 0), point.x + packed(j, 0), j)
                                         ) / point.x[packed(j, j)]
            pivot = excess[i * k + i] - dot(point.x + packed(i, 0), point.x + packed(i, 0), i)
            point.x[packed(i, i)] = sqrt(max(pivot, 0.15 + 1e-6 * excess[i * k + i]))
        realign(f, point)
    else:
        for a in range(f.model.q):
            if not scale_matrix(f, a, precision, excess, &pivot):
                return False
            point.x[a] = sqrt(max(pivot, 0.15))
    survey_units(f, excess, survey)
    return True


cdef void reset(Fit* f, Point* point) noexcept nogil:
    cdef Py_ssize_t i
    fill(point.x, f.n, 0)
    set_identity(point.axes, f.model.k)
    for i in range(f.model.k):
        point.order[i] = i
    if f.model.scaled:
        point.x[f.model.q] = 1


cdef void take_moments(const Width* width, Fit* f, double* precision, double* excess) noexcept nogil:
    """With G = R'R and w = R'y, the mean of G, and that of w w' - G over how much G varies.

    The mean of w w' - G is that of G omega G.
    """
    cdef Units* u = &f.units
    cdef Py_ssize_t k = n_random(width, &f.model), p = f.model.p, block, a, b
    cdef lane* squares = u.sums + k * k
    cdef lane* w = squares + k * k
    cdef const lane* unit
    cdef lane entry, total = splat(0)
    cdef double spread
    fill_lanes(u.sums, 2 * k * k, 0)
    for block in range(u.n_blocks):
        unit = u.reduced + block * (k + p + 2) * k
        for a in range(k):
            w[a] = lanes_dot(unit + a * k, unit + (k + p) * k, k)
            for b in range(a + 1):
                entry = lanes_dot(unit + a * k, unit + b * k, k)
                u.sums[a * k + b] += entry
                squares[a * k + b] += w[a] * w[b]
                total += entry * entry * (1.0 if a == b else 2.0)
    for a in range(k):
        for b in range(a + 1):
            precision[a * k + b] = precision[b * k + a] = lane_sum(u.sums[a * k + b]) / u.n_units
    spread = lane_sum(total) / u.n_units / dot(precision, precision, k * k)
    for a in range(k):
        for b in range(a + 1):
            excess[a * k + b] = (lane_sum(squares[a * k + b]) / u.n_units - precision[a * k + b]) / spread
            excess[b * k + a] = excess[a * k + b]


cdef bint scale_matrix(Fit* f, Py_ssize_t a, const double* precision, const double* excess,
                       double* estimate) noexcept nogil:
    """Put E_a in the fit's coordinates, so that a variance of 1 is as large as the level-1 error."""
    cdef Py_ssize_t i, j, k = f.model.k
    cdef const double* scale = f.units.random_scale
    cdef double* matrix = f.units.matrices + a * k * k
    cdef double* product = f.first
    cdef double trace = 0, square = 0, most = 0
    for i in range(k):
        for j in range(k):
            matrix[i * k + j] = f.model.matrices[(a * k + i) * k + j] / scale[i * k + i] / scale[j * k + j]
            most = max(most, fabs(matrix[i * k + j]))
    for i in range(k):
        for j in range(k):
            product[i * k + j] = dot(matrix + i * k, precision + j * k, k) / most
        trace += product[i * k + i]
    if not trace > 1e-13:
        return False
    for i in range(k):
        for j in range(k):
            square += product[i * k + j] * product[j * k + i]
    f.units.multiples[a] = trace / square / most
    for i in range(k * k):
        matrix[i] *= f.units.multiples[a]
    estimate[0] = dot(matrix, excess, k * k) * square / (trace * trace)
    return True


cdef void survey_units(Fit* f, const double* excess, Survey* survey) noexcept nogil:
    cdef Units* u = &f.units
    cdef Py_ssize_t k = f.model.k, p = f.model.p, block, a
    cdef const lane* unit
    cdef lane weight, inverse, square, count, total, squares, inverses
    cdef lane heaviest = splat(1), farthest = splat(1), outlier = splat(0)
    cdef double n, sum
    survey.unevenness, survey.n_effective, survey.complete = 1, u.n_units, True
    for a in range(k):
        count = total = squares = inverses = splat(0)
        for block in range(u.n_blocks):
            unit = u.reduced + block * (k + p + 2) * k
            weight = unit[a * k + a] * unit[a * k + a]
            inverse = where(less(splat(1e-24), weight), recip(weight), splat(0))
            square = unit[(k + p) * k + a] * unit[(k + p) * k + a]
            count += weight * inverse
            total += weight
            squares += weight * weight
            inverses += inverse
            heaviest, farthest = vmax(heaviest, weight), vmax(farthest, square * inverse)
            outlier = vmax(outlier, square * recip(1 + weight * max(excess[a * k + a], 0)))
        n, sum = lane_sum(count), lane_sum(total)
        survey.complete &= n > u.n_units - 0.5
        if n > 0:
            survey.unevenness = max(survey.unevenness, sum * lane_sum(inverses) / (n * n))
            survey.n_effective = min(survey.n_effective, sum * sum / lane_sum(squares))
    survey.lowest, survey.highest, survey.outlier = 0.03 / lane_max(heaviest), lane_max(farthest), lane_max(outlier)


cdef inline Py_ssize_t all_starts(const Fit* f) noexcept nogil:
    return min(2 + 3 * (f.model.q + f.model.scaled), <Py_ssize_t> MOST_STARTS)


cdef Py_ssize_t count_starts(const Fit* f, const Survey* survey) noexcept nogil:
    """How many more starts the sample needs. The lowest and the highest find most other maxima.

    The thresholds come from simulated samples, small and heavy-tailed ones among them.
    """
    cdef bint many = survey.n_effective >= 6 + 3 * f.model.k + f.model.p
    cdef bint alike = survey.complete and (f.model.unstructured or f.model.k == 1)
    if f.model.q == 0 or (alike and survey.outlier < 25 and survey.unevenness < (2 if many else 1.02)):
        return 0
    if survey.unevenness < 4 and survey.n_effective >= 4 + f.model.k:
        return 2
    return all_starts(f)


cdef void other_start(Fit* f, Point* point, const Survey* survey, Py_ssize_t number) noexcept nogil:
    """All variances low; all high; each high in turn; and then scattered, in scattered directions."""
    cdef Py_ssize_t a, i, k = f.model.k, n = k if f.model.unstructured else f.model.q
    cdef Py_ssize_t n_alone = 0 if n == 1 else min(n, <Py_ssize_t> MOST_STARTS // 2)
    cdef bint scattered = number >= 2 + n_alone
    cdef uint64_t state = number
    cdef double span = log(survey.highest / survey.lowest) / 2, height
    reset(f, point)
    for a in range(n):
        height = max(0, 1.3 * scatter(&state) - 0.3) if scattered else <double> (number == 1 or number == 2 + a)
        point.x[packed(a, a) if f.model.unstructured else a] = sqrt(survey.lowest) * exp(span * height)
        for i in range(k if scattered and f.model.unstructured else 0):
            point.axes[i * k + a] = 2 * scatter(&state) - 1
    if f.model.scaled and scattered:
        point.x[f.model.q] = exp(3 * scatter(&state) - 2)
    realign(f, point)


cdef inline double scatter(uint64_t* state) noexcept nogil:
    """The next of a fixed sequence of well-mixed numbers in [0, 1)."""
    state[0] = (state[0] ^ (state[0] >> 29)) * 6364136223846793005ULL + 1442695040888963407ULL
    return (state[0] >> 11) / 9007199254740992.0
