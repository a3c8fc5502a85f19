"""What the fits of a batch have in common."""

from glm.families cimport Glm


cdef enum Structure:  # an unstructured correlation is a nonstationary one of full order
    INDEPENDENCE, EXCHANGEABLE, AR, EXPONENTIAL, STATIONARY, NONSTATIONARY, FIXED


cdef enum Covariance:
    ROBUST, NAIVE, MANCL_DEROUEN, KAUERMANN_CARROLL


cdef enum:
    MOST_DF_SUMS = 65536   # of one pass: more contrasts at a time would leave the cache
    CONTRAST_SUMS = 64     # about what a contrast holds besides its products
    MOST_RATES = 64        # in the scan of an exponential correlation; they double, and times have 53 bits


cdef struct Working:  # the working correlation that was asked for
    Structure structure
    Py_ssize_t order
    const double* fixed
    Py_ssize_t fixed_size


cdef struct Model:
    Glm glm
    Working working
    Covariance covariance
    Py_ssize_t n_columns, n_free  # of the design, and the coefficients that constraints leave
    Py_ssize_t max_iter
    double tol
    double scale        # NaN if it is to be estimated
    double dispersion   # 1 / theta, which makes a Poisson family negative binomial; NaN if it is to be estimated
    Py_ssize_t n_contrasts  # whose df are wanted
    bint at_offset      # the offset is the fitted predictor, and there is nothing left to solve
    bint binary         # the response must be 0 or 1
    bint markov         # go on to the first-order working likelihood
    bint expected       # its covariances are on the expected information
    bint weighted       # there are weights or trials
    bint shifted        # there is an offset, given or from constraints
    bint timed          # the waves play a part


cdef struct Extent:  # the most that any fit of a run has
    Py_ssize_t rows, subjects, longest, waves


cdef inline dict covariance_codes():
    """By the names that users give."""
    return {"robust": ROBUST, "naive": NAIVE, "mancl-derouen": MANCL_DEROUEN, "kauermann-carroll": KAUERMANN_CARROLL}


cdef inline Py_ssize_t band_of(const Working* w, Py_ssize_t n_waves) noexcept nogil:
    """The greatest lag that has a correlation of its own."""
    return max(0, min(w.order, n_waves - 1)) if w.structure >= AR else 0


cdef inline Py_ssize_t table_size(const Working* w, Py_ssize_t n_waves) noexcept nogil:
    """The places for correlation parameters."""
    if w.structure == EXCHANGEABLE or w.structure == EXPONENTIAL:
        return 1
    return 0 if w.structure == FIXED else band_of(w, n_waves) * (n_waves if w.structure == NONSTATIONARY else 1)


cdef inline Py_ssize_t contrasts_at_once(Py_ssize_t n_contrasts, Py_ssize_t p) noexcept nogil:
    return min(n_contrasts, 1 + MOST_DF_SUMS // (CONTRAST_SUMS + p * p))


cdef inline Py_ssize_t contrasts_per_pass(const Model* m) noexcept nogil:
    return contrasts_at_once(m.n_contrasts, m.n_free)
