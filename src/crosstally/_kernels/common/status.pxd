"""How a fit ended: the values of crosstally.Status."""


cdef enum Status:
    OK = 0
    BOUNDARY = 1
    NOT_CONVERGED = 2
    SINGULAR = 3
    INFEASIBLE = 4
    UNDEFINED = 5
    TOO_FEW = 6
    INVALID = 7
