"""Stage 2 by NUTS on all stand-ins at once, where pools cannot cover a narrow population."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.graphs.native import call, pointer
from pymc_twostage.graphs.tape import Tape, Unsupported
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import root
from pymc_twostage.numerics.newton import climb
from pymc_twostage.pools.expansion import TableExpansion
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.shared.anchor import Anchor
from pymc_twostage.stage1.crew import Crew
from pymc_twostage.stage1.nutpie_chain import FEWEST_COORDINATES, RawChain, Run, nutpie_chain
from pymc_twostage.stage2.correction import Correction, anchor_offset, corrected
from pymc_twostage.stage2.joint import joint_density
from pymc_twostage.stage2.model import Stage2Model
from pymc_twostage.stage2.run import Trace
from pymc_twostage.stage2.target import INDEX

MOST_COORDINATES = 2_000  # of all groups together
TARGET_ACCEPT = 0.85
STATISTICS = {  # nutpie's names, and ArviZ's
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
} | {name: name for name in ("n_steps", "step_size", "energy", "energy_error", "diverging")}


@dataclass(frozen=True)
class JointDraws:
    """``pools`` hold the groups' values at each draw of the trace, which its indices point at."""

    trace: Trace
    pools: list[Pool]
    correction: Correction


def can_join(blueprint: Blueprint, model: Stage2Model, pools: Sequence[Pool]) -> bool:
    target = model.target
    return (
        target.gaussian is not None
        and target.variables == blueprint.pooled
        and FEWEST_COORDINATES <= target.gaussian.offset.size <= MOST_COORDINATES
        and not model.sliced
        and not any(var.discrete for var in target.commons)
        and all(pool.converged for pool in pools)  # else a group may have another mode
        and all(isinstance(pool.expansion, TableExpansion | None) for pool in pools)
    )


def joint_draws(
    model: Stage2Model,
    pools: Sequence[Pool],
    crew: Crew,
    rng: np.random.Generator,
    progress: Progress,
    sizes: Mapping[str, int],
) -> JointDraws | None:
    """None unless the true likelihood confirms the stand-ins at the draws."""
    target = model.target
    progress.phase("Stage 2, on stand-ins", sizes["chains"])
    expansions = [pool.expansion for pool in pools if isinstance(pool.expansion, TableExpansion)]
    frames = _frames(pools, list(target.tables))
    coefficients = crew.polynomials(
        Anchor(expansions[0].anchor) if expansions else Anchor(), frames
    )
    if not np.isfinite(coefficients).all():
        return None
    try:
        density = joint_density(target, frames, coefficients, expansions)
        x, stats = _chains(density, target.continuous.pack(model.start), rng, progress, sizes)
    except (Unsupported, RuntimeError):  # nutpie found no starting point
        return None

    _, values, likelihood = map(np.array, zip(*map(density.values, x), strict=True))
    lead, joined = (sizes["chains"], sizes["draws"]), []
    for pool, own in zip(pools, np.moveaxis(values, -1, 0), strict=True):
        shapes = {name: pool.draws[name].shape[2:] for name in target.tables}
        parts = np.split(own, np.cumsum([np.prod(s, dtype=int) for s in shapes.values()])[:-1], 1)
        draws = {n: part.reshape(*lead, *shapes[n]) for n, part in zip(shapes, parts, strict=True)}
        joined.append(replace(pool, draws=draws, log_prior=np.broadcast_to(0.0, lead)))
    states = {
        name: x[:, where].reshape(len(x), *shape).astype(dtype)
        for name, shape, dtype, where in target.continuous.entries
    }
    states[INDEX] = np.broadcast_to(np.arange(len(x))[:, None], (len(x), len(pools)))

    def errors(some: Trace) -> Array:
        index = some.states[INDEX]
        true = crew.true_change(joined, index, anchor_offset(target, some), whole=True)
        return true - likelihood[index[:, 0]]

    trace, correction = corrected(target, Trace(states, stats, sizes["chains"]), errors, rng)
    return JointDraws(trace, joined, correction) if correction.sound else None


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


def _chains(
    density: Tape,
    start: Array,
    rng: np.random.Generator,
    progress: Progress,
    sizes: Mapping[str, int],
) -> tuple[Array, dict[str, Array]]:
    """Draws with chains laid end to end, and their statistics."""
    commons, padding = len(start), np.zeros(density.length - len(start))

    def marginal(points: Array) -> tuple[Array, Array]:
        logp, gradient = density(np.append(points[0], padding))
        return logp, gradient[None, :commons]

    peak = climb(marginal, start[None])
    [mode], [factor] = peak.mode, peak.factor
    factor = np.linalg.qr(factor.T, mode="r")  # a skew then stays with few of the coordinates
    frame = np.vstack([factor, mode])
    run = Run(sizes["draws"], max(sizes["tune"], 1), 1, TARGET_ACCEPT, threading.Event())

    def chain(seed: int) -> RawChain:
        own, vectors = deepcopy(density), np.empty((3, density.length))
        addresses = [array.ctypes.data for array in (own.table, frame, vectors)]
        header = np.array([own.address, addresses[0], commons, *addresses[1:]], np.int64)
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

    with ThreadPoolExecutor(sizes["cores"]) as threads:
        seeds = rng.integers(2**63, size=sizes["chains"]).tolist()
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
