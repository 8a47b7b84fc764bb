"""The plan: what ``split`` makes of a model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import pandas as pd
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_twostage.aliases import Level, Loader, Stage1Prior
from pymc_twostage.arguments import started_at
from pymc_twostage.clients.client import Client
from pymc_twostage.compat import InferenceData
from pymc_twostage.data.streamable import ensure_streamable
from pymc_twostage.data.streaming import Streamed
from pymc_twostage.errors import SplitError, listing
from pymc_twostage.methods.sweeps.row_model import RowModel, row_model
from pymc_twostage.methods.sweeps.step import RowSweep
from pymc_twostage.methods.two_stage.matching import matched
from pymc_twostage.methods.two_stage.pools.pools import Pools, unwrapped
from pymc_twostage.methods.two_stage.stage2.conjugate import Rule, find_rules
from pymc_twostage.methods.two_stage.stage2.model import Stage2Model, stage2_model
from pymc_twostage.methods.two_stage.stage2.steps import steps_for
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.group_model import GroupModel
from pymc_twostage.rewrite.poolable import why_no_pools
from pymc_twostage.route.facts import Facts
from pymc_twostage.route.levels import blueprint_at, finest
from pymc_twostage.route.plan_table import captions, role_table, sweep_captions, sweep_table
from pymc_twostage.route.rules import route
from pymc_twostage.runtime.display import html_table, html_text, text_table


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A model cut into groups, with the data that it had at that moment. ``split`` makes it.

    Print it to see each variable's role, and the method that ``sample`` will use, with the reason.
    If a check fails during a fit, an exact method takes over; ``diagnose`` names the one that ran.

    A plan cannot be changed, and later calls of ``pm.set_data`` do not reach it. Pass it to
    ``sample_stage1`` and ``sample_stage2`` to run the stages apart.

    Attributes
    ----------
    groups : tuple
        The labels of the groups at the split.

    See Also
    --------
    split, sample_stage1, sample_stage2

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model(coords={"school": ["a", "b", "c"]}) as model:
    ...     theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), dims="school")
    ...     y = pm.Normal("y", theta[np.arange(30) % 3], 1, observed=np.zeros(30))
    >>> plan = pts.split(model, at="theta")
    >>> plan.groups
    ('a', 'b', 'c')
    >>> [rv.name for rv in plan.group_model("b").free_RVs]
    ['theta']
    """

    _blueprint: Blueprint
    _client: Client
    _at: Level | None
    _stage1_prior: Stage1Prior
    _data: Loader | None
    _stage2_models: WeakKeyDictionary = field(default_factory=WeakKeyDictionary)

    @property
    def groups(self) -> tuple[Hashable, ...]:
        """The groups' labels: the coords of their dim, or else their positions."""
        return tuple(self._blueprint.labels)

    def group_model(self, label: Hashable) -> pm.Model:
        """One group's stage 1 model. Shared parameters are fixed at their initial values."""
        blueprint = self._blueprint
        if label not in blueprint.labels:
            raise KeyError(f"There is no group {label!r}. The groups are {listing(self.groups)}.")
        group = blueprint.labels.index(label)
        template = blueprint.singles.template
        if self._data:
            values = Streamed(blueprint.singles, self._data).load(group, label)
        else:
            values = blueprint.singles.data([group])
        for placeholder, parameter in zip(template.shared, blueprint.shared, strict=True):
            values[placeholder] = blueprint.joint.env.point[parameter.placeholder]
        return GroupModel(template, values).model

    def stage2_model(self, pools: Mapping[Hashable, InferenceData]) -> pm.Model:
        """The model of the common variables and of one ``pool_index`` per group.

        The per-group variables are Deterministics of it. It holds none of the data.
        """
        _ensure_pools(self._blueprint)
        pools = pools if isinstance(pools, Pools) else Pools(pools)
        if pools not in self._stage2_models:
            ordered = matched(self._blueprint, unwrapped(pools))
            self._stage2_models[pools] = stage2_model(
                self._blueprint, self._rules, ordered, deterministics=True
            )
        return self._stage2_models[pools]

    def steps(self, pools: Mapping[Hashable, InferenceData] | None = None) -> list[BlockedStep]:
        """Step methods for ``pm.sample(model=plan.stage2_model(pools), step=...)``.

        Without ``pools`` it is the sweep of ``method="rows"``, for the model that was split.
        """
        if pools is None:
            return [self._sweep()]
        if not isinstance(pools, Pools):
            raise TypeError(
                "plan.steps needs the same Pools as plan.stage2_model: use pts.Pools(...)."
            )
        model = self.stage2_model(pools)
        assert isinstance(model, Stage2Model)
        return steps_for(model)

    @cached_property
    def _rules(self) -> list[Rule]:
        return find_rules(self._blueprint)

    def _table(self) -> pd.DataFrame:
        return role_table(self._blueprint, self._rules)

    def _sweep(self) -> RowSweep:
        blueprint, restated = self._blueprint, row_model(self._blueprint)
        if isinstance(restated, str):
            raise SplitError(f'method="rows" cannot fit this model: {restated}. Pass the pools.')
        model = blueprint.model
        return RowSweep(model.value_vars, model=model, blueprint=blueprint, restated=restated)

    def _printed(self) -> tuple[str, pd.DataFrame, str]:
        """The title, table and verdict. The table is that of sweeps, or else of pools."""
        blueprint, is_streamed = self._blueprint, self._data is not None
        asks_for_pools = is_streamed or bool(self._stage1_prior)
        sampled = blueprint if asks_for_pools else finest(blueprint, None)
        way = route(Facts(sampled, asks_for_pools, may_read_rows=not is_streamed))
        is_swept = way.method == "rows" or why_no_pools(blueprint)
        if is_swept and isinstance(model := row_model(blueprint), RowModel):
            title, note = sweep_captions(blueprint, model)
            table = sweep_table(blueprint, model)
        else:
            (title, note), table = captions(blueprint), self._table()
        return title, table, f'sample() will use method="{way.method}", as {way.reason}.\n{note}'

    def __repr__(self) -> str:
        title, table, verdict = self._printed()
        return f"{text_table(title, table, max_rows=None)}\n{verdict}"

    def _repr_html_(self) -> str:
        title, table, verdict = self._printed()
        return html_table(title, table, max_rows=None) + html_text(verdict)


def make_plan(
    client: Client, at: Level | None, stage1_prior: Stage1Prior | None, data: Loader | None
) -> Plan:
    model = started_at(client.model, client.initvals)
    blueprint = blueprint_at(model, at, stage1_prior, data is not None)
    if data is not None:
        ensure_streamable(blueprint, data)
    return Plan(blueprint, client, at, dict(stage1_prior or {}), data)


def opened(plan: Plan) -> tuple[Blueprint, Client, Loader | None]:
    """What the stages need of a plan. It is no method, as every public name is kept for good."""
    _ensure_pools(plan._blueprint)
    return plan._blueprint, plan._client, plan._data


def _ensure_pools(blueprint: Blueprint) -> None:
    if reason := why_no_pools(blueprint):
        raise SplitError(
            f"This plan has no stages to run apart, as pools cannot fit its model: {reason}. "
            'pts.sample fits it with method="rows".'
        )


def with_data(plan: Plan, data: Loader | None) -> Plan:
    """The same plan for streamed rows, unless it drew conclusions from the placeholders."""
    if data is None or data is plan._data:
        return plan
    _ensure_pools(plan._blueprint)
    snapshot = plan._blueprint.snapshot.data
    if changed := [v.name for v, was in snapshot.items() if v.get_value(borrow=True) is not was]:
        raise SplitError(
            f"The values of {listing(changed)} have changed since this plan was made, so its two "
            "stages would see different data. Call pts.split again, with data=."
        )
    streamed = make_plan(plan._client, plan._at, plan._stage1_prior, data)
    if not streamed._table().equals(plan._table()):
        raise SplitError(
            "This plan relies on the values of the model's rows, which data= replaces. "
            "Pass data= to pts.split instead."
        )
    return streamed
