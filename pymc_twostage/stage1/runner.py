"""Schedule stage 1: put groups in blocks, retry those in trouble, and keep what is finished."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_twostage.data.streaming import Loader, Streamed
from pymc_twostage.display import Progress
from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.digest import digest, graph_digest
from pymc_twostage.graphs.walk import Array
from pymc_twostage.likelihood.density import Tailored
from pymc_twostage.pools.pool import Pool
from pymc_twostage.pools.store import Store, encode
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.stage1.blocks import Blocks
from pymc_twostage.stage1.dispatch import Dispatcher
from pymc_twostage.stage1.worker import Job, Verdict, Worker, fingerprint

ANCHOR_GROUPS, ANCHOR_ROWS = 64, 20_000
RETRY_TARGETS = (0.0, 0.95, 0.99)
LEAST_ESS_SHARE = 0.05


@dataclass(frozen=True)
class Settings:
    draws: Array  # per chain, for each group
    tune: int | None
    chains: int
    target_accept: float
    kernels: bool
    cores: int
    executor: Any = None
    store: Any = None
    data: Loader | None = None
    fingerprints: bool = False


@dataclass(frozen=True)
class Order:
    """A request for one group's pool. A ``trial`` pool is neither retried nor stored."""

    draws: int
    prior: Tailored | None = None
    trial: bool = False
    attempt: int = 0
    unless: Pool | None = None  # a stored pool, to keep if the group's data are unchanged


def own_fingerprint(blueprint: Blueprint, group: int) -> str:
    return fingerprint(blueprint.blocks.template, blueprint.blocks.data([group]))


class Stage1:
    def __init__(
        self, blueprint: Blueprint, settings: Settings, seed: int, progress: Progress
    ) -> None:
        self.blueprint, self.settings = blueprint, settings
        self.seed, self.progress = seed, progress
        self.labels, self.waves, self.sampled = blueprint.labels, itertools.count(), set[int]()
        self.store = None if settings.store is None else Store(settings.store, create=True)
        if self.store:
            encode(tuple(self.labels))  # refuses labels that cannot be stored
        self.blocks = Blocks(blueprint, settings.kernels, streamed=settings.data is not None)
        self.sliced, self.density = self.blocks.sliced, self.blocks.density
        source = Streamed(self.sliced, settings.data) if settings.data else None
        if check := getattr(settings.data, "check", None):
            check(self.labels)
        worker = Worker(self.density, source)
        tick = partial(progress.advance, 0)
        self.dispatcher = Dispatcher(worker, settings.executor, settings.cores, tick)
        template = blueprint.blocks.template
        priors = [p.working_prior for p in template.pieces if p.working_prior is not None]
        self.prior_digest = graph_digest([p.value for p in template.pieces], priors)

    def stored(self) -> dict[int, Pool]:
        """The store's pools that were made with these settings and, where known, these rows."""
        found = {}
        self.progress.phase("Reading the store", len(self.labels) if self.store else 0)
        for group, label in enumerate(self.labels) if self.store else ():
            pool = self.store and self.store.read(label)
            if pool and pool.record.settings == self._settings_digest(group):
                mark = pool.record.fingerprint  # streamed rows are compared when they are read
                if self.settings.data or mark == own_fingerprint(self.blueprint, group):
                    found[group] = pool
            self.progress.advance(1)
        return found

    def _settings_digest(self, group: int) -> str:
        s, pieces = self.settings, self.blueprint.blocks.template.pieces
        given = [p.working_prior for p in pieces if p.working_prior is not None]
        data = self.blueprint.blocks.data([group]) if given else {}
        parameters = [data[var] for var in ancestors(given) if var in data]
        chosen = int(s.draws[group]), s.tune, s.chains, s.target_accept, [p.name for p in pieces]
        return digest([chosen, self.prior_digest, *parameters])

    def run(self, orders: Mapping[int, Order], anchor: Array, title: str) -> dict[int, Pool]:
        """Pools for the groups asked for, except those that their prior leaves improper.

        One group's exception does not stop the others; it is raised once they are done.
        """
        pools, failures, pending = {}, {}, dict(orders)  # type: ignore[var-annotated]
        self.progress.phase(title, len(orders))
        while pending:
            current, pending = pending, {}
            with self.dispatcher.results("sample", self._jobs(current, anchor)) as finished:
                for (job,), future in finished:
                    if isinstance(error := future.exception(), Exception):
                        failures[job.groups[0]] = error
                        if self.store and not isinstance(error, BrokenExecutor):
                            continue
                        raise self._failure(failures) from error
                    results = future.result()
                    blameless = Verdict.IMPROPER in results
                    for group, result in zip(job.groups, results, strict=True):
                        order = current[group]
                        if again := self._retry(order, result, blameless):
                            pending[group] = again
                            continue
                        if isinstance(result, Pool):
                            pools[group] = self._finished(group, result, order)
                        elif result is Verdict.UNCHANGED and order.unless:
                            pools[group] = order.unless
                        self.progress.advance(1)
        if failures:
            raise self._failure(failures) from failures[min(failures)]
        return pools

    def _retry(self, order: Order, result: Pool | Verdict, blameless: bool) -> Order | None:
        if result is Verdict.POSTPONED:
            return order if blameless else replace(order, attempt=len(RETRY_TARGETS) - 1)
        if isinstance(result, Pool) and not order.trial and order.attempt + 1 < len(RETRY_TARGETS):
            if not result.converged or result.record.ess < LEAST_ESS_SHARE * result.size:
                return replace(order, attempt=order.attempt + 1)
        return None

    def _failure(self, failures: dict[int, Exception]) -> Exception:
        error = failures[min(failures)]
        text = f"Stage 1 failed for group {listing(self.labels[g] for g in sorted(failures))}: "
        text += str(error) if isinstance(error, ValueError) else repr(error)
        if self.store:
            text += " The finished groups are in the store, and running again does only the rest."
        for kind in (SplitError, ValueError):
            if isinstance(error, kind):
                return kind(text)
        return RuntimeError(text)

    def _finished(self, group: int, pool: Pool, order: Order) -> Pool:
        self.sampled.add(group)
        if order.trial:
            return pool
        record = pool.record
        if self.store or self.settings.fingerprints:
            mark = record.fingerprint or own_fingerprint(self.blueprint, group)
            record = replace(record, fingerprint=mark, settings=self._settings_digest(group))
            pool = replace(pool, record=record, **self.blueprint.coordinates(group))
        if self.store:
            self.store.write(self.labels[group], group, pool)
        return pool

    def _jobs(self, orders: Mapping[int, Order], anchor: Array) -> Iterator[tuple[Job]]:
        """Largest groups first. Nothing here depends on the number of cores."""
        wave, rows, settings = next(self.waves), self.blueprint.rows, self.settings

        def kind(group: int) -> tuple[int, bool, int]:
            return -orders[group].draws, orders[group].trial, -orders[group].attempt

        ranked = sorted(orders, key=lambda group: (kind(group), -rows[group], group))
        kinds = [list(alike) for _, alike in itertools.groupby(ranked, kind)]
        blocks = [
            block for some in kinds for block in self.blocks.of(some, orders[some[0]].attempt)
        ]
        for n, groups in enumerate(blocks):
            order, priors = orders[groups[0]], [orders[group].prior for group in groups]
            members = zip(groups, priors, strict=True) if len(anchor) and len(groups) > 1 else ()
            yield (
                replace(
                    self._job(groups, priors, anchor),
                    members=[self._job([group], [prior], anchor) for group, prior in members],
                    seed=np.random.SeedSequence(self.seed, spawn_key=(wave, groups[0])),
                    draws=order.draws,
                    tune=settings.tune,
                    chains=min(settings.chains, 2) if order.trial else settings.chains,
                    target_accept=max(settings.target_accept, RETRY_TARGETS[order.attempt]),
                    verify=bool(settings.data) or n in (0, len(blocks) - 1),
                    unless=order.unless.record.fingerprint if order.unless else "",
                ),
            )

    def _job(self, groups: Sequence[int], priors: Sequence[Tailored | None], anchor: Array) -> Job:
        arrays = None if self.settings.data else list(self.sliced.data(groups).values())
        return Job(groups, [self.labels[group] for group in groups], arrays, priors, anchor)

    def first_anchor(self, priors: Sequence[Tailored], prior: Tailored, start: Array) -> Array:
        """A rough value of the shared parameters from the largest groups."""
        rows = self.blueprint.rows
        largest = np.argsort(-rows, kind="stable")[:ANCHOR_GROUPS]
        count = max(1, np.count_nonzero(np.cumsum(rows[largest]) <= ANCHOR_ROWS))
        groups = largest[: 1 if self.settings.data or self.density.discrete else count].tolist()
        job = self._job(groups, [priors[group] for group in groups], start)
        job = replace(job, seed=np.random.SeedSequence(self.seed, spawn_key=(next(self.waves),)))
        self.progress.phase("Finding an anchor for the shared parameters", 1)
        [anchor] = self._gathered("first_anchor", [(job, prior)]).values()
        return anchor

    def true_change(self, pools: Sequence[Pool], index: Array, delta: Array) -> Array:
        """The real change in log-likelihood from the anchor, for each stage 2 draw."""

        def call(group: int, pool: Pool) -> tuple[Any, ...]:
            assert pool.expansion is not None
            names = [piece.name for piece in self.density.template.pieces]
            stored = [pool.flat(pool.draws[name])[index[:, group]] for name in names]
            shear = [pool.expansion.shear[name] for name in names]
            return self._job([group], [None], pool.expansion.anchor), stored, shear, delta

        self.progress.phase("Checking against the true likelihood", len(pools))
        changes = self._gathered("true_change", itertools.starmap(call, enumerate(pools)))
        return sum(changes[group] for group in sorted(changes))

    def _gathered(self, method: str, calls: Any) -> dict[int, Array]:
        found = {}
        with self.dispatcher.results(method, calls) as finished:
            for (job, *_), future in finished:
                if isinstance(error := future.exception(), Exception):
                    raise self._failure({job.groups[0]: error}) from error
                found[job.groups[0]] = future.result()
                self.progress.advance(1)
        return found
