"""Goodman (1974) on Stouffer and Toby's (1951) four questions about role conflict, put to 216 people.

The log-likelihoods are from the manual of R's poLCA (`values`). The two-class figures are poLCA's output, as the
manual of R's broom prints it (`glance.poLCA`).
"""

import numpy as np
import pytest

import crosstally as ct

# The universalistic answer comes first on each axis.
TABLE = np.reshape([42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20], (2, 2, 2, 2))


def test_one_two_and_three_classes():
    with pytest.warns(ct.DataWarning, match="not identified"):
        logliks = [ct.latent_class(TABLE, n_classes).loglik for n_classes in (1, 2, 3)]
    np.testing.assert_allclose(logliks, [-543.6498, -504.4677, -503.3011], atol=5e-5, rtol=0)


def test_the_two_classes():
    fit = ct.latent_class(TABLE, 2)
    np.testing.assert_allclose(fit.class_probabilities, [0.7208, 0.2792], atol=5e-5)
    universalistic = [[0.7136, 0.9932], [0.3296, 0.9398], [0.3540, 0.9265], [0.1324, 0.7691]]
    np.testing.assert_allclose([item[:, 0] for item in fit.conditional], universalistic, atol=5e-5)
    np.testing.assert_allclose([fit.aic, fit.bic], [1026.935, 1057.313], atol=5e-4, rtol=0)
    np.testing.assert_allclose([fit.g2, fit.df], [2.719922, 6], atol=5e-7)
