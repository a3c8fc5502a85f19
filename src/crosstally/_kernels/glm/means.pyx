"""Means, their slopes and residuals of many rows, for the methods of results."""

from common.lanes cimport LANES, lane, load_first, store_first, vsqrt
from glm.families cimport Glm, family_codes, raw_residual, standardise
from glm.links cimport Link, Mean, link_codes, mean_at

FAMILIES = family_codes()
LINKS = link_codes()


def mean_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, link, const double[::1] eta,
               double[::1] mean_out, double[::1] slope_out=None):
    """The rows [start, stop). `slope_out` gets d mu / d eta."""
    cdef Link code = LINKS[link]
    cdef bint with_slopes = slope_out is not None
    cdef Py_ssize_t i
    cdef Mean m
    with nogil:
        for i from start <= i < stop by LANES:
            m = mean_at(code, load_first(&eta[i], stop - i, 1))
            store_first(&mean_out[i], m.mu, stop - i)
            if with_slopes:
                store_first(&slope_out[i], m.slope, stop - i)


def residual_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, family, link, bint pearson,
                   const double[::1] eta, const double[::1] y, const double[::1] weight, double[::1] residual_out):
    """The rows [start, stop). `weight` may be None."""
    cdef Glm glm = Glm(FAMILIES[family], LINKS[link])
    cdef Py_ssize_t i
    cdef bint weighted = pearson and weight is not None
    cdef lane predictor, response, residual, slope
    with nogil:
        for i from start <= i < stop by LANES:
            predictor, response = load_first(&eta[i], stop - i, 1), load_first(&y[i], stop - i, 1)
            if pearson:
                residual = standardise(glm, predictor, response, &slope)
            else:
                residual = raw_residual(glm, response, mean_at(glm.link, predictor))
            if weighted:
                residual *= vsqrt(load_first(&weight[i], stop - i, 1))
            store_first(&residual_out[i], residual, stop - i)
