# What follows from the information at a finished fit: leverages, and the effects with their covariance.

cdef void expand_slot(Fit* f, Py_ssize_t slot) noexcept nogil:
    """Column `slot` of K, where the effects' covariance is K K' plus `f.first` on the diagonal."""
    fill_lanes(f.effects, f.d.n_first, 0)
    fill_lanes(f.reduced, f.d.n_slots, 0)
    f.reduced[slot] = splat(1)
    expand_step(f)


cdef void find_leverages(Fit* f, double tol, lane* leverages) noexcept nogil:
    cdef Py_ssize_t c, slot
    factor(f, tol)
    for c in range(f.d.n_cells):
        leverages[c] = f.weights[c] * f.first[f.d.labels[c * f.d.n_margins]]
    for slot in range(f.d.n_slots):
        if interrupted(f.arena):
            return
        expand_slot(f, slot)
        for c in range(f.d.n_cells):
            leverages[c] += f.weights[c] * f.step[c] * f.step[c]


cdef void gather_fit(Fit* f, const double[:, ::1] fitted, const uint8_t[:, ::1] exclude, Py_ssize_t k,
                     Py_ssize_t n) noexcept nogil:
    """Load finished fits, with 0 in their excluded cells."""
    cdef Py_ssize_t c
    gather_rows(f.fitted, &fitted[k, 0], f.d.n_cells, f.d.n_cells, n)
    gather_flags(f.included, exclude, k, n, False)
    for c in range(f.d.n_cells):
        f.fitted[c] *= f.included[c]


def leverage_chunk(design, const double[:, ::1] fitted, const uint8_t[:, ::1] exclude, double[:, ::1] leverages,
                   double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """A cell that is fitted exactly whatever its count has a leverage of exactly 1."""
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f
    lay_out(&f, &arena, design, 0, 0)
    cdef Py_ssize_t c, n, k = start, cells = f.d.n_cells
    cdef lane* unweighted = f.table
    cdef lane* weighted = f.counts
    cdef mask high
    with nogil:
        while k < stop:
            n = min(<Py_ssize_t> LANES, stop - k)
            gather_fit(&f, fitted, exclude, k, n)
            for c in range(cells):
                f.weights[c] = f.fitted[c]
            find_leverages(&f, PIVOT_TOL, weighted)
            high = first_lanes(0)
            for c in range(cells):
                high |= less(splat(0.99), weighted[c])
                f.weights[c] = ones(positive(f.fitted[c]))
            if any_lane(high):  # whether a leverage is 1 does not depend on the weights, and is plainest without them
                find_leverages(&f, RANK_TOL, unweighted)
                for c in range(cells):
                    weighted[c] = where(high & less(splat(1 - RANK_TOL), unweighted[c]), splat(1), weighted[c])
            scatter_rows(&leverages[k, 0], weighted, cells, cells, n)
            k += n


def effects_chunk(design, const double[:, ::1] fitted, const uint8_t[:, ::1] exclude, double[:, :, ::1] effects,
                  double[:, ::1] own_variance, double[::1] rank, double[::1] work, Py_ssize_t start, Py_ssize_t stop):
    """`effects[k, 0]` sums to log(fitted) over each cell's labels; the further rows are K' of `expand_slot`."""
    cdef Arena arena = arena_on(&work[0])
    cdef Fit f
    lay_out(&f, &arena, design, 0, 0)
    cdef Py_ssize_t c, slot, n, k = start, labels = f.d.n_labels, stride = effects.shape[1] * labels
    with nogil:
        while k < stop:
            n = min(<Py_ssize_t> LANES, stop - k)
            gather_fit(&f, fitted, exclude, k, n)
            # The logs lie in the model, so any weights recover the effects, and equal ones do it best.
            for c in range(f.d.n_cells):
                f.weights[c], f.counts[c] = f.included[c], kept(positive(f.fitted[c]), vlog(f.fitted[c]))
            add_margins(&f.d, f.counts, f.sums)
            factor(&f, RANK_TOL)
            reduce_sums(&f)
            expand_step(&f)
            scatter_rows(&effects[k, 0, 0], f.effects, stride, labels, n)
            for c in range(f.d.n_cells):
                f.weights[c] = f.fitted[c]
            store_first(&rank[k], factor(&f, PIVOT_TOL), n)
            scatter_rows(&own_variance[k, 0], f.first, f.d.n_first, f.d.n_first, n)
            for slot in range(f.d.n_slots):
                expand_slot(&f, slot)
                scatter_rows(&effects[k, 1 + slot, 0], f.effects, stride, labels, n)
            k += n
