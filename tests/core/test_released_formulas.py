"""Formulas as the first release fitted and stored them."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

import crosstally as ct

STORED = (Path(__file__).parent / "reference" / "released_formulas.pickle.xz").read_bytes()
DATA, NEW, FITS = pickle.loads(lzma.decompress(STORED))
CORRECTED = ("0 + flag", "exp10")

pytestmark = pytest.mark.filterwarnings("ignore:.*lag:crosstally.DataWarning")


@pytest.mark.parametrize("formula", FITS)
def test_a_stored_fit_predicts_as_it_did(formula):
    fit, want = FITS[formula]
    for opened in (fit, pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(opened.predict(NEW), want, rtol=1e-12)
    np.testing.assert_allclose(fit.prediction_frame(NEW)["estimate"], want, rtol=1e-12)
    assert fit.term_tests()["df"].sum() == len(fit.names) - ("Intercept" in fit.names)


@pytest.mark.parametrize("formula", [f for f in FITS if not any(words in f for words in (*CORRECTED, "lag("))])
def test_a_released_formula_gives_the_same_coefficients(formula):
    fit, released = ct.gee(formula, DATA, groups="who"), FITS[formula][0]
    assert fit.names == released.names
    np.testing.assert_allclose(fit.coef, released.coef, rtol=1e-9)
