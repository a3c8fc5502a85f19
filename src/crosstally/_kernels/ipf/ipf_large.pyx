"""The kernels of ipf.pyx with a single lane, for tables too large to hold several side by side."""

cdef extern from "one_lane.h":
    pass

include "ipf_all.pxi"
