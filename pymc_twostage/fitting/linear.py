"""``method="stand-ins"`` for a linear mixed model, where each group's quadratic is exact.

The groups are integrated out, the common variables are sampled, and the groups are then drawn
given those. No pool is made, and the rows are read only to reduce them and to check the result.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pymc_twostage.errors import as_clause
from pymc_twostage.fitting.chains import nuts_chains
from pymc_twostage.fitting.near_normal import near_normal_chains
from pymc_twostage.fitting.run import Abandoned, Run, Trouble
from pymc_twostage.graphs.walk import Array
from pymc_twostage.linear.group_draws import common_values
from pymc_twostage.linear.integral import Integral
from pymc_twostage.linear.terms import NotLinear
from pymc_twostage.numerics.agreement import disagreeing, probes, spaced
from pymc_twostage.numerics.matrices import upper_factor
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.numerics.newton import RIVAL, climb
from pymc_twostage.results.exact import Draws
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint

NAME = "stand-ins"

# Operations in a gradient, up to which NUTS costs little.
CHEAP_WORK = 1e5
TOLERANCE = 0.01  # of the check, in nats
SHORT_TUNE, GOOD_ESS_SHARE = 150, 0.15
CAREFUL_ACCEPT, CAREFUL_THINNING = 0.97, 4  # a factor with very few levels needs them

_MARGINALS: WeakKeyDictionary[Blueprint, Integral | str] = WeakKeyDictionary()


def why_not(run: Run) -> str | None:
    if run.first.data is not None:
        return "data= streams the rows"
    if not run.first.kernels:
        return "kernels=False turns stand-ins off"
    found = _marginal(run.blueprint)
    return found if isinstance(found, str) else None


def cost(run: Run) -> tuple[int, int]:
    """The operations in a gradient, and the values of factors that cross the nested ones."""
    marginal = _marginal(run.blueprint)
    assert isinstance(marginal, Integral)
    return marginal.density.work, marginal.model.crossed


def sample(run: Run) -> Result:
    """Raises ``Abandoned`` if the integral disagrees with the model's own density."""
    with run.progress.timing("sampling"):
        run.progress.phase("Integrating out the groups", 1)
        marginal = _marginal(run.blueprint)
        if isinstance(marginal, str):
            raise Abandoned(marginal)
        frame, starts = _frame_and_starts(marginal, run.second.chains, run.rng)
        _check(marginal, frame[0] + starts[:1] @ frame[1], run.rng)
        x, stats = _chains(run, marginal, frame, starts)
        _check(marginal, x[spaced(len(x))], run.rng)
        groups = marginal.groups(x, int(run.rng.integers(2**63)), run.second.cores)
    result = run.result(Draws(groups.values(), stats, run.second.chains))
    if result.problems:
        run.hand_over_if_possible(Trouble.MIXING, as_clause(result.problems[0]), None)
    return result


def _marginal(blueprint: Blueprint) -> Integral | str:
    """The marginal or the reason that there is none. The ladder asks for it several times."""
    if blueprint not in _MARGINALS:
        try:
            _MARGINALS[blueprint] = Integral.of(blueprint)
        except NotLinear as reason:
            _MARGINALS[blueprint] = str(reason)
    return _MARGINALS[blueprint]


def _frame_and_starts(
    marginal: Integral, chains: int, rng: np.random.Generator
) -> tuple[tuple[Array, Array], Array]:
    """The frame of the highest mode, and in it a start for each chain.

    Each chain climbs from a point of its own. If that finds another mode, R-hat will show it.
    """

    def densities(points: Array) -> tuple[Array, Array]:
        logps, gradients = zip(*map(marginal.density, points), strict=True)
        return np.concatenate(logps), np.array(gradients)

    scatter = rng.uniform(-1, 1, (chains, marginal.density.length))
    scatter[0] = 0
    peaks = climb(densities, climb(densities, marginal.start + scatter).mode)
    best = np.argmax(peaks.logp)
    if not np.isfinite(peaks.logp[best]):
        raise Abandoned("the density is zero near the initial point")
    centre, upper = peaks.mode[best], upper_factor(peaks.root[best])
    modes = np.linalg.solve(upper.T, (peaks.mode - centre).T).T
    modes[peaks.logp < peaks.logp[best] - RIVAL] = 0

    def logp(y: Array) -> Array:
        return marginal.density(centre + y @ upper)[0]

    def near(mode: Array) -> Array:  # an untransformed sd may have its mode on its bound
        return next((y for y, _ in probes(logp, mode, [np.ones(len(mode))], rng)), mode)

    return (centre, upper), np.array([near(mode) for mode in modes])


def _chains(
    run: Run, marginal: Integral, frame: tuple[Array, Array], starts: Array
) -> tuple[Array, dict[str, Array]]:
    """The quickest chains that mix well and do not diverge. The frame leaves little to tune."""
    second, usual = run.second, run.first.target_accept
    quick = replace(second, tune=min(second.tune, SHORT_TUNE)) if second.default_tune else second
    cheap = marginal.density.work < CHEAP_WORK
    if not cheap and (
        found := near_normal_chains(marginal.density, frame, starts, quick, run.rng, run.progress)
    ):
        return found
    careful = second, max(usual, CAREFUL_ACCEPT), CAREFUL_THINNING if cheap else 1
    for settings, target_accept, thinning in ((quick, usual, 1), careful):
        x, stats = nuts_chains(
            marginal.density,
            starts,
            settings,
            run.rng,
            run.progress,
            title="NUTS on the common variables",
            frame=frame,
            target_accept=target_accept,
            thinning=thinning,
        )
        # On their own scale: the logarithm of an sd near zero has a long tail that does not matter.
        values = common_values(marginal.model, x).values()
        flat = np.hstack([own.reshape(len(x), -1) for own in values])
        _, ess = mixing(flat.reshape(second.chains, second.draws, -1))
        if not stats["diverging"].any() and not (ess < GOOD_ESS_SHARE * len(x)).any():
            break
    return x, stats


def _check(marginal: Integral, x: Array, rng: np.random.Generator) -> None:
    """The integral has no terms of its own, so a large one must not widen the tolerance."""
    found, expected = marginal.both_sides(x, int(rng.integers(2**63)))
    if disagreeing(found, expected, rounding=0, tolerance=TOLERANCE, up_to_constant=False):
        raise Abandoned(
            "with the groups integrated out, the log density is off by "
            f"{abs(found - expected).max():.2g} from the model's own"
        )
