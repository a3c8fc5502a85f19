"""Small-sample inference for a key that lacks levels, and so has fewer coefficients than a subject has rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crosstally as ct


@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_it_equals_the_fit_of_its_own_rows(correlation):
    rng, (site, subject, _) = np.random.default_rng(0), np.indices((2, 30, 3)).reshape(3, -1)
    dose = np.where(site == 0, subject % 2, subject % 5)
    data = pd.DataFrame({"site": site, "subject": subject, "dose": dose, "y": rng.normal(size=180) + dose})
    options = {"groups": "subject", "correlation": correlation, "inference": "small-sample"}
    among = ct.gee("y ~ C(dose)", data, by="site", **options)[0]
    alone = ct.gee("y ~ C(dose)", data[site == 0], **options)
    assert alone.ok
    assert_allclose([among.se[:2], among.df[:2]], [alone.se, alone.df], 1e-9)
