"""What each plot draws, read back from its Axes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import crosstally as ct
from tests import tour

HOSTILE = r"$\frac{$ & _x_"  # as mathematics it would not parse
TABLE = np.array([[20, 5, 1], [9, 30, 4], [3, 8, 25]])
TRIALS = tour.array_calls()["mantel_haenszel"][1][0]


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def texts(ax):
    ax.figure.canvas.draw()
    return {text.get_text() for text in ax.findobj(Text)}


def test_agreement_areas_give_bangdiwalas_b():
    ax = ct.plot.agreement(TABLE)
    squares, rectangles = ([p.get_width() * p.get_height() for p in ax.patches if p.get_fill() == on] for on in (1, 0))
    np.testing.assert_array_equal(squares, np.diag(TABLE) ** 2)
    np.testing.assert_array_equal(rectangles, TABLE.sum(0) * TABLE.sum(1))
    assert ax.get_title().startswith(f"B = {sum(squares) / sum(rectangles):.2f}")


def test_residuals_of_a_table_and_of_a_regression():
    fit = ct.loglinear(np.stack([TABLE, TABLE.T]), ndim=3)
    np.testing.assert_array_equal(ct.plot.residuals(fit).images[0].get_array(), fit.residuals("adjusted").reshape(6, 3))
    fit = ct.gee("level ~ dose", tour.clean_frame(), groups="subject")
    np.testing.assert_array_equal(ct.plot.residuals(fit).lines[-1].get_data(), [fit.predict(), fit.residuals()])


def test_residuals_of_a_mixed_model():
    sleep = ct.datasets.load("sleep")
    for fit in (
        ct.mixed_model("reaction ~ days + (days | subject)", sleep),
        ct.variance_components("reaction ~ days + (1 | subject)", sleep),
    ):
        means, values = ct.plot.residuals(fit).lines[-1].get_data()
        np.testing.assert_array_equal(means, fit.predict())
        np.testing.assert_allclose(means + values, sleep["reaction"])
        with pytest.raises(ValueError, match="by is for"):
            ct.plot.residuals(fit, data=sleep, by="subject")


def test_disagreement_bands_are_centred_between_the_observers():
    ax = ct.plot.disagreement_bands([[[5, 2], [1, 12]], [[0, 0], [0, 0]]])
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines], [0.35, 0.3])
    bands = [(bar.get_center()[1], bar.get_height()) for bar in ax.patches[::2]]
    np.testing.assert_allclose(bands, [(0.325, 0.35 * 0.7 + 0.65 * 0.3), (0.325, 0.15)])


def test_forest_shows_observed_and_shrunken_estimates():
    odds = ct.log_odds_ratio(TRIALS)
    pooled = ct.empirical_bayes(odds)
    drawn = [bars[0].get_xdata().astype(float) for bars in ct.plot.forest(pooled).containers]
    np.testing.assert_array_equal(drawn, [odds.estimate, pooled.posterior_mean])
    fit = ct.multilevel_tables(TRIALS, [[1, 0], [1, 1]], random=[1])
    drawn = [bars[0].get_xdata().astype(float) for bars in ct.plot.forest(fit).containers]
    np.testing.assert_allclose(drawn, [-odds.estimate, fit.unit_coef[:, 1]], atol=1e-12)


def test_components_of_one_fit_and_of_a_batch():
    fits = tour.frame_calls()["variance_components"](data=tour.clean_frame(), by="site")
    np.testing.assert_array_equal([bar.get_width() for bar in ct.plot.components(fits[0]).patches], fits.variance[0])
    np.testing.assert_allclose([line.get_xdata()[0] for line in ct.plot.components(fits).lines], fits.variance.mean(0))


@pytest.mark.parametrize(
    "time", [lambda v: v, lambda v: pd.to_datetime(v, unit="D"), lambda v: "week " + v.astype(str)]
)
def test_trajectories_show_the_means(time):
    data = tour.clean_frame().assign(when=lambda rows: time(rows["visit"]))
    fit = ct.gee("level ~ visit + arm", data, groups="subject")
    ax = ct.plot.trajectories(fit, data, time="when", by="arm")
    means = data.assign(fitted=fit.predict()).groupby(["arm", "visit"])[["level", "fitted"]].mean().loc["control"]
    np.testing.assert_allclose([ax.lines[0].get_ydata(), ax.lines[2].get_ydata()], means.T)
    assert {"Mean level", "when", "arm = treated"} <= texts(ax)


def test_autocorrelation_shows_every_subject():
    fit = ct.gee("level ~ dose", tour.clean_frame(), groups="subject")
    want = ct.residual_autocorrelation(fit).estimate.ravel()
    np.testing.assert_array_equal(ct.plot.autocorrelation(fit).lines[-1].get_ydata(), want)


def test_labels_are_drawn_as_written_on_the_axes_given():
    data = tour.clean_frame().replace({"arm": {"control": HOSTILE}, "grade": {"a": HOSTILE}, "site": {"east": HOSTILE}})
    data = data.assign(**{HOSTILE: data["subject"], "again": np.roll(data["grade"], 1)})
    table, sessions = ct.tabulate(data, ["grade", "again"]), ct.tabulate(data, ["high", "odd"], by="site")
    fit = ct.gee("level ~ visit", data, groups="subject")
    for plot, arguments, options in [
        (ct.plot.agreement, [table], {}),
        (ct.plot.residuals, [ct.loglinear(table)], {}),
        (ct.plot.disagreement_bands, [sessions], {}),
        (ct.plot.forest, [ct.empirical_bayes(ct.log_odds_ratio(sessions))], {}),
        (ct.plot.components, [ct.variance_components("level ~ 1", data, random=[HOSTILE])], {}),
        (ct.plot.trajectories, [fit, data], {"time": "visit", "by": "arm"}),
    ]:
        ax = plt.subplots()[1]
        assert plot(*arguments, **options, ax=ax) is ax
        assert any(HOSTILE.replace("$", r"\$") in text for text in texts(ax))


def test_what_cannot_be_plotted_is_refused():
    with pytest.raises(ValueError, match=r"result\[i\]"):
        ct.plot.residuals(ct.loglinear([TABLE, TABLE]))
    with pytest.raises(ValueError, match="TOO_FEW"):
        ct.plot.residuals(ct.loglinear(0 * TABLE, errors="ignore"))
    with pytest.raises(TypeError, match="estimates and intervals"):
        ct.plot.forest(ct.loglinear(TABLE))
    with pytest.raises(ValueError, match="table"):
        ct.plot.agreement(-TABLE)
    with pytest.raises(ValueError, match="2, 2"):
        ct.plot.disagreement_bands(TABLE)
    with pytest.raises(TypeError, match="ax"):
        ct.plot.agreement(TABLE, ax=1)


def band_limits(ax):
    corners = next(found for found in ax.collections if found.get_alpha()).get_paths()[0].vertices
    return corners[:, 0].min(), corners[:, 0].max()


@pytest.mark.parametrize("inference", ["asymptotic", "small-sample"])
def test_forest_has_a_null_line_and_the_pooled_interval(inference):
    pooled = ct.empirical_bayes(ct.log_odds_ratio(TRIALS), inference=inference)
    ax = ct.plot.forest(pooled, level=0.9, null=0.25)
    np.testing.assert_allclose(band_limits(ax), pooled.confint(0.9)[0])
    assert list(ax.lines[-1].get_xdata()) == [0.25, 0.25]
    fit = ct.multilevel_tables(TRIALS, [[1, 0], [1, 1]], random=[1], inference=inference)
    np.testing.assert_allclose(band_limits(ct.plot.forest(fit)), fit.confint()[1])


def test_forest_takes_any_result_with_intervals():
    data = tour.clean_frame()
    kappas = ct.kappa(ct.tabulate(data, ["high", "odd"], by="site"))
    fits = ct.gee("level ~ dose + arm", data, groups="subject", by="site")
    means, contrast = fits[0].marginal_means("arm"), fits[0].contrast("dose, 2 * dose")
    for result, options, estimate, limits, names in [
        (kappas, {}, kappas.estimate, kappas.confint(), ["east", "north", "west"]),
        (kappas[0], {"labels": ["Kappa"]}, [kappas.estimate[0]], kappas.confint()[:1], ["Kappa"]),
        (fits[1], {"level": 0.8}, fits.coef[1], fits.confint(0.8)[1], list(fits.names)),
        (fits, {"term": "dose"}, fits.coef[:, 1], fits.confint()[:, 1], ["east", "north", "west"]),
        (contrast, {}, contrast.estimate, contrast.confint(), list(contrast.names)),
        (means, {}, means["estimate"], means[["lower", "upper"]], ["control", "treated"]),
    ]:
        ax = ct.plot.forest(result, **options)
        np.testing.assert_array_equal(ax.lines[0].get_xdata(), estimate)
        np.testing.assert_array_equal(np.array(ax.collections[0].get_segments())[..., 0], limits)
        assert [label.get_text() for label in ax.get_yticklabels()] == names
    with pytest.raises(ValueError, match="'dose'"):
        ct.plot.forest(fits, term="dosage")


def test_trajectories_on_the_links_scale_and_by_several_columns():
    data = tour.clean_frame()
    fit = ct.gee("high ~ visit + arm + site", data, groups="subject", family="binomial")
    ax = ct.plot.trajectories(fit, data.sample(frac=1, random_state=0), time="visit", by=["site", "arm"], scale="link")
    np.testing.assert_allclose(ax.lines[2].get_ydata(), fit.coef[0] + fit.coef[1] * np.arange(1, 5))
    assert {"Logit of mean high", "west, treated"} <= texts(ax)
    ax = ct.plot.trajectories(fit, data, time="visit", by=["arm", "subject"])
    assert (len(ax.lines), len({line.get_color() for line in ax.lines})) == (2 * 20, 2)


@pytest.mark.parametrize(("family", "response"), [("binomial", "high"), ("poisson", "dose"), ("gamma", "dose")])
@pytest.mark.parametrize("kind", ["pearson", "response"])
def test_residuals_by_group_from_a_reordered_frame(family, response, kind):
    data = tour.clean_frame()
    fit = ct.gee(f"{response} ~ visit", data, groups="subject", family=family, weights="weight")
    want = pd.Series(fit.residuals(kind)).groupby(data["site"]).mean()
    for options in ({"data": data.sample(frac=1, random_state=0), "by": "site"}, {"by": data["site"]}):
        ax = ct.plot.residuals(fit, kind, **options)
        np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines if line.get_marker() == "D"], want)
        assert [label.get_text() for label in ax.get_xticklabels()] == list(want.index)
