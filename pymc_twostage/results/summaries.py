"""What a result keeps of the pools, so that it can be judged without them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_twostage.compat import dataset
from pymc_twostage.display import label_index
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.pools.pool import Pool
from pymc_twostage.report.diagnostics import users_name
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.stage2.coverage import Coverage

STAGE1_VALUES = 1e6  # how much of the pools a result keeps for plots


def group_table(blueprint: Blueprint, pools: Sequence[Pool], coverage: Coverage) -> xr.Dataset:
    """A row for each group, as ``diagnose`` shows it, with its means before and after pooling."""
    columns = {
        "rows": [pool.record.rows for pool in pools],
        "draws": [pool.size for pool in pools],
        "r_hat": [pool.record.r_hat for pool in pools],
        "ess": [pool.record.ess for pool in pools],
        "divergences": [pool.divergences for pool in pools],
        "converged": [pool.converged for pool in pools],
        "acceptance": coverage.acceptance,
        "pool_ess": coverage.ess,
        "pareto_k": coverage.pareto_k,
        "working_prior": [pool.record.prior for pool in pools],
        "stand_in": [not np.isnan(pool.record.stand_in_error) for pool in pools],
        "stand_in_error": [pool.record.stand_in_error for pool in pools],
    }
    table = _by_group(blueprint, columns)
    split = [var.name for var in blueprint.roles.split]
    before = [[p.draws[name].mean(axis=(0, 1)).ravel() for name in split] for p in pools]
    after = [[means[name].ravel() for name in split] for means in coverage.means]
    for name, means in (("stage1_mean", before), ("stage2_mean", after)):
        table[name] = ("group", "split"), np.array([np.concatenate(parts) for parts in means])
    elements = [e for name in split for e in _elements(name, pools[0].draws[name].shape[2:])]
    return table.assign_coords(split=elements)


def exact_group_table(
    blueprint: Blueprint,
    draws: Mapping[str, Array],
    figures: Mapping[str, tuple[Array, Array]],
    cores: int,
) -> xr.Dataset:
    """The same without pools, from ``draws[chain, draw, ...]`` and their R-hat and ESS.

    A split variable shows under whichever of its names has draws, and is left out if none has.
    """
    count = len(blueprint.labels)
    r_hats, sizes, means = list[Array](), list[Array](), list[Array]()
    elements = []
    for var in blueprint.roles.split:
        shape, dim = blueprint.joint.env.shape(var.value), blueprint.layout(var).dim
        names = [n for n in (users_name(var.name, draws), var.origin or var.name) if n in draws]
        for name in [name for name in names if draws[name].shape[2:] == shape][:1]:
            r_hat, ess = figures.get(name) or mixing(draws[name], cores)
            arrays = r_hat, ess, draws[name].mean(axis=(0, 1))
            for found, array in zip((r_hats, sizes, means), arrays, strict=True):
                found.append(np.moveaxis(array, dim, 0).reshape(count, -1))
            elements += _elements(name, shape[:dim] + shape[dim + 1 :])
    table = _by_group(blueprint, {"rows": blueprint.rows})
    if not elements:
        return table
    table["r_hat"] = "group", np.hstack(r_hats).max(axis=1)
    table["ess"] = "group", np.hstack(sizes).min(axis=1)
    table["stage2_mean"] = ("group", "split"), np.hstack(means)
    return table.assign_coords(split=elements)


def _by_group(blueprint: Blueprint, columns: Mapping[str, Any]) -> xr.Dataset:
    labels: Array = label_index(blueprint.labels)
    if labels.dtype.kind not in "iufM" or getattr(labels, "tz", None):  # netCDF lacks the type
        labels = np.array([str(label) for label in labels])
    arrays = {name: ("group", np.asarray(column)) for name, column in columns.items()}
    return xr.Dataset(arrays, {"group": np.asarray(labels)})


def _elements(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]


def stage1_sample(blueprint: Blueprint, pools: Sequence[Pool]) -> xr.Dataset:
    """Some draws of each pool, shaped as the full model's variables."""
    size = sum(blueprint.joint.env.point[var.value].size for var in blueprint.pooled)
    count = int(np.clip(STAGE1_VALUES / size, 50, 1000))
    arrays = {}
    for var in blueprint.pooled:
        dim, axis = blueprint.layout(var)
        parts = [p.flat(p.draws[var.name])[np.arange(count) * p.size // count] for p in pools]
        by_group = np.stack(parts, axis=1) if axis.is_groups else np.concatenate(parts, axis=1)
        arrays[var.name] = np.moveaxis(
            by_group[:, axis.starts[axis.owner] + axis.rank], 1, 1 + dim
        )[None]
    dims = {var.name: var.dims or blueprint.dims.get(var.name, ()) for var in blueprint.pooled}
    sample = dataset(arrays, blueprint.coords, {k: v for k, v in dims.items() if v}, draws=True)
    return sample.isel(chain=0, drop=True).rename(draw="stage1_draw").drop_vars("stage1_draw")
