# A sweep runs one task on every block, and combines the blocks' sums in their order. The blocks
# depend on the fit's data alone, so the bits are the same on one thread or many.

# A task adds to `sums`, which start at zero.
ctypedef void (*Task)(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil


cdef void sweep(Fit* f, Task task, Py_ssize_t n) noexcept nogil:
    """Leave in `f.sums` the n totals. They are NaN once the fit is stopped."""
    cdef Py_ssize_t block
    fill(f.sums, n, 0)
    if f.team != NULL:
        spread(f, task, n)
    else:
        for block in range(f.panels.n_blocks):
            if stopped(f):
                break
            fill(f.block_sums, n, 0)
            task(f, block, &f.scratch, f.block_sums)
            combine(f.sums, f.block_sums, n)
    if stopped(f):
        fill(f.sums, n, NAN)


cdef inline bint stopped(const Fit* f) noexcept nogil:
    return f.aborted or interrupted(&f.arena)


cdef void combine(double* total, const double* part, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        total[i] += part[i]


cdef void spread(Fit* f, Task task, Py_ssize_t n) noexcept with gil:
    cdef Team team = <Team> f.team
    cdef Py_ssize_t block
    if f.aborted:
        return
    try:
        team.task, team.parts = task, np.zeros((f.panels.n_blocks, n + 8))  # a cache line between threads
        team.run(team.block_chunk, f.panels.n_blocks)
        for block in range(f.panels.n_blocks):
            combine(f.sums, &team.parts[block, 0], n)
    except BaseException as error:
        team.failure, f.aborted = error, True


cdef class Team:
    """One large fit whose sweeps run on threads. It owns all that they touch, in case one outlives the call."""

    cdef Fit fit
    cdef Extent extent
    cdef Task task
    cdef double[:, ::1] parts
    cdef object run, owned, failure

    def block_chunk(self, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
        cdef Py_ssize_t block
        cdef Scratch scratch
        cdef Arena arena = arena_on(&work[0])
        lay_out_scratch(&arena, &self.fit.model, &self.extent, &scratch)
        with nogil:
            for block in range(start, stop):
                self.task(&self.fit, block, &scratch, &self.parts[block, 0])


cdef inline Py_ssize_t first_slot(const Panels* d, Py_ssize_t block) noexcept nogil:
    return d.step_slot[d.panel_step[d.block_panel[block]]]


cdef inline void add_lower(double* sums, const lane* products, Py_ssize_t n) noexcept nogil:
    """Add up the lanes of a lower triangle."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i + 1):
            sums[i * n + j] += lane_sum(products[i * n + j])


cdef void symmetric_copy(double* to, const double* lower, Py_ssize_t n, Py_ssize_t stride) noexcept nogil:
    """The leading n x n of a lower triangle, as a full matrix."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i + 1):
            to[i * n + j] = to[j * n + i] = lower[i * stride + j]
