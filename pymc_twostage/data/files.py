"""Which files make up a dataset, and whether they have changed."""

import os
import platform
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyarrow.fs import FileSelector, FileSystem, LocalFileSystem

TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"


class Stamp(NamedTuple):
    """The size and times of a file or folder, which differ after a write.

    Times are in nanoseconds.
    """

    size: int
    modified: int
    touched: int = 0  # also moves when a copy or a rename keeps ``modified``


@dataclass(frozen=True)
class Listing:
    """The data files under ``root`` at one moment, in the order of their paths."""

    system: FileSystem
    root: str
    files: dict[str, Stamp]
    folders: dict[str, Stamp]
    host: str = field(default_factory=platform.node)

    def partitions(self, path: str) -> dict[str, str | None]:
        """The text of each column that a file's ``column=value`` folders give."""
        folders = PurePosixPath(path).relative_to(self.root).parts[:-1]
        pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
        return {
            unquote(name): None if text == NULL_FOLDER else unquote(text) for name, text in pairs
        }

    def still_holds(self, paths: Iterable[str]) -> bool:
        """Whether these files, and the folders that lead to them, are as they were listed."""
        watched = {self.root, *paths}
        watched.update([str(above) for path in watched for above in PurePosixPath(path).parents])
        for path in watched:
            listed = self.files.get(path) or self.folders.get(path)
            if listed and _stamp(self.system, path) != listed:
                return False
        return True

    def require_unchanged(self, path: str) -> None:
        """Raise unless the file is the listed one. Another machine may hold a copy of it."""
        listed, now = self.files[path], _stamp(self.system, path)
        if now is None:
            raise ValueError(
                f"{path!r} is gone, or this worker cannot see it. Leave the data in place, where "
                "all workers can read them, until the fit ends."
            )
        rewritten = now.modified != listed.modified and self.host == platform.node()
        if rewritten or now.size != listed.size:
            raise ValueError(f"{path!r} changed during the fit. Run again once it is written.")

    def open(self, path: str) -> pa.NativeFile:
        """One of the files, opened for reading at any position."""
        return self.system.open_input_file(path)


def list_files(location: str) -> Listing:
    """List a file, a folder, or the URI of either."""
    if "://" in location:
        system, root = FileSystem.from_uri(location)
    else:
        system, root = LocalFileSystem(), Path(location).as_posix()
    root = str(PurePosixPath(root))
    if _stamp(system, root) is None:
        raise FileNotFoundError(f"There is no {location!r}. Give a Parquet file or its folder.")
    files, folders = {}, {}
    if system.get_file_info(root).is_file:
        files[root] = _required_stamp(system, root)
    elif isinstance(system, LocalFileSystem):
        for folder, names in _walk(root):
            folders[folder] = _required_stamp(system, folder)
            paths = [f"{folder}/{name}" for name in names]
            files.update({path: _required_stamp(system, path) for path in paths})
    else:
        for info in system.get_file_info(FileSelector(root, recursive=True)):
            steps = PurePosixPath(info.path).relative_to(root).parts
            if info.is_file and all(map(_is_data, steps)):
                files[info.path] = Stamp(info.size, info.mtime_ns or 0)
    return Listing(system, root, dict(sorted(files.items())), folders)


def wait_for_new_stamps(listing: Listing) -> None:
    """Let the file system's clock move on, or a further write could leave a stamp as it is."""
    stamps = [*listing.files.values(), *listing.folders.values()]
    newest = max((stamp.touched for stamp in stamps), default=0)
    tick = 0.02 if newest % 10**9 else 2.0  # some count in whole seconds
    age = time.time() - newest / 1e9
    if abs(age) < tick:
        time.sleep(tick - age)


def _walk(folder: str) -> Iterator[tuple[str, list[str]]]:
    """Each folder with its files. Unlike ``os.walk``, this skips nothing that it cannot read."""
    with os.scandir(folder) as scan:
        entries = [entry for entry in scan if _is_data(entry.name)]
    yield folder, [entry.name for entry in entries if not entry.is_dir()]
    for entry in entries:
        if entry.is_dir():
            yield from _walk(f"{folder}/{entry.name}")


def _is_data(name: str) -> bool:
    """Writers keep their markers, checksums and drafts under names that start with . or _."""
    if name in TABLE_LOGS:
        raise ValueError(
            f"The folder holds a {TABLE_LOGS[name]} table, whose Parquet files include rows that "
            "were since replaced or deleted. Export the table to plain Parquet."
        )
    return not name.startswith(".") and (not name.startswith("_") or "=" in name)


def _stamp(system: FileSystem, path: str) -> Stamp | None:
    if not isinstance(system, LocalFileSystem):
        info = system.get_file_info(path)
        return None if info.type.name == "NotFound" else Stamp(info.size or 0, info.mtime_ns or 0)
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Stamp(found.st_size, found.st_mtime_ns, found.st_ctime_ns)


def _required_stamp(system: FileSystem, path: str) -> Stamp:
    stamp = _stamp(system, path)
    if stamp is None:
        raise FileNotFoundError(f"{path!r} is a broken link, or was just removed. Restore it.")
    return stamp
