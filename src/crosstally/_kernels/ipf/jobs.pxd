"""The input and output of each entry. Nothing here holds a lane, so one job suits a build of any width.

Arrays of tables have a row of cells per fit. ipf.pyx says what each job does.
"""

from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena
from ipf.design cimport Design


cdef struct Stopping:
    double tol, max_iter


cdef struct Masks:
    const uint8_t* flags
    bint per_table  # or else one row serves all tables


cdef struct Figures:  # a row per figure, and a column per fit
    double* values
    Py_ssize_t n_fits


cdef struct Outcomes:
    int64_t* iterations
    uint8_t* status


cdef enum:  # the figures of a test, in the order of ipf.TEST_FIGURES
    STATISTIC, DF, PVALUE

cdef enum:  # those that follow the test of G2 in ipf.LOGLINEAR_FIGURES
    PEARSON = 3

cdef enum:  # and in ipf.AGREEMENT_FIGURES
    PROBABILITY = 3
    PROBABILITY_SE, SYSTEMATIC_PROBABILITY, CHANCE_PROBABILITY
    AGAINST_CHANCE  # the first figure of that test


cdef struct LoglinearJob:
    Stopping stopping
    const double* tables
    Masks exclude
    double* fitted
    Figures figures
    Outcomes outcomes
    float* compact
    uint8_t* lossy


cdef struct CellTestsJob:
    Stopping stopping
    const double* tables
    Masks exclude
    const double* whole_g2
    const double* whole_df
    const uint8_t* whole_status
    Figures figures
    uint8_t* refit_failed


cdef struct LeveragesJob:
    const double* fitted
    Masks exclude
    double* leverages


cdef struct EffectsJob:
    const double* fitted
    Masks exclude
    double* effects
    double* own_variance
    double* rank


cdef struct RakeJob:
    Stopping stopping
    const int64_t* offsets  # of each margin's first label
    const double* seeds
    const int64_t* seed_rows
    const double* targets
    const int64_t* target_rows
    const uint8_t* contradictory
    double* fitted
    double* gaps
    Outcomes outcomes


cdef struct AgreementJob:
    Stopping stopping
    bint constrain
    const double* tables
    Masks agree, chance, exclude
    double* fitted
    double* by_cell
    Figures figures
    Outcomes outcomes


cdef struct Routines:
    # Each lays out its workspace, and then does the fits [start, stop) unless that overran the arena.
    void (*loglinear)(const Design*, const LoglinearJob*, Arena*, Py_ssize_t, Py_ssize_t) noexcept nogil
    void (*cell_tests)(const Design*, const CellTestsJob*, Arena*, Py_ssize_t, Py_ssize_t) noexcept nogil
    void (*leverages)(const Design*, const LeveragesJob*, Arena*, Py_ssize_t, Py_ssize_t) noexcept nogil
    void (*effects)(const Design*, const EffectsJob*, Arena*, Py_ssize_t, Py_ssize_t) noexcept nogil
    void (*rake)(const Design*, const RakeJob*, Arena*, Py_ssize_t, Py_ssize_t) noexcept nogil
    void (*agreement)(const Design*, const AgreementJob*, Arena*, Py_ssize_t, Py_ssize_t) noexcept nogil


cdef inline const uint8_t* mask_of(Masks masks, Py_ssize_t table, Py_ssize_t n_cells) noexcept nogil:
    return masks.flags + (table * n_cells if masks.per_table else 0)


cdef inline double* figure_at(Figures figures, Py_ssize_t figure, Py_ssize_t fit) noexcept nogil:
    return figures.values + figure * figures.n_fits + fit
