"""The draws of a model's free variables, from any sampler's result."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pymc as pm
import xarray as xr

from pymc_twostage.clients.client import Client
from pymc_twostage.compat import InferenceData, as_index, coords_of, group_of
from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array, Var, inputs_of, substitute
from pymc_twostage.groups.batched import Batched, chunks
from pymc_twostage.rewrite.joint import Environment, Joint
from pymc_twostage.rewrite.read import read

CELLS = 2e6  # of the values that are computed at once


class Mismatch(ValueError):
    """A result was not sampled from the model."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"This idata does not belong to the model: {reason}. Pass the model that it was "
            "sampled from, with the same data."
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws with the chains laid end to end.

    ``joint`` is the model as written. ``values`` has those of its free variables that the result
    holds or implies, each ``[draw, ...]``. ``stored`` is the result's own group.
    """

    joint: Joint
    stored: xr.Dataset
    values: dict[str, Array]

    @property
    def count(self) -> int:
        return self.stored.sizes["chain"] * self.stored.sizes["draw"]

    def evenly_spaced(self, count: int) -> Array:
        """The positions of at most ``count`` draws, evenly spaced."""
        return np.linspace(0, self.count - 1, min(count, self.count)).astype(int)

    def lacks(self, env: Environment, graphs: Sequence[Var]) -> list[str]:
        """The free variables that the graphs need and the result does not have."""
        needed = [var.name for var in env.reads(*_as_written(env, graphs))]
        return sorted(set(needed) - set(self.values))

    def ensure_has(self, names: Sequence[str]) -> None:
        """Refuse a result that neither holds nor implies these free variables."""
        if missing := [name for name in names if name not in self.values]:
            raise ValueError(
                f"The posterior has no draws of {listing(missing)}. Either it does not belong to "
                "this model, or var_names left them out: then sample again with them."
            )

    def function(self, env: Environment, graphs: Sequence[Var]) -> Callable[[Array], list[Array]]:
        """From the positions of some draws to the graphs' values there, each ``[draw, ...]``.

        The graphs may be those of a rewritten model, whose environment is ``env``.
        """
        self.ensure_has(self.lacks(env, graphs))
        graphs = env.folded(_as_written(env, graphs))
        inputs = sorted(env.reads(*graphs), key=lambda var: var.name)
        if not inputs:
            values = [np.asarray(env.value(graph)) for graph in graphs]
            return lambda draws: [np.broadcast_to(x, (len(draws), *x.shape)) for x in values]
        program = Batched([], inputs, [], graphs)

        def at(draws: Array) -> list[Array]:
            values = [self.values[var.name][draws] for var in inputs]
            return program.at_once([], values, len(draws))()

        return at


def _as_written(env: Environment, graphs: Sequence[Var]) -> list[Var]:
    """The graphs over the user's variables, without those that the rewrite has defined."""
    while defined := inputs_of(*graphs) & env.definitions.keys():
        graphs = substitute(graphs, {var: env.definitions[var] for var in defined})
    return list(graphs)


def stored_posterior(idata: InferenceData) -> xr.Dataset:
    """The posterior group of a result. Anything else is refused."""
    stored = group_of(idata, "posterior")
    if stored is None or not {"chain", "draw"} <= set(stored.dims):
        raise TypeError(
            "idata must be a sampler's result, whose posterior group has the dims chain and draw. "
            f"Got a {type(idata).__name__} without one."
        )
    return stored


def is_plain(stored: xr.Dataset) -> bool:
    """Whether ``pm.sample`` made it, which knows nothing of the package that built the model."""
    return not {"bambi", "pymc_twostage"} & {str(value) for value in stored.attrs.values()}


def read_posterior(idata: InferenceData, client: Client) -> Posterior:
    """The draws in ``idata``, in the order of the model's dims and labels."""
    stored, joint = stored_posterior(idata), read(client.model)
    stored = _aligned(stored, client.model, joint)
    reported = joint.outputs if is_plain(stored) else client.reported(joint.outputs)
    held = {name: graph for name, graph in reported.items() if name in stored}
    values = {
        name: flat_draws(stored[name])
        for name, var in joint.variables.items()
        if held.get(name) is var.value
    }
    for name, draws in values.items():
        if not np.isfinite(draws).all():
            raise ValueError(f"The posterior of {name!r} holds NaN or inf. Drop those draws.")
    return with_implied(Posterior(joint, stored, values), held)


def with_implied(posterior: Posterior, held: Mapping[str, Var]) -> Posterior:
    """With the free variables that follow from the stored ones, whose graphs are ``held``."""
    while found := _next_implied(posterior, held):
        posterior = replace(posterior, values=posterior.values | found)
    return posterior


def flat_draws(variable: xr.DataArray) -> Array:
    """A variable of the posterior as ``[draw, ...]``."""
    return variable.values.reshape(-1, *variable.shape[2:])


def _aligned(stored: xr.Dataset, model: pm.Model, joint: Joint) -> xr.Dataset:
    """The model's variables among the stored ones. Other shapes or labels are refused.

    A Deterministic of another shape is left out: Bambi's ``predict`` stores those of other rows.
    """
    variables = {}
    for name in (name for name in joint.outputs if name in stored):
        dims = model.named_vars_to_dims.get(name, ())
        order = dims if set(dims) <= set(stored[name].dims) else ()
        array = stored[name].transpose("chain", "draw", *order, ...)
        found, shape = array.shape[2:], joint.env.shape(joint.outputs[name])
        if found == shape:
            variables[name] = array
        elif name in joint.variables:
            raise Mismatch(f"its {name!r} has shape {found}, and the model's {shape}")
    if not variables:
        raise Mismatch(f"it has none of {listing(joint.variables)}")
    stored = xr.Dataset(variables, attrs=stored.attrs)
    for dim, labels in coords_of(model).items():
        if dim in stored.coords and not labels.equals(theirs := as_index(stored[dim].values)):
            places = label_places(dim, theirs, labels)
            if places.min() < 0:
                raise Mismatch(f"its {dim!r} are {listing(theirs, 3)}, not {listing(labels, 3)}")
            stored = stored.isel({dim: places})
    return stored


def label_places(dim: str, fitted: Sequence[Hashable], labels: Sequence[Hashable]) -> Array:
    """The position of each label among the fitted ones, or -1.

    Labels match if they are equal or read the same, as netCDF keeps some types only as text.
    """
    if list(map(str, fitted)) == list(map(str, labels)):
        return np.arange(len(labels))
    if len(set(labels)) < len(labels) or len(set(fitted)) < len(fitted):
        raise ValueError(
            f"The dim {dim!r} repeats a label, so it cannot be matched. Make them unique."
        )
    place = {key: n for n, label in enumerate(fitted) for key in (str(label), label)}
    return np.array([place.get(label, place.get(str(label), -1)) for label in labels])


def _next_implied(posterior: Posterior, held: Mapping[str, Var]) -> dict[str, Array]:
    """The draws of one more free variable, if a stored one only shifts and scales it.

    Bambi stores ``sigma * offset`` for an offset, and the intercept of the raw predictors.
    """
    env = posterior.joint.env
    for name, graph in held.items():
        unknown = posterior.lacks(env, [graph])
        if len(unknown) == 1:
            var = posterior.joint.variables[unknown[0]]
            if posterior.stored[name].shape[2:] == env.shape(var.value) and not var.discrete:
                draws = _solved(posterior, var.value, graph, flat_draws(posterior.stored[name]))
                if draws is not None:
                    return {var.name: draws}
    return {}


@np.errstate(all="ignore")
def _solved(posterior: Posterior, unknown: Var, graph: Var, target: Array) -> Array | None:
    """The draws of ``unknown`` that give ``target``, if ``graph`` is affine in each element."""
    env = posterior.joint.env
    known = [var for var in env.reads(graph) if var is not unknown]
    program = Batched([], known, [unknown], env.folded([graph]))
    solution = np.empty(target.shape)
    for draws in chunks(np.arange(len(target)), CELLS / prod(target.shape[1:])):
        given = [posterior.values[var.name][draws] for var in known]
        function, wanted = program.at_once([], given, len(draws)), target[draws]
        [shift], [at_one] = function(np.zeros(wanted.shape)), function(np.ones(wanted.shape))
        solution[draws] = (wanted - shift) / (at_one - shift)
        if not np.allclose(function(solution[draws])[0], wanted, equal_nan=True):
            return None
    return solution
