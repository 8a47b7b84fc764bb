"""What the user wants in the result, settled before any sampling."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from math import prod
from typing import Any

import numpy as np
import psutil

from pymc_twostage.data.streaming import row_data
from pymc_twostage.errors import TwoStageWarning, listing
from pymc_twostage.graphs.walk import Var, value_ancestors
from pymc_twostage.plan import Plan

LARGE = 250e6  # bytes
KNOWN_OPTIONS = ("log_likelihood", "log_prior", "include_transformed", "coords", "dims")


@dataclass(frozen=True)
class Request:
    graphs: dict[str, Var]  # what to compute
    names: list[str]  # what to keep
    options: Mapping[str, Any]
    placeholders: set[str]  # Data that hold no real rows


def request(
    plan: Plan,
    var_names: Sequence[str] | None,
    options: Mapping[str, Any] | None,
    count: int,
    streamed: bool,
) -> Request:
    """Check ``var_names`` and ``idata_kwargs`` for a result of ``count`` draws."""
    blueprint, options = plan._blueprint, dict(options or {})
    if unknown := [key for key in options if key not in KNOWN_OPTIONS]:
        raise TypeError(f"idata_kwargs has {listing(unknown)}. Use {listing(KNOWN_OPTIONS)}.")
    if streamed and options.get("log_likelihood"):
        raise ValueError("log_likelihood needs all rows in the model, so it cannot go with data=.")
    columns = row_data(blueprint.blocks).values() if streamed else ()
    rows = {var for some in columns for var in some}
    graphs = {
        n: g for n, g in blueprint.joint.outputs.items() if rows.isdisjoint(value_ancestors([g]))
    }
    var_names = [var_names] if isinstance(var_names, str) else var_names
    names = list(graphs if var_names is None else var_names)
    for name in names:
        if name not in graphs:
            near = get_close_matches(str(name), graphs, n=1)
            raise ValueError(
                f"var_names has {name!r}, which is not a variable that the result can hold. "
                + (f"Did you mean {near[0]!r}?" if near else f"Choose from {listing(graphs, 20)}.")
            )
    names = _affordable(plan, names, count, chosen=var_names is not None)
    if options.get("include_transformed"):
        transformed = [
            v for v in blueprint.joint.variables.values() if v.transform and v.name in names
        ]
        graphs |= {var.raw_name: var.forward for var in transformed}
        names += [var.raw_name for var in transformed]
    densities = options.get("log_likelihood") or options.get("log_prior")
    needed = [*names, *(plan._free if densities else ())]
    return Request(
        {n: g for n, g in graphs.items() if n in needed}, names, options, {v.name for v in rows}
    )


def _affordable(plan: Plan, names: list[str], count: int, chosen: bool) -> list[str]:
    """Warn of large Deterministics, and leave them out if they would exhaust the memory."""
    joint = plan._blueprint.joint
    sizes = {
        name: count * prod(joint.facts.shape(graph)) * np.dtype(graph.dtype).itemsize
        for name, graph in joint.outputs.items()
        if name in names and name not in plan._free and name not in joint.variables
    }
    if (total := sum(sizes.values())) < LARGE:
        return names
    large = [name for name, size in sizes.items() if size > 0.05 * total]
    drop = total > psutil.virtual_memory().available / 2 and not chosen
    outcome = (
        "That is too much for this machine, so it is left out"
        if drop
        else "Use var_names to leave it out"
    )
    warnings.warn(
        f"The Deterministic {listing(large)} takes {total / 1e9:,.2f} GB over {count:,} draws. "
        f"{outcome}; pm.compute_deterministics can add it later, for fewer draws.",
        TwoStageWarning,
        stacklevel=4,
    )
    return [name for name in names if not (drop and name in large)]
