"""Mixed models beside the fastest NUTS and a point estimate: ``python -m benchmarks.peers``.

Each figure comes from a process of its own. A peer's time is that of its default run, or of as
many more draws as it needs for an ESS of 400 in the common variables. It is extrapolated (†) from a
run of a tenth of the length, so that the table takes minutes; ``--whole`` runs the peers in full.
The point estimate needs ``Rscript`` on the PATH, with lme4 and glmmTMB.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import nutpie
from threadpoolctl import threadpool_limits

import pymc_twostage as pts
from benchmarks.fit import CHAINS, CORES, ITERATIONS, numpyro_pace
from benchmarks.meter import Meter
from benchmarks.mixed_cases import CASES
from benchmarks.race import first_run
from benchmarks.tables import markdown, number
from pymc_twostage.numerics.mixing import mixing

GOOD_ESS = 400
PATIENCE = 1.5  # times what the plain run needs for that ESS; the low-rank one is then given up
COMMON = 50  # variables with fewer values count as common


def common_names(model):
    shapes = model.eval_rv_shapes()
    return [rv.name for rv in model.free_RVs if np.prod(shapes[rv.name]) < COMMON]


def ours(model, var_names=None):
    with Meter() as meter:
        idata = pts.sample(model=model, var_names=var_names, random_seed=1, progressbar=False)
    report = pts.diagnose(idata)
    common = report.parameters.index.str.split("[").str[0].isin(common_names(model))
    return meter.figures | {
        "ess": report.parameters.ess[common].min(),
        "result": sum(array.nbytes for array in idata.posterior.data_vars.values()) / 1e9,
        "method": report.method + (", warned" if report.problems else ""),
    }


def by_nutpie(model, share, patience=None, **options):
    """Seconds and gradients for a default run, or a longer one if that has too small an ESS.

    The seconds are infinite if sampling takes more than ``patience``.
    """
    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    compiling = time.perf_counter() - began
    chains = CHAINS if share == 1 else CORES
    length = round(ITERATIONS * share * CHAINS / chains)
    with Meter() as meter, threadpool_limits(1):
        sampler = nutpie.sample(
            compiled,
            tune=length,
            draws=length,
            chains=chains,
            seed=1,
            progress_bar=False,
            blocking=False,
            **options,
        )
        try:
            idata = sampler.wait(timeout=patience)
        except TimeoutError:
            sampler.cancel()
            return {"wall": np.inf}
    tuning, drawing = (int(idata[g].n_steps.sum()) for g in ("warmup_sample_stats", "sample_stats"))
    ess = min(mixing(idata.posterior[name].values)[1].min() for name in common_names(model)) / share
    # The first steps of tuning are the dearest, and a longer run has no more of them.
    longer = max(1, GOOD_ESS / ess)
    gradients = tuning + drawing * ((1 - share) + longer) / share
    seconds = meter.figures["wall"]
    wall = compiling + seconds * gradients / (tuning + drawing)
    return {"wall": wall, "gradients": gradients, "sampling": seconds * (1 + longer) / 2}


def point_estimate(table, call):
    """The seconds that R reports for the fit alone, or None without R."""
    if not shutil.which("Rscript"):
        return None
    call = call.format(x=" + ".join(table.columns.difference(list("yghko"))))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "rows.csv"), index=False)
        package = "glmmTMB" if call.startswith("glmmTMB") else "lme4"
        code = f'library({package}); d <- read.csv("rows.csv"); cat(system.time({call})[[3]])'
        done = subprocess.run(["Rscript", "-e", code], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{call} failed:\n{done.stderr}")
    return float(done.stdout.split()[-1])


def measure(name, what, share, patience=None):
    case = CASES[name]
    model, table = case.build()
    return {
        "ours": lambda: ours(model),
        "commons": lambda: ours(model, common_names(model)),
        "nutpie": lambda: by_nutpie(model, share),
        "low rank": lambda: by_nutpie(model, share, patience, adaptation="low_rank"),
        "NumPyro": lambda: numpyro_pace(model),
        "R": lambda: point_estimate(table, case.r_call),
    }[what]()


def row(name, share, peers):
    case = CASES[name]
    share = 1 if case.is_small else share

    def run(what, *more):
        return first_run(__spec__.name, "--one", name, what, share, *more)

    own = run("ours")
    point = run("R") if case.r_call else None
    best, commons = "", ""
    if case.raced and peers:
        found = {"nutpie": run("nutpie")}
        patience = PATIENCE * found["nutpie"]["sampling"]
        found["low rank"] = run("low rank", patience)
        times = {what: figures["wall"] for what, figures in found.items()}
        if find_spec("numpyro") and not case.is_small:  # its figure leaves out compiling
            times["NumPyro"] = run("NumPyro")["gradient"] * found["nutpie"]["gradients"]
        print(times, file=sys.stderr)
        what = min(times, key=times.get)
        mark = "†" if share < 1 or what == "NumPyro" else ""
        best = f"{number(times[what])}{mark} ({what}), {number(times[what] / own['wall'])}x"
    if not case.raced:
        lean = run("commons")
        commons = f"{number(lean['wall'])} s, {lean['gb']:.2f} GB"
    return [
        case.title,
        own["method"],
        number(own["wall"]),
        best,
        "" if point is None else number(point),
        number(own["ess"]),
        f"{own['gb']:.2f} ({own['result']:.2f})",
        commons,
    ]


HEADER = [
    *("workload", "method", "ours, s", "fastest peer, s", "point estimate, s", "smallest ESS"),
    *("peak GB (result)", "common variables only"),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--whole", action="store_true", help="run the peers in full")
    parser.add_argument("--no-peers", action="store_true", help="time only ours and R")
    parser.add_argument("--one", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        name, what, *numbers = options.one
        print(json.dumps(measure(name, what, *map(float, numbers))))
        return
    share = 1 if options.whole else 0.1
    rows = []
    for name in options.names or CASES:
        rows.append(row(name, share, not options.no_peers))
        print(*rows[-1], sep=" | ", file=sys.stderr)
    print(markdown(HEADER, rows))


if __name__ == "__main__":
    main()
