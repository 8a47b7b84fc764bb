"""Our first fit beside that of the full-model samplers: ``python -m benchmarks.speed``.

A full run takes hours, so each workload's figures go to results.json when it is done, and the
tables are made from that file.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from benchmarks.race import SAMPLE, first_run
from benchmarks.tables import markdown, number
from benchmarks.workloads import WORKLOADS

RACED = [name for name, workload in WORKLOADS.items() if workload.raced]
PEERS = {"nutpie": "nutpie", "numpyro": "NumPyro"}
RESULTS = Path(__file__).with_name("results.json")


def fit(name, what, share):
    return first_run("benchmarks.fit", name, what, share)


def peers_of(name, share, earlier, longest, numpyro):
    """Where an ``earlier`` run of nutpie shows that it takes long, only its pace is timed.

    Its number of gradients and its posterior do not depend on the machine.
    """
    found = None
    if earlier and earlier["wall"] > longest:
        pace = fit(name, "pace", share)
        wall = pace["compiling"] + pace["gradient"] * earlier["gradients"]
        kept = {key: earlier[key] for key in ("gradients", "mean", "sd", "mcse")}
        found = kept | {"wall": wall, "extrapolated": True}
    figures = {"nutpie": found or fit(name, "nutpie", share)}
    if numpyro:
        wall = fit(name, "numpyro", share)["gradient"] * figures["nutpie"]["gradients"]
        figures["numpyro"] = {"wall": wall, "extrapolated": True}
    return figures


def mark(figures):
    return "†" if "extrapolated" in figures else ""


def seconds(figures):
    return number(figures["wall"]) + mark(figures)


def fastest_peer(result):
    return min((name for name in PEERS if name in result), key=lambda name: result[name]["wall"])


def speed_up(result):
    peer = result[fastest_peer(result)]
    return f"{number(peer['wall'] / result['ours']['wall'])}x{mark(peer)}"


def speed_row(result):
    peer = fastest_peer(result)
    theirs = seconds(result[peer]) + f" ({PEERS[peer]})" * (peer != "nutpie")
    return [result["ours"]["method"], theirs, seconds(result["ours"]), speed_up(result)]


def quality_row(result):
    ours, peer = result["ours"], result["nutpie"]
    gap, noise = abs(np.subtract(ours["mean"], peer["mean"])), np.hypot(ours["mcse"], peer["mcse"])
    widths = np.divide(ours["sd"], peer["sd"])
    return [
        number(ours["ess"]),
        f"{ours['gb']:.2f}",
        f"{max(gap / peer['sd']):.2f} sd, {max(gap / noise):.1f} MCSE",
        f"{widths.min():.2f} to {widths.max():.2f}",
        "yes" if ours["warned"] else "no",
    ]


TABLES = {
    speed_row: ["method", "peer, s", "ours, s", "speed-up"],
    quality_row: ["smallest ESS", "peak GB", "largest gap in means", "ratio of sds", "warned"],
}


def tables(results):
    return [
        markdown(["workload", *header], [[WORKLOADS[k].title, *row(v)] for k, v in results.items()])
        for row, header in TABLES.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"by default all: {', '.join(RACED)}")
    parser.add_argument("--quick", action="store_true", help="2%% of the data; keeps nothing")
    parser.add_argument("--show", action="store_true", help="print results.json only")
    parser.add_argument("--longest", type=float, default=15, help="minutes, before extrapolating")
    parser.add_argument("--numpyro", action="store_true", help="also time NumPyro's gradient")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}; choose from {', '.join(WORKLOADS)}")
    results = {} if options.quick or not RESULTS.exists() else json.loads(RESULTS.read_text())
    names = options.workloads or (["normal", "schools"] if options.quick else RACED)
    share = SAMPLE if options.quick else 1
    for name in () if options.show else names:
        earlier = results.get(name, {}).get("nutpie")
        peers = peers_of(name, share, earlier, 60 * options.longest, options.numpyro)
        results[name] = peers | {"ours": fit(name, "ours", share)}
        if not options.quick:
            RESULTS.write_text(json.dumps(results) + "\n")
    results = {name: results[name] for name in WORKLOADS if name in results}
    print(*tables(results), sep="\n\n")


if __name__ == "__main__":
    main()
