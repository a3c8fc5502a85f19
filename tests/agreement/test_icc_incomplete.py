"""Intraclass correlations where not every rater rates every subject."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import crosstally as ct

FROM_R = json.loads((Path(__file__).parent / "reference" / "icc_reml.json").read_text())
LONG = {"subject": "subject", "rater": "rater", "value": "value"}
SCORES = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]], float)
OWN = pd.DataFrame({"subject": np.arange(24) // 4, "rater": np.arange(24), "value": SCORES.ravel()})


@pytest.mark.parametrize("form", FROM_R["answers"])
def test_reml_is_lme4s_in_a_batch_whose_keys_have_raters_of_their_own(form):
    data = pd.DataFrame(FROM_R["data"])
    others = data.assign(site="b", rater="other " + data["rater"])
    data = pd.concat([data.assign(site="a"), others, data.assign(site="c", value=np.nan)])
    fits = ct.icc(data, form=form, method="reml", by="site", errors="ignore", **LONG)
    assert_allclose(fits.estimate, [FROM_R["answers"][form]] * 2 + [np.nan], 1e-6)
    assert fits.status[2] == ct.Status.TOO_FEW
    wide = others.pivot(index="subject", columns="rater", values="value")
    assert ct.icc(wide, form=form, method="reml").estimate == pytest.approx(FROM_R["answers"][form], 1e-6)


@pytest.mark.parametrize("form", FROM_R["answers"])
def test_reml_equals_the_mean_squares_on_complete_ratings(form):
    assert ct.icc(SCORES, form=form, method="reml").estimate == pytest.approx(ct.icc(SCORES, form=form).estimate, 1e-6)


@pytest.mark.parametrize("form", ["1,1", "1,k"])
def test_raters_of_ones_own(form):
    want, spread = ct.icc(SCORES, form=form), block_diag(*SCORES)
    for fit in (ct.icc(OWN, form=form, **LONG), ct.icc(np.where(spread > 0, spread, np.nan), form=form)):
        assert_allclose([fit.estimate, fit.pvalue, *fit.confint()], [want.estimate, want.pvalue, *want.confint()])
    short = ct.icc(OWN.drop(23), form=form, **LONG)
    assert (short.estimate, short.n_dropped) == (pytest.approx(ct.icc(SCORES[:5], form=form).estimate), 1)


def test_what_cannot_be_fitted_says_what_can():
    with pytest.raises(ct.FitError, match="reml"):
        ct.icc(OWN, errors="raise", **LONG)
    with pytest.raises(ct.FitError, match="form 1"):
        ct.icc(OWN, method="reml", errors="raise", **LONG)
    with pytest.raises(ValueError, match="anova"):
        ct.icc(SCORES, method="reml").confint()
    fit = ct.icc([[1, 3], [3, 1], [2, 2.5]], form="1,1", method="reml")
    assert (fit.estimate, fit.status) == (0, ct.Status.BOUNDARY)
