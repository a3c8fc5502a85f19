"""The routines of ipf.pyx with a single lane, for tables too large to hold several side by side."""

cdef extern from "one_lane.h":
    pass

from cpython.pycapsule cimport PyCapsule_New

from ipf.jobs cimport Routines
from ipf.routines cimport own_routines


cdef Routines routines = own_routines()

ROUTINES = PyCapsule_New(&routines, NULL, NULL)
