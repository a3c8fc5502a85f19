"""Random terms of any width, as components of a design.

A term's covariance is held as B' diag(variance) B: a variance along each of its orthonormal *axes*, the rows of B.
So B' sqrt(diag(theta)) is its relative factor, and a singular covariance is an ordinary point, with a variance of
zero. The axes are over the term's columns made orthonormal, so no covariate's origin or units change them.

A term of width w has w components for those variances, and then one for the covariance of each pair of axes. At a
point the covariances are zero. They are there for their derivatives, and after a step `realign` removes them again.
"""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from common.arena cimport Arena, take_doubles
from common.lanes cimport LANES, any_lane, lane
from common.runs cimport add_multiple, copy, fill
from linalg.dense cimport dot, symmetric_eigen
from linalg.orthogonal cimport Basis, add_column, copy_factor, lay_out_basis
from linalg.padded cimport padded, padded_scale, shrink
from linalg.triangles cimport packed
from mixed.design cimport MAX_COMPONENTS, MAX_VARIANCES, Component, Design


cdef extern from *:
    # An eigenvalue below this share of the largest is rounding.
    const double NULL_VARIANCE "1e-15"

cdef enum:
    MAX_WIDTH = 10  # the widest term whose variances and covariances are within MAX_COMPONENTS
    MAX_SQUARE = MAX_WIDTH * MAX_WIDTH


cdef struct Term:
    Py_ssize_t width
    Py_ssize_t first   # its first component
    Py_ssize_t column  # its first among the columns of all terms
    Py_ssize_t square  # where its matrix starts, among one for each term


cdef struct Terms:
    Py_ssize_t count, n_columns, n_squares
    bint correlated                     # some term is wider than 1
    Term term[MAX_COMPONENTS]
    # By component, and then for the residual: the two variances that it joins. A variance has itself twice.
    Py_ssize_t left[MAX_VARIANCES]
    Py_ssize_t right[MAX_VARIANCES]
    Py_ssize_t column_of[MAX_COMPONENTS]  # by variance
    double* given[MAX_COMPONENTS]         # by column: its values by row; NULL for an intercept
    const double* column[MAX_COMPONENTS]  # the same in standard form
    double* factors                       # the way back: R' of each term's Z = QR, as `cholesky` would leave it
    double* identity                      # axes that are the columns
    double* standard                      # the columns of the wide terms,
    double* turned                        # and the values of their components
    Basis basis


cdef inline Py_ssize_t n_components(Py_ssize_t width) noexcept nogil:
    return packed(width, 0)


cdef inline Py_ssize_t place_in_term(Py_ssize_t width, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    """Of the component for entry (a, b) of a term's covariance, with b <= a."""
    return a if a == b else width + packed(a - 1, b)


cdef inline bint is_variance(const Terms* terms, Py_ssize_t f) noexcept nogil:
    return terms.left[f] == f


cdef inline void lay_out_terms(Arena* arena, Terms* terms, const Py_ssize_t* widths, Py_ssize_t k,
                               Py_ssize_t n) noexcept nogil:
    """`widths` has each term's at its first of k components, and 0 at its others."""
    cdef Py_ssize_t f, squares = 0, columns = 0, components = 0, widest = 0
    for f in range(k):
        squares, widest = squares + widths[f] * widths[f], max(widest, widths[f])
        if widths[f] > 1:
            columns, components = columns + widths[f], components + n_components(widths[f])
    terms.n_squares = squares
    terms.factors, terms.identity = take_doubles(arena, squares), take_doubles(arena, squares)
    terms.standard, terms.turned = take_doubles(arena, columns * padded(n)), take_doubles(arena, components * padded(n))
    terms.basis = lay_out_basis(arena, widest, spread=True, normalised=True, twice=True)


cdef inline bint is_blank(const double* values, const int64_t* rows, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n if values else 0):
        if values[rows[i]] != 0:
            return False
    return values != NULL


cdef inline bint is_dummy(const double* values, const int64_t* rows, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n if values else 0):
        if values[rows[i]] != 0 and values[rows[i]] != 1:
            return False
    return values != NULL


cdef inline Py_ssize_t choose_columns(const double** columns, Py_ssize_t width, const int64_t* rows, Py_ssize_t n,
                                      Py_ssize_t* kept) noexcept nogil:
    """List a term's columns but for those that the lack of a level makes idle in these rows, and count them.

    Such a column has only zeros; or, if the level is the reference, it is the last of dummies that sum to the intercept.
    """
    cdef Py_ssize_t dummies[MAX_WIDTH]
    cdef Py_ssize_t a, i, count = 0, n_dummies = 0
    cdef bint has_intercept = False
    cdef double total
    for a in range(width):
        if not is_blank(columns[a], rows, n):
            kept[count], dummies[n_dummies] = a, count
            count, n_dummies = count + 1, n_dummies + is_dummy(columns[a], rows, n)
            has_intercept |= columns[a] == NULL
    if not (has_intercept and n_dummies):
        return count
    for i in range(n):
        total = 0
        for a in range(n_dummies):
            total += columns[kept[dummies[a]]][rows[i]]
        if total != 1:
            return count
    for a in range(dummies[n_dummies - 1], count - 1):
        kept[a] = kept[a + 1]
    return count - 1


cdef inline void list_terms(Terms* terms, Design* design, const Py_ssize_t* widths, const double** values,
                            const int64_t* rows) noexcept nogil:
    """From a design that has just got its levels, and loses its idle columns. `widths` and `values` are the caller's."""
    cdef Component own[MAX_COMPONENTS]
    cdef Py_ssize_t kept[MAX_WIDTH]
    cdef Py_ssize_t a, b, f, given_width, width, at = 0, k = 0
    terms.count, terms.n_columns, terms.n_squares, terms.correlated = 0, 0, 0, False
    while at < design.k:
        given_width = widths[design.random[at].given]
        for a in range(n_components(given_width)):
            own[a] = design.random[at + a]
        at += n_components(given_width)
        width = choose_columns(values + own[0].given, given_width, rows, design.n, kept)
        if not width:
            continue
        terms.term[terms.count] = Term(width=width, first=k, column=terms.n_columns, square=terms.n_squares)
        for a in range(width):
            terms.column_of[k + a], terms.given[terms.n_columns + a] = terms.n_columns + a, own[kept[a]].value
            for b in range(a + 1):
                f = k + place_in_term(width, a, b)
                design.random[f] = own[place_in_term(given_width, kept[a], kept[b])]
                terms.left[f], terms.right[f] = k + a, k + b
        k, terms.count, terms.correlated = k + n_components(width), terms.count + 1, terms.correlated or width > 1
        terms.n_columns, terms.n_squares = terms.n_columns + width, terms.n_squares + width * width
    design.k = terms.left[k] = terms.right[k] = k


cdef inline Py_ssize_t standardise_terms(Terms* terms, Design* design) noexcept nogil:
    """Under the design's weights. Returns the variance of a column that depends on others of its term, or -1."""
    cdef Py_ssize_t t, a, stride = design.stride
    cdef double* standard = terms.standard
    cdef double* turned = terms.turned
    cdef double* given
    cdef Term term
    fill(terms.identity, terms.n_squares, 0)
    for t in range(terms.count):
        term = terms.term[t]
        for a in range(term.width):
            terms.identity[term.square + a * term.width + a] = 1
        if term.width == 1:
            terms.column[term.column] = given = terms.given[term.column]
            terms.factors[term.square] = 1 / shrink(given, stride) if given else 1
            continue
        a = orthonormalise(terms, term, design, standard)
        if a >= 0:
            return term.first + a
        for a in range(n_components(term.width)):
            design.random[term.first + a].value = turned + a * stride
        standard, turned = standard + term.width * stride, turned + n_components(term.width) * stride
    return -1


cdef inline Py_ssize_t orthonormalise(Terms* terms, Term term, const Design* design, double* standard) noexcept nogil:
    """To mean squares of 1. Returns the first column that depends on those before it, or -1."""
    cdef Py_ssize_t a, n = design.n, stride = design.stride
    cdef Basis* basis = &terms.basis
    cdef double units[MAX_WIDTH]
    cdef double* column
    basis.p, basis.columns, basis.weight = term.width, <lane*> standard, <const lane*> design.weight
    basis.length = basis.stride = stride // LANES
    for a in range(term.width):
        terms.column[term.column + a] = column = standard + a * stride
        if terms.given[term.column + a]:
            copy(column, terms.given[term.column + a], stride)
        else:
            fill(column, n, 1)
            fill(column + n, stride - n, 0)
        units[a] = shrink(column, stride) / sqrt(n)
        if not any_lane(add_column(basis, a)):
            return a
    padded_scale(standard, term.width * stride, sqrt(n))
    copy_factor(basis, units, terms.factors + term.square)
    return -1


cdef inline void unpack(Term term, const double* values, double* matrix) noexcept nogil:
    """A term's part of a vector over the components, as a symmetric matrix."""
    cdef Py_ssize_t a, b, width = term.width
    for a in range(width):
        for b in range(a + 1):
            matrix[a * width + b] = matrix[b * width + a] = values[term.first + place_in_term(width, a, b)]


cdef inline void turn_axes(Py_ssize_t width, double* matrix, double* axes, double* diagonal) noexcept nogil:
    """To the eigenvectors of a matrix over them, which is destroyed. Each takes the place of the axis nearest to it."""
    cdef double values[MAX_WIDTH]
    cdef double vectors[MAX_SQUARE]
    cdef Py_ssize_t a, b, nearest, taken = 0
    symmetric_eigen(matrix, width, values, vectors)
    copy(matrix, axes, width * width)
    fill(axes, width * width, 0)
    for a in range(width):
        nearest = -1
        for b in range(width):
            if not taken >> b & 1 and (nearest < 0 or fabs(vectors[b * width + a]) > fabs(vectors[nearest * width + a])):
                nearest = b
        taken, diagonal[a] = taken | 1 << nearest, values[nearest]
        for b in range(width):
            add_multiple(axes + a * width, vectors[nearest * width + b], matrix + b * width, width)


cdef inline void realign(const Terms* terms, double* variance, double* axes) noexcept nogil:
    """Turn the axes so that the covariances vanish. A matrix that is not semi-definite becomes the nearest that is."""
    cdef double matrix[MAX_SQUARE]
    cdef double* own
    cdef double largest
    cdef Py_ssize_t t, a
    cdef Term term
    for t in range(terms.count if terms.correlated else 0):
        term, largest = terms.term[t], 0
        if term.width == 1:
            continue
        own = variance + term.first
        unpack(term, variance, matrix)
        fill(own, n_components(term.width), 0)
        turn_axes(term.width, matrix, axes + term.square, own)
        for a in range(term.width):
            largest = max(largest, own[a])
        for a in range(term.width):
            own[a] = own[a] if own[a] > NULL_VARIANCE * largest else 0


cdef inline void express(Term term, const double* values, const double* axes, const double* other_axes,
                         double* out) noexcept nogil:
    """A term's covariance, from its `values` on some axes to a matrix over others."""
    cdef double matrix[MAX_SQUARE]
    cdef double overlap[MAX_SQUARE]
    cdef double image[MAX_WIDTH]
    cdef Py_ssize_t a, b, width = term.width
    unpack(term, values, matrix)
    for a in range(width):
        for b in range(width):
            overlap[a * width + b] = dot(other_axes + term.square + a * width, axes + term.square + b * width, width)
    for a in range(width):
        for b in range(width):
            image[b] = dot(matrix + b * width, overlap + a * width, width)
        for b in range(a + 1):
            out[a * width + b] = out[b * width + a] = dot(image, overlap + b * width, width)


cdef inline void move_to_axes(Term term, double* values, const double* axes, const double* other_axes) noexcept nogil:
    """As `express`, in place."""
    cdef double matrix[MAX_SQUARE]
    cdef Py_ssize_t a, b
    express(term, values, axes, other_axes, matrix)
    for a in range(term.width):
        for b in range(a + 1):
            values[term.first + place_in_term(term.width, a, b)] = matrix[a * term.width + b]


cdef inline Py_ssize_t count_zeros(Term term, const double* variance) noexcept nogil:
    cdef Py_ssize_t a, count = 0
    for a in range(term.width):
        count += variance[term.first + a] == 0
    return count
