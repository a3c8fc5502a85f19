"""A first design in whole numbers: round the relaxed counts down, and spend the rest where it saves most."""

from libc.math cimport floor

from allocation.design cimport Design, is_free, is_product, product, total_cost

cdef extern from *:
    # A count may take this share of the money left, over the counts still open, in one go. Less is nearer to
    # single steps, which far from the end of the money would only take time.
    const double STRIDE_SHARE "(1.0 / 1024)"


cdef struct Step:  # a count to raise
    double ratio
    Py_ssize_t at


cdef inline double step_cost(const Design* d, const double* count, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t tied = d.product_of[i]
    return d.cost[i] + (d.cost[tied] * count[tied] / count[i] if tied >= 0 else 0)


cdef inline double headroom(const Design* d, const double* count, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t tied = d.product_of[i]
    cdef double most = d.upper[i]
    if tied >= 0:
        most = min(most, floor(d.upper[tied] / (count[tied] / count[i])))
    return most - count[i]


cdef inline double step_ratio(const Design* d, const double* count, Py_ssize_t i) noexcept nogil:
    """The variance saved by one more, per cost."""
    cdef Py_ssize_t tied = d.product_of[i]
    cdef double share = d.variance[i] / count[i] + (d.variance[tied] / count[tied] if tied >= 0 else 0)
    return share / (count[i] + 1) / step_cost(d, count, i) if share > 0 else 0


cdef inline void sift_down(Step* heap, Py_ssize_t size, Py_ssize_t at) noexcept nogil:
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        child += child + 1 < size and heap[child + 1].ratio > heap[child].ratio
        if heap[child].ratio <= heap[at].ratio:
            return
        heap[at], heap[child] = heap[child], heap[at]
        at, child = child, 2 * child + 1


cdef inline void spend_greedily(const Design* d, Step* heap, double* count) noexcept nogil:
    """Ratios only fall as counts rise, so one that is stale can wait until it reaches the top."""
    cdef Py_ssize_t i, size = 0
    cdef double unit_cost, room, steps, left = d.limit - total_cost(d, count)
    for i in range(d.n):
        if is_free(d, i):
            heap[size] = Step(step_ratio(d, count, i), i)
            size += 1
    for i in range(size // 2, -1, -1):
        sift_down(heap, size, i)
    while size:
        i = heap[0].at
        unit_cost, room = step_cost(d, count, i), headroom(d, count, i)
        if unit_cost > left or room < 1 or heap[0].ratio == 0:
            size -= 1
            heap[0] = heap[size]
        else:
            if step_ratio(d, count, i) >= heap[0].ratio:
                steps = room
                if unit_cost > 0:
                    steps = min(room, max(1.0, floor(left / unit_cost / size * STRIDE_SHARE)))
                count[i] += steps
                left -= steps * unit_cost
                if d.product_of[i] >= 0:
                    count[d.product_of[i]] = product(d, d.product_of[i], count)
            heap[0].ratio = step_ratio(d, count, i)
        sift_down(heap, size, 0)


cdef inline bint round_down(const Design* d, double* trial) noexcept nogil:
    """The relaxed counts, rounded into `trial`; false if that takes a product below its bound."""
    cdef Py_ssize_t i
    cdef bint feasible = True
    for i in range(d.n):
        trial[i] = product(d, i, trial) if is_product(d, i) else max(d.lower[i], floor(d.count[i]))
        feasible &= trial[i] >= d.lower[i]
    return feasible
