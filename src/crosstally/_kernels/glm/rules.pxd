"""Product rules for integrating out a unit's random effects."""


cdef enum:
    # Random columns that can be integrated out. The grid has nodes^k points, so more would take too long; and with
    # a bound the vectors of a unit are local, and can stay in registers.
    MOST_INTEGRATED = 3

cdef extern from *:
    # The log of a point's mass is raised to this, since subnormal numbers are slow.
    const double LEAST_LOG_MASS "-500.0"


cdef struct Rule:  # along one axis
    Py_ssize_t n_nodes
    const double* nodes
    const double* log_weights  # each over the normal kernel at its node


cdef inline Py_ssize_t n_points(Rule rule, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t _, count = 1
    for _ in range(k):
        count *= rule.n_nodes
    return count


cdef inline double next_point(Rule rule, Py_ssize_t k, Py_ssize_t* node, double* x) noexcept nogil:
    """Put in x the point of the product rule with these nodes, move them on, and return the log of its weight."""
    cdef Py_ssize_t a
    cdef double log_weight = 0
    for a in range(k):
        x[a] = rule.nodes[node[a]]
        log_weight += rule.log_weights[node[a]]
    for a in range(k - 1, -1, -1):
        node[a] += 1
        if a == 0 or node[a] < rule.n_nodes:
            break
        node[a] = 0
    return log_weight
