"""What the user wants in the result, settled before any sampling."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.compat import as_index
from pymc_twostage.data.streamable import StreamedModel
from pymc_twostage.errors import SplitError, TwoStageWarning, listing, warn
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.results.dims import Coords, Dims, check_dims
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.reading import Reading
from pymc_twostage.runtime.display import log
from pymc_twostage.runtime.process import available_memory

LARGE = 250e6  # bytes
KNOWN_OPTIONS = ("log_likelihood", "log_prior", "include_transformed", "coords", "dims")


@dataclass(frozen=True)
class Request:
    """The contents and labels of a result."""

    graphs: dict[str, Var]  # what to compute
    names: list[str]  # what to keep
    densities: dict[str, list[str]]  # the variables of log_likelihood and log_prior
    data: dict[str, dict[str, Array]]  # the arrays of observed_data and constant_data
    coords: Coords
    dims: Dims


def request(
    reading: Reading,
    var_names: Sequence[str] | None,
    options: Mapping[str, Any] | None,
    *,
    count: int,
    streamed: bool,
    omitted: Sequence[str] = (),
) -> Request:
    """Check ``var_names`` and ``idata_kwargs`` for a result of ``count`` draws.

    Whatever would fail when the result is built should fail here, before hours are spent.
    ``omitted`` are left out unless ``var_names`` asks for them.
    """
    options = _known(options or {})
    if streamed and options.get("log_likelihood"):
        raise ValueError("log_likelihood needs all rows in the model, so it cannot go with data=.")
    graphs, placeholders = dict(reading.joint.outputs), list[str]()
    if streamed and isinstance(reading, Blueprint):
        rows = StreamedModel(reading)
        rows.ensure_rowwise()
        placeholders = rows.columns
        left_out = _without_rows(rows, var_names)
        graphs = {name: graph for name, graph in graphs.items() if name not in left_out}
    if var_names is None:
        names = [name for name in graphs if name not in omitted]
    else:
        names = _chosen("var_names", var_names, graphs)
    _check_deterministics(reading, {n: graphs[n] for n in names if n not in reading.snapshot.free})
    names = _affordable(reading, names, count, chosen=var_names is not None)
    if options.get("include_transformed"):
        transformed = [
            v for v in reading.joint.variables.values() if v.transform and v.name in names
        ]
        graphs |= {var.raw_name: var.forward for var in transformed}
        names += [var.raw_name for var in transformed]
    densities = _densities(reading, options, count)
    needed = [*names, *(reading.snapshot.free if densities else ())]
    wanted = Request(
        graphs={name: graph for name, graph in graphs.items() if name in needed},
        names=names,
        densities=densities,
        data=_data(reading, placeholders),
        coords=reading.coords | _coords(options.get("coords") or {}),
        dims=reading.dims | _dims(options.get("dims") or {}),
    )
    _check_labels(reading, wanted)
    return wanted


def _without_rows(rows: StreamedModel, var_names: Sequence[str] | None) -> list[str]:
    """The Deterministics that ``data=`` leaves out, once the user has been told.

    Nobody expects one with a value per row, so only the others are worth a warning.
    """
    by_row, summaries = rows.deterministics()
    left_out = by_row + summaries
    reason = f"the model holds only placeholders for the rows of {listing(rows.columns)}"
    if var_names is not None:
        wanted = [var_names] if isinstance(var_names, str) else var_names
        if asked := [name for name in wanted if name in left_out]:
            raise SplitError(
                f"var_names has {listing(asked)}, which cannot be computed with data=: {reason}. "
                "Leave it out, and compute it afterwards from the posterior and the rows."
            )
    elif left_out:
        text = (
            f"The Deterministic {listing(left_out, 20)} is left out of the result, as with data= "
            f"{reason}. Compute it afterwards from the posterior and the rows."
        )
        if summaries:
            warn(text, TwoStageWarning)
        else:
            log.warning(text)
    return left_out


def _known(options: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(options)
    if options.pop("save_warmup", False):
        raise ValueError(
            "Each stage tunes on a model of its own, so there are no warm-up draws of yours to "
            "keep. Leave save_warmup out."
        )
    if unknown := [key for key in options if key not in KNOWN_OPTIONS]:
        raise TypeError(f"idata_kwargs has {listing(unknown)}. Use {listing(KNOWN_OPTIONS)}.")
    return options


def _chosen(argument: str, given: Iterable[str], known: Iterable[str]) -> list[str]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    known = list(known)
    if not names:
        raise ValueError(f"{argument} is empty. Choose from {listing(known, 20)}.")
    for name in names:
        if name not in known:
            near = get_close_matches(str(name), known, n=1)
            raise ValueError(
                f"{argument} has {name!r}, which is not a variable that it can hold. "
                + (f"Did you mean {near[0]!r}?" if near else f"Choose from {listing(known, 20)}.")
            )
    return names


def _coords(given: Mapping[str, Any]) -> dict[str, pd.Index]:
    for dim, labels in given.items():
        if isinstance(labels, str) or not np.iterable(labels):
            raise TypeError(f"idata_kwargs gives the dim {dim!r} {labels!r}. List its labels.")
    return {dim: as_index(labels) for dim, labels in given.items()}


def _dims(given: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    return {name: (dims,) if isinstance(dims, str) else tuple(dims) for name, dims in given.items()}


def _densities(reading: Reading, options: Mapping[str, Any], count: int) -> dict[str, list[str]]:
    """The variables of ``log_likelihood`` and ``log_prior``, if the memory can hold them."""
    observed = [rv.name for rv in reading.model.observed_RVs]
    found = {}
    for group, known in (("log_likelihood", observed), ("log_prior", reading.snapshot.free)):
        given = options.get(group)
        if given and np.iterable(given):
            found[group] = _chosen(group, given, known)
        else:
            found[group] = list(known) if given else []
    size = (
        8
        * count
        * sum(np.size(reading.snapshot.observed.get(n, ())) for n in found["log_likelihood"])
    )
    if size > available_memory():
        raise ValueError(
            f"log_likelihood takes up to {size / 1e9:,.1f} GB over {count:,} draws, which is too "
            "much for this machine. Set it to False in idata_kwargs, and compute it later for "
            "fewer draws."
        )
    return {group: names for group, names in found.items() if names}


def _data(reading: Reading, placeholders: Sequence[str]) -> dict[str, dict[str, Array]]:
    """``placeholders`` are the Data that hold no real rows."""
    groups = {
        "observed_data": {} if placeholders else reading.snapshot.observed,
        "constant_data": {
            k: v for k, v in reading.snapshot.constant.items() if k not in placeholders
        },
    }
    return {group: arrays for group, arrays in groups.items() if arrays}


def _check_deterministics(reading: Reading, graphs: Mapping[str, Var]) -> None:
    """No density needs them, so nothing has yet shown that they can be computed."""
    joint = reading.joint
    points = [None, joint.jittered(np.random.default_rng(0), 1.0)] if graphs else []
    remedy = "Correct it, or leave it out with var_names."
    for name, graph in graphs.items():
        shapes, errors = set(), []
        for point in points:
            try:
                shapes.add(np.shape(joint.env.at([graph], point)[0]))
            except (ValueError, TypeError, IndexError, AssertionError, RuntimeError) as error:
                errors.append(error)
        if not shapes:
            raise ValueError(
                f"The Deterministic {name!r} cannot be computed: {errors[0]}. {remedy}"
            ) from errors[0]
        if len(shapes) > 1:
            raise ValueError(f"The shape of {name!r} changes from draw to draw. {remedy}")


def _check_labels(reading: Reading, wanted: Request) -> None:
    shape_of = reading.joint.env.shape
    shapes = {name: shape_of(graph) for name, graph in wanted.graphs.items()}
    for names in (wanted.names, wanted.densities.get("log_prior", ())):
        check_dims({name: shapes[name] for name in names}, wanted.coords, wanted.dims, draws=True)
    for arrays in wanted.data.values():
        data_shapes = {name: np.shape(array) for name, array in arrays.items()}
        check_dims(data_shapes, wanted.coords, wanted.dims, draws=False)
    if isinstance(reading, Blueprint):  # some stage 1 draws are kept whatever was asked for
        pooled = {var.name: shape_of(var.value) for var in reading.pooled}
        check_dims(pooled, reading.coords, reading.dims, draws=True)


def _affordable(reading: Reading, names: list[str], count: int, chosen: bool) -> list[str]:
    """Warn of large Deterministics, and leave them out if they would exhaust the memory."""
    joint = reading.joint
    sizes = {
        name: count * prod(joint.env.shape(graph)) * np.dtype(graph.dtype).itemsize
        for name, graph in joint.outputs.items()
        if name in names and name not in reading.snapshot.free and name not in joint.variables
    }
    if (total := sum(sizes.values())) < LARGE:
        return names
    large = [name for name, size in sizes.items() if size > 0.05 * total]
    drop = total > available_memory() / 2 and not chosen
    outcome = (
        "That is too much for this machine, so it is left out"
        if drop
        else "Use var_names to leave it out"
    )
    warn(
        f"The Deterministic {listing(large)} takes {total / 1e9:,.2f} GB over {count:,} draws. "
        f"{outcome}; pm.compute_deterministics can add it later, for fewer draws.",
        TwoStageWarning,
    )
    return [name for name in names if not (drop and name in large)]
