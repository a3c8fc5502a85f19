"""Fits by formula as format 1 stored them, with their predictions. Run from this folder with crosstally 0.1.0.

Use the oldest dependencies declared, whose pickles all later ones open.
"""

import lzma
import pickle
from pathlib import Path

import numpy as np

import crosstally as ct

FORMULAS = [
    "y ~ x + flag",
    "y ~ 0 + flag + g",
    "np.exp(y) ~ g * np.log(x) + 2:z",
    "y ~ C(`dose mg`) + `dose mg`:x",
    "y ~ C(g, contr.sum) * center(x) + C(flag) + I(z ** 2) + z.abs()",
    "y ~ C(g, Treatment('b')) + scale(`dose mg`) + poly(x, degree=2)",
    "y ~ g:bs(x, df=4) + Q('dose mg')",
    "y ~ bs(x, df=4, include_intercept=True) + cr(z, df=3, constraints='center')",
    "y ~ I(g == 'a') + I(flag & (x > 1.5)) + I(~flag) + exp10(z / 3)",
    "y ~ C(np.where(x > 1.5, 'high', 'low')) + C(g.map({'a': 'u', 'b': 'u', 'c': 'v'})) + lag(z)",
    "y ~ C(g, levels=['c', 'a', 'b']) + I(center(x) * center(z)) + hashed(`dose mg`, 2):z",
]

rng = np.random.default_rng(0)  # simulated
data = {"y": rng.normal(size=60), "x": rng.uniform(1, 2, 60), "z": rng.normal(size=60), "who": np.arange(60) // 3}
data |= {"dose mg": rng.integers(1, 4, 60), "g": rng.choice(list("cab"), 60), "flag": rng.random(60) < 0.5}
data = {name: column.tolist() for name, column in data.items()}
new = {name: column[10:20] for name, column in data.items()}
fits = {formula: ct.gee(formula, data, groups="who", errors="raise") for formula in FORMULAS}
stored = data, new, {formula: (fit, fit.predict(new).tolist()) for formula, fit in fits.items()}
Path("released_formulas.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
