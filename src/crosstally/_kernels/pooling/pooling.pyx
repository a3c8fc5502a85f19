"""Empirical Bayes pooling of estimates with known variances: loading samples, and writing their fits."""

from libc.math cimport INFINITY, NAN, isfinite, isnan, sqrt

from common.base cimport *
from common.lanes cimport *
from pooling.pooling_fit cimport *
from pooling.pooling_groups cimport *
from pooling.pooling_search cimport *

cdef enum Method:  # in the order of multilevel._pooling.METHODS
    REML, ML, MOMENTS

cdef enum:
    FEW_UNITS = 256  # a sample with more present, or with groups, is spread over the lanes

cdef double LOG_2PI = 1.8378770664093453


cdef struct Input:
    Py_ssize_t m, n_labels
    const double* y
    const double* v
    const int64_t* labels   # NULL without groups
    Py_ssize_t y_stride, v_stride, label_stride  # m, or 0 for what all fits share
    const double* designs   # NULL for an intercept alone
    const double* offsets   # NULL for none
    const int64_t* design_of


cdef struct Output:
    double* y
    double* v
    double* coef
    double* cov
    double* tau2
    double* tau2_se
    double* i2
    double* loglik
    double* q
    double* df
    double* pvalue
    int64_t* n
    int64_t* iterations
    uint8_t* status


cdef Sample lay_out(Arena* arena, Py_ssize_t m, Py_ssize_t p, Py_ssize_t n_labels, Groups* groups) noexcept nogil:
    groups[0] = lay_out_groups(arena, n_labels, p)
    return lay_out_sample(arena, max(min(m, <Py_ssize_t> FEW_UNITS), m // LANES + n_labels), p)


def work_size(Py_ssize_t m, Py_ssize_t p, Py_ssize_t n_labels):
    cdef Arena arena = arena_on(NULL)
    cdef Groups groups
    lay_out(&arena, m, p, n_labels, &groups)
    return arena.used


def pooling_chunk(const double[:, ::1] y, const double[:, ::1] v, const int64_t[:, ::1] labels,
                  const double[:, :, ::1] designs, const double[:, ::1] offsets, const int64_t[::1] design_of,
                  int method, double tol, Py_ssize_t max_iter, double[:, ::1] y_used, double[:, ::1] v_used,
                  double[:, ::1] coef, double[:, :, ::1] cov, double[:, ::1] tau2, double[:, ::1] tau2_se,
                  double[:, ::1] i2, double[::1] loglik, double[::1] q, double[::1] df, double[::1] pvalue,
                  int64_t[::1] n, int64_t[::1] iterations, uint8_t[::1] status, double[::1] work,
                  Py_ssize_t start, Py_ssize_t stop):
    """`y`, `v` and `labels` have a row per fit, or one for all. Fit k has the design and offset `design_of[k]`."""
    cdef Py_ssize_t width, k = start, m = y.shape[1]
    cdef Input given = Input(m, tau2.shape[1], &y[0, 0], &v[0, 0], NULL, m * (y.shape[0] > 1), m * (v.shape[0] > 1),
                             0, NULL, NULL, NULL)
    cdef Output out = Output(&y_used[0, 0], &v_used[0, 0], &coef[0, 0], &cov[0, 0, 0], &tau2[0, 0], &tau2_se[0, 0],
                             &i2[0, 0], &loglik[0], &q[0], &df[0], &pvalue[0], &n[0], &iterations[0], &status[0])
    cdef Arena arena = arena_on(&work[0])
    cdef Stopping stopping = Stopping(tol, max_iter, &arena)
    cdef Groups groups
    cdef Sample s = lay_out(&arena, m, coef.shape[1], given.n_labels, &groups)
    cdef mask valid
    if labels is not None:
        given.labels, given.label_stride = &labels[0, 0], m * (labels.shape[0] > 1)
    if designs is not None:
        given.designs, given.design_of = &designs[0, 0, 0], &design_of[0]
    if offsets is not None:
        given.offsets = &offsets[0, 0]
    s.plain, s.restricted = given.designs == NULL, method != ML
    with nogil:
        while k < stop and not interrupted(&arena):
            if m <= FEW_UNITS and given.labels == NULL:
                width = min(<Py_ssize_t> LANES, stop - k)
                valid = load_side_by_side(&s, &given, &out, k, width)
            else:
                width = 1
                valid = load_one(&s, &groups, &given, &out, k)
            fit(&s, &groups if given.labels else NULL, <Method> method, valid, &stopping, &out, given.n_labels, k,
                width)
            k += width


cdef mask load_side_by_side(Sample* s, const Input* given, Output* out, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
    """Give each of `width` samples a lane, and say which are valid."""
    cdef Py_ssize_t i, j, m = given.m
    cdef lane zero = splat(0), count = zero
    cdef lane* y = s.y
    cdef lane* v = s.v
    cdef lane* offset = s.w
    cdef mask absent, fine, valid = first_lanes(LANES)
    s.spread, s.whole.first, s.whole.last = False, 0, m
    gather_rows(y, given.y + k * given.y_stride, given.y_stride, m, width)
    gather_rows(v, given.v + k * given.v_stride, given.v_stride, m, width)
    if s.plain:
        fill_lanes(s.x, m, 1)
    else:
        gather_designs(s, given, k, width, offset)
    for i in range(m):
        absent = is_nan(y[i]) | is_nan(v[i])
        fine = is_finite(y[i]) & less(zero, v[i]) & less(v[i], splat(INFINITY))
        if not s.plain:
            absent |= is_nan(offset[i])
            fine &= is_finite(offset[i])
            for j in range(s.p):
                absent |= is_nan(s.x[j * s.stride + i])
                fine &= is_finite(s.x[j * s.stride + i])
        valid &= fine | absent
        count += where(absent, zero, splat(1))
        y[i], v[i] = where(absent, splat(NAN), y[i]), where(absent, splat(NAN), v[i])
    s.count = count
    scatter_rows(out.y + k * m, y, m, m, width)
    scatter_rows(out.v + k * m, v, m, m, width)
    for i in range(m):
        absent = is_nan(y[i])
        y[i], v[i] = where(absent, zero, y[i] if s.plain else y[i] - offset[i]), where(absent, splat(INFINITY), v[i])
        if not s.plain:
            for j in range(s.p):
                s.x[j * s.stride + i] = where(absent, zero, s.x[j * s.stride + i])
    return valid


cdef void gather_designs(Sample* s, const Input* given, Py_ssize_t k, Py_ssize_t width, lane* offset) noexcept nogil:
    cdef Py_ssize_t i, j, place, row, m = given.m, p = s.p
    for place in range(LANES):
        row = given.design_of[k + min(place, width - 1)] * m
        for i in range(m):
            set_lane(offset + i, place, given.offsets[row + i] if given.offsets else 0)
            for j in range(p):
                set_lane(s.x + j * s.stride + i, place, given.designs[(row + i) * p + j])


cdef mask load_one(Sample* s, Groups* groups, const Input* given, Output* out, Py_ssize_t k) noexcept nogil:
    """Load the units present in one sample, group by group, and say whether it is valid.

    A few are repeated in every lane, so that padding a sample with absent units changes no bit of its fit.
    """
    cdef Py_ssize_t i, j, place, count = 0, m = given.m, p = s.p
    cdef Py_ssize_t row = 0 if s.plain else given.design_of[k] * m
    cdef const int64_t* labels = given.labels + k * given.label_stride if given.labels else NULL
    cdef double y, v, x
    cdef bint absent, fine, valid = True
    for j in range(given.n_labels):
        groups.cursors[j] = 0
    for i in range(m):
        y, v = given.y[k * given.y_stride + i], given.v[k * given.v_stride + i]
        absent, fine = isnan(y) or isnan(v) or (labels and labels[i] < 0), isfinite(y) and 0 < v < INFINITY
        for j in range(0 if s.plain else p + (given.offsets != NULL)):
            x = given.designs[(row + i) * p + j] if j < p else given.offsets[row + i]
            absent, fine = absent or isnan(x), fine and isfinite(x)
        out.y[k * m + i], out.v[k * m + i] = NAN if absent else y, NAN if absent else v
        if not absent:
            valid, count = valid and fine, count + 1
            groups.cursors[labels[i] if labels else 0] += 1
    s.count, s.spread = splat(count), labels != NULL or count > FEW_UNITS
    assign_rows(s, groups, given.n_labels)
    for i in range(m):
        y = out.y[k * m + i]
        if isnan(y):
            continue
        place = groups.cursors[labels[i] if labels else 0]
        groups.cursors[labels[i] if labels else 0] += 1
        put(s, s.y, place, y - given.offsets[row + i] if given.offsets else y)
        put(s, s.v, place, out.v[k * m + i])
        for j in range(p):
            put(s, s.x + j * s.stride, place, 1 if s.plain else given.designs[(row + i) * p + j])
    return first_lanes(LANES if valid else 0)


cdef void assign_rows(Sample* s, Groups* groups, Py_ssize_t n_labels) noexcept nogil:
    """Turn each label's count of units into its first place. A group's last row starts out absent."""
    cdef Py_ssize_t j, label, rows = 0, per_row = LANES if s.spread else 1
    cdef Part* part
    groups.n, groups.least = 0, <Py_ssize_t> get_lane(s.count, 0)
    for label in range(n_labels):
        if not groups.cursors[label]:
            continue
        part, groups.least = groups.parts + groups.n, min(groups.least, groups.cursors[label])
        part.first, part.last = rows, rows + (groups.cursors[label] + per_row - 1) // per_row
        groups.labels[groups.n], groups.cursors[label] = label, rows * per_row
        groups.n, rows = groups.n + 1, part.last
        s.v[rows - 1] = splat(INFINITY)
        for j in range(s.p + 1):
            s.x[j * s.stride + rows - 1] = splat(0)
    s.whole.first, s.whole.last = 0, rows


cdef inline void put(const Sample* s, lane* column, Py_ssize_t place, double value) noexcept nogil:
    if s.spread:
        (<double*> column)[place] = value
    else:
        column[place] = splat(value)


cdef inline lane coded(Status status) noexcept nogil:
    return splat(<int> status)


cdef void fit(Sample* s, Groups* groups, Method method, mask valid, const Stopping* stopping, Output* out,
              Py_ssize_t n_labels, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
    """Fit what is loaded, and write it as the fits [k, k + width)."""
    cdef Py_ssize_t i
    cdef lane df = s.count - <double> s.p, typical, reached, code
    cdef mask enough = less(splat(0), df), full = orthogonalise(s), live = valid & enough & full
    cdef Slopes at
    forget_rest(s)
    at = slopes(s, s.whole, splat(0), True)
    typical = df / clear_trace(s, splat(0), at, live, False)
    store_first(out.q + k, where(is_finite(at.misfit), at.misfit, splat(NAN)), width)
    store_first(out.df + k, df, width)
    live &= is_finite(at.misfit)
    store_first(out.pvalue + k, chi2_sf(at.misfit, where(live, df, splat(0))), width)
    if groups == NULL:
        code = fit_one_variance(s, method, at, typical, live, stopping, out, k, width, &reached)
    elif holds(live, 0):
        code = coded(fit_many_variances(s, groups, get_lane(typical, 0), stopping, out, n_labels, k, &reached))
    else:
        code, reached = coded(NOT_CONVERGED), splat(NAN)
    # In the sample's unit each log(v + t) is short by log(unit), and log |X'W X| is p of those too large.
    reached += (df if s.restricted else s.count) * (LOG_2PI + vlog(s.unit))
    store_first(out.loglik + k, -0.5 * reached, width)
    code = where(write_coefficients(s, out, k, width) | less(coded(BOUNDARY), code), code, coded(NOT_CONVERGED))
    code = where(valid, where(enough, where(full, code, coded(SINGULAR)), coded(TOO_FEW)), coded(INVALID))
    for i in range(width):
        out.status[k + i], out.n[k + i] = <uint8_t> get_lane(code, i), <int64_t> get_lane(s.count, i)


cdef inline lane fit_one_variance(Sample* s, Method method, Slopes at, lane typical, mask live,
                                  const Stopping* stopping, Output* out, Py_ssize_t k, Py_ssize_t width,
                                  lane* reached) noexcept nogil:
    """From the restricted slopes `at` 0, to the status and the deviance `reached`."""
    cdef Py_ssize_t i
    cdef lane zero = splat(0), df = s.count - <double> s.p, se = splat(NAN)
    cdef Found found
    if method == MOMENTS:
        found.t, found.iterations, found.converged = vmax(zero, (at.misfit - df) / df * typical), zero, live
    else:
        if method == ML:
            at.trace, at.trace2 = at.weight, at.weight2
        found = highest_maximum(s, s.whole, at, live, stopping)
    at = slopes(s, s.whole, found.t, method == REML)
    reached[0] = splat(NAN)
    if method != MOMENTS:
        reached[0] = deviance(s, s.whole, found.t, &at)
        found.converged &= is_finite(reached[0])
        se = vsqrt(2.0 * recip(clear_trace(s, found.t, at, found.converged, True)))
    store_first(out.tau2 + k, found.t * s.unit, width)
    store_first(out.tau2_se + k, se * s.unit, width)
    store_first(out.i2 + k, found.t / (found.t + typical), width)
    for i in range(width):
        out.iterations[k + i] = <int64_t> get_lane(found.iterations, i)
    found.converged &= is_finite(found.t * s.unit)
    return where(found.converged, where(equal(found.t, zero), coded(BOUNDARY), coded(OK)), coded(NOT_CONVERGED))


cdef Status fit_many_variances(Sample* s, Groups* groups, double typical, const Stopping* stopping, Output* out,
                               Py_ssize_t n_labels, Py_ssize_t k, lane* reached) noexcept nogil:
    cdef Py_ssize_t i, place
    cdef double deviance = NAN, unit = get_lane(s.unit, 0)
    cdef Status status = fit_groups(s, groups, stopping, &deviance, out.iterations + k)
    reached[0] = splat(deviance)
    for i in range(k * n_labels, (k + 1) * n_labels):
        out.tau2[i] = out.tau2_se[i] = out.i2[i] = NAN
    for i in range(groups.n):
        place = k * n_labels + groups.labels[i]
        out.tau2[place], out.i2[place] = groups.t[i] * unit, groups.t[i] / (groups.t[i] + typical)
        out.tau2_se[place] = sqrt(2 * groups.information[i * groups.n + i]) * unit
    return status


cdef lane clear_trace(Sample* s, lane t, Slopes at, mask live, bint second) noexcept nogil:
    """tr P, or the `second` trace, at t.

    A unit that is far more precise than all others cancels out of both, and takes their digits with it.
    Then they hardly depend on its variance, so they are read at a slightly larger t.
    """
    cdef lane probe = t, found = at.trace2 if second else at.trace
    cdef bint moved = False
    while True:
        live &= less(at.trace2, 1e-11 * at.weight2) if second else less(at.trace, 1e-9 * at.weight)
        if not any_lane(live):
            break
        probe, moved = 1.0 + 2.0 * probe, True
        at = slopes(s, s.whole, probe, True)
        found = where(live, at.trace2 if second else at.trace, found)
    if moved:
        slopes(s, s.whole, t, False)
    return found


cdef inline mask write_coefficients(Sample* s, Output* out, Py_ssize_t k, Py_ssize_t width) noexcept nogil:
    """Take the last fit back to the columns and the unit as given. The answer says where it is finite."""
    cdef Py_ssize_t i, j, row, p = s.p
    cdef lane root = vsqrt(s.unit), value
    cdef lane* coef = s.pull
    cdef lane* cov = s.turn
    cdef lane* half = s.scratch
    cdef mask finite = first_lanes(LANES)
    for i in range(p):
        coef[i] = -s.mix[p * p + i]
        fill_lanes(half, p, 0)
        for row in range(i, p):
            coef[i] += root * s.beta[row] * s.mix[row * p + i]
            for j in range(p):
                half[j] += s.mix[row * p + i] * s.inverse[row * p + j]
        for j in range(i + 1):
            value = splat(0)
            for row in range(j, p):
                value += half[row] * s.mix[row * p + j]
            cov[i * p + j] = value * s.unit
            cov[j * p + i] = cov[i * p + j]
        finite &= is_finite(coef[i]) & is_finite(cov[i * p + i]) & less(splat(0), cov[i * p + i])
    scatter_rows(out.coef + k * p, coef, p, p, width)
    scatter_rows(out.cov + k * p * p, cov, p * p, p * p, width)
    return finite
