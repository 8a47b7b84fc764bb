"""Before NUTS: find each group's mode and scale, and whether its density is proper."""

from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.numerics.newton import RIVAL, Peak, climb, falls_away
from pymc_twostage.samplers.framed import Frame

SHRINKINGS = 30  # halvings of a start's scatter, which bring it all but back to the mode
ROWS_PER_COORDINATE = 10  # from which a group's joint mode is typical of its posterior
MOST_RESTARTED = 100  # coordinates up to which other modes are looked for


@dataclass(frozen=True)
class Start:
    """Where NUTS starts on a block, and which groups are ``proper`` enough to be sampled."""

    frame: Frame
    modes: list[Array]  # one for each chain, in the frame's coordinates
    proper: Array
    complete: bool  # whether every coordinate is whitened, so that little tuning is needed

    def point(self, block: BlockDensity, chain: int, rng: np.random.Generator) -> Array:
        """A chain's initial point, in the frame's coordinates.

        It is scattered around a mode, but less so for a group that has no density there.
        """
        whitened = self.frame.whitened
        mode = np.zeros(block.length)
        scatter = rng.uniform(-1, 1, block.length)
        mode[whitened] = self.modes[chain % len(self.modes)]
        scatter[whitened] = 2 * scatter[whitened]
        for _ in range(SHRINKINGS):
            with np.errstate(all="ignore"):
                logp, gradient = block(self.frame.positions((mode + scatter)[None])[0])
            failed = ~np.isfinite(logp)
            failed[block.owner[~np.isfinite(gradient[: block.length])]] = True
            if not failed.any():
                break
            scatter[failed[block.owner]] *= -0.5
        return mode + scatter


def survey(block: BlockDensity, rng: np.random.Generator) -> Start:
    """Climb from a few starts in each group, and whiten around the highest mode.

    Local variables join in only where a joint mode is typical: with many rows and no funnel. A
    group counts as proper if its density falls away from the mode in the directions tried. That is
    evidence and no proof, so the chains' R-hat and divergences are checked too.
    """
    variables, rows = block.variables, block.rows
    regular = block.coordinates([variable.regular for variable in variables])
    joint = rows.min() >= ROWS_PER_COORDINATE * regular.shape[1] and not any(
        p.nested or not p.regular for p in variables
    )
    chosen = regular if joint else block.split

    def density(values: Array) -> tuple[Array, Array]:
        x = block.start.copy()
        x[chosen] = values
        logp, gradient = block(x)
        return logp, gradient[chosen]

    origin = block.start[chosen]
    first, second = rng.uniform(-2, 2, (2, *origin.shape))
    starts = [origin + first, origin - first, origin, origin + second]
    starts = starts if chosen.shape[1] <= MOST_RESTARTED else [origin]
    peaks = [climb(density, start) for start in starts]
    best = _highest(peaks)
    found = falls_away(density, best, origin)
    frame = _frame(block, chosen, best, found)
    rivals = [found & (peak.logp > best.logp - RIVAL) for peak in peaks]
    modes = [
        np.linalg.solve(frame.root, np.where(rival[:, None], peak.mode - best.mode, 0)[..., None])
        for peak, rival in zip(peaks, rivals, strict=True)
    ]
    # Local scales that so few rows leave free give the split variables tails like a flat prior's.
    local = block.coordinates([p.regular and not p.split and not p.nested for p in variables])
    enough = rows >= block.split.shape[1] + min(local.shape[1], 1) * 3
    given = all(variable.working_prior is not None for variable in variables if variable.split)
    proper = (found & (enough | (not local.size))) | (block.keep == 0)
    proper |= given & np.isfinite(best.logp)
    return Start(frame, [mode[..., 0] for mode in modes], proper, chosen.size == block.length)


def _highest(peaks: list[Peak]) -> Peak:
    margins = [peak.logp - (0.5 if n else 0) for n, peak in enumerate(peaks)]
    winner = np.argmax(margins, axis=0), np.arange(len(peaks[0].logp))
    return Peak(*(np.array(field)[winner] for field in zip(*peaks, strict=True)))


def _frame(block: BlockDensity, chosen: Array, peak: Peak, found: Array) -> Frame:
    """Where no clean peak was found, NUTS starts from the prior instead."""
    precision = np.zeros(block.length)
    precision[block.split] = np.einsum("gii->gi", block.working.precision)
    precision = precision[chosen]
    plain = np.eye(chosen.shape[1]) / np.sqrt(np.where(precision > 0, precision, 1))[:, None]
    origin = block.start.copy()
    origin[chosen[found]] = peak.mode[found]
    return Frame(origin, chosen, np.where(found[:, None, None], peak.root, plain))
