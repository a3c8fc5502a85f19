"""How many subjects would show a slowing of 4 ms a day? A power study by simulation.

The variances come from the sleep study of Belenky et al. (2003), whose subjects slowed by 10.5 ms a day.
"""

import numpy as np
import pandas as pd

import crosstally as ct

RIGHT, DRAWS, SLOPE = "~ days + (days | subject)", 2000, 4.0

sleep = ct.datasets.load("sleep")
pilot = ct.mixed_model("reaction" + RIGHT, sleep)

results = []
for copies in (1, 2, 3):  # each draw has 18 new subjects, so several side by side make a larger study
    subjects = [sleep.assign(subject=sleep["subject"] + 1000 * copy) for copy in range(copies)]
    design = pd.concat(subjects, ignore_index=True)
    drawn = pilot.simulate(DRAWS * copies, seed=copies).reshape(DRAWS, len(design))
    for days in (5, 10):
        shown = (design["days"] < days).to_numpy()
        row = {"subjects": design["subject"].nunique(), "days": days}
        for name, slope in (("size", 0), ("power", SLOPE)):
            responses = drawn + (slope - pilot.coef[1]) * design["days"].to_numpy()
            fits = ct.mixed_model(RIGHT, design[shown], responses=responses[:, shown])
            row[name] = np.mean(fits.pvalue[fits.ok, 1] < 0.05)
        results.append(row)

print(f"The share of {DRAWS:,} studies that reject a slope of 0 at 5%, if it is 0 (size) or {SLOPE} (power):")
print(pd.DataFrame(results).to_string(index=False))
