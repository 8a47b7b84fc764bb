"""From a block's chains to a pool for each of its groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.pools.pool import Pool, Record
from pymc_twostage.numerics.matrices import unravelled
from pymc_twostage.numerics.mixing import mixing


@dataclass(frozen=True)
class BlockDraws:
    """A block's chains. Only stand-ins have ``errors`` and ``weights``."""

    x: Array  # [chain, draw, place in the block's vector], without the shared scalars
    diverging: Array  # [chain, draw, group]
    errors: Array | None = None
    weights: Array | None = None  # [group, draw]


def pools_of(block: BlockDensity, draws: BlockDraws, records: Sequence[dict]) -> list[Pool]:
    """A pool for each group of the block, with its draws on the variables' own scale.

    Each pool gets the log density of its working prior at every draw, and its worst R-hat and ESS.
    ``records`` has what the caller knows of each group's ``Record``.
    """
    lead, flat = draws.x.shape[:2], draws.x.reshape(-1, block.length)
    r_hat, ess = mixing(draws.x)
    r_hat, ess = np.fmin(r_hat, 99), np.fmax(ess, 1)  # NaN comes from draws that overflowed
    real = block.places >= 0
    r_hat = np.where(real, r_hat[block.places], 1).max(axis=1, initial=1.0)
    ess = np.where(real, ess[block.places], np.inf).min(axis=1, initial=len(flat))

    raws = unravelled(flat, block.shapes[: len(block.variables)])
    log_prior, lasting, jacobian, *values = block.density.describe(*raws, *block.fixed())
    if not block.keep.all():
        ours = block.working(flat[:, block.split])[0] - jacobian
        log_prior = np.where(block.keep, log_prior, ours)
    given = tuple(
        variable.name for variable in block.variables if variable.working_prior is not None
    )
    log_prior = np.ascontiguousarray((log_prior + lasting).T, "float64" if given else "float32")
    # Copies, since a view would keep all of the block's raw draws alive.
    values = [value.swapaxes(0, 1).copy() for value in values]
    diverged = np.asarray(draws.diverging.any(axis=(0, 1)))
    zeros = np.broadcast_to(0.0, lead)
    calm = np.broadcast_to(False, lead)

    pools = []
    for n, prior in enumerate(block.priors):
        own = {}
        for variable, value in zip(block.variables, values, strict=True):
            mine = (
                value[n]
                if variable.regular
                else value[block.data[variable.owners] == n].swapaxes(0, 1)
            )
            own[variable.name] = mine.reshape(*lead, *mine.shape[1:])
        record = Record(
            prior=prior.kind if prior else "given" if given else "flat",
            prior_of=given,
            r_hat=float(r_hat[n]),
            ess=float(ess[n]),
            stand_in_error=np.nan if draws.errors is None else float(draws.errors[n]),
            **(prior.fields() if prior else {}),
            **records[n],
        )
        pool = Pool(
            own,
            log_prior[n].reshape(lead) if prior or given else zeros,
            draws.diverging[..., n].copy() if diverged[n] else calm,
            record,
            weight=None if draws.weights is None else draws.weights[n].reshape(lead),
        )
        pools.append(pool)
    return pools
