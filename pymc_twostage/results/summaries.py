"""The table of groups that a result keeps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.report.diagnostics import users_name
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.runtime.display import label_index


def exact_group_table(
    blueprint: Blueprint,
    draws: Mapping[str, Array],
    figures: Mapping[str, tuple[Array, Array]],
    cores: int,
) -> xr.Dataset:
    """A row for each group, from ``draws[chain, draw, ...]`` and their R-hat and ESS.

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
            elements += element_names(name, shape[:dim] + shape[dim + 1 :])
    table = table_of(blueprint, {"rows": blueprint.rows})
    if not elements:
        return table
    table["r_hat"] = "group", np.hstack(r_hats).max(axis=1)
    table["ess"] = "group", np.hstack(sizes).min(axis=1)
    table["stage2_mean"] = ("group", "split"), np.hstack(means)
    return table.assign_coords(split=elements)


def table_of(blueprint: Blueprint, columns: Mapping[str, Any]) -> xr.Dataset:
    """A table with these columns, and the groups' labels in a type that netCDF has."""
    labels: Array = label_index(blueprint.labels)
    if labels.dtype.kind not in "iufM" or getattr(labels, "tz", None):  # netCDF lacks the type
        labels = np.array([str(label) for label in labels])
    arrays = {name: ("group", np.asarray(column)) for name, column in columns.items()}
    return xr.Dataset(arrays, {"group": np.asarray(labels)})


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The name of each element of one group's variable."""
    return [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]
