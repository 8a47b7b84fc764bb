"""Pools on disk. The format is described in docs/scaling.md."""

import datetime
import json
import os
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.graphs.digest import digest
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.runtime.interrupts import uninterrupted

FORMAT, VERSION = "pymc_twostage.pools", 2
MANIFEST, DRAFT = "twostage.json", ".draft-"


class Store:
    """A directory with one file per group. Files appear whole or not at all."""

    def __init__(self, path: str | os.PathLike[str], create: bool) -> None:
        self.path = Path(path)
        names = [entry.name for entry in self.path.iterdir()] if self.path.is_dir() else []
        unused = not self.path.is_file() and all(name.startswith(DRAFT) for name in names)
        if unused and create:
            self.path.mkdir(parents=True, exist_ok=True)
            self._put_manifest()
        elif not self.path.exists():
            raise FileNotFoundError(f"There is no store of pools at {str(path)!r}.")
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            version = int(manifest["version"]) if manifest["format"] == FORMAT else None
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            version = None
        if version is None:
            raise ValueError(
                f"{str(path)!r} is not a store of pools: it has no valid {MANIFEST}. "
                "It was left untouched. Give a new or empty directory."
            )
        if version > VERSION:
            raise ValueError(
                f"The store {str(path)!r} has format version {version}, and this release reads up "
                f"to {VERSION}. It was left untouched. Upgrade pymc_twostage."
            )
        self.version = version

    @uninterrupted()  # HDF5 calls back into Python, and cannot pass an interrupt on
    def write(self, label: Hashable, position: int, pool: Pool) -> None:
        """Save a group's pool in place of any earlier one. ``position`` orders the groups."""
        groups = {
            name: _renamed(_storable(group), _escape) for name, group in pool.groups().items()
        }
        attrs = {"version": VERSION, "label": encode(label), "position": position}
        root = xr.Dataset(attrs=attrs | {"checksum": _checksum(groups)})
        content = xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(engine="h5netcdf")
        try:
            if self.version < VERSION:  # its pools stay as they are, but it gains a newer kind
                self._put_manifest()
            self._put(self._name(label), bytes(content))
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not save group {label!r} in {str(self.path)!r}: {error.strerror}. The "
                "groups saved so far are kept; put that right and run again to do the rest.",
            ) from error

    def read(self, label: Hashable) -> Pool | None:
        """The group's pool, or None if its file is missing or damaged."""
        found = _read(self.path / self._name(label))
        return found and found[2]

    def read_all(self) -> dict[Hashable, Pool]:
        """Every pool by its label, in the groups' order. A damaged file raises ``ValueError``."""
        entries = []
        for path in sorted(self.path.glob("pool-*.nc")):
            if (found := _read(path)) is None:
                raise ValueError(
                    f"The pool file {str(path)!r} is truncated or damaged. Run again with "
                    "store= to sample that group anew."
                )
            entries.append(found)
        return {label: pool for _, label, pool in sorted(entries, key=lambda entry: entry[0])}

    def _name(self, label: Hashable) -> str:
        return f"pool-{digest([encode(label)])}.nc"

    def _put_manifest(self) -> None:
        self._put(MANIFEST, json.dumps({"format": FORMAT, "version": VERSION}).encode())
        self.version = VERSION

    def _put(self, name: str, content: bytes) -> None:
        draft = self.path / f"{DRAFT}{uuid.uuid4().hex}"
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path / name)
        finally:
            draft.unlink(missing_ok=True)


@uninterrupted()
def _read(path: Path) -> tuple[int, Hashable, Pool] | None:
    """A file's position, label and pool; None if it is missing or damaged."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not read the pool file {str(path)!r}: {error.strerror}. It was left "
            "untouched; put that right and run again.",
        ) from error
    try:
        with xr.open_datatree(content, engine="h5netcdf") as tree:  # type: ignore[arg-type]
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            attrs = tree.attrs
        if attrs["checksum"] != _checksum(groups):
            return None
    except (OSError, ValueError, KeyError, RuntimeError, TypeError):
        return None
    label = _decoded(json.loads(attrs["label"]))
    tree = xr.DataTree.from_dict({name: _renamed(g, _unescape) for name, g in groups.items()})
    return int(attrs["position"]), label, Pool.from_inferencedata(label, tree)


def _checksum(groups: dict[str, xr.Dataset]) -> str:
    arrays = [g[name].values for _, g in sorted(groups.items()) for name in sorted(map(str, g))]
    return digest([groups["posterior"].attrs["twostage"], *arrays])


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Coordinates that netCDF has no type for become text."""
    odd = [name for name, coord in group.coords.items() if coord.dtype == object]
    return group.assign_coords({name: [str(v) for v in group[name].values] for name in odd})


def _renamed(group: xr.Dataset, change: Callable[[str], str]) -> xr.Dataset:
    names = {str(name) for name in (*group.variables, *group.dims)}
    return group.rename({name: change(name) for name in names if change(name) != name})


def _escape(name: str) -> str:
    return "".join(quote(char, safe="") if char in "/%" else char for char in name)


_unescape = unquote


def encode(label: Hashable) -> str:
    """A label as JSON that keeps its type."""
    return json.dumps(_encoded(label))


def _encoded(label: Any) -> Any:
    """A label as JSON that tells apart the types which would print alike."""
    if isinstance(label, tuple):
        return [_encoded(part) for part in label]
    if isinstance(label, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(label).isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [str(label), label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": _encoded((label.left, label.right, label.closed))}
    if isinstance(label, np.generic):
        return label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    raise TypeError(
        f"The label {label!r} cannot be stored. Use strings, numbers, dates or tuples of them."
    )


def _decoded(item: Any) -> Any:
    if isinstance(item, list):
        return tuple(map(_decoded, item))
    if not isinstance(item, dict):
        return item
    [(kind, value)] = item.items()
    makers: dict[str, Any] = {
        "timestamp": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "period": lambda parts: pd.Period(*parts),
        "interval": lambda parts: pd.Interval(*parts),
    }
    return makers[kind](_decoded(value))
