"""Schedule stage 1: put groups in blocks, retry those in trouble, and keep what is finished."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.likelihood.priors import WorkingPrior
from pymc_twostage.likelihood.stand_in import tolerance
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.shared.anchor import Anchor
from pymc_twostage.stage1.crew import Crew
from pymc_twostage.stage1.jobs import Job, Sampling, Verdict
from pymc_twostage.stage1.keeping import Keeper
from pymc_twostage.stage1.settings import Settings

RETRY_TARGETS = (0.0, 0.95, 0.99)
LEAST_ESS_SHARE = 0.05


@dataclass(frozen=True)
class Order:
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
    unless: Pool | None = None  # a stored pool, to keep if the group's data are unchanged


class Stage1:
    def __init__(
        self, blueprint: Blueprint, settings: Settings, seed: int, progress: Progress
    ) -> None:
        self.settings, self.seed, self.progress = settings, seed, progress
        self.keeper = Keeper(blueprint, settings, progress)
        self.crew = Crew(blueprint, settings, progress)
        self.waves, self.sampled = itertools.count(), set[int]()
        self.smooth = settings.kernels and self.crew.density.coordinates is not None
        self.guess: Gaussians | None = None  # of each group's posterior

    def run(self, orders: Mapping[int, Order], anchor: Anchor, title: str) -> dict[int, Pool]:
        """Pools for the groups asked for, except those that their prior leaves improper.

        With a store, one group's exception does not stop the others; it is raised at the end.
        """
        pools, failures, pending = dict[int, Pool](), dict[int, Exception](), dict(orders)
        self.progress.phase(title, len(orders))
        while pending:
            current, pending = pending, {}
            with self.crew.dispatcher.results("sample", self._jobs(current, anchor)) as finished:
                for (job, _), future in finished:
                    if not isinstance(error := future.exception(), Exception):
                        pending |= self._settle(job, future.result(), current, pools)
                    elif not self.keeper.store or isinstance(error, BrokenExecutor):
                        raise self.crew.failure({job.groups[0]: error}) from error
                    elif len(job.groups) > 1:
                        pending |= {g: replace(current[g], alone=True) for g in job.groups}
                    else:
                        failures[job.groups[0]] = error
        if failures:
            raise self.crew.failure(failures) from failures[min(failures)]
        return pools

    def _settle(
        self,
        job: Job,
        results: Sequence[Pool | Verdict],
        orders: Mapping[int, Order],
        pools: dict[int, Pool],
    ) -> dict[int, Order]:
        """Add a block's finished pools to ``pools``, and return new orders for the others."""
        blameless = Verdict.IMPROPER in results or Verdict.UNCHANGED in results
        pending = {}
        for group, result in zip(job.groups, results, strict=True):
            order = orders[group]
            if again := self._retry(order, result, blameless):
                pending[group] = again
                continue
            if isinstance(result, Pool):
                self.sampled.add(group)
                pools[group] = result if order.trial else self.keeper.kept(group, result)
            elif result is Verdict.UNCHANGED and order.unless:
                pools[group] = order.unless
            self.progress.advance(1)
        return pending

    def _retry(self, order: Order, result: Pool | Verdict, blameless: bool) -> Order | None:
        if result is Verdict.POSTPONED:
            return order if blameless else replace(order, attempt=len(RETRY_TARGETS) - 1)
        # A prior that the user gave is kept, at the price of the exact density.
        flat_fails = result is Verdict.NO_STAND_IN and not self.keeper.given
        if (flat_fails or result is Verdict.IMPROPER) and order.population and not order.prior:
            return replace(order, prior=order.population)
        if result is Verdict.NO_STAND_IN:
            return replace(order, exact=True)
        if isinstance(result, Verdict) or order.trial:
            return None
        if result.converged and result.record.ess >= LEAST_ESS_SHARE * result.size:
            return None
        if self.smooth and not order.exact:
            return replace(order, exact=True)
        if order.attempt + 1 < len(RETRY_TARGETS):
            return replace(order, attempt=order.attempt + 1)
        return None

    def _jobs(self, orders: Mapping[int, Order], anchor: Anchor) -> Iterator[tuple[Job, Sampling]]:
        """Largest groups first."""
        wave, crew, settings = next(self.waves), self.crew, self.settings
        exact = [group for group, order in orders.items() if order.exact or not self.smooth]
        compiled = crew.blocks.worth_compiling([g for g in exact if not orders[g].trial])
        if compiled and not crew.density.discrete:
            self.progress.retitle(f"{self.progress.title}, after compiling the likelihood")
        blocks = list(self._blocks(orders))
        for n, groups in enumerate(blocks):
            order, own = orders[groups[0]], [orders[group] for group in groups]
            stand_in = self.smooth and not order.exact
            by_draw = len(anchor) and len(groups) > 1 and crew.density.coordinates is None
            sampling = Sampling(
                priors=[one.prior for one in own],
                population=[one.population or one.prior for one in own],
                unless=[one.unless.record.fingerprint if one.unless else "" for one in own],
                start=self.guess.of(groups) if self.guess and stand_in else None,
                seed=np.random.SeedSequence(self.seed, spawn_key=(wave, groups[0])),
                draws=order.draws,
                tune=settings.tune,
                chains=min(settings.chains, 2) if order.trial else settings.chains,
                target_accept=max(settings.target_accept, RETRY_TARGETS[order.attempt]),
                tolerance=tolerance(len(crew.labels)) if stand_in else 0.0,
                verify=bool(settings.data) or n in (0, len(blocks) - 1),
                members=[crew.job([g], anchor, compiled) for g in groups] if by_draw else (),
            )
            yield crew.job(groups, anchor, compiled and not stand_in), sampling

    def _blocks(self, orders: Mapping[int, Order]) -> Iterator[list[int]]:
        blocks = self.crew.blocks

        def kind(group: int) -> tuple[int, ...]:
            order = orders[group]
            return -order.draws, order.trial, -order.attempt, not order.exact, order.alone

        ranked = sorted(orders, key=lambda group: (kind(group), -blocks.rows[group], group))
        for _, members in itertools.groupby(ranked, kind):
            alike = list(members)
            order = orders[alike[0]]
            if order.alone:
                yield from ([group] for group in alike)
            elif self.smooth and not order.exact:
                yield from blocks.for_stand_ins(alike)
            else:
                yield from blocks.for_nuts(alike, order.attempt, self.crew.work_per_row)
