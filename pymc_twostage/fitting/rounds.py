"""Rounds of stage 1: a first pass, then repairs and new anchors as pilot runs ask for them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.errors import listing
from pymc_twostage.fitting.repair import repairs
from pymc_twostage.fitting.tailoring import Tailor
from pymc_twostage.graphs.walk import Array
from pymc_twostage.likelihood.density import Tailored
from pymc_twostage.plan import Plan
from pymc_twostage.pools.pool import Pool
from pymc_twostage.stage1.runner import Order, Settings, Stage1
from pymc_twostage.stage2.correction import anchor_distance, anchor_offset, corrected
from pymc_twostage.stage2.coverage import Coverage, assess
from pymc_twostage.stage2.model import stage2_model
from pymc_twostage.stage2.run import Trace, pilot
from pymc_twostage.stage2.target import INDEX, Target

MOST_ROUNDS, MOST_ANCHOR_ROUNDS = 4, 6
TRIAL_DRAWS = 150
USABLE_ESS = 30
FEW = 0.1  # of the groups
WEAK = 0.4  # share of a trial pool that its weights leave
NEAR, SETTLED, SETTLED_IN_STORE = 3.0, 1.0, 1.5  # distances of the anchor, in posterior sds


class Rounds:
    def __init__(
        self, plan: Plan, settings: Settings, rng: np.random.Generator, progress: Progress
    ) -> None:
        self.plan, self.blueprint, self.settings = plan, plan._blueprint, settings
        self.rng, self.progress = rng, progress
        self.stage1 = Stage1(self.blueprint, settings, int(rng.integers(2**63)), progress)
        self.tailor = Tailor(self.blueprint, rng)
        self.groups = range(len(self.blueprint.labels))
        self.pools: dict[int, Pool] = {}
        self.anchor = np.empty(0)

    @property
    def ordered(self) -> list[Pool]:
        return [self.pools[group] for group in self.groups]

    def run(self, repair: bool) -> list[Pool]:
        stored, priors = self.stage1.stored(), dict[int, Tailored | None]()
        if self.blueprint.features and stored:
            stored = self._adopt_anchor(stored)
        elif self.blueprint.features:
            priors = self._find_anchor()
        self.pools = {} if self.settings.data else dict(stored)
        orders = {
            group: Order(
                int(self.settings.draws[group]), priors.get(group), unless=stored.get(group)
            )
            for group in self.groups
            if group not in self.pools
        }
        self._sample(orders, "Stage 1", provisional_trial=repair)
        if repair or self.blueprint.features:
            self._improve(repair)
        if self.stage1.store:
            self.progress.note(
                f"Reused {len(self.groups) - len(self.stage1.sampled):,} of {len(self.groups):,} "
                f"pools from the store, and sampled {len(self.stage1.sampled):,}"
                + (f": {self._names(self.stage1.sampled)}." if self.stage1.sampled else ".")
            )
        return self.ordered

    def _names(self, groups: Sequence[int] | set[int]) -> str:
        return listing(self.blueprint.labels[group] for group in sorted(groups))

    def _sample(self, orders: dict[int, Order], title: str, provisional_trial: bool) -> None:
        """Run the orders. Groups that a flat prior leaves improper get a provisional one."""
        found = self.stage1.run(orders, self.anchor, title)
        self.pools = {g: pool for g, pool in self.pools.items() if g not in orders} | found
        if improper := [group for group in orders if group not in found]:
            priors = self.tailor.provisional({g: p for g, p in self.pools.items() if p.converged})
            again = {
                group: Order(TRIAL_DRAWS, priors[group], trial=True)
                if provisional_trial
                else Order(orders[group].draws, priors[group])
                for group in improper
            }
            self.pools |= self.stage1.run(again, self.anchor, "Stage 1, weak groups")

    def _pilot(self, earlier: Trace | None = None) -> tuple[Target, Trace]:
        self.progress.phase("Pilot run of stage 2", 1)
        model = stage2_model(self.blueprint, self.plan._rules, self.ordered, deterministics=False)
        return model.target, earlier or pilot(self.blueprint, model, self.rng)

    def _coverage(self, target: Target, trace: Trace, groups: list[int] | None = None) -> Coverage:
        names = [var.name for var in self.blueprint.pooled]
        return assess(target, self.ordered, names, trace, self.settings.cores, groups)

    def _priors(self, target: Target, trace: Trace) -> list[Tailored]:
        naturals = target.over_states(target.naturals, trace.states)
        variables = [var.value for var in (*target.commons, *target.variables)]
        states = [
            dict(zip(variables, [*commons, *target.pooled_values(trace.state(n))], strict=True))
            for n, commons in enumerate(zip(*naturals, strict=True))
        ]
        return self.tailor.from_pilot(states)

    def _improve(self, repair: bool) -> None:
        repaired = {g for g in self.stage1.sampled if self.pools[g].record.prior == "pilot"}
        few: list[int] | None = None
        trace: Trace | None = None
        for left in reversed(range(MOST_ROUNDS)):
            target, trace = self._pilot(earlier=trace if few else None)
            priors = cache(partial(self._priors, target, trace))
            stored, orders = set(self.groups) - self.stage1.sampled, {}
            if repair:
                coverage, asked = self._coverage(target, trace, few), self.settings.draws
                orders = repairs(self.ordered, coverage, asked, stored, priors, last=not left)
                repaired.update(orders)
            limit = SETTLED_IN_STORE if stored else SETTLED
            if self.blueprint.features and anchor_distance(target, trace) > limit:
                self._move_anchor(target, trace)
                orders = {g: self._at_new_anchor(g, g in orders, priors) for g in self.groups}
            if not orders:
                break
            # A few groups that were only thin, not unsound, cannot have misled the pilot run.
            thin = (
                repair and coverage.ess.min() > USABLE_ESS and len(orders) < FEW * len(self.groups)
            )
            rough = any(self.pools[group].record.prior == "provisional" for group in orders)
            few = list(orders) if thin and not rough else None
            del target, priors  # free their tables before the pools grow
            self._sample(orders, "Stage 1, again", provisional_trial=False)
        if repaired:
            self.progress.note(
                f"Sampled {len(repaired):,} of {len(self.groups):,} groups again, with a proper "
                f"working prior or more draws: {self._names(repaired)}. See pts.diagnose."
            )

    def _at_new_anchor(self, group: int, weak: bool, priors: Callable[[], list[Tailored]]) -> Order:
        pool = self.pools[group]
        draws = max(pool.log_prior.shape[1], int(self.settings.draws[group]))
        return Order(draws, priors()[group] if weak or pool.record.centre else None)

    def _adopt_anchor(self, stored: dict[int, Pool]) -> dict[int, Pool]:
        """Take the anchor that most stored pools have, and keep those."""
        anchors = {g: tuple(p.expansion.anchor) for g, p in stored.items() if p.expansion}
        [(anchor, _)] = Counter(anchors.values()).most_common(1)
        self.anchor = np.array(anchor)
        return {group: stored[group] for group in anchors if anchors[group] == anchor}

    def _find_anchor(self) -> dict[int, Tailored | None]:
        """Move the anchor with small pools until it is near. Returns the weak groups' priors."""
        wide = self.tailor.for_features()
        self.anchor = self.stage1.first_anchor(self.tailor.provisional({}), wide, wide.centre)
        priors: dict[int, Tailored | None] = {}
        for _ in range(MOST_ANCHOR_ROUNDS):
            orders = {
                group: Order(TRIAL_DRAWS, priors.get(group), trial=True) for group in self.groups
            }
            self._sample(orders, "Stage 1, trial pass", provisional_trial=True)
            target, trace = self._pilot()
            share = self._coverage(target, trace).share
            if weak := [
                g for g, pool in self.pools.items() if pool.record.centre or share[g] < WEAK
            ]:
                tailored = self._priors(target, trace)
                priors = {group: tailored[group] for group in weak}
            if self._move_anchor(target, trace) and anchor_distance(target, trace) < NEAR:
                break
        return priors

    def _move_anchor(self, target: Target, trace: Trace) -> bool:
        """Go towards the posterior mean, no scale by more than a factor e. Say if we got there."""
        step = anchor_offset(target, trace).mean(axis=0)
        excess = max(1.0, abs(step[self.blueprint.logarithms]).max(initial=0))
        self.anchor = self.anchor + step / excess
        return excess == 1

    def true_change(self, target: Target, trace: Trace) -> Array:
        return self.stage1.true_change(
            self.ordered, trace.states[INDEX], anchor_offset(target, trace)
        )

    def measured(self) -> list[Pool]:
        """The pools, with the accuracy of their expansion for a stage 2 that has no data."""
        if not self.blueprint.features:
            return self.ordered
        target, trace = self._pilot()
        accuracy = corrected(target, trace, self.true_change(target, trace), self.rng)[1].accuracy
        return [
            replace(p, record=replace(p.record, accuracy=float(accuracy))) for p in self.ordered
        ]
