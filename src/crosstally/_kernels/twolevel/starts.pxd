"""Where the search starts, and when one start is not enough.

If all units are alike and omega is unstructured, the likelihood has one maximum. Others appear where the precise
units or directions tell one story and the rest another, and where the units are few. The thresholds come from
simulated samples, small and heavy-tailed ones among them.
"""

from libc.math cimport exp, fabs, log, sqrt

from common.arena cimport Arena, take_doubles
from common.lanes cimport (
    fill_lanes, lane, lane_max, lane_sum, lanes_dot, less, recip, splat, take_lanes, vmax, where,
)
from common.random cimport Random, random_stream, uniform
from linalg.dense cimport dot
from linalg.triangles cimport packed
from twolevel.model cimport Many, Model, One, Two, Width, n_random, n_variances
from twolevel.omega cimport Point, clear_point, realign
from twolevel.units cimport ReducedBlock, Units, reduced_block


cdef extern from *:
    # The first start has at least this variance, in level-1 variances: at zero the slope in a root vanishes.
    const double LEAST_START "0.15"
    # And at least this share of its moment estimate, so that large variances do not start out collinear.
    const double LEAST_SHARE "1e-6"
    # A matrix E_a whose precision is below this share of its largest entry reaches no row.
    const double UNREACHED "1e-13"
    # A unit with a precision below this, of a mean of 1, tells nothing of that column.
    const double NO_PRECISION "1e-24"
    # The low starts have this share of the most precise unit's level-1 variance, which no unit can tell from zero.
    const double LOW_START "0.03"
    # A squared residual above this, five deviations, may be explained by a large variance or be ignored.
    const double OUTLIER "25.0"
    # Up to this `unevenness` one start serves, with few units and with many; and up to the last, three do.
    const double EVEN_IF_FEW "1.02"
    const double EVEN_IF_MANY "2.0"
    const double FAIRLY_EVEN "4.0"
    # A scattered start is at the lowest variance if its draw is below this, since many maxima lie on the boundary.
    const double SHARE_AT_LOWEST "0.23"
    # The range of the log of a scattered start's level-1 deviation, whose first estimate is more often too large.
    const double LOWEST_LOG_SCALE "-2.0"
    const double HIGHEST_LOG_SCALE "1.0"

cdef enum:
    MOST_STARTS = 24
    EXTREME_STARTS = 2       # all variances low, and all high: these find most other maxima
    STARTS_PER_VARIANCE = 3
    MANY_UNITS = 6           # units are many with this number, UNITS_PER_COLUMN for each random column, and p more
    UNITS_PER_COLUMN = 3
    SOME_UNITS = 4           # with fewer than this and k more, all starts are tried


cdef struct Moments:  # with G = R'R and w = R'y in each unit
    lane* precision_sums
    lane* square_sums
    lane* w
    double* precision  # the mean of G
    double* excess     # the mean of w w' - G, which is that of G omega G, over how much G varies
    double* product    # of an E_a and `precision`
    double* root       # for `realign`


cdef struct Survey:
    double lowest, highest  # variances between which any maximum should lie
    double unevenness       # of the units' precision: its mean times that of its reciprocal
    double n_effective      # the units that count where omega is small
    double outlier          # the largest squared residual of a unit, about in its own variance
    bint complete           # every unit tells of every random column


cdef inline Moments lay_out_moments(Arena* arena, Py_ssize_t k) noexcept nogil:
    cdef Moments moments
    moments.precision_sums, moments.square_sums = take_lanes(arena, k * k), take_lanes(arena, k * k)
    moments.w = take_lanes(arena, k)
    moments.precision, moments.excess = take_doubles(arena, k * k), take_doubles(arena, k * k)
    moments.product, moments.root = take_doubles(arena, k * k), take_doubles(arena, k * k)
    return moments


cdef inline bint survey_sample(const Model* model, Units* units, Moments* moments, Survey* survey) noexcept nogil:
    """Take the moments, and with them put the E_a in the fit's coordinates. False if one of those reaches no row."""
    cdef Py_ssize_t a
    if model.k == 1:
        take_moments(<One*> NULL, model, units, moments)
    elif model.k == 2:
        take_moments(<Two*> NULL, model, units, moments)
    else:
        take_moments(<Many*> NULL, model, units, moments)
    for a in range(0 if model.unstructured else model.q):
        if not scale_matrix(model, a, moments, units):
            return False
    survey_units(model, units, moments.excess, survey)
    return True


cdef inline void first_start(const Model* model, const Units* units, Moments* moments, Point* point) noexcept nogil:
    """A moment estimate, kept away from the boundary."""
    cdef Py_ssize_t a, i, j, k = model.k
    cdef const double* excess = moments.excess
    cdef const double* matrix
    cdef double* x = point.x
    cdef double pivot
    clear_point(model, point)
    if model.unstructured:
        for i in range(k):
            for j in range(i):
                x[packed(i, j)] = (excess[i * k + j] - dot(x + packed(i, 0), x + packed(j, 0), j)) / x[packed(j, j)]
            pivot = excess[i * k + i] - dot(x + packed(i, 0), x + packed(i, 0), i)
            x[packed(i, i)] = sqrt(max(pivot, LEAST_START + LEAST_SHARE * excess[i * k + i]))
        realign(model, point, moments.root)
    else:
        for a in range(model.q):
            matrix = units.matrices + a * k * k
            x[a] = sqrt(max(dot(matrix, excess, k * k) / dot(matrix, moments.precision, k * k), LEAST_START))


cdef inline void take_moments(const Width* width, const Model* model, const Units* units,
                              Moments* moments) noexcept nogil:
    cdef Py_ssize_t k = n_random(width, model), block, a, b
    cdef double* precision = moments.precision
    cdef lane* w = moments.w
    cdef ReducedBlock unit
    cdef lane entry, total = splat(0)
    cdef double spread, square
    fill_lanes(moments.precision_sums, k * k, 0)
    fill_lanes(moments.square_sums, k * k, 0)
    for block in range(units.n_blocks):
        unit = reduced_block(units.reduced, block, k, model.p)
        for a in range(k):
            w[a] = lanes_dot(unit.random + a * k, unit.y, k)
            for b in range(a + 1):
                entry = lanes_dot(unit.random + a * k, unit.random + b * k, k)
                moments.precision_sums[a * k + b] += entry
                moments.square_sums[a * k + b] += w[a] * w[b]
                total += entry * entry * (1.0 if a == b else 2.0)
    for a in range(k):
        for b in range(a + 1):
            precision[a * k + b] = precision[b * k + a] = lane_sum(moments.precision_sums[a * k + b]) / units.n_units
    spread = lane_sum(total) / units.n_units / dot(precision, precision, k * k)
    for a in range(k):
        for b in range(a + 1):
            square = lane_sum(moments.square_sums[a * k + b]) / units.n_units
            moments.excess[a * k + b] = moments.excess[b * k + a] = (square - precision[a * k + b]) / spread


cdef inline bint scale_matrix(const Model* model, Py_ssize_t a, Moments* moments, Units* units) noexcept nogil:
    """Put E_a in the fit's coordinates, so that a variance of 1 is as large as the level-1 error."""
    cdef Py_ssize_t i, j, k = model.k
    cdef const double* scale = units.random_scale
    cdef double* matrix = units.matrices + a * k * k
    cdef double* product = moments.product
    cdef double trace = 0, square = 0, most = 0
    for i in range(k):
        for j in range(k):
            matrix[i * k + j] = model.matrices[(a * k + i) * k + j] / scale[i * k + i] / scale[j * k + j]
            most = max(most, fabs(matrix[i * k + j]))
    for i in range(k):
        for j in range(k):
            product[i * k + j] = dot(matrix + i * k, moments.precision + j * k, k) / most
        trace += product[i * k + i]
    if not trace > UNREACHED:
        return False
    for i in range(k):
        for j in range(k):
            square += product[i * k + j] * product[j * k + i]
    units.multiples[a] = trace / square / most
    for i in range(k * k):
        matrix[i] *= units.multiples[a]
    return True


cdef inline void survey_units(const Model* model, const Units* units, const double* excess,
                              Survey* survey) noexcept nogil:
    cdef Py_ssize_t k = model.k, block, a
    cdef ReducedBlock unit
    cdef lane weight, inverse, square, count, total, squares, inverses
    cdef lane heaviest = splat(1), farthest = splat(1), outlier = splat(0)
    cdef double n, sum
    survey.unevenness, survey.n_effective, survey.complete = 1, units.n_units, True
    for a in range(k):
        count = total = squares = inverses = splat(0)
        for block in range(units.n_blocks):
            unit = reduced_block(units.reduced, block, k, model.p)
            weight, square = unit.random[a * k + a] * unit.random[a * k + a], unit.y[a] * unit.y[a]
            inverse = where(less(splat(NO_PRECISION), weight), recip(weight), splat(0))
            count += weight * inverse
            total += weight
            squares += weight * weight
            inverses += inverse
            heaviest, farthest = vmax(heaviest, weight), vmax(farthest, square * inverse)
            outlier = vmax(outlier, square * recip(1 + weight * max(excess[a * k + a], 0)))
        n, sum = lane_sum(count), lane_sum(total)
        survey.complete &= n > units.n_units - 0.5
        if n > 0:
            survey.unevenness = max(survey.unevenness, sum * lane_sum(inverses) / (n * n))
            survey.n_effective = min(survey.n_effective, sum * sum / lane_sum(squares))
    survey.lowest, survey.highest = LOW_START / lane_max(heaviest), lane_max(farthest)
    survey.outlier = lane_max(outlier)


cdef inline Py_ssize_t all_starts(const Model* model) noexcept nogil:
    return min(EXTREME_STARTS + STARTS_PER_VARIANCE * n_variances(model), <Py_ssize_t> MOST_STARTS)


cdef inline Py_ssize_t count_starts(const Model* model, const Survey* survey) noexcept nogil:
    """How many more starts the sample needs."""
    cdef bint many = survey.n_effective >= MANY_UNITS + UNITS_PER_COLUMN * model.k + model.p
    cdef bint alike = survey.complete and (model.unstructured or model.k == 1) and survey.outlier < OUTLIER
    if model.q == 0 or (alike and survey.unevenness < (EVEN_IF_MANY if many else EVEN_IF_FEW)):
        return 0
    if survey.unevenness < FAIRLY_EVEN and survey.n_effective >= SOME_UNITS + model.k:
        return EXTREME_STARTS
    return all_starts(model)


cdef inline void other_start(const Model* model, const Survey* survey, Py_ssize_t number, Moments* moments,
                             Point* point) noexcept nogil:
    """All variances low; all high; each high in turn; and then scattered, in scattered directions."""
    cdef Py_ssize_t a, i, k = model.k, n = k if model.unstructured else model.q
    cdef Py_ssize_t n_alone = 0 if n == 1 else min(n, <Py_ssize_t> MOST_STARTS // 2)
    cdef bint scattered = number >= EXTREME_STARTS + n_alone
    cdef Random draws = random_stream(0, number)
    cdef double span = log(survey.highest / survey.lowest) / 2, height
    clear_point(model, point)
    for a in range(n):
        if scattered:
            height = max(0, (uniform(&draws) - SHARE_AT_LOWEST) / (1 - SHARE_AT_LOWEST))
        else:
            height = number == 1 or number == EXTREME_STARTS + a
        point.x[packed(a, a) if model.unstructured else a] = sqrt(survey.lowest) * exp(span * height)
        for i in range(k if scattered and model.unstructured else 0):
            point.axes[i * k + a] = 2 * uniform(&draws) - 1
    if model.scaled and scattered:
        point.x[model.q] = exp(LOWEST_LOG_SCALE + (HIGHEST_LOG_SCALE - LOWEST_LOG_SCALE) * uniform(&draws))
    realign(model, point, moments.root)
