"""The model of a call, the data of one fit, and why a fit failed.

A lane holds a unit, and a block is LANES units. A fit works in its own coordinates: level-1 errors are whitened, the
fixed columns are orthonormal, and the random columns have a mean precision of 1. The constants of the search are
therefore free of the data's units.
"""

from libc.stdint cimport int64_t

from common.status cimport Status
from rows.constraints cimport Columns


# Routines that take a `Width` are compiled for each small number of random columns, and for any number.
ctypedef struct One:
    char unused
ctypedef struct Two:
    char unused
ctypedef struct Three:
    char unused
ctypedef struct Many:
    char unused
ctypedef fused Width:
    One
    Two
    Three
    Many


cdef struct Term:  # a coefficient multiplies a design column, times a covariate unless that is -1
    int64_t column, covariate


cdef struct Model:
    Py_ssize_t m, s, t      # units, rows of a unit, design columns
    Py_ssize_t width        # of a block of the level-1 covariance
    Py_ssize_t k, q         # random columns, parameters of omega
    Py_ssize_t p            # free coefficients
    Py_ssize_t n_covariates
    bint unstructured, reml
    bint scaled             # the level-1 variance is estimated
    bint exact              # the likelihood is binomial
    bint common_design      # all units have one design
    Status bad_variance     # what a level-1 covariance that is not positive definite gives
    const int64_t* random   # the design columns that vary
    const Term* terms
    Columns columns         # from the terms to the free coefficients
    const double* matrices  # E_a, q of k x k, unless unstructured


cdef struct Sample:
    const double* y           # m x s
    const double* variance    # m x s x width
    const double* design      # s x t, for each unit unless they have one
    const double* covariates  # m x n_covariates
    const double* counts      # m x s x 2


cdef enum Cause:  # the values of `multilevel._causes.Cause`
    NO_CAUSE
    BAD_RESPONSE         # at a unit
    BAD_DESIGN           # at a unit
    BAD_VARIANCE         # at a unit
    FEW_ROWS
    ONE_UNIT
    COLLINEAR_FIXED      # at a free coefficient
    COLLINEAR_RANDOM     # at a random column
    CONFOUNDED_VARIANCES
    SINGLE_TRIALS
    PERFECT_FIT
    OUT_OF_STEPS
    STALLED
    RUNAWAY_COEFFICIENT  # at a free coefficient
    RUNAWAY_VARIANCE
    TOO_FEW_NODES


cdef struct Failure:
    Cause cause
    Py_ssize_t at


cdef inline Status fail(Failure* failure, Status status, Cause cause, Py_ssize_t at) noexcept nogil:
    failure.cause, failure.at = cause, at
    return status


cdef inline Py_ssize_t n_random(const Width* width, const Model* model) noexcept nogil:
    if Width is One:
        return 1
    elif Width is Two:
        return 2
    elif Width is Three:
        return 3
    else:
        return model.k


cdef inline Py_ssize_t n_variances(const Model* model) noexcept nogil:
    """The parameters of omega, and the level-1 variance if it is estimated."""
    return model.q + model.scaled


cdef inline Py_ssize_t n_searched(const Model* model) noexcept nogil:
    """The normal likelihood has its coefficients profiled out, and the binomial one has not."""
    return n_variances(model) + model.p * model.exact
