"""Find out before sampling whether arrays will fit the dims and coords declared for them."""

import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.compat import dataset, inference_data

Coords = Mapping[str, pd.Index]
Dims = Mapping[str, Sequence[str | None]]
REMEDY = "Correct its dims or their coords, in the model or in idata_kwargs."


def check_dims(
    shapes: Mapping[str, tuple[int, ...]], coords: Coords, dims: Dims, *, draws: bool
) -> None:
    """Label empty arrays as a group of the result will be, and name the one that does not fit."""
    lengths: dict[Hashable, tuple[str, int]] = {}
    for name, shape in shapes.items():
        for dim, length in _labelled(name, shape, coords, dims, draws).sizes.items():
            other, expected = lengths.setdefault(dim, (name, length))
            if length != expected:
                raise ValueError(
                    f"{name!r} has {length:,} entries along the dim {dim!r}, and {other!r} has "
                    f"{expected:,}. {REMEDY}"
                )
            if dim in shapes and draws:
                raise ValueError(f"{dim!r} names both a variable and a dim. Rename one of them.")


def _labelled(
    name: str, shape: tuple[int, ...], coords: Coords, dims: Dims, draws: bool
) -> xr.Dataset:
    """An empty array with these dims, so that a misfit shows before sampling and not after."""
    own = tuple(dims.get(name, ()))
    named = [dim for dim in own if dim is not None]
    if len(set(named)) < len(named):
        raise ValueError(f"{name!r} has the dims {own}, but xarray needs distinct ones. {REMEDY}")
    if draws and {"chain", "draw"} & {name, *named}:
        raise ValueError(
            f"'chain' and 'draw' are dims of the result, so {name!r} and its dims cannot have "
            "these names. Rename it."
        )
    empty = np.broadcast_to(0.0, (1, 1, *shape) if draws else shape)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            group = dataset({name: empty}, coords, dims, draws=draws)
            inference_data({"constant_data": group})
    except (ValueError, TypeError, IndexError, KeyError) as error:
        lengths = {dim: f" of length {len(labels):,}" for dim, labels in coords.items()}
        declared = ", ".join(repr(dim) + lengths.get(str(dim), "") for dim in own)
        raise ValueError(
            f"{name!r} has the shape {shape}, which does not fit its dims ({declared}). {REMEDY}"
        ) from error
    return group
