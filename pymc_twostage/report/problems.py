"""The reasons not to trust any method's chains, each with what to do about it."""

from collections.abc import Mapping

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.mixing import WORST_R_HAT

LEAST_ESS = 200  # an error of 0.25 sd is then 3.5 standard errors
HEAVY_TAIL = 0.7  # a Pareto k
APART = 1.5  # an R-hat at which chains are in different places
# Shares of the draws. Those of stage 2 concern the common variables alone, and do less harm.
MOST_DIVERGENT, MOST_DIVERGENT_EXACT = 0.02, 0.0025
MOST_CUT = 0.05
STAGE2, SAMPLER = "Stage 2", "The sampler"  # the subjects of what is said about chains


def figure(name: str, value: float, digits: int) -> str:
    """A named number for a message, which may not be finite."""
    return f"{name} {value:.{digits}f}" if np.isfinite(value) else f"{name} not measurable"


def chain_problems(
    figures: Mapping[str, tuple[Array, Array]], diverging: Array, exact: bool = False
) -> list[str]:
    """``figures`` has each free variable's R-hat and ESS. An ``exact`` method has no stages."""
    subject = SAMPLER if exact else STAGE2
    found, least = [], min(LEAST_ESS, len(diverging) / 8)
    slow = {
        name: (np.fmax.reduce(r_hat, axis=None), np.fmin.reduce(ess, axis=None))
        for name, (r_hat, ess) in figures.items()
        if np.any(r_hat > WORST_R_HAT + 16 / len(diverging)) or np.any(ess < least)
    }
    if slow:
        details = [
            f"{name!r} ({figure('R-hat', r_hat, 2)}, {figure('ESS', ess, 0)})"
            for name, (r_hat, ess) in slow.items()
        ]
        advice = "Raise tune and draws."
        if any(r_hat > APART for r_hat, _ in slow.values()):
            advice = (
                "The chains are in different places, which more draws seldom mend. Compare their "
                "means: if each has found a mode of its own, rule the others out by a prior or an "
                "order constraint."
            )
        found.append(f"{subject} has not mixed in {', '.join(details[:5])}. {advice}")
    if exact and diverging.mean() > MOST_DIVERGENT_EXACT:
        found.append(
            f"{subject} had {diverging.sum():,} divergences. Raise target_accept, reparametrise "
            "the model, or tighten its priors."
        )
    elif diverging.mean() > MOST_DIVERGENT:
        found.append(
            f"{subject} had {diverging.sum():,} divergences among the hyperparameters. Non-centre "
            "the levels above the split, or tighten their priors. If the groups' sd comes near "
            'zero, use method="full".'
        )
    return found


def depth_problems(stats: Mapping[str, Array], exact: bool = False) -> list[str]:
    """Of trees that ``max_treedepth`` has cut short in more draws than ``pm.sample`` lets pass."""
    share = np.mean(stats.get("reached_max_treedepth", 0))
    if share <= MOST_CUT:
        return []
    return [
        f"{SAMPLER if exact else STAGE2} reached the maximum tree depth in {share:.0%} of the "
        "draws. Raise max_treedepth, or reparametrise the model."
    ]


def is_about_chains(problem: str) -> bool:
    """Whether R-hat, the ESS and the divergences of the result would show this problem too."""
    return problem.startswith((f"{STAGE2} ", f"{SAMPLER} "))
