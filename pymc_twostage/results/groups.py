"""The groups of a result that ``pm.sample`` also returns."""

import xarray as xr

from pymc_twostage.compat import dataset, log_densities
from pymc_twostage.graphs.walk import Array
from pymc_twostage.report import diagnostics
from pymc_twostage.results.request import Request
from pymc_twostage.rewrite.reading import Reading


def result_groups(
    reading: Reading,
    request: Request,
    draws: dict[str, Array],
    ess: dict[str, Array],
    stats: dict[str, Array],
) -> dict[str, xr.Dataset]:
    """Those of ``pm.sample``, and the ESS that the pools leave to each element.

    ``draws`` and ``stats`` are ``[chain, draw, ...]``, and ``ess`` has each variable's own shape.
    """
    coords, dims = request.coords, request.dims
    kept = {name: draws[name] for name in request.names}
    groups = {
        "posterior": dataset(kept, coords, dims, draws=True),
        "sample_stats": dataset(_with_energy(stats), {}, {}, draws=True),
    }
    for group, names in request.densities.items():
        arrays = log_densities(reading.model, reading.snapshot.data, draws, group, names)
        # The density of a multivariate variable lacks its last axes.
        batch_dims = {name: dims.get(name, ())[: arrays[name].ndim - 2] for name in names}
        groups[group] = dataset(arrays, coords, batch_dims, draws=True)
    for group, arrays in request.data.items():
        groups[group] = dataset(arrays, coords, dims, draws=False)
    template = groups["posterior"].isel(chain=0, draw=0, drop=True)
    groups[diagnostics.POOL_ESS] = template.copy(data={name: ess[name] for name in request.names})
    return groups


def _with_energy(stats: dict[str, Array]) -> dict[str, Array]:
    """Without a NUTS step there is no momentum, so all the energy is potential: minus ``lp``.

    BFMI then says what it always does: how far a draw moves through the levels of energy.
    """
    return {"energy": -stats["lp"]} | stats
