"""The routine of weights.pyx with a single lane, for samples with too many distinct rows to hold side by side."""

cdef extern from "one_lane.h":
    pass

from cpython.pycapsule cimport PyCapsule_New

from ipf.calibration cimport rake_sample
from ipf.samples cimport RakeSample


cdef RakeSample routine = rake_sample

ROUTINE = PyCapsule_New(&routine, NULL, NULL)
