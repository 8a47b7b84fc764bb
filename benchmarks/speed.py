"""Our wall time beside that of the full-model samplers: ``python -m benchmarks.speed``.

A full run takes over an hour, so each workload's figures go to results.json when it is done,
and the tables and plot are made from that file.
"""

import argparse
import json
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.race import SAMPLE, Race
from benchmarks.tables import markdown, number
from benchmarks.workloads import WORKLOADS

RESULTS = Path(__file__).with_name("results.json")
PLOT = Path(__file__).parents[1] / "docs" / "speed.png"
PEERS = {"nutpie": "nutpie", "pymc": "PyMC", "numpyro": "NumPyro"}


def fastest_peer(result, having="wall"):
    return min((result[p] for p in PEERS if having in result[p]), key=lambda peer: peer["wall"])


def mark(figures):
    return "†" if "extrapolated" in figures else ""


def seconds(figures, key="wall"):
    return number(figures[key]) + mark(figures) if key in figures else "slower"


def speed_up(result, ours="ours"):
    peer = fastest_peer(result)
    return f"{number(peer['wall'] / result[ours]['wall'])}x{mark(peer)}"


def speed_row(result):
    return [*(seconds(result[part]) for part in (*PEERS, "ours")), speed_up(result)]


def source_row(result):
    stages = map("{:.1f}".format, result["ours"]["stages"].values())
    cold = seconds(result["cold"]), seconds(result["nutpie"], "cold")
    return [*stages, " / ".join(cold), f"{seconds(result['plain'])} ({speed_up(result, 'plain')})"]


def cost_row(result):
    sides = ours, peer = result["ours"], fastest_peer(result, having="ess")
    pairs = [
        [number(side["cpu"]) for side in sides],
        [number(side["ess"]) for side in sides],
        [number(side["ess"] / side["wall"]) for side in sides],
        [f"{side['gb']:.2f}" for side in sides],
    ]
    gap = abs(np.subtract(ours["mean"], peer["mean"]))
    in_sds, in_errors = max(gap / peer["sd"]), max(gap / np.hypot(ours["mcse"], peer["mcse"]))
    cells = [*(" / ".join(pair) for pair in pairs), f"{in_sds:.2f} sd, {in_errors:.1f} MCSE"]
    return [cell + mark(peer) for cell in cells] + ["yes" if ours["warned"] else "no"]


TABLES = {
    speed_row: [*PEERS.values(), "ours", "speed-up"],
    source_row: [
        "rewrite",
        "stage 1",
        "stage 2",
        "result",
        "cold: ours / nutpie",
        "`kernels=False`",
    ],
    cost_row: ["CPU s", "smallest ESS", "ESS / s", "peak GB", "largest gap in means", "warned"],
}


def tables(results):
    return [
        markdown(["workload", *header], [[WORKLOADS[k].title, *row(v)] for k, v in results.items()])
        for row, header in TABLES.items()
    ]


def plot(results, path):
    figure, ax = plt.subplots(figsize=(8, 0.4 * len(results) + 1.2), layout="constrained")
    rows = np.arange(len(results))
    ours, plain = (
        [result[key]["wall"] for result in results.values()] for key in ("ours", "plain")
    )
    peers = [fastest_peer(result)["wall"] for result in results.values()]
    ax.hlines(rows, ours, peers, color="0.8", zorder=0)
    ax.scatter(plain, rows, facecolor="white", edgecolor="#0072B2", label="kernels=False")
    ax.scatter(ours, rows, color="#0072B2", label="pts.sample")
    ax.scatter(peers, rows, color="#555555", label="fastest full-model NUTS")
    for row, result, *times in zip(rows, results.values(), ours, plain, peers, strict=True):
        ax.annotate(speed_up(result), (max(times), row), (8, -3), textcoords="offset points")
    ax.set_yticks(rows, [WORKLOADS[name].title for name in results])
    ax.set(xscale="log", xlabel="wall time, seconds († extrapolated)", xlim=(1, 4 * max(peers)))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"by default all: {', '.join(WORKLOADS)}")
    parser.add_argument("--quick", action="store_true", help="2%% of the data; keeps nothing")
    parser.add_argument("--show", action="store_true", help="print and plot results.json only")
    parser.add_argument("--longest", type=float, default=15, help="minutes, before extrapolating")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}; choose from {', '.join(WORKLOADS)}")
    results = {} if options.quick or not RESULTS.exists() else json.loads(RESULTS.read_text())
    names = options.workloads or (["normal", "schools"] if options.quick else WORKLOADS)
    for name in () if options.show else names:
        share = SAMPLE if options.quick else 1
        results[name] = Race(name, share).ours() | Race(name, share).peers(60 * options.longest)
        if not options.quick:
            RESULTS.write_text(json.dumps(results) + "\n")
    results = {name: results[name] for name in WORKLOADS if name in results}
    plot(results, path := Path(tempfile.gettempdir(), PLOT.name) if options.quick else PLOT)
    print(*tables(results), f"The plot is in {path}.", sep="\n\n")


if __name__ == "__main__":
    main()
