"""What ``predict`` and ``update`` share: a fit laid onto other rows, and their results' groups."""

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_twostage.clients.client import Client
from pymc_twostage.compat import (
    InferenceData,
    coords_of,
    dataset,
    group_of,
    without_c_compiler,
)
from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.belonging import other_data
from pymc_twostage.groups.matching import (
    NEW_GROUPS,
    Matched,
    all_levels,
    matched,
)
from pymc_twostage.groups.population import with_open_populations
from pymc_twostage.groups.posterior import Mismatch, is_plain
from pymc_twostage.runtime.display import log


def on_new_rows(
    idata: InferenceData, client: Client, data: pd.DataFrame | None, with_response: bool
) -> Matched:
    """The fit's draws in the shapes of the client's model on the new rows."""
    with without_c_compiler():
        model = client.on_rows(data, with_response)
        if model is not client.model and group_of(idata, NEW_GROUPS) is None:
            if reason := other_data(idata, client.model):
                raise Mismatch(reason)
            if is_plain(all_levels(idata)):
                raise Mismatch(
                    "it was sampled from the backend's model, whose intercept is another"
                )
        found = with_open_populations(matched(idata, model))
    new = {dim: at < 0 for dim, at in sorted(found.places.items()) if at.min() < 0}
    counts = [f"{is_new.sum():,} of {len(is_new):,} in {dim!r}" for dim, is_new in new.items()]
    log.info(f"New levels: {', '.join(counts) or 'none'}.")
    return found


def labelled(found: Matched, arrays: dict[str, Array]) -> xr.Dataset:
    """Arrays ``[draw, ...]`` with the fit's chains and draws, and the model's dims."""
    stored, model = found.posterior.stored, found.model
    shape = stored.sizes["chain"], stored.sizes["draw"]
    by_chain = {name: array.reshape(*shape, *array.shape[1:]) for name, array in arrays.items()}
    group = dataset(by_chain, coords_of(model), model.named_vars_to_dims, draws=True)
    return group.assign_coords(chain=stored.chain.values, draw=stored.draw.values)


def data_groups(model: pm.Model, **groups: dict[str, Array]) -> dict[str, xr.Dataset]:
    """Those of a result's groups of data that are not empty, with the model's dims."""
    return {
        name: dataset(arrays, coords_of(model), model.named_vars_to_dims, draws=False)
        for name, arrays in groups.items()
        if arrays
    }
