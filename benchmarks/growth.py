"""What ten times the rows, or the groups, costs: ``python -m benchmarks.growth``."""

from benchmarks.race import SAMPLE, Race
from benchmarks.tables import markdown, number

STEPS = {  # the workload, and the share of it to start from
    "Eq. 20, 20 groups: 100,000 to 1,000,000 rows each": ("normal", 1),
    "Eq. 22, 20 groups: 1,000 to 10,000 rows each": ("logistic", 0.1),
    "Eq. 20, 100 rows each: 1,000 to 10,000 groups": ("many", 0.1),
}


def growth(name, share):
    race = Race(name)
    race.fit("ours", SAMPLE)  # fills the cache
    fits = race.fit("ours", share), race.fit("ours", 10 * share)
    pairs = [[fit[key] for fit in fits] for key in ("wall", "gb")]
    return [f"{number(a)} to {number(b)} ({b / a:.1f}x)" for a, b in pairs]


if __name__ == "__main__":
    rows = [[title, *growth(*step)] for title, step in STEPS.items()]
    print(markdown(["step", "wall time, s", "peak memory, GB"], rows))
