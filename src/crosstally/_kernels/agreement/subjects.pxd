"""Where one fit's subjects lie. All fits' ratings are one flat array, subject by subject."""

from libc.stdint cimport int64_t


cdef struct Subjects:
    Py_ssize_t n
    Py_ssize_t first        # among the subjects of the whole batch
    const int64_t* spans    # fits x 2: each fit's first subject, and the one after its last
    const int64_t* starts   # where each subject starts; NULL if all have `width` places
    Py_ssize_t width


cdef inline Subjects subjects_of(layout):
    """Of no fit yet. It points into `layout`, which must outlive it."""
    cdef const int64_t[:, ::1] spans = layout.spans
    cdef const int64_t[::1] starts = layout.starts
    cdef Subjects subjects = Subjects(0, 0, &spans[0, 0], NULL, layout.n_raters)
    if starts is not None:
        subjects.starts = &starts[0]
    return subjects


cdef inline void select_fit(Subjects* subjects, Py_ssize_t fit) noexcept nogil:
    cdef const int64_t* span = subjects.spans + 2 * fit
    subjects.first, subjects.n = span[0], span[1] - span[0]


cdef inline Py_ssize_t place(const Subjects* subjects, Py_ssize_t i) noexcept nogil:
    """Where subject i's ratings start, and those of subject i - 1 end."""
    i += subjects.first
    return subjects.starts[i] if subjects.starts != NULL else i * subjects.width
