"""Match the levels of a model on other rows with those of a fit, by their labels."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_observations
from pytensor.scalar import Mul

from pymc_twostage.clients.client import FAMILIES, families
from pymc_twostage.compat import InferenceData, as_index, coords_of, group_of
from pymc_twostage.errors import listing, warn
from pymc_twostage.graphs.linearity import is_matmul
from pymc_twostage.graphs.walk import Array, value_ancestors
from pymc_twostage.groups.belonging import other_data
from pymc_twostage.groups.posterior import (
    Mismatch,
    Posterior,
    flat_draws,
    label_places,
    stored_posterior,
    with_implied,
)
from pymc_twostage.report.diagnostics import POOL_ESS
from pymc_twostage.rewrite.canonical.designs import with_designs
from pymc_twostage.rewrite.joint import Joint, Variable
from pymc_twostage.rewrite.proof.tracing import Layout, Tracer
from pymc_twostage.rewrite.read import read

# The groups that a result of ``update`` has beyond its posterior.
NEW_GROUPS, ALL_LEVELS = "new_groups", "twostage_all_levels"
IMPUTED = "_unobserved"  # ends PyMC's name for the missing values of an observed variable


@dataclass(frozen=True, eq=False)
class Matched:
    """A fit's draws in the shapes of a model on other rows.

    The values of ``posterior`` are NaN at the new levels. ``fitted`` has the fit's labels of each
    dim that a free variable has, and ``places`` the position there of each of the model's, or -1.
    """

    model: pm.Model
    posterior: Posterior
    fitted: dict[str, pd.Index]
    places: dict[str, Array]

    def new_axes(self, var: Variable) -> list[int]:
        """The axes along which a variable has new levels."""
        return [n for n, d in enumerate(var.dims) if d in self.places and self.places[d].min() < 0]

    @cached_property
    def growing(self) -> list[Variable]:
        """The free variables that have new levels, parents first."""
        variables = self.posterior.joint.variables.values()
        return [v for v in variables if self.new_axes(v) and v.name in self.posterior.values]

    def is_new(self, var: Variable) -> Array:
        """Which of a variable's elements are new, with length one on axes that have no say."""
        new = np.zeros([1] * var.value.ndim, dtype=bool)
        for axis in self.new_axes(var):
            places = self.places[str(var.dims[axis])]
            new = new | (places < 0).reshape([-1 if n == axis else 1 for n in range(new.ndim)])
        return new


def all_levels(idata: InferenceData) -> xr.Dataset:
    """The posterior, together with the levels that earlier updates had no rows of."""
    stored, whole = stored_posterior(idata), group_of(idata, ALL_LEVELS)
    return stored if whole is None else whole.sel(chain=stored.chain, draw=stored.draw)


def with_fitted_levels(
    found: Matched, fit: xr.Dataset, draws: Array, updated: xr.Dataset
) -> xr.Dataset:
    """The free variables of an update, with the levels that only the fit has at the kept ``draws``.

    The fit's levels come first. A combination of levels that neither has is NaN.
    """
    labels, positions = {}, {}
    for dim, places in found.places.items():
        fitted = found.fitted[dim]
        labels[dim] = np.asarray(as_index([*fitted, *coords_of(found.model)[dim][places < 0]]))
        positions[dim] = np.where(places < 0, len(fitted) + np.cumsum(places < 0) - 1, places)
    arrays = {}
    for name in _sources(found.model, found.posterior.joint, fit):
        if name in updated and not name.endswith(IMPUTED):
            new = updated[name]
            whole = np.full([len(labels.get(str(dim), new[dim])) for dim in new.dims], np.nan)
            if name in fit:
                old = fit[name].transpose(*(dim for dim in new.dims if dim in fit[name].dims), ...)
                whole[tuple(map(slice, old.shape))] = flat_draws(old)[draws].reshape(old.shape)
            whole[np.ix_(*(positions.get(str(d), range(n)) for d, n in new.sizes.items()))] = new
            arrays[name] = xr.Variable(
                new.dims, whole if new.dtype.kind == "f" else whole.astype(new.dtype)
            )
    coords = {"chain": updated.chain, "draw": updated.draw, **labels}
    return xr.Dataset(arrays, coords, updated.attrs)


def _sources(model: pm.Model, joint: Joint, fit: xr.Dataset) -> list[str]:
    """The free variables, and the Deterministics that may imply one which the fit lacks."""
    lacking = {var.dims for name, var in joint.variables.items() if name not in fit}
    dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in joint.outputs}
    return [
        name for name in dims if name in joint.variables or (name in fit and dims[name] in lacking)
    ]


def matched(idata: InferenceData, model: pm.Model) -> Matched:
    """The fit's draws of the model's free variables, wherever it holds or implies them."""
    stored, joint = all_levels(idata), with_designs(read(model), dense=False)
    _ensure_same_variables(idata, stored, model)
    labels = coords_of(model)
    dims = {dim for var in joint.variables.values() for dim in var.dims if dim in labels}
    record = group_of(idata, POOL_ESS)
    held = [group for group in (record, stored) if group is not None]
    fitted = {dim: as_index(x[dim].values) for x in held for dim in dims if dim in x.dims}
    places = {dim: label_places(dim, fitted[dim], labels[dim]) for dim in fitted}
    same_rows = other_data(idata, model) is None and group_of(idata, "observed_data") is not None

    arrays = {}
    for name in _sources(model, joint, stored):
        if name in stored and (same_rows or not name.endswith(IMPUTED)):
            dims_of = tuple(model.named_vars_to_dims.get(name, ()))
            arrays[name] = _at_places(stored[name], dims_of, places)
    values = {name: flat_draws(arrays[name]) for name in joint.variables if name in arrays}
    for name in values:
        _ensure_labels(joint, joint.variables[name], arrays[name], places, same_rows)
    plain = {
        name: (("chain", "draw", *(f"{name}_{n}" for n in range(x.ndim - 2))), x.values)
        for name, x in arrays.items()
    }
    posterior = Posterior(
        joint, xr.Dataset(plain, {"chain": stored.chain, "draw": stored.draw}), values
    )
    posterior = with_implied(posterior, {name: joint.outputs[name] for name in arrays})
    for name, var in joint.variables.items():  # one that is all new need not have been kept
        if any(dim in places and places[dim].max() < 0 for dim in var.dims):
            shape = posterior.count, *joint.env.shape(var.value)
            posterior.values[name] = np.broadcast_to(np.nan, shape)
    found = Matched(model, posterior, fitted, places)
    for name, draws in posterior.values.items():
        if not (np.isfinite(draws).all(axis=0) | found.is_new(joint.variables[name])).all():
            raise ValueError(
                f"The posterior of {name!r} holds NaN or inf at levels that were fitted. Drop "
                "those draws, or if var_names left the variable out, sample again with it."
            )
    return found


def _at_places(
    array: xr.DataArray, dims: tuple[str, ...], places: dict[str, Array]
) -> xr.DataArray:
    """The draws in the order of the model's dims and labels, with NaN at the new ones."""
    array = array.transpose("chain", "draw", *(dims if set(dims) <= set(array.dims) else ()), ...)
    for dim in (dim for dim in dims if dim in places and dim in array.dims):
        array = array.isel({dim: places[dim]}).drop_vars(dim, errors="ignore")
        if places[dim].min() < 0:
            array = array.where(xr.DataArray(places[dim] >= 0, dims=dim))
    return array


def _ensure_same_variables(idata: InferenceData, stored: xr.Dataset, model: pm.Model) -> None:
    """Refuse a fit of other outcomes or distributions, or of common variables that the model lacks.

    Only our own results say which variables were sampled. In others, one that the user has added
    comes after the free ones.
    """
    observed, ours = group_of(idata, "observed_data"), find_observations(model)
    stems = [
        {str(name).removesuffix("_observed") for name in side or ()} for side in (observed, ours)
    ]
    if all(stems) and stems[0].isdisjoint(stems[1]):
        raise Mismatch(f"it observes {listing(stems[0])}, which the model does not")
    fitted = json.loads(stored.attrs.get(FAMILIES, "{}"))
    for name, family in families(model).items():
        if fitted.get(name, family) != family:
            raise Mismatch(f"its {name!r} is {fitted[name]}, and the model's is {family}")
    names = [str(name) for name in stored if not str(name).endswith(("__", IMPUTED))]
    extra = [
        name
        for name in names
        if name not in model.named_vars and set(stored[name].dims).isdisjoint(model.coords)
    ]
    record = group_of(idata, POOL_ESS)
    last = max((names.index(rv.name) for rv in model.free_RVs if rv.name in names), default=0)
    if foreign := [name for name in extra if name in (names[:last] if record is None else record)]:
        raise Mismatch(f"it has {listing(foreign)}, which the model does not")
    if extra and record is None:
        warn(
            f"The posterior has {listing(extra)}, which the model does not. Unless you added that "
            "after sampling, this is not the model that was fitted."
        )


def _ensure_labels(
    joint: Joint, var: Variable, array: xr.DataArray, places: dict[str, Array], same_rows: bool
) -> None:
    """Refuse a variable whose levels could only be matched by position."""
    found, shape = array.shape[2:], joint.env.shape(var.value)
    is_labelled = any(dim in places for dim in array.dims)
    if found == shape and (is_labelled or same_rows or not _has_levels(joint, var)):
        return
    raise ValueError(
        f"{var.name!r} has the shape {shape} in the model and {found} in the fit, and no labels by "
        "which to tell known levels from new ones. Give it dims with coords, in the model that you "
        "fit and in this one."
    )


def _has_levels(joint: Joint, var: Variable) -> bool:
    """Whether a variable has a population, and an axis of which each row sees one place."""
    parts = [part for term in joint.terms.values() if term.name != var.name for part in term.parts]
    axes = [axis for axis, length in enumerate(joint.env.shape(var.value)) if length > 1]
    has_population = joint.parents(var.name) or (not var.transform and _is_scaled(joint, var))
    return bool(has_population) and any(not tracer(joint, var, n).mixes(parts) for n in axes)


def _is_scaled(joint: Joint, var: Variable) -> bool:
    """Whether it is multiplied by another free variable, as a non-centred effect is."""
    roots = [root for term in joint.terms.values() for root in term.roots]
    products = [
        x
        for x in value_ancestors(roots)
        if x.owner and (is_matmul(x) or isinstance(getattr(x.owner.op, "scalar_op", None), Mul))
    ]
    sides = ([set(joint.env.reads(side)) for side in x.owner.inputs] for x in products)
    return any({var.value} in reads and sum(map(bool, reads)) > 1 for reads in sides)


def tracer(joint: Joint, var: Variable, axis: int) -> Tracer:
    """One that follows a variable's levels along an axis through the model's graphs."""
    found = Tracer(joint.env, joint.env.shape(var.value)[axis], placeholders=False)
    found.seed({var.value: Layout(axis, found.root)})
    return found
