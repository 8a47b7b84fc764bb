"""What a fit holds fixed, what it has learnt so far, and the steps that add to that.

Each step takes a state and returns a new one. Only the random source and the progress bar change
in place.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor
from pymc_twostage.methods.two_stage.marginal.estimate import Estimate, estimate
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.prior_choice import provisional
from pymc_twostage.methods.two_stage.stage1.runner import Stage1, Task
from pymc_twostage.methods.two_stage.stage2.conjugate import Rule, find_rules
from pymc_twostage.methods.two_stage.stage2.correction import TrueChange, anchor_offset
from pymc_twostage.methods.two_stage.stage2.model import Stage2Model, stage2_model
from pymc_twostage.methods.two_stage.stage2.sampling import Trace, pilot
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.settings import Stage1Settings

TRIAL_DRAWS = 150


@dataclass(frozen=True)
class Fit:
    """The model, and the means to sample its groups."""

    blueprint: Blueprint
    rules: list[Rule]
    settings: Stage1Settings
    stage1: Stage1
    rng: np.random.Generator
    progress: Progress

    @classmethod
    def of(
        cls,
        blueprint: Blueprint,
        settings: Stage1Settings,
        rng: np.random.Generator,
        progress: Progress,
    ) -> "Fit":
        """It gets a random stream of its own, so stage 2's does not depend on the rounds."""
        [rng] = rng.spawn(1)
        stage1 = Stage1(blueprint, settings, int(rng.integers(2**63)), progress)
        return cls(
            blueprint=blueprint,
            rules=find_rules(blueprint),
            settings=settings,
            stage1=stage1,
            rng=rng,
            progress=progress,
        )

    @property
    def groups(self) -> range:
        return range(len(self.blueprint.labels))


@dataclass(frozen=True)
class State:
    """Groups are known by their positions. ``model`` and ``pilot`` belong to the present pools."""

    pools: Mapping[int, Pool] = field(default_factory=dict)
    estimate: Estimate | None = None
    anchor_values: Array | None = None  # where they are not the estimate's
    model: Stage2Model | None = None
    pilot: Trace | None = None
    unjudged: list[int] | None = None  # the few pools that are newer than the pilot run
    sampled: frozenset[int] = frozenset()  # the others came from the store
    weak: frozenset[int] = frozenset()  # given a proper working prior from the start
    repaired: frozenset[int] = frozenset()
    rounds: int = 0  # of repairs
    anchor_moves: int = 0

    @property
    def ordered(self) -> list[Pool]:
        return [self.pools[group] for group in range(len(self.pools))]

    @property
    def target(self) -> Target:
        assert self.model is not None
        return self.model.target

    @property
    def estimated(self) -> dict[str, Array]:
        """The first estimate of the raw common values. It is empty if there is none."""
        return self.estimate.commons if self.estimate and self.estimate.is_finite else {}

    @property
    def anchor(self) -> Anchor:
        """It is empty without shared parameters."""
        if self.estimate is None or not len(self.estimate.anchor):
            return Anchor()
        if self.anchor_values is None:
            return self.estimate.anchor
        return replace(self.estimate.anchor, values=self.anchor_values)


def with_estimate(fit: Fit, state: State) -> State:
    """The first estimate is made only once something needs it."""
    if state.estimate:
        return state
    return replace(state, estimate=estimate(fit.blueprint, fit.stage1.workers, fit.progress))


def with_pools(fit: Fit, state: State, tasks: Mapping[int, Task], title: str) -> State:
    """Run stage 1. Groups that a flat prior leaves improper get a provisional one."""
    if fit.blueprint.shared:
        state = with_estimate(fit, state)
    guess = None
    if state.estimate and fit.stage1.smooth:
        guess = fit.stage1.workers.by_group(state.estimate.gaussians)
    new = fit.stage1.run(tasks, anchor=state.anchor, guess=guess, title=title)

    if improper := [group for group in tasks if group not in new]:
        peers = {group: pool for group, pool in {**state.pools, **new}.items() if pool.converged}
        priors = provisional(fit.blueprint, peers, fit.rng)
        # The first round of repairs will replace these pools, so a short trial is enough.
        trial = fit.settings.repair and not (state.rounds or state.anchor_moves)
        again = {
            group: Task(TRIAL_DRAWS if trial else tasks[group].draws, priors[group], trial=trial)
            for group in improper
        }
        new |= fit.stage1.run(again, anchor=state.anchor, guess=guess, title="Stage 1, weak groups")
    return replace(
        state, pools={**state.pools, **new}, model=None, sampled=state.sampled | set(new)
    )


def with_model(fit: Fit, state: State) -> State:
    """Stage 2's model of the present pools."""
    if state.model is not None:
        return state
    fit.progress.phase("Preparing stage 2", 1)
    model = stage2_model(fit.blueprint, fit.rules, state.ordered, deterministics=False)
    return replace(state, model=model)


def with_pilot(fit: Fit, state: State) -> State:
    """One short chain of stage 2, to judge the pools and the anchor by."""
    state = with_model(fit, state)
    if state.pilot is not None:
        return state
    assert state.model is not None
    fit.progress.phase("Pilot run of stage 2", 1)
    return replace(state, pilot=pilot(fit.blueprint, state.model, state.estimated, fit.rng))


def true_change(fit: Fit, state: State) -> TrueChange:
    """The one way from draws of stage 2 back to the rows, by which the expansion is checked."""

    def change(target: Target, trace: Trace) -> Array:
        offset = anchor_offset(target, trace)
        return fit.stage1.workers.true_change(state.ordered, trace.states[INDEX], offset)

    return change


def tell(fit: Fit, state: State) -> None:
    """Say which groups did not simply get one flat pool."""
    count, note = len(fit.groups), fit.progress.note

    def names(groups: Collection[int]) -> str:
        return listing(fit.blueprint.labels[group] for group in sorted(groups))

    if state.weak:
        note(
            f"Gave {len(state.weak):,} of {count:,} groups a proper working prior, as their rows "
            f"say too little for a flat one: {names(state.weak)}."
        )
    if state.repaired:
        note(
            f"Sampled {len(state.repaired):,} of {count:,} groups again, with a proper working "
            f"prior or more draws: {names(state.repaired)}. See pts.diagnose."
        )
    if fit.stage1.keeper.store:
        which = f": {names(state.sampled)}." if state.sampled else "."
        note(
            f"Reused {count - len(state.sampled):,} of {count:,} pools from the store, and sampled "
            f"{len(state.sampled):,}{which}"
        )
