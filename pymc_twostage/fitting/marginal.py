"""A first estimate of the common variables, with the groups integrated out, before any NUTS.

Each round makes a few passes over the rows to describe every group's log-likelihood as a
quadratic. On those quadratics the groups integrate in closed form, and the common variables go
to the mode of what remains. The estimate gives the anchor and the weak groups' working priors.
It only has to be near: stage 2 divides those priors out, and the expansion is checked.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pymc_twostage.display import Progress
from pymc_twostage.fitting.above import Above
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import concave, inverse, log_determinant, root, times
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.shared.anchor import Anchor, drift, scales
from pymc_twostage.stage1.crew import Crew
from pymc_twostage.stage1.quadratics import Pull, Quadratics
from pymc_twostage.stage2.conditional import without_gradient

MOST_ROUNDS, MOST_RETREATS = 40, 5
NEAR, NEAR_ABOVE = 0.5, 2.0  # sds: steps of shared and of other variables that end the search
LONGEST_LOG_STEP, SHORT_LOG_STEP = 1.5, 0.1
MANY_SCALARS = 200
QUICK_SEARCH = 15  # evaluations; after a longer one the curvature is measured anew


@dataclass(frozen=True, eq=False)
class Estimate:
    """``groups`` is each one's posterior in its split coordinates, and ``pull`` its prior there."""

    commons: dict[str, Array]  # unconstrained
    anchor: Anchor
    groups: Gaussians
    pull: Pull
    information: Array  # the curvature of each group's log-likelihood
    frames: list[Gaussians]  # for each block, over all coordinates

    @property
    def is_finite(self) -> bool:
        arrays = (*self.groups, *self.pull, self.information)
        return all(np.isfinite(array).all() for array in arrays)


class Profile(NamedTuple):
    """The marginal density at some common values, and the groups' posteriors there."""

    logp: float
    gradient: Array
    groups: Gaussians
    pull: Pull


class Round(NamedTuple):
    """What one visit to the rows found, at some common values."""

    commons: Array
    anchor: Anchor
    quadratics: Quadratics
    groups: Gaussians
    frames: list[Gaussians]
    pull: Pull  # the population that it assumed


@dataclass(frozen=True)
class _Search:
    """What stays the same from round to round. The arrays have an entry per common scalar."""

    above: Above
    crew: Crew
    logarithms: Array  # of the shared scalars alone
    transformed: Array
    signs: Array  # of the random effects among them; see _latent_signs
    limits: Array  # the step, in sds, that ends the search

    def visit(
        self, commons: Array, pull: Pull, anchor: Anchor, frames: list[Gaussians] | None
    ) -> Round:
        """Go to the rows. ``pull`` and ``frames`` say where the groups are expected."""
        anchor = replace(anchor, values=self.above.shared_scalars(commons))
        quadratics, frames = self.crew.quadratics(anchor, pull, frames)
        groups = Gaussians(quadratics.mean, _factors(quadratics.spread + pull.precision))
        if len(anchor):
            found = scales(anchor.values, quadratics.hessian, len(quadratics.mean))
            anchor = replace(anchor, scales=found)
        return Round(commons, anchor, quadratics, groups, frames, pull)


@np.errstate(all="ignore")
def estimate(blueprint: Blueprint, crew: Crew, progress: Progress) -> Estimate:
    """Climb on one round's quadratics, visit the rows there, and stop when that moves little."""
    progress.phase("Estimating the population", 1)
    search = _search(blueprint, crew)
    now = _first_round(search)
    commons, noise = now.commons, np.zeros(len(now.commons))
    factor = np.diag(0.01 * (1 + abs(commons)))  # of the common variables' covariance
    best = Profile(np.nan, noise, now.groups, now.pull)
    near, evaluations = False, 0
    for count in range(MOST_ROUNDS):
        tamed = _tamed(now.quadratics, now.pull, search.logarithms, near)
        marginal = Marginal(search.above, now, tamed, noise)
        before = marginal(now.commons)
        if not np.isfinite(before.logp):
            break
        if count < 2 or evaluations > max(QUICK_SEARCH, len(commons) / 5):
            factor = _whitening(replace(marginal, noise=0 * noise), now.commons, factor)
        commons, evaluations = _mode(marginal, before.logp, factor, search.transformed)
        best = marginal(commons)
        short = abs(commons - now.commons) < search.limits * np.linalg.norm(factor, axis=1)
        if short.all() and (count > 0 or not search.signs.any()):
            break
        confirmed = _confirmed(search, marginal, commons, before=before, expected=best)
        if confirmed is None:
            commons, best = now.commons, before
            break
        new, best = confirmed
        moved = abs(new.anchor.values - now.anchor.values)[search.logarithms]
        near = moved.max(initial=0) < SHORT_LOG_STEP
        noise = search.signs / np.linalg.norm(np.linalg.inv(factor), axis=0)
        now, commons = new, new.commons
    anchor = replace(
        now.anchor,
        values=search.above.shared_scalars(commons),
        drift=drift(now.quadratics.precision, best.pull.precision, now.quadratics.cross),
    )
    return Estimate(
        commons=search.above.packing.unpack(commons, {}),
        anchor=anchor,
        groups=best.groups,
        pull=best.pull,
        information=now.quadratics.spread,
        frames=now.frames,
    )


def _search(blueprint: Blueprint, crew: Crew) -> _Search:
    left_out = without_gradient(blueprint)
    variables = [var for var in blueprint.commons if not var.discrete and var not in left_out]
    above, shared = Above(blueprint, variables), blueprint.roles.shared
    pack = above.packing.pack
    return _Search(
        above=above,
        crew=crew,
        logarithms=blueprint.logarithms,
        transformed=pack({var.raw_name: var.transform is not None for var in variables}),
        signs=_latent_signs(blueprint, above),
        limits=pack({var.raw_name: NEAR if var in shared else NEAR_ABOVE for var in variables}),
    )


def _first_round(search: _Search) -> Round:
    """At the model's initial point."""
    above = search.above
    values = above.shared_scalars(above.initial)
    anchor = Anchor(values, 0.1 * (1 + abs(values)))
    if len(anchor):
        search.crew.choose_route(anchor)
    groups = Gaussians.around(above.initial_groups)
    pull = above.average(above.initial, groups, np.zeros(len(anchor))).pull
    return search.visit(above.initial, pull, anchor, None)


def _confirmed(
    search: _Search, marginal: "Marginal", commons: Array, *, before: Profile, expected: Profile
) -> tuple[Round, Profile] | None:
    """The next round, with what was expected of it. It retreats until the rows bear that out."""
    now = marginal.round
    for _ in range(MOST_RETREATS):
        new = search.visit(commons, expected.pull, now.anchor, now.frames)
        reached = Marginal(search.above, new, new.quadratics, marginal.noise)(commons)
        if reached.logp > before.logp - 1 and _is_believable(reached, expected, before, new):
            return new, expected
        commons = now.commons + (commons - now.commons) / 4
        expected = marginal(commons)
    return None


def _factors(precision: Array) -> Array:
    """Of the covariances. They are NaN if a quadratic has overflowed."""
    try:
        return root(inverse(precision))
    except np.linalg.LinAlgError:
        return np.nan * precision


def _is_believable(reached: Profile, expected: Profile, before: Profile, new: Round) -> bool:
    """A quadratic taken far from a group's posterior may promise any height at all."""
    count = len(new.quadratics.mean)
    moves = times(new.quadratics.precision, reached.groups.mean - new.quadratics.mean)
    extrapolated = (moves * (reached.groups.mean - new.quadratics.mean)).sum()
    promised = abs(expected.logp - before.logp)
    return bool(extrapolated < 4 * count and reached.logp - before.logp < 10 * (promised + count))


def _latent_signs(blueprint: Blueprint, above: Above) -> Array:
    """±1 for the elements of random effects among the common variables, and 0 for the rest.

    At their joint mode with their scale, that scale would be zero or far too large. So the density
    is averaged over a shift of one sd either way, which is a step of EM.
    """
    joint, signs = blueprint.joint, {}
    plain = {parameter.value for parameter in blueprint.shared}
    rng = np.random.default_rng(0)
    for var in blueprint.commons:
        shape = joint.facts.shape(var.raw)
        fixed_effect = var.value in plain and not joint.parents(var.name)
        latent = var.scale == "plain" and prod(shape) > 3 and not fixed_effect
        signs[var.raw_name] = rng.choice([-1.0, 1.0], shape) * latent
    return above.packing.pack(signs)


def _tamed(quadratics: Quadratics, pull: Pull, logarithms: Array, near: bool) -> Quadratics:
    """Quadratics that are safe to maximise. Until it is near, a scale moves on its own."""
    if not len(logarithms) or not np.isfinite(quadratics.hessian).all():
        return quadratics
    hessian, cross, own = quadratics.hessian.copy(), quadratics.cross, np.flatnonzero(logarithms)
    least = abs(quadratics.shared_slope[own]) / LONGEST_LOG_STEP
    diagonal = -np.maximum(abs(hessian[own, own]), least)
    if not near:
        hessian[own], hessian[:, own], cross = 0, 0, cross * ~logarithms
    hessian[own, own] = diagonal
    follows = inverse(quadratics.precision + pull.precision) @ cross
    regained = np.tensordot(cross, follows, ([0, 1], [0, 1]))
    return replace(quadratics, cross=cross, hessian=concave(hessian + regained) - regained)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The log density of the common variables, on the quadratics of one round."""

    above: Above
    round: Round
    quadratics: Quadratics
    noise: Array

    def __call__(self, commons: Array) -> Profile:
        if not self.noise.any():
            return self._at(commons)
        up, down = self._at(commons + self.noise), self._at(commons - self.noise)
        groups = Gaussians((up.groups.mean + down.groups.mean) / 2, up.groups.factor)
        pull = Pull(*((one + other) / 2 for one, other in zip(up.pull, down.pull, strict=True)))
        return Profile((up.logp + down.logp) / 2, (up.gradient + down.gradient) / 2, groups, pull)

    def _at(self, commons: Array) -> Profile:
        """Each group becomes the Gaussian that best fits its quadratic and the population.

        The density is then the variational bound. At that optimum the groups' own change adds
        nothing to the gradient, so the gradient is that of the population with them held fixed.
        """
        quadratics, groups, scalars = (
            self.quadratics,
            self.round.groups,
            self.above.shared_scalars(commons),
        )
        delta = scalars - self.round.anchor.values
        cross = quadratics.cross.reshape(quadratics.mean.size, len(delta))
        slope = quadratics.slope + (cross @ delta).reshape(quadratics.mean.shape)
        shared = quadratics.shared_slope + quadratics.hessian @ delta
        if not np.isfinite(groups.factor.sum() + groups.mean.sum()):
            return Profile(
                -np.inf, np.nan * commons, groups, Pull(groups.mean, slope, quadratics.spread)
            )
        average = self.above.average(commons, groups, np.zeros(len(delta)))
        for _ in range(5):  # once is enough for a Normal population
            pull = average.pull
            pushed = slope + pull.slope + times(pull.precision, pull.point - quadratics.mean)
            factor = _factors(quadratics.spread + pull.precision)
            steps = _factors(quadratics.precision + pull.precision)
            move, covariance = times(steps, times(steps.mT, pushed)), factor @ factor.mT
            if not np.isfinite(move.sum() + factor.sum()):
                return Profile(-np.inf, average.gradient, groups, pull)
            groups = Gaussians(quadratics.mean + move, factor)
            force = shared + move.ravel() @ cross
            average = self.above.average(commons, groups, force)
            left = slope - times(quadratics.precision, move) + average.pull.slope
            if not (left * times(covariance, left)).sum() > 1e-4:
                break
        own = ((slope - times(quadratics.precision, move) / 2) * move).sum()
        own += quadratics.height.sum() - (quadratics.spread * covariance).sum() / 2
        own += log_determinant(covariance).sum() / 2
        logp = own + (quadratics.shared_slope + shared) @ delta / 2 + average.logp - force @ scalars
        return Profile(logp, average.gradient, groups, average.pull)


def _whitening(marginal: Marginal, commons: Array, factor: Array) -> Array:
    """A factor of the inverse curvature, from differences along the columns of an earlier one."""
    step, gradient = 0.01, marginal(commons).gradient
    for _ in range(3 if len(commons) < MANY_SCALARS else 1):
        rises = [gradient - marginal(commons + step * column).gradient for column in factor.T]
        curvature = np.nan_to_num(
            np.reshape(rises, factor.shape) @ factor / step, posinf=0, neginf=0
        )
        sizes, axes = np.linalg.eigh(curvature / 2 + curvature.T / 2)
        sizes = np.clip(abs(sizes), 1e-4, 1e8)
        factor = factor @ (axes / np.sqrt(sizes))
        if (sizes > 1e-5 * sizes.max(initial=0)).all():  # else rounding may hide flat axes
            break
    return factor


def _mode(marginal: Marginal, logp: float, factor: Array, transformed: Array) -> tuple[Array, int]:
    """The way up from the round's own values, and the number of evaluations that it took.

    Scales are held near them: early quadratics may favour one that is all but zero.
    """
    start = marginal.round.commons
    if not len(start):
        return start, 0

    def loss(z: Array) -> tuple[float, Array]:
        step = factor @ z
        found = marginal(start + step)
        if not np.isfinite(found.logp + found.gradient.sum()):
            return 1 + z @ z, 2 * z
        excess = transformed * (step - step.clip(-LONGEST_LOG_STEP, LONGEST_LOG_STEP))
        stiffness = len(found.groups.mean)
        gradient = 2 * stiffness * excess - found.gradient
        return logp - found.logp + stiffness * excess @ excess, gradient @ factor

    options = {"maxfun": 40, "gtol": 0.05}
    found = scipy.optimize.minimize(
        loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
    )
    return start + factor @ found.x, found.nfev
