# Choosing a fit's rows, and packing them into slots.

cdef Status pack(Fit* f) noexcept nogil:
    """Lay out `f.source`. The last fit's layout and design are kept if `reusable` still says so."""
    cdef Panels* d = &f.panels
    if d.reusable and d.n == f.source.n and read_response(f):  # then y is complete, with no pass to see that
        return OK
    cdef bint complete = not has_nan(f.source.y, f.source.n)
    if not (d.reusable and complete):
        # Reading the design only to look for missing values would cost a pass, and most have none.
        if not pack_design(f, complete, False) and not pack_design(f, complete, True):
            d.reusable = False
            return INVALID
        count_pairs(f)
        d.reusable = complete
    return OK if read_response(f) else INVALID


cdef bint read_response(Fit* f) noexcept nogil:
    """False if a response, weight or number of trials is outside its range."""
    if f.model.weighted and f.panels.n < f.source.n:
        blank_rows(f)
    sweep(f, pack_response, 4)
    f.binary = f.sums[3] == 0
    f.mean_y, f.mean_size = f.sums[0] / f.panels.n, f.sums[1] / f.panels.n
    return f.sums[2] == 0


cdef void blank_rows(Fit* f) noexcept nogil:
    """So that no stray memory reaches a result."""
    if f.source.events != NULL:
        memset(f.source.events, 0, f.source.n)
    else:
        fill(f.source.response, f.source.n, NAN)
    if f.model.weighted:
        fill(f.source.weight, f.source.n, NAN)


cdef bint pack_design(Fit* f, bint complete, bint check_design) noexcept nogil:
    """False if the design or the offset is not finite in a row that was kept."""
    cdef Panels* d = &f.panels
    cdef bint plain = complete and not (f.model.weighted or f.source.offset != NULL or check_design)
    if not (plain and not f.model.timed and select_all(f)):
        select_rows(f, plain, check_design)
    sort_subjects(d)
    cut_panels(f)
    sweep(f, pack_block, 1)
    return f.sums[0] == 0


cdef inline bint has_nan(const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef mask found = first_lanes(0)
    for i from 0 <= i < n by LANES:
        found |= is_nan(load_first(values + i, n - i, 0))
    return any_lane(found)


cdef bint select_all(Fit* f) noexcept nogil:
    """The usual case of `select_rows`, where the waves play no part. False if some label is missing."""
    cdef Source rows = f.source
    cdef Panels* d = &f.panels
    cdef Py_ssize_t i, n_subjects = rows.n > 0
    cdef int32_t signs = 0
    cdef int32_t* kept = d.kept
    cdef int32_t* starts = d.subject_start
    for i in range(rows.n):
        signs |= rows.subject[i] | rows.wave[i]
        kept[i] = <int32_t> i
    if signs < 0:
        return False
    starts[0] = 0
    for i in range(1, rows.n):
        starts[n_subjects] = <int32_t> i
        n_subjects += rows.subject[i] != rows.subject[i - 1]
    starts[n_subjects] = <int32_t> rows.n
    d.n, d.n_subjects, d.n_dropped, d.span, d.clash = rows.n, n_subjects, 0, 0, False
    return True


cdef void select_rows(Fit* f, bint plain, bint check_design) noexcept nogil:
    """If `plain`, only labels can be missing."""
    cdef Source rows = f.source
    cdef Panels* d = &f.panels
    cdef Py_ssize_t i, row, n = 0, n_subjects = 0, n_dropped = 0, width = f.model.n_columns
    cdef int32_t subject = -1, wave = -1, first_wave = 0, span = 0
    cdef bint clash = False
    for i in range(rows.n):
        row = 0 if plain else rows.order[i]
        if not plain and (is_zero(rows.weights, row) or is_zero(rows.trials, row)):
            continue
        if rows.subject[i] < 0 or rows.wave[i] < 0 or not plain and (
            isnan(rows.y[row]) or is_missing(rows.weights, row) or is_missing(rows.trials, row)
            or is_missing(rows.offset, row) or check_design and has_nan(rows.X + row * width, width)
        ):
            n_dropped += 1
            continue
        if rows.subject[i] != subject:
            subject, first_wave = rows.subject[i], rows.wave[i]
            d.subject_start[n_subjects] = <int32_t> n
            n_subjects += 1
        elif rows.wave[i] == wave:
            clash = True
        wave = rows.wave[i]
        span = max(span, wave - first_wave)
        d.kept[n] = <int32_t> i
        n += 1
    d.subject_start[n_subjects] = <int32_t> n
    d.n, d.n_subjects, d.n_dropped, d.span, d.clash = n, n_subjects, n_dropped, span, clash and f.model.timed


cdef inline bint is_zero(const double* column, Py_ssize_t row) noexcept nogil:
    return column != NULL and column[row] == 0


cdef inline bint is_missing(const double* column, Py_ssize_t row) noexcept nogil:
    return column != NULL and isnan(column[row])


cdef inline Py_ssize_t size_of(const Panels* d, Py_ssize_t subject) noexcept nogil:
    return d.subject_start[subject + 1] - d.subject_start[subject]


cdef inline bint is_balanced(const Panels* d) noexcept nogil:
    return d.longest * d.n_subjects == d.n


cdef void sort_subjects(Panels* d) noexcept nogil:
    """Longest first, by counting."""
    cdef Py_ssize_t i, shortfall, longest = 0
    for i in range(d.n_subjects):
        longest = max(longest, size_of(d, i))
        d.by_size[i] = <int32_t> i
    d.longest = longest
    if is_balanced(d):
        return
    for i in range(longest + 1):
        d.size_counts[i] = 0
    for i in range(d.n_subjects):
        d.size_counts[longest - size_of(d, i) + 1] += 1
    for i in range(longest):
        d.size_counts[i + 1] += d.size_counts[i]
    for i in range(d.n_subjects):
        shortfall = longest - size_of(d, i)
        d.by_size[d.size_counts[shortfall]] = <int32_t> i
        d.size_counts[shortfall] += 1


cdef void cut_panels(Fit* f) noexcept nogil:
    cdef Panels* d = &f.panels
    cdef Py_ssize_t panel, t, width, step = 0, slot = 0, block_end = 0
    cdef Py_ssize_t n_sums = most_sums(&f.model, f.source.n_waves)  # a block's sums must not outweigh its rows
    cdef Py_ssize_t block_rows = max(<Py_ssize_t> BLOCK_ROWS, d.n // MOST_BLOCKS + 1, n_sums)
    cdef const int32_t* members
    d.n_panels, d.n_blocks, d.gaps = (d.n_subjects + LANES - 1) // LANES, 0, False
    for panel in range(d.n_panels):
        if slot >= block_end:
            d.block_panel[d.n_blocks], block_end = <int32_t> panel, slot + block_rows
            d.n_blocks += 1
        members, width = d.by_size + panel * LANES, min(<Py_ssize_t> LANES, d.n_subjects - panel * LANES)
        d.panel_step[panel] = <int32_t> step
        d.regular[panel] = not f.model.timed or is_regular(f, members, width)
        d.gaps |= not d.regular[panel]
        for t in range(size_of(d, members[0])):
            while size_of(d, members[width - 1]) <= t:
                width -= 1
            d.step_slot[step] = <int32_t> slot
            step, slot = step + 1, slot + width
    d.block_panel[d.n_blocks], d.panel_step[d.n_panels] = <int32_t> d.n_panels, <int32_t> step
    d.step_slot[step] = <int32_t> slot


cdef bint is_regular(const Fit* f, const int32_t* members, Py_ssize_t width) noexcept nogil:
    cdef const Panels* d = &f.panels
    cdef Py_ssize_t i, first, last, common = f.source.wave[d.kept[d.subject_start[members[0]]]]
    for i in range(width):
        first = f.source.wave[d.kept[d.subject_start[members[i]]]]
        last = f.source.wave[d.kept[d.subject_start[members[i] + 1] - 1]]
        if last - first + 1 != size_of(d, members[i]) or f.model.structure >= NONSTATIONARY and first != common:
            return False
    return True


cdef void pack_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives 1 if any value is not finite."""
    cdef Panels* d = &f.panels
    cdef Py_ssize_t slot, j, count, p = f.model.p, width = f.model.n_columns, end = first_slot(d, block + 1)
    cdef lane value, offset, faults = splat(0)
    place_rows(f, block)
    for slot from first_slot(d, block) <= slot < end by LANES:
        count = min(<Py_ssize_t> LANES, end - slot)
        if slot + AHEAD + LANES <= end:
            prefetch_rows(f.source.X, width, d.row + slot + AHEAD)
        gather_design(f.source.X, width, d.row + slot, count, s.row)
        for j in range(width):
            faults += s.row[j] * 0.0
        for j in range(p):
            value = s.row[j] if f.model.basis == NULL else combination(s.row, f.model.basis + j, p, width)
            store_first(d.x + j * d.stride + slot, value, count)
        if f.model.shifted:
            offset = gather(f.source.offset, d.row + slot, count, 0)
            if f.model.basis != NULL:
                offset += combination(s.row, f.model.origin, 1, width)
            store_first(d.offset + slot, offset, count)
            faults += offset * 0.0
    if end == d.n:
        for j in range(p):
            fill(d.x + j * d.stride + end, 4 * LANES, 0)
    sums[0] = any_lane(is_nan(faults))


cdef void place_rows(Fit* f, Py_ssize_t block) noexcept nogil:
    cdef Panels* d = &f.panels
    cdef Py_ssize_t panel, i, t, subject, length
    cdef const int32_t* slots
    cdef const int32_t* kept
    for panel in range(d.block_panel[block], d.block_panel[block + 1]):
        slots = d.step_slot + d.panel_step[panel]
        for i in range(slots[1] - slots[0]):
            subject = d.by_size[panel * LANES + i]
            kept = d.kept + d.subject_start[subject]
            length = size_of(d, subject)
            for t in range(length):
                d.row[slots[t] + i] = f.source.order[kept[t]]
            if f.model.timed:
                for t in range(length):
                    d.wave[slots[t] + i] = f.source.wave[kept[t]]


cdef inline void prefetch_rows(const double* X, Py_ssize_t width, const int32_t* rows) noexcept nogil:
    """Slots jump between subjects, in a pattern that the processor does not foresee."""
    cdef Py_ssize_t i, j
    for i in range(LANES):
        for j in range(0, width, 8):
            prefetch(X, (rows[i] * width + j) * sizeof(double))


cdef inline void gather_design(const double* X, Py_ssize_t width, const int32_t* rows, Py_ssize_t count,
                               lane* columns) noexcept nogil:
    """Lanes from `count` on repeat the last row. `columns` has room for LANES more than `width`."""
    cdef Py_ssize_t i, j
    for j from 0 <= j < width by LANES:
        for i in range(LANES):
            columns[j + i] = load_first(X + rows[min(i, count - 1)] * width + j, width - j, 0)
        transpose(columns + j)


cdef inline lane gather(const double* column, const int32_t* rows, Py_ssize_t count, double absent) noexcept nogil:
    cdef Py_ssize_t i
    cdef lane values = splat(absent)
    if column != NULL:
        for i in range(count):
            set_lane(&values, i, column[rows[i]])
    return values


cdef inline lane combination(const lane* columns, const double* weights, Py_ssize_t stride,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef lane total = splat(0)
    for j in range(n):
        total += columns[j] * weights[j * stride]
    return total


cdef void pack_response(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Gives the sums of y and of its size, the count of faults, and 1 if some y is neither 0 nor 1."""
    cdef Panels* d = &f.panels
    cdef Source rows = f.source
    cdef Py_ssize_t slot, row, first, last, begin = first_slot(d, block), end = first_slot(d, block + 1)
    cdef double weight, trials
    cdef lane y, total = splat(0), size = splat(0)
    cdef mask faults = first_lanes(0), others = first_lanes(0)
    if f.model.weighted:
        for slot in range(begin, end):
            row = d.row[slot]
            weight = 1 if rows.weights == NULL else rows.weights[row]
            trials = 1 if rows.trials == NULL else rows.trials[row]
            sums[2] += not (weight > 0 and trials > 0 and weight * trials < INFINITY)
            d.y[slot] = rows.response[row] = rows.y[row] / trials
            rows.weight[row] = weight * trials
            d.root_weight[slot] = sqrt(weight * trials)
    else:
        # Each block copies a share of the rows that is in proportion to its own.
        first, last = rows.n * begin // d.n, rows.n * end // d.n
        if rows.events != NULL:
            for row in range(first, last):
                rows.events[row] = rows.y[row] == 1
        else:
            memcpy(rows.response + first, rows.y + first, (last - first) * sizeof(double))
        for slot in range(begin, end):
            d.y[slot] = rows.y[d.row[slot]]
    for slot from begin <= slot < end by LANES:
        y = load_first(d.y + slot, end - slot, 0)
        faults |= first_lanes(end - slot) & ~(is_binary(y) if f.model.binary else in_range(f.model.glm, y))
        others |= ~is_binary(y)
        total += y
        size += vabs(y)
    sums[0], sums[1], sums[3] = lane_sum(total), lane_sum(size), any_lane(others)
    sums[2] += any_lane(faults)


cdef void transform_block(Fit* f, Py_ssize_t block, Scratch* s, double* sums) noexcept nogil:
    """Each row x of the design becomes L^-1 x, for the L in `f.factor`."""
    cdef Panels* d = &f.panels
    cdef Py_ssize_t slot, j, p = f.model.p, end = first_slot(d, block + 1)
    cdef double* column
    for slot from first_slot(d, block) <= slot < end by LANES:
        for j in range(p):
            column = d.x + j * d.stride + slot
            s.row[j] = load_first(column, end - slot, 0) - combination(s.row, f.factor + j * p, 1, j)
            s.row[j] *= f.factor[j * p + j]
            store_first(column, s.row[j], end - slot)
