"""From a generalised fit's part of the input to its slots and counts."""

from libc.math cimport fabs, log1p, rint, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcmp, memcpy, memset

from common.arena cimport Arena, take_doubles, take_indices
from common.lane_runs cimport all_finite
from common.lanes cimport LANES, any_lane, fill_lanes, lane, take_lanes
from common.runs cimport fill
from glm.factorials cimport LogFactorials, log_choose, log_factorial
from glm.observed cimport Counts, is_binomial
from linalg.orthogonal cimport Basis, add_column, copy_factor, lay_out_basis
from linalg.padded cimport padded, padded_scale, shrink
from mixed.slots cimport MAX_COLUMNS, RandomColumn, Slots, SlotTerm, multiply_rows
from rows.constraints cimport Columns, lay_out_columns
from rows.levels cimport number_levels
from rows.reader cimport Observations, list_rows, read_design, row_room
from rows.sorting cimport sort_by_code


cdef extern from *:
    # A count may be this far from a whole number, as a share of itself: it may be a proportion times its trials.
    const double WHOLE_TOL "1e-7"
    const double LARGEST_COUNT "9e15"  # past it a double does not hold every whole number
    const double ROUNDINGS "1e-15"     # of a sum, as a share of the sizes of its terms


cdef struct GivenTerms:  # the same in every fit
    Py_ssize_t n_factors, n_terms, n_columns, widest
    Py_ssize_t factor[MAX_COLUMNS]     # by term
    Py_ssize_t first[MAX_COLUMNS + 1]  # each term's first column


cdef struct CountSource:
    Observations rows
    const int64_t* labels[MAX_COLUMNS]  # by factor
    const double* values[MAX_COLUMNS]   # by column; NULL for an intercept


cdef struct SlotReader:
    const GivenTerms* given
    Columns columns
    int64_t n_dropped
    Py_ssize_t n_kept
    int64_t* kept
    int64_t* listed                 # the rows of the next fit, to compare with those
    Py_ssize_t n_levels[MAX_COLUMNS]  # by factor, as are the next two
    int64_t* level[MAX_COLUMNS]     # by row
    int64_t* label_of[MAX_COLUMNS]  # by level
    int64_t* first_row              # by label
    Basis term_basis                # over the rows in their own order
    # Of a grouped design, whose levels are numbered by falling size:
    int64_t* shortfall              # of each level's size from the largest
    int64_t* size_start
    int64_t* by_size
    int64_t* next_slot              # by level, in the order of occurrence
    # Once the design has its sizes:
    int64_t* row_of                 # by slot
    lane* given_row
    Basis basis
    double* units
    double* fixed_factor            # the way back: R' of X = QR, as `cholesky` would leave it,
    double* term_factors            # and that of each term's columns
    double constant                 # of the log-likelihood
    double rounding                 # about that of the log-likelihood


cdef inline void lay_out_levels(Arena* arena, SlotReader* reader, Slots* slots, const GivenTerms* given,
                                Columns columns, Py_ssize_t n, Py_ssize_t n_labels) noexcept nogil:
    """What finds the sizes of a design of up to n rows."""
    cdef Py_ssize_t f, most_levels = min(n, n_labels)
    reader.given, reader.columns, reader.n_kept = given, columns, -1
    lay_out_columns(arena, &reader.columns)
    reader.kept, reader.listed = take_indices(arena, n), take_indices(arena, n)
    reader.first_row = take_indices(arena, n_labels)
    for f in range(given.n_factors):
        reader.level[f], reader.label_of[f] = take_indices(arena, padded(n)), take_indices(arena, most_levels)
    reader.term_basis = lay_out_basis(arena, given.widest, spread=True, normalised=True, twice=True)
    reader.term_basis.columns = take_lanes(arena, given.widest * padded(n) // LANES)
    reader.shortfall, reader.size_start = take_indices(arena, most_levels), take_indices(arena, n + 2)
    reader.by_size, reader.next_slot = take_indices(arena, most_levels), take_indices(arena, most_levels)
    slots.block_start = take_indices(arena, most_levels + 2)


cdef inline void lay_out_slots(Arena* arena, SlotReader* reader, Slots* slots, Counts* counts) noexcept nogil:
    cdef Py_ssize_t length = slots.length, widest = max(slots.p, slots.k)
    slots.present, slots.offset = take_lanes(arena, length), take_lanes(arena, length)
    slots.x, slots.z = take_lanes(arena, slots.p * length), take_lanes(arena, slots.k * length)
    counts.y, counts.trials = take_lanes(arena, length), take_lanes(arena, length)
    reader.row_of = take_indices(arena, length * LANES)
    reader.given_row = take_lanes(arena, row_room(reader.columns.n_given))
    reader.basis = lay_out_basis(arena, widest, spread=True, normalised=True, twice=True)
    reader.units, reader.fixed_factor = take_doubles(arena, widest), take_doubles(arena, slots.p * slots.p)
    reader.term_factors = take_doubles(arena, slots.n_squares)


cdef inline bint keeps_other_rows(SlotReader* reader, CountSource* source) noexcept nogil:
    """List the rows that count, and say whether their numbers differ from the last fit's."""
    cdef Py_ssize_t n = list_rows(&source.rows, source.labels, reader.given.n_factors, reader.listed, &reader.n_dropped)
    if n == reader.n_kept and not memcmp(reader.listed, reader.kept, n * sizeof(int64_t)):
        return False
    reader.n_kept, reader.kept, reader.listed = n, reader.listed, reader.kept
    return True


cdef inline bint adds_direction(SlotReader* reader, const double* values, Py_ssize_t width) noexcept nogil:
    """Whether a column is independent of the `width` that its term has so far. An invalid one is refused later."""
    cdef Py_ssize_t i, n = reader.n_kept, stride = padded(n)
    cdef Basis* basis = &reader.term_basis
    cdef double* column = <double*> basis.columns + width * stride
    basis.length = basis.stride = stride // LANES
    for i in range(n):
        column[i] = values[reader.kept[i]] if values else 1
    fill(column + n, stride - n, 0)
    if not all_finite(column, n):
        fill(column, n, 0)
        add_column(basis, width)
        return True
    shrink(column, stride)
    return any_lane(add_column(basis, width))


cdef inline void find_structure(SlotReader* reader, const CountSource* source, Slots* slots) noexcept nogil:
    """The terms and sizes of the design. A factor with one level is left out, and so is a column that depends on those
    before it in its term, as it does where a fit lacks a level of a factor that has a slope.
    """
    cdef const GivenTerms* given = reader.given
    cdef Py_ssize_t order[MAX_COLUMNS]
    cdef Py_ssize_t f, t, c, place, n = reader.n_kept, sole_factor = -1
    cdef SlotTerm term
    cdef bint alone  # an intercept
    for f in range(given.n_factors):
        reader.n_levels[f] = number_levels(source.labels[f], reader.kept, n, 0, reader.first_row, reader.level[f],
                                           reader.label_of[f])
        memset(reader.level[f] + n, 0, (padded(n) - n) * sizeof(int64_t))
    for t in range(given.n_terms):
        place = t
        while place and reader.n_levels[given.factor[order[place - 1]]] < reader.n_levels[given.factor[t]]:
            order[place], place = order[place - 1], place - 1
        order[place] = t
    slots.n, slots.p, slots.k, slots.n_terms, slots.n_squares, slots.grouped = n, reader.columns.p, 0, 0, 0, True
    for place in range(given.n_terms):
        t = order[place]
        f, term = given.factor[t], SlotTerm(width=0, column=slots.k, square=slots.n_squares, given=t)
        for c in range(given.first[t], given.first[t + 1]):
            alone = given.first[t + 1] - given.first[t] == 1 and source.values[c] == NULL
            if reader.n_levels[f] > 1 and (alone or adds_direction(reader, source.values[c], term.width)):
                slots.random[slots.k] = RandomColumn(reader.n_levels[f], first=0, given=c, level=reader.level[f])
                slots.k, term.width = slots.k + 1, term.width + 1
        if term.width:
            slots.term[slots.n_terms] = term
            slots.n_terms, slots.n_squares = slots.n_terms + 1, slots.n_squares + term.width * term.width
            slots.grouped, sole_factor = slots.grouped and (sole_factor < 0 or sole_factor == f), f
    slots.length, slots.n_blocks, slots.n_effects = padded(n) // LANES, 0, 0
    if slots.grouped and slots.k:
        form_blocks(reader, slots, reader.label_of[sole_factor])


cdef inline void form_blocks(SlotReader* reader, Slots* slots, int64_t* label_of) noexcept nogil:
    cdef Py_ssize_t i, c, block, largest = 0, n_levels = slots.random[0].n_levels
    cdef int64_t* shortfall = reader.shortfall
    memset(shortfall, 0, n_levels * sizeof(int64_t))
    for i in range(slots.n):
        shortfall[slots.random[0].level[i]] += 1
    for i in range(n_levels):
        largest = max(largest, shortfall[i])
    for i in range(n_levels):
        shortfall[i] = largest - shortfall[i]
    sort_by_code(shortfall, n_levels, largest, 0, reader.size_start, reader.by_size)
    slots.n_blocks, slots.block_start[0] = (n_levels + LANES - 1) // LANES, 0
    for block in range(slots.n_blocks):
        slots.block_start[block + 1] = slots.block_start[block] + largest - shortfall[reader.by_size[block * LANES]]
    for i in range(n_levels):
        reader.next_slot[reader.by_size[i]] = slots.block_start[i // LANES] * LANES + i % LANES
        reader.by_size[i] = label_of[reader.by_size[i]]
    memcpy(label_of, reader.by_size, n_levels * sizeof(int64_t))
    slots.length, slots.n_effects = slots.block_start[slots.n_blocks], slots.k * slots.n_blocks * LANES
    for c in range(slots.k):
        slots.random[c].first = c * slots.n_blocks * LANES


cdef inline void place_rows(SlotReader* reader, Slots* slots) noexcept nogil:
    """A slot with no row points at one that has, and is then multiplied by zero."""
    cdef Py_ssize_t i, slot
    fill_lanes(slots.present, slots.length, 0)
    for slot in range(slots.length * LANES):
        reader.row_of[slot] = reader.kept[0]
    for i in range(slots.n):
        slot = i
        if slots.n_blocks:
            slot = reader.next_slot[slots.random[0].level[i]]
            reader.next_slot[slots.random[0].level[i]] += LANES
        reader.row_of[slot], (<double*> slots.present)[slot] = reader.kept[i], 1


cdef inline void read_column(const SlotReader* reader, const Slots* slots, const double* values,
                             lane* out) noexcept nogil:
    """NULL is a column of ones."""
    cdef Py_ssize_t slot
    for slot in range(slots.length * LANES):
        (<double*> out)[slot] = (<const double*> slots.present)[slot] * (values[reader.row_of[slot]] if values else 1)


cdef inline bint read_columns(SlotReader* reader, const CountSource* source, Slots* slots) noexcept nogil:
    """X, the offset and Z. False if one is invalid."""
    cdef Py_ssize_t j, length = slots.length, n_slots = length * LANES
    place_rows(reader, slots)
    if not read_design(&source.rows, &reader.columns, reader.row_of, n_slots, <double*> slots.x, n_slots,
                       <double*> slots.offset, reader.given_row):
        return False
    multiply_rows(slots, slots.offset, slots.present, slots.offset)
    for j in range(slots.p):
        multiply_rows(slots, slots.x + j * length, slots.present, slots.x + j * length)
    for j in range(slots.k):
        read_column(reader, slots, source.values[slots.random[j].given], slots.z + j * length)
    return all_finite(<double*> slots.z, slots.k * n_slots)


cdef inline bint orthonormalise(SlotReader* reader, const Slots* slots, lane* columns, Py_ssize_t count,
                                double* factor) noexcept nogil:
    """To mean squares of 1, so that no origin or unit matters. False if a column depends on those before it."""
    cdef Py_ssize_t j, n_slots = slots.length * LANES
    cdef Basis* basis = &reader.basis
    basis.p, basis.columns, basis.length, basis.stride = count, columns, slots.length, slots.length
    for j in range(count):
        reader.units[j] = shrink(<double*> columns + j * n_slots, n_slots) / sqrt(slots.n)
        if not any_lane(add_column(basis, j)):
            return False
    padded_scale(<double*> columns, count * n_slots, sqrt(slots.n))
    copy_factor(basis, reader.units, factor)
    return True


cdef inline bint make_whole(double* count) noexcept nogil:
    cdef double given = count[0]
    count[0] = rint(given)
    return 0 <= count[0] <= LARGEST_COUNT and fabs(given - count[0]) <= WHOLE_TOL * max(count[0], 1.0)


cdef inline bint read_counts(SlotReader* reader, const CountSource* source, const Slots* slots,
                             LogFactorials factorials, Counts* counts) noexcept nogil:
    """False unless all are whole, not negative, and within their trials."""
    cdef double* y = <double*> counts.y
    cdef double* trials = <double*> counts.trials
    cdef double constant = 0, total = 0, most = 0
    cdef bint binomial = is_binomial(counts.distribution)
    cdef Py_ssize_t i
    read_column(reader, slots, source.rows.y, counts.y)
    read_column(reader, slots, source.rows.trials, counts.trials)
    for i in range(slots.length * LANES):
        if not (make_whole(y + i) and make_whole(trials + i)) or binomial and y[i] > trials[i]:
            return False
        if not binomial:
            constant -= log_factorial(factorials, y[i])
        elif trials[i] > 1:
            constant += log_choose(factorials, y[i], trials[i] - y[i])
        total, most = total + trials[i] + y[i], max(most, trials[i] if binomial else y[i])
    counts.binary = binomial and most <= 1
    reader.constant, reader.rounding = constant, ROUNDINGS * total * (1 + log1p(most))
    return True
