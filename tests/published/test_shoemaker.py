"""Shoemaker and Johnson, Estimation of Variance Components for the U.S. Consumer Price Index.

Their quotes are not public. These are simulated from the averages of their Table 1, in cells of the size they give.
"""

import numpy as np
from numpy.testing import assert_allclose

import crosstally as ct
from tests.variance.dense import DenseModel

# PSU, item, outlet, residual. The printed table has the first and the last under each other's headings.
TABLE_1 = np.array([0.001, 0.0057, 0.0089, 0.0113])


def simulate(cells, rows=400):
    rng = np.random.default_rng(1999)
    weights = rng.lognormal(0, 0.6, (cells, rows))
    change = 0.02 + rng.normal(size=(cells, rows)) * np.sqrt(TABLE_1[3] * weights.mean(1, keepdims=True) / weights)
    outlet = rng.integers(0, 120, (cells, rows))
    labels = [outlet // 10, rng.integers(0, 15, (cells, rows)), outlet]
    for label, variance in zip(labels, TABLE_1, strict=False):
        change += np.take_along_axis(rng.normal(0, variance**0.5, (cells, 120)), label, 1)
    return change, labels, weights


def test_the_reml_equations_of_section_5():
    """The printed right-hand side lacks its second V^-1, which their derivation has."""
    change, labels, weights = simulate(1)
    fit = ct.variance_components(change, random=labels, weights=weights)[0]
    model = DenseModel(change[0], np.ones((400, 1)), [label[0] for label in labels], weights[0])
    p = model.projection(fit.variance)
    traces = np.einsum("iab,jba->ij", p @ model.parts, p @ model.parts)
    assert_allclose(traces @ fit.variance, model.parts @ (p @ model.y) @ (p @ model.y), 1e-8)


def test_averages_over_cells_recover_table_1():
    change, labels, weights = simulate(400)
    fits = ct.variance_components(change, random=labels, weights=weights)
    table, spread = fits.average(), fits.variance.std(0)
    assert (np.abs(table["variance"] - TABLE_1) < 3 * spread / np.sqrt(400)).all()
    assert_allclose(table["se"][1:], spread[1:], 0.1)  # the PSU variance is often 0, and then has no se


def test_the_total_of_table_2():
    """Its groups average .0259, and most areas are one PSU. With the headings as printed, those would total .0156."""
    change, labels, weights = simulate(400)
    fits = ct.variance_components(change, random=labels, weights=weights)
    assert_allclose(fits.total_variance.mean() - fits.variance[:, 0].mean(), 0.0259, 0.02)
