"""Statistics of transition tables: of each cell against the rest, and of the parts of an episode."""

from libc.stdint cimport uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.counts cimport is_count
from common.lanes cimport (
    LANES, chi2_sf, equal, first_lanes, gather_rows, get_lane, holds, splat, store_first, vmax, where,
)
from common.status cimport BOUNDARY, INVALID, OK, TOO_FEW
from sequences.cells cimport Collapsed, Statistics, collapse_cells, finish_cells, lay_out_collapsed
from sequences.homogeneity cimport Antecedent, Sums, add_antecedent, lay_out_antecedent

cdef enum:
    BLOCK = 256  # cells; about this many are collapsed and finished together, while they are in the cache


def lag_work_size(Py_ssize_t rows, Py_ssize_t columns):
    cdef Arena arena = counting_arena()
    lay_out_collapsed(&arena, BLOCK + rows * columns, columns)
    return arena.used


def lag_cost(Py_ssize_t rows, Py_ssize_t columns):
    return 15 * rows * columns


def lag_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] tables,
              const uint8_t[:, :, ::1] exclude, double[:, :, ::1] probability, double[:, :, ::1] sackett_z,
              double[:, :, ::1] allison_liker_z, double[:, :, ::1] expected, double[:, :, ::1] adjusted_residual,
              double[:, :, ::1] log_odds_ratio, double[:, :, ::1] yules_q, uint8_t[::1] status):
    """`exclude` is None, one mask for all tables, or one for each. `expected` and `adjusted_residual` ignore it."""
    cdef Py_ssize_t k, r = tables.shape[1], c = tables.shape[2], cells = r * c
    cdef Py_ssize_t mask_stride = cells if exclude is not None and exclude.shape[0] > 1 else 0
    cdef const uint8_t* excluded = &exclude[0, 0, 0] if exclude is not None else NULL
    cdef Statistics out = Statistics(
        probability=&probability[0, 0, 0], sackett=&sackett_z[0, 0, 0], allison_liker=&allison_liker_z[0, 0, 0],
        expected=&expected[0, 0, 0], adjusted=&adjusted_residual[0, 0, 0], log_odds=&log_odds_ratio[0, 0, 0],
        yule=&yules_q[0, 0, 0],
    )
    cdef Arena arena = open_arena(work)
    cdef Collapsed run = lay_out_collapsed(&arena, BLOCK + cells, c)
    check_capacity(&arena)
    with nogil:
        for k in range(start, stop):
            status[k] = collapse_cells(&tables[k, 0, 0], excluded + k * mask_stride if excluded else NULL, r, c, &run)
            if run.n >= BLOCK or k + 1 == stop:
                finish_cells(&run, out, (k + 1) * cells - run.n)
                run.n = 0


def parts_work_size(Py_ssize_t parts, Py_ssize_t columns):
    cdef Arena arena = counting_arena()
    lay_out_antecedent(&arena, parts, columns)
    return arena.used


def parts_cost(Py_ssize_t parts, Py_ssize_t rows, Py_ssize_t columns):
    return 20 + 3 * parts * rows * columns


def parts_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, :, ::1] tables,
                const uint8_t[:, ::1] exclude, double[::1] statistic, double[::1] df, double[::1] pvalue,
                uint8_t[::1] status):
    """`tables` is (episodes, parts, r, c), and `exclude` is common to all."""
    cdef Py_ssize_t i, part, k, parts = tables.shape[1], r = tables.shape[2], c = tables.shape[3]
    cdef Arena arena = open_arena(work)
    cdef Antecedent table = lay_out_antecedent(&arena, parts, c)
    cdef Sums sums
    check_capacity(&arena)
    with nogil:
        for k from start <= k < stop by LANES:
            sums.g2 = sums.df = sums.total = splat(0)
            sums.valid, sums.fitted_zero = first_lanes(LANES), first_lanes(0)
            for i in range(r):
                for part in range(parts):
                    gather_rows(table.counts + part * c, &tables[k, part, i, 0], parts * r * c, c, stop - k)
                add_antecedent(&sums, &table, &exclude[i, 0])
            sums.g2 = where(equal(sums.df, splat(0)), splat(0), vmax(splat(0), sums.g2))
            store_first(&statistic[k], sums.g2, stop - k)
            store_first(&df[k], sums.df, stop - k)
            store_first(&pvalue[k], chi2_sf(sums.g2, sums.df), stop - k)
            for i in range(min(<Py_ssize_t> LANES, stop - k)):
                if not holds(sums.valid & is_count(sums.total), i):
                    status[k + i] = INVALID
                elif get_lane(sums.total, i) == 0:
                    status[k + i] = TOO_FEW
                else:
                    status[k + i] = BOUNDARY if holds(sums.fitted_zero, i) else OK
