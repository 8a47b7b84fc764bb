"""``method="linear"``: a linear mixed model, with its Normal effects integrated out.

The common variables are sampled, and the groups are then drawn given those. No pool is made, and
the rows are read only to reduce them and to check the result.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pymc_twostage.errors import as_clause
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.linear.group_draws import common_values
from pymc_twostage.methods.linear.integral import Integral
from pymc_twostage.methods.linear.terms import NotLinear
from pymc_twostage.methods.run import Failure, Run
from pymc_twostage.numerics.agreement import disagreeing, probes, spaced
from pymc_twostage.numerics.matrices import upper_factor
from pymc_twostage.numerics.newton import RIVAL, climb
from pymc_twostage.results.exact import Draws
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.samplers.chains import USUAL_DEPTH, Whitened, mixed_chains
from pymc_twostage.samplers.framed import Frame

TOLERANCE = 0.01  # of the check, in nats
# From so many operations in a gradient, the groups are so many that the common variables are
# nearly Normal. Three steps then make a draw that is almost independent of the last.
COSTLY_WORK, SHALLOW = 1e5, 2

_INTEGRALS: WeakKeyDictionary[Blueprint, Integral | str] = WeakKeyDictionary()


class Cost(NamedTuple):
    """The operations in a gradient, and the values of factors that cross the nested ones."""

    work: int
    crossed: int


def why_not(run: Run[Blueprint]) -> str | None:
    """The reason that the method does not apply, if there is one."""
    if run.first.data is not None:
        return "data= streams the rows"
    if not run.first.kernels:
        return "kernels=False turns sufficient statistics off"
    found = _integral(run.blueprint)
    return found if isinstance(found, str) else None


def cost(blueprint: Blueprint) -> Cost | None:
    """None unless the model is linear."""
    found = _integral(blueprint)
    return None if isinstance(found, str) else Cost(found.density.work, found.model.crossed)


def sample(run: Run[Blueprint]) -> Result:
    """Raises a ``Failure`` if the integral disagrees with the model's own density."""
    second, rng = run.second, run.rng
    with run.progress.timing("sampling"):
        run.progress.phase("Integrating out the groups", 1)
        integral = _integral(run.blueprint)
        assert isinstance(integral, Integral)
        frame, starts = _frame_and_starts(integral, second.starts or [{}] * second.chains, rng)
        _check(integral, frame.positions(starts[:1]), rng)
        target = Whitened(
            integral.density,
            starts,
            # On their own scale: the logarithm of an sd near zero has a long tail of no account.
            watched=lambda x: common_values(integral.model, x).values(),
            frame=frame,
            depth=SHALLOW if integral.density.work >= COSTLY_WORK else USUAL_DEPTH,
        )
        x, stats, tune = mixed_chains(
            target, second, rng, run.progress, "NUTS on the common variables"
        )
        _check(integral, x[spaced(len(x))], rng)
        groups = integral.groups(x, int(rng.integers(2**63)), second.cores)
        stats["lp"] += groups.log_densities() + integral.log_volume(groups, len(x))
    result = run.result(Draws(groups.values(), stats, second.chains, tune=tune))
    if result.problems:
        run.fail_if_possible(as_clause(result.problems[0]), is_only_slow=True)
    return result


def _integral(blueprint: Blueprint) -> Integral | str:
    """The integral or the reason that there is none, which the route has asked for already."""
    if blueprint not in _INTEGRALS:
        try:
            _INTEGRALS[blueprint] = Integral.of(blueprint)
        except NotLinear as reason:
            _INTEGRALS[blueprint] = str(reason)
    return _INTEGRALS[blueprint]


def _frame_and_starts(
    integral: Integral, given: Sequence[Mapping[str, Array]], rng: np.random.Generator
) -> tuple[Frame, Array]:
    """The frame of the highest mode, and in it a start for each chain.

    Each chain climbs from the user's start or from a point of its own. If that finds another mode,
    R-hat will show it.
    """

    def densities(points: Array) -> tuple[Array, Array]:
        logps, gradients = zip(*map(integral.density, points), strict=True)
        return np.concatenate(logps), np.array(gradients)

    is_given = np.array([bool(raws) for raws in given])
    scatter = rng.uniform(-1, 1, (len(given), integral.density.length))
    scatter[0] = scatter[is_given] = 0
    peaks = climb(
        densities, climb(densities, np.array([*map(integral.start, given)]) + scatter).mode
    )
    best = np.argmax(peaks.logp)
    if not np.isfinite(peaks.logp[best]):
        raise Failure("the density is zero near the initial point")
    centre, root = peaks.mode[best], upper_factor(peaks.root[best]).T
    modes = np.linalg.solve(root, (peaks.mode - centre).T).T
    modes[~(peaks.logp > np.where(is_given, -np.inf, peaks.logp[best] - RIVAL))] = 0

    def logp(y: Array) -> Array:
        return integral.density(centre + root @ y)[0]

    def near(mode: Array) -> Array:  # an untransformed sd may have its mode on its bound
        return next((y for y, _ in probes(logp, mode, [np.ones(len(mode))], rng)), mode)

    frame = Frame(centre, np.arange(len(centre))[None], root[None])
    return frame, np.array([near(mode) for mode in modes])


def _check(integral: Integral, x: Array, rng: np.random.Generator) -> None:
    """The integral has no terms of its own, so a large one must not widen the tolerance."""
    found, expected = integral.both_sides(x, int(rng.integers(2**63)))
    if disagreeing(found, expected, rounding=0, tolerance=TOLERANCE, up_to_constant=False):
        raise Failure(
            "with the groups integrated out, the log density is off by "
            f"{abs(found - expected).max():.2g} from the model's own"
        )
