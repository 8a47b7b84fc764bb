"""The reasons not to trust pools or an approximation, each with what to do about it."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.correction import FARTHEST_ANCHOR, LEAST_ACCURACY
from pymc_twostage.report.problems import HEAVY_TAIL, LEAST_ESS, figure

LEAST_UNCORRECTED = 0.9  # the accuracy of an expansion that no rows can correct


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
        f"{labels[n]!r} ({figure('ESS', ess[n], 0)}, {figure('Pareto k', pareto_k[n], 2)})"
        for n in worst
    ]
    return [
        *stage1_problems(pools),
        f"The pools of {thin.sum():,} group(s) barely cover their posterior, worst "
        f"{', '.join(details)}. The weighted ESS should be over {LEAST_ESS}. Use repair=True, more "
        "stage 1 draws or a stage1_prior near the population; if that fails, use "
        'method="full".',
    ]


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
