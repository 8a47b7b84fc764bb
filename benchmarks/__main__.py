"""Every figure of the manual, in about two hours: ``python -m benchmarks [NAME ...]``."""

import subprocess
import sys

from benchmarks.race import warm_caches

ARGUMENTS = {  # for each module, in the order of the manual
    "ordinary": ["--quick"],
    "speed": ["--longest", "0.33"],
    "crossed": ["--quick"],
    "leave_out": [],
    "new_groups": [],
    "larger_than_memory": [],
    "calibration": ["100"],
    "crossed_calibration": [],
    "pool_error": [],
    "paper": [],
}


def main(*names):
    if unknown := set(names) - set(ARGUMENTS):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from {', '.join(ARGUMENTS)}.")
    warm_caches()
    for name in names or ARGUMENTS:
        print(f"\n## {name}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *ARGUMENTS[name]], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
