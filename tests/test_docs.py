"""Every example in the README, the manual, the docstrings and examples/ runs."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import crosstally as ct
from tests.pages import PAGES, ROOT, run, says_the_same

MODULES = [found.name for found in pkgutil.walk_packages(ct.__path__, "crosstally.") if "_kernels" not in found.name]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    outputs = run(page)
    assert any(printed for printed, _ in outputs) or plt.get_fignums()
    plt.close("all")
    for printed, shown in outputs:
        assert not shown or says_the_same(printed, shown), f"printed:\n{printed}\nshown:\n{shown}"


def test_outputs_are_compared_by_words_and_numbers():
    assert says_the_same("a  [0.25 1e-17]\n  iterations 4", "a [0.26 -3e-16]\n  iterations 5")
    for other in ("b 0.25 7", "a 0.27 7", "a 0.25 8", "a 0.25", "a -0.25 7"):
        assert not says_the_same("a 0.25 7", other)


def test_docstrings():
    scope = {"ct": ct, "np": np, "pd": pd}
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    outcomes = [doctest.testmod(importlib.import_module(name), extraglobs=scope, optionflags=flags) for name in MODULES]
    # A class gives the module that it is pickled under, so a search of its own module passes it by.
    runner, finder = doctest.DocTestRunner(optionflags=flags), doctest.DocTestFinder()
    for cls in (value for name in ct.__all__ if isinstance(value := getattr(ct, name), type)):
        outcomes += map(runner.run, finder.find(cls, module=False, globs=scope))
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) > len(ct.__all__)


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r":: (?:crosstally\.)?(\w+)", (ROOT / "docs" / "reference.rst").read_text("utf-8")))
    assert set(ct.__all__) <= listed


def test_the_manual_credits_every_data_set():
    page = (ROOT / "docs" / "datasets.md").read_text("utf-8")
    for name in ct.datasets.names():
        attrs = ct.datasets.load(name).attrs
        assert f"| `{name}` | {attrs['description']} | {attrs['source']} |" in page


@pytest.mark.subprocess
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
