# One fit's rows in standard form: weights of mean 1, an orthonormal design, a response orthogonal
# to it with mean square 1, and levels numbered as they occur.

cdef double COLLINEAR = 1e-11  # what is left of a column, over the size of the terms that cancelled
cdef double ROUNDING = 2e-15   # the same for a response that the model fits exactly


cdef struct Source:  # a fit's part of the input; `offset` and `weight` may be NULL
    Py_ssize_t size, p, k
    const double* y
    const double* x
    const double* offset
    const double* weight
    const int64_t* label[MAX_FACTORS]
    int64_t* in_use[MAX_FACTORS]  # takes the label of each level


cdef struct Rows:
    Py_ssize_t n, p, stride
    Py_ssize_t k                  # the factors with more than one level, most levels first
    Py_ssize_t count[MAX_FACTORS]  # their levels,
    Py_ssize_t given[MAX_FACTORS]  # and their places in the caller's order
    int64_t* level[MAX_FACTORS]
    double* weight
    double* x                     # p columns of `stride` doubles
    double* y                     # the column after those


cdef struct Units:  # the way back from standard form
    double weight, response       # what the weights and the response were divided by
    double log_weights
    double rounding               # a sum of squares this small is zero
    double* factor                # R' of X = QR, as `cholesky` would leave it
    double* projection            # Q'Wy


cdef struct Reader:
    int64_t* kept
    int64_t* first_row  # by label
    double* norms
    double* scratch


cdef void lay_out_rows(Arena* arena, Rows* rows, Py_ssize_t n, Py_ssize_t p, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t f
    rows.p, rows.stride = p, padded(n)
    rows.weight = take_doubles(arena, rows.stride)
    rows.x = take_doubles(arena, (p + 1) * rows.stride)
    for f in range(k):
        rows.level[f] = take_indices(arena, n)


cdef void lay_out_reader(Arena* arena, Reader* reader, Units* units, Py_ssize_t n, Py_ssize_t p,
                         Py_ssize_t n_labels) noexcept nogil:
    reader.kept, reader.first_row = take_indices(arena, n), take_indices(arena, n_labels)
    reader.norms, reader.scratch = take_doubles(arena, p), take_doubles(arena, p)
    units.factor, units.projection = take_doubles(arena, p * p), take_doubles(arena, p)


cdef inline bint all_between(const double* values, Py_ssize_t n, double low) noexcept nogil:
    """Whether all are above `low` and finite."""
    cdef Py_ssize_t i = 0
    cdef lane part
    while i < n:
        part = load_first(values + i, n - i, 1)
        if not every_lane(less(splat(low), part) & less(part, splat(INFINITY))):
            return False
        i += LANES
    return True


cdef bint is_clean(const Source* source) noexcept nogil:
    """Whether every row is to be kept, which is far quicker to see column by column."""
    cdef Py_ssize_t f, i, n = source.size
    cdef int64_t labels = 0
    for f in range(source.k):
        for i in range(n):
            labels |= source.label[f][i]
    return (labels >= 0 and all_between(source.y, n, -INFINITY) and all_between(source.x, n * source.p, -INFINITY)
            and (not source.offset or all_between(source.offset, n, -INFINITY))
            and (not source.weight or all_between(source.weight, n, 0)))


cdef Py_ssize_t sift_rows(const Source* source, int64_t* kept, int64_t* n_dropped) noexcept nogil:
    """List the complete rows whose weight is not zero."""
    cdef Py_ssize_t i, j, n = 0
    cdef double weight
    cdef bint absent
    for i in range(source.size):
        weight = source.weight[i] if source.weight else 1
        absent = isnan(source.y[i]) or isnan(weight) or (source.offset != NULL and isnan(source.offset[i]))
        for j in range(source.p):
            absent |= isnan(source.x[i * source.p + j])
        for j in range(source.k):
            absent |= source.label[j][i] < 0
        kept[n] = i
        n += not absent and weight != 0
        n_dropped[0] += absent
    return n


cdef bint select_rows(const Source* source, Rows* rows, int64_t* kept, int64_t* n_dropped) noexcept nogil:
    """Copy the rows in use. False if one holds an invalid value."""
    cdef Py_ssize_t i, j, n = source.size, p = source.p
    cdef bint clean = is_clean(source), valid = True
    n_dropped[0] = 0
    if clean:
        for i in range(n):
            kept[i] = i
    else:
        n = sift_rows(source, kept, n_dropped)
    rows.n, rows.y = n, rows.x + p * rows.stride
    for i in range(n):
        rows.weight[i] = source.weight[kept[i]] if source.weight else 1
        rows.y[i] = source.y[kept[i]] - source.offset[kept[i]] if source.offset else source.y[kept[i]]
    fill(rows.weight + n, padded(n) - n, 0)
    for j in range(p + 1):
        for i in range(n if j < p else 0):
            rows.x[j * rows.stride + i] = source.x[kept[i] * p + j]
        fill(rows.x + j * rows.stride + n, padded(n) - n, 0)
        valid &= clean or all_between(rows.x + j * rows.stride, n, -INFINITY)
    return valid and (clean or all_between(rows.weight, n, 0))


cdef Py_ssize_t number_levels(const int64_t* label, const Reader* reader, Py_ssize_t n, int64_t* level,
                              int64_t* in_use) noexcept nogil:
    """Give each row its level, and `in_use` each level's label, with no branch to mispredict."""
    cdef Py_ssize_t i, first, count = 0
    cdef int64_t code
    cdef int64_t* first_row = reader.first_row
    cdef const int64_t* kept = reader.kept
    for i in range(n - 1, -1, -1):
        level[i] = code = label[kept[i]]
        first_row[code] = i
    for i in range(n):
        code, first = level[i], first_row[level[i]]
        level[i] = count
        level[i] = level[first]
        in_use[level[i]] = code
        count += first == i
    return count


cdef void order_factors(const Source* source, const Reader* reader, Rows* rows, int64_t* n_levels) noexcept nogil:
    cdef Py_ssize_t f, place
    cdef int64_t* level
    rows.k = 0
    for f in range(source.k):
        level = rows.level[rows.k]
        n_levels[f] = number_levels(source.label[f], reader, rows.n, level, source.in_use[f])
        if n_levels[f] < 2:
            continue
        place = rows.k
        while place and rows.count[place - 1] < n_levels[f]:
            rows.count[place], rows.given[place] = rows.count[place - 1], rows.given[place - 1]
            rows.level[place] = rows.level[place - 1]
            place -= 1
        rows.count[place], rows.given[place], rows.level[place] = n_levels[f], f, level
        rows.k += 1


cdef inline void scale_column(double* column, Py_ssize_t n, double factor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(padded(n) // LANES):
        (<lane*> column)[i] *= factor


cdef double shrink_column(double* column, Py_ssize_t n) noexcept nogil:
    """Divide by a power of two near the largest entry, which is exact and keeps squares in range, and return it."""
    cdef Py_ssize_t i
    cdef lane top = splat(1e-300)
    cdef int exponent
    cdef double unit
    for i in range(padded(n) // LANES):
        top = vmax(vabs((<lane*> column)[i]), top)
    frexp(lane_max(top), &exponent)
    unit = ldexp(0.5, exponent)
    scale_column(column, n, 1 / unit)
    return unit


cdef inline double weighted_dot(const Rows* rows, const double* a, const double* b) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane total = splat(0)
    for i in range(padded(rows.n) // LANES):
        total += (<const lane*> rows.weight)[i] * (<const lane*> a)[i] * (<const lane*> b)[i]
    return lane_sum(total)


cdef double orthonormalise(Rows* rows, Py_ssize_t j, Reader* reader, Units* units, double* shares,
                           double* size) noexcept nogil:
    """Take the columns before j out of column j, twice over, and return the length that was left.

    `shares` gets its coordinates on them, and `size` the length of the terms that cancelled.
    """
    cdef double* column = rows.x + j * rows.stride
    cdef double share, length, unit = shrink_column(column, rows.n)
    cdef Py_ssize_t i, m
    size[0] = unit * sqrt(weighted_dot(rows, column, column))
    if j < rows.p:
        reader.norms[j] = size[0]
    fill(shares, j, 0)
    for _ in range(2):
        for i in range(j):
            share = weighted_dot(rows, column, rows.x + i * rows.stride)
            add_multiple(column, -share, rows.x + i * rows.stride, padded(rows.n))
            shares[i] += unit * share
    copy(reader.scratch, shares, j)
    for i in range(j - 1, -1, -1):
        share = reader.scratch[i] * units.factor[i * rows.p + i]
        size[0] += fabs(share) * reader.norms[i]
        for m in range(i):
            reader.scratch[m] -= share * units.factor[i * rows.p + m]
    length = sqrt(weighted_dot(rows, column, column))
    if length > 0:
        scale_column(column, rows.n, 1 / length)
    return unit * length


cdef Status standardise(Rows* rows, Reader* reader, Units* units) noexcept nogil:
    """INVALID for weights out of all proportion, SINGULAR for a collinear design, UNDEFINED for an exact fit."""
    cdef Py_ssize_t i, j, n = rows.n, p = rows.p
    cdef double length, size, mean, unit = shrink_column(rows.weight, n)
    cdef lane total = splat(0)
    for i in range(padded(n) // LANES):
        total += (<lane*> rows.weight)[i]
    mean = lane_sum(total) / n
    scale_column(rows.weight, n, 1 / mean)
    if not all_between(rows.weight, n, 1e-75):
        return INVALID
    units.weight, units.log_weights = unit * mean, sum_logs(rows.weight, n)
    for j in range(p):
        length = orthonormalise(rows, j, reader, units, units.factor + j * p, &size)
        if not length > COLLINEAR * size:
            return SINGULAR
        units.factor[j * p + j] = 1 / length
    length = orthonormalise(rows, p, reader, units, units.projection, &size)
    if not length > ROUNDING * size:
        return UNDEFINED
    scale_column(rows.y, n, sqrt(<double> n))
    units.response, units.rounding = length / sqrt(<double> n), n * (ROUNDING * size / length) ** 2
    return OK


cdef void sort_by_level(const int64_t* level, Py_ssize_t n, Py_ssize_t count, int64_t base, int64_t* start,
                        int64_t* member) noexcept nogil:
    """List the rows of level l in member[start[l]:start[l + 1]], where start[0] is `base`."""
    cdef Py_ssize_t i
    memset(start, 0, (count + 1) * sizeof(int64_t))
    for i in range(n):
        start[level[i] + 1] += 1
    start[0] = base
    for i in range(count):
        start[i + 1], base = base, base + start[i + 1]
    for i in range(n):
        member[start[level[i] + 1]] = i
        start[level[i] + 1] += 1
