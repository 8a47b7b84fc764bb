"""Tables 1 to 3 of Wei and Conlon: ``python -m benchmarks.paper``.

The full analysis is nutpie with four chains, whose halves serve as two independent full fits.
Equation 20 is written as a panel, the form in which the full model samples fastest.
"""

import logging
import sys

import numpy as np
import pymc as pm

import pymc_twostage as pts
from benchmarks import workloads
from benchmarks.fit import CORES, Meter
from benchmarks.speed import markdown
from pymc_twostage.compat import group_of
from pymc_twostage.report.diagnostics import POOL_ESS

QUIET = {"random_seed": 1, "progressbar": False}
STUDIES = {  # the model, its split variable, and the draws per chain of every analysis
    "Eq. 20, 20 groups": (lambda: workloads.normal(20, 100_000, True), "theta", 1000),
    "Eq. 20, 50 groups": (lambda: workloads.normal(50, 100_000, True), "theta", 1000),
    "Eq. 20, 100 groups": (lambda: workloads.normal(100, 100_000, True), "theta", 1000),
    "Eq. 22, Wishart": (lambda: workloads.logistic(20, 10_000, True), "beta", 1000),
    "Eq. 24, flights": (lambda: workloads.flights(1), "theta", 2000),
}


def study(model, split, draws):
    names = [rv.name for rv in model.free_RVs]
    plan = pts.split(model, split)
    pts.sample_stage1(plan, 100, **QUIET)  # fills the cache
    with Meter() as first:
        pools = pts.sample_stage1(plan, draws, **QUIET)
    with Meter() as second:
        ours = pts.sample_stage2(plan, pools, draws, **QUIET)
    with Meter() as whole:
        full = pm.sample(
            draws, tune=300, chains=4, cores=CORES, nuts_sampler="nutpie", model=model,
            compute_convergence_checks=False, **QUIET,
        )  # fmt: skip
    table = pts.compare(ours, full, names)

    # The paper gives each group a processor, so a group's efficiency counts its own time only.
    efficiency = [
        pools.summary().ess.min() * len(pools) / first.figures["cpu"],
        table.ess.min() / second.figures["cpu"],
        table.ess_full.min() / whole.figures["cpu"],
    ]
    factor = 0.5 * np.mean(efficiency[:2]) / efficiency[2]
    times = [f"{m.figures['cpu']:.1f} / {m.figures['wall']:.1f}" for m in (first, second, whole)]
    saved = 1 - (first.figures["wall"] + second.figures["wall"]) / whole.figures["wall"]

    def half(fit, chains):
        groups = {name: group_of(fit, name) for name in ("posterior", POOL_ESS)}
        return groups | {"posterior": groups["posterior"].isel(chain=chains)}

    versus = [pts.compare(half(a, [0, 1]), half(full, [2, 3]), names) for a in (ours, full)]
    distances = [" / ".join(f"{t[norm].mean():.3f}" for t in versus) for norm in ("l1", "l2")]
    longer = pts.sample(3 * draws, split=split, model=model, **QUIET).posterior
    gap = max(
        float(
            (
                abs(longer[n].median(("chain", "draw")) - d.median(("chain", "draw")))
                / d.std(("chain", "draw"))
            ).max()
        )
        for n in names
        for d in [full.posterior[n]]
    )
    return (
        [*(f"{e:,.1f}" for e in efficiency), f"{factor:,.0f}"],
        [*times, f"{saved:.0%}"],
        [*distances, f"{gap:.2f}"],
    )


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    tables = [
        [["study", "stage 1, worst group", "stage 2", "full", "factor (equation 19)"]],
        [["study", "stage 1", "stage 2", "full", "wall time saved"]],
        [["study", "L1", "L2", "largest gap in medians, sd"]],
    ]
    for title, (build, split, draws) in STUDIES.items():
        for table, row in zip(tables, study(build(), split, draws), strict=True):
            table.append([title, *row])
            print(table[-1], file=sys.stderr)
    print("\n\n".join(map(markdown, tables)))


if __name__ == "__main__":
    main()
