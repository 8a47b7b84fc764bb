"""What a pool keeps of how its log-likelihood changes as the shared scalars leave the anchor.

The change is taken along a path on which each variable moves by ``shear`` per unit, so that it
keeps its place in the group's posterior. ``slope``, the Hessian and the unmixed ``third``
derivatives are averages over the group's variables. The gradient is known for each draw.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_twostage.graphs.walk import Array

SHEAR = "shear of "


@dataclass(frozen=True, eq=False)
class DrawExpansion:
    """The gradient is stored draw by draw, for groups that no small table describes.

    ``_DIMS`` gives the arrays' shapes. Their names are those of the store's format.
    """

    anchor: Array
    gradient: Array
    slope: Array
    hessian: Array
    third: Array
    shear: dict[str, Array]

    @property
    def scalars(self) -> Array:
        """The positions of the shared scalars that it has columns for, which is all of them."""
        return np.arange(len(self.anchor))


@dataclass(frozen=True, eq=False)
class TableExpansion:
    """The gradient is a polynomial in each draw's ``coordinates``, with ``table`` as coefficients.

    The coordinates are the unconstrained values less ``centre``, times ``whitener``.
    Only the ``scalars`` that touch the group have a column. The Hessian is the matrix that has
    ``curvature`` at the ``pairs`` of its upper triangle, plus ``path' cross + cross' path``.
    ``stiffness`` is the curvature in the group's own variables, and ``stiffening`` its gradient.
    """

    anchor: Array
    scalars: Array
    centre: Array
    whitener: Array
    coordinates: Array
    table: Array
    slope: Array
    third: Array
    pairs: Array
    curvature: Array
    path: Array
    cross: Array
    stiffness: Array
    stiffening: Array
    shear: dict[str, Array]


Expansion = DrawExpansion | TableExpansion

_DIMS: dict[type, dict[str, list[str]]] = {
    DrawExpansion: {
        "anchor": ["shared"],
        "gradient": ["chain", "draw", "shared"],
        "slope": ["shared"],
        "hessian": ["shared", "shared_again"],
        "third": ["shared"],
    },
    TableExpansion: {
        "anchor": ["shared"],
        "scalars": ["touched"],
        "centre": ["coordinate"],
        "whitener": ["coordinate", "coordinate_again"],
        "coordinates": ["chain", "draw", "coordinate"],
        "table": ["monomial", "touched"],
        "slope": ["touched"],
        "third": ["touched"],
        "pairs": ["entry", "row_and_column"],
        "curvature": ["entry"],
        "path": ["coordinate", "touched"],
        "cross": ["coordinate", "touched"],
        "stiffness": [],
        "stiffening": ["touched"],
    },
}


def widened(expansion: Expansion, array: Array) -> Array:
    """An array of an expansion, with a column for every shared scalar. The new ones are zero."""
    whole = np.zeros((*array.shape[:-1], len(expansion.anchor)))
    whole[..., expansion.scalars] = array
    return whole


def as_dataset(expansion: Expansion, dims: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """An expansion as a group of InferenceData. ``dims`` are each variable's in one draw."""
    own = _DIMS[type(expansion)]
    arrays = {name: (names, getattr(expansion, name)) for name, names in own.items()}
    for name, shear in expansion.shear.items():
        arrays[SHEAR + name] = ([*dims[name], *own["slope"]], shear)
    return xr.Dataset(arrays)


def from_dataset(group: xr.Dataset) -> Expansion | None:
    """The expansion that ``as_dataset`` wrote; None for a group that holds none."""
    if "anchor" not in group:
        return None
    kind = TableExpansion if "table" in group else DrawExpansion
    arrays = {str(name): array.values for name, array in group.data_vars.items()}
    shear = {k.removeprefix(SHEAR): array for k, array in arrays.items() if k.startswith(SHEAR)}
    return kind(**{name: arrays[name] for name in _DIMS[kind]}, shear=shear)
