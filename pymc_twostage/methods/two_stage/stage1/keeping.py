"""Mark each pool with what it came from, save it, and find the saved ones that still fit."""

from dataclasses import replace
from functools import cached_property

from pytensor.graph.traversal import ancestors

from pymc_twostage.graphs.digest import digest, graph_digest
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.pools.store import Store, encode
from pymc_twostage.methods.two_stage.stage1.worker import fingerprint
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.settings import USUAL_DRAWS, Stage1Settings
from pymc_twostage.thresholds import FEWER_DRAWS


def own_fingerprint(blueprint: Blueprint, group: int) -> str:
    """The fingerprint of a group whose rows are in the model."""
    return fingerprint(blueprint.blocks.template, blueprint.blocks.data([group]))


class Keeper:
    """Writes finished pools to the store, and reads those that a fit may reuse.

    A stored pool is reused only if both its rows and its settings hash as today's do. The hash of
    the rows covers the graph of the stage 1 model too.
    """

    def __init__(self, blueprint: Blueprint, settings: Stage1Settings, progress: Progress) -> None:
        self.blueprint = blueprint
        self.settings = settings
        self.progress = progress
        self.store = None if settings.store is None else Store(settings.store, create=True)
        if self.store:
            encode(tuple(blueprint.labels))  # refuses labels that cannot be stored
        self.variables = blueprint.blocks.template.variables
        self.given = [p.working_prior for p in self.variables if p.working_prior is not None]

    def stored(self) -> dict[int, Pool]:
        """The store's pools that were made with these settings and, where known, these rows."""
        if not self.store:
            return {}
        found = {}
        self.progress.phase("Reading the store", len(self.blueprint.labels))
        for group, label in enumerate(self.blueprint.labels):
            pool = self.store.read(label)
            if pool and pool.record.settings in self._acceptable(group):
                mark = pool.record.fingerprint  # streamed rows are compared when they are read
                if self.settings.data or mark == own_fingerprint(self.blueprint, group):
                    found[group] = pool
            self.progress.advance(1)
        return found

    def kept(self, group: int, pool: Pool) -> Pool:
        """A finished pool, marked with its rows and settings, and saved if there is a store."""
        if self.store or self.settings.fingerprints:
            record = replace(
                pool.record,
                fingerprint=pool.record.fingerprint or own_fingerprint(self.blueprint, group),
                settings=self._digest(group, int(self.settings.draws[group])),
            )
            pool = replace(pool, record=record, **self.blueprint.coordinates(group))
        if self.store:
            self.store.write(self.blueprint.labels[group], group, pool)
        return pool

    def _acceptable(self, group: int) -> list[str]:
        """Where the size is our choice, the larger ones that we choose for fewer groups will do."""
        asked = int(self.settings.draws[group])
        usual = (USUAL_DRAWS, *FEWER_DRAWS.values()) if self.settings.reduced else ()
        return [self._digest(group, draws) for draws in (asked, *usual) if draws >= asked]

    @cached_property
    def _prior_digest(self) -> str:
        return graph_digest([variable.value for variable in self.variables], self.given)

    def _digest(self, group: int, draws: int) -> str:
        settings = self.settings
        names = [variable.name for variable in self.variables]
        data = self.blueprint.blocks.data([group]) if self.given else {}
        parameters = [data[var] for var in ancestors(self.given) if var in data]
        chosen = draws, settings.tune, settings.chains, settings.target_accept, names
        return digest([chosen, self._prior_digest, *parameters])
