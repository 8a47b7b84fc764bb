"""The reasons not to trust a result, each with what to do about it."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.pools.pool import WORST_R_HAT, Pool
from pymc_twostage.stage2.correction import FARTHEST_ANCHOR, LEAST_ACCURACY

LEAST_ESS = 200  # an error of 0.25 sd is then 3.5 standard errors
HEAVY_TAIL = 0.7
APART = 1.5  # an R-hat at which chains are in different places
LEAST_UNCORRECTED = 0.9
# Shares of the draws. Those of stage 2 concern the common variables alone, and do less harm.
MOST_DIVERGENT, MOST_DIVERGENT_EXACT = 0.02, 0.0025
MOST_CUT = 0.05
STAGE2, SAMPLER = "Stage 2", "The sampler"  # the subjects of what is said about chains


def _figure(name: str, value: float, digits: int) -> str:
    return f"{name} {value:.{digits}f}" if np.isfinite(value) else f"{name} not measurable"


def _unconverged(labels: Sequence[Hashable], r_hat: Array, divergences: Array) -> str:
    worst = np.lexsort((-divergences, -np.round(r_hat, 1)))[:5]
    details = [
        f"{labels[n]!r} (R-hat {r_hat[n]:.2f}, {divergences[n]:,} divergences)" for n in worst
    ]
    return (
        f"Stage 1 did not converge in {len(labels):,} group(s), worst {', '.join(details)}. Look "
        "at plan.group_model(label): reparametrise it, tighten its priors, or give a stage1_prior."
    )


def _provisional(labels: Sequence[Hashable]) -> str:
    return (
        f"A flat prior leaves group {listing(labels)} improper, or nearly so, and a rough working "
        "prior stood in. Use repair=True, as pts.sample does, or give a stage1_prior."
    )


def stage1_problems(pools: Mapping[Hashable, Pool]) -> list[str]:
    found = []
    if bad := {label: pool for label, pool in pools.items() if not pool.converged}:
        r_hat = np.array([pool.record.r_hat for pool in bad.values()])
        divergences = np.array([pool.divergences for pool in bad.values()])
        found.append(_unconverged(list(bad), r_hat, divergences))
    if rough := [label for label, pool in pools.items() if pool.record.prior == "provisional"]:
        found.append(_provisional(rough))
    return found


def pool_problems(
    pools: Mapping[Hashable, Pool], ess: Array, share: Array, pareto_k: Array
) -> list[str]:
    """Of stage 1, and of pools that the weights leave too few draws."""
    labels = list(pools)
    thin = ~(ess >= LEAST_ESS) | ((pareto_k > HEAVY_TAIL) & (share < 0.1))
    if not thin.any():
        return stage1_problems(pools)
    worst = [n for n in np.argsort(ess) if thin[n]][:5]
    details = [
        f"{labels[n]!r} ({_figure('ESS', ess[n], 0)}, {_figure('Pareto k', pareto_k[n], 2)})"
        for n in worst
    ]
    return [
        *stage1_problems(pools),
        f"The pools of {thin.sum():,} group(s) barely cover their posterior, worst "
        f"{', '.join(details)}. The weighted ESS should be over {LEAST_ESS}. Use repair=True, more "
        "stage 1 draws or a stage1_prior near the population; if that fails, use "
        'method="full".',
    ]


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
            f"{name!r} ({_figure('R-hat', r_hat, 2)}, {_figure('ESS', ess, 0)})"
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
            "the levels above the split, or tighten their priors."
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


def common_problems(pool_ess: Mapping[str, Array]) -> list[str]:
    noisy = [
        f"{name!r} (ESS {np.nanmin(e):.0f})"
        for name, e in pool_ess.items()
        if np.any(e < LEAST_ESS)
    ]
    if not noisy:
        return []
    return [
        f"The pools' own error, which R-hat cannot see, is large for {', '.join(noisy[:5])}. That "
        f"ESS should be over {LEAST_ESS}, and grows with the stage 1 draws. If each group says "
        'little, method="full" may be the better tool.'
    ]


def approximation_problems(names: Sequence[str], figures: Mapping[str, float]) -> list[str]:
    """``names`` are the shared parameters. Without rows to check by, the standard is higher."""
    if not figures:
        return []
    accuracy = figures["accuracy"]
    subject = f"The approximation in the shared {listing(names)}" if names else "The stand-in"
    if not np.isnan(figures["shift"]):  # measured on these draws, and corrected
        if figures["sound"]:
            return []
        return [
            f"{subject} is too poor to correct: the weights keep {accuracy:.0%} of the draws, and "
            f"{LEAST_ACCURACY:.0%} are needed. Let it vary by group, or use an exact method: "
            'with the rows in memory, method="auto" hands over to one.'
        ]
    if accuracy >= LEAST_UNCORRECTED and figures["anchor_distance"] < FARTHEST_ANCHOR:
        return []
    return [
        f"{subject} is unchecked or off (accuracy {accuracy:.2f}, anchor "
        f"{figures['anchor_distance']:.1f} sd from the mean), and stage 2 alone cannot correct "
        "it. Use pts.sample, with store= to reuse the pools."
    ]
