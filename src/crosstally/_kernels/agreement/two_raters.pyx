"""Closed-form statistics of square tables, a table in each lane.

An entry's `out` has a row for each of its FIELDS.
"""

from libc.stdint cimport uint8_t

from agreement.cohen cimport Disagreement, Kappa, Penalties, cohen_kappa, disagreement, lay_out_penalties
from agreement.homogeneity cimport Homogeneity, lay_out_homogeneity, test_homogeneity
from agreement.indices cimport BinaryIndices, Indices, binary_indices, general_indices, lay_out_indices
from agreement.squares cimport Squares, lay_out_squares, read_squares, write_status
from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.lanes cimport LANES, scatter_rows, store_first

cdef enum KappaField:
    ESTIMATE, SE, SE0, Z, Z_PVALUE, AGREEMENT, CHANCE_AGREEMENT, N_SUBJECTS

KAPPA_FIELDS = ("estimate", "se", "se0", "statistic", "pvalue", "observed", "expected", "_n_subjects")

cdef enum IndexField:
    OBSERVED, SCOTT_PI, GWET_AC1, PATTERN, PATTERN_DF, PATTERN_PVALUE
    OCCURRENCE, NONOCCURRENCE, MEAN_EFFECTIVE, HARRIS_LAHEY, PHI, DISAGREEMENT, CHANCE_DISAGREEMENT, YELTON

INDEX_FIELDS = ("observed", "scott_pi", "gwet_ac1", "statistic", "df", "pvalue")
BINARY_FIELDS = ("occurrence", "nonoccurrence", "mean_effective", "harris_lahey", "phi", "disagreement",
                 "chance_disagreement", "yelton")


def kappa_needs(Py_ssize_t k):
    """The nanoseconds that a table takes, and the doubles of workspace."""
    cdef Arena arena = counting_arena()
    cdef Squares tables
    lay_out_squares(&tables, &arena, k)
    lay_out_penalties(&arena, k)
    return 10 + 0.7 * k * k, arena.used


def kappa_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] counts,
                const double[:, ::1] penalty, double[:, ::1] out, uint8_t[::1] status):
    """`penalty` is one less the agreement weights."""
    cdef Arena arena = open_arena(work)
    cdef Squares tables
    cdef Kappa kappa
    cdef Py_ssize_t n
    lay_out_squares(&tables, &arena, counts.shape[1])
    cdef Penalties penalties = lay_out_penalties(&arena, counts.shape[1])
    check_capacity(&arena)
    penalties.by_cell = &penalty[0, 0]
    with nogil:
        while start < stop:
            read_squares(&tables, &counts[start, 0, 0], stop - start)
            cohen_kappa(&tables, &penalties, &kappa)
            n = tables.n_tables
            store_first(&out[<int> ESTIMATE, start], kappa.estimate, n)
            store_first(&out[<int> SE, start], kappa.se, n)
            store_first(&out[<int> SE0, start], kappa.se0, n)
            store_first(&out[<int> Z, start], kappa.statistic, n)
            store_first(&out[<int> Z_PVALUE, start], kappa.pvalue, n)
            store_first(&out[<int> AGREEMENT, start], kappa.observed, n)
            store_first(&out[<int> CHANCE_AGREEMENT, start], kappa.expected, n)
            store_first(&out[<int> N_SUBJECTS, start], tables.total, n)
            write_status(&status[start], &tables)
            start += LANES


def estimate_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] counts,
                   const double[:, ::1] penalty, double[::1] estimate):
    """Kappa alone, for tables drawn at random. It needs what `kappa_chunk` does."""
    cdef Arena arena = open_arena(work)
    cdef Squares tables
    cdef Disagreement found
    lay_out_squares(&tables, &arena, counts.shape[1])
    cdef Penalties penalties = lay_out_penalties(&arena, counts.shape[1])
    check_capacity(&arena)
    penalties.by_cell = &penalty[0, 0]
    with nogil:
        while start < stop:
            read_squares(&tables, &counts[start, 0, 0], stop - start)
            found = disagreement(&tables, &penalties)
            store_first(&estimate[start], 1.0 - found.observed / found.chance, tables.n_tables)
            start += LANES


def indices_needs(Py_ssize_t k):
    cdef Arena arena = counting_arena()
    cdef Squares tables
    cdef Indices indices
    lay_out_squares(&tables, &arena, k)
    lay_out_indices(&indices, &arena, k)
    return 50 + k * k, arena.used


def indices_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] counts,
                  bint occurrence_last, double[:, ::1] out, double[:, ::1] conditional_kappa,
                  double[:, ::1] conditional_kappa_se, uint8_t[::1] status):
    """`out` has INDEX_FIELDS and then, for 2 x 2 tables, BINARY_FIELDS."""
    cdef Py_ssize_t n, k = counts.shape[1]
    cdef Arena arena = open_arena(work)
    cdef Squares tables
    cdef Indices indices
    cdef BinaryIndices binary
    lay_out_squares(&tables, &arena, k)
    lay_out_indices(&indices, &arena, k)
    check_capacity(&arena)
    with nogil:
        while start < stop:
            read_squares(&tables, &counts[start, 0, 0], stop - start)
            general_indices(&tables, &indices)
            n = tables.n_tables
            store_first(&out[<int> OBSERVED, start], indices.observed, n)
            store_first(&out[<int> SCOTT_PI, start], indices.scott_pi, n)
            store_first(&out[<int> GWET_AC1, start], indices.gwet_ac1, n)
            store_first(&out[<int> PATTERN, start], indices.pattern.statistic, n)
            store_first(&out[<int> PATTERN_DF, start], indices.pattern.df, n)
            store_first(&out[<int> PATTERN_PVALUE, start], indices.pattern.pvalue, n)
            scatter_rows(&conditional_kappa[start, 0], indices.conditional_kappa, k, k, n)
            scatter_rows(&conditional_kappa_se[start, 0], indices.conditional_se, k, k, n)
            if k == 2:
                binary_indices(&tables, occurrence_last, &binary)
                store_first(&out[<int> OCCURRENCE, start], binary.occurrence, n)
                store_first(&out[<int> NONOCCURRENCE, start], binary.nonoccurrence, n)
                store_first(&out[<int> MEAN_EFFECTIVE, start], binary.mean_effective, n)
                store_first(&out[<int> HARRIS_LAHEY, start], binary.harris_lahey, n)
                store_first(&out[<int> PHI, start], binary.phi, n)
                store_first(&out[<int> DISAGREEMENT, start], binary.disagreement, n)
                store_first(&out[<int> CHANCE_DISAGREEMENT, start], binary.chance_disagreement, n)
                store_first(&out[<int> YELTON, start], binary.yelton, n)
            write_status(&status[start], &tables)
            start += LANES


def homogeneity_needs(Py_ssize_t k):
    cdef Arena arena = counting_arena()
    cdef Squares tables
    cdef Homogeneity test
    lay_out_squares(&tables, &arena, k)
    lay_out_homogeneity(&test, &arena, k)
    return 15 + k * k + k * k * k / 50.0, arena.used


def homogeneity_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] counts,
                      bint bhapkar, double[::1] statistic, double[::1] df, double[::1] pvalue, uint8_t[::1] status):
    cdef Arena arena = open_arena(work)
    cdef Squares tables
    cdef Homogeneity test
    lay_out_squares(&tables, &arena, counts.shape[1])
    lay_out_homogeneity(&test, &arena, counts.shape[1])
    check_capacity(&arena)
    with nogil:
        while start < stop:
            read_squares(&tables, &counts[start, 0, 0], stop - start)
            test_homogeneity(&tables, bhapkar, &test)
            store_first(&statistic[start], test.statistic, tables.n_tables)
            store_first(&df[start], test.df, tables.n_tables)
            store_first(&pvalue[start], test.pvalue, tables.n_tables)
            write_status(&status[start], &tables)
            start += LANES
