# Sums over the leaves. Leaf l has the weight w[l], and the vector c[l] of its cross-products with the upper effects.

cdef double NO_SPREAD = 1e-13  # a column with this share of its square within the leaves is constant in each


cdef void sum_outer_products(const Pattern* pattern, const double* factors, Py_ssize_t count, double* out,
                             double* row) noexcept nogil:
    """The upper triangles of sum(factors[l] c[l] c[l]'), for up to three sets of factors in a row.

    `row` has three zeros per upper effect, and is left so.
    """
    if pattern.panel and count == 1:
        sum_over_panel(pattern, factors, 1, out)
    elif pattern.panel:
        sum_over_panel(pattern, factors, 3, out)
    elif count == 1:
        sum_over_entries(pattern, factors, 1, out, row)
    elif count == 2:
        sum_over_entries(pattern, factors, 2, out, row)
    else:
        sum_over_entries(pattern, factors, 3, out, row)


cdef inline void sum_over_panel(const Pattern* pattern, const double* factors, Py_ssize_t count,
                                double* out) noexcept nogil:
    cdef Py_ssize_t i, block, blocks = pattern.side // LANES
    for i in range(pattern.size.upper):
        block = i // LANES
        while block + 2 <= blocks:
            sum_strip(pattern, factors, count, out, i, block, 2)
            block += 2
        if block < blocks:
            sum_strip(pattern, factors, count, out, i, block, 1)


cdef inline void sum_strip(const Pattern* pattern, const double* factors, Py_ssize_t count, double* out,
                           Py_ssize_t i, Py_ssize_t block, Py_ssize_t width) noexcept nogil:
    # Named sums stay in registers; an array of them did not.
    cdef lane left, right, left0, left1, left2, right0, right1, right2
    cdef Py_ssize_t e, leaf, side = pattern.side, stride = padded(pattern.size.leaves)
    cdef const double* panel = pattern.panel + block * LANES
    left0 = left1 = left2 = right0 = right1 = right2 = splat(0)
    for e in range(pattern.links.start[i], pattern.links.start[i + 1]):
        leaf = pattern.links.index[e]
        left = pattern.links.value[e] * load(panel + leaf * side)
        right = pattern.links.value[e] * load(panel + leaf * side + LANES) if width == 2 else left
        left0, right0 = left0 + factors[leaf] * left, right0 + factors[leaf] * right
        if count == 3:
            left1, right1 = left1 + factors[stride + leaf] * left, right1 + factors[stride + leaf] * right
            left2, right2 = left2 + factors[2 * stride + leaf] * left, right2 + factors[2 * stride + leaf] * right
    out += i * side + block * LANES
    store_strip(out, left0, right0, width)
    if count == 3:
        store_strip(out + pattern.stored, left1, right1, width)
        store_strip(out + 2 * pattern.stored, left2, right2, width)


cdef inline void store_strip(double* out, lane left, lane right, Py_ssize_t width) noexcept nogil:
    store(out, left)
    if width == 2:
        store(out + LANES, right)


cdef inline void sum_over_entries(const Pattern* pattern, const double* factors, Py_ssize_t count, double* out,
                                  double* row) noexcept nogil:
    cdef Lists links = pattern.links, entries = pattern.entries
    cdef Py_ssize_t i, e, m, place, leaf, stride = padded(pattern.size.leaves)
    cdef double factor[3]
    cdef double value
    cdef double* sums
    for i in range(pattern.size.upper):
        for e in range(links.start[i], links.start[i + 1]):
            leaf = links.index[e]
            for m in range(count):
                factor[m] = factors[m * stride + leaf] * links.value[e]
            for place in range(pattern.link_entry[e], entries.start[leaf + 1]):
                sums, value = row + count * entries.index[place], entries.value[place]
                for m in range(count):
                    sums[m] += factor[m] * value
        for m in range(count):
            move_row(pattern, row + m, count, i, out + m * pattern.stored)


cdef inline void move_row(const Pattern* pattern, double* row, Py_ssize_t step, Py_ssize_t i,
                          double* matrix) noexcept nogil:
    """Move row i, from its diagonal on, into a matrix."""
    cdef Py_ssize_t e, place
    if i < pattern.sparse:
        for e in range(pattern.columns.start[i], pattern.columns.start[i + 1]):
            place = step * pattern.columns.index[e]
            matrix[e], row[place] = row[place], 0
    else:
        place = tail_row(pattern, i)
        for e in range(i, pattern.sparse + pattern.side):
            matrix[place + e], row[step * e] = row[step * e], 0


cdef void cross_upper(const Pattern* pattern, double* out) noexcept nogil:
    """Add the upper effects' own cross-products to a matrix."""
    cdef const Rows* rows = pattern.rows
    cdef Py_ssize_t f, g, i, j, fixed = pattern.first[rows.k]
    cdef const int64_t* level
    for f in range(1, rows.k):
        level = rows.level[f]
        for g in range(f, rows.k):
            for i in range(rows.n):
                j = pattern.first[g] + rows.level[g][i]
                out[place_of(pattern, pattern.first[f] + level[i], j)] += rows.weight[i]
        for j in range(rows.p):
            for i in range(rows.n):
                out[place_of(pattern, pattern.first[f] + level[i], fixed + j)] += (
                    rows.weight[i] * rows.x[j * rows.stride + i]
                )
    for j in range(fixed, fixed + rows.p):
        out[place_of(pattern, j, j)] += 1


cdef void clear_constant_columns(const Pattern* pattern, double* within, const double* squares) noexcept nogil:
    """Put exact zeros for an effect that is constant in each leaf, as an intercept or an outer factor is.

    Rounding there would swamp what a large leaf variance leaves of the effect.
    """
    cdef int64_t* constant = pattern.parent
    cdef Py_ssize_t i, j, e
    for i in range(pattern.size.upper):
        constant[i] = within[place_of(pattern, i, i)] <= NO_SPREAD * squares[i]
    for i in range(pattern.sparse):
        for e in range(pattern.columns.start[i], pattern.columns.start[i + 1]):
            if constant[i] or constant[pattern.columns.index[e]]:
                within[e] = 0
    for i in range(pattern.sparse, pattern.size.upper):
        if constant[i]:
            for j in range(pattern.sparse, pattern.size.upper):
                within[tail_row(pattern, min(i, j)) + max(i, j)] = 0


cdef void sum_to_upper(const Pattern* pattern, const double* by_leaf, double* upper) noexcept nogil:
    """upper = sum(by_leaf[l] c[l])"""
    cdef Lists links = pattern.links
    cdef Py_ssize_t i, e
    cdef double total
    if pattern.panel:
        combine_rows(upper, pattern.panel, by_leaf, pattern.size.leaves, pattern.side)
        return
    for i in range(pattern.size.upper):
        total = 0
        for e in range(links.start[i], links.start[i + 1]):
            total += links.value[e] * by_leaf[links.index[e]]
        upper[i] = total


cdef void subtract_from_leaves(const Pattern* pattern, const double* upper, double* by_leaf) noexcept nogil:
    """by_leaf[l] -= c[l]' upper"""
    cdef Lists links = pattern.links
    cdef Py_ssize_t i, e
    cdef double effect
    if pattern.panel:
        for i in range(padded(pattern.size.leaves) // LANES):
            (<lane*> by_leaf)[i] -= dot_rows(pattern.panel + i * LANES * pattern.side, upper, pattern.side)
        return
    for i in range(pattern.size.upper):
        effect = upper[i]
        for e in range(links.start[i], links.start[i + 1]):
            by_leaf[links.index[e]] -= links.value[e] * effect
