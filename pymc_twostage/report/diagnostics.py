"""Pool health by group, and each parameter's precision with the pools' error included."""

import json
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.compat import InferenceData, group_of
from pymc_twostage.display import html_table, html_text, text_table
from pymc_twostage.numerics.mixing import mixing

# The groups that a result has beyond those of pm.sample.
GROUPS, POOL_ESS, STAGE1 = "twostage_groups", "twostage_pool_ess", "twostage_stage1"
SHOWN = 12


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What ``diagnose`` returns. docs/diagnostics.md explains each column.

    Attributes
    ----------
    groups : DataFrame
        A row per group.
    parameters : DataFrame
        A row per scalar. Its ``ess`` and ``mcse`` include pool error.
    shared : dict
        The measured error of the approximation in shared parameters; empty without any.
    problems : list of str
        The reasons not to trust the result; empty if there are none.
    seconds : dict
        Wall time by stage.
    """

    groups: pd.DataFrame
    parameters: pd.DataFrame
    shared: dict[str, float]
    problems: list[str]
    seconds: dict[str, float]

    def _sections(self) -> tuple[list[str], list[tuple[str, pd.DataFrame]]]:
        lines = self.problems or ["No problems found."]
        if self.shared:
            figures = ", ".join(f"{name} {value:.3g}" for name, value in self.shared.items())
            lines = [*lines, f"Shared parameters: {figures}."]
        tables = [
            _worst("Groups", self.groups, "pool_ess"),
            _worst("Parameters", self.parameters, "ess"),
        ]
        return lines, tables

    def __repr__(self) -> str:
        lines, tables = self._sections()
        return "\n\n".join(["\n".join(lines), *(text_table(*table) for table in tables)])

    def _repr_html_(self) -> str:
        lines, tables = self._sections()
        return "".join([*map(html_text, lines), *(html_table(*table) for table in tables)])


def _worst(name: str, table: pd.DataFrame, column: str) -> tuple[str, pd.DataFrame]:
    shown = table.sort_values(column).head(SHOWN)
    return f"{name}, lowest {column} first ({len(shown)} of {len(table):,})", shown


def diagnose(idata: InferenceData) -> Diagnostics:
    """Judge a result of ``sample`` or ``sample_stage2``, also one reloaded from netCDF.

    All chains of stage 2 share the same pools, so the ESS and MCSE of ``az.summary`` miss the
    pools' own Monte Carlo error. Those given here include it.

    Examples
    --------
    >>> report = pts.diagnose(idata)
    >>> report.parameters.loc["mu", ["ess", "mcse"]]
    """
    table = required_group(idata, GROUPS)
    columns = [name for name, array in table.data_vars.items() if array.dims == ("group",)]
    return Diagnostics(
        groups=table[columns].to_dataframe(),
        parameters=parameter_table(required_group(idata, "posterior"), group_of(idata, POOL_ESS)),
        shared=json.loads(table.attrs["shared"]),
        problems=json.loads(table.attrs["problems"]),
        seconds=json.loads(table.attrs["seconds"]),
    )


def required_group(idata: InferenceData, name: str) -> xr.Dataset:
    if (group := group_of(idata, name)) is None:
        raise ValueError(
            f"This object has no {name!r} group. Pass the whole result of pts.sample or "
            "pts.sample_stage2."
        )
    return group


def element_names(array: xr.DataArray) -> list[str]:
    """Names such as ``theta[UA]``, as ArviZ writes them."""
    labels = [array.get_index(dim).map(str) for dim in array.dims if dim not in ("chain", "draw")]
    return (
        [f"{array.name}[{', '.join(at)}]" for at in product(*labels)]
        if labels
        else [str(array.name)]
    )


def parameter_table(posterior: xr.Dataset, pool_ess: xr.Dataset | None) -> pd.DataFrame:
    """Chain error and pool error are independent, so their variances, or ``1 / ess``, add."""
    tables = []
    for name, array in posterior.data_vars.items():
        draws = array.transpose("chain", "draw", ...)
        r_hat, chain_ess = mixing(draws.values)
        pools = np.full(r_hat.shape, np.inf)
        if pool_ess is not None:
            pools = like(pool_ess[name], draws).values if name in pool_ess else np.nan * r_hat
        ess = 1 / (1 / chain_ess + 1 / pools)
        parts = np.array_split(
            draws.values.reshape(-1, r_hat.size), 1 + draws.size // 10**7, axis=1
        )
        mean, sd = np.hstack([[part.mean(axis=0), part.std(axis=0)] for part in parts])
        columns = {"mean": mean, "sd": sd, "mcse": sd / np.sqrt(ess).ravel(), "ess": ess}
        columns |= {"ess_chains": chain_ess, "ess_pools": pools, "r_hat": r_hat}
        tables.append(
            pd.DataFrame({k: np.ravel(v) for k, v in columns.items()}, element_names(draws))
        )
    return pd.concat(tables).rename_axis("parameter")


def like(array: xr.DataArray, draws: xr.DataArray) -> xr.DataArray:
    """``array`` at the labels, and in the order, that ``draws`` has."""
    dims = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    fixed = {dim: draws[dim] for dim in array.dims if dim not in draws.dims and dim in draws.coords}
    positions = {
        dim: array.get_index(dim).get_indexer(draws.get_index(dim))
        for dim in dims
        if not array.get_index(dim).equals(draws.get_index(dim))
    }
    return array.sel(fixed).isel(positions).transpose(..., *dims)
