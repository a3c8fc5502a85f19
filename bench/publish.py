"""Write the headline figures into docs/performance.md, and draw the README's chart.

pytest bench --figures build/figures.json && python -m bench.publish build/figures.json

Figures may come in several files. Each ratio is from one run.
"""

import datetime
import json
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import crosstally as ct

ROOT = Path(__file__).parents[1]
#: A plain name for each headline, and the workload as its benchmark records it.
HEADLINES = {
    "Mixed model with random slopes": "REML with Satterthwaite's df, growth curves of 18 subjects",
    "Mixed model for each gene": "REML, genes of 60,000 cells from 25 donors, by a formula",
    "Mixed model, binary response": "Laplace, binary, 20 groups of 10",
    "Mixed model, counts, crossed factors": "Laplace, Poisson, 400 rows of 40 x 10 crossed levels",
    "One large crossed mixed model": "REML, InstEval",
    "Variance components": "REML, survey cells of 80 rows",
    "Meta-analysis": "REML pooling, 40 trials",
    "Logistic GEE": "GEE, 200 subjects x 5",
    "Log-linear model": "quasi-independence, 100,000 tables of 5 x 5",
    "Agreement of many raters": "Fleiss's kappa, 50 subjects x 5 raters",
    "Latent classes": "2 latent classes, 500 subjects x 6 binary items, 20 starts",
    "Survey weights": "raking 80 replicates of 100,000 rows on 5 variables",
    "Counting text labels": "tabulate, 10 million pairs of text labels by task",
}


def number(value):
    """With two digits, since a run's noise is in the second."""
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else f"{value:.1f}"


def duration(seconds):
    factor, unit = next((f, u) for f, u in [(1, "s"), (1e3, "ms"), (1e6, "µs"), (1e9, "ns")] if seconds * f >= 1)
    return f"{number(seconds * factor)} {unit}"


def races(figures):
    """By plain name, a workload's figures against each peer, the fastest first."""
    found = {}
    for name, workload in HEADLINES.items():
        items = [item for item in figures if item["workload"] in (workload, f"{workload} (R)") and "peer" in item]
        if not items:
            sys.exit(f"no figure for {workload!r}: is its peer installed?")
        found[name] = sorted(items, key=lambda item: item["peer_seconds"])
    return found


def lead(item):
    return f"{number(item['value'])}x {item['peer']}"


def report(found):
    cpu, config = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1], ct.show_config()
    rows = [["Model", "Workload", "Our time per fit", "Against the fastest peer", "Against others"], ["---"] * 5]
    for name, (first, *others) in found.items():
        rows.append([name, first["workload"], duration(first["seconds"]), lead(first), ", ".join(map(lead, others))])
    heading = f"Measured on {datetime.date.today()}: {cpu}, {config['threads']} threads, the `{config['simd']}` path."
    return heading + "\n\n" + "".join("| " + " | ".join(row) + " |\n" for row in rows)


def draw(found, path):
    names = sorted(found, key=lambda name: found[name][0]["value"])
    items = [found[name][0] for name in names]
    ax = plt.subplots(figsize=(8.5, 0.8 + 0.33 * len(items)), layout="constrained")[1]
    bars = ax.barh(names, [item["value"] - 1 for item in items], 0.65, 1, color="#0072B2")
    ax.bar_label(bars, list(map(lead, items)), padding=4)
    ax.set(xscale="log", xlim=(1, 5 * items[-1]["value"]), xlabel="Times as fast as the fastest peer")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=110)


def replace_figures(path, text):
    pattern = r"(?s)(<!-- figures -->\n).*?(<!-- /figures -->)"
    path.write_text(re.sub(pattern, lambda found: found[1] + text + found[2], path.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    measured = races([item for file in sys.argv[1:] for item in json.loads(Path(file).read_text())])
    replace_figures(ROOT / "docs" / "performance.md", report(measured))
    draw(measured, ROOT / "docs" / "images" / "speed.png")
