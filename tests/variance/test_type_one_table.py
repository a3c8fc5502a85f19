"""`anova_frame`, the total variance, and averages as the input of an allocation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crosstally as ct

FACTORS = ["psu", "item", "outlet"]
EMS = [f"ems_{name}" for name in (*FACTORS, "residual")]


def quotes(n=360):
    """Simulated. The area "b" is one PSU."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({name: rng.integers(0, k, n) for name, k in zip(FACTORS, (4, 9, 6), strict=True)})
    data = data.assign(area=np.repeat(["a", "b"], n // 2), period=np.arange(n) % 3, x=rng.normal(size=n))
    data.loc[data.area == "b", "psu"] = 0
    effects = sum(rng.normal(size=9)[data[name]] for name in FACTORS)
    return data.assign(weight=rng.uniform(1, 9, n), y=40 * (effects + rng.normal(size=n)))


def by_projections(data, weight):
    root = np.sqrt(weight)[:, None]
    blocks = [root * np.c_[np.ones(len(data)), data.x], *(root * pd.get_dummies(data[f]).to_numpy() for f in FACTORS)]
    blocks.append(np.eye(len(data)))
    spans = [np.hstack(blocks[: i + 1]) for i in range(len(blocks))]
    forms, y = np.diff([span @ np.linalg.pinv(span, 1e-10) for span in spans], axis=0), root[:, 0] * data.y.to_numpy()
    return np.array(
        [[y @ A @ y, np.trace(A), *(np.trace(Z.T @ A @ Z) / np.trace(A) for Z in blocks[1:])] for A in forms]
    )


def test_the_table_of_davies_and_goldsmith():
    fit = ct.variance_components("strength ~ 1 + (1 | batch/cask)", ct.datasets.load("pastes"), method="anova")
    table = fit.anova_frame()
    assert list(table) == ["component", "ss", "df", "ms", "ems_batch", "ems_batch:cask", "ems_residual"]
    assert_allclose(table.ss, [247.4026667, 350.9066667, 20.34])  # R's anova
    assert_allclose(table.iloc[:, 4:], [[6, 2, 1], [0, 2, 1], [0, 0, 1]], atol=1e-12)


@pytest.mark.parametrize("scale_weights", [True, False])
def test_the_table_is_that_of_the_projections(scale_weights):
    data = quotes().query("area == 'a'")
    fit = ct.variance_components(
        "y ~ x", data, random=FACTORS, weights="weight", method="anova", scale_weights=scale_weights
    )
    table, weight = fit.anova_frame(), data.weight.to_numpy() / (data.weight.mean() if scale_weights else 1)
    assert_allclose(table[["ss", "df", *EMS]], by_projections(data, weight), rtol=1e-8, atol=1e-9)
    assert_allclose(table[EMS] @ fit.variance, table.ms)


def test_a_factor_left_out_and_a_failed_fit():
    data = pd.concat([quotes(), quotes().head(2).assign(area="c")])
    table = ct.variance_components("y ~ 1", data, random=FACTORS, method="anova", by="area", errors="ignore")
    table = table.anova_frame().set_index(["area", "component"])
    assert table.loc[("b", "psu"), "df"] == 0 and np.isnan(table.loc[("b", "psu"), "ms"])
    assert table.loc["b", "df"].sum() == 179 and table.loc["c"].isna().all(axis=None)
    with pytest.raises(ValueError, match="method='anova'"):
        ct.variance_components("y ~ 1", quotes(), random=FACTORS).anova_frame()


def test_the_total_is_averaged_and_stays_out_of_an_allocation():
    fits = ct.variance_components("y ~ 1", quotes(), random=FACTORS, by=["area", "period"])
    plain, full = fits.average("area"), fits.average("area", total=True)
    added = full[full.component == "total"]
    assert_allclose(added.variance, fits.variance.sum(-1).reshape(2, 3).mean(1))
    assert_allclose(added.se, np.sqrt(np.nansum(fits.variance_cov, (1, 2))).reshape(2, 3).mean(1))
    assert added["count"].tolist() == [3, 3]
    pd.testing.assert_frame_equal(full.drop(added.index).reset_index(drop=True), plain)
    variance, cost = plain.variance.to_numpy().reshape(2, 4), [40, 5, 8, 1]
    assert_allclose(ct.allocate(full, cost, 5000).counts, ct.allocate(variance, cost, 5000).counts)
    assert ct.design_variance(full, cost) == ct.design_variance(variance, cost)


def test_a_factor_named_total_stays_a_factor():
    fit = ct.variance_components("y ~ 1", quotes().rename(columns={"item": "total"}), random=["total"])
    assert ct.allocate(fit.average(), 1, 100).counts.shape == (1, 2)
    with pytest.raises(ValueError, match="name of a factor"):
        fit.average(total=True)
