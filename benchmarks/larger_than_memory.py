"""Fit over 4 GB of Parquet in little memory: ``python -m benchmarks.larger_than_memory``."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pymc as pm

import pymc_twostage as pts
from benchmarks.meter import Meter

GROUPS, ROWS = 270, 1_000_000
INTERCEPTS = np.random.default_rng(0).normal(5, 2, GROUPS)


def write(folder, group):
    rng = np.random.default_rng(group)
    x = rng.normal(size=ROWS)
    table = pa.table({"x": x, "y": rng.normal(INTERCEPTS[group] + 0.5 * x, 3)})
    (path := Path(folder, f"sensor={group}")).mkdir()
    pq.write_table(table, path / "rows.parquet", compression="none", use_dictionary=False)


def main():
    with pm.Model(coords={"sensor": range(GROUPS)}) as model:
        idx, x, y = pm.Data("idx", [0]), pm.Data("x", [0.0]), pm.Data("y", [0.0])
        mu, tau2 = pm.Normal("mu", 0, 100), pm.InverseGamma("tau2", 1, 1)
        theta = pm.Normal("theta", mu, tau2**0.5, dims="sensor")
        slope, sigma = pm.Normal("slope", dims="sensor"), pm.HalfNormal("sigma", 5, dims="sensor")
        pm.Normal("reading", theta[idx] + slope[idx] * x, sigma[idx], observed=y)
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor() as processes:
            list(processes.map(write, [folder] * GROUPS, range(GROUPS)))
        size = sum(path.stat().st_size for path in Path(folder).rglob("*.parquet")) / 1e9
        source = pts.ParquetGroups(folder, by="sensor", columns=["x", "y"])
        with Meter() as meter:
            idata = pts.sample(split="theta", model=model, data=source, random_seed=1)
    theta = idata.posterior["theta"]
    scores = (theta.mean(("chain", "draw")) - INTERCEPTS) / theta.std(("chain", "draw"))
    print(
        f"{size:.1f} GB, {GROUPS * ROWS:,} rows: {meter.figures['wall']:.0f} s, peak memory "
        f"{meter.figures['gb']:.2f} GB. The true intercepts lie {float(scores.std()):.2f} "
        "posterior sds from their means (root mean square; 1 is right)."
    )


if __name__ == "__main__":
    main()
