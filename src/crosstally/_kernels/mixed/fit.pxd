"""One whole fit of variance components, from its rows to its estimates in standard form.

A fit that has the last one's rows and levels keeps its analysis, and one that also has its weights and X keeps the
cross-products. What is kept has the bits that doing it again would give, so a batch still equals its fits alone.
"""

from libc.math cimport INFINITY, NAN

from common.arena cimport Arena, overrun, take_doubles
from common.runs cimport copy, fill
from common.status cimport INVALID, NOT_CONVERGED, OK, SINGULAR, TOO_FEW, UNDEFINED, Status
from linalg.large cimport LargeRoutines
from linalg.padded cimport padded
from mixed.ascent cimport Point, lay_out_point, profile
from mixed.cov_gradient cimport take_inverse_columns
from mixed.cross_products cimport cross_rows
from mixed.derivatives cimport Derivatives
from mixed.design cimport Design, lay_out_design
from mixed.identification cimport Identification, is_identified, lay_out_identification
from mixed.information cimport AVERAGE, OBSERVED, Information, invert_information
from mixed.likelihood cimport Likelihood, lay_out_likelihood
from mixed.minque cimport Minque, fit_minque, lay_out_minque
from mixed.model cimport Model, lay_out_model, reweight_model
from mixed.moments cimport Moments, finish_moments, lay_out_moments
from mixed.pattern cimport analyse
from mixed.reading cimport (
    Reader, Source, lay_out_reader, read_levels, read_numbers, read_response, same_labels, same_numbers, select_rows,
)
from mixed.search cimport Search, lay_out_search, maximise
from mixed.solution cimport Response
from mixed.standard_form cimport Units, lay_out_units, standardise_design, standardise_response
from mixed.type_one cimport TypeOne, fit_type_one, lay_out_type_one
from rows.constraints cimport Columns

cdef enum Method:
    REML
    ML
    ANOVA
    MINQUE


cdef struct Options:
    Method method
    Information information
    bint satterthwaite
    Py_ssize_t min_rows, max_iter
    Py_ssize_t extra_starts  # at random, beyond those that the search chooses
    double tol


cdef struct Estimate:  # its components are in the design's order
    const double* variance
    double* variance_cov
    const Derivatives* at
    double deviance
    Py_ssize_t iterations
    Py_ssize_t confounded  # if SINGULAR: the variance to blame, or -1
    # For Satterthwaite's df:
    const double* cov_gradient
    double* observed_cov


cdef struct Fit:  # its parts point at one another, so it is never copied
    Options options
    Arena* arena
    const LargeRoutines* large
    Reader reader
    Units units
    Response response
    Py_ssize_t rows_end  # in the arena: what follows is laid out for each analysis
    Source last
    bint reusable        # the model stands for all the rows of `last`
    Model model
    Likelihood likelihood
    Identification identification
    Search search
    Point final          # the estimate again, with derivatives that the search does without
    Moments moments
    TypeOne type_one
    Minque minque
    Estimate estimate    # OUT


cdef inline bint has_likelihood(const Options* options) noexcept nogil:
    return options.method == REML or options.method == ML


cdef inline void lay_out_rows(Arena* arena, Fit* fit, const Source* source, Columns columns, Py_ssize_t n,
                              Py_ssize_t n_labels) noexcept nogil:
    """Once for all the fits of a chunk, which have up to n rows."""
    lay_out_reader(arena, &fit.reader, source, columns, n, n_labels)
    fit.reader.wants_fingerprint = fit.options.method == ML
    lay_out_design(arena, &fit.model.design, n, columns.n_free, 0)  # the levels stay with the reader
    lay_out_units(arena, &fit.units, columns.n_free)
    fit.response.y = take_doubles(arena, padded(n))
    fit.arena, fit.rows_end, fit.reusable = arena, arena.used, False


cdef inline void lay_out_estimation(Arena* arena, Fit* fit) noexcept nogil:
    """What follows the analysis."""
    cdef Model* model = &fit.model
    cdef Py_ssize_t width = model.pattern.size.k + 1, p = model.pattern.size.p
    lay_out_model(arena, model, fit.large)
    fit.response.products = take_doubles(arena, model.pattern.length)
    lay_out_likelihood(arena, &fit.likelihood, model, &fit.response)
    lay_out_identification(arena, &fit.identification, &model.pattern)
    fit.estimate.variance_cov = take_doubles(arena, width * width)
    if has_likelihood(&fit.options):
        lay_out_search(arena, &fit.search, &fit.likelihood)
        lay_out_point(arena, &fit.final, &model.pattern)
    else:
        lay_out_moments(arena, &fit.moments, &model.pattern)
    if fit.options.satterthwaite:
        fit.final.at.cov_gradient = take_doubles(arena, width * p * p)
        fit.likelihood.node.cov_gradient = take_doubles(arena, width * p * p)
        fit.likelihood.inverse_columns = take_inverse_columns(arena, &model.pattern)
        fit.estimate.observed_cov = take_doubles(arena, width * width)
    if fit.options.method == ANOVA:
        lay_out_type_one(arena, &fit.type_one, width)
    if fit.options.method == MINQUE:
        lay_out_minque(arena, &fit.minque, &model.pattern.size)


cdef inline Status run_fit(Fit* fit, Source* source, bint new_columns) noexcept nogil:
    """The caller has chosen the reader's columns, and afterwards checks the arena."""
    cdef Design* design = &fit.model.design
    cdef Status status
    fit.estimate.confounded, fit.estimate.iterations = -1, 0
    status = prepare_model(fit, source, new_columns)
    if status != OK:
        return status
    fit.likelihood.restricted, fit.likelihood.saturated = fit.options.method != ML, False
    if not standardise_response(design, &fit.units, &fit.response):
        fill(fit.response.products, fit.model.pattern.length, 0)
        fit.response.squares = 1  # the test of identification reads no more of it
        return UNDEFINED if is_identified(&fit.identification, &fit.likelihood) else confounded(fit)
    cross_rows(&fit.model.products, fit.response.y, fit.response.products)
    return estimate_by_likelihood(fit) if has_likelihood(&fit.options) else estimate_by_moments(fit)


cdef inline Status prepare_model(Fit* fit, Source* source, bint new_columns) noexcept nogil:
    """Read the rows, `analyse` and `reweight`, as far as the last fit has not done so."""
    cdef Design* design = &fit.model.design
    cdef Status status
    cdef bint analysed = fit.reusable and not new_columns and same_labels(source, &fit.last)
    if analysed and same_numbers(source, &fit.last) and read_response(&fit.reader, source, design.n, fit.response.y):
        return OK
    fit.reusable = False
    select_rows(&fit.reader, source, design)
    analysed &= design.n == source.rows.n
    if not analysed:
        read_levels(&fit.reader, source, design)
    if not (read_numbers(&fit.reader, source, design) and read_response(&fit.reader, source, design.n, fit.response.y)):
        return INVALID
    if design.n <= design.p or design.n < fit.options.min_rows:
        return TOO_FEW
    status = standardise_design(design, &fit.units)
    if status != OK:
        return status
    if not analysed:
        fit.arena.used = fit.rows_end
        analyse(fit.arena, &fit.model.pattern, design, 0)
        lay_out_estimation(fit.arena, fit)
        if overrun(fit.arena):
            return NOT_CONVERGED
    reweight_model(&fit.model)
    fit.last, fit.reusable = source[0], design.n == source.rows.n
    return OK


cdef inline Status confounded(Fit* fit) noexcept nogil:
    fit.estimate.confounded = fit.identification.confounded
    return SINGULAR


cdef inline Status estimate_by_likelihood(Fit* fit) noexcept nogil:
    cdef Estimate* estimate = &fit.estimate
    cdef const Point* best = &fit.search.best
    cdef const Derivatives* at = &best.at
    cdef Information kind = fit.options.information
    cdef Py_ssize_t width = fit.model.design.k + 1
    fit.search.ascent.tol, fit.search.ascent.max_iter = fit.options.tol, fit.options.max_iter
    cdef Status status = maximise(&fit.search, &fit.identification, fit.options.extra_starts)
    if status == SINGULAR:
        return confounded(fit)
    estimate.iterations = best.iterations
    if status != OK:
        return status
    estimate.variance, estimate.at, estimate.deviance = best.variance, &best.at, best.deviance
    if fit.options.satterthwaite or (kind != AVERAGE and not best.exact):
        copy(fit.final.variance, best.variance, width)
        fit.likelihood.exact = True
        if not profile(&fit.likelihood, &fit.final) < INFINITY:
            return NOT_CONVERGED
    if kind != AVERAGE and not best.exact:
        at = &fit.final.at
    if not invert_information(at, kind, best.variance, NAN, estimate.variance_cov):
        fill(estimate.variance_cov, width * width, NAN)
    if fit.options.satterthwaite:
        estimate.cov_gradient = fit.final.at.cov_gradient
        if not invert_information(&fit.final.at, OBSERVED, best.variance, 0, estimate.observed_cov):
            fill(estimate.observed_cov, width * width, NAN)
    return OK


cdef inline Status estimate_by_moments(Fit* fit) noexcept nogil:
    cdef Status status
    if fit.options.method == ANOVA:
        status = fit_type_one(&fit.type_one, &fit.moments, &fit.model, &fit.response, fit.arena)
        if status == SINGULAR:
            fit.estimate.confounded = fit.type_one.without_df
        if status != OK:
            return status
    elif is_identified(&fit.identification, &fit.likelihood):
        fit_minque(&fit.minque, &fit.moments, &fit.model.design, &fit.identification, fit.arena)
    else:
        return confounded(fit)
    fit.estimate.variance, fit.estimate.at, fit.estimate.deviance = fit.moments.variance, &fit.moments.at, NAN
    return finish_moments(&fit.moments, &fit.likelihood, fit.arena, fit.estimate.variance_cov)
