"""What a printed plan says."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_twostage.methods.sweeps.factors import Factor
from pymc_twostage.methods.sweeps.row_model import RowModel
from pymc_twostage.methods.sweeps.sweep import hyperparameters
from pymc_twostage.methods.two_stage.stage2.conditional import without_gradient
from pymc_twostage.methods.two_stage.stage2.conjugate import Rule
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.rewrite.poolable import why_no_pools

EXACT = "Exact up to Monte Carlo error, and that of any stand-in, which is measured and limited."
APPROXIMATE = "Approximate in the shared parameters; sample() measures and corrects that."
STEPS_OF_POOLS = 'The table has the steps of method="pools".'
STEPS_OF_ROWS = 'The table has the moves of method="rows", which is exact.'


def role_table(blueprint: Blueprint, rules: Sequence[Rule]) -> pd.DataFrame:
    """Each variable's role and shape, and what each stage does with it."""
    roles, shape_of = blueprint.roles, blueprint.joint.env.shape
    sampler = "compound step" if blueprint.blocks.template.needs_compound_step else "NUTS"
    conjugate = {var: f"ConjugateGibbs ({rule.title})" for rule in rules for var in rule.variables}
    sliced = without_gradient(blueprint)

    def treatment(var: Variable) -> tuple[str, str, str]:
        if var in roles.split:
            prior = "given" if var.name in blueprint.working_priors else "flat"
            return "split", f"{sampler}, {prior} prior", "PoolMetropolis"
        if var in roles.local:
            return "local", f"{sampler}, own prior", "PoolMetropolis"
        if var in roles.shared:
            return "shared", "fixed at an anchor", "NUTS"
        general = "Metropolis" if var.discrete else "Slice" if var in sliced else "NUTS"
        return "hyperparameter", "-", conjugate.get(var, general)

    rows = {}
    for var in blueprint.joint.variables.values():
        role, *stages = treatment(var)
        rows[var.name] = [role, shape_of(var.value), *stages]
        if var.origin:
            rows[var.origin] = ["re-centred", shape_of(var.value), "-", f"computed from {var.name}"]
    for name in blueprint.joint.terms:  # an intercept that is the mean of zero-sum groups
        if name in blueprint.joint.outputs and f"{name}_free" in blueprint.joint.log_volume:
            rows[name] = [
                "re-centred",
                shape_of(blueprint.joint.outputs[name]),
                "-",
                "computed from the groups",
            ]
    for name, var in blueprint.predicted.variables.items():
        rows[name] = ["predicted", shape_of(var.value), "-", "simulated"]
    return pd.DataFrame(list(rows.values()), list(rows), ["role", "shape", "stage 1", "stage 2"])


def captions(blueprint: Blueprint) -> tuple[str, str]:
    """The lines above and below the table."""
    rows = blueprint.rows
    title = f"Two-stage plan: {len(rows):,} groups by {blueprint.dim!r}"
    if blueprint.has_data and not blueprint.tracer.placeholders:
        title += f", {rows.sum():,} rows ({rows.min():,} to {rows.max():,} per group)"
    return title, f"{STEPS_OF_POOLS}\n{APPROXIMATE if blueprint.shared else EXACT}"


def sweep_table(blueprint: Blueprint, model: RowModel) -> pd.DataFrame:
    """Each variable's role and shape, and the moves of a sweep that update it."""
    density, shape_of = model.density, model.effects.env.shape
    arrangement, rows = density.arrangement, {}
    without_rows = hyperparameters(density)
    for var in arrangement.commons:
        place = arrangement.positions[var.value]
        role = "hyperparameter" if np.isin(place, without_rows).all() else "shared"
        is_scale = np.isin(place, density.prior.scales).any()
        move = "with its levels following" if is_scale else "with the common variables"
        given = "given the levels, and " if role == "hyperparameter" else ""
        rows[var.origin or var.name] = [role, shape_of(var.value), given + move]
    for factor in arrangement.factors:
        role = f"level of {_factor_name(factor)!r}"
        move = "with the common variables" if factor.is_small else "level by level"
        rows |= {
            var.origin or var.name: [role, shape_of(var.value), move] for var in factor.members
        }
    for name, var in blueprint.predicted.variables.items():
        rows[name] = ["predicted", shape_of(var.value), "simulated"]
    return pd.DataFrame(list(rows.values()), list(rows), ["role", "shape", "update"])


def sweep_captions(blueprint: Blueprint, model: RowModel) -> tuple[str, str]:
    """The lines above and below that table."""
    factors = model.density.arrangement.factors
    levels = ", ".join(f"{f.count:,} levels of {_factor_name(f)!r}" for f in factors)
    if reason := why_no_pools(blueprint):
        pools = f"Pools do not apply: {reason}."
    else:
        pools = f'With method="pools", the groups would be by {blueprint.dim!r}.'
    return f"Plan for sweeps: {blueprint.rows.sum():,} rows, {levels}", f"{STEPS_OF_ROWS}\n{pools}"


def _factor_name(factor: Factor) -> str:
    """The dims of a factor's levels, or else the name of its first variable."""
    var, slices = next(iter(factor.members.items()))
    dims = [dict(enumerate(var.dims)).get(axis) for axis in slices.tracers]
    return (var.origin or var.name) if None in dims else ":".join(map(str, dims))
