"""A model as read, which NUTS and the result need, whether or not it splits."""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pytensor.compile import SharedVariable
from pytensor.tensor.random.type import RandomType

from pymc_twostage.compat import coords_of, without_c_compiler
from pymc_twostage.graphs.walk import Array
from pymc_twostage.rewrite.initial_point import ensure_start
from pymc_twostage.rewrite.joint import Joint
from pymc_twostage.rewrite.proof.grouping import leaves
from pymc_twostage.rewrite.read import read, shared_variables


class Snapshot(NamedTuple):
    """What a result reports of the model as the user wrote it.

    ``data`` has the value of each ``pm.Data`` or other shared variable that the model reads.
    """

    free: list[str]
    observed: dict[str, Array]
    constant: dict[str, Array]
    data: dict[SharedVariable, Array]


@dataclass(frozen=True, eq=False)
class Reading:
    """A model's density, and the ``coords`` and ``dims`` that the user gave it."""

    model: pm.Model
    joint: Joint  # without the predicted variables, which no data depend on
    predicted: Joint  # those alone
    coords: dict[str, pd.Index]
    dims: dict[str, tuple[str, ...]]

    @cached_property
    def snapshot(self) -> Snapshot:
        """Taken when the model is read, since ``pm.set_data`` may change it afterwards."""
        holders = [v for v in shared_variables(self.model) if not isinstance(v.type, RandomType)]
        return Snapshot(
            free=[rv.name for rv in self.model.free_RVs],
            observed=find_observations(self.model),
            constant=find_constants(self.model),
            data={var: var.get_value(borrow=True) for var in holders},
        )


def as_written(model: pm.Model) -> Reading:
    """The reading of the user's own variables, at a point where their density is finite."""
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so there is nothing to sample.")
    with deep_graphs(), without_c_compiler():
        joint = read(model)
        ensure_start(joint, placeholders=False)
        simulated = leaves(joint, keep=[])
    if len(simulated) == len(joint.variables):  # a prior alone is sampled like any posterior
        simulated = []
    parts = without(joint, simulated), without(joint, set(joint.terms) - set(simulated))
    return Reading(model, *parts, coords_of(model), dict(model.named_vars_to_dims))


def without(joint: Joint, names: Collection[str]) -> Joint:
    """The joint without these variables and terms."""
    variables = {name: var for name, var in joint.variables.items() if name not in names}
    terms = {name: term for name, term in joint.terms.items() if name not in names}
    return replace(joint, variables=variables, terms=terms)


@contextmanager
def deep_graphs() -> Iterator[None]:
    """Make room for recursion over graphs that were built in long Python loops."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 50_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
