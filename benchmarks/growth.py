"""What ten times the rows, or the groups, costs: ``python -m benchmarks.growth``."""

from benchmarks.peers import fit
from benchmarks.speed import markdown
from benchmarks.workloads import WORKLOADS


def main():
    rows = [["workload", "a tenth of the", "time, full / tenth", "memory, full / tenth"]]
    for name, what in [("normal", "rows"), ("logistic", "rows"), ("many", "groups")]:
        fit(name, "ours", 0.02)  # fills the cache
        small, large = (fit(name, "ours", share) for share in (0.1, 1))
        ratios = [f"{large[key] / small[key]:.1f}" for key in ("wall", "gb")]
        rows.append([WORKLOADS[name].title, what, *ratios])
    print(markdown(rows))


if __name__ == "__main__":
    main()
