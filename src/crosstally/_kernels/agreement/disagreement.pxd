"""The sums behind Krippendorff's alpha, which with n ratings is 1 - (n - 1) observed / expected.

`expected` sums the distance over all ordered pairs of ratings, and `observed` over those within a subject, weighted by
1 / (its ratings - 1).
"""

from agreement.tally cimport PADDING
from common.arena cimport Arena, take_doubles


cdef enum Level:
    NOMINAL, ORDINAL, INTERVAL, RATIO


cdef struct Disagreement:
    Py_ssize_t n_subjects
    double n, observed, expected
    const double* size        # each subject's ratings
    double* observed_without  # the sums without each subject
    double* expected_without


cdef inline Disagreement lay_out_disagreement(Arena* arena, Py_ssize_t subjects) noexcept nogil:
    subjects += PADDING
    return Disagreement(0, 0, 0, 0, NULL, take_doubles(arena, subjects), take_doubles(arena, subjects))
