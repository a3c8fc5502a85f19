# The body of ipf.pyx and of ipf_large.pyx.

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdint cimport int32_t

from common.base cimport *
from linalg.dense cimport dot
from common.lanes cimport *

cdef extern from "prefetch.h" nogil:
    void prefetch "ct_prefetch"(const void* base, Py_ssize_t bytes)

include "ipf_design.pxi"
include "ipf_faces.pxi"
include "ipf_workspace.pxi"
include "ipf_scaling.pxi"
include "ipf_newton.pxi"
include "ipf_fit.pxi"
include "ipf_influence.pxi"
include "ipf_rake.pxi"
include "ipf_agreement.pxi"
