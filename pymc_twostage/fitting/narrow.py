"""Stage 2 by NUTS on all stand-ins at once, where pools cannot cover a narrow population."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from copy import deepcopy
from dataclasses import replace
from math import prod
from typing import Any

import numba
import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.fitting.result import Outcome
from pymc_twostage.fitting.state import Fit, State
from pymc_twostage.graphs.native import call, pointer
from pymc_twostage.graphs.tape import Tape, Unsupported
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import root
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.numerics.newton import climb, rescaled
from pymc_twostage.pools.expansion import TableExpansion
from pymc_twostage.pools.pool import WORST_R_HAT, Pool
from pymc_twostage.shared.anchor import Anchor
from pymc_twostage.stage1.nutpie_chain import (
    FEWEST_COORDINATES,
    ChainSettings,
    RawChain,
    header_of,
    nutpie_chain,
)
from pymc_twostage.stage2.correction import anchor_offset, corrected
from pymc_twostage.stage2.narrow import joint_density
from pymc_twostage.stage2.run import Stage2Settings, Trace
from pymc_twostage.stage2.target import INDEX

MOST_COORDINATES = 2_000  # of all groups together
TARGET_ACCEPT = 0.85
NECK = 30  # how many times narrower than at a typical point the mode of a funnel is
RESCALINGS = 12
STATISTICS = {  # nutpie's names, and ArviZ's
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
} | {name: name for name in ("n_steps", "step_size", "energy", "energy_error", "diverging")}


def on_stand_ins(fit: Fit, state: State, settings: Stage2Settings) -> Outcome | None:
    """None unless the model allows it, the chains agree, and the rows confirm their draws."""
    model, pools, crew = state.model, state.ordered, fit.stage1.crew
    assert model is not None
    if not is_possible(fit, state):
        return None
    target = model.target
    fit.progress.phase("Stage 2, on stand-ins", settings.chains)
    expansions = [pool.expansion for pool in pools if isinstance(pool.expansion, TableExpansion)]
    frames = _frames(pools, list(target.tables))
    coefficients = crew.polynomials(
        Anchor(expansions[0].anchor) if expansions else Anchor(), frames
    )
    if not np.isfinite(coefficients).all():
        return None
    try:
        density = joint_density(target, frames, coefficients, expansions)
        start = _typical(state)
        with fit.progress.timing("stage 2"):
            x, stats = _chains(density, start, settings, fit.rng, fit.progress)
    except (Unsupported, RuntimeError):  # nutpie found no starting point
        return None

    r_hat, _ = mixing(x[:, : len(start)].reshape(settings.chains, settings.draws, -1))
    if (r_hat > WORST_R_HAT + 16 / len(x)).any():
        return None

    # The groups' draws become pools, and draw n of the trace points at draw n of each.
    _, values, likelihood = map(np.array, zip(*map(density.values, x), strict=True))
    drawn = [
        _with_draws(pool, list(target.tables), values[..., group], settings.chains)
        for group, pool in enumerate(pools)
    ]
    states = {
        name: x[:, where].reshape(len(x), *shape).astype(dtype)
        for name, shape, dtype, where in target.continuous.entries
    }
    states[INDEX] = np.broadcast_to(np.arange(len(x))[:, None], (len(x), len(pools)))

    def errors(some: Trace) -> Array:
        index = some.states[INDEX]
        true = crew.true_change(drawn, index, anchor_offset(target, some), whole=True)
        return true - likelihood[index[:, 0]]

    trace, correction = corrected(target, Trace(states, stats, settings.chains), errors, fit.rng)
    if not correction.sound:
        return None
    fit.progress.note(
        "The population may be too narrow for pools to cover, so stage 2 ran NUTS on the groups' "
        "stand-ins instead."
    )
    return Outcome(target, pools, trace, correction, drawn)


def is_possible(fit: Fit, state: State) -> bool:
    """It takes a Normal population, gradients throughout, and few coordinates in all."""
    assert state.model is not None
    model, target, pools = state.model, state.target, state.ordered
    return (
        fit.stage1.smooth
        and target.gaussian is not None
        and target.variables == fit.blueprint.pooled
        and FEWEST_COORDINATES <= target.gaussian.offset.size <= MOST_COORDINATES
        and not model.sliced
        and not any(var.discrete for var in target.commons)
        and all(pool.converged for pool in pools)  # else a group may have another mode
        and all(isinstance(pool.expansion, TableExpansion | None) for pool in pools)
    )


def _typical(state: State) -> Array:
    """The common variables where the pilot run, or else the first estimate, puts them."""
    assert state.model is not None
    point = state.model.start | (state.model.estimate or {})
    if state.pilot is not None:
        point |= {name: np.median(draws, axis=0) for name, draws in state.pilot.states.items()}
    return state.target.continuous.pack(point)


def _with_draws(pool: Pool, names: Sequence[str], values: Array, chains: int) -> Pool:
    """The pool with ``values[draw, coordinate]`` as the draws of these variables."""
    lead, draws = (chains, len(values) // chains), {}
    for name in names:
        shape = pool.draws[name].shape[2:]
        own, values = np.split(values, [prod(shape)], axis=1)
        draws[name] = own.reshape(*lead, *shape)
    return replace(pool, draws=draws, log_prior=np.broadcast_to(0.0, lead))


def _frames(pools: Sequence[Pool], names: Sequence[str]) -> Gaussians:
    means, covariances = [], []
    for pool in pools:
        draws = np.hstack([pool.draws[name].reshape(pool.size, -1) for name in names])
        means.append(draws.mean(axis=0))
        covariances.append(np.atleast_2d(np.cov(draws.T)))
    return Gaussians(np.array(means), root(np.array(covariances)))


_HEADER = np.dtype([(n, np.int64) for n in ("function", "table", "commons", "frame", "vectors")])


def _logp(size: Any, y: Any, gradient: Any, logp: Any, header: Any) -> int:
    """The density at ``y``, whose common part is taken through the rows of a frame."""
    h = numba.carray(header, 1, _HEADER)[0]
    frame = numba.carray(pointer(h.frame), (h.commons + 1, h.commons), np.float64)
    vectors = numba.carray(pointer(h.vectors), (3, np.int64(size)), np.float64)
    x, slope, height = vectors[0], vectors[1], vectors[2]
    for i in range(len(x)):
        x[i] = frame[h.commons, i] if i < h.commons else y[i]
    for j in range(h.commons):
        for i in range(h.commons):
            x[i] += frame[j, i] * y[j]
    if call(h.function, x.ctypes.data, h.table, height.ctypes.data, slope.ctypes.data):
        return 1
    for j in range(len(x)):
        total = slope[j]
        if j < h.commons:
            total = 0.0
            for i in range(h.commons):
                total += frame[j, i] * slope[i]
        if not np.isfinite(total):
            return 3
        gradient[j] = total
    logp[0] = height[0]
    return 0 if np.isfinite(height[0]) else 4


def _common_frame(density: Tape, start: Array) -> tuple[Array, Array]:
    """A centre and a triangular factor that whiten the common variables.

    That is their mode, unless a centred level above the groups has drawn it into the neck of a
    funnel. The curvature there would suit no other point, so it is then taken at ``start``.
    """
    padding = np.zeros(density.length - len(start))

    def marginal(points: Array) -> tuple[Array, Array]:
        logp, gradient = density(np.append(points[0], padding))
        return logp, gradient[None, : len(start)]

    peak = climb(marginal, start[None])
    [centre], [factor] = peak.mode, peak.factor
    usual = 0.1 * np.eye(len(start))[None]
    for _ in range(RESCALINGS):
        usual, settled = rescaled(marginal, start[None], usual)
        if settled.all():
            if np.linalg.norm(np.linalg.solve(factor, usual[0]), ord=2) > NECK:
                centre, factor = start, usual[0]
            break
    return centre, np.linalg.qr(factor.T, mode="r")  # a skew then stays with few coordinates


def _chains(
    density: Tape,
    start: Array,
    settings: Stage2Settings,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Array, dict[str, Array]]:
    """Draws with chains laid end to end, and their statistics."""
    commons = len(start)
    mode, factor = _common_frame(density, start)
    frame = np.vstack([factor, mode])
    run = ChainSettings(
        draws=settings.draws,
        tune=max(settings.tune, 1),
        chains=1,
        target_accept=TARGET_ACCEPT,
        cancelled=threading.Event(),
    )

    def chain(seed: int) -> RawChain:
        own, vectors = deepcopy(density), np.empty((3, density.length))
        header = header_of(
            _HEADER,
            function=own.address,
            table=own.table,
            commons=commons,
            frame=frame,
            vectors=vectors,
        )
        return nutpie_chain(
            _logp,
            header,
            lambda rng: rng.uniform(-2, 2, density.length),
            run,
            size=density.length,
            maxdepth=8,
            seed=seed,
            statistics=list(STATISTICS),
        )

    with ThreadPoolExecutor(settings.cores) as threads:
        seeds = rng.integers(2**63, size=settings.chains).tolist()
        futures = [threads.submit(chain, seed) for seed in seeds]
        try:
            while (state := wait(futures, 0.25)).not_done:
                progress.advance(len(state.done) - progress.done)
            chains = [future.result() for future in futures]
        finally:
            run.cancelled.set()
    x = np.concatenate([found.draws for found in chains])
    x[:, :commons] = mode + x[:, :commons] @ factor
    stats = {
        new: np.concatenate([found.statistics[old] for found in chains])
        for old, new in STATISTICS.items()
    }
    return x, stats
