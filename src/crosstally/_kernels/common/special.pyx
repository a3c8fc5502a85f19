"""The vector functions of csrc/, applied to arrays."""

from common.lanes cimport (
    LANES, chi2_sf, lane, load_first, normal_sf, recip, store_first, verfcx, vexp, vlog, vlog1p,
)


cdef enum Function:
    EXP, LOG, LOG1P, ERFCX, RECIP, NORMAL_SF

FUNCTIONS = {"exp": EXP, "log": LOG, "log1p": LOG1P, "erfcx": ERFCX, "recip": RECIP, "normal_sf": NORMAL_SF}
N_LANES = LANES


def elementwise_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, str name, const double[::1] x,
                      double[::1] out):
    cdef Function function = FUNCTIONS[name]
    cdef Py_ssize_t i = start
    with nogil:
        while i < stop:
            store_first(&out[i], apply(function, load_first(&x[i], stop - i, 1)), stop - i)
            i += LANES


def chi2_sf_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, const double[::1] x, const double[::1] df,
                  double[::1] out):
    cdef Py_ssize_t i = start
    with nogil:
        while i < stop:
            store_first(&out[i], chi2_sf(load_first(&x[i], stop - i, 1), load_first(&df[i], stop - i, 0)), stop - i)
            i += LANES


cdef inline lane apply(Function function, lane x) noexcept nogil:
    if function == EXP:
        return vexp(x)
    if function == LOG:
        return vlog(x)
    if function == LOG1P:
        return vlog1p(x)
    if function == ERFCX:
        return verfcx(x)
    if function == RECIP:
        return recip(x)
    return normal_sf(x)
