"""Log odds ratios of single tables, and Mantel and Haenszel's analysis of strata. A lane holds a fit."""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint8_t

from common.lanes cimport (
    LANES, chi2_sf, first_lanes, is_finite, lane, less, mask, recip, splat, store_first, vabs, vlog, vmax, vmin, vsqrt,
    where,
)
from common.runs cimport fill
from tables.fourfold cimport Cells, all_counts, gather_cells, with_zero_rule, write_status
from tables.zeros cimport AddTo


def log_odds_cost(Py_ssize_t n_rows, Py_ssize_t n_columns):
    """Roughly the nanoseconds of one table."""
    return 3 * n_rows * n_columns


def log_odds_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] tables,
                   const uint8_t[:, :, ::1] exclude, Py_ssize_t row, Py_ssize_t column, double add, int add_to,
                   double[::1] estimate, double[::1] variance, uint8_t[::1] status):
    """`exclude` has one mask for all tables, or is None."""
    cdef Py_ssize_t i, k = start, r = tables.shape[1], c = tables.shape[2]
    cdef const uint8_t* excluded = &exclude[0, 0, 0] if exclude is not None else NULL
    cdef bint as_given = r == 2 and c == 2 and row == 0 and column == 0 and excluded == NULL
    cdef bint structural = excluded != NULL and excluded[row * c + column]
    cdef AddTo target = <AddTo> add_to
    cdef double collapsed[LANES][4]
    cdef Cells x
    cdef lane zero = splat(0), ratio, woolf
    cdef mask valid, enough, defined
    with nogil:
        while k < stop:
            if not as_given:
                for i in range(min(<Py_ssize_t> LANES, stop - k)):
                    collapse(&tables[k + i, 0, 0], excluded, r, c, row, column, collapsed[i])
            x = gather_cells(&tables[k, 0, 0] if as_given else &collapsed[0][0], 4, stop - k)
            valid, enough = all_counts(x), less(zero, x.a + x.b + x.c + x.d)
            x = with_zero_rule(x, add, target)
            ratio = vlog((x.a / x.b) / (x.c / x.d))
            woolf = (recip(x.a) + recip(x.b)) + (recip(x.c) + recip(x.d))
            defined = is_finite(ratio) & is_finite(woolf) & first_lanes(0 if structural else LANES)
            store_first(&estimate[k], ratio, stop - k)
            store_first(&variance[k], woolf, stop - k)
            write_status(&status[k], stop - k, valid, enough, defined)
            k += LANES


cdef inline void collapse(const double* table, const uint8_t* excluded, Py_ssize_t r, Py_ssize_t c, Py_ssize_t row,
                          Py_ssize_t column, double* cells) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double x, own, others
    fill(cells, 4, 0)
    for i in range(r):
        own = others = 0
        for j in range(c):
            x = table[i * c + j]
            if not 0 <= x < INFINITY:
                x = NAN
            elif excluded and excluded[i * c + j]:
                x = 0
            if j == column:
                own = x
            else:
                others += x
        cells[2 * (i != row)] += own
        cells[2 * (i != row) + 1] += others


cdef struct Sums:
    lane strata           # with no empty margin
    lane r, s             # of ad / n and bc / n
    lane rr, rs, ss       # the three sums in the variance of Robins, Breslow and Greenland
    lane null_variance    # hypergeometric
    mask valid


def mantel_haenszel_cost(Py_ssize_t n_strata):
    """Roughly the nanoseconds of one fit."""
    return 30 + 8 * n_strata


def mantel_haenszel_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] strata,
                          double[::1] estimate, double[::1] se, double[:, ::1] association,
                          double[:, ::1] homogeneity, uint8_t[::1] status, uint8_t[::1] association_status):
    """`strata` is (fits, m, 4). The rows of each test are its statistic, df and p-value."""
    cdef Py_ssize_t k = start, m = strata.shape[1]
    cdef Sums t
    cdef lane ratio, error, statistic
    with nogil:
        while k < stop:
            t = stratum_sums(&strata[k, 0, 0], m, stop - k)
            ratio = t.r / t.s
            error = vsqrt(0.5 * (t.rr / t.r / t.r + t.rs / t.r / t.s + t.ss / t.s / t.s))
            store_first(&estimate[k], vlog(ratio), stop - k)
            store_first(&se[k], error, stop - k)
            # A stratum's count less its expectation is (ad - bc) / n.
            statistic = (t.r - t.s) / t.null_variance * (t.r - t.s)
            write_test(association, k, stop - k, statistic, splat(1))
            write_status(&association_status[k], stop - k, t.valid, less(splat(0), t.strata), is_finite(statistic))
            statistic = where(less(splat(1), t.strata), tarone(&strata[k, 0, 0], m, stop - k, ratio), splat(0))
            write_test(homogeneity, k, stop - k, statistic, t.strata - 1.0)
            write_status(&status[k], stop - k, t.valid, less(splat(0), t.strata),
                         is_finite(vlog(ratio)) & is_finite(error))
            k += LANES


cdef inline void write_test(double[:, ::1] test, Py_ssize_t k, Py_ssize_t n, lane statistic, lane df) noexcept nogil:
    store_first(&test[0, k], statistic, n)
    store_first(&test[1, k], df, n)
    store_first(&test[2, k], chi2_sf(statistic, df), n)


cdef inline mask has_margins(Cells x) noexcept nogil:
    return less(splat(0), vmin(vmin(x.a + x.b, x.c + x.d), vmin(x.a + x.c, x.b + x.d)))


cdef Sums stratum_sums(const double* strata, Py_ssize_t m, Py_ssize_t n_fits) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane zero = splat(0), n, share, r, s, agreeing, differing, variance
    cdef Sums t
    cdef Cells x
    cdef mask used
    t.strata = t.r = t.s = t.rr = t.rs = t.ss = t.null_variance = zero
    t.valid = first_lanes(LANES)
    for i in range(m):
        x = gather_cells(strata + 4 * i, 4 * m, n_fits)
        t.valid &= all_counts(x)
        n, used = (x.a + x.b) + (x.c + x.d), has_margins(x)
        share = where(used, recip(n), zero)
        r, s, agreeing, differing = x.a * share * x.d, x.b * share * x.c, (x.a + x.d) * share, (x.b + x.c) * share
        t.strata += where(used, splat(1), zero)
        t.r, t.s = t.r + r, t.s + s
        t.rr, t.rs, t.ss = t.rr + agreeing * r, t.rs + (agreeing * s + differing * r), t.ss + differing * s
        variance = (x.a + x.b) * share * (x.c + x.d) * recip(n - 1.0) * ((x.a + x.c) * share * (x.b + x.d))
        t.null_variance += where(used, where(less(splat(1), n), variance, splat(NAN)), zero)
    return t


cdef lane tarone(const double* strata, Py_ssize_t m, Py_ssize_t n_fits, lane ratio) noexcept nogil:
    """Breslow and Day's statistic, less Tarone's correction for an estimate that is not the efficient one."""
    cdef Py_ssize_t i
    cdef lane zero = splat(0), squares = zero, gaps = zero, variances = zero, inverse = recip(ratio)
    cdef lane share, root, middle, gap, precision
    cdef Cells x
    cdef mask used
    for i in range(m):
        x = gather_cells(strata + 4 * i, 4 * m, n_fits)
        used, share = has_margins(x), recip((x.a + x.b) + (x.c + x.d))
        x = Cells(x.a * share, x.b * share, x.c * share, x.d * share)
        # The gap solves (a - gap)(d - gap) = ratio (b + gap)(c + gap). No term of its discriminant is negative.
        middle = (x.a + x.d) * (x.b + x.c) + 2.0 * (x.a * x.d + x.b * x.c)
        root = ratio * (x.b - x.c)
        root = vsqrt((x.a - x.d) * (x.a - x.d) + root * root + 2.0 * ratio * middle)
        gap = 2.0 * (x.a * x.d - ratio * x.b * x.c) * recip(x.a + x.d + ratio * (x.b + x.c) + root)
        precision = (inverse_fit(x.a, x.b, x.c, x.d, ratio, root) + inverse_fit(x.d, x.b, x.c, x.a, ratio, root)
                     + inverse_fit(x.b, x.a, x.d, x.c, inverse, root * inverse)
                     + inverse_fit(x.c, x.a, x.d, x.b, inverse, root * inverse))
        gap, precision = gap * recip(share), precision * share
        squares += where(used, gap * precision * gap, zero)
        gaps += where(used, gap, zero)
        variances += where(used, recip(precision), zero)
    return vmax(zero, squares - gaps / variances * gaps)


cdef inline lane inverse_fit(lane a, lane b, lane c, lane d, lane ratio, lane root) noexcept nogil:
    """One over the fit of cell a at an odds ratio, from the form of the quadratic's root that does not cancel."""
    cdef lane linear = ratio * (a + a + b + c) + (d - a), size = root + vabs(linear)
    cdef mask usual = less(splat(0), linear)
    return where(usual, size, 2.0 * (1.0 - ratio)) * recip(where(usual, 2.0 * ratio * (a + b) * (a + c), size))
