"""Short Hamiltonian trajectories, in coordinates where the target is near a standard Normal.

A leapfrog step of angle ``a`` kicks by ``tan(a / 2)`` and drifts by ``sin(a)``. That rotates the
standard Normal exactly, so one step of a right angle is a Newton step plus noise, and an
independent draw from a Gaussian target. Other targets get more steps of a smaller angle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import atan
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_twostage.graphs.walk import Array

TARGET_ACCEPT = 0.75
TURN = 1.4  # the angle that the steps of a trajectory add up to, roughly
TIMID = 0.1  # the share of proposals with a much smaller angle, which get a chain out of a tail
PERSISTENCE = 0.7
STRONGEST = 4.0  # force on a level, in sds
Payload = TypeVar("Payload")


class Place(NamedTuple, Generic[Payload]):
    """A log density and its gradient, with whatever else their evaluation gave."""

    logp: float
    grad: Array
    payload: Payload


@dataclass
class Angles:
    """The angle of a step, or one for each level, tuned by stochastic approximation."""

    kicks: Array  # tan(a / 2), at most 1
    count: int = 0
    momentum: Array | None = None  # with which the last trajectory ended

    @classmethod
    def right(cls, *shape: int) -> "Angles":
        return cls(np.ones(shape))

    def restart(self) -> None:
        """Adapt to a new geometry. An angle shrinks sooner than it grows, so it starts wide."""
        self.kicks, self.count = np.maximum(self.kicks, 0.7), 0

    def caution(self, rng: np.random.Generator) -> float:
        """A random factor for the angles of one proposal."""
        return 10 ** -rng.random() if rng.random() < TIMID else 1.0

    def next_momentum(self, size: int, rng: np.random.Generator) -> Array:
        """Part of the last one is kept, so that slow variables keep going (Horowitz 1991)."""
        noise = rng.standard_normal(size)
        if self.momentum is None or len(self.momentum) != size:
            return noise
        return PERSISTENCE * self.momentum + (1 - PERSISTENCE**2) ** 0.5 * noise

    def adapt(self, accept: Array | float) -> None:
        """Learn from the chance that a proposal at the full angle had of being accepted."""
        self.count += 1
        step = (accept - TARGET_ACCEPT) * 2 / (self.count + 3) ** 0.7
        self.kicks = np.minimum(self.kicks * np.exp(step), 1.0)


def drift_of(kick: Array) -> Array:
    """``sin(a)`` from ``tan(a / 2)``."""
    return 2 * kick / (1 + kick * kick)


def level_momenta(count: int, width: int, rng: np.random.Generator) -> Array:
    """``[level, value]`` from Student's t.

    Among thousands of skewed levels some are always far out in a tail, where a Gaussian momentum
    would leave them stuck. A leapfrog step is reversible whatever its momentum's distribution.
    """
    half = _freedom(width) // 2
    gammas = -np.log(rng.random((half, count, 1)).prod(axis=0))  # twice as quick as rng.gamma
    return rng.standard_normal((count, width)) * np.sqrt(half / gammas)


def momentum_gains(first: Array, last: Array) -> Array:
    """The change in the log density of each level's momentum, given as ``[level, value]``."""
    width = first.shape[1]
    before, after = (_freedom(width) + np.einsum("ji,ji->j", own, own) for own in (first, last))
    return (_freedom(width) + width) / 2 * np.log(before / after)


def tamed(grad: Array) -> Array:
    """The force on a level, from its whitened gradient.

    On a steep side, the whole gradient would throw the level far beyond the mode, in vain. A
    leapfrog step is reversible under any force that depends on the position alone.
    """
    return np.minimum(np.maximum(grad, -STRONGEST), STRONGEST)


def _freedom(width: int) -> int:
    """An even number, so large that most proposals for a Gaussian level are accepted."""
    return 2 + 4 * width


def chance(gain: Array | float) -> Array:
    """The probability of acceptance from its logarithm. It is 0 for NaN or an infinite gain."""
    return np.where(np.isfinite(gain), np.exp(np.minimum(gain, 0.0)), 0.0)


def transition(
    evaluate: Callable[[Array], Place[Payload]],
    start: Place[Payload],
    root: Array,
    angles: Angles,
    most_steps: int,
    rng: np.random.Generator,
    tune: bool,
) -> Place[Payload]:
    """One Metropolis-Hastings step. ``evaluate`` takes the distance from ``start``.

    ``root @ root.T`` approximates the target's covariance.
    """
    caution = angles.caution(rng)
    steps = min(max(round(TURN / (2 * atan(angles.kicks))), 1), most_steps)
    kick = angles.kicks * caution * (1.0 if steps == 1 else rng.uniform(0.8, 1.1))
    drift = drift_of(kick)
    first = momentum = angles.next_momentum(len(root), rng)
    energy = momentum @ momentum / 2 - start.logp
    place, distance = start, np.zeros(len(root))
    for _ in range(steps):
        momentum = momentum + kick * (place.grad @ root)
        distance = distance + drift * (root @ momentum)
        place = evaluate(distance)
        momentum = momentum + kick * (place.grad @ root)
        if not np.isfinite(place.logp):
            break
    accept = float(chance(energy - momentum @ momentum / 2 + place.logp))
    if tune and caution == 1:
        angles.adapt(accept)
    accepted = rng.random() < accept
    angles.momentum = momentum if accepted else -first
    return place if accepted else start
