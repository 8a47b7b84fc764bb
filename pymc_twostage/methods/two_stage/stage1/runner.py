"""Schedule stage 1: put groups in blocks, retry those in trouble, and keep what is finished."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.errors import SplitError
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor
from pymc_twostage.methods.two_stage.likelihood.stand_in import tolerance
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage1.jobs import Job, NoPool, Sampling
from pymc_twostage.methods.two_stage.stage1.keeping import Keeper
from pymc_twostage.methods.two_stage.stage1.worker import Worker
from pymc_twostage.methods.two_stage.stage1.workers import Workers
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.priors import WorkingPrior
from pymc_twostage.samplers.settings import Stage1Settings

# The least ``target_accept`` of each attempt: the user's, then the usual cures for divergences.
RETRY_TARGETS = (0.0, 0.95, 0.99)
LEAST_ESS_SHARE = 0.05  # of a pool's draws; NUTS that mixes worse than this is in trouble
# Of NUTS's trees. A group that needs deep ones would hold up its block, so it is tried again alone.
DEPTH, BLOCK_DEPTH, STAND_IN_DEPTH = 10, 7, 6


@dataclass(frozen=True)
class Task:
    """A request for one group's pool. A ``trial`` pool is neither retried nor stored.

    ``population`` is the group's prior as far as it is known. It takes over if flat fails.
    """

    draws: int
    prior: WorkingPrior | None = None
    population: WorkingPrior | None = None
    trial: bool = False
    exact: bool = False
    alone: bool = False
    attempt: int = 0


class Stage1:
    """Turns tasks into pools, for all the rounds of one fit.

    ``smooth`` says whether the groups are tried on stand-ins first.
    """

    def __init__(
        self, blueprint: Blueprint, settings: Stage1Settings, seed: int, progress: Progress
    ) -> None:
        if not blueprint.has_data:
            raise SplitError(
                "The model has no observed variable, so there is no stage 1 to sample. Add the "
                "likelihood, or bring pools with Pools.from_inferencedata."
            )
        self.settings = settings
        self.seed = seed
        self.progress = progress
        self.keeper = Keeper(blueprint, settings, progress)
        self.workers = Workers(blueprint, settings, progress)
        self.waves = itertools.count()
        self.smooth = settings.kernels and self.workers.density.coordinates is not None

    def stored(self) -> dict[int, Pool]:
        """The store's pools that were made from today's rows, stage 1 model and settings."""
        found = self.keeper.stored()
        if not found or not self.settings.data:
            return found
        marks = dict(zip(found, self.workers.fingerprints(list(found)), strict=True))
        return {g: pool for g, pool in found.items() if pool.record.fingerprint == marks[g]}

    def run(
        self, tasks: Mapping[int, Task], *, anchor: Anchor, guess: Gaussians | None, title: str
    ) -> dict[int, Pool]:
        """Pools for the groups asked for, except those that their prior leaves improper.

        ``guess`` is where each group's posterior is thought to lie.
        With a store, one group's exception does not stop the others; it is raised at the end.
        """
        pools = dict[int, Pool]()
        failures = dict[int, Exception]()
        pending = dict(tasks)
        self.progress.phase(title, len(tasks))
        while pending:
            current, pending = pending, {}
            jobs = self._jobs(current, anchor, guess)
            calls = ((job, (job, sampling)) for job, sampling in jobs)
            with self.workers.dispatcher.results(Worker.sample, calls) as finished:
                for job, future in finished:
                    error = future.exception()
                    if not isinstance(error, Exception):
                        pending |= self._settle(job, future.result(), current, pools)
                    elif not self.keeper.store or isinstance(error, BrokenExecutor):
                        raise self.workers.failure({job.groups[0]: error}) from error
                    elif len(job.groups) > 1:
                        pending |= {g: replace(current[g], alone=True) for g in job.groups}
                    else:
                        failures[job.groups[0]] = error
        if failures:
            raise self.workers.failure(failures) from failures[min(failures)]
        return pools

    def _settle(
        self,
        job: Job,
        results: Sequence[Pool | NoPool],
        tasks: Mapping[int, Task],
        pools: dict[int, Pool],
    ) -> dict[int, Task]:
        """Add a block's finished pools to ``pools``, and return new tasks for the others."""
        blameless = NoPool.IMPROPER in results
        pending = {}
        for group, result in zip(job.groups, results, strict=True):
            task = tasks[group]
            if again := self._retry(task, result, blameless):
                pending[group] = again
                continue
            if isinstance(result, Pool):
                pools[group] = result if task.trial else self.keeper.kept(group, result)
            self.progress.advance(1)
        return pending

    def _retry(self, task: Task, result: Pool | NoPool, blameless: bool) -> Task | None:
        """The next thing to try, if any: a proper prior, the exact density, then smaller steps."""
        if result is NoPool.POSTPONED:
            return task if blameless else replace(task, attempt=len(RETRY_TARGETS) - 1)
        # A prior that the user gave is kept, at the price of the exact density.
        flat_fails = result is NoPool.NO_STAND_IN and not self.keeper.given
        if (flat_fails or result is NoPool.IMPROPER) and task.population and not task.prior:
            return replace(task, prior=task.population)
        if result is NoPool.NO_STAND_IN:
            return replace(task, exact=True)
        if isinstance(result, NoPool) or task.trial:
            return None
        if result.converged and result.record.ess >= LEAST_ESS_SHARE * result.size:
            return None
        if self.smooth and not task.exact:
            return replace(task, exact=True)
        if task.attempt + 1 < len(RETRY_TARGETS):
            return replace(task, attempt=task.attempt + 1)
        return None

    def _jobs(
        self, tasks: Mapping[int, Task], anchor: Anchor, guess: Gaussians | None
    ) -> Iterator[tuple[Job, Sampling]]:
        """Each block of one wave with the settings to sample it by, the largest groups first.

        A block's seed follows from the wave and its first group, so the draws do not depend on
        where or when it runs. Shortcuts are verified on the first and the last block, and on every
        block of streamed rows, which nothing else has checked.
        """
        wave = next(self.waves)
        workers = self.workers
        settings = self.settings
        exact = [group for group, task in tasks.items() if task.exact or not self.smooth]
        compiled = workers.blocks.worth_compiling([g for g in exact if not tasks[g].trial])
        if compiled and not workers.density.compound:
            self.progress.retitle(f"{self.progress.title}, after compiling the likelihood")
        blocks = list(self._blocks(tasks))
        for n, groups in enumerate(blocks):
            task, own = tasks[groups[0]], [tasks[group] for group in groups]
            stand_in = self.smooth and not task.exact
            by_draw = len(anchor) and len(groups) > 1 and workers.density.coordinates is None
            maxdepth = settings.max_treedepth or DEPTH
            if stand_in or len(groups) > 1:
                maxdepth = min(maxdepth, STAND_IN_DEPTH if stand_in else BLOCK_DEPTH)
            sampling = Sampling(
                priors=[one.prior for one in own],
                population=[one.population or one.prior for one in own],
                start=guess.of(groups) if guess and stand_in else None,
                seed=np.random.SeedSequence(self.seed, spawn_key=(wave, groups[0])),
                draws=task.draws,
                tune=settings.tune,
                chains=min(settings.chains, 2) if task.trial else settings.chains,
                target_accept=max(settings.target_accept, RETRY_TARGETS[task.attempt]),
                maxdepth=maxdepth,
                tolerance=tolerance(len(workers.labels)) if stand_in else 0.0,
                verify=bool(settings.data) or n in (0, len(blocks) - 1),
                members=[workers.job([g], anchor, compiled) for g in groups] if by_draw else (),
            )
            yield workers.job(groups, anchor, compiled and not stand_in), sampling

    def _blocks(self, tasks: Mapping[int, Task]) -> Iterator[list[int]]:
        """Only groups with the same settings can share a run of NUTS."""
        blocks = self.workers.blocks

        def kind(group: int) -> tuple[int, ...]:
            task = tasks[group]
            return -task.draws, task.trial, -task.attempt, not task.exact, task.alone

        ranked = sorted(tasks, key=lambda group: (kind(group), -blocks.rows[group], group))
        for _, members in itertools.groupby(ranked, kind):
            alike = list(members)
            task = tasks[alike[0]]
            if task.alone:
                yield from ([group] for group in alike)
            elif self.smooth and not task.exact:
                yield from blocks.for_stand_ins(alike)
            else:
                yield from blocks.for_nuts(alike, task.attempt, self.workers.work_per_row)
