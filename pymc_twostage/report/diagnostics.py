"""Pool health by group, and each parameter's precision with the pools' error included."""

import json
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.compat import InferenceData, group_of
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.report.problems import chain_problems, depth_problems, is_about_chains
from pymc_twostage.runtime.display import html_table, html_text, text_table

# The groups that a result has beyond those of pm.sample.
GROUPS, POOL_ESS, STAGE1 = "twostage_groups", "twostage_pool_ess", "twostage_stage1"
SAMPLE_SIZE = "twostage_sample_size"  # an attribute of the posterior: chains times draws
SHOWN, SHOWN_COMMON = 5, 20
# What the rewrite, or Bambi, appends to a name for another form of the same variable.
OTHER_FORM = re.compile(r"(_offset)?(_centred_*)?( \(uncentred\))?$")


METHODS = {
    "pools": "the two stages of Wei and Conlon, on each group's stored draws",
    "stand-ins": "NUTS on polynomials that stand in for the groups' likelihoods",
    "linear": "exact sampling of a linear mixed model, with its Normal effects integrated out",
    "rows": "exact sweeps over the rows, a factor at a time",
    "full": "the whole model sampled at once, without any approximation",
}
# The columns of a group's pool, with what they hold under a method that does not use pools.
WITHOUT_POOLS = {"pool_ess": np.inf} | dict.fromkeys(
    (
        *("draws", "r_hat", "ess", "divergences", "converged", "acceptance", "pareto_k"),
        *("working_prior", "stand_in", "stand_in_error"),
    ),
    np.nan,
)


class Attempt(NamedTuple):
    """A method that was tried and given up."""

    method: str
    reason: str
    seconds: float


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What ``diagnose`` returns. Print it for a summary.

    Attributes
    ----------
    groups : DataFrame
        A row per group. Columns that do not apply to the method hold NaN, and ``pool_ess`` is then
        infinite. It is empty for a model without groups.
    parameters : DataFrame
        A row per scalar that the posterior now holds. Its ``ess`` and ``mcse`` include pool error.
        A quantity that was added after sampling gets the largest pool error of the fit.
    shared : dict
        The measured error of the approximate likelihood; empty if there is none.
    problems : list of str
        The reasons not to trust the result; empty if there are none.
    seconds : dict
        Wall time by stage.
    method : str
        What produced the draws: ``"pools"``, ``"stand-ins"``, ``"linear"``, ``"rows"`` or
        ``"full"``.
    reason : str
        Why that method was chosen; empty if it was not recorded.
    abandoned : list of Attempt
        The ``method``, ``reason`` and ``seconds`` of each attempt that was given up before.
    """

    groups: pd.DataFrame
    parameters: pd.DataFrame
    shared: dict[str, float]
    problems: list[str]
    seconds: dict[str, float]
    method: str = "pools"
    abandoned: list[Attempt] = field(default_factory=list)
    reason: str = ""
    # Rows of ``parameters``, smallest variable first. The others belong to groups.
    _common: list[str] = field(default_factory=list)
    _added: list[str] = field(default_factory=list)

    def _sections(self) -> tuple[list[str], list[tuple[str, pd.DataFrame]]]:
        lines = [f'Method: "{self.method}", {METHODS[self.method]}.']
        lines += [f"Reason: {self.reason.removesuffix('.')}."] if self.reason else []
        lines += [
            f'Abandoned: "{attempt.method}" after {attempt.seconds:,.1f} s, as {attempt.reason}.'
            for attempt in self.abandoned
        ]
        lines += self.problems or ["No problems found."]
        lines += [_check_in_words(self.shared)] if self.shared else []

        pooled = self.method == "pools"
        parameters = self.parameters.drop(columns=[] if pooled else ["ess_chains", "ess_pools"])
        groups = self.groups.dropna(axis=1, how="all")
        groups = groups.drop(columns=[] if pooled else "pool_ess", errors="ignore")
        tables = [
            _first("Common variables", parameters.loc[self._common]),
            _worst("Group-level variables", parameters.drop(self._common + self._added), "ess"),
            _first("Added after sampling", parameters.loc[self._added]),
        ]
        if pooled or "ess" in groups:
            tables.append(_worst("Groups", groups, "pool_ess" if pooled else "ess"))
        return lines, [(title, table) for title, table in tables if len(table)]

    def __repr__(self) -> str:
        lines, tables = self._sections()
        return "\n\n".join(["\n".join(lines), *(text_table(*table) for table in tables)])

    def _repr_html_(self) -> str:
        lines, tables = self._sections()
        return "".join([*map(html_text, lines), *(html_table(*table) for table in tables)])


def _check_in_words(check: Mapping[str, float]) -> str:
    """What the comparison of the approximate likelihood with the true one found."""
    kept = f"{check['accuracy']:.0%}"
    if np.isnan(check["shift"]):
        if np.isnan(check["accuracy"]):
            return "The approximate likelihood was not checked, as stage 2 had no rows."
        return f"In stage 1, weights from the true likelihood kept {kept} of a pilot run's draws."
    start = (
        f"The approximate likelihood was compared with the true one at {check['draws']:,.0f} draws"
    )
    if not check["sound"]:
        return f"{start}, and is too far off: its weights keep {kept} of them."
    if check["applied"]:
        return (
            f"{start}, and corrected by weights that keep {kept} of them and move no common mean "
            f"by more than {check['shift']:.2f} sd."
        )
    return f"{start}. Its error moves no common mean by more than {check['shift']:.2f} sd."


def _first(name: str, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    shown = table.head(SHOWN_COMMON)
    return f"{name} ({len(shown)} of {len(table):,})", shown


def _worst(name: str, table: pd.DataFrame, column: str) -> tuple[str, pd.DataFrame]:
    shown = table.sort_values(column).head(SHOWN)
    return f"{name}, lowest {column} first ({len(shown)} of {len(table):,})", shown


def diagnose(idata: InferenceData) -> Diagnostics:
    """Judge a result of ``sample`` or ``sample_stage2``, also one reloaded from netCDF.

    All chains of stage 2 share the same pools, so the ESS and MCSE of ``az.summary`` miss the
    pools' own Monte Carlo error. Those given here include it. They are those of the posterior as
    it is now: thinned, cut, or with quantities that you have added.

    Parameters
    ----------
    idata
        The whole result, with all its ArviZ groups.

    Returns
    -------
    Diagnostics
        Print it for a summary. Its ``method``, ``problems``, ``parameters`` and ``groups`` hold
        the details.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> idata = pts.sample(model=model, random_seed=1, progressbar=False)
    >>> report = pts.diagnose(idata)
    >>> report.problems
    []
    >>> bool(report.parameters.loc["mu", "ess"] > 400)
    True
    """
    record, posterior = record_of(idata), required_group(idata, "posterior")
    quantities = [array for array in posterior.values() if _is_quantity(array)]
    quantities.sort(key=lambda array: array.size)
    sampled, by_group = group_of(idata, POOL_ESS), json.loads(record.get("by_group", "[]"))
    added = [a for a in quantities if sampled is not None and a.name not in sampled]
    not_common = {*by_group, *(array.name for array in added)}
    table = group_table(idata)
    columns = [name for name, array in table.items() if array.dims == ("group",)]
    groups = table[columns].to_dataframe() if columns else pd.DataFrame()
    unused = {name: value for name, value in WITHOUT_POOLS.items() if name not in columns}
    return Diagnostics(
        groups=groups.assign(**unused),
        parameters=parameter_table(idata, posterior),
        shared=json.loads(record["shared"]),
        problems=[in_users_words(problem, posterior) for problem in _problems(idata)],
        seconds=json.loads(record["seconds"]),
        method=record.get("method", "pools"),
        abandoned=[
            Attempt(method, in_users_words(reason, posterior), seconds)
            for method, reason, seconds in json.loads(record.get("abandoned", "[]"))
        ],
        reason=in_users_words(record.get("reason", ""), posterior),
        _common=[n for a in quantities if a.name not in not_common for n in element_names(a)],
        _added=[name for array in added for name in element_names(array)],
    )


def record_of(idata: InferenceData) -> dict[str, Any]:
    """What a fit noted of itself: in the attributes of its table of groups, or of its posterior."""
    for name in (GROUPS, "posterior"):
        if (group := group_of(idata, name)) is not None and "problems" in group.attrs:
            return dict(group.attrs)
    raise ValueError(
        "This object has no record of a fit. Pass the whole result of pts.sample or "
        "pts.sample_stage2."
    )


def _is_cut(idata: InferenceData) -> bool:
    """Whether chains or draws have been dropped since the fit."""
    posterior = required_group(idata, "posterior")
    chains, draws = posterior.get_index("chain"), posterior.get_index("draw")
    sampled = posterior.attrs.get(SAMPLE_SIZE, (chains.max() + 1) * (draws.max() + 1))
    return len(chains) * len(draws) != sampled


def _problems(idata: InferenceData) -> list[str]:
    """Those that the fit found, with the chains judged again if they have been cut."""
    record, posterior = record_of(idata), required_group(idata, "posterior")
    problems: list[str] = json.loads(record["problems"])
    if not _is_cut(idata):
        return problems
    figures = {
        str(name): mixing(array.transpose("chain", "draw", ...).values)
        for name, array in posterior.items()
        if _is_quantity(array)
    }
    stats = required_group(idata, "sample_stats").sel(chain=posterior.chain, draw=posterior.draw)
    exact = record.get("method", "pools") not in ("pools", "stand-ins")
    now = chain_problems(figures, stats["diverging"].values.ravel(), exact)
    now += depth_problems({str(name): stat.values for name, stat in stats.items()}, exact)
    return [problem for problem in problems if not is_about_chains(problem)] + now


def group_table(idata: InferenceData) -> xr.Dataset:
    """The figures of each group; empty for a model without groups.

    Without pools, ``r_hat`` and ``ess`` are those of the chains, so they follow any cut of them.
    """
    table, posterior = group_of(idata, GROUPS), required_group(idata, "posterior")
    if table is None or "pool_ess" in table or "ess" not in table or not _is_cut(idata):
        return xr.Dataset() if table is None else table
    labels = table.get_index("group").map(str)
    r_hat, ess = np.full((2, len(labels)), np.nan)
    names = {users_name(re.sub(r"\[[\d, ]+\]$", "", str(e)), posterior) for e in table.split.values}
    for array in (posterior[name] for name in names if name in posterior):
        dims = [dim for dim in array.dims[2:] if array.get_index(dim).map(str).equals(labels)]
        for dim in dims[:1]:
            draws = array.transpose("chain", "draw", dim, ...).values
            r_hats, sizes = mixing(draws.reshape(*draws.shape[:3], -1))
            r_hat, ess = np.fmax(r_hat, r_hats.max(axis=1)), np.fmin(ess, sizes.min(axis=1))
    return table.assign(r_hat=("group", r_hat), ess=("group", ess))


def users_name(name: str, held: Container[Any]) -> str:
    """The variable among those ``held`` that ``name`` is another form of, or else ``name``."""
    without_centring = re.sub(r"_centred_*$", "", name)
    forms = name, without_centring, OTHER_FORM.sub("", name, count=1)
    return next((form for form in forms if form in held), without_centring)


def in_users_words(message: str, held: Container[Any]) -> str:
    """The message with each quoted name of a variable as ``users_name`` gives it."""
    return re.sub(r"(?<=\s')[^']+(?=')", lambda name: users_name(name[0], held), message)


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


def _is_quantity(array: xr.DataArray) -> bool:
    return {"chain", "draw"} <= set(array.dims) and array.dtype.kind in "biuf"


def _pool_ess(idata: InferenceData, draws: xr.DataArray) -> xr.DataArray:
    """The ESS that pool error alone leaves to each element of a variable.

    One that was not sampled is a function of some that were, and gets the least ESS of them all.
    """
    sampled, table = group_of(idata, POOL_ESS), group_of(idata, GROUPS)
    template = draws.isel(chain=0, draw=0, drop=True)
    if sampled is None:
        return xr.full_like(template, np.inf, float)
    if draws.name in sampled:
        known = sampled[draws.name]
        has_labels = all(
            dim in known.dims and draws.get_index(dim).isin(known.get_index(dim)).all()
            for dim in template.dims
        )
        if has_labels and all(dim in draws.dims or dim in draws.coords for dim in known.dims):
            return like(known, draws)
    sizes = [*sampled.values(), *([table.pool_ess] if table and "pool_ess" in table else [])]
    least = min(np.fmin.reduce(size.values, axis=None, initial=np.inf) for size in sizes)
    return xr.full_like(template, least, float)


def parameter_table(idata: InferenceData, posterior: xr.Dataset) -> pd.DataFrame:
    """The precision of each scalar in ``posterior``, which holds draws of the fit ``idata``.

    Chain error and pool error are independent, so their variances, or ``1 / ess``, add.
    """
    tables = []
    for array in filter(_is_quantity, posterior.values()):
        draws = array.transpose("chain", "draw", ...)
        r_hat, chain_ess = mixing(draws.values)
        pools = _pool_ess(idata, draws).values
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
