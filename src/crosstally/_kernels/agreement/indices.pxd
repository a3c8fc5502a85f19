"""Scott's pi, Gwet's AC1, conditional kappas and Light's pattern test; and the indices of 2 x 2 tables."""

from libc.math cimport NAN

from agreement.squares cimport Squares, is_ok, table_row
from common.arena cimport Arena
from common.lanes cimport (any_lane, at_most, chi2_sf, equal, lane, less, mask, recip, splat, take_lanes, vmax, vmin,
                           vsqrt, where)


cdef extern from *:
    const double ROUNDER "4503599627370496.0"  # 2^52: a sum with it has no fraction
    const double LARGEST_EXACT_TOTAL "1e12"  # an exact tail takes steps in proportion to the root of the total
    const double NEGLIGIBLE_TERM "1e-18"  # of a tail's sum: below its last digit


cdef struct PearsonTest:
    lane statistic, df, pvalue


cdef struct Indices:
    lane observed, scott_pi, gwet_ac1
    PearsonTest pattern
    lane* conditional_kappa  # by category
    lane* conditional_se
    lane* other_rows         # one less each margin
    lane* other_columns


cdef struct BinaryIndices:
    lane occurrence, nonoccurrence, mean_effective, harris_lahey, phi, disagreement, chance_disagreement, yelton


cdef inline void lay_out_indices(Indices* indices, Arena* arena, Py_ssize_t k) noexcept nogil:
    indices.conditional_kappa, indices.conditional_se = take_lanes(arena, k), take_lanes(arena, k)
    indices.other_rows, indices.other_columns = take_lanes(arena, k), take_lanes(arena, k)


cdef inline void sum_others(lane* to, const lane* shares, Py_ssize_t k) noexcept nogil:
    """One less each share, without the subtraction, so that it is exactly 0 for a lone category."""
    cdef Py_ssize_t i
    cdef lane before = splat(0), after = splat(0)
    for i in range(k):
        to[i] = before
        before += shares[i]
    for i in range(k - 1, -1, -1):
        to[i] += after
        after += shares[i]


cdef inline void add_cell(PearsonTest* test, lane share, lane expected) noexcept nogil:
    cdef mask counts = less(splat(0), expected)
    test.statistic += where(counts, (share - expected) * (share - expected) * recip(expected), splat(0))
    test.df += where(counts, splat(1), splat(0))


cdef inline lane conditional_variance(lane agreed, lane missed, lane row, lane column, lane other_columns) noexcept nogil:
    """Of one subject, for 1 - missed / (row * other_columns), from shares of the table.

    It is the mean square of the influence over the four cells of the category against the rest.
    """
    cdef lane zero = splat(0), scale = recip(row * other_columns), ratio = missed * scale
    cdef lane added = vmax(zero, column - agreed), neither = vmax(zero, other_columns - missed)
    cdef lane of_agreed = ratio * other_columns - missed, of_neither = ratio * row - missed
    cdef lane of_missed = ratio * (row + other_columns) - missed - 1.0
    return scale * scale * (agreed * of_agreed * of_agreed + missed * of_missed * of_missed + added * missed * missed
                            + neither * of_neither * of_neither)


cdef inline void general_indices(Squares* tables, Indices* out) noexcept nogil:
    cdef Py_ssize_t i, j, k = tables.k
    cdef const lane* x
    cdef lane zero = splat(0), agreed = zero, disagreed = zero, chance = zero, pooled = zero, row_disagreed
    cdef lane scale = recip(tables.total)
    cdef PearsonTest pattern
    sum_others(out.other_rows, tables.rows, k)
    sum_others(out.other_columns, tables.columns, k)
    pattern.statistic, pattern.df = zero, splat(-1)
    for i in range(k):
        x, row_disagreed = table_row(tables, i), zero
        for j in range(k):
            if j != i:
                row_disagreed += x[j]
        agreed += x[i]
        disagreed += row_disagreed
        chance += tables.rows[i] * out.other_columns[i]
        pooled += 0.25 * (tables.rows[i] + tables.columns[i]) * (out.other_rows[i] + out.other_columns[i])
        out.conditional_kappa[i] = 1.0 - row_disagreed * scale / (tables.rows[i] * out.other_columns[i])
        out.conditional_se[i] = vsqrt(scale * conditional_variance(x[i] * scale, row_disagreed * scale, tables.rows[i],
                                                                   tables.columns[i], out.other_columns[i]))
        add_cell(&pattern, x[i] * scale, tables.rows[i] * tables.columns[i])
    out.observed = agreed / (agreed + disagreed)
    disagreed *= scale
    add_cell(&pattern, disagreed, chance)
    out.scott_pi = 1.0 - disagreed / pooled
    out.gwet_ac1 = 1.0 - disagreed / (1.0 - pooled / splat(k - 1))
    pattern.statistic = where(less(zero, pattern.df), pattern.statistic * tables.total, zero)
    pattern.pvalue = chi2_sf(pattern.statistic, pattern.df)
    out.pattern = pattern


cdef inline lane odds_beyond(lane a, lane b, lane c, lane d, mask live) noexcept nogil:
    """P(more than a) / P(a) given the margins. It may overflow, which also ends its sum."""
    cdef lane total = splat(0), term = splat(1)
    while any_lane(live):
        a += 1.0
        d += 1.0
        term *= b * c * recip(a * d)
        b -= 1.0
        c -= 1.0
        total += where(live, term, splat(0))
        live = live & less(NEGLIGIBLE_TERM * (1.0 + total), term)
    return total


cdef inline void binary_indices(const Squares* tables, bint occurrence_last, BinaryIndices* out) noexcept nogil:
    cdef Py_ssize_t i, yes = occurrence_last, no = 1 - yes
    cdef const lane* x = tables.cells
    cdef const lane* rows = tables.rows
    cdef const lane* columns = tables.columns
    cdef lane a = x[2 * yes + yes], b = x[2 * yes + no], c = x[2 * no + yes], d = x[2 * no + no]
    cdef lane scale = recip(tables.total), variances = rows[0] * rows[1] * columns[0] * columns[1], odds_below
    cdef mask exact = is_ok(tables) & at_most(tables.total, splat(LARGEST_EXACT_TOTAL))
    out.occurrence, out.nonoccurrence = a / (a + b + c), d / (b + c + d)
    out.mean_effective = 0.5 * (out.occurrence + out.nonoccurrence)
    out.harris_lahey = 0.5 * (out.occurrence * (rows[no] + columns[no])
                              + out.nonoccurrence * (rows[yes] + columns[yes]))
    out.phi = ((a * scale) * (d * scale) - (b * scale) * (c * scale)) / vsqrt(variances)
    out.phi = vmin(splat(1), vmax(splat(-1), out.phi))
    out.disagreement = (b + c) / tables.total
    out.chance_disagreement = rows[0] * columns[1] + rows[1] * columns[0]
    for i in range(4):
        exact = exact & equal((x[i] + ROUNDER) - ROUNDER, x[i])
    odds_below = odds_beyond(b, a, d, c, exact) / (1.0 + odds_beyond(a, b, c, d, exact))
    out.yelton = where(exact, splat(1) / (1.0 + odds_below), splat(NAN))
