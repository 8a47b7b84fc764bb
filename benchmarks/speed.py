"""Our wall time beside that of the full-model samplers: ``python -m benchmarks.speed``.

A full run takes hours, so the figures of each fit are kept in results.json as they come, and
the table and plot are made from that file. ``--quick`` uses 2% of the rows and keeps nothing.
"""

import argparse
import json
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.peers import fit, time_peers
from benchmarks.workloads import WORKLOADS

RESULTS = Path(__file__).with_name("results.json")
PLOT = Path(__file__).parents[1] / "docs" / "speed.png"
PEERS = ("nutpie", "pymc", "numpyro")
PARTS = ("peers", "cold", "ours", "plain")


def measure(name, part, share, longest):
    if part == "peers":
        return time_peers(name, share, longest)
    if part == "cold":
        with tempfile.TemporaryDirectory() as empty:
            caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
            return {part: fit(name, "ours", share, env=caches)}
    # A first fit fills the cache. The width of a panel is compiled in, so that needs all rows.
    fit(name, part, share if "panel" in name else min(share, 0.05))
    return {part: fit(name, part, share)}


def fastest_peer(result):
    finished = {name: result[name] for name in PEERS if "wall" in result[name]}
    return min(finished.items(), key=lambda item: item[1]["wall"])


def seconds(figures):
    if not figures:
        return "not run"
    if "wall" in figures:
        return f"{figures['wall']:,.{int(figures['wall'] < 100)}f}" + "†" * (
            "extrapolated" in figures
        )
    return f"≥ {figures['at_least']:,.0f}" if "at_least" in figures else "slower"


def tables(results):
    speed = [["workload", *PEERS, "ours", "speed-up", "ours, cold", "ours, `kernels=False`"]]
    detail = [
        ["workload", "CPU s", "smallest ESS", "ESS / s", "peak GB", "largest gap in medians, sd"]
    ]
    detail[0].append("our rewrite, stage 1, stage 2, result (s)")
    for name, result in results.items():
        ours, (_, peer), title = result["ours"], fastest_peer(result), WORKLOADS[name].title
        times = [seconds(result.get(part)) for part in (*PEERS, "ours", "cold", "plain")]
        ratio = f"{peer['wall'] / ours['wall']:.1f}x" + "†" * ("extrapolated" in peer)
        speed.append([title, *times[:4], ratio, *times[4:]])
        gap = max(abs(np.subtract(ours["median"], peer["median"]) / peer["sd"]))
        pairs = [
            " / ".join(form.format(value(side)) for side in (ours, peer))
            for form, value in [
                ("{:,.0f}", lambda side: side["cpu"]),
                ("{:,.0f}", lambda side: side["ess"]),
                ("{:.3g}", lambda side: side["ess"] / side["wall"]),
                ("{:.2f}", lambda side: side["gb"]),
            ]
        ]
        stages = ", ".join(f"{value:.1f}" for value in ours["stages"].values())
        detail.append([title, *pairs, "-" if "extrapolated" in peer else f"{gap:.2f}", stages])
    return "\n\n".join(map(markdown, (speed, detail)))


def markdown(rows):
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(results, path):
    figure, ax = plt.subplots(figsize=(8, 0.42 * len(results) + 1.2), layout="constrained")
    for row, result in enumerate(results.values()):
        ours, peer = result["ours"]["wall"], fastest_peer(result)[1]
        ax.plot([ours, peer["wall"]], [row, row], color="0.8", zorder=0)
        ax.scatter(ours, row, color="#0072B2", label=None if row else "pts.sample")
        ax.scatter(peer["wall"], row, color="#555555", label=None if row else "full-model NUTS")
        note = f"{peer['wall'] / ours:.1f}x" + " (extrapolated)" * ("extrapolated" in peer)
        ax.annotate(note, (max(ours, peer["wall"]), row), (8, -3), textcoords="offset points")
    ax.set_yticks(range(len(results)), [WORKLOADS[name].title for name in results])
    ax.set(xscale="log", xlabel="wall time on two cores, seconds", xlim=(1, 3e5))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="what to measure")
    parser.add_argument("--longest", type=float, default=15, help="minutes, before extrapolating")
    options = parser.parse_args()
    results = {} if options.quick or not RESULTS.exists() else json.loads(RESULTS.read_text())
    for name in options.workloads:
        for part in options.parts:
            share = 0.02 if options.quick else 1
            results.setdefault(name, {}).update(measure(name, part, share, 60 * options.longest))
            if not options.quick:
                RESULTS.write_text(json.dumps(results) + "\n")
    done = {
        name: results[name]
        for name in WORKLOADS
        if {"ours", "nutpie"} <= set(results.get(name, ()))
    }
    print(tables(done))
    plot(done, Path(tempfile.gettempdir(), PLOT.name) if options.quick else PLOT)


if __name__ == "__main__":
    main()
