# The parameters of omega: see `Point`. They are square roots of variances, so no step leaves the
# positive semi-definite matrices, and a singular omega is a stationary point like any other.


cdef inline void set_theta(Fit* f, const Point* point) noexcept nogil:
    cdef Py_ssize_t a, i, k = f.model.k
    fill(f.theta, k * k, 0)
    if f.model.unstructured:
        for i in range(k):
            f.theta[i * k + i] = point.x[packed(i, i)] * point.x[packed(i, i)]
    else:
        for a in range(f.model.q):
            for i in range(k * k):
                f.theta[i] += point.x[a] * point.x[a] * f.units.matrices[a * k * k + i]


cdef inline void copy_point(const Fit* f, Point* to, const Point* source) noexcept nogil:
    cdef Py_ssize_t i
    copy(to.x, source.x, f.n)
    copy(to.axes, source.axes, f.model.k * f.model.k)
    for i in range(f.model.k):
        to.order[i] = source.order[i]
    to.deviance = source.deviance


cdef bint realign(Fit* f, Point* point) noexcept nogil:
    """Choose the axes that make L diagonal again, and say whether their order changed.

    This is Gram-Schmidt on the rows of B L. The order decides how a quadrature grid lies, so it is
    kept until a pivot has fallen well behind.
    """
    cdef Py_ssize_t i, j, c, longest, k = f.model.k
    cdef double* root = f.first
    cdef double* row
    cdef double* other
    cdef double square, most, part
    cdef bint changed = False
    if not f.model.unstructured or k == 1:
        return False
    for i in range(k):
        for j in range(k):
            part = 0
            for c in range(j, k):
                part += point.axes[i * k + c] * point.x[packed(c, j)]
            root[i * k + j] = part
    fill(point.axes, k * k, 0)
    fill(point.x, f.model.q, 0)
    for j in range(k):
        row = root + point.order[j] * k
        longest, square = j, dot(row, row, k)
        most = 4 * square
        for i in range(j + 1, k):
            other = root + point.order[i] * k
            part = dot(other, other, k)
            if part > most:
                longest, most, square, row, changed = i, part, part, other, True
        point.order[j], point.order[longest] = point.order[longest], point.order[j]
        point.axes[point.order[j] * k + j] = 1
        if square < 1e-100:
            continue
        point.x[packed(j, j)] = sqrt(square)
        for i in range(j + 1, k):
            other = root + point.order[i] * k
            part = point.axes[point.order[i] * k + j] = dot(other, row, k) / square
            for c in range(k):
                other[c] -= part * row[c]
    return changed


cdef void variance_slopes(const Fit* f, const Point* point, double* slopes) noexcept nogil:
    """The slope of each variance or covariance in its own parameter; in the others it has none."""
    cdef Py_ssize_t i, j
    for i in range(f.model.q + f.model.scaled):
        slopes[i] = 2 * point.x[i]
    if f.model.unstructured:
        for i in range(f.model.k):
            for j in range(i):
                slopes[packed(i, j)] = point.x[packed(j, j)]


cdef void to_roots(Fit* f, const Point* point) noexcept nogil:
    """Turn the derivatives in the variances into those in the point's parameters."""
    cdef Py_ssize_t a, b, i, j, c, n = f.n, k = f.model.k
    cdef double* slopes = f.values
    cdef double bend
    variance_slopes(f, point, slopes)
    for a in range(n):
        for b in range(n):
            f.hessian[a * n + b] *= slopes[a] * slopes[b]
    for a in range(f.model.q if f.model.unstructured else 0, n):
        f.hessian[a * n + a] += 2 * f.gradient[a]
    if f.model.unstructured:
        for i in range(k):
            for j in range(i + 1):
                bend = f.gradient[packed(i, j)]
                for c in range(j + 1):
                    f.hessian[packed(i, c) * n + packed(j, c)] += bend
                    f.hessian[packed(j, c) * n + packed(i, c)] += bend
    for a in range(n):
        f.gradient[a] *= slopes[a]


cdef inline double noise(const Fit* f, const Point* point) noexcept nogil:
    """The variance below which a parameter makes little difference. It stays positive where the scale can be 0."""
    return level1_variance(f, point) + (0.1 if f.model.scaled and not f.units.n_within else 0)


cdef void set_sizes(Fit* f, const Point* point) noexcept nogil:
    """The size of a large step in each parameter."""
    cdef Py_ssize_t a, i, j, q = f.model.q
    cdef double least = noise(f, point)
    for a in range(q):
        f.size[a] = sqrt(point.x[a] * point.x[a] + least)
    if f.model.unstructured:
        for i in range(f.model.k):
            for j in range(i):
                f.size[packed(i, j)] = f.size[packed(i, i)]
    if f.model.scaled:
        f.size[q] = sqrt(least)


cdef bint settle_on_boundary(Fit* f, Point* point) noexcept nogil:
    """Set to 0 each root that the search cannot tell from 0, and say whether there was one."""
    cdef Py_ssize_t a, j, k = f.model.k
    cdef bint found = False
    for a in range(f.model.q if f.model.unstructured else 0, f.model.q + f.model.scaled):
        if is_negligible(f, point, a):
            point.x[a], found = 0, True
    if f.model.unstructured:
        for j in range(k):
            if is_negligible(f, point, packed(j, j)):
                point.x[packed(j, j)], found = 0, True
    return found


cdef inline bint is_negligible(const Fit* f, const Point* point, Py_ssize_t a) noexcept nogil:
    cdef double square = point.x[a] * point.x[a]
    return square < 0.01 * noise(f, point) and square * f.hessian[a * f.n + a] <= 20 * f.decrement + 1e-11
