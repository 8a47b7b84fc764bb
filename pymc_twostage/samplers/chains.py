"""Chains of nutpie on one density, side by side in threads: a quick try, and a careful one."""

import itertools
import threading
from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from pymc_twostage.errors import DeadEnd
from pymc_twostage.graphs.binding import NativeDensity
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.runtime.display import Progress
from pymc_twostage.runtime.side_by_side import Report, side_by_side
from pymc_twostage.samplers.framed import Frame, framed
from pymc_twostage.samplers.nutpie_chain import (
    FEWEST_COORDINATES,
    ChainSettings,
    RawChain,
    nutpie_chain,
)
from pymc_twostage.samplers.settings import FLAGS, USUAL_ACCEPT, Stage2Settings

CAREFUL_ACCEPT, USUAL_DEPTH = 0.97, 10
SHORT_TUNE = 100  # whitened coordinates leave little but the step size to tune
# A quick try must reach an ESS of 400 in 4,000 draws with a margin, and this R-hat.
GOOD_ESS_SHARE, GOOD_R_HAT, GOOD_DIVERGENT = 0.11, 1.02, 0.001
MARGIN = 1.4  # by which a careful try aims beyond that, as a poor run's ESS is unsure
ARRIVED = 0.25  # the share of those aims from which a try's tuning is trusted
MOST_STEPS = 100  # for a draw: beyond them a second try would be slower than plain nutpie's one
MOST_THINNING, MOST_CELLS = 6, 2e7  # nutpie keeps all coordinates of every iteration of a chain
STATISTICS = {  # nutpie's names, and ArviZ's
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
} | {name: name for name in ("n_steps", "step_size", "energy", "energy_error", "diverging")}


class Effort(NamedTuple):
    """How one try runs. It keeps one of every ``thinning`` iterations."""

    draws: int
    tune: int
    target_accept: float
    depth: int
    thinning: int = 1


class Chains(NamedTuple):
    """Positions ``x[draw, coordinate]`` with the chains end to end, and their statistics."""

    x: Array
    stats: dict[str, Array]
    tune: int


class Whitened(NamedTuple):
    """A density in the coordinates that NUTS moves, with what is known of it there.

    ``placed`` turns draws in those coordinates into positions, and their ``lp`` into that of the
    positions, both in place. ``watched`` gives the arrays ``[draw, ...]`` of positions that must
    mix. A ``frame`` lies between the coordinates and the density.
    """

    density: NativeDensity
    starts: Array  # [chain, coordinate]
    watched: Callable[[Array], Iterable[Array]]
    placed: Callable[[Array, Array], None] = lambda *_: None
    frame: Frame | None = None
    is_near_normal: bool = True
    depth: int = USUAL_DEPTH  # of a tree that is long enough, if it is near a Normal


def mixed_chains(
    target: Whitened,
    settings: Stage2Settings,
    rng: np.random.Generator,
    progress: Progress,
    title: str,
) -> Chains:
    """The quick try if it mixes and does not diverge, and otherwise the better of two.

    The second goes on from the last draws, so that any other mode stays in view. If the first was
    only slow, its draws are thinned and kept. It raises ``RuntimeError`` if nutpie finds no start
    with a finite gradient.
    """
    draws, deepest = settings.draws, settings.max_treedepth or USUAL_DEPTH
    usual = Effort(draws, settings.tune, settings.target_accept or USUAL_ACCEPT, deepest)
    quick = usual._replace(
        tune=SHORT_TUNE if settings.default_tune and target.is_near_normal else settings.tune,
        depth=settings.max_treedepth or target.depth,
    )
    first, ends = _chains(target, quick, settings, rng, progress, title)
    mixed, smooth = _scores(target, first, settings)
    affordable = MOST_STEPS / first.stats["n_steps"].mean()
    if min(mixed, smooth) >= 1 or (affordable < 1 and quick == usual):
        return first

    target, title = target._replace(starts=ends), f"{title}, again"
    room = max(1, int(min(affordable, MOST_CELLS / ends[0].size / draws)))
    thinning = min(ceil(MARGIN / mixed), MOST_THINNING, room) if mixed < 1 else 1
    if smooth >= 1 and mixed > ARRIVED and thinning > 1:
        more = usual._replace(draws=draws - draws // thinning, tune=quick.tune, thinning=thinning)
        return _joined(
            first,
            _chains(target, more, settings, rng, progress, title)[0],
            settings.chains,
            thinning,
        )
    careful = usual._replace(
        target_accept=max(usual.target_accept, CAREFUL_ACCEPT if smooth < 1 else 0),
        thinning=thinning,
    )
    if careful == quick:
        return first
    second, _ = _chains(target, careful, settings, rng, progress, title)
    return second if min(_scores(target, second, settings)) > min(mixed, smooth) else first


def _joined(first: Chains, second: Chains, chains: int, thinning: int) -> Chains:
    """The first draws thinned, and then the second, which were made with that thinning."""

    def joined(name: str, early: Array, late: Array) -> Array:
        early, late = (own.reshape(chains, -1, *own.shape[1:]) for own in (early, late))
        kept = [_thinned(name, own[len(own) % thinning :], thinning) for own in early]
        return np.concatenate([kept, late], axis=1).reshape(-1, *late.shape[2:])

    stats = {name: joined(name, own, second.stats[name]) for name, own in first.stats.items()}
    return Chains(joined("x", first.x, second.x), stats, first.tune)


def _thinned(name: str, values: Array, thinning: int) -> Array:
    """The last of every so many iterations. A flag is set if any of them has it."""
    blocks = values.reshape(-1, thinning, *values.shape[1:])
    return np.asarray(blocks.any(axis=1)) if name in FLAGS else blocks[:, -1]


def _scores(target: Whitened, found: Chains, settings: Stage2Settings) -> tuple[float, float]:
    """How far a try meets its aims in mixing and in divergences. From 1 on it meets them."""
    count, lead = len(found.x), (settings.chains, settings.draws)
    figures = [
        mixing(own.reshape(*lead, *own.shape[1:]), settings.cores)
        for own in target.watched(found.x)
    ]
    r_hat, ess = (np.concatenate(parts, axis=None) for parts in zip(*figures, strict=True))
    smooth = GOOD_DIVERGENT / max(found.stats["diverging"].mean(), 1e-9)
    if np.isnan(ess).all():  # too few draws to judge
        return 1.0, smooth
    agreement = (GOOD_R_HAT - 1 + 16 / count) / max(np.nanmax(r_hat) - 1, 1e-9)
    return max(min(agreement, np.nanmin(ess) / (GOOD_ESS_SHARE * count)), 1e-9), smooth


def _chains(
    target: Whitened,
    effort: Effort,
    settings: Stage2Settings,
    rng: np.random.Generator,
    progress: Progress,
    title: str,
) -> tuple[Chains, Array]:
    """One try, and where its chains ended in the coordinates that NUTS moves."""
    size, thinning = target.starts.shape[1], effort.thinning
    frame = target.frame or Frame.plain(size, 1)
    draws, tune = effort.draws * thinning, max(effort.tune, 1)
    y = np.empty((settings.chains, effort.draws, size))

    def chain(n: int, seed: int, report: Report, cancelled: threading.Event) -> dict[str, Array]:
        own = deepcopy(target.density)
        widths = itertools.chain([0.0], itertools.repeat(0.5))  # nutpie asks again after a failure
        found: RawChain = nutpie_chain(
            framed(own, frame, size),
            lambda rng: target.starts[n] + next(widths) * rng.uniform(-1, 1, size),
            ChainSettings(draws, tune, 1, effort.target_accept, cancelled),
            size=size,
            maxdepth=effort.depth,
            seed=seed,
            statistics=list(STATISTICS),
            on_progress=report,
        )
        y[n] = _thinned("x", found.draws, thinning)
        report(tune + draws)
        return found.statistics

    progress.phase(title, settings.chains * (tune + draws))
    seeds = rng.integers(2**63, size=settings.chains).tolist()
    jobs = [partial(chain, n, seed) for n, seed in enumerate(seeds)]
    statistics = side_by_side(jobs, settings.cores, progress)
    stats = {
        new: np.concatenate([_thinned(new, own[old], thinning) for own in statistics])
        for old, new in STATISTICS.items()
    }
    stats["reached_max_treedepth"] &= effort.depth >= (settings.max_treedepth or USUAL_DEPTH)

    ends, x = y[:, -1].copy(), y.reshape(-1, size)
    x = frame.positions(x) if target.frame else x
    expected = target.density(x[-1])[0].sum()
    if size >= FEWEST_COORDINATES and not np.isclose(expected, stats["lp"][-1], atol=1e-3):
        raise DeadEnd("NUTS sampled another density than the one it was given. Please report it.")
    if size < FEWEST_COORDINATES:  # nutpie's includes that of the coordinates added for it
        stats["lp"] = np.array([target.density(own)[0].sum() for own in x])
    target.placed(x, stats["lp"])
    return Chains(x, stats, effort.tune), ends
