"""The highest maximum: the best of many starts, with its zeros made exact."""

from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

from common.arena cimport Arena, take_doubles
from common.lanes cimport get_lane, splat, vsqrt
from common.runs cimport copy
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, Status
from latent.climb cimport Climb, Round, Summit, climb, lay_out_climb
from latent.likelihood cimport Model, evaluate, load_fixed
from latent.parameters cimport set_probabilities
from latent.patterns cimport least_weight
from latent.starts cimport SMALL_SHARE, Starts, draw_random, draw_zeroed, lay_out_starts


cdef extern from *:
    # Two starts that end this close, in log-likelihood per subject, have reached one maximum.
    const double SAME_MAXIMUM "1e-9"
    # Of two points that are within this many roundings, that with more zeros is taken.
    const double ZEROS_PREFERRED "4.0"
    # A share is 0 where it is below the first, and holds less than the second of the lightest pattern.
    const double ZERO_SHARE "1e-13"
    const double ZERO_COUNT "1e-6"

cdef enum:
    ZEROED_STARTS = 2


cdef struct Options:
    Py_ssize_t n_starts, max_iter
    uint64_t seed
    double tol
    bint all_free      # no probability is fixed


cdef struct Search:
    Options options
    Climb climb
    Starts starts
    Summit best
    Py_ssize_t n_best      # OUT: the starts that reached the maximum
    Py_ssize_t iterations  # OUT: of the best start


cdef inline Search lay_out_search(Arena* arena, const Model* model, Options options) noexcept nogil:
    cdef Search s
    s.options, s.starts = options, lay_out_starts(arena, model, options.seed)
    s.climb = lay_out_climb(arena, &model.parameters, max(options.n_starts, <Py_ssize_t> ZEROED_STARTS), options.tol,
                            options.max_iter)
    s.best.shares = take_doubles(arena, model.parameters.n_free)
    return s


cdef inline Status maximise(Search* s, Model* model) noexcept nogil:
    """Set the model's probabilities to their estimates."""
    cdef Py_ssize_t i
    cdef Round round = Round(n_starts=s.options.n_starts, draw=draw_random, context=&s.starts,
                             anneals=s.options.all_free and model.parameters.n_classes > 1, head_start=0)
    s.n_best = s.iterations = s.best.start = 0
    s.best.value = s.best.unfinished = -INFINITY
    load_fixed(model, &s.climb.evaluation)
    cdef Status status = climb(&s.climb, model, &round, &s.best)
    if status != OK:
        return status
    if not s.best.unfinished <= s.best.value + SAME_MAXIMUM:
        s.iterations = s.options.max_iter
        return NOT_CONVERGED
    s.iterations = s.best.iterations
    for i in range(s.options.n_starts):
        s.n_best += s.climb.reached[i] >= s.best.value - SAME_MAXIMUM
    status = try_zeros(s, model)
    if status != OK:
        return status
    settle(s, model)
    return BOUNDARY if model.parameters.has_zero else OK


cdef inline Status try_zeros(Search* s, const Model* model) noexcept nogil:
    """Try the small probabilities at zero. One that does not belong there climbs back."""
    cdef Py_ssize_t q
    cdef Round round = Round(n_starts=ZEROED_STARTS, draw=draw_zeroed, context=&s.starts, anneals=False,
                             head_start=ZEROS_PREFERRED)
    for q in range(model.parameters.n_free):
        if s.best.shares[q] <= SMALL_SHARE:
            copy(s.starts.centre, s.best.shares, model.parameters.n_free)
            return climb(&s.climb, model, &round, &s.best)
    return OK


cdef inline double value_at(Climb* c, const Model* model, const double* shares) noexcept nogil:
    """This also leaves the expected counts there in the climb's evaluation."""
    cdef Py_ssize_t q
    for q in range(model.parameters.n_free):
        c.trial.root[q] = vsqrt(splat(shares[q]))
    evaluate(model, &c.trial, &c.evaluation)
    return get_lane(c.trial.value, 0)


cdef inline void settle(Search* s, Model* model) noexcept nogil:
    """Take the best point's probabilities, with exact zeros for those that no pattern rests on."""
    cdef Py_ssize_t q
    cdef double count, negligible = ZERO_COUNT * least_weight(&model.patterns)
    value_at(&s.climb, model, s.best.shares)
    for q in range(model.parameters.n_free):
        count = get_lane(s.climb.evaluation.counts[model.parameters.index[q]], 0)
        if s.best.shares[q] < ZERO_SHARE and count < negligible:
            s.best.shares[q], model.parameters.has_zero = 0, True
    set_probabilities(&model.parameters, s.best.shares, model.parameters.probability)
