import re

import pytest

import crosstally as ct


@pytest.mark.parametrize("name", ct.datasets.names())
def test_each_data_set_is_whole_and_has_a_source(name):
    frame = ct.datasets.load(name)
    assert len(frame) > 10
    assert frame.notna().all(axis=None)
    assert re.search(r"\((19|20)\d\d\)", frame.attrs["source"])


def test_sclerosis_has_the_published_sample_sizes():
    assert ct.datasets.load("sclerosis").groupby("patients")["count"].sum().tolist() == [69, 149]


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="sclerosis"):
        ct.datasets.load("iris")
