"""Closed-form statistics of square tables, a table in each lane."""

from libc.math cimport NAN

from common.base cimport *
from common.lanes cimport *

cdef enum:
    HELD_CELLS = 4096  # larger tables are read a row at a time, so that the workspace stays small

cdef double WHOLE = 4503599627370496.0  # 2^52: adding it rounds a count to a whole number
cdef double LARGEST_EXACT_TOTAL = 1e12  # an exact tail takes steps in proportion to the root of the total


cdef struct Block:
    const double* counts  # of the first table
    Py_ssize_t k
    Py_ssize_t n_tables
    lane* cells
    lane* rows  # margins, as shares of the total
    lane* columns
    lane* per_row  # these three are each statistic's own
    lane* per_column
    lane* spare
    lane total
    lane status


cdef void lay_out(Block* b, Arena* arena, Py_ssize_t k, Py_ssize_t n_spare) noexcept nogil:
    b.k = k
    b.cells = take_lanes(arena, k * k if k * k <= HELD_CELLS else k)
    b.rows, b.columns = take_lanes(arena, k), take_lanes(arena, k)
    b.per_row, b.per_column = take_lanes(arena, k), take_lanes(arena, k)
    b.spare = take_lanes(arena, n_spare)


def work_size(Py_ssize_t k, bint homogeneity=False):
    cdef Arena arena = arena_on(NULL)
    cdef Block b
    lay_out(&b, &arena, k, k * (k + 1) // 2 if homogeneity else k)
    return arena.used


cdef inline const lane* table_row(Block* b, Py_ssize_t i) noexcept nogil:
    if b.k * b.k <= HELD_CELLS:
        return b.cells + i * b.k
    gather_rows(b.cells, b.counts + i * b.k, b.k * b.k, b.k, b.n_tables)
    return b.cells


cdef inline void read_block(Block* b, const double* counts, Py_ssize_t n_tables) noexcept nogil:
    cdef Py_ssize_t i, j, k = b.k
    cdef const lane* x
    cdef lane margin, scale, total = splat(0), least = splat(0)
    b.counts, b.n_tables = counts, min(n_tables, <Py_ssize_t> LANES)
    if k * k <= HELD_CELLS:
        gather_rows(b.cells, counts, k * k, k * k, b.n_tables)
    fill_lanes(b.columns, k, 0)
    for i in range(k):
        x, margin = table_row(b, i), splat(0)
        for j in range(k):
            margin += x[j]
            b.columns[j] += x[j]
            least = vmin(x[j], least)
        b.rows[i] = margin
        total += margin
    scale = splat(1) / total
    for i in range(k):
        b.rows[i] *= scale
        b.columns[i] *= scale
    b.total = total
    b.status = where(is_finite(scale), splat(<int> OK), splat(<int> TOO_FEW))
    b.status = where(less(least, splat(0)) | ~is_finite(total), splat(<int> INVALID), b.status)


cdef inline void undefined_unless(Block* b, mask exists) noexcept nogil:
    b.status = where(equal(b.status, splat(<int> OK)) & ~exists, splat(<int> UNDEFINED), b.status)


cdef inline void write_status(uint8_t* status, const Block* b) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(b.n_tables):
        status[i] = <uint8_t> get_lane(b.status, i)


cdef inline void write_fields(double* out, Py_ssize_t stride, const lane* fields, Py_ssize_t n_fields,
                              Py_ssize_t n_tables) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n_fields):
        store_first(out + i * stride, fields[i], n_tables)


# Kappa

KAPPA_FIELDS = ("estimate", "se", "se0", "statistic", "pvalue", "observed", "expected")


def kappa_chunk(const double[:, :, ::1] counts, const double[:, ::1] penalty, double[:, ::1] out,
                uint8_t[::1] status, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """`penalty` is one less the agreement weights; `out` has a row for each of KAPPA_FIELDS."""
    cdef Arena arena = arena_on(&work[0])
    cdef Block b
    cdef lane fields[7]
    lay_out(&b, &arena, counts.shape[1], counts.shape[1])
    with nogil:
        while start < stop:
            read_block(&b, &counts[start, 0, 0], stop - start)
            kappa(&b, &penalty[0, 0], fields)
            write_fields(&out[0, start], out.shape[1], fields, 7, b.n_tables)
            write_status(&status[start], &b)
            start += LANES


cdef inline void kappa(Block* b, const double* penalty, lane* out) noexcept nogil:
    """Works in disagreements, which are sums of positive terms, and takes both variances about their means."""
    cdef Py_ssize_t i, j, k = b.k
    cdef const lane* x
    cdef lane zero = splat(0), observed = zero, chance = zero, spread = zero, spread0 = zero, size = zero
    cdef lane mean, ratio, gap, row_spread0, scale
    cdef mask fixed
    fill_lanes(b.per_column, k, 0)
    for i in range(k):
        x, mean = table_row(b, i), zero
        for j in range(k):
            observed += penalty[i * k + j] * x[j]
            mean += penalty[i * k + j] * b.columns[j]
            b.per_column[j] += penalty[i * k + j] * b.rows[i]
        b.per_row[i] = mean
        chance += b.rows[i] * mean
    observed = observed / b.total
    ratio = observed / chance
    for i in range(k):
        x, row_spread0 = table_row(b, i), zero
        for j in range(k):
            mean = b.per_row[i] + b.per_column[j]
            gap = penalty[i * k + j] + observed - ratio * mean
            spread += x[j] * gap * gap
            gap = penalty[i * k + j] + chance - mean
            row_spread0 += b.columns[j] * gap * gap
        spread0 += b.rows[i] * row_spread0
        size += b.rows[i] * b.per_row[i] * b.per_row[i] + b.columns[i] * b.per_column[i] * b.per_column[i]
    # Some margins fix kappa at 0, as when one rater uses one category. Only rounding is then left.
    fixed = at_most(spread0, 1e-27 * size)
    scale = recip(chance * vsqrt(b.total))
    out[0] = where(fixed, zero, 1.0 - ratio)
    out[1] = where(fixed, zero, vsqrt(spread / b.total) * scale)
    out[2] = where(fixed, zero, vsqrt(spread0) * scale)
    out[3] = out[0] / out[2]
    out[4] = 2.0 * normal_sf(vabs(out[3]))
    out[5] = 1.0 - observed
    out[6] = 1.0 - chance
    undefined_unless(b, less(zero, chance))


# Other indices

INDEX_FIELDS = ("observed", "scott_pi", "gwet_ac1", "statistic", "df", "pvalue")
BINARY_FIELDS = ("occurrence", "nonoccurrence", "mean_effective", "harris_lahey", "phi", "disagreement",
                 "chance_disagreement", "yelton")


def indices_chunk(const double[:, :, ::1] counts, bint occurrence_last, double[:, ::1] out,
                  double[:, ::1] conditional, uint8_t[::1] status, double[::1] work,
                  Py_ssize_t start, Py_ssize_t stop):
    """`out` has a row for each of INDEX_FIELDS and then, for 2 x 2 tables, of BINARY_FIELDS."""
    cdef Py_ssize_t k = counts.shape[1]
    cdef Arena arena = arena_on(&work[0])
    cdef Block b
    cdef lane fields[14]
    lay_out(&b, &arena, k, k)
    with nogil:
        while start < stop:
            read_block(&b, &counts[start, 0, 0], stop - start)
            general_indices(&b, fields)
            if k == 2:
                binary_indices(&b, occurrence_last, fields + 6)
            write_fields(&out[0, start], out.shape[1], fields, out.shape[0], b.n_tables)
            scatter_rows(&conditional[start, 0], b.spare, k, k, b.n_tables)
            write_status(&status[start], &b)
            start += LANES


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


cdef inline void add_pearson(lane* test, lane share, lane expected) noexcept nogil:
    cdef mask counts = less(splat(0), expected)
    test[0] += where(counts, (share - expected) * (share - expected) * recip(expected), splat(0))
    test[1] += where(counts, splat(1), splat(0))


cdef inline void general_indices(Block* b, lane* out) noexcept nogil:
    """Leaves the conditional kappas in `spare`."""
    cdef Py_ssize_t i, j, k = b.k
    cdef const lane* x
    cdef lane zero = splat(0), agreed = zero, missed = zero, chance = zero, pooled = zero, row_missed
    cdef lane scale = recip(b.total)
    sum_others(b.per_row, b.rows, k)
    sum_others(b.per_column, b.columns, k)
    out[3], out[4] = zero, splat(-1)
    for i in range(k):
        x, row_missed = table_row(b, i), zero
        for j in range(k):
            if j != i:
                row_missed += x[j]
        agreed += x[i]
        missed += row_missed
        chance += b.rows[i] * b.per_column[i]
        pooled += 0.25 * (b.rows[i] + b.columns[i]) * (b.per_row[i] + b.per_column[i])
        b.spare[i] = 1.0 - row_missed * scale / (b.rows[i] * b.per_column[i])
        add_pearson(out + 3, x[i] * scale, b.rows[i] * b.columns[i])
    out[0] = agreed / (agreed + missed)
    missed *= scale
    add_pearson(out + 3, missed, chance)
    out[1] = 1.0 - missed / pooled
    out[2] = 1.0 - missed / (1.0 - pooled / splat(k - 1))
    out[3] = where(less(zero, out[4]), out[3] * b.total, zero)
    out[5] = chi2_sf(out[3], out[4])


cdef inline void binary_indices(Block* block, bint occurrence_last, lane* out) noexcept nogil:
    cdef Py_ssize_t yes = occurrence_last, no = 1 - yes
    cdef const lane* x = block.cells
    cdef const lane* rows = block.rows
    cdef const lane* columns = block.columns
    cdef lane a = x[3 * yes], b = x[2 * yes + no], c = x[2 * no + yes], d = x[3 * no], zero = splat(0)
    cdef lane scale = recip(block.total), spread = rows[0] * rows[1] * columns[0] * columns[1]
    cdef mask exact = equal(block.status, splat(<int> OK)) & at_most(block.total, splat(LARGEST_EXACT_TOTAL))
    cdef Py_ssize_t i
    out[0] = a / (a + b + c)
    out[1] = d / (b + c + d)
    out[2] = 0.5 * (out[0] + out[1])
    out[3] = 0.5 * (out[0] * (rows[no] + columns[no]) + out[1] * (rows[yes] + columns[yes]))
    out[4] = ((a * scale) * (d * scale) - (b * scale) * (c * scale)) / vsqrt(spread)
    out[4] = vmin(splat(1), vmax(splat(-1), out[4]))
    out[5] = (b + c) / block.total
    out[6] = rows[0] * columns[1] + rows[1] * columns[0]
    for i in range(4):
        exact = exact & equal((x[i] + WHOLE) - WHOLE, x[i])
    out[7] = odds_beyond(b, a, d, c, exact) / (1.0 + odds_beyond(a, b, c, d, exact))
    out[7] = where(exact, splat(1) / (1.0 + out[7]), splat(NAN))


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
        live = live & less(1e-18 * (1.0 + total), term)
    return total


# Marginal homogeneity

def homogeneity_chunk(const double[:, :, ::1] counts, bint bhapkar, double[:, ::1] out, uint8_t[::1] status,
                      double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """The rows of `out` are the statistic, its df and its p-value."""
    cdef Py_ssize_t k = counts.shape[1]
    cdef Arena arena = arena_on(&work[0])
    cdef Block b
    cdef lane fields[3]
    cdef lane rest
    lay_out(&b, &arena, k, k * (k + 1) // 2)
    with nogil:
        while start < stop:
            read_block(&b, &counts[start, 0, 0], stop - start)
            stuart_maxwell(&b, fields)
            if bhapkar:
                rest = 1.0 - fields[0] / b.total
                fields[0] = fields[0] / rest
                undefined_unless(&b, less(splat(1e-13), rest))
            fields[2] = chi2_sf(fields[0], where(equal(b.status, splat(<int> OK)), fields[1], splat(0)))
            write_fields(&out[0, start], out.shape[1], fields, 3, b.n_tables)
            write_status(&status[start], &b)
            start += LANES


cdef inline lane* links_of(Block* b, Py_ssize_t i) noexcept nogil:
    """Row i of a packed lower triangle."""
    return b.spare + i * (i + 1) // 2


cdef inline void stuart_maxwell(Block* b, lane* out) noexcept nogil:
    """The covariance of the differences is the Laplacian of the graph of confusions.

    Eliminating a category leaves a Laplacian, so each pivot is a sum of links: it is exactly 0 at
    the last category of a connected group, and the rank needs no tolerance.
    """
    cdef Py_ssize_t i, j, m, k = b.k
    cdef const lane* x
    cdef lane* links
    cdef lane* gaps = b.per_row
    cdef lane zero = splat(0), pivot, scale, share
    cdef mask linked
    fill_lanes(gaps, k, 0)
    fill_lanes(b.spare, k * (k + 1) // 2, 0)
    for i in range(k):
        x = table_row(b, i)
        for j in range(k):
            if j != i:
                links_of(b, max(i, j))[min(i, j)] += x[j]
                gaps[i] += x[j]
                gaps[j] -= x[j]
    out[0], out[1] = zero, zero
    for i in range(k - 1, 0, -1):
        links, pivot = links_of(b, i), zero
        for j in range(i):
            pivot += links[j]
        linked = less(zero, pivot)
        scale = where(linked, recip(pivot), zero)
        out[0] += gaps[i] * scale * gaps[i]
        out[1] += where(linked, splat(1), zero)
        for j in range(i):
            share = links[j] * scale
            gaps[j] += share * gaps[i]
            for m in range(j):
                links_of(b, j)[m] += share * links[m]
