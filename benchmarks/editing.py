"""A notebook's cycle of edits and fits, from empty caches: ``python -m benchmarks.editing``.

Each sampler works through the steps in one process, as in one notebook.
"""

import json
import sys
import tempfile
import time

from benchmarks.race import run_module
from benchmarks.tables import markdown, number

STEPS = {
    "first ever, empty caches": {},
    "the same again": {},
    "a prior's constants changed": {"width": 2.0},
    "a prior's family changed": {"sd_prior": "Exponential"},
    "one more covariate": {"covariates": 3},
    "Student-t for Normal, or probit for logit": {"robust": True},
}


def cycle(sampler, binary):
    import pymc as pm

    import pymc_twostage as pts
    from benchmarks.everyday import school_scores

    options, seconds = {"binary": binary}, []
    for edit in STEPS.values():
        options |= edit
        with school_scores(**options):
            start = time.perf_counter()
            if sampler == "ours":
                pts.sample(split="school", random_seed=1, progressbar=False)
            else:
                pm.sample(
                    tune=1000,
                    chains=4,
                    cores=2,
                    blas_cores=1,
                    nuts_sampler="nutpie",
                    random_seed=1,
                    progressbar=False,
                )
            seconds.append(time.perf_counter() - start)
    return seconds


def main():
    columns = {}
    for family in ("Normal", "logistic"):
        for sampler in ("ours", "nutpie"):
            with tempfile.TemporaryDirectory() as cache:
                seconds = run_module("benchmarks.editing", [sampler, family], cache)
            columns[f"{family}: {sampler}"] = map(number, seconds)
    print(markdown(["step", *columns], list(zip(STEPS, *columns.values(), strict=True))))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(cycle(sys.argv[1], sys.argv[2] == "logistic")))
    else:
        main()
