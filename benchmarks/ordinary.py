"""First fits of ordinary models beside whole nutpie runs: ``python -m benchmarks.ordinary``.

Each figure comes from a process of its own, with caches that have seen only other models. nutpie
runs its default 4 chains on all cores. Where its least common ESS is under 400, its sampling time
is stretched to match, at most threefold. A † marks a run of a share of the length, scaled up.
"""

import argparse
import json
import sys
import time
from functools import partial
from statistics import geometric_mean

import numpy as np
import nutpie
from threadpoolctl import threadpool_limits

import pymc_twostage as pts
from benchmarks import formulas, midsize
from benchmarks.fit import CHAINS, CORES
from benchmarks.meter import Meter
from benchmarks.peers import GOOD_ESS, common_names
from benchmarks.race import first_run
from benchmarks.tables import markdown, number
from pymc_twostage.numerics.mixing import mixing

TUNE, DRAWS, MOST_STRETCH = 400, 1000, 3  # the first two are nutpie's defaults
SUITES = {
    "formulas": {name: partial(formulas.model, name) for name in formulas.MODELS},
    "mid-size": {build.__name__: build for build in midsize.MODELS},
    "further": {name: partial(formulas.model, name) for name in formulas.FURTHER}
    | {build.__name__: build for build in midsize.FURTHER},
    "large": {"large_linear": midsize.large_linear},
}
MODELS = {name: build for suite in SUITES.values() for name, build in suite.items()}
# With --quick, nutpie makes only this share of its draws for the models that take it minutes.
SHARES = dict.fromkeys(("doctor_visits", "pharmacy_visits", "home_sales", "home_runs"), 0.1)
SHARES |= {"large_linear": 0.02}


def built(name):
    """The model for ``pts.sample``, and the PyMC model within it."""
    model = MODELS[name]()
    if not hasattr(model, "formula"):
        return model, model
    model.build()
    return model, model.backend.model


def moments(posterior, model):
    """The mean, its squared error and the ESS of each common value, and the largest R-hat."""
    names = sorted(name for name in common_names(model) if name in posterior)
    draws = [posterior[name].values for name in names if not name.endswith("_offset")]
    flat = np.concatenate([own.reshape(*own.shape[:2], -1) for own in draws], axis=2)
    r_hat, ess = mixing(flat)
    figures = {"mean": flat.mean((0, 1)), "error": flat.var((0, 1)) / ess, "ess": ess}
    return {key: values.tolist() for key, values in figures.items()} | {"r_hat": r_hat.max()}


def ours(name, seed):
    model, inner = built(name)
    with Meter() as meter:
        idata = pts.sample(model=model, random_seed=int(seed), progressbar=False)
    report, posterior = pts.diagnose(idata), idata.posterior
    client = pts.clients.recognise.client_for(model)
    for intercept, centring in getattr(client, "moved", {}).items():  # as nutpie has it
        slopes = [posterior[term].values for term in centring.terms]
        slopes = [
            own if own.ndim > posterior[intercept].ndim else own[:, :, None] for own in slopes
        ]
        posterior[intercept] += np.einsum(
            "k,cdk...->cd...", centring.means, np.concatenate(slopes, 2)
        )
    least = report.parameters.ess[report._common].min()
    record = {"method": report.method, "handovers": len(report.abandoned), "least": least}
    return meter.figures | moments(posterior, inner) | record | {"warned": bool(report.problems)}


def by_nutpie(name, share):
    _, model = built(name)
    began, share = time.perf_counter(), float(share)
    compiled = nutpie.compile_pymc_model(model, var_names=[rv.name for rv in model.free_RVs])
    compiling = time.perf_counter() - began
    chains = CHAINS if share == 1 else CORES
    draws = round(DRAWS * share * CHAINS / chains)
    options = {"tune": min(TUNE, max(draws, 100)), "draws": draws, "chains": chains, "cores": CORES}
    with Meter() as meter, threadpool_limits(1):
        idata = nutpie.sample(compiled, seed=1, progress_bar=False, **options)
    tuning, drawing = (idata[g].n_steps.values for g in ("warmup_sample_stats", "sample_stats"))
    # The first steps of tuning are the dearest, and the rest cost what draws do.
    whole = CHAINS * (tuning.sum() / chains + drawing.mean() * (TUNE + DRAWS - tuning.shape[1]))
    sampling = meter.figures["wall"] * whole / (tuning.sum() + drawing.sum())
    figures = moments(idata.posterior, model)
    least = min(figures["ess"]) / share
    stretch = np.clip(GOOD_ESS / least, 1, MOST_STRETCH)
    times = {"wall": compiling + sampling, "stretched": compiling + sampling * stretch}
    return figures | times | {"least": least, "diverging": int(idata.sample_stats.diverging.sum())}


def row(name, own, peer, share):
    gap = abs(np.subtract(own["mean"], peer["mean"])) / np.sqrt(np.add(own["error"], peer["error"]))
    notes = ["warned"] * own["warned"] + ["handed over"] * own["handovers"]
    return [
        name.replace("_", " "),
        ", ".join([own["method"], *notes]),
        number(own["wall"]),
        number(own["least"]),
        f"{own['gb']:.2f}",
        number(peer["wall"]) + "†" * (share < 1),
        number(peer["least"]),
        *(number(peer[key] / own["wall"]) for key in ("wall", "stretched")),
        f"{gap.max():.1f}",
    ]


HEADER = [
    *("model", "method", "ours, s", "ESS", "GB", "nutpie, s", "its ESS", "speed-up"),
    *("at equal ESS", "gap, MCSE"),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"models, or some of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="shorten nutpie's longest runs")
    parser.add_argument("--one", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        what, *arguments = options.one
        print(json.dumps({"ours": ours, "nutpie": by_nutpie}[what](*arguments)))
        return
    for title, suite in SUITES.items():
        rows, ratios = [], []
        for name in [n for n in suite if not options.names or {n, title} & set(options.names)]:
            share = SHARES.get(name, 1) if options.quick else 1
            own = first_run(__spec__.name, "--one", "ours", name, 1)
            peer = first_run(__spec__.name, "--one", "nutpie", name, share)
            rows.append(row(name, own, peer, share))
            ratios.append([peer[key] / own["wall"] for key in ("wall", "stretched")])
            print(*rows[-1], sep=" | ", file=sys.stderr)
        if rows:
            means = [number(geometric_mean(column)) for column in zip(*ratios, strict=True)]
            print(
                markdown(HEADER, [*rows, [f"{title}: geometric mean", *[""] * 6, *means, ""]]),
                flush=True,
            )


if __name__ == "__main__":
    main()
