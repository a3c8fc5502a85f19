"""From a Parquet data set of simulated price quotes, with text labels, to Parquet results, on a local Dask cluster."""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import crosstally as ct
from crosstally.dask import map_groups


def write_quotes(folder, n_files=4, rows=20_000, cells=500):
    """Each file holds some quotes of every cell. Item, outlet and residual variances are 0.01, 0.02 and 0.04."""
    rng = np.random.default_rng(0)
    items, outlets = rng.normal(0, 0.01**0.5, (cells, 12)), rng.normal(0, 0.02**0.5, (cells, 25))
    folder.mkdir()
    for number in range(n_files):
        cell, item, outlet = (rng.integers(0, count, rows) for count in (cells, 12, 25))
        change = items[cell, item] + outlets[cell, outlet] + rng.normal(0, 0.2, rows)
        labels = {"cell": cell, "item": item, "outlet": 25 * cell + outlet}
        quotes = pd.DataFrame({name: f"{name}-" + pd.Series(codes).astype(str) for name, codes in labels.items()})
        quotes.assign(change=change).to_parquet(folder / f"part-{number}.parquet")


def main():
    with tempfile.TemporaryDirectory() as name:
        source, target = Path(name, "quotes"), Path(name, "components")
        write_quotes(source)
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, Client(cluster):
            formula = "change ~ 1 + (1 | item) + (1 | outlet)"
            quotes = dd.read_parquet(source, dtype_backend="pyarrow")
            fits = map_groups(ct.variance_components, quotes, formula, by="cell")
            fits.to_parquet(target, write_index=False)
        results = pd.read_parquet(target)
    print(results.drop_duplicates("cell")["status"].value_counts().loc[lambda counts: counts > 0], end="\n\n")
    print(results[results["ok"]].groupby("component", observed=True)["variance"].mean())


if __name__ == "__main__":
    main()
