"""Pictures of a comparison and of the pools' health."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from pymc_twostage.compat import InferenceData, group_of
from pymc_twostage.errors import listing
from pymc_twostage.report.comparison import aligned, columns, densities
from pymc_twostage.report.diagnostics import GROUPS, STAGE1, element_names, like, required_group
from pymc_twostage.report.problems import HEAVY_TAIL, LEAST_ESS

MOST_PANELS, MOST_NAMED = 12, 30
BLUE, ORANGE, GREY, RED = "#0072B2", "#E69F00", "#555555", "#D55E00"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for users' text


def _axes(ax: Any, count: int, across: int, size: tuple[float, float]) -> Any:
    if ax is not None:
        if np.size(ax) < count:
            raise ValueError(f"This plot needs {count} axes, and ax has {np.size(ax)}. Pass more.")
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
    ax: Any = None,
) -> Any:
    """Overlay the marginal densities of stage 1, stage 2 and a full fit.

    Parameters
    ----------
    var_names, coords
        What to show, as in ArviZ. Beyond 12 panels, or the axes given, each variable gets its
        first few elements.
    ax
        Matplotlib axes to draw on, one per panel.

    Returns
    -------
    An array of the axes.
    """
    stage1, panels = group_of(idata, STAGE1), []
    pairs, _ = aligned(idata, full, var_names)
    room = MOST_PANELS if ax is None else np.size(ax)
    for order, (ours, theirs) in enumerate(pairs):
        ours = ours.sel(
            {dim: np.atleast_1d(at) for dim, at in (coords or {}).items() if dim in ours.dims}
        )
        sides = [like(theirs, ours), ours]
        if (
            stage1 is not None
            and ours.name in stage1
            and set(ours.dims[2:]) <= set(stage1[ours.name].dims)
        ):
            sides.append(like(stage1[ours.name], ours).expand_dims("chain"))
        elements = zip(range(room), element_names(ours), *map(columns, sides), strict=False)
        panels += [
            (n, order, name, draws)
            for n, name, *draws in elements
            if draws[0].std() > 1e-12 * abs(draws[0]).max()
        ]
    panels = sorted(sorted(panels, key=lambda p: p[:2])[:room], key=lambda p: (p[1], p[0]))
    axes = _axes(ax, len(panels), 4 if len(panels) > 9 else 3, (3.2, 2.2))
    styles = [
        ("full fit", GREY, "-", 3.0),
        ("stage 2", BLUE, "-", 1.5),
        ("stage 1", ORANGE, "--", 1.5),
    ]
    for axis, (_, _, name, samples) in zip(axes, panels, strict=True):
        low, high = np.quantile(samples[0], [0.002, 0.99])
        for draws, (label, colour, dashes, width) in zip(samples, styles, strict=False):
            grid, [mass], _ = densities([draws], len(draws) / 4)
            faint = 0.45 if label == "full fit" else 1
            axis.plot(
                grid,
                mass / (grid[1] - grid[0]),
                dashes,
                color=colour,
                lw=width,
                alpha=faint,
                label=label,
            )
            quartiles = np.quantile(draws, [0.1, 0.9])
            low, high = min(low, quartiles[0]), max(high, quartiles[1])
        axis.set_title(name, fontsize="medium", **PLAIN)
        axis.set(
            yticks=[], xlim=(low - 0.12 * (high - low), high + 0.12 * (high - low)), ylim=(0, None)
        )
        axis.locator_params(axis="x", nbins=4)
        axis.spines[["left", "top", "right"]].set_visible(False)
    fullest = max(axes, key=lambda axis: len(axis.lines))
    if ax is None:
        fullest.figure.legend(
            handles=fullest.lines, loc="outside upper center", ncols=3, frameon=False
        )
    else:
        fullest.legend(fontsize="small", frameon=False)
    return axes


def plot_diagnostics(idata: InferenceData, var_name: str | None = None, *, ax: Any = None) -> Any:
    """Three panels: each pool's weighted ESS, the tail of its weights, and the shrinkage.

    Parameters
    ----------
    var_name
        The split variable, or an element such as ``"beta[1]"``, whose shrinkage to show.
    ax
        Three matplotlib axes to draw on.

    Returns
    -------
    An array of the axes.
    """
    table = required_group(idata, GROUPS)
    elements = [str(name) for name in table.split.values]
    if not (chosen := [e for e in elements if var_name in (None, e, e.rpartition("[")[0])]):
        raise ValueError(f"{var_name!r} is not a split variable. Choose from {listing(elements)}.")
    axes = sizes, tails, shrinkage = _axes(ax, 3, 3, (4.2, 3.8))
    table = table.sel(split=chosen[0]).sortby("pool_ess")
    count, labels = table.sizes["group"], [str(label)[:24] for label in table.group.values]
    rank = np.arange(1, count + 1)
    style = {"s": np.clip(900 / count, 5, 36), "alpha": 1 if count < 200 else 0.5, "linewidths": 0}
    bad = (table.pool_ess < LEAST_ESS) | ~table.converged.astype(bool)
    again = table.working_prior.isin(["pilot", "provisional"])
    for label, colour, some in (
        ("first prior", BLUE, ~again & ~bad),
        ("repaired", ORANGE, again & ~bad),
        ("in doubt", RED, bad),
    ):
        if (part := table.isel(group=some.values)).sizes["group"]:
            sizes.scatter(part.pool_ess, rank[some.values], color=colour, label=label, **style)
            tails.scatter(part.acceptance, part.pareto_k, color=colour, **style)
            shrinkage.scatter(part.stage1_mean, part.stage2_mean, color=colour, **style)

    sizes.axvline(LEAST_ESS, color=GREY, ls=":")
    sizes.set(xscale="log", xlabel="weighted pool ESS", title="Pool coverage")
    sizes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    sizes.xaxis.set_major_formatter("{x:,.0f}")
    sizes.tick_params(which="minor", labelbottom=False, labelleft=False)
    sizes.legend(fontsize="small", loc="upper left")
    if count <= MOST_NAMED:
        sizes.set_yticks(rank, labels, fontsize="small", **PLAIN)
    else:
        sizes.set(yscale="log", ylabel="groups, lowest ESS first")
        for n in range(3):
            sizes.annotate(
                labels[n],
                (table.pool_ess[n], n + 1),
                (5, 0),
                textcoords="offset points",
                fontsize="small",
                va="center",
                **PLAIN,
            )
    tails.axhline(HEAVY_TAIL, color=GREY, ls=":")
    tails.set(xlim=(0, 1.03), xlabel="acceptance rate", ylabel="Pareto k", title="Weights")
    middle = float(table.stage2_mean.median())
    shrinkage.axline((middle, middle), slope=1, color=GREY, ls=":")
    shrinkage.set(xlabel="stage 1 mean", ylabel="stage 2 mean")
    shrinkage.set_title(f"Shrinkage of {chosen[0]}", **PLAIN)
    return axes
