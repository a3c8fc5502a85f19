"""Where the climbs begin. Each `draw_` function is a `DrawStart` whose context is a `Starts`."""

from libc.stdint cimport uint64_t

from common.arena cimport Arena, take_doubles
from common.random cimport Random, random_stream, uniform
from latent.likelihood cimport LEAST_ROOT, Model
from latent.parameters cimport Parameters


cdef extern from *:
    # Is added to a uniform draw: a start near 0 takes many EM steps to leave it.
    const double LEAST_DRAW "0.02"
    # A share below the first may be a zero that is approached slowly, and one below the second nearly always is.
    const double SMALL_SHARE "1e-4"
    const double TINY_SHARE "1e-10"


cdef struct Starts:
    const Model* model
    uint64_t seed
    double* centre  # the shares of the best point before this round


cdef inline Starts lay_out_starts(Arena* arena, const Model* model, uint64_t seed) noexcept nogil:
    return Starts(model, seed, take_doubles(arena, model.parameters.n_free))


cdef inline void draw_random(void* context, Py_ssize_t number, double* shares) noexcept nogil:
    """Uniform draws, and classes of one size."""
    cdef const Starts* starts = <Starts*> context
    cdef const Parameters* p = &starts.model.parameters
    cdef Random stream = random_stream(starts.seed, number)
    cdef Py_ssize_t q
    for q in range(p.n_free):
        shares[q] = LEAST_DRAW + uniform(&stream) if p.index[q] < p.first_size else 1.0 / p.n_classes


cdef inline void draw_zeroed(void* context, Py_ssize_t number, double* shares) noexcept nogil:
    """The centre with its small shares at zero, and as start 1 with only its tiny ones."""
    cdef const Starts* starts = <Starts*> context
    cdef Py_ssize_t q
    cdef double least = TINY_SHARE if number else SMALL_SHARE
    for q in range(starts.model.parameters.n_free):
        shares[q] = starts.centre[q] if starts.centre[q] > least else LEAST_ROOT * LEAST_ROOT
