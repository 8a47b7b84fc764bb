"""Under a linked prior, the error of one pool reaches the other groups too.

An error in the mean of ``j`` moves that of ``i`` by the regression of ``i`` on ``j``. Pools are
independent, so ``1 / ESS[i]`` gains ``correlation[i, j]² / ESS[j]`` from each. What passes through
the common variables is counted with them, so they are regressed out first.
"""

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target

MOST_STATES = 1000  # of the trace; they tell a correlation to within 0.03
NOISE = 3.0  # standard errors, within which a correlation counts as none
CHUNK = 500  # rows of the correlation matrix held at once


def with_neighbours(
    element_ess: list[dict[str, Array]], target: Target, trace: Trace, commons: Array
) -> list[dict[str, Array]]:
    """Each group's ESS by variable, with the errors of the other groups' pools counted in."""
    assert target.linked is not None
    states = np.linspace(0, len(trace) - 1, min(MOST_STATES, len(trace))).astype(int)
    design = np.column_stack([np.ones(len(states)), commons[states]])
    found = [dict(own) for own in element_ess]
    for name in target.linked.names:
        draws = target.tables[name].at(trace.states[INDEX][states].astype(np.int64))
        draws = draws.reshape(*draws.shape[:2], -1)
        own = np.array([ess[name] for ess in element_ess])
        errors = np.nan_to_num(1 / own.reshape(len(own), -1), nan=1.0)
        for element in range(draws.shape[2]):
            errors[:, element] = _passed_on(draws[..., element], design, errors[:, element])
        for ess, error in zip(found, errors, strict=True):
            ess[name] = 1 / error.reshape(own.shape[1:])
    return found


def _passed_on(draws: Array, design: Array, errors: Array) -> Array:
    residuals = draws - design @ np.linalg.lstsq(design, draws, rcond=None)[0]
    residuals /= np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    totals = []
    for start in range(0, len(errors), CHUNK):
        squares = (residuals[:, start : start + CHUNK].T @ residuals) ** 2
        totals.append((squares * (squares > NOISE**2 / len(draws))) @ errors)
    return np.maximum(np.concatenate(totals), errors)
