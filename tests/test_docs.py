"""Every example in the README, the manual, the docstrings and examples/ runs."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import crosstally as ct

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text("utf-8"))]
MODULES = [found.name for found in pkgutil.walk_packages(ct.__path__, "crosstally.") if "_kernels" not in found.name]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    scope = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), scope)
    assert capsys.readouterr().out or plt.get_fignums()
    plt.close("all")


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


@pytest.mark.subprocess
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path):
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout
