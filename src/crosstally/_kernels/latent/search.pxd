"""The highest maximum: the best of many starts, with its zeros made exact.

A round of random starts comes first. It settles the matter if most of them agree, and every class is plainly needed.
Otherwise the classes are partly fitted to noise, which gives many maxima of like height, and agreement proves little.
Rounds of guided starts then follow. They end when many starts have come back to the best point, or when a round for
each maximum seen has brought no gain. bench/crosscheck/latent_maxima.py counts the maxima that are still missed.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint64_t

from common.arena cimport Arena, take_doubles
from common.lanes cimport get_lane, splat, vsqrt
from common.runs cimport copy
from common.status cimport BOUNDARY, NOT_CONVERGED, OK, Status
from latent.climb cimport Climb, Round, Summit, climb, lay_out_climb
from latent.likelihood cimport Model, evaluate, load_model
from latent.parameters cimport Parameters, set_probabilities
from latent.patterns cimport least_weight
from latent.starts cimport (
    SMALL_SHARE, Starts, count_rates, draw_guided, draw_random, draw_zeroed, find_merged, lay_out_starts,
)


cdef extern from *:
    # Two starts that end this close, in log-likelihood per subject, have reached one maximum.
    const double SAME_MAXIMUM "1e-9"
    # Of two points that are within this many roundings, that with more zeros is taken.
    const double ZEROS_PREFERRED "4.0"
    # A share is 0 where it is below the first, and holds less than the second of the lightest pattern.
    const double ZERO_SHARE "1e-13"
    const double ZERO_COUNT "1e-6"
    # A class is plainly needed if merging it with any other costs this much log-likelihood per parameter. One that
    # is fitted to noise gains about 0.7.
    const double PLAIN_GAIN "2.5"
    # Starts that were given up this far apart, per subject, were heading for different maxima.
    const double OTHER_MAXIMUM "1e-5"
    # The patterns times the items of a small problem. A larger one gets fewer guided rounds, in proportion.
    const double SMALL_PROBLEM "4000.0"

cdef enum:
    ZEROED_STARTS = 2
    ROUND_SIZE = 20        # guided starts from one centre: smaller rounds follow a gain sooner, and leave lanes idle
    CONVINCING_ROUNDS = 2  # of starts that reach the best point. With 1, small tables miss several times as often
    MOST_PATIENCE = 12     # rounds without a gain
    MOST_ROUNDS = 40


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
    double[MOST_PATIENCE] maxima  # the distinct values that starts have reached
    Py_ssize_t n_maxima
    double* merged         # the shares of the best point with a class less
    Py_ssize_t n_best      # OUT: the random starts that reached the maximum, or 1 if only a guided one did
    Py_ssize_t iterations  # OUT: of the best start


cdef inline Search lay_out_search(Arena* arena, const Model* model, Options options) noexcept nogil:
    cdef Search s
    s.options, s.starts = options, lay_out_starts(arena, model, options.seed)
    s.climb = lay_out_climb(arena, &model.parameters, max(options.n_starts, <Py_ssize_t> ZEROED_STARTS), options.tol,
                            options.max_iter)
    s.best.shares = take_doubles(arena, model.parameters.n_free)
    s.merged = take_doubles(arena, model.parameters.n_free)
    return s


cdef inline Status maximise(Search* s, Model* model) noexcept nogil:
    """Set the model's probabilities to their estimates."""
    s.n_best = s.iterations = s.n_maxima = s.best.start = 0
    s.best.value = s.best.unfinished = -INFINITY
    load_model(model, &s.climb.evaluation, s.options.all_free)
    cdef Status status = try_random_starts(s, model)
    if status == OK and s.n_best and s.options.n_starts > 1 and has_several_maxima(&model.parameters):
        status = try_guided_starts(s, model)
    if status != OK:
        return status
    if not s.best.unfinished <= s.best.value + SAME_MAXIMUM:
        s.iterations = s.options.max_iter
        return NOT_CONVERGED
    s.iterations = s.best.iterations
    status = try_zeros(s, model)
    if status != OK:
        return status
    settle(s, model)
    return BOUNDARY if model.parameters.has_zero else OK


cdef inline bint has_several_maxima(const Parameters* p) noexcept nogil:
    """With one class, or only the class probabilities free, the likelihood is concave."""
    return p.n_classes > 1 and p.n_simplexes > 1


cdef inline Status try_random_starts(Search* s, const Model* model) noexcept nogil:
    cdef Round round = Round(n_starts=s.options.n_starts, draw=draw_random, context=&s.starts,
                             anneals=s.options.all_free and model.parameters.n_classes > 1, to_beat=-INFINITY,
                             head_start=0)
    cdef Status status = climb(&s.climb, model, &round, &s.best)
    if status == OK and s.best.value > -INFINITY:
        note_maxima(s, round.n_starts)
        s.n_best = count_above(s, round.n_starts, s.best.value - SAME_MAXIMUM)
    return status


cdef inline Status try_guided_starts(Search* s, const Model* model) noexcept nogil:
    """Whoever asks for more random starts than a round has gets as many more guided ones, whatever the doubt."""
    cdef Round round = Round(n_starts=min(s.options.n_starts, <Py_ssize_t> ROUND_SIZE), draw=draw_guided,
                             context=&s.starts, anneals=False, to_beat=0, head_start=0)
    cdef Py_ssize_t n_rounds = 0, n_asked = (s.options.n_starts - 1) // ROUND_SIZE
    cdef Py_ssize_t n_fruitless = 0, n_returns = s.n_best  # rounds and starts, since the last gain
    cdef double effort = min(SMALL_PROBLEM / model.patterns.n / model.patterns.items.n, 1.0)
    cdef Status status
    copy(s.starts.centre, s.best.shares, model.parameters.n_free)
    cdef bint doubtful = 2 * s.n_best <= s.options.n_starts or not needs_every_class(s, model)
    s.starts.n_drawn = s.options.n_starts
    while n_rounds < n_asked or (doubtful and n_rounds < MOST_ROUNDS):
        if n_rounds == 0:
            count_rates(&s.starts)
        round.to_beat = s.best.value + SAME_MAXIMUM
        status = climb(&s.climb, model, &round, &s.best)
        if status != OK:
            return status
        n_rounds, n_fruitless, s.starts.n_drawn = n_rounds + 1, n_fruitless + 1, s.starts.n_drawn + round.n_starts
        if s.best.value > round.to_beat:
            n_fruitless, n_returns, s.n_best = 0, 0, 1
            copy(s.starts.centre, s.best.shares, model.parameters.n_free)
        note_maxima(s, round.n_starts)
        n_returns += count_above(s, round.n_starts, s.best.value - OTHER_MAXIMUM)
        doubtful = n_fruitless == 0 or (
            n_fruitless < effort * s.n_maxima and n_returns < CONVINCING_ROUNDS * round.n_starts
        )
    return OK


cdef inline Py_ssize_t count_above(const Search* s, Py_ssize_t n_starts, double value) noexcept nogil:
    """The starts of the last round that got this high."""
    cdef Py_ssize_t i, count = 0
    for i in range(n_starts):
        count += s.climb.reached[i] >= value
    return count


cdef inline void note_maxima(Search* s, Py_ssize_t n_starts) noexcept nogil:
    cdef Py_ssize_t i, known
    for i in range(n_starts):
        for known in range(s.n_maxima):
            if fabs(s.climb.reached[i] - s.maxima[known]) < OTHER_MAXIMUM:
                break
        else:
            if s.n_maxima < MOST_PATIENCE:
                s.maxima[s.n_maxima] = s.climb.reached[i]
                s.n_maxima += 1


cdef inline bint needs_every_class(Search* s, const Model* model) noexcept nogil:
    """Whether each pair of the centre's classes differs by far more than noise would give."""
    cdef const Parameters* p = &model.parameters
    cdef Py_ssize_t kept, emptied
    cdef double least_gain = PLAIN_GAIN * model.patterns.unit * (p.n_counted + 1) / p.n_classes
    for kept in range(p.n_classes):
        for emptied in range(kept):
            find_merged(&s.starts, kept, emptied, s.merged)
            if not value_at(&s.climb, model, s.merged) < s.best.value - least_gain:
                return False
    return True


cdef inline Status try_zeros(Search* s, const Model* model) noexcept nogil:
    """Try the small probabilities at zero. One that does not belong there climbs back."""
    cdef Py_ssize_t q
    cdef Round round = Round(n_starts=ZEROED_STARTS, draw=draw_zeroed, context=&s.starts, anneals=False,
                             to_beat=-INFINITY, head_start=ZEROS_PREFERRED)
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
