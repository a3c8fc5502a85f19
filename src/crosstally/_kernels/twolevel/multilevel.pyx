"""Two-level models: normal with known or estimated level-1 variance, or binomial by quadrature.

The parts, each built on those before it:
    model       the sizes and structure of a call
    units       a sample in the fit's own coordinates
    omega       the parameters of the effects' covariance
    normal      the normal likelihood
    modes, quadrature, binomial
                the binomial one
    starts      where to start, and how often
    descent     Newton's method from one start
    accuracy    whether a quadrature has enough nodes
    search      the highest maximum
    report      back to the caller's coordinates
"""

from libc.math cimport lgamma
from libc.stdint cimport int64_t, uint8_t

from common.arena cimport Arena, check_capacity, counting_arena, open_arena
from common.status cimport BOUNDARY, OK, Status
from rows.constraints cimport columns_of
from glm.factorials cimport LogFactorials
from glm.rules cimport MOST_INTEGRATED, Rule, n_points
from twolevel.accuracy cimport Ladder
from twolevel.binomial cimport Binomial, lay_out_binomial, prepare_counts
from twolevel.descent cimport Descent, lay_out_descent
from twolevel.model cimport Failure, Model, Sample, Term
from twolevel.normal cimport Normal, lay_out_normal
from twolevel.omega cimport level1_variance
from twolevel.report cimport Estimates, Reporter, lay_out_reporter, report_binomial, report_normal, report_units
from twolevel.search cimport Search, lay_out_search, maximise
from twolevel.units cimport Reader, Units, lay_out_reader, lay_out_units, prepare_units

cdef enum:
    MOST_RULES = 8
    N_FACTORIALS = 2048  # covers the samples whose fits are quick enough to feel lgamma

MAX_INTEGRATED_COLUMNS = MOST_INTEGRATED

cdef double log_factorials[N_FACTORIALS]


cdef void tabulate_factorials() noexcept:
    cdef Py_ssize_t n
    for n in range(N_FACTORIALS):
        log_factorials[n] = lgamma(n + 1)


tabulate_factorials()


cdef struct Positions:  # of a fit's part of each input
    int64_t y, variance, design, covariates


cdef struct Workspace:  # its parts point to each other, so it stays where it was laid out
    Reader reader
    Units units
    Normal normal
    Binomial binomial
    Descent descent
    Search search
    Reporter reporter


cdef class Problem:
    """The model and data of a call. Row i of `positions` says which y, variance, design and covariates fit i has.

    Without a `variance` it is estimated. Without `matrices` omega is unstructured. With `rules` the likelihood is
    that of the binomial `counts`, and y and `variance` serve to start from. A single rule is trusted. Of several, a
    fit takes the first that those after it confirm.
    """

    cdef Model model
    cdef Rule rules[MOST_RULES]
    cdef Py_ssize_t n_rules
    cdef double tol
    cdef Py_ssize_t max_iter
    cdef const double[:, :, ::1] y, covariates
    cdef const double[:, :, :, ::1] variance, design, counts
    cdef const int64_t[:, ::1] positions
    cdef object owners  # of what `model` and `rules` point into

    def __init__(self, *, y, variance, counts, design, covariates, positions, const int64_t[:, ::1] terms,
                 const int64_t[::1] random, const double[:, :, ::1] matrices, const double[:, ::1] basis,
                 const double[::1] origin, tuple rules, bint reml, int bad_variance, double tol, Py_ssize_t max_iter):
        cdef const double[:, ::1] rule
        cdef Model* model = &self.model
        self.y, self.variance, self.counts, self.design, self.covariates = y, variance, counts, design, covariates
        self.positions, self.tol, self.max_iter = positions, tol, max_iter
        self.owners = terms, random, matrices, basis, origin, rules
        model.unstructured, model.scaled, model.exact = matrices is None, variance is None, len(rules) > 0
        model.reml, model.common_design, model.bad_variance = reml, self.design.shape[1] == 1, <Status> bad_variance
        model.m, model.s, model.t = self.y.shape[1], self.y.shape[2], self.design.shape[3]
        model.width, model.n_covariates = 1 if model.scaled else self.variance.shape[3], self.covariates.shape[2]
        model.k, model.random = random.shape[0], &random[0]
        model.q = model.k * (model.k + 1) // 2 if model.unstructured else matrices.shape[0]
        if not model.unstructured:
            model.matrices = &matrices[0, 0, 0]
        model.terms, model.columns = <const Term*> &terms[0, 0], columns_of(terms.shape[0], basis, origin)
        model.p = model.columns.n_free
        if model.exact and model.k > MOST_INTEGRATED:
            raise ValueError(f"the quadrature holds {MAX_INTEGRATED_COLUMNS} random columns, not {model.k}")
        if len(rules) > MOST_RULES:
            raise ValueError(f"the quadrature holds {<int> MOST_RULES} rules, not {len(rules)}")
        for rule in rules:
            self.rules[self.n_rules] = Rule(rule.shape[1], &rule[0, 0], &rule[1, 0])
            self.n_rules += 1

    def work_size(self):
        cdef Arena arena = counting_arena()
        cdef Workspace workspace
        self.lay_out(&arena, &workspace)
        return arena.used

    def cost(self):
        """Roughly the nanoseconds of one fit: reading a unit, the slopes of its covariance, and its grid."""
        cdef double s = self.model.s, k = self.model.k, p = self.model.p, q = self.model.q
        cdef double per_unit = s * (k + p) * (k + p) + 2 * (q + 1) * (k + 1) * (k + 1) * (k + p + q)
        if self.model.exact:
            per_unit += n_points(self.rules[0], self.model.k) * (20 * s + (p + q) * (p + q))
        return 2000 + self.model.m * per_unit / 2

    cdef void lay_out(self, Arena* arena, Workspace* workspace) noexcept nogil:
        cdef const Model* model = &self.model
        workspace.reader, workspace.units = lay_out_reader(arena, model), lay_out_units(arena, model)
        workspace.normal = lay_out_normal(arena, model, &workspace.units)
        if model.exact:
            workspace.binomial = lay_out_binomial(arena, model, &workspace.units)
        workspace.descent = lay_out_descent(arena, model, &workspace.normal, &workspace.binomial, self.tol,
                                            self.max_iter)
        workspace.search = lay_out_search(arena, &workspace.descent, Ladder(self.n_rules, &self.rules[0]))
        workspace.reporter = lay_out_reporter(arena, model, &workspace.units)

    cdef Sample sample(self, Py_ssize_t i) noexcept nogil:
        cdef const Positions* at = <const Positions*> &self.positions[i, 0]
        cdef Sample sample = Sample(&self.y[at.y, 0, 0], NULL, &self.design[at.design, 0, 0, 0],
                                    &self.covariates[at.covariates, 0, 0], NULL)
        if not self.model.scaled:
            sample.variance = &self.variance[at.variance, 0, 0, 0]
        if self.model.exact:
            sample.counts = &self.counts[at.y, 0, 0, 0]
        return sample


cdef class Answers:
    """The outputs of a call. A fit is tried only if its `status` comes in as OK. One that fails has a `cause`, and
    the unit or column that this concerns in `cause_at`.
    """

    cdef uint8_t[::1] status, cause
    cdef double[::1] loglik, scale
    cdef double[:, ::1] coef, variances
    cdef double[:, :, ::1] cov, omega, omega_se, effects, unit_coef, fitted
    cdef double[:, :, :, ::1] effects_cov
    cdef int64_t[::1] cause_at, iterations, nodes, n, n_units

    def __init__(self, *, status, cause, cause_at, coef, cov, omega, omega_se, variances, scale, loglik, effects,
                 effects_cov, unit_coef, fitted, iterations, nodes, n, n_units):
        self.status, self.cause, self.cause_at, self.nodes = status, cause, cause_at, nodes
        self.coef, self.cov, self.omega, self.omega_se, self.variances = coef, cov, omega, omega_se, variances
        self.scale, self.loglik, self.iterations, self.n, self.n_units = scale, loglik, iterations, n, n_units
        self.effects, self.effects_cov, self.unit_coef, self.fitted = effects, effects_cov, unit_coef, fitted

    cdef Estimates estimates(self, Py_ssize_t i) noexcept nogil:
        return Estimates(&self.coef[i, 0], &self.cov[i, 0, 0], &self.omega[i, 0, 0], &self.omega_se[i, 0, 0],
                         &self.variances[i, 0], &self.effects[i, 0, 0], &self.effects_cov[i, 0, 0, 0],
                         &self.unit_coef[i, 0, 0], &self.fitted[i, 0, 0])


def multilevel_chunk(double[::1] work, Py_ssize_t start, Py_ssize_t stop, *, Problem problem not None,
                     Answers answers not None):
    cdef Arena arena = open_arena(work)
    cdef Workspace workspace
    cdef Failure* failure = &workspace.descent.failure
    cdef Py_ssize_t i
    problem.lay_out(&arena, &workspace)
    check_capacity(&arena)
    with nogil:
        for i in range(start, stop):
            if answers.status[i] == OK:
                answers.status[i] = fit_one(problem, i, &workspace, answers)
                if answers.status[i] > BOUNDARY:
                    answers.cause[i], answers.cause_at[i] = failure.cause, failure.at


cdef Status fit_one(Problem problem, Py_ssize_t i, Workspace* workspace, Answers answers) noexcept nogil:
    cdef const Model* model = &problem.model
    cdef Units* units = &workspace.units
    cdef Descent* descent = &workspace.descent
    cdef Sample sample = problem.sample(i)
    cdef Estimates out = answers.estimates(i)
    cdef Status reported, status = prepare_units(model, &sample, &workspace.reader, units, &descent.failure)
    answers.n[i], answers.n_units[i] = units.n_rows, units.n_units
    if status == OK and model.exact:
        status = prepare_counts(&workspace.binomial, &sample, LogFactorials(N_FACTORIALS, &log_factorials[0]), units,
                                &descent.failure)
    if status != OK:
        return status
    status = maximise(&workspace.search, units)
    answers.iterations[i] = descent.iterations
    answers.nodes[i] = workspace.binomial.quadrature.rule.n_nodes if model.exact else 0
    if status > BOUNDARY:
        return status
    answers.loglik[i] = -(descent.point.deviance + units.constant) / 2
    answers.scale[i] = level1_variance(model, &descent.point) * units.y_scale * units.y_scale
    if model.exact:
        reported = report_binomial(&workspace.reporter, &workspace.binomial, &descent.point, &descent.derivatives, &out,
                                   &descent.failure)
        if reported != OK:
            return reported
    else:
        report_normal(&workspace.reporter, &workspace.normal, &descent.point, &descent.derivatives, &out)
    report_units(model, &sample, &out)
    return status
