"""Write measured figures into docs/performance.md, and draw the README's chart.

pytest bench --figures build/figures.json && python -m bench.publish build/figures.json
"""

import datetime
import json
import re
import sys
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt

import crosstally as ct
from bench.measure import run_r

ROOT = Path(__file__).parents[1]
PYTHON_PEERS = [
    "numpy",
    "scipy",
    "pandas",
    "statsmodels",
    "pymare",
    "lme-python",
    "krippendorff",
    "stepmix",
    "flash-mm",
    "glmm",
]
R_VERSIONS = """c(paste("R", getRversion()), sapply(c("lme4", "metafor", "geepack"),
                  function(name) paste(name, packageVersion(name)), USE.NAMES = FALSE))"""
# In the README's chart, in their workloads' words.
HEADLINES = {
    "quasi-independence, 100,000 tables of 5 x 5",
    "REML pooling, 40 trials",
    "restricted IGLS, 40 trials",
    "exact likelihood, 40 trials",
    "REML, survey cells of 80 rows",
    "REML, InstEval",
    "GEE, 200 subjects x 5",
    "GEE, 18 series x 180",
    "Fleiss's kappa, 50 subjects x 5 raters",
    "2 latent classes, 500 subjects x 6 binary items, 20 starts",
}
SECTIONS = {
    "peer": "Other ratios to a peer",
    "paths": "The narrower vector paths, beside the same peers",
    "text": "Time on sorted integers over that on text labels in no order",
    "threads": "Two threads over one",
    "sparse": "Time of a sparse batch over a dense one",
    "scaling": "Ten times the size",
    "inference": "Small-sample inference over the plain fit",
    "memory": "Memory",
    "overhead": "Overhead",
}


def number(value):
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2f}"


def capital(text):
    """A function's name is set as code instead."""
    text = re.sub(r"^([a-z]+_\w+|icc)\b", r"`\1`", text)
    return text[0].upper() + text[1:]


def duration(seconds):
    factor, unit = next((f, u) for f, u in [(1, "s"), (1e3, "ms"), (1e6, "µs"), (1e9, "ns")] if seconds * f >= 1)
    return f"{number(seconds * factor)} {unit}"


def target(item):
    low, high, value = item["at_least"], item["at_most"], item["value"]
    if low is None and high is None:
        return ""
    text = f"≥ {low:,g}" if high is None else f"≤ {high:,g}"
    return text + (", **missed**" if (value < low if high is None else value > high) else "")


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def peer_table(items):
    rows = [
        [
            capital(i["workload"]),
            i["peer"],
            duration(i["peer_seconds"]),
            duration(i["seconds"]),
            f"{number(i['value'])}x",
            target(i),
        ]
        for i in items
    ]
    return table(["Workload", "Peer", "Its time per fit", "Ours", "Ratio", "Goal"], rows)


def report(figures):
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    config, packages = ct.show_config(), [f"{name} {version(name)}" for name in PYTHON_PEERS] + run_r(R_VERSIONS)
    parts = [
        f"Measured on {datetime.date.today()}: {cpu}, {config['threads']} threads, the `{config['simd']}` path, "
        f"Python {sys.version.split()[0]}; {', '.join(packages)}.\n",
        "## Beside the peers\n",
        peer_table([item for item in figures if "peer_seconds" in item]),
    ]
    for kind, title in SECTIONS.items():
        items = [item for item in figures if item["kind"] == kind and "peer_seconds" not in item]
        rows = [[capital(item["workload"]), number(item["value"]) + item["unit"], target(item)] for item in items]
        parts += [f"## {title}\n", table(["Measure", "Figure", "Goal"], rows)] if rows else []
    return "\n".join(parts)


def draw(items, path):
    items = sorted(items, key=lambda item: item["value"])
    ax = plt.subplots(figsize=(9.5, 0.8 + 0.36 * len(items)), layout="constrained")[1]
    bars = ax.barh(
        [capital(item["workload"]) for item in items], [item["value"] - 1 for item in items], 0.65, 1, color="#0072B2"
    )
    ax.bar_label(bars, [f"{number(item['value'])}x {item['peer']}" for item in items], padding=4)
    ax.set(xscale="log", xlim=(1, 150 * items[-1]["value"]), xlabel="The peer's time per fit over ours")
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=110)


def replace_figures(path, text):
    pattern = r"(?s)(<!-- figures -->\n).*?(<!-- /figures -->)"
    path.write_text(re.sub(pattern, lambda found: found[1] + text + found[2], path.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    measured = json.loads(Path(sys.argv[1]).read_text())
    replace_figures(ROOT / "docs" / "performance.md", report(measured))
    draw(
        [item for item in measured if item["workload"] in HEADLINES and "peer_seconds" in item],
        ROOT / "docs" / "images" / "speed.png",
    )
