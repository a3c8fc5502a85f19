"""The highest maximum of the likelihood: whether there is one, and where the ascents start."""

from libc.math cimport INFINITY, exp

from common.arena cimport Arena
from common.random cimport Random, random_stream, uniform
from common.runs cimport copy, fill, sum_of
from common.status cimport NOT_CONVERGED, OK, SINGULAR, UNDEFINED, Status
from mixed.ascent cimport Ascent, Point, ascend, lay_out_ascent, lay_out_point, profile
from mixed.backfitting cimport Backfitting, backfit, lay_out_backfitting
from mixed.boundedness cimport is_unbounded, leads_to_unbounded_set
from mixed.design cimport Design
from mixed.identification cimport Identification, is_identified, looks_identified
from mixed.likelihood cimport Likelihood
from optim.starts cimport OTHER_DEVIANCE, SAME_DEVIANCE, Outcome, Starts, best_of_starts, no_outcome


cdef extern from *:
    const double DOMINANT "100.0"  # times the other variances, at a start
    const double WEAK "2.0"        # a variance within this many standard errors of zero may have a rival at zero,
    const double CLOSE "3.0"       # which is looked for if the deviance there is no further off than this
    const double RAISED "5.0"      # times the total, is where a variance at zero starts again

cdef enum:
    FEW_DF = 10        # with fewer residual df there may be several maxima
    EXACT_BLOCK = 300  # with a larger dense block the search does without the exact expected information


cdef struct Search:
    Ascent ascent
    Backfitting backfitting
    Point best  # OUT
    Py_ssize_t n_dominant, n_flipped


cdef inline void lay_out_search(Arena* arena, Search* search, Likelihood* likelihood) noexcept nogil:
    lay_out_ascent(arena, &search.ascent, likelihood)
    lay_out_backfitting(arena, &search.backfitting, &likelihood.model.pattern)
    lay_out_point(arena, &search.best, &likelihood.model.pattern)


cdef inline Py_ssize_t least_df(const Design* design) noexcept nogil:
    """A lower bound on the residual's df. The intercepts of all factors share the constant."""
    cdef Py_ssize_t f, intercepts = 0, df = design.n - design.p
    for f in range(design.k):
        df -= design.random[f].n_levels
        intercepts += not design.random[f].value
    return df + max(intercepts - 1, 0)


cdef inline Status maximise(Search* search, Identification* identification, Py_ssize_t extra_starts) noexcept nogil:
    cdef Ascent* ascent = &search.ascent
    cdef Likelihood* likelihood = ascent.likelihood
    cdef const Design* design = &likelihood.model.design
    cdef Py_ssize_t n_starts, k = design.k, df = least_df(design)
    cdef Outcome first = no_outcome()
    cdef bint started
    likelihood.exact = likelihood.model.pattern.size.dense <= EXACT_BLOCK
    ascent.boundedness.checked, ascent.boundedness.certain, ascent.careful, ascent.now.iterations = False, True, -1, 0
    search.best.iterations = 0
    # Many spare df pull the search towards an exact fit, if there is one, and it is noticed on the way.
    if df < FEW_DF or 4 * df < design.n:
        if is_unbounded(&ascent.boundedness):
            return UNDEFINED if is_identified(identification, likelihood) else SINGULAR
        df = ascent.boundedness.df
    likelihood.saturated = df <= 0
    if likelihood.exact:
        fill(ascent.now.variance, k + 1, 1)
    else:
        backfit(&search.backfitting, &likelihood.model.products, likelihood.response.y, ascent.now.variance)
    started = profile(likelihood, &ascent.now) < INFINITY
    if not (started and looks_identified(identification, &ascent.now.at, ascent.now.variance)):
        if not is_identified(identification, likelihood):
            return SINGULAR
    if started:
        first = finish_ascent(ascent, NULL)
    keep_point(search)
    search.n_dominant, search.n_flipped = k + 1 if df < FEW_DF else 0, k + likelihood.saturated
    n_starts = search.n_dominant + search.n_flipped + extra_starts if k else 0
    cdef Starts starts = Starts(usual=n_starts, most=n_starts, same=SAME_DEVIANCE, other=OTHER_DEVIANCE)
    return best_of_starts(ascend_from_start, keep_point, search, starts, first, ascent.arena).status


cdef inline Outcome finish_ascent(Ascent* ascent, const Point* known) noexcept nogil:
    cdef Status status = ascend(ascent, known)
    if status == NOT_CONVERGED and not ascent.boundedness.certain:
        if leads_to_unbounded_set(&ascent.boundedness, ascent.now.variance):
            status = UNDEFINED
    return Outcome(status, -INFINITY if status == UNDEFINED else ascent.now.deviance)


cdef inline void keep_point(void* context) noexcept nogil:
    cdef Search* search = <Search*> context
    search.best, search.ascent.now = search.ascent.now, search.best


cdef inline Outcome ascend_from_start(void* context, Py_ssize_t number, Outcome best) noexcept nogil:
    cdef Search* search = <Search*> context
    cdef bint started
    search.ascent.careful = -1
    if number < search.n_dominant:
        started = start_dominant(&search.ascent, number)
    elif number < search.n_dominant + search.n_flipped:
        started = best.status == OK and start_flipped(&search.ascent, &search.best, number - search.n_dominant)
    else:
        started = start_at_random(&search.ascent, number)
    return finish_ascent(&search.ascent, &search.best if best.status == OK else NULL) if started else no_outcome()


cdef inline bint start_dominant(Ascent* ascent, Py_ssize_t f) noexcept nogil:
    fill(ascent.now.variance, ascent.now.at.width, 1)
    ascent.now.variance[f] = DOMINANT
    return profile(ascent.likelihood, &ascent.now) < INFINITY


cdef inline bint start_at_random(Ascent* ascent, Py_ssize_t number) noexcept nogil:
    cdef Random stream = random_stream(0, number)
    cdef Py_ssize_t f, k = ascent.now.at.width - 1
    cdef double top = -3 + 17 * uniform(&stream)
    for f in range(k):
        ascent.now.variance[f] = exp(top - (2 if number % 2 else 8) * uniform(&stream)) if uniform(&stream) < 0.7 else 0
    ascent.now.variance[k] = 1
    return profile(ascent.likelihood, &ascent.now) < INFINITY


cdef inline bint start_flipped(Ascent* ascent, const Point* best, Py_ssize_t f) noexcept nogil:
    """Start from the best point with variance f made large, or zero. False if that holds no promise."""
    cdef Point* now = &ascent.now
    cdef Py_ssize_t width = best.at.width
    cdef double own = best.variance[f]
    if own * own * min(best.at.average[f * width + f], best.at.expected[f * width + f]) > 2 * WEAK * WEAK:
        return False
    copy(now.variance, best.variance, width)
    now.variance[f], ascent.careful = 0 if own else RAISED * sum_of(best.variance, width), f
    if not profile(ascent.likelihood, now) < INFINITY:
        return False
    return not own or now.deviance < best.deviance + CLOSE or now.at.quadratic[f] <= now.at.trace[f]
