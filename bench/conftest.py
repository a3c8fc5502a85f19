"""Fixtures that record each figure beside its target. A benchmark fails on a wrong answer, never on a time."""

import json
from pathlib import Path

import pytest

from bench.measure import HAVE_R, best_time

FIGURES = []


def pytest_addoption(parser):
    parser.addoption("--figures", type=Path, help="write the figures to this JSON file, for bench/publish.py")


def pytest_collection_modifyitems(items):
    """A headline is a benchmark with a goal against a peer; test_paths.py runs those again."""
    for item in items:
        if getattr(item, "callspec", None) and item.callspec.params.get("goal"):
            item.add_marker("headline")


@pytest.fixture
def needs_r():
    if not HAVE_R:
        pytest.skip("R is not installed")


@pytest.fixture
def figure():
    """Record a ratio or a size. `kind` says of what, as in bench/README.md."""

    def record(kind, workload, value, *, at_least=None, at_most=None, unit="x", **details):
        bounds = {"at_least": at_least, "at_most": at_most}
        FIGURES.append({"kind": kind, "workload": workload, "value": float(value), "unit": unit, **bounds, **details})

    return record


@pytest.fixture
def versus(benchmark, figure):
    """Time a public call of `fits` fits against a peer's seconds per fit, and return the call's result."""

    def run(workload, call, *, fits, peer, peer_seconds, goal=None, rounds=7):
        result = benchmark.pedantic(call, rounds=rounds, warmup_rounds=1)
        seconds = benchmark.stats.stats.min / fits
        figure(
            "peer",
            workload,
            peer_seconds / seconds,
            at_least=goal,
            peer=peer,
            seconds=seconds,
            peer_seconds=peer_seconds,
        )
        return result

    return run


@pytest.fixture
def race(figure):
    """Time a public call of `fits` fits and a Python peer's of `peer_fits`, and return both answers.

    Each is warmed up once, and then they take turns, so that both meet the same noise.
    """

    def run(workload, call, peer_call, *, fits, peer, peer_fits, goal=None, rounds=5):
        answers = call(), peer_call()
        times = [(best_time(call, 1)[0] / fits, best_time(peer_call, 1)[0] / peer_fits) for _ in range(rounds)]
        ours, theirs = map(min, zip(*times, strict=True))
        figure("peer", workload, theirs / ours, at_least=goal, peer=peer, seconds=ours, peer_seconds=theirs)
        return answers

    return run


@pytest.fixture
def time_ratio(figure):
    """Record the time of `first` over that of `second`, run in turn so that both meet the same noise."""

    def run(kind, workload, first, second, *, rounds=5, **bounds):
        times = [(best_time(first, 1)[0], best_time(second, 1)[0]) for _ in range(rounds)]
        slow, fast = map(min, zip(*times, strict=True))
        figure(kind, workload, slow / fast, **bounds)

    return run


def pytest_terminal_summary(terminalreporter, config):
    for item in FIGURES:
        low, high, value = item["at_least"], item["at_most"], item["value"]
        target = f"  (at least {low:g})" if low else f"  (at most {high:g})" if high else ""
        missed = "  MISSED" if (low and value < low) or (high and value > high) else ""
        peer = f" {item['peer']}, {item['seconds'] * 1e6:,.3f} us per fit" if "peer_seconds" in item else ""
        terminalreporter.write_line(
            f"{item['kind']}: {item['workload']}: {value:,.2f}{item['unit']}{peer}{target}{missed}"
        )
    if FIGURES and config.getoption("--figures", None):
        config.getoption("--figures").write_text(json.dumps(FIGURES, indent=1))
