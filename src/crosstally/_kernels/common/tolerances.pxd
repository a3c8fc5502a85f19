"""Tolerances that several kernels share. Each is relative, so that no decision depends on the data's units."""


cdef extern from *:
    # What is left of a column once those before it are taken out, over the length of the terms that cancelled.
    # At this share five digits of it are left, and with less it counts as collinear.
    const double COLLINEAR "1e-11"

    # The same share for a response that the columns fit exactly: nothing is left but a few roundings.
    const double EXACT_FIT "2e-15"

    # A Cholesky pivot over its own diagonal entry, at or below which a covariance or information matrix
    # has lost a rank. It leaves five digits of the pivot.
    const double RANK_TOL "1e-11"
