"""Pictures of a comparison and of the pools' health."""

import re
from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from pymc_twostage.compat import InferenceData, group_of
from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.report.comparison import aligned, columns, densities
from pymc_twostage.report.diagnostics import (
    STAGE1,
    diagnose,
    element_names,
    group_table,
    like,
    record_of,
    required_group,
    users_name,
)
from pymc_twostage.report.problems import HEAVY_TAIL, LEAST_ESS

MOST_PANELS, MOST_NAMED = 12, 30
PANEL = (4.2, 3.8)  # inches
BLUE, ORANGE, GREY, RED = "#0072B2", "#E69F00", "#555555", "#D55E00"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for users' text
CURVES: tuple[dict[str, Any], ...] = (  # in the order of a panel's samples
    {"label": "full fit", "color": GREY, "linewidth": 3.0, "alpha": 0.45},
    {"label": "stage 2", "color": BLUE, "linewidth": 1.5},
    {"label": "stage 1", "color": ORANGE, "linewidth": 1.5, "linestyle": "--"},
)
AxesLike = Axes | Sequence[Axes] | np.ndarray


class _Panel(NamedTuple):
    variable: int  # the positions of the variable, and of the element within it
    element: int
    name: str
    samples: list[Array]


def _count(ax: AxesLike) -> int:
    return np.asarray(ax, dtype=object).size


def _axes(ax: AxesLike | None, count: int, across: int, size: tuple[float, float]) -> np.ndarray:
    if ax is not None:
        if _count(ax) < count:
            raise ValueError(f"This plot needs {count} axes, and ax has {_count(ax)}. Pass more.")
        return np.asarray(ax, dtype=object).ravel()[:count]
    import matplotlib.pyplot as plt

    across = min(across, count)
    down = ceil(count / across)
    figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return np.array([figure.add_subplot(down, across, n + 1) for n in range(count)])


def plot_compare(
    idata: InferenceData,
    full: InferenceData,
    var_names: Sequence[str] | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    ax: AxesLike | None = None,
) -> np.ndarray:
    """Overlay the marginal densities of a fit, of any stage 1 that it had, and of a full fit.

    Parameters
    ----------
    idata, full
        As in ``compare``.
    var_names, coords
        What to show, as in ArviZ. Beyond 12 panels, or the axes given, each variable gets its
        first few elements.
    ax
        Matplotlib axes to draw on, one per panel.

    Returns
    -------
    An array of the axes.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> idata = pts.sample(model=model, random_seed=1, progressbar=False)
    >>> full = pts.sample(model=model, method="full", random_seed=1, progressbar=False)
    >>> len(pts.plot_compare(idata, full, var_names=["mu", "tau"]))
    2
    """
    room = MOST_PANELS if ax is None else _count(ax)
    panels = _panels(idata, full, var_names, coords or {}, room)
    axes = _axes(ax, len(panels), 4 if len(panels) > 9 else 3, (3.2, 2.2))
    for axis, panel in zip(axes, panels, strict=True):
        _draw_densities(axis, panel)
        if group_of(idata, STAGE1) is None:
            axis.lines[1].set_label("this fit")
    fullest = max(axes, key=lambda axis: len(axis.lines))
    if ax is None:
        fullest.figure.legend(
            handles=fullest.lines, loc="outside upper center", ncols=3, frameon=False
        )
    else:
        fullest.legend(fontsize="small", frameon=False)
    return axes


def _panels(
    idata: InferenceData,
    full: InferenceData,
    var_names: Sequence[str] | None,
    coords: Mapping[str, Any],
    room: int,
) -> list[_Panel]:
    """The first elements of every variable that fit in the room, without constant ones."""
    stage1, panels = group_of(idata, STAGE1), []
    pairs, _ = aligned(idata, full, var_names)
    for variable, (ours, theirs) in enumerate(pairs):
        ours = ours.sel({dim: np.atleast_1d(at) for dim, at in coords.items() if dim in ours.dims})
        sides = [like(theirs, ours), ours]
        pooled = None if stage1 is None else stage1.get(ours.name)
        if pooled is not None and set(ours.dims[2:]) <= set(pooled.dims):
            sides.append(like(pooled, ours).expand_dims("chain"))
        elements = zip(range(room), element_names(ours), *map(columns, sides), strict=False)
        for element, name, *samples in elements:
            if samples[0].std() > 1e-12 * abs(samples[0]).max():
                panels.append(_Panel(variable, element, name, samples))
    kept = sorted(panels, key=lambda panel: (panel.element, panel.variable))[:room]
    return sorted(kept, key=lambda panel: (panel.variable, panel.element))


def _draw_densities(axis: Axes, panel: _Panel) -> None:
    low, high = np.quantile(panel.samples[0], [0.002, 0.99])
    for draws, style in zip(panel.samples, CURVES, strict=False):
        grid, [mass], _ = densities([draws], len(draws) / 4)
        axis.plot(grid, mass / (grid[1] - grid[0]), **style)
        low = min(low, np.quantile(draws, 0.1))
        high = max(high, np.quantile(draws, 0.9))
    margin = 0.12 * (high - low)
    axis.set_title(panel.name, fontsize="medium", **PLAIN)
    axis.set(yticks=[], xlim=(low - margin, high + margin), ylim=(0, None))
    axis.locator_params(axis="x", nbins=4)
    axis.spines[["left", "top", "right"]].set_visible(False)


def plot_diagnostics(
    idata: InferenceData, var_name: str | None = None, *, ax: AxesLike | None = None
) -> np.ndarray:
    """Three panels: each pool's weighted ESS, the tail of its weights, and the shrinkage.

    A result that rests on no pools gets the panels that apply: each group's ESS, and the shrinkage
    or else the groups' posterior means. One without groups gets the ESS of each parameter.

    Parameters
    ----------
    idata
        A result of ``sample`` or ``sample_stage2``.
    var_name
        The split variable, or an element such as ``"beta[1]"``, whose shrinkage to show.
    ax
        Matplotlib axes to draw on, one per panel.

    Returns
    -------
    An array of the axes.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> idata = pts.sample(model=model, method="pools", random_seed=1, progressbar=False)
    >>> [axis.get_title() for axis in pts.plot_diagnostics(idata)]
    ['Pool coverage', 'Weights', 'Shrinkage of theta']
    """
    record_of(idata)
    table, posterior = group_table(idata), required_group(idata, "posterior")
    if not table.sizes.get("group"):
        return _plot_parameters(idata, ax)
    if "split" not in table.coords:
        raise ValueError("The result has no group-level variable to plot. Add one to var_names.")
    stored = [re.split(r"(?=\[[\d, ]+\]$)", str(element)) for element in table.split.values]
    shown = [[users_name(name, posterior), *index] for name, *index in stored]
    elements = ["".join(parts) for parts in shown]
    chosen = [
        n
        for n, spellings in enumerate(zip(stored, shown, strict=True))
        if any(var_name in (None, parts[0], "".join(parts)) for parts in spellings)
    ]
    if not chosen:
        raise ValueError(f"{var_name!r} is not a split variable. Choose from {listing(elements)}.")
    table = table.assign_coords(split=elements).isel(split=chosen[0])
    table.attrs["on_own_scale"] = stored[chosen[0]] == shown[chosen[0]]
    count = table.sizes["group"]
    style = {"s": np.clip(900 / count, 5, 36), "alpha": 1 if count < 200 else 0.5, "linewidths": 0}
    if "pool_ess" in table:
        axes = _axes(ax, 3, 3, PANEL)
        _draw_pools(axes, table.sortby("pool_ess"), style)
    else:
        axes = _axes(ax, 2, 2, PANEL)
        _draw_without_pools(axes, table.sortby("ess"), style)
    return axes


def _plot_parameters(idata: InferenceData, ax: AxesLike | None) -> np.ndarray:
    ess = diagnose(idata).parameters.ess.sort_values()
    axes = _axes(ax, 1, 1, PANEL)
    axes[0].scatter(ess, np.arange(1, len(ess) + 1), color=BLUE, s=12)
    _label_ranks(axes[0], xr.DataArray(ess.to_numpy(), {"parameter": ess.index.to_numpy(str)}))
    axes[0].set(xlabel="ESS", title="Mixing")
    return axes


def _draw_pools(axes: np.ndarray, table: xr.Dataset, style: Mapping[str, Any]) -> None:
    sizes, tails, shrinkage = axes
    rank = np.arange(1, table.sizes["group"] + 1)
    bad = (table.pool_ess < LEAST_ESS) | ~table.converged.astype(bool)
    again = table.working_prior.isin(["pilot", "provisional"])
    for label, colour, some in (
        ("first prior", BLUE, ~again & ~bad),
        ("repaired", ORANGE, again & ~bad),
        ("in doubt", RED, bad),
    ):
        if some.any():
            part = table.isel(group=some.values)
            sizes.scatter(part.pool_ess, rank[some.values], color=colour, label=label, **style)
            tails.scatter(part.acceptance, part.pareto_k, color=colour, **style)
            shrinkage.scatter(part.stage1_mean, part.stage2_mean, color=colour, **style)

    _label_ranks(sizes, table.pool_ess)
    sizes.set(xlabel="weighted pool ESS", title="Pool coverage")
    sizes.legend(fontsize="small", loc="upper left")
    tails.axhline(HEAVY_TAIL, color=GREY, ls=":")
    tails.set(xlim=(0, 1.03), xlabel="acceptance rate", ylabel="Pareto k", title="Weights")
    _label_shrinkage(shrinkage, table)


def _draw_without_pools(axes: np.ndarray, table: xr.Dataset, style: Mapping[str, Any]) -> None:
    sizes, means = axes
    sizes.scatter(table.ess, np.arange(1, table.sizes["group"] + 1), color=BLUE, **style)
    _label_ranks(sizes, table.ess)
    sizes.set(xlabel="ESS", title="Mixing")
    if "stage1_mean" in table:
        means.scatter(table.stage1_mean, table.stage2_mean, color=BLUE, **style)
        _label_shrinkage(means, table)
    else:
        means.scatter(table.rows, table.stage2_mean, color=BLUE, **style)
        means.set(xlabel="rows in the group", ylabel=_mean("posterior", table))
        means.set_title(str(table.split.item()), **PLAIN)


def _mean(source: str, table: xr.Dataset) -> str:
    """A re-centred variable has taken in the population's mean and scale."""
    return f"{source} mean" + ("" if table.attrs["on_own_scale"] else ", in the centred form")


def _label_shrinkage(axis: Axes, table: xr.Dataset) -> None:
    middle = float(table.stage2_mean.median())
    axis.axline((middle, middle), slope=1, color=GREY, ls=":")
    axis.set(xlabel=_mean("stage 1", table), ylabel=_mean("stage 2", table))
    axis.set_title(f"Shrinkage of {table.split.item()}", **PLAIN)


def _label_ranks(sizes: Axes, ess: xr.DataArray) -> None:
    """Few groups, or parameters, are all named. Of many, the three with the lowest ESS are."""
    [dim] = ess.dims
    labels = [str(label)[:24] for label in ess[dim].values]
    sizes.axvline(LEAST_ESS, color=GREY, ls=":")
    sizes.set(xscale="log")
    sizes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    sizes.xaxis.set_major_formatter("{x:,.0f}")
    sizes.tick_params(which="minor", labelbottom=False, labelleft=False)
    if len(labels) <= MOST_NAMED:
        sizes.set_yticks(np.arange(1, len(labels) + 1), labels, fontsize="small", **PLAIN)
    else:
        sizes.set(yscale="log", ylabel=f"{dim}s, lowest ESS first")
        for n in range(3):
            sizes.annotate(
                labels[n],
                (float(ess[n]), n + 1),
                (5, 0),
                textcoords="offset points",
                fontsize="small",
                va="center",
                **PLAIN,
            )
