"""Fill the caches with what each sampler compiles once for an installation.

The manual has no figure of any of these models.
"""

import numpy as np
import nutpie
import pymc as pm

import pymc_twostage as pts
from benchmarks import everyday, workloads
from benchmarks.crossed import effect
from benchmarks.mixed_cases import FEW, simulated


def two_likelihoods():
    rows = np.arange(400)
    with pm.Model() as model:
        eta = pm.Normal("mu") + effect("a", rows % 50) + effect("b", rows % 37)
        eta += effect("a_slope", rows % 50) * np.cos(rows)
        pm.Bernoulli("yes", logit_p=eta, observed=rows % 3 > 0)
        pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=np.sin(rows))
    return model


def main():
    slopes = simulated(100, FEW, slopes=True)[0]
    fits = [(slopes, method) for method in ("linear", "rows", "full", "pools")]
    fits += [(simulated(1000, FEW, family)[0], "rows") for family in ("binomial", "poisson")]
    fits += [(two_likelihoods(), "rows"), (workloads.normal(50, 100), "pools")]
    fits += [(everyday.school_scores(binary=True), "pools")]
    for model, method in fits:
        pts.sample(model=model, method=method, random_seed=1, progressbar=False)
    nutpie.sample(nutpie.compile_pymc_model(slopes), tune=100, draws=10, progress_bar=False)
    print(len(fits))


if __name__ == "__main__":
    main()
