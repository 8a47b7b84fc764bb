"""Rounds of stage 1: a first pass, then repairs and new anchors as pilot runs ask for them."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.errors import listing
from pymc_twostage.fitting.joint import JointDraws, can_join, joint_draws
from pymc_twostage.fitting.marginal import Estimate, estimate
from pymc_twostage.fitting.repair import repairs
from pymc_twostage.fitting.tailoring import Tailor, from_estimate, may_collapse, share_under_flat
from pymc_twostage.graphs.walk import Array
from pymc_twostage.likelihood.priors import WorkingPrior
from pymc_twostage.plan import Plan
from pymc_twostage.pools.pool import Pool
from pymc_twostage.shared.anchor import Anchor
from pymc_twostage.stage1.runner import Order, Stage1
from pymc_twostage.stage1.settings import Settings
from pymc_twostage.stage2.correction import anchor_offset, anchor_step, corrected, expansion_errors
from pymc_twostage.stage2.coverage import Coverage, assess
from pymc_twostage.stage2.model import Stage2Model, stage2_model
from pymc_twostage.stage2.run import Trace, pilot
from pymc_twostage.stage2.target import INDEX, Target

MOST_ROUNDS, MOST_ANCHOR_MOVES = 4, 6
TRIAL_DRAWS = 150
USABLE_ESS = 30
HOPELESS = 0.1  # of the pool size, as the ESS that pools leave to a common variable
FEW = 0.1  # of the groups
MANY_GROUPS = 40  # from which an estimate of the population is sure enough to choose priors by
LARGE_GROUP = 2_000  # rows, for which flat will hardly fail
WEAK = 0.8  # the share of a flat pool that its weights must leave


class Rounds:
    def __init__(
        self,
        plan: Plan,
        settings: Settings,
        rng: np.random.Generator,
        progress: Progress,
        sizes: Mapping[str, int] | None = None,
    ) -> None:
        """``sizes`` are those of stage 2, if it is to follow."""
        self.sizes = sizes
        self.joint: JointDraws | None = None
        self.plan, self.blueprint, self.settings = plan, plan._blueprint, settings
        self.rng, self.progress = rng, progress
        self.stage1 = Stage1(self.blueprint, settings, int(rng.integers(2**63)), progress)
        self.tailor = Tailor(self.blueprint, rng)
        self.groups = range(len(self.blueprint.labels))
        self.pools: dict[int, Pool] = {}
        self.estimated_commons: dict[str, Array] | None = None
        self.anchor_values: Array = None  # where it is not the estimate's
        self.model: Stage2Model | None = None  # of the present pools, if a pilot run has built it

    @property
    def ordered(self) -> list[Pool]:
        return [self.pools[group] for group in self.groups]

    def run(self, repair: bool) -> list[Pool]:
        stored = self.stage1.keeper.stored()
        if self.blueprint.features and stored:
            stored = self._adopt_anchor(stored)
        self.pools = {} if self.settings.data else dict(stored)
        missing = [group for group in self.groups if group not in self.pools]
        orders = self._first_orders(missing, repair) if missing else {}
        weak = {group for group, order in orders.items() if order.prior}
        orders = {
            group: replace(order, unless=stored.get(group)) for group, order in orders.items()
        }
        self._sample(orders, "Stage 1", provisional_trial=repair)
        repaired = {g for g in self.stage1.sampled - weak if self.pools[g].record.prior == "pilot"}
        if repair and any(o.population for o in orders.values()) and may_collapse(self._estimate):
            self.join()
        if not self.joint and (repair or self.blueprint.features):
            repaired |= self._improve(repair)
        self._tell(weak & self.stage1.sampled, repaired)
        return self.ordered

    @cached_property
    def _estimate(self) -> Estimate:
        found = estimate(self.blueprint, self.stage1.crew, self.progress)
        self.estimated_commons = found.commons if found.is_finite else None
        if self.stage1.smooth:
            self.stage1.guess = self.stage1.crew.by_group(found.frames)
        return found

    @property
    def _anchor(self) -> Anchor:
        if not self.blueprint.features:
            return Anchor()
        anchor = self._estimate.anchor
        return anchor if self.anchor_values is None else replace(anchor, values=self.anchor_values)

    def _first_orders(self, groups: list[int], repair: bool) -> dict[int, Order]:
        """Flat, or the user's prior, except for groups whose pools it would leave thin."""
        crew, draws = self.stage1.crew, self.settings.draws.tolist()
        many = len(self.groups) >= MANY_GROUPS
        worthwhile = repair and crew.density.coordinates is not None
        worthwhile = worthwhile and crew.blocks.rows.min() < LARGE_GROUP
        if not (self.blueprint.features or worthwhile) or not self._estimate.is_finite:
            return {group: Order(draws[group]) for group in groups}
        # Among few groups the estimate is rough, and flat is tried wherever a failure is cheap.
        cheap = crew.density.coordinates == 1 and not self.blueprint.features
        weak = share_under_flat(self._estimate) < (WEAK if many else 0 if cheap else WEAK / 2)
        weak &= not self.blueprint.working_priors
        priors = from_estimate(self._estimate)
        return {g: Order(draws[g], priors[g] if weak[g] else None, priors[g]) for g in groups}

    def _sample(self, orders: dict[int, Order], title: str, provisional_trial: bool) -> None:
        """Run the orders. Groups that a flat prior leaves improper get a provisional one."""
        if not orders:
            return
        self.model = None
        self.pools = {group: pool for group, pool in self.pools.items() if group not in orders}
        self.pools |= self.stage1.run(orders, self._anchor, title)
        if improper := [group for group in orders if group not in self.pools]:
            priors = self.tailor.provisional({g: p for g, p in self.pools.items() if p.converged})
            again = {
                group: Order(TRIAL_DRAWS, priors[group], trial=True)
                if provisional_trial
                else Order(orders[group].draws, priors[group])
                for group in improper
            }
            self.pools |= self.stage1.run(again, self._anchor, "Stage 1, weak groups")

    def _improve(self, repair: bool) -> set[int]:
        """Sample again what pilot runs find wanting. Returns the groups that were repaired."""
        repaired, rounds, moves = set[int](), 0, 0
        few: list[int] | None = None
        while rounds < MOST_ROUNDS:
            target = self._stage2().target
            if few is None:
                trace = self._pilot()
            stored, orders, thin = set(self.groups) - self.stage1.sampled, {}, False
            step = None
            if self.blueprint.features and few is None and moves < MOST_ANCHOR_MOVES:
                step = anchor_step(self.blueprint, target, trace, self.true_change, bool(stored))
            priors = cache(partial(self._priors, target, trace, 0.0 if step is None else step))
            if repair:
                names = [var.name for var in self.blueprint.pooled]
                coverage = assess(target, self.ordered, names, trace, self.settings.cores, few)
                last = rounds == MOST_ROUNDS - 1
                orders = repairs(self.ordered, coverage, self.settings, stored, priors, last)
                # A few groups that were only thin, not unsound, cannot have misled the pilot run.
                thin = coverage.ess.min() > USABLE_ESS and len(orders) < FEW * len(self.groups)
                if (
                    step is None
                    and few is None
                    and self._is_hopeless(trace, coverage, orders, rounds)
                ):
                    if self.join():
                        break
                repaired.update(orders)
            if step is not None:
                self.anchor_values, moves, thin = self._anchor.values + step, moves + 1, False
                orders = {g: self._at_new_anchor(g, g in orders, priors) for g in self.groups}
            elif orders:
                rounds += 1
            else:
                break
            if self.blueprint.features:
                orders = {g: replace(order, population=priors()[g]) for g, order in orders.items()}
            rough = any(self.pools[group].record.prior == "provisional" for group in orders)
            few = list(orders) if thin and not rough else None
            del target, priors  # free their tables before the pools grow
            self._sample(orders, "Stage 1, again", provisional_trial=False)
        return repaired

    def _is_hopeless(
        self, trace: Trace, coverage: Coverage, orders: Collection[int], rounds: int
    ) -> bool:
        """Whether the pools would need slow moves, or several times their size, or have failed."""
        if any(pool.record.prior == "provisional" for pool in self.pools.values()):
            return False
        if trace.stats["ensemble"].any() and len(self.groups) >= MANY_GROUPS / 2:
            return True
        size = self.settings.chains * self.settings.draws.mean()
        return bool(orders) and (rounds > 1 or coverage.common_ess.min() < HOPELESS * size)

    def join(self) -> JointDraws | None:
        """Try stage 2 on the stand-ins instead of the pools. It is tried once at most."""
        sizes, self.sizes = self.sizes, None
        if sizes and self.stage1.smooth and can_join(self.blueprint, self._stage2(), self.ordered):
            crew, model = self.stage1.crew, self._stage2()
            self.joint = joint_draws(model, self.ordered, crew, self.rng, self.progress, sizes)
            if self.joint:
                self.progress.note(
                    "The population may be too narrow for pools to cover, so stage 2 ran NUTS on "
                    "the groups' stand-ins instead."
                )
            return self.joint
        return None

    def _stage2(self) -> Stage2Model:
        if self.model is None:
            self.progress.phase("Preparing stage 2", 1)
            self.model = stage2_model(self.blueprint, self.plan._rules, self.ordered, False)
            self.model.estimate = self.estimated_commons
        return self.model

    def _pilot(self) -> Trace:
        model = self._stage2()
        self.progress.phase("Pilot run of stage 2", 1)
        return pilot(self.blueprint, model, self.rng)

    def _priors(self, target: Target, trace: Trace, origin: Array) -> list[WorkingPrior]:
        """From the pilot run, for pools whose anchor lies at ``origin`` from the present one."""
        naturals = target.over_states(target.naturals, trace.states)
        variables = [var.value for var in (*target.commons, *target.variables)]
        states = [
            dict(zip(variables, [*commons, *target.pooled_values(trace.state(n))], strict=True))
            for n, commons in enumerate(zip(*naturals, strict=True))
        ]
        offset = anchor_offset(target, trace)
        return self.tailor.from_pilot(states, target.tables, offset - origin)

    def _at_new_anchor(
        self, group: int, weak: bool, priors: Callable[[], list[WorkingPrior]]
    ) -> Order:
        pool = self.pools[group]
        draws = max(pool.log_prior.shape[1], int(self.settings.draws[group]))
        return Order(draws, priors()[group] if weak or pool.record.centre else None)

    def _adopt_anchor(self, stored: dict[int, Pool]) -> dict[int, Pool]:
        """Take the anchor that most stored pools have, and keep those."""
        anchors = {g: tuple(p.expansion.anchor) for g, p in stored.items() if p.expansion}
        [(anchor, _)] = Counter(anchors.values()).most_common(1)
        self.anchor_values = np.array(anchor)
        return {group: stored[group] for group in anchors if anchors[group] == anchor}

    def _tell(self, weak: Collection[int], repaired: Collection[int]) -> None:
        count, sampled = len(self.groups), self.stage1.sampled

        def names(groups: Collection[int]) -> str:
            return listing(self.blueprint.labels[group] for group in sorted(groups))

        if weak:
            self.progress.note(
                f"Gave {len(weak):,} of {count:,} groups a proper working prior, as their rows say "
                f"too little for a flat one: {names(weak)}."
            )
        if repaired:
            self.progress.note(
                f"Sampled {len(repaired):,} of {count:,} groups again, with a proper working "
                f"prior or more draws: {names(repaired)}. See pts.diagnose."
            )
        if self.stage1.keeper.store:
            self.progress.note(
                f"Reused {count - len(sampled):,} of {count:,} pools from the store, and sampled "
                f"{len(sampled):,}" + (f": {names(sampled)}." if sampled else ".")
            )

    def true_change(self, target: Target, trace: Trace) -> Array:
        offset = anchor_offset(target, trace)
        return self.stage1.crew.true_change(self.ordered, trace.states[INDEX], offset)

    def measured(self) -> list[Pool]:
        """The pools, with the accuracy of their expansion for a stage 2 that has no data."""
        if not self.blueprint.features:
            return self.ordered
        trace = self._pilot()
        target = self._stage2().target
        errors = partial(expansion_errors, target, self.true_change)
        _, correction = corrected(target, trace, errors, self.rng)
        accuracy = float(correction.accuracy)
        return [replace(p, record=replace(p.record, accuracy=accuracy)) for p in self.ordered]
