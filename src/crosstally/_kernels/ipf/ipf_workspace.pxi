# The state of LANES fits, and the ways in and out of it.

cdef struct Fit:
    Design d
    const Arena* arena
    double tol, max_iter
    double known_cells, known_rank  # a count of cells that only one support has, and the rank on that support
    bint raking     # the targets are given, and are not the margins of `counts`
    lane slack      # an error in a margin that the targets' own rounding may cause
    lane iterations
    const void* upcoming[3]  # rows that will soon be read or written, fetched while the logs are taken
    # By cell.
    lane* table     # as given
    lane* included  # 1 or 0
    lane* counts    # 0 where not included
    lane* fitted
    lane* weights
    lane* step      # a change in log(fitted)
    lane* caps      # the agreement model's, else NULL: see `complete`
    # By label.
    lane* targets
    lane* sums
    lane* effects
    # The information matrix, with the first margin's diagonal block eliminated.
    lane* first     # the inverse of that block
    lane* matrix
    lane* sizes
    lane* reduced
    int32_t* seen
    int32_t* touched
    int32_t* slots
    Faces faces


cdef void lay_out(Fit* f, Arena* arena, design, double tol, double max_iter) except *:
    f.d = read_design(design)
    cdef Py_ssize_t cells = f.d.n_cells, labels = f.d.n_labels, slots = f.d.n_slots, rank = f.d.n_first + slots
    f.arena, f.tol, f.max_iter, f.known_cells, f.known_rank = arena, tol, max_iter, cells, rank
    f.table, f.included, f.counts = take_lanes(arena, cells), take_lanes(arena, cells), take_lanes(arena, cells)
    f.fitted, f.weights, f.step = take_lanes(arena, cells), take_lanes(arena, cells), take_lanes(arena, cells)
    f.upcoming[0] = f.upcoming[1] = f.upcoming[2] = arena
    f.caps, f.raking, f.slack = NULL, False, splat(0)
    f.targets, f.sums, f.effects = take_lanes(arena, labels), take_lanes(arena, labels), take_lanes(arena, labels)
    f.first, f.sizes, f.reduced = take_lanes(arena, f.d.n_first), take_lanes(arena, slots), take_lanes(arena, slots)
    f.seen, f.touched, f.slots = take_labels(arena, slots), take_labels(arena, slots), take_labels(arena, f.d.n_margins)
    # Newton's method and the simplex method take turns with one matrix.
    f.matrix = <lane*> take_doubles(arena, max(slots * slots * LANES * f.d.newton, rank * (rank + 1) * f.d.simplex))
    f.faces = lay_out_faces(arena, &f.d, <double*> f.matrix)


def work_size(design):
    cdef Arena arena = arena_on(NULL)
    cdef Fit f
    lay_out(&f, &arena, design, 0, 0)
    return arena.used


cdef inline double* in_lane(const lane* values, Py_ssize_t i) noexcept nogil:
    """Lane i of an array; its entries are LANES apart."""
    return <double*> values + i


cdef inline mask positive(lane x) noexcept nogil:
    return less(splat(0), x)


cdef inline lane kept(mask m, lane x) noexcept nogil:
    return where(m, x, splat(0))


cdef inline lane ones(mask m) noexcept nogil:
    return kept(m, splat(1))


cdef inline lane inverse(lane x) noexcept nogil:
    """1 / x, and 0 at 0."""
    return kept(positive(x), recip(x))


cdef inline mask only_lane(Py_ssize_t i) noexcept nogil:
    return first_lanes(i + 1) & ~first_lanes(i)


cdef void put_row(lane* to, Py_ssize_t i, const double* row, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(n):
        in_lane(to, i)[c * LANES] = row[c]


cdef void put_flags(lane* to, Py_ssize_t i, const uint8_t* flags, Py_ssize_t n, bint wanted) noexcept nogil:
    """Lane i becomes 1 where the flag is as wanted, and 0 elsewhere."""
    cdef Py_ssize_t c
    for c in range(n):
        in_lane(to, i)[c * LANES] = (flags[c] != 0) == wanted


cdef void gather_flags(lane* to, const uint8_t[:, ::1] flags, Py_ssize_t k, Py_ssize_t n, bint wanted) noexcept nogil:
    """The masks of the n tables from k on; one mask serves them all."""
    cdef Py_ssize_t i
    for i in range(LANES):
        put_flags(to, i, &flags[min(k + min(i, n - 1), flags.shape[0] - 1), 0], flags.shape[1], wanted)


cdef inline lane checked_total(const lane* values, Py_ssize_t n) noexcept nogil:
    """The sum, or NaN if a value is negative or the sum is not finite."""
    cdef Py_ssize_t c
    cdef lane total = splat(0), least = splat(0)
    for c in range(n):
        total += values[c]
        least = vmin(least, values[c])
    return where(is_finite(total) & at_most(splat(0), least), total, splat(NAN))


cdef inline lane count_positive(const lane* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t c
    cdef lane total = splat(0)
    for c in range(n):
        total += ones(positive(values[c]))
    return total


cdef inline lane least_positive(const lane* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t c
    cdef lane least = splat(INFINITY)
    for c in range(n):
        least = vmin(least, where(positive(values[c]), values[c], splat(INFINITY)))
    return least


cdef inline lane flag(lane status, mask m, Status code) noexcept nogil:
    return where(m, splat(<double> code), status)


cdef inline void put_outcomes(const Fit* f, lane codes, uint8_t* status, int64_t* iterations,
                              Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane spent = vmin(f.iterations, splat(f.max_iter))
    for i in range(n):
        status[i], iterations[i] = <uint8_t> get_lane(codes, i), <int64_t> get_lane(spent, i)
