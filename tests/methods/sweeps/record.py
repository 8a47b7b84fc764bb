"""Record full NUTS on the zoo: ``python -m tests.methods.sweeps.record [model ...]``."""

import json
import sys
from pathlib import Path

import numpy as np

import pymc_twostage as pts
from pymc_twostage.numerics.mixing import mixing
from tests.methods.sweeps.zoo import ZOO, built

PATH = Path(__file__).with_name("references.json")
COMPARED = 3  # scalars of each variable


def summary(idata, model):
    """By free variable, the mean and the variance, each with its Monte Carlo standard error."""
    found = {}
    for rv in model.free_RVs:
        draws = idata.posterior[rv.name].values
        draws = draws.reshape(*draws.shape[:2], -1)[..., :COMPARED]
        mean = draws.mean(axis=(0, 1))
        squares = (draws - mean) ** 2
        found[rv.name] = {
            name: (values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / np.sqrt(mixing(values)[1]))
            for name, values in {"mean": draws, "variance": squares}.items()
        }
    return found


def main(*names):
    references = json.loads(PATH.read_text()) if PATH.exists() else {}
    for name in names or ZOO:
        model = built(name)
        options = {"target_accept": 0.95, "random_seed": 0, "progressbar": False}
        idata = pts.sample(15_000, tune=700, model=model, method="full", **options)
        references[name] = {
            var: {
                key: [[float(f"{x:.5g}") for x in row] for row in pair] for key, pair in own.items()
            }
            for var, own in summary(idata, model).items()
        }
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in references.items()]
        PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
