"""Running the examples of the manual.

``python -m tests.pages [PAGE ...]`` writes what each Python block prints into a text block after it.
"""

import contextlib
import io
import math
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"(^```python\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(p.read_text("utf-8"))]

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")
# What may differ with the vector path, or with the version of pandas.
_UNSTEADY = re.compile(r"^ *iterations .*$|dtype: \w+|dtype='\w+'", re.MULTILINE)


def run(page):
    """For each block, what it prints and what the page shows."""
    plt.switch_backend("agg")
    scope, found = {}, []
    display = pd.option_context("display.width", 120, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), display:
        for _, code, shown in EXAMPLE.findall(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), scope)
            lines = [] if "show_config" in code else printed.getvalue().splitlines()
            found.append(("".join(line.rstrip() + "\n" for line in lines), shown))
    return found


def says_the_same(first, second):
    """The same words, and the same numbers but for their last digits."""
    first, second = (_NUMBER.split(_UNSTEADY.sub("", text)) for text in (first, second))
    words = [["".join(word.split()) for word in parts[::2]] for parts in (first, second)]
    numbers = zip(first[1::2], second[1::2], strict=False)
    return words[0] == words[1] and all(_is_close(*pair) for pair in numbers)


def _is_close(first, second):
    """Rounding may tip the last decimal."""
    decimals = max(len(text.partition(".")[2]) for text in (first, second))
    last_place = 1.01 * 10.0**-decimals if decimals and "e" not in first + second else 0
    return math.isclose(float(first), float(second), rel_tol=1e-3, abs_tol=max(last_place, 1e-6))


def rewrite(page):
    outputs = iter(run(page))

    def with_output(example):
        printed, shown = next(outputs)
        return example[1] + (
            f"\n```text\n{shown if says_the_same(printed, shown) else printed}```\n" if printed else ""
        )

    page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")
    plt.close("all")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or PAGES):
        rewrite(path.resolve())
