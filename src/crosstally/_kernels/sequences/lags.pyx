"""Statistics of transition tables: of each cell against the rest, and of the parts of an episode."""

from libc.math cimport INFINITY, NAN

from common.base cimport *
from common.lanes cimport *
from tables.zeros cimport is_count

cdef enum:
    BLOCK = 256  # cells; about this many are collapsed and finished together, while they are in the cache


cdef struct Fields:  # the first four start out as each cell's collapsed table [[a, b], [c, d]]
    double* probability
    double* sackett
    double* allison_liker
    double* expected
    double* adjusted
    double* log_odds
    double* yule


def work_size(Py_ssize_t parts, Py_ssize_t columns):
    """For either kernel."""
    cdef Arena arena = arena_on(NULL)
    take_lanes(&arena, (parts + 1) * (columns + 1))
    return arena.used


def lag_chunk(const double[:, :, ::1] tables, const uint8_t[:, :, ::1] exclude, double[:, :, ::1] probability,
              double[:, :, ::1] sackett, double[:, :, ::1] allison_liker, double[:, :, ::1] expected,
              double[:, :, ::1] adjusted, double[:, :, ::1] log_odds, double[:, :, ::1] yule, uint8_t[::1] status,
              double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """`exclude` is None, one mask for all tables, or one for each. `expected` and `adjusted` ignore it."""
    cdef Py_ssize_t k, r = tables.shape[1], c = tables.shape[2], cells = r * c, done = start * cells
    cdef Py_ssize_t mask_stride = cells if exclude is not None and exclude.shape[0] > 1 else 0
    cdef const uint8_t* excluded = &exclude[0, 0, 0] if exclude is not None else NULL
    cdef Fields out = Fields(&probability[0, 0, 0], &sackett[0, 0, 0], &allison_liker[0, 0, 0], &expected[0, 0, 0],
                             &adjusted[0, 0, 0], &log_odds[0, 0, 0], &yule[0, 0, 0])
    cdef Arena arena = arena_on(&work[0])
    cdef double* sums = take_doubles(&arena, 2 * c)
    with nogil:
        for k in range(start, stop):
            status[k] = collapse_cells(&tables[k, 0, 0], excluded + k * mask_stride if excluded else NULL, r, c, sums,
                                       out.probability + k * cells, out.sackett + k * cells,
                                       out.allison_liker + k * cells, out.expected + k * cells)
            if (k + 1) * cells - done >= BLOCK or k + 1 == stop:
                finish_cells(&out, done, (k + 1) * cells)
                done = (k + 1) * cells


cdef inline Status collapse_cells(const double* table, const uint8_t* excluded, Py_ssize_t rows, Py_ssize_t columns,
                                  double* sums, double* a, double* b, double* c, double* d) noexcept nogil:
    """Each rest is the sum before a cell plus that after it. Taking the cell off a total would blur its zeros."""
    cdef Py_ssize_t i, j, at, cells = rows * columns
    cdef double running, total = 0
    cdef bint valid = True
    for i in range(rows):
        running = 0
        for at in range(i * columns, (i + 1) * columns):
            valid &= table[at] >= 0 and table[at] < INFINITY
            a[at], b[at] = 0 if excluded and excluded[at] else table[at], running
            running += a[at]
        total, running = total + running, 0
        for at in range((i + 1) * columns - 1, i * columns - 1, -1):
            b[at] += running
            running += a[at]
    fill(sums, 2 * columns, 0)
    for i in range(rows):
        for j in range(columns):
            at = i * columns + j
            c[at], d[at] = sums[2 * j], sums[2 * j + 1]
            sums[2 * j] += a[at]
            sums[2 * j + 1] += b[at]
    fill(sums, 2 * columns, 0)
    for i in range(rows - 1, -1, -1):
        for j in range(columns):
            at = i * columns + j
            c[at] += sums[2 * j]
            d[at] += sums[2 * j + 1]
            sums[2 * j] += a[at]
            sums[2 * j + 1] += b[at]
    for at in range(cells if excluded else 0):
        if excluded[at]:
            a[at] = NAN
    if not (valid and total < INFINITY):
        return INVALID
    return OK if total > 0 else TOO_FEW


cdef inline void finish_cells(const Fields* out, Py_ssize_t at, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t n
    cdef lane a, b, c, d, share, concordant, discordant, sackett, adjusted
    while at < stop:
        n = stop - at
        a, b = load_first(out.probability + at, n, 1), load_first(out.sackett + at, n, 1)
        c, d = load_first(out.allison_liker + at, n, 1), load_first(out.expected + at, n, 1)
        share, concordant, discordant = recip((a + b) + (c + d)), a * d, b * c
        # The count less its expectation is (ad - bc) / n.
        sackett = (concordant - discordant) * share * recip(vsqrt((a + b) * ((a + c) * share) * ((b + d) * share)))
        adjusted = sackett * recip(vsqrt((c + d) * share))
        store_first(out.probability + at, a / (a + b), n)
        store_first(out.sackett + at, sackett, n)
        store_first(out.allison_liker + at, adjusted, n)
        store_first(out.expected + at, (a + b) * share * (a + c), n)
        store_first(out.adjusted + at, adjusted, n)
        store_first(out.log_odds + at, vlog((a + 0.5) * (d + 0.5) * recip((b + 0.5) * (c + 0.5))), n)
        store_first(out.yule + at, (concordant - discordant) / (concordant + discordant), n)
        at += LANES


cdef struct Evidence:
    lane g2, df, total
    mask valid, fitted_zero


def parts_chunk(const double[:, :, :, ::1] tables, const uint8_t[:, ::1] exclude, double[::1] statistic,
                double[::1] df, double[::1] pvalue, uint8_t[::1] status, double[::1] work, Py_ssize_t start,
                Py_ssize_t stop):
    """G2 for equal transition probabilities in the parts of each episode, (episodes, parts, r, c). A lane holds one."""
    cdef Py_ssize_t i, part, k = start, parts = tables.shape[1], r = tables.shape[2], c = tables.shape[3]
    cdef Arena arena = arena_on(&work[0])
    cdef lane* x = take_lanes(&arena, (parts + 1) * (c + 1))
    cdef Evidence e
    with nogil:
        while k < stop:
            e.g2 = e.df = e.total = splat(0)
            e.valid, e.fitted_zero = first_lanes(LANES), first_lanes(0)
            for i in range(r):
                for part in range(parts):
                    gather_rows(x + part * c, &tables[k, part, i, 0], parts * r * c, c, stop - k)
                add_antecedent(&e, x, &exclude[i, 0], parts, c)
            e.g2 = where(equal(e.df, splat(0)), splat(0), vmax(splat(0), e.g2))
            store_first(&statistic[k], e.g2, stop - k)
            store_first(&df[k], e.df, stop - k)
            store_first(&pvalue[k], chi2_sf(e.g2, e.df), stop - k)
            for i in range(min(<Py_ssize_t> LANES, stop - k)):
                if not holds(e.valid & is_count(e.total), i):
                    status[k + i] = INVALID
                elif get_lane(e.total, i) == 0:
                    status[k + i] = TOO_FEW
                else:
                    status[k + i] = BOUNDARY if holds(e.fitted_zero, i) else OK
            k += LANES


cdef inline void add_antecedent(Evidence* e, lane* x, const uint8_t* excluded, Py_ssize_t parts,
                                Py_ssize_t c) noexcept nogil:
    """Add the test of independence in `x`, parts by consequents, after which there is room for its margins."""
    cdef Py_ssize_t part, j, included = 0
    cdef lane* by_part = x + parts * c
    cdef lane* by_consequent = by_part + parts
    cdef lane zero = splat(0), total = zero, n_parts = zero, n_consequents = zero, count
    fill_lanes(by_part, parts + c, 0)
    for part in range(parts):
        for j in range(c):
            e.valid &= is_count(x[part * c + j])
            if excluded[j]:
                x[part * c + j] = zero
            by_part[part] += x[part * c + j]
            by_consequent[j] += x[part * c + j]
        total += by_part[part]
        n_parts += where(less(zero, by_part[part]), splat(1), zero)
    for j in range(c):
        included += not excluded[j]
        n_consequents += where(less(zero, by_consequent[j]), splat(1), zero)
        by_consequent[j] = total / by_consequent[j]
    for part in range(parts):
        by_part[part] = recip(by_part[part])
        for j in range(c):
            count = x[part * c + j]
            e.g2 += where(less(zero, count), 2.0 * count * vlog(count * by_part[part] * by_consequent[j]), zero)
    e.df += where(less(zero, total), (n_parts - 1.0) * (n_consequents - 1.0), zero)
    e.total += total
    e.fitted_zero |= less(n_parts * n_consequents, splat(parts * included))
