"""What a worker does with one block of groups."""

import threading
from collections.abc import Hashable, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_twostage.data.streaming import Streamed
from pymc_twostage.errors import DeadEnd
from pymc_twostage.graphs.binding import Evaluator
from pymc_twostage.graphs.digest import digest
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Differencing
from pymc_twostage.methods.two_stage.expansion.expander import Expander
from pymc_twostage.methods.two_stage.expansion.shear import true_change
from pymc_twostage.methods.two_stage.likelihood import stand_in
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.likelihood.density import Density
from pymc_twostage.methods.two_stage.likelihood.passes import Passes
from pymc_twostage.methods.two_stage.likelihood.polynomial import PolynomialDensity
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage1.balance import balancing_weights
from pymc_twostage.methods.two_stage.stage1.blocks import joined
from pymc_twostage.methods.two_stage.stage1.compound import CompoundSampler
from pymc_twostage.methods.two_stage.stage1.exact_nuts import Chain, exact_chain
from pymc_twostage.methods.two_stage.stage1.jobs import Job, NoPool, Sampling
from pymc_twostage.methods.two_stage.stage1.pooling import BlockDraws, pools_of
from pymc_twostage.methods.two_stage.stage1.quadratics import PriorQuadratic, Quadratics, quadratics
from pymc_twostage.methods.two_stage.stage1.stand_in_nuts import stand_in_chain
from pymc_twostage.methods.two_stage.stage1.start import survey
from pymc_twostage.numerics.agreement import spaced
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.rewrite.template import BlockData, Template
from pymc_twostage.samplers.nutpie_chain import ChainSettings
from pymc_twostage.samplers.priors import WorkingPrior

OWN_ROWS = f"pymc {pm.__version__}, pytensor {pytensor.__version__}"
# Tuning is the shorter, the more is known beforehand. Stand-ins are all but standard Normal, and a
# whitened density nearly so. Compound steps and coordinates that were not whitened start from
# nothing.
SHORT_TUNE, WHITENED_TUNE, DISCRETE_TUNE, FULL_TUNE = 80, 150, 300, 400

Result = Pool | NoPool


def fingerprint(template: Template, data: BlockData) -> str:
    """A hash of one group's stage 1 model and data.

    It is equal for two groups exactly when their posteriors under a flat prior are.
    """
    return digest([template.digest, *(data[slot] for slot in template.density_slots)])


class Worker:
    """Answers questions about one block at a time. Each public method takes the block's ``Job``.

    It holds what is the same for all groups, and is sent to each process once. Threads share it.
    """

    def __init__(self, density: Density, shared: Expander | None, source: Streamed | None) -> None:
        self.density = density
        self.shared = shared
        self.source = source
        self.template = density.template
        self.cancelled, self._lock = threading.Event(), threading.Lock()
        self._compound: dict[Hashable, CompoundSampler] = {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Worker, (self.density, self.shared, self.source)

    def _load(self, job: Job) -> tuple[BlockData, list[str]]:
        """The block's data, and a fingerprint of each group that only the worker has seen."""
        if job.arrays is not None:
            return dict(zip(self.template.slots, job.arrays, strict=True)), [""] * len(job.groups)
        assert self.source is not None
        parts = [self._read(*group) for group in zip(job.groups, job.labels, strict=True)]
        marks = [fingerprint(self.template, part) for part in parts]
        return joined(self.source.recipes, job.groups, parts), marks

    def _read(self, group: int, label: Hashable) -> BlockData:
        assert self.source is not None
        if self.cancelled.is_set():
            raise CancelledError
        return self.source.load(group, label)

    def _block(self, job: Job, priors: Sequence[WorkingPrior | None] = ()) -> BlockDensity:
        priors = priors or [None] * len(job.groups)
        return BlockDensity(
            self.density, self._load(job)[0], priors, job.anchor.values, job.compiled
        )

    def fingerprints(self, job: Job) -> list[str]:
        """The fingerprint of each streamed group of the block.

        One that cannot be read matches no pool, and fails later.
        """
        marks = []
        for group, label in zip(job.groups, job.labels, strict=True):
            try:
                marks.append(fingerprint(self.template, self._read(group, label)))
            except Exception:
                marks.append("unreadable")
        return marks

    def rows(self, job: Job) -> Array:
        """The number of observed values, as ``[group]``."""
        return self._block(job).rows

    def work_per_row(self, job: Job) -> float:
        """A tape's operations for one gradient, for each row; 0 if there is no tape."""
        block = self._block(job)
        tape = block.tape(block.keep)
        return tape.work / max(block.rows.sum(), 1) if tape else 0.0

    def differencing(self, job: Job) -> Differencing:
        """The cheapest way to take derivatives in the shared scalars that is valid here."""
        assert self.shared is not None
        return self.shared.cheapest_differencing(self._block(job), job.anchor)

    def quadratics(
        self, job: Job, prior: PriorQuadratic, start: Gaussians | None
    ) -> tuple[Quadratics, Gaussians]:
        """Each group's log-likelihood to second order, and the Gaussian where that was taken."""
        block = self._block(job)
        if self.shared is None:
            return quadratics(Passes(block), None, prior, start)
        derivatives = self.shared.derivatives(block, job.anchor)
        return quadratics(derivatives.passes, derivatives, prior, start)

    def true_change(
        self, job: Job, stored: list[Array], shear: Array, delta: Array, whole: bool
    ) -> Array:
        """The block's part of ``Workers.true_change``, as ``[draw]``."""
        return true_change(self._block(job), stored, shear, delta, whole)

    def polynomials(self, job: Job, gaussians: Gaussians, allowed: float) -> Array:
        """The coefficients of stand-ins around given Gaussians, as ``[monomial, group]``."""
        return stand_in.around(Passes(self._block(job)), gaussians, allowed)

    def sample(self, job: Job, sampling: Sampling) -> Sequence[Result]:
        """A pool for each group of the block, or the reason that there is none.

        The draws come from PyMC's compound steps, from NUTS on stand-ins or from NUTS on the exact
        density. With shared parameters, each pool also gets its expansion.
        """
        data, marks = self._load(job)
        rng = np.random.default_rng(sampling.seed)
        block = BlockDensity(self.density, data, sampling.priors, job.anchor.values, job.compiled)
        if self.density.compound:
            draws, shortcut = self._compound_draws(block, sampling, rng), None
        elif sampling.tolerance:
            passes = Passes(block, block.keep)
            draws, shortcut = self._stand_in_draws(passes, sampling, rng), passes.shortcut
        else:
            draws, shortcut = self._exact_draws(block, sampling, rng), block.bound
        if not isinstance(draws, BlockDraws):
            return draws
        source = "data" if self.source else OWN_ROWS
        records = [
            {"rows": int(count), "fingerprint": mark, "source": source}
            for count, mark in zip(block.rows, marks, strict=True)
        ]
        pools = pools_of(block, draws, records)
        if shortcut and sampling.verify:
            _verify(job, block, shortcut, draws, pools)
        if self.shared:
            members = zip(sampling.members, sampling.priors, strict=False)
            expansions = self.shared.expansions(
                block,
                draws.x,
                alone=[self._block(member, [prior]) for member, prior in members] or [block],
                population=sampling.population,
                anchor=job.anchor,
                rng=rng,
            )
            pools = [replace(p, expansion=e) for p, e in zip(pools, expansions, strict=True)]
        return [
            NoPool.NO_STAND_IN if pool.record.stand_in_error > sampling.tolerance else pool
            for pool in pools
        ]

    def _run(self, sampling: Sampling, tune: int) -> ChainSettings:
        return ChainSettings(
            draws=sampling.draws,
            tune=sampling.tune or tune,
            chains=sampling.chains,
            target_accept=sampling.target_accept,
            cancelled=self.cancelled,
        )

    def _stand_in_draws(
        self, passes: Passes, sampling: Sampling, rng: np.random.Generator
    ) -> BlockDraws | list[NoPool]:
        """Fit stand-ins, run NUTS on them, and measure their error at the draws.

        Groups without a sound stand-in stay at their start, with an infinite error.
        """
        block = passes.block
        origin = block.by_group(block.start)
        start = sampling.start or Gaussians.around(origin)
        fitted = stand_in.fitted(passes, start, sampling.tolerance, rng)
        chosen = np.flatnonzero(fitted.usable)
        if not len(chosen):
            return [NoPool.NO_STAND_IN] * block.size
        stand_ins, run = fitted.of(chosen), self._run(sampling, SHORT_TUNE)
        seeds = rng.integers(2**63, size=run.chains).tolist()
        chains = [
            stand_in_chain(stand_ins.polynomials, run, seed, sampling.maxdepth) for seed in seeds
        ]
        z = np.concatenate([chain.draws for chain in chains])

        errors = np.full(block.size, np.inf)
        errors[chosen] = stand_in.measured_error(passes, stand_ins, chosen, z)
        by_group = np.ascontiguousarray(z.T)
        score = np.ascontiguousarray(PolynomialDensity(stand_ins.polynomials).at_each(z)[1].T)
        weights = np.ones((block.size, len(z)), "float32")
        weights[chosen] = balancing_weights(by_group, score)
        points = origin[..., None] + rng.normal(size=(origin.shape[1], len(z)))
        points[chosen] = stand_ins.gaussians.mean[..., None] + stand_ins.gaussians.root @ by_group
        x = np.empty((block.length, len(z)))
        x[block.places] = points
        diverging = np.zeros((run.chains, run.draws, block.size), dtype=bool)
        diverging[..., chosen] = [chain.diverging for chain in chains]
        return BlockDraws(x.T.reshape(run.chains, run.draws, -1), diverging, errors, weights)

    def _exact_draws(
        self, block: BlockDensity, sampling: Sampling, rng: np.random.Generator
    ) -> BlockDraws | list[NoPool]:
        """Find the modes, and run NUTS on the exact density around them.

        One group that cannot be sampled would hold up the rest, so then none is.
        """
        start = survey(block, rng)
        if not start.proper.all():
            return [NoPool.POSTPONED if ok else NoPool.IMPROPER for ok in start.proper]
        run = self._run(sampling, WHITENED_TUNE if start.complete else FULL_TUNE)
        try:
            chains = [
                exact_chain(
                    block,
                    start.frame,
                    partial(start.point, block, n),
                    run,
                    seed,
                    sampling.maxdepth,
                )
                for n, seed in enumerate(rng.integers(2**63, size=run.chains).tolist())
            ]
        except RuntimeError as error:  # nutpie found no starting point
            if block.size > 1:
                return [NoPool.POSTPONED] * block.size
            if sampling.priors[0] is None:
                return [NoPool.IMPROPER]
            raise DeadEnd(
                "its density is zero, or has no gradient, wherever NUTS tried to start. Set "
                "initval on its variables, and on any shared ones, to values that its rows allow."
            ) from error
        return _stacked(chains, block)

    def _compound_draws(
        self, block: BlockDensity, sampling: Sampling, rng: np.random.Generator
    ) -> BlockDraws | list[NoPool]:
        flat = [
            variable
            for variable in block.variables
            if variable.split and variable.working_prior is None
        ]
        if flat and sampling.priors[0] is None:  # some discrete values may leave a flat direction
            return [NoPool.IMPROPER]
        with self._lock:
            if (key := tuple(block.shapes)) not in self._compound:
                self._compound[key] = CompoundSampler(block)
        run = self._run(sampling, DISCRETE_TUNE)
        sampler = self._compound[key]
        chains = [sampler.run(block, own, run, sampling.maxdepth) for own in rng.spawn(run.chains)]
        return _stacked(chains, block)


def _stacked(chains: Sequence[Chain], block: BlockDensity) -> BlockDraws:
    x = np.array([chain.draws[:, : block.length] for chain in chains])
    return BlockDraws(x, np.array([chain.diverging for chain in chains]))


def _verify(
    job: Job, block: BlockDensity, shortcut: Evaluator, draws: BlockDraws, pools: Sequence[Pool]
) -> None:
    """Stop if the shortcut is not the exact density at some of the draws of a sound pool.

    The other pools are sampled again or reported, and their draws may lie where no digit is right.
    """
    x = draws.x.reshape(-1, block.length)
    points = np.array([np.append(x[n], block.anchor) for n in spaced(len(x))])
    sound = [pool.converged and pool.record.stand_in_error != np.inf for pool in pools]
    agrees = block.agrees(shortcut, points) | ~np.array(sound)
    if not agrees.all():
        raise DeadEnd(
            f"The compiled density of group {job.labels[int(agrees.argmin())]!r} disagrees with "
            "PyMC's. Check that its observed values lie in the distribution's support; if "
            "they do, pass kernels=False and please report it."
        )
