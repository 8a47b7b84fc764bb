"""Long runs of nutpie on the full model, kept as summaries in tests/references.

``make references ARGS=TEST`` runs nutpie again for the references that the test reads. Each keeps
its own ESS. Unless the test has a sampler of its own, it is 4 chains with ``target_accept=0.97``.
"""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pymc as pm

from pymc_twostage.numerics.mixing import mixing

FOLDER = Path(__file__).with_name("references")
DRAWS = 5_000


def summary(draws):
    """Of each element of ``draws[draw, ...]``."""
    flat = np.reshape(draws, (len(draws), -1)).astype(float)
    low, median, high = np.quantile(flat, [0.1, 0.5, 0.9], axis=0)
    return {"mean": flat.mean(0), "sd": flat.std(0), "low": low, "median": median, "high": high}


def reference(name, model, draws=DRAWS):
    """Of a PyMC model."""
    options = {"tune": 1000, "chains": 4, "cores": 2, "target_accept": 0.97, "random_seed": 0}
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return recorded(
        name, lambda: pm.sample(draws, model=model, nuts_sampler="nutpie", **options, **quiet)
    )


def recorded(name, sample, least_ess=500):
    """The summary of each variable whose name does not start or end with an underscore."""
    path = FOLDER / f"{name}.json"
    if os.environ.get("RECORD"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            path.write_text(json.dumps(_summaries(sample(), least_ess)) + "\n")
    return {
        variable: {key: np.array(values) for key, values in figures.items()}
        for variable, figures in json.loads(path.read_text()).items()
    }


def _summaries(idata, least_ess):
    assert idata.sample_stats["diverging"].mean() < 0.002
    found = {}
    for name, array in idata.posterior.data_vars.items():
        if name == name.strip("_"):
            figures = summary(np.concatenate(array.values))
            figures["ess"] = mixing(array.values)[1].ravel()
            assert figures["ess"].min() > least_ess, (name, figures["ess"].min())
            found[name] = {key: [float(f"{x:.6g}") for x in xs] for key, xs in figures.items()}
            found[name]["dims"] = array.dims
    return found
