"""`repeated_anova` with several factors, and `effect_frame`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import crosstally as ct
from tests.helpers import assert_well_behaved, frozen

CAR = frozen(__file__, "factorial")
WHO, PHASE, HOUR = np.indices((24, 3, 4)).reshape(3, -1)
LONG = pd.DataFrame({"id": WHO, "phase": PHASE, "hour": HOUR, "y": np.ravel(CAR["y"])})
LONG = LONG.assign(arm=np.array(CAR["arm"])[WHO], sex=np.array(CAR["sex"])[WHO])


def analyse(data=LONG, between=("arm", "sex"), within=("phase", "hour"), **options):
    return ct.repeated_anova(data, value="y", subject="id", between=between, within=within, **options)


def test_against_car():
    fit = analyse(LONG.sample(frac=1, random_state=0))
    effects, lines = (frame.set_index("effect") for frame in (fit.effect_frame(), fit.to_frame()))
    assert effects.index.tolist() == CAR["effects"]
    assert_allclose(lines[["ss", "df1", "error_ss", "df2", "statistic", "pvalue"]], CAR["lines"], 1e-9)
    corrections = np.array(CAR["corrections"])
    assert_allclose(effects.loc[CAR["corrected"], ["epsilon_gg", "pvalue_gg"]], corrections[:, :2], 1e-9)
    assert_allclose(lines.loc[CAR["corrected"], "pvalue_hf"], corrections[:, 3], 1e-9)
    assert_allclose(effects.eta2_partial, lines.ss / (lines.ss + lines.error_ss))
    assert effects.drop(CAR["corrected"])[["epsilon_gg", "pvalue_gg"]].isna().all(axis=None)
    assert fit.between is fit.within is fit.interaction is fit.epsilon_gg is fit.mauchly is None
    assert_well_behaved(fit)
    with pytest.raises(ValueError, match="one factor within"):
        fit.manova("within")


def test_a_factor_with_one_level_leaves_the_analysis_of_single_factors():
    data = LONG.query("hour == 0 and sex == 'f'")
    single, several = analyse(data, ["arm"], ["phase"]), analyse(data).effect_frame().set_index("effect")
    want = single.effect_frame().set_index("effect")
    assert want.index.tolist() == ["arm", "phase", "arm:phase"] and want.ss["phase"] == single.within.ss
    assert_frame_equal(several.loc[want.index], want, rtol=1e-10)
    assert (several.drop(want.index)[["df1", "statistic", "pvalue", "eta2_partial"]] == [0, 0, 1, 0]).all(axis=None)


def test_a_batch_equals_its_fits_and_each_crosses_its_own_levels():
    parts = {"all": LONG, "fewer": LONG.query("arm != 'a' and hour != 1"), "gappy": LONG.drop([3, 100])}
    fits = analyse(pl.from_pandas(pd.concat(parts, names=["site"]).reset_index("site")), by="site")
    for site, part in parts.items():
        assert_frame_equal(fits.loc[site].effect_frame(), analyse(part).effect_frame(), check_exact=True)
    assert fits.n_incomplete.tolist() == [0, 0, 2] and list(fits.effect_frame())[:2] == ["site", "effect"]
    assert_well_behaved(fits)
    assert analyse(LONG.head(0).assign(site=0), by="site").effect_frame().empty


def test_a_wide_frame_takes_a_list_of_columns():
    wide = pd.DataFrame(CAR["y"]).iloc[:, :4].add_prefix("hour").assign(arm=CAR["arm"], sex=CAR["sex"])
    want = analyse(LONG.query("phase == 0").rename(columns={"hour": "within"}), within="within")
    assert_frame_equal(ct.repeated_anova(wide, ["arm", "sex"]).effect_frame(), want.effect_frame())


@pytest.mark.parametrize(("shift", "unit"), [(1e7, 1), (0, 1e-200), (0, 1e200)])
def test_origin_and_unit_do_not_matter(shift, unit):
    moved = analyse(LONG.assign(y=(LONG.y + shift) * unit))
    assert_frame_equal(*(fit.effect_frame().drop(columns="ss") for fit in (moved, analyse())), rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (LONG.query("arm != 'a' or sex != 'f'"), "SINGULAR.*arm and sex has no subject"),
        (LONG.query("phase != 0 or hour != 2"), "SINGULAR.*phase and hour has no rows"),
        (LONG.query("id in (0, 3, 8, 12, 14, 20)"), "TOO_FEW.*a group of its own"),
        (LONG.assign(y=0.1 * LONG.hour + 0.7), "UNDEFINED"),
    ],
)
def test_a_failure_names_its_cause(data, message):
    with pytest.warns(ct.FitWarning, match=message):
        assert analyse(data).effect_frame().drop(columns="effect").isna().all(axis=None)


def test_refusals():
    with pytest.raises(ValueError, match="'hour' comes twice"):
        analyse(between=["arm", "hour"])
    with pytest.raises(ValueError, match="at least one column"):
        analyse(within=[])
    with pytest.raises(ValueError, match="subject 0 is in two groups"):
        analyse(between=["arm", "phase"], within=["hour"])
    with pytest.raises(ValueError, match="infinite"):
        analyse(LONG.assign(y=LONG.y.mask(LONG.index == 5, np.inf)))


@settings(max_examples=30)
@given(st.lists(st.integers(0, 23), min_size=1, max_size=16, unique=True))
def test_the_status_follows_from_the_cells(subjects):
    data = LONG[LONG.id.isin(subjects)]
    n_cells = len(data[["arm", "sex"]].drop_duplicates())
    want = "OK" if n_cells == data.arm.nunique() * data.sex.nunique() else "SINGULAR"
    assert analyse(data, errors="ignore").status.name == ("TOO_FEW" if len(subjects) == n_cells else want)
