"""Tables 1 to 3 of Wei and Conlon: ``python -m benchmarks.paper [--quick]``.

The full analysis is nutpie with four chains, whose halves serve as two independent full fits.
Equation 20 is written as a panel, the form in which the full model samples fastest.
"""

import logging
import sys
from functools import partial

import pymc_twostage as pts
from benchmarks import workloads
from benchmarks.fit import full_model
from benchmarks.meter import Meter
from benchmarks.race import SAMPLE
from benchmarks.tables import markdown, number
from pymc_twostage.compat import group_of
from pymc_twostage.report.diagnostics import POOL_ESS

QUIET = {"random_seed": 1, "progressbar": False}
FULL_TUNE = 400  # nutpie's default


def equation_20(groups, share):
    return workloads.normal(groups, int(1e5 * share), panel=True)


STUDIES = {  # the model for a share of the rows, and its split variable
    **{f"Eq. 20, {n} groups": (partial(equation_20, n), "theta") for n in (20, 50, 100)},
    "Eq. 22, Wishart": (lambda share: workloads.logistic(20, int(1e4 * share), True), "beta"),
    "Eq. 24, flights": (workloads.flights, "theta"),
}


class Study:
    """Both analyses of one model, with warm compile caches."""

    def __init__(self, model, split):
        self.names, plan = [rv.name for rv in model.free_RVs], pts.split(model, split)
        pts.sample_stage2(plan, pts.sample_stage1(plan, repair=True, **QUIET), **QUIET)
        full_model(model, tune=2, draws=1, chains=1)
        with Meter() as first:
            self.pools = pts.sample_stage1(plan, repair=True, **QUIET)
        with Meter() as second:
            self.ours = pts.sample_stage2(plan, self.pools, **QUIET)
        self.full, whole = full_model(model, tune=FULL_TUNE)
        self.times = first.figures, second.figures, whole

    def efficiency(self):
        """The paper gives each group a processor, so a group is charged its share of stage 1."""
        table = pts.compare(self.ours, self.full, self.names)
        ess = (
            self.pools.summary().ess.min() * len(self.pools),
            table.ess.min(),
            table.ess_full.min(),
        )
        first, second, full = (n / time["cpu"] for n, time in zip(ess, self.times, strict=True))
        average = (first + second) / 2
        return [[*map(number, (first, second, average, full, 0.5 * average / full))]]

    def time(self):
        def row(key, title):
            first, second, full = (time[key] for time in self.times)
            times = map(number, (first, second, first + second, full))
            return [title, *times, f"{1 - (first + second) / full:.0%}"]

        return [row("cpu", "CPU"), row("wall", "elapsed")]

    def distances(self):
        """Two chains of ours, and two of the full fit, against its other two."""

        def half(fit, chains):
            groups = {name: group_of(fit, name) for name in ("posterior", POOL_ESS)}
            return groups | {"posterior": groups["posterior"].isel(chain=chains)}

        def pair(name):
            reference = half(self.full, [2, 3])
            tables = [
                pts.compare(half(f, [0, 1]), reference, [name]) for f in (self.ours, self.full)
            ]
            return [" / ".join(f"{t[norm].mean():.3f}" for t in tables) for norm in ("l1", "l2")]

        return [[f"`{name}`", *pair(name)] for name in self.names]


TABLES = {
    Study.efficiency: ["stage 1, worst group", "stage 2", "average", "full", "factor"],
    Study.time: ["time", "stage 1", "stage 2", "both", "full", "saved"],
    Study.distances: ["variable", "L1", "L2"],
}


def main(share):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = {table: [] for table in TABLES}
    for title, (build, split) in STUDIES.items():
        print(title, file=sys.stderr)
        study = Study(build(share), split)
        for table in TABLES:
            rows[table] += [["" if n else title, *row] for n, row in enumerate(table(study))]
    print(*(markdown(["study", *TABLES[table]], rows[table]) for table in TABLES), sep="\n\n")


if __name__ == "__main__":
    main(SAMPLE if "--quick" in sys.argv else 1)
