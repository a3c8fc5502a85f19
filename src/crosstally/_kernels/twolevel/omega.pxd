"""The parameters of omega.

They are square roots of variances, so no step leaves the positive semi-definite matrices, and a singular omega is a
stationary point like any other.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles, take_indices
from common.runs cimport copy, fill
from linalg.dense cimport dot
from linalg.triangles cimport packed
from twolevel.model cimport Model, n_searched, n_variances


cdef extern from *:
    # The order of the axes decides how a quadrature grid lies, so it is kept until a variance is this many times
    # that of an axis before it.
    const double REORDER_RATIO "4.0"
    # Nothing is taken out along an axis with less variance than this, whose direction is only rounding.
    const double NULL_AXIS "1e-100"


cdef struct Point:
    # x holds the q parameters of omega; then the level-1 deviation if scaled, or the coefficients if exact.
    # A structured omega is the sum of x_a^2 E_a. An unstructured one is B L L' B', with B in `axes` and
    # the lower triangle of L in x. B is chosen anew at every point, so that L is diagonal.
    double* x
    double* axes
    int64_t* order  # of the rows that make B triangular
    double* omega   # in the axes, as `set_omega` left it
    double deviance


cdef struct Derivatives:  # of the deviance
    Py_ssize_t n
    double* gradient
    double* hessian


cdef inline Point lay_out_point(Arena* arena, const Model* model) noexcept nogil:
    cdef Point point
    point.x, point.order = take_doubles(arena, n_searched(model)), take_indices(arena, model.k)
    point.axes, point.omega = take_doubles(arena, model.k * model.k), take_doubles(arena, model.k * model.k)
    point.deviance = 0
    return point


cdef inline Derivatives lay_out_derivatives(Arena* arena, Py_ssize_t n) noexcept nogil:
    cdef Derivatives derivatives
    derivatives.n, derivatives.gradient, derivatives.hessian = n, take_doubles(arena, n), take_doubles(arena, n * n)
    return derivatives


cdef inline void clear_point(const Model* model, Point* point) noexcept nogil:
    """No effects, on the random columns' own axes."""
    cdef Py_ssize_t i
    fill(point.x, n_searched(model), 0)
    fill(point.axes, model.k * model.k, 0)
    for i in range(model.k):
        point.axes[i * model.k + i], point.order[i] = 1, i
    if model.scaled:
        point.x[model.q] = 1


cdef inline void copy_point(const Model* model, Point* to, const Point* source) noexcept nogil:
    cdef Py_ssize_t i
    copy(to.x, source.x, n_searched(model))
    copy(to.axes, source.axes, model.k * model.k)
    for i in range(model.k):
        to.order[i] = source.order[i]
    to.deviance = source.deviance


cdef inline void set_omega(const Model* model, const double* matrices, Point* point) noexcept nogil:
    """`matrices` are the E_a in the fit's coordinates."""
    cdef Py_ssize_t a, i, k = model.k
    fill(point.omega, k * k, 0)
    if model.unstructured:
        for i in range(k):
            point.omega[i * k + i] = point.x[packed(i, i)] * point.x[packed(i, i)]
    else:
        for a in range(model.q):
            for i in range(k * k):
                point.omega[i] += point.x[a] * point.x[a] * matrices[a * k * k + i]


cdef inline double level1_variance(const Model* model, const Point* point) noexcept nogil:
    return point.x[model.q] * point.x[model.q] if model.scaled else 1


cdef inline bint realign(const Model* model, Point* point, double* root) noexcept nogil:
    """Choose the axes that make L diagonal again, and say whether their order changed.

    This is the pivoted L D L' of omega, found from the rows of its `root` B L (k x k, scratch) without squaring them.
    """
    cdef Py_ssize_t i, j, c, longest, k = model.k
    cdef double* row
    cdef double* other
    cdef double square, most, part
    cdef bint changed = False
    if not model.unstructured or k == 1:
        return False
    for i in range(k):
        for j in range(k):
            part = 0
            for c in range(j, k):
                part += point.axes[i * k + c] * point.x[packed(c, j)]
            root[i * k + j] = part
    fill(point.axes, k * k, 0)
    fill(point.x, model.q, 0)
    for j in range(k):
        row = root + point.order[j] * k
        longest, square = j, dot(row, row, k)
        most = REORDER_RATIO * square
        for i in range(j + 1, k):
            other = root + point.order[i] * k
            part = dot(other, other, k)
            if part > most:
                longest, most, square, row, changed = i, part, part, other, True
        point.order[j], point.order[longest] = point.order[longest], point.order[j]
        point.axes[point.order[j] * k + j] = 1
        if square < NULL_AXIS:
            continue
        point.x[packed(j, j)] = sqrt(square)
        for i in range(j + 1, k):
            other = root + point.order[i] * k
            part = point.axes[point.order[i] * k + j] = dot(other, row, k) / square
            for c in range(k):
                other[c] -= part * row[c]
    return changed


cdef inline void variance_slopes(const Model* model, const Point* point, double* slopes) noexcept nogil:
    """The slope of each variance or covariance in its own parameter; in the others it has none."""
    cdef Py_ssize_t i, j
    for i in range(n_variances(model)):
        slopes[i] = 2 * point.x[i]
    if model.unstructured:
        for i in range(model.k):
            for j in range(i):
                slopes[packed(i, j)] = point.x[packed(j, j)]


cdef inline void to_roots(const Model* model, const double* slopes, Derivatives* derivatives) noexcept nogil:
    """Turn derivatives in the variances into those in the parameters, at a point with these `variance_slopes`."""
    cdef Py_ssize_t a, b, i, j, c, n = derivatives.n
    cdef double* gradient = derivatives.gradient
    cdef double* hessian = derivatives.hessian
    for a in range(n):
        for b in range(n):
            hessian[a * n + b] *= slopes[a] * slopes[b]
    for a in range(model.q if model.unstructured else 0, n):
        hessian[a * n + a] += 2 * gradient[a]
    if model.unstructured:
        for i in range(model.k):
            for j in range(i + 1):
                for c in range(j + 1):
                    hessian[packed(i, c) * n + packed(j, c)] += gradient[packed(i, j)]
                    hessian[packed(j, c) * n + packed(i, c)] += gradient[packed(i, j)]
    for a in range(n):
        gradient[a] *= slopes[a]
