"""Time ``pts.sample`` beside ``HSSM.sample`` on HSSM's own data.

Every parameter of the drift diffusion model varies by participant. Run it as
``python -m benchmarks.hssm``; it prints a line of JSON for each fit, and their distance.
"""

import argparse
import json

import hssm

import pymc_twostage as pts
from benchmarks.meter import Meter
from pymc_twostage.process import available_cores


def diffusion(participants, trials):
    frame = hssm.load_data("cavanagh_theta")
    frame = frame[frame.participant_id < participants].groupby("participant_id").head(trials)
    return hssm.HSSM(
        frame.reset_index(drop=True),
        model="ddm",
        global_formula="y ~ 1 + (1 | participant_id)",
        link_settings="log_logit",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, default=14)
    parser.add_argument("--trials", type=int, default=1000, help="at most, for each participant")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--sampler", default="pymc", help="HSSM's; pymc is its default")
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
    theirs, their_figures = timed(
        hssm.HSSM.sample, sampler=given.sampler, tune=given.draws, blas_cores=available_cores()
    )
    table = pts.compare(ours, theirs)
    print(json.dumps({"fit": "pts.sample", **our_figures, "ess": table.ess.min()}))
    print(json.dumps({"fit": "HSSM.sample", **their_figures, "ess": table.ess_full.min()}))
    distance = {name: table[name].abs().max() for name in ("diff_sd", "diff_mcse")}
    print(json.dumps({"speed_up": their_figures["wall"] / our_figures["wall"], **distance}))


if __name__ == "__main__":
    main()
