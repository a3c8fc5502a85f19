"""Keeping squares in range, whatever the data's units."""

from libc.math cimport frexp, ldexp

cdef enum:
    LEAST_EXPONENT = -1000  # the reciprocal of a much smaller unit would overflow


cdef inline double unit_near(double largest) noexcept nogil:
    """A power of two, so that dividing by it changes no digit. It brings `largest` between 1 and 2, unless tiny."""
    cdef int exponent
    frexp(largest, &exponent)
    return ldexp(0.5, max(exponent, <int> LEAST_EXPONENT))
