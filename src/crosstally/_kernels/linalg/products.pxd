"""Sums of outer products over runs of rows, in each lane. csrc/products.h gives the definitions."""

from libc.stdint cimport int32_t

from common.lanes cimport lane, lane_sum


cdef extern from "products.h" nogil:
    enum: NARROW "CT_NARROW"

    ctypedef struct Runs "ct_runs":
        const int32_t* starts
        const int32_t* groups
        Py_ssize_t n_groups

    void add_products "ct_add_products"(lane* sums, const lane* a, const lane* b, Py_ssize_t n_rows, Py_ssize_t n)
    void multiply_lanes "ct_multiply_lanes"(lane* out, const lane* a, const lane* b, Py_ssize_t n_rows, Py_ssize_t m,
                                            Py_ssize_t n)
    void multiply_symmetric "ct_multiply_symmetric"(lane* out, const lane* a, const lane* b, Py_ssize_t n_rows,
                                                    Py_ssize_t n)
    void add_narrow_products "ct_add_narrow_products"(lane* sums, const double* x, Py_ssize_t stride,
                                                      const double* scale, const double* last, Py_ssize_t n_rows,
                                                      Py_ssize_t width)
    void add_centred_products "ct_add_centred_products"(lane* totals, lane* products, lane* sums, const double* x,
                                                        Py_ssize_t stride, const double* scale, const double* last,
                                                        Runs runs, const lane* shares, Py_ssize_t n)


cdef inline void add_lower(double* sums, const lane* products, Py_ssize_t n) noexcept nogil:
    """Add up the lanes of a lower triangle."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i + 1):
            sums[i * n + j] += lane_sum(products[i * n + j])
