"""What ten times the rows, or the groups, costs: ``python -m benchmarks.growth``."""

from benchmarks.race import Race
from benchmarks.tables import markdown, number

STEPS = {  # the workload, and the share of it to start from
    "Logistic, 10 fixed effects, 6 rows each: 3,000 to 30,000 groups": ("small", 0.1),
    "Logistic, 5 fixed effects, 50 groups: 1,000 to 10,000 rows each": ("shared", 0.1),
}


def growth(race, name, share):
    fits = race.fit(name, "ours", share), race.fit(name, "ours", 10 * share)
    pairs = [[fit[key] for fit in fits] for key in ("wall", "gb")]
    return [f"{number(a)} to {number(b)} ({b / a:.1f}x)" for a, b in pairs]


if __name__ == "__main__":
    race = Race()
    rows = [[title, *growth(race, *step)] for title, step in STEPS.items()]
    print(markdown(["step", "wall time, s", "peak memory, GB"], rows))
