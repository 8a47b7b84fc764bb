"""The workers of a run, and the passes over the rows that are not sampling."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import repeat
from typing import TypeVar

import numpy as np

from pymc_twostage.data.streaming import Streamed
from pymc_twostage.errors import DeadEnd, SplitError, listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor, Differencing
from pymc_twostage.methods.two_stage.expansion.expander import Expander
from pymc_twostage.methods.two_stage.likelihood.density import Density
from pymc_twostage.methods.two_stage.likelihood.stand_in import tolerance
from pymc_twostage.methods.two_stage.pools.expansion import widened
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage1.blocks import MOST_COLLAPSED_ROWS, MOST_ROWS, Blocks
from pymc_twostage.methods.two_stage.stage1.dispatch import Dispatcher
from pymc_twostage.methods.two_stage.stage1.jobs import Job
from pymc_twostage.methods.two_stage.stage1.quadratics import PriorQuadratic, Quadratics
from pymc_twostage.methods.two_stage.stage1.worker import Worker
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.rewrite.blueprint import Blueprint, SlicedModel
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.settings import Stage1Settings

PROBED_GROUPS, WORTH_PROBING = 8, 40  # to guess the size of streamed groups

Answer = TypeVar("Answer")


class Workers:
    """Cuts the groups into blocks, and has workers answer one question about each block.

    Groups are known by their positions in ``labels``, and all answers come in that order.
    """

    def __init__(self, blueprint: Blueprint, settings: Stage1Settings, progress: Progress) -> None:
        self.blueprint = blueprint
        self.settings = settings
        self.progress = progress
        self.labels = blueprint.labels
        self.sliced, self.density = _prepared(blueprint, settings)
        source = Streamed(self.sliced, settings.data) if settings.data else None
        if check := getattr(settings.data, "check", None):
            check(self.labels)
        shared = Expander(blueprint, self.sliced, self.density) if blueprint.shared else None
        self.dispatcher = Dispatcher(
            Worker(self.density, shared, source),
            settings.executor,
            settings.cores,
            partial(progress.advance, 0),
        )

    @cached_property
    def blocks(self) -> Blocks:
        """What cuts the groups into blocks. The size of streamed groups is guessed from a few."""
        rows, count = self.blueprint.rows, len(self.labels)
        if self.settings.data and count < WORTH_PROBING:
            rows = np.full(count, MOST_COLLAPSED_ROWS)
        elif self.settings.data:
            probed = np.linspace(0, count - 1, PROBED_GROUPS).astype(int).tolist()
            found = self._map(Worker.rows, [[group] for group in probed])
            rows = np.full(count, max(np.max(found), 1))
        return Blocks(self.blueprint, self.density, rows)

    @cached_property
    def work_per_row(self) -> float:
        """What the exact gradient costs for each row of the median group; 0 if it cannot matter."""
        rows = self.blocks.rows
        median = int(np.argsort(rows, kind="stable")[len(rows) // 2])
        if not self.density.passes_rows or self.density.compound or rows[median] > MOST_ROWS:
            return 0.0
        return self._map(Worker.work_per_row, [[median]])[0]

    @cached_property
    def _pass_blocks(self) -> list[list[int]]:
        return list(self.blocks.for_passes(np.argsort(-self.blocks.rows, kind="stable").tolist()))

    def job(self, groups: Sequence[int], anchor: Anchor, compiled: bool = False) -> Job:
        """A block of groups as a worker gets it, with its rows unless those are streamed."""
        arrays = None if self.settings.data else list(self.sliced.data(groups).values())
        labels = [self.labels[group] for group in groups]
        return Job(groups, labels, arrays, anchor=anchor, compiled=compiled)

    def fingerprints(self, groups: Sequence[int]) -> list[str]:
        """A hash of each of these groups' streamed rows and model. It reads each group once."""
        self.progress.phase("Comparing the rows with the store", len(groups))
        by_block = self._map(Worker.fingerprints, self.blocks.for_passes(groups), counted=True)
        return [mark for marks in by_block for mark in marks]

    def cheapest_differencing(self, anchor: Anchor) -> Differencing:
        """The cheapest valid way to take derivatives in the shared scalars."""
        return self._map(Worker.differencing, self._pass_blocks[:1], anchor)[0]

    def quadratics(
        self, anchor: Anchor, prior: PriorQuadratic, starts: Sequence[Gaussians] | None
    ) -> tuple[Quadratics, list[Gaussians]]:
        """Each group's log-likelihood to second order, near its posterior under ``prior``.

        The Gaussians of each block are returned too. They are the ``starts`` of the next call.
        """
        blocks = self._pass_blocks
        priors = (PriorQuadratic(*(part[groups] for part in prior)) for groups in blocks)
        arguments = zip(priors, starts or repeat(None), strict=False)
        parts, gaussians = zip(
            *self._map(Worker.quadratics, blocks, anchor, arguments), strict=True
        )
        return Quadratics.joined(list(parts), np.argsort(np.concatenate(blocks))), list(gaussians)

    def by_group(self, gaussians: Sequence[Gaussians]) -> Gaussians:
        """The blocks' Gaussians in the order of the groups, which must all have one shape."""
        order = np.argsort(np.concatenate(self._pass_blocks))
        return Gaussians(*map(np.concatenate, zip(*gaussians, strict=True))).of(order)

    def polynomials(self, anchor: Anchor, gaussians: Gaussians) -> Array:
        """Stand-ins for all groups around the given Gaussians, as ``[monomial, group]``."""
        blocks, allowed = self._pass_blocks, tolerance(len(self.labels))
        arguments = ((gaussians.of(groups), allowed) for groups in blocks)
        parts = self._map(Worker.polynomials, blocks, anchor, arguments)
        coefficients = np.zeros((max(map(len, parts)), len(self.labels)))
        for groups, part in zip(blocks, parts, strict=True):
            coefficients[: len(part), groups] = part
        return coefficients

    def true_change(
        self, pools: Sequence[Pool], index: Array, delta: Array, whole: bool = False
    ) -> Array:
        """The real change in log-likelihood from the anchor, as ``[draw]``, for draws of stage 2.

        ``index[draw, group]`` picks from the pools, and ``delta[draw, scalar]`` is the shared
        scalars less their anchor. With ``whole``, it is the log-likelihood itself.
        """
        variables, size = self.density.template.variables, delta.shape[1]
        anchor = Anchor(pools[0].expansion.anchor) if pools[0].expansion else Anchor()

        def shear(pool: Pool, name: str) -> Array:
            if pool.expansion is None:
                return np.empty((pool.draws[name][0, 0].size, 0))
            return widened(pool.expansion, pool.expansion.shear[name]).reshape(-1, size)

        def arguments(groups: list[int]) -> tuple[list[Array], Array, Array, bool]:
            stored = []
            for variable in variables:
                values = [pools[g].flat(pools[g].draws[variable.name])[index[:, g]] for g in groups]
                stored.append(
                    np.stack(values, 1) if variable.regular else np.concatenate(values, 1)
                )
            shears = np.vstack(
                [shear(pools[g], variable.name) for variable in variables for g in groups]
            )
            return stored, shears, delta, whole

        self.progress.phase("Checking against the true likelihood", len(pools))
        blocks = self._pass_blocks
        by_block = self._map(
            Worker.true_change, blocks, anchor, map(arguments, blocks), counted=True
        )
        return np.sum(by_block, axis=0)

    def _map(
        self,
        method: Callable[..., Answer],
        blocks: Iterable[Sequence[int]],
        anchor: Anchor | None = None,
        arguments: Iterable[tuple] = repeat(()),
        counted: bool = False,
    ) -> list[Answer]:
        """``method(worker, job, *arguments)`` for each block with its own arguments, in order.

        Without an ``anchor`` the shared scalars are zero. With ``counted``, the progress bar
        advances by each block's groups.
        """
        if anchor is None:
            anchor = Anchor(np.zeros(self.blueprint.shared_size))
        calls = (
            ((n, groups), (self.job(groups, anchor), *own))
            for n, (groups, own) in enumerate(zip(blocks, arguments, strict=False))
        )
        found = {}
        with self.dispatcher.results(method, calls) as finished:
            for (n, groups), future in finished:
                error = future.exception()
                if isinstance(error, Exception):
                    raise self.failure({groups[0]: error}) from error
                found[n] = future.result()
                self.progress.advance(len(groups) if counted else 0)
        return [found[n] for n in range(len(found))]

    def failure(self, failures: Mapping[int, Exception]) -> Exception:
        """The error to raise for the groups that failed, which names them and the first cause."""
        error = failures[min(failures)]
        text = f"Stage 1 failed for group {listing(self.labels[g] for g in sorted(failures))}: "
        text += str(error) if isinstance(error, ValueError) else repr(error)
        if self.settings.store is not None:
            text += " The finished groups are in the store, and running again does only the rest."
        for kind in (SplitError, DeadEnd, ValueError):
            if isinstance(error, kind):
                return kind(text)
        return RuntimeError(text)


def _prepared(blueprint: Blueprint, settings: Stage1Settings) -> tuple[SlicedModel, Density]:
    """The cheap forms are chosen on the group that holds the median row."""
    rows = blueprint.rows
    by_size = np.argsort(-rows, kind="stable")
    typical = by_size[np.searchsorted(np.cumsum(rows[by_size]), rows.sum() / 2)]
    compound = blueprint.blocks.template.needs_compound_step
    sliced = blueprint.singles if compound else blueprint.blocks
    sample = None if settings.data else sliced.data([typical])
    return sliced, Density(sliced, settings.kernels, sample)
