"""What small-sample inference costs beside the plain fit."""

import numpy as np
import pytest

from bench.interval_coverage import REGRESSIONS


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("asked", ["the fit and its df", "with p-values and intervals"])
def test_small_sample_cost(time_ratio, name, asked):
    fit, _ = REGRESSIONS[name](np.random.default_rng(0), 1_000 if "multilevel" in name else 10_000)

    def run(inference):
        result = fit(inference=inference, errors="ignore")
        return (result.df,) if asked == "the fit and its df" else (result.df, result.pvalue, result.confint())

    small, plain = (lambda: run("small-sample")), (lambda: run("asymptotic"))
    time_ratio("inference", f"{name}: {asked}", small, plain, at_most=2)
    assert np.isfinite(small()[0]).any() and not np.isfinite(plain()[0]).any()
