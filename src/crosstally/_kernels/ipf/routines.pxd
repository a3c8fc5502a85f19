"""Every job's routine, at the width of lane of the module that cimports this."""

from ipf.agreement cimport run_agreement
from ipf.influence cimport run_effects, run_leverages
from ipf.jobs cimport Routines
from ipf.loglinear cimport run_cell_tests, run_loglinear
from ipf.rake cimport run_rake


cdef inline Routines own_routines() noexcept nogil:
    return Routines(run_loglinear, run_cell_tests, run_leverages, run_effects, run_rake, run_agreement)
