"""What a result keeps of the pools, so that it can be judged without them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_twostage.compat import dataset
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.coverage import Coverage
from pymc_twostage.results.summaries import element_names, table_of
from pymc_twostage.rewrite.blueprint import Blueprint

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
    table = table_of(blueprint, columns)
    split = [var.name for var in blueprint.roles.split]
    before = [[p.draws[name].mean(axis=(0, 1)).ravel() for name in split] for p in pools]
    after = [[means[name].ravel() for name in split] for means in coverage.means]
    for name, means in (("stage1_mean", before), ("stage2_mean", after)):
        table[name] = ("group", "split"), np.array([np.concatenate(parts) for parts in means])
    elements = [e for name in split for e in element_names(name, pools[0].draws[name].shape[2:])]
    return table.assign_coords(split=elements)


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
