"""Time ``pts.sample`` beside ``HSSM.sample`` on HSSM's own data.

Every parameter of the drift diffusion model varies by participant. Run it as
``python -m benchmarks.hssm``; it prints a line of JSON for each fit, and their distance.
With ``--longest``, HSSM's sampler is stopped after that many minutes and its time extrapolated.
"""

import argparse
import json
import time
from math import ceil

import hssm

import pymc_twostage as pts
from benchmarks.meter import Meter
from pymc_twostage.runtime.process import available_cores


def diffusion(participants, trials):
    frame = hssm.load_data("cavanagh_theta")
    frame = frame[frame.participant_id < participants].groupby("participant_id").head(trials)
    return hssm.HSSM(
        frame.reset_index(drop=True),
        model="ddm",
        global_formula="y ~ 1 + (1 | participant_id)",
        link_settings="log_logit",
    )


class OutOfTime(Exception):
    pass


class Stopwatch:
    """A callback of ``pm.sample`` that notes when each iteration ends, until time is up."""

    def __init__(self, minutes):
        self.start, self.limit, self.ends, self.steps = time.perf_counter(), 60 * minutes, [], []

    def __call__(self, trace, draw):
        self.ends.append(time.perf_counter() - self.start)
        self.steps.append(float(draw.stats[0]["tree_size"]))
        if self.ends[-1] > self.limit:
            raise OutOfTime

    def extrapolated(self, iterations, chains, cores):
        """The chains that were running go on at the pace of the last fifth of their iterations."""
        done, late = len(self.ends), ceil(len(self.ends) / 5)
        each = (self.ends[-1] - self.ends[-late - 1]) / late
        together = min(chains, cores)
        wave = self.ends[-1] - self.ends[0] + each * (together * iterations - done)
        return {
            "wall": self.ends[0] + wave * chains / together,
            "extrapolated_from": done,
            "late_steps": sum(self.steps[-late:]) / late,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, default=14)
    parser.add_argument("--trials", type=int, default=1000, help="at most, for each participant")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--longest", type=float, default=float("inf"), help="minutes")
    parser.add_argument("--log-likelihood", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()

    def timed(sample, **options):
        model = diffusion(given.participants, given.trials)
        with Meter() as meter:
            idata = sample(
                model,
                draws=given.draws,
                chains=given.chains,
                cores=available_cores(),
                random_seed=1,
                progressbar=False,
                idata_kwargs={"log_likelihood": given.log_likelihood},
                **options,
            )
        return idata, meter.figures | {"rows": len(model.data)}

    ours, our_figures = timed(lambda model, **options: pts.sample(model=model, **options))
    report = pts.diagnose(ours)
    quality = {"ess": report.parameters.ess.min(), "problems": report.problems}
    print(json.dumps({"fit": "pts.sample", **our_figures, **quality}), flush=True)
    cores, watch = available_cores(), Stopwatch(given.longest)
    try:
        theirs, their_figures = timed(
            hssm.HSSM.sample, sampler="pymc", tune=given.draws, blas_cores=cores, callback=watch
        )
    except OutOfTime:
        figures = watch.extrapolated(2 * given.draws, given.chains, cores)
        print(json.dumps({"fit": "HSSM.sample", **figures}))
        return
    table = pts.compare(ours, theirs)
    print(json.dumps({"fit": "HSSM.sample", **their_figures, "ess": table.ess_full.min()}))
    distance = {name: table[name].abs().max() for name in ("diff_sd", "diff_mcse")}
    print(json.dumps({"speed_up": their_figures["wall"] / our_figures["wall"], **distance}))


if __name__ == "__main__":
    main()
