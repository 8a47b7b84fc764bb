"""Which move ``PoolMetropolis`` makes, and with how many proposals. Only tuning changes either."""

from math import ceil

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.stage2.ensemble import EnsembleMove
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target
from pymc_twostage.numerics.packing import Point
from pymc_twostage.thresholds import GROUPS_WITH_A_COSTLY_JOINT_MOVE

WINDOW = 60  # iterations between adaptations
# Lag-one autocorrelations from which a hyperparameter joins the many-candidate move, calls for it,
# and calls for it even where it is costly.
SLUGGISH, SLOW, VERY_SLOW = 0.35, 0.6, 0.75
# So many proposals over all groups cost little beside a step's Python, and are always made.
FREE_PROPOSALS = 500
MOST_PROPOSALS, MOST_IN_ENSEMBLE = 4_000, 12_000  # per draw, over all groups
# Beyond that budget the worst group need move only once in PATIENCE draws, which leaves it an ESS
# of about a fifth of them. All groups pay for its proposals, so their number is bounded.
PATIENCE, MOST_FOR_MANY = 3, 6


class Tuning:
    """The settings of one chain, and the history from which they are adapted.

    ``proposals`` is the number for each group and draw. ``ensemble`` is the many-candidate move if
    that is on.
    """

    def __init__(self, target: Target) -> None:
        self.target, groups = target, len(target.sizes)
        self.proposals = self._fewest = int(np.clip(FREE_PROPOSALS // groups, 1, 16))
        if target.linked:  # more turns cost little, and carry a change further
            self.proposals = self._fewest = int(np.clip(2 * FREE_PROPOSALS // groups, 2, 32))
        self.ensemble: EnsembleMove | None = None
        self._most = min(MOST_IN_ENSEMBLE // groups, 512)
        self._commons: list[Array] = []
        self._linked_values: list[Array] = []
        self._accepted = np.zeros(groups)

    def record(self, point: Point, accepted: Array) -> None:
        """Note an iteration. After each window, answer what has been slow in it."""
        target = self.target
        self._commons.append(target.continuous.pack(point))
        self._accepted += accepted / WINDOW
        if target.linked:
            values = target.coordinates(
                target.weighting(point), target.groups, point[INDEX][:, None]
            )
            self._linked_values.append(values.ravel())
        if len(self._commons) % WINDOW:
            return
        if target.linked:
            self._adapt_turns()
        else:
            self._adapt_ensemble()
        if not self.ensemble:
            self._adapt_proposals()
        self._accepted[:] = 0

    def _adapt_turns(self) -> None:
        """Linked groups hold one another in place, so they take more turns while many are slow."""
        values, self._linked_values = np.array(self._linked_values), []
        slow = min(np.quantile(_lag_one(values - values.mean(axis=0)), 0.9), 0.8)
        if slow > SLUGGISH:
            wanted = ceil(self.proposals * _growth(slow))
            self._fewest = max(self._fewest, min(wanted, self._most))

    def _adapt_ensemble(self) -> None:
        """Turn the many-candidate move on for slow hyperparameters, widen it, or fit it anew."""
        groups = len(self._accepted)
        history = np.array(self._commons[len(self._commons) // 3 :])
        # Until the move is on, all of the history comes from much the same kernel.
        recent = history[-WINDOW if self.ensemble else 0 :] - history.mean(axis=0)
        lag_one = _lag_one(recent)
        slowest = min(lag_one.max(initial=0), 0.97)
        noise = 0 if self.ensemble else 6 / len(recent)
        slow = SLOW if groups < GROUPS_WITH_A_COSTLY_JOINT_MOVE else VERY_SLOW
        if slowest > slow + noise and self._most >= 8 and len(self._commons) > WINDOW:
            wanted = max(ceil(self.proposals * _growth(slowest)), 8, 1000 // groups)
            self.proposals = min(wanted, self._most)
            joining = np.flatnonzero(lag_one > SLUGGISH)
            if self.ensemble:
                joining = np.union1d(joining, self.ensemble.coordinates)
            self.ensemble = EnsembleMove(self.target, joining, history)
        elif old := self.ensemble:
            self.ensemble = EnsembleMove(self.target, old.coordinates, history, old.reach)

    def _adapt_proposals(self) -> None:
        """Enough for the worst group to move twice in a draw, or now and then if that is dear."""
        tries = 1 / max(self._accepted.min(), 0.01)  # that it needs for one move
        ample = min(ceil(2 * tries), MOST_PROPOSALS // len(self._accepted), 64)
        self.proposals = max(self._fewest, ample, min(ceil(tries / PATIENCE), MOST_FOR_MANY))


def _growth(lag_one: float) -> float:
    """Half the autocorrelation time of an AR(1) series."""
    return (1 + lag_one) / (1 - lag_one) / 2


def _lag_one(centred: Array) -> Array:
    """The autocorrelation of each column of ``[iteration, column]``."""
    return (centred[1:] * centred[:-1]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-300)
