"""irrCAC's answers on simulated ratings. Run it as a module, from the project's root."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np

from bench.crosscheck.multirater import METHODS, irrcac, random_problem

problems = [random_problem(np.random.default_rng([1, number])) for number in range(12)]
wide = np.random.default_rng(0).integers(0, 19, (30, 1)) + np.random.default_rng(1).integers(0, 3, (30, 3))
problems += [(wide.astype(float), None, weights) for weights in (None, "linear")]
cases = [
    {
        "ratings": np.where(np.isnan(ratings), None, ratings).tolist(),
        "levels": levels,
        "weights": weights,
        "answers": {chance: irrcac(ratings, levels, weights, chance) for chance in METHODS},
    }
    for ratings, levels, weights in problems
]
Path(__file__).with_name("multirater.json").write_text(json.dumps({"irrCAC": version("irrCAC"), "cases": cases}))
