"""Linear combinations of the coefficients of many fits: estimates, degrees of freedom and joint tests.

`contrasts` is (fits, q, p), or (1, q, p) for all fits. An entry that gives a value per row counts its chunks in rows,
fit after fit, so that the many predictions of one fit are shared among the threads too.
"""

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena, take_doubles
from common.runs cimport fill
from common.status cimport BOUNDARY, SINGULAR
from inference.forms cimport Rows, bilinear_form, largest_deviation, variance_of
from inference.joint cimport Joint, largest_share, lay_out_joint, type_two_rows, uncorrelate, wald_statistic
from linalg.dense cimport dot
from rows.fingerprint cimport N_FIGURES, fingerprint

# A coefficient whose term is a smaller share of a contrast's deviation is there by rounding, and lends it no df.
cdef double NEGLIGIBLE_TERM = 1e-12

FINGERPRINT_SIZE = N_FIGURES


cdef inline Rows rows_of(const double[:, :, ::1] contrasts, Py_ssize_t fit) noexcept nogil:
    return Rows(&contrasts[fit if contrasts.shape[0] > 1 else 0, 0, 0], contrasts.shape[1], contrasts.shape[2])


cdef inline const double* row_of(const double[:, :, ::1] contrasts, Py_ssize_t fit, Py_ssize_t row) noexcept nogil:
    return &contrasts[fit if contrasts.shape[0] > 1 else 0, row, 0]


def combine_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] contrasts,
                  const double[:, ::1] coef, const double[:, :, ::1] cov, double[:, ::1] estimate_out,
                  double[:, ::1] variance_out):
    """`coef` and `estimate_out` may be None."""
    cdef Py_ssize_t item, fit, i, q = contrasts.shape[1], p = contrasts.shape[2]
    cdef bint with_estimates = coef is not None
    cdef const double* row
    with nogil:
        for item in range(start, stop):
            fit, i = item // q, item % q
            row = row_of(contrasts, fit, i)
            variance_out[fit, i] = variance_of(row, &cov[fit, 0, 0], p)
            if with_estimates:
                estimate_out[fit, i] = dot(row, &coef[fit, 0], p)


def satterthwaite_work_size(Py_ssize_t n_parameters):
    cdef Arena arena = counting_arena()
    take_doubles(&arena, n_parameters)
    return arena.used


def satterthwaite_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] contrasts,
                        const double[:, :, ::1] cov, const double[:, :, :, ::1] cov_gradient,
                        const double[:, :, ::1] parameter_cov, double[:, ::1] df_out):
    """Twice the squared variance of a contrast, over the variance of that variance by the delta method."""
    cdef Py_ssize_t item, fit, i, j, q = contrasts.shape[1], p = contrasts.shape[2], m = cov_gradient.shape[1]
    cdef Arena arena = open_arena(work)
    cdef double* log_gradient = take_doubles(&arena, m)
    cdef const double* row
    cdef double variance
    check_capacity(&arena)
    with nogil:
        for item in range(start, stop):
            fit, i = item // q, item % q
            row = row_of(contrasts, fit, i)
            variance = variance_of(row, &cov[fit, 0, 0], p)
            if variance == 0:
                df_out[fit, i] = INFINITY
                continue
            for j in range(m):
                log_gradient[j] = bilinear_form(row, &cov_gradient[fit, j, 0, 0], row, p) / variance
            df_out[fit, i] = 2 / bilinear_form(log_gradient, &parameter_cov[fit, 0, 0], log_gradient, m)


def least_df_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] contrasts,
                   const double[:, :, ::1] cov, const double[:, ::1] column_df, double[:, ::1] df_out):
    """The least df of the coefficients that vary in a contrast."""
    cdef Py_ssize_t item, fit, i, j, q = contrasts.shape[1], p = contrasts.shape[2]
    cdef const double* row
    cdef double negligible, least
    with nogil:
        for item in range(start, stop):
            fit, i = item // q, item % q
            row = row_of(contrasts, fit, i)
            negligible, least = NEGLIGIBLE_TERM * largest_deviation(row, &cov[fit, 0, 0], p), INFINITY
            for j in range(p):
                if not column_df[fit, j] >= least and fabs(row[j]) * sqrt(fabs(cov[fit, j, j])) > negligible:
                    least = column_df[fit, j]
            df_out[fit, i] = least


def joint_work_size(Py_ssize_t n_rows):
    cdef Arena arena = counting_arena()
    lay_out_joint(&arena, n_rows)
    return arena.used


def wald_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] contrasts,
               const double[::1] values, const double[:, ::1] coef, const double[:, :, ::1] cov, uint8_t[::1] status,
               double[::1] statistic_out, double[::1] df_out, double[:, :, ::1] uncorrelated_out):
    """Chi-squared statistics. `status` comes in as the fits' own, and `uncorrelated_out` may be None."""
    cdef Py_ssize_t fit
    cdef Rows rows
    cdef bint with_contrasts = uncorrelated_out is not None
    cdef Arena arena = open_arena(work)
    cdef Joint joint = lay_out_joint(&arena, contrasts.shape[1])
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            rows = rows_of(contrasts, fit)
            if status[fit] <= BOUNDARY and not wald_statistic(&joint, rows, &values[0], &coef[fit, 0], &cov[fit, 0, 0],
                                                              &statistic_out[fit], &df_out[fit]):
                status[fit] = SINGULAR
            if status[fit] > BOUNDARY:
                statistic_out[fit] = df_out[fit] = NAN
                if with_contrasts:
                    fill(&uncorrelated_out[fit, 0, 0], rows.q * rows.p, 0)
            elif with_contrasts:
                uncorrelate(&joint, rows, &cov[fit, 0, 0], <Py_ssize_t> df_out[fit], &uncorrelated_out[fit, 0, 0])


def share_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[:, :, ::1] contrasts,
                const double[:, :, ::1] part, const double[:, :, ::1] whole, double[::1] share_out):
    cdef Py_ssize_t fit
    cdef Arena arena = open_arena(work)
    cdef Joint joint = lay_out_joint(&arena, contrasts.shape[1])
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            share_out[fit] = largest_share(&joint, rows_of(contrasts, fit), &part[fit, 0, 0], &whole[fit, 0, 0])


def type_two_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const int64_t[::1] own,
                   const int64_t[::1] above, const double[:, :, ::1] cov, double[:, :, ::1] contrasts_out):
    """The workspace is that of a joint test of as many rows as are `above`."""
    cdef Py_ssize_t fit
    cdef Arena arena = open_arena(work)
    cdef Joint joint = lay_out_joint(&arena, above.shape[0])
    check_capacity(&arena)
    with nogil:
        for fit in range(start, stop):
            type_two_rows(&joint, &own[0], own.shape[0], &above[0], above.shape[0], &cov[fit, 0, 0], cov.shape[1],
                          &contrasts_out[fit, 0, 0])


def fingerprint_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[::1] y,
                      const uint8_t[::1] keep, const int64_t[::1] starts, const int64_t[::1] sizes,
                      double[:, ::1] fingerprint_out):
    """`keep` may be None."""
    cdef Py_ssize_t fit
    cdef const uint8_t* kept = NULL
    if keep is not None:
        kept = &keep[0]
    with nogil:
        for fit in range(start, stop):
            fingerprint(&y[0], kept, starts[fit], starts[fit] + sizes[fit], &fingerprint_out[fit, 0])
