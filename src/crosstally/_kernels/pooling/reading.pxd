"""Loading samples into lanes. A unit with a NaN or no label is absent; any other must be finite, with v > 0."""

from libc.math cimport INFINITY, NAN, isfinite, isnan
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, take, take_indices
from common.lanes cimport (
    LANES, fill_lanes, first_lanes, gather_rows, get_lane, is_finite, is_nan, lane, less, mask, scatter_rows, set_lane,
    splat, take_lanes, where,
)
from pooling.sample cimport Part, Sample
from rows.constraints cimport Columns, fixed_value, free_value
from rows.reader cimport Observations, any_nan, every_finite, is_missing


cdef enum:
    FEW_UNITS = 256  # a sample with more present, or with groups, is spread over the lanes, and stays in the cache


cdef struct Input:             # of all fits
    Py_ssize_t m, n_labels
    const double* y
    const double* v
    const int64_t* labels      # NULL without groups
    Py_ssize_t y_stride, v_stride, label_stride  # m, or 0 for what all fits share
    const double* designs      # NULL for an intercept alone
    const double* offsets      # one for each design; NULL for none
    const int64_t* design_of   # by fit
    const uint8_t* used        # by fit and free column; NULL for all
    Columns columns
    double* y_out              # as observed, with NaN for the absent units
    double* v_out


cdef struct Grouping:          # of one sample's units
    Py_ssize_t n               # groups with a unit present
    Py_ssize_t least           # units in the smallest
    int64_t* label             # by group
    Part* parts


cdef struct Reader:
    lane* row                  # a unit's columns as given
    lane* offset               # by unit, of samples side by side
    int64_t* size              # by label
    int64_t* cursor            # by label: the place of its next unit


cdef inline Py_ssize_t most_rows(const Input* given) noexcept nogil:
    """Each group of a spread sample starts on a new row."""
    return max(min(given.m, <Py_ssize_t> FEW_UNITS), given.m // LANES + given.n_labels)


cdef inline Grouping lay_out_grouping(Arena* arena, Py_ssize_t n_labels) noexcept nogil:
    return Grouping(n_labels, 0, take_indices(arena, n_labels), <Part*> take(arena, n_labels, sizeof(Part)))


cdef inline Reader lay_out_reader(Arena* arena, const Input* given) noexcept nogil:
    return Reader(take_lanes(arena, given.columns.n_given), take_lanes(arena, min(given.m, <Py_ssize_t> FEW_UNITS)),
                  take_indices(arena, given.n_labels), take_indices(arena, given.n_labels))


cdef inline bint goes_side_by_side(const Input* given) noexcept nogil:
    return given.m <= FEW_UNITS and given.labels == NULL


cdef inline lane load_columns_in_use(Sample* s, const Input* given, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
    """Returns their number. Lanes from `width` on repeat the last fit."""
    cdef Py_ssize_t j, place
    cdef lane n_used = splat(0)
    for j in range(s.p):
        s.in_use[j] = splat(1)
        for place in range(LANES if given.used else 0):
            set_lane(s.in_use + j, place, given.used[(k + min(place, width - 1)) * s.p + j] != 0)
        n_used += s.in_use[j]
    return n_used


cdef inline mask load_side_by_side(Sample* s, Reader* reader, const Input* given, Py_ssize_t k,
                                   Py_ssize_t width) noexcept nogil:
    """Give each of the samples [k, k + width) a lane, and say which are valid."""
    cdef Py_ssize_t i, m = given.m
    cdef lane zero = splat(0), count = zero, n_used = load_columns_in_use(s, given, k, width)
    cdef lane* y = s.y
    cdef lane* v = s.v
    cdef mask absent, fine, valid = first_lanes(LANES)
    s.spread, s.whole.first, s.whole.last = False, 0, m
    gather_rows(y, given.y + k * given.y_stride, given.y_stride, m, width)
    gather_rows(v, given.v + k * given.v_stride, given.v_stride, m, width)
    if s.plain:
        fill_lanes(s.x, m, 1)
    else:
        valid = load_designs(s, reader, given, k, width)
    for i in range(m):
        absent = is_nan(y[i]) | is_nan(v[i])
        fine = is_finite(y[i]) & less(zero, v[i]) & less(v[i], splat(INFINITY))
        valid &= fine | absent
        count += where(absent, zero, splat(1))
        y[i], v[i] = where(absent, splat(NAN), y[i]), where(absent, splat(NAN), v[i])
    s.count, s.df = count, count - n_used
    scatter_rows(given.y_out + k * m, y, m, m, width)
    scatter_rows(given.v_out + k * m, v, m, m, width)
    for i in range(m):
        absent = is_nan(y[i])
        y[i] = where(absent, zero, y[i] if s.plain else y[i] - reader.offset[i])
        v[i] = where(absent, splat(INFINITY), v[i])
    return valid


cdef inline mask load_designs(Sample* s, Reader* reader, const Input* given, Py_ssize_t k,
                              Py_ssize_t width) noexcept nogil:
    """A design in each lane, after y and v. A row with a NaN makes its y one. Says where the rest are finite."""
    cdef Py_ssize_t i, j, place, m = given.m, n_given = given.columns.n_given
    cdef Py_ssize_t[LANES] first_row
    cdef lane zero = splat(0), offset = zero
    cdef mask absent, valid = first_lanes(LANES)
    cdef bint shared = True
    for place in range(LANES):
        first_row[place] = given.design_of[k + min(place, width - 1)] * m
        shared &= first_row[place] == first_row[0]
    for i in range(m):
        offset = splat_row(reader.row, given, first_row[0] + i)
        for place in range(1, 1 if shared else LANES):
            set_lane(&offset, place, given.offsets[first_row[place] + i] if given.offsets else 0)
            for j in range(n_given):
                set_lane(reader.row + j, place, given.designs[(first_row[place] + i) * n_given + j])
        absent = is_nan(s.y[i]) | is_nan(s.v[i]) | is_nan(offset) | any_nan(reader.row, n_given)
        valid &= absent | (is_finite(offset) & every_finite(reader.row, n_given))
        s.y[i] = where(absent, splat(NAN), s.y[i])
        reader.offset[i] = offset + fixed_value(&given.columns, reader.row)
        for j in range(s.p):
            s.x[j * s.stride + i] = where(absent, zero, s.in_use[j] * free_value(&given.columns, reader.row, j))
    return valid


cdef inline lane splat_row(lane* row, const Input* given, Py_ssize_t number) noexcept nogil:
    """Put one row of the designs in every lane, and return its offset."""
    cdef Py_ssize_t j, n_given = given.columns.n_given
    for j in range(n_given):
        row[j] = splat(given.designs[number * n_given + j])
    return splat(given.offsets[number] if given.offsets else 0)


cdef inline mask load_one(Sample* s, Grouping* groups, Reader* reader, const Input* given, Py_ssize_t k) noexcept nogil:
    """Load the units present in one sample, group by group, and say whether it is valid.

    A few are repeated in every lane, so that padding a sample with absent units changes no bit of its fit.
    """
    cdef Py_ssize_t i, j, label, place, count = 0, m = given.m
    cdef Py_ssize_t first_row = 0 if s.plain else given.design_of[k] * m
    cdef const int64_t* labels = given.labels + k * given.label_stride if given.labels else NULL
    cdef Observations designs = Observations(n=0, n_columns=given.columns.n_given, x=given.designs, y=NULL,
                                             offset=given.offsets, weight=NULL, trials=NULL)
    cdef double y, v
    cdef lane offset
    cdef bint absent, valid = True
    cdef mask finite = first_lanes(LANES)
    for label in range(given.n_labels):
        reader.size[label] = 0
    for i in range(m):
        y, v, label = given.y[k * given.y_stride + i], given.v[k * given.v_stride + i], labels[i] if labels else 0
        absent = isnan(y) or isnan(v) or label < 0 or (not s.plain and is_missing(&designs, first_row + i, True))
        given.y_out[k * m + i], given.v_out[k * m + i] = NAN if absent else y, NAN if absent else v
        if not absent:
            valid, count = valid and isfinite(y) and 0 < v < INFINITY, count + 1
            reader.size[label] += 1
    s.count, s.spread = splat(count), labels != NULL or count > FEW_UNITS
    s.df = s.count - load_columns_in_use(s, given, k, 1)
    assign_rows(s, groups, reader, given.n_labels)
    for i in range(m):
        y, label = given.y_out[k * m + i], labels[i] if labels else 0
        if isnan(y):
            continue
        place = reader.cursor[label]
        reader.cursor[label] += 1
        if s.plain:
            put(s, s.x, place, 1)
        else:
            offset = splat_row(reader.row, given, first_row + i)
            finite &= is_finite(offset) & every_finite(reader.row, given.columns.n_given)
            y -= get_lane(offset + fixed_value(&given.columns, reader.row), 0)
            for j in range(s.p):
                put(s, s.x + j * s.stride, place, get_lane(s.in_use[j] * free_value(&given.columns, reader.row, j), 0))
        put(s, s.y, place, y)
        put(s, s.v, place, given.v_out[k * m + i])
    return finite & first_lanes(LANES if valid else 0)


cdef inline void assign_rows(Sample* s, Grouping* groups, Reader* reader, Py_ssize_t n_labels) noexcept nogil:
    """Give each label that has units its rows. A group's last row starts out absent."""
    cdef Py_ssize_t j, label, n_rows = 0, per_row = LANES if s.spread else 1
    cdef Part* part
    groups.n, groups.least = 0, <Py_ssize_t> get_lane(s.count, 0)
    for label in range(n_labels):
        if not reader.size[label]:
            continue
        part, groups.least = groups.parts + groups.n, min(groups.least, reader.size[label])
        part.first, part.last = n_rows, n_rows + (reader.size[label] + per_row - 1) // per_row
        groups.label[groups.n], reader.cursor[label] = label, n_rows * per_row
        groups.n, n_rows = groups.n + 1, part.last
        s.y[n_rows - 1], s.v[n_rows - 1] = splat(0), splat(INFINITY)
        for j in range(s.p):
            s.x[j * s.stride + n_rows - 1] = splat(0)
    s.whole.first, s.whole.last = 0, n_rows


cdef inline void put(const Sample* s, lane* column, Py_ssize_t place, double value) noexcept nogil:
    if s.spread:
        (<double*> column)[place] = value
    else:
        column[place] = splat(value)
