"""The lane type of csrc/. A kernel that cimports this file is compiled once per vector path.

Cython is told that a lane is its widest float, so `+ - *` between lanes and doubles give lanes.
Three things need care, and the C compiler refuses each if it is forgotten: a double is assigned to
a lane through `splat`, `/` needs a lane on both sides, and comparisons are functions that give a
`mask`. Lanes cannot be raised to a power, and a struct that holds a mask is filled field by field:
its constructor compiles on AVX-512 alone.
"""

from common.arena cimport Arena, take


cdef extern from "lanes.h" nogil:
    ctypedef long double lane "ct_lane"
    ctypedef unsigned long long mask "ct_mask"  # combine with & | ~
    enum: LANES "CT_LANES"

    lane splat "ct_splat"(double x)
    lane load "ct_load"(const double* source)
    lane load_first "ct_load_first"(const double* source, Py_ssize_t n, double fill)
    void store "ct_store"(double* to, lane x)
    void store_first "ct_store_first"(double* to, lane x, Py_ssize_t n)
    double get_lane "ct_get"(lane x, Py_ssize_t i)
    void set_lane "ct_set"(lane* x, Py_ssize_t i, double value)

    mask less "ct_less"(lane a, lane b)
    mask at_most "ct_at_most"(lane a, lane b)
    mask equal "ct_equal"(lane a, lane b)
    mask is_nan "ct_is_nan"(lane x)
    mask is_finite "ct_is_finite"(lane x)
    mask first_lanes "ct_first"(Py_ssize_t n)
    lane where "ct_where"(mask m, lane yes, lane no)
    bint any_lane "ct_any"(mask m)
    bint every_lane "ct_every"(mask m)
    bint holds "ct_holds"(mask m, Py_ssize_t i)

    lane vabs "ct_abs"(lane x)
    lane vmax "ct_max"(lane a, lane b)  # b where either is NaN
    lane vmin "ct_min"(lane a, lane b)
    lane vsqrt "ct_sqrt"(lane x)
    lane recip "ct_recip"(lane x)
    double lane_sum "ct_sum"(lane x)
    double lane_max "ct_largest"(lane x)


cdef extern from "lane_layout.h" nogil:
    void transpose "ct_transpose"(lane* square)
    void gather_rows "ct_gather_rows"(lane* to, const double* rows, Py_ssize_t stride, Py_ssize_t n,
                                      Py_ssize_t n_rows)
    void scatter_rows "ct_scatter_rows"(double* rows, const lane* source, Py_ssize_t stride, Py_ssize_t n,
                                        Py_ssize_t n_rows)


cdef extern from "lane_math.h" nogil:
    lane vexp "ct_exp"(lane x)
    lane vlog "ct_log"(lane x)
    lane vlog1p "ct_log1p"(lane x)
    lane verfcx "ct_erfcx"(lane x)


cdef extern from "tails.h" nogil:
    lane normal_sf "ct_normal_sf"(lane z)
    lane chi2_sf "ct_chi2_sf"(lane x, lane df)


cdef extern from "dense.h" nogil:
    # A matrix in each lane; dense.pxd has the same routines for one matrix.
    lane lanes_dot "ct_lanes_dot"(const lane* a, const lane* b, Py_ssize_t n)
    lane lanes_cholesky "ct_lanes_cholesky"(lane* a, Py_ssize_t n, double tol)
    void lanes_solve_lower "ct_lanes_solve_lower"(const lane* factor, Py_ssize_t n, lane* b)
    void lanes_solve_upper "ct_lanes_solve_upper"(const lane* factor, Py_ssize_t n, lane* b)
    void lanes_cholesky_solve "ct_lanes_cholesky_solve"(const lane* factor, Py_ssize_t n, lane* b)
    void lanes_cholesky_invert "ct_lanes_cholesky_invert"(lane* factor, Py_ssize_t n)


cdef inline lane* take_lanes(Arena* arena, Py_ssize_t n) noexcept nogil:
    return <lane*> take(arena, n, sizeof(lane))


cdef inline void fill_lanes(lane* to, Py_ssize_t n, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] = splat(value)


cdef inline void copy_lanes(lane* to, const lane* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] = source[i]
