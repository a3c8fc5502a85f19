"""Results that a release stored open, whole, in every later one.

Each file in stored/ holds one result of every kind, and is never rewritten. A release that changes the
format adds its own with ``python -m tests.test_stored``, run with the oldest dependencies declared.
"""

import dataclasses
import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

import crosstally as ct
from crosstally._core.records import FORMAT, Record
from tests import tour

STORED = Path(__file__).parent / "stored"
#: Fields that need data which a result of format 1 did not keep. They open as NaN.
NOT_IN_FORMAT_1 = {
    "agreement_indices": (".conditional_kappa_se",),
    "repeated_agreement": (".kappa", ".equal_kappa."),
}


def small_results():
    found = {name: function(array[:2]) for name, (function, array) in tour.array_calls().items()}
    found |= {f"{name} by": call(data=tour.clean_frame(), by="site") for name, call in tour.frame_calls().items()}
    found["parameters"] = found["loglinear three-way"].parameters()[(0,)]
    return found | {"manova": found["repeated_anova"].manova("within")}


def assert_whole(record):
    assert set(vars(record)) >= {field.name for field in dataclasses.fields(record)}, type(record)
    for value in vars(record).values():
        if isinstance(value, Record):
            assert_whole(value)


@pytest.mark.parametrize("file", sorted(STORED.glob("format-*")), ids=lambda file: file.name)
def test_stored_results_open_and_work(file):
    stored = pickle.loads(lzma.decompress(file.read_bytes()))
    fresh = small_results()
    for name, result in stored.items():
        assert type(result) is type(fresh[name])
        assert_whole(result)
        numbers = tour.numbers(result)
        unknown = NOT_IN_FORMAT_1.get(name, ()) if file.name.startswith("format-1.") else ()
        for path in [path for path in numbers if path.startswith(unknown)]:
            array = numbers.pop(path)
            assert array.shape == tour.numbers(fresh[name])[path].shape
            assert array.dtype.kind != "f" or np.isnan(array).all()
        tour.assert_close(tour.numbers(fresh[name]), numbers)
        assert set(result.to_frame()) == set(fresh[name].to_frame())
        assert repr(result[0])
    for use in (
        lambda found: found["gee by"].predict(tour.clean_frame()),
        lambda found: found["gee"].residuals(),
        lambda found: found["agreement_model"].chance,
        lambda found: found["loglinear"].residuals("adjusted"),
        lambda found: found["empirical_bayes"].posterior_mean,
        lambda found: found["variance_components by"][0].effects("visit").to_numpy(),
        lambda found: ct.residual_autocorrelation(found["working_likelihood by"]).estimate,
    ):
        tour.assert_close({"": use(stored)}, {"": use(fresh)})


def names_in_pickle(value):
    names = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(value))).load()
    return names


def test_pickles_name_no_private_module():
    others = ct.Status.OK, ct.FitWarning(), ct.FitError(), ct.DataWarning()
    names = names_in_pickle([small_results(), others])
    assert {("crosstally", name) for name in ("KappaResult", "Tables", "Status", "FitError")} <= names
    ours = {module for module, name in names if module.startswith("crosstally")}
    assert ours == {"crosstally", "crosstally.stored"}


if __name__ == "__main__":
    with (STORED / f"format-{FORMAT}.pickle.xz").open("xb") as file:
        file.write(lzma.compress(pickle.dumps(small_results())))
