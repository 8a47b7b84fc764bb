"""The plan: what ``split`` makes of a model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.data.streaming import Streamed
from pymc_twostage.display import html_table, html_text, text_table
from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.pools.pool import Pool
from pymc_twostage.pools.pools import Pools
from pymc_twostage.process import frozen_heap
from pymc_twostage.report.roles import captions, role_table
from pymc_twostage.rewrite.blueprint import Blueprint, deep_graphs
from pymc_twostage.rewrite.check import check
from pymc_twostage.rewrite.drafting import draw_up
from pymc_twostage.rewrite.group_model import GroupModel
from pymc_twostage.rewrite.working_priors import working_priors
from pymc_twostage.stage1.keeping import own_fingerprint
from pymc_twostage.stage1.worker import OWN_ROWS
from pymc_twostage.stage2.conjugate import Rule, find_rules
from pymc_twostage.stage2.model import Stage2Model, stage2_model
from pymc_twostage.stage2.steps import steps_for
from pymc_twostage.stage2.tables import matched


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A model cut into groups, with the data that it had at that moment. Made by ``split``.

    Print it to see each variable's role and the step that updates it.
    """

    _blueprint: Blueprint
    _model: pm.Model
    _free: list[str]
    _observed: dict[str, Array]
    _constant: dict[str, Array]
    _at: Any
    _stage1_prior: Mapping[Any, Any]
    _data: Any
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
        group, template = blueprint.labels.index(label), blueprint.singles.template
        if self._data:
            values = Streamed(blueprint.singles, self._data).load(group, label)
        else:
            values = blueprint.singles.data([group])
        for placeholder, feature in zip(template.features, blueprint.features, strict=True):
            values[placeholder] = blueprint.joint.facts.point[feature.placeholder]
        return GroupModel(template, values).model

    def stage2_model(self, pools: Mapping[Hashable, Any]) -> pm.Model:
        """The model of the common variables and of one ``pool_index`` per group.

        The per-group variables are Deterministics of it. It holds none of the data.
        """
        pools = pools if isinstance(pools, Pools) else Pools(pools)
        if pools not in self._stage2_models:
            self._stage2_models[pools] = stage2_model(
                self._blueprint, self._rules, self._matched(pools), True
            )
        return self._stage2_models[pools]

    def steps(self, pools: Mapping[Hashable, Any]) -> list[Any]:
        """Step methods for ``pm.sample(model=plan.stage2_model(pools), step=...)``."""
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

    def _with_data(self, data: Any) -> "Plan":
        """The same plan for streamed rows, unless it drew conclusions from the placeholders."""
        plan = make_plan(self._model, self._at, self._stage1_prior, data)
        if not plan._table().equals(self._table()):
            raise SplitError(
                "This plan relies on the values of the model's rows, which data= replaces. "
                "Pass data= to pts.split instead."
            )
        return plan

    def _matched(self, pools: Pools) -> list[Pool]:
        blueprint = self._blueprint
        ordered = matched(blueprint, pools._pools)
        stale = [
            blueprint.labels[group]
            for group, pool in enumerate(ordered if blueprint.has_data and not self._data else ())
            if pool.record.source == OWN_ROWS
            and pool.record.fingerprint != own_fingerprint(blueprint, group)
        ]
        if stale:
            raise ValueError(
                f"The pool of group {listing(stale)} is stale: its data or stage 1 model differ "
                "from this plan's. Run sample_stage1 again; with store= only those are sampled."
            )
        return ordered

    def _table(self) -> pd.DataFrame:
        return role_table(self._blueprint, self._rules)

    def __repr__(self) -> str:
        title, verdict = captions(self._blueprint)
        return f"{text_table(title, self._table(), max_rows=None)}\n{verdict}"

    def _repr_html_(self) -> str:
        title, verdict = captions(self._blueprint)
        return html_table(title, self._table(), max_rows=None) + html_text(verdict)


def make_plan(model: pm.Model, at: Any, stage1_prior: Mapping[Any, Any] | None, data: Any) -> Plan:
    with deep_graphs(), without_c_compiler(), frozen_heap():
        blueprint = draw_up(model, at, placeholders=data is not None)
        if priors := working_priors(blueprint, stage1_prior or {}):
            blueprint = replace(blueprint, working_priors=priors)
        check(model, blueprint)
    free = [rv.name for rv in model.free_RVs]
    observed, constant = find_observations(model), find_constants(model)
    return Plan(blueprint, model, free, observed, constant, at, dict(stage1_prior or {}), data)
