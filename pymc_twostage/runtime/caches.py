"""On import, send caches to a temporary folder if their usual places cannot be written.

Numba, PyTensor and ArviZ each raise during import otherwise, as in a read-only container. The
choice is made through environment variables, so child processes follow it.
"""

import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba


def _writable(folder: str) -> bool:
    path = Path(os.path.expanduser(folder))
    if not path.is_absolute():  # there is no home folder
        return False
    with suppress(OSError):
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
        return True
    return False


@cache
def _spare_folder() -> Path:
    """A folder that lasts between runs if it can, and is private, as cached code gets executed."""
    try:
        temporary = Path(tempfile.gettempdir())
    except FileNotFoundError as error:
        raise ImportError(
            "pymc_twostage needs a folder for compiled code, but can write neither to the home "
            "folder nor to a temporary one. Set TMPDIR to a writable folder."
        ) from error
    if hasattr(os, "getuid"):
        folder = temporary / f"pymc_twostage-{os.getuid()}"
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            found = folder.lstat()
            private = found.st_uid == os.getuid() and not found.st_mode & 0o077
            if private and stat.S_ISDIR(found.st_mode):
                return folder
    return Path(tempfile.mkdtemp(prefix="pymc_twostage-"))


def _pytensor_is_set_up() -> bool:
    """Whether PyTensor has its folder already, or the user has named one."""
    settings = [os.environ.get("PYTENSOR_FLAGS", "")]
    for name in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError):
            settings.append(Path(os.path.expanduser(name)).read_text(errors="replace"))
    return "pytensor" in sys.modules or any("compiledir" in text for text in settings)


def _numba_can_cache() -> bool:
    try:
        numba.njit(cache=True)(lambda: None)  # looks for a folder, and compiles nothing
    except RuntimeError:
        return False
    return True


def _redirect() -> None:
    if os.name == "posix" and not _pytensor_is_set_up() and not _writable("~/.pytensor"):
        flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={_spare_folder()}/pytensor"]
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
    if sys.platform == "linux" and not _writable(os.environ.get("XDG_CACHE_HOME") or "~/.cache"):
        os.environ["XDG_CACHE_HOME"] = str(_spare_folder())
    if not _numba_can_cache():
        os.environ["NUMBA_CACHE_DIR"] = str(_spare_folder() / "numba")
        numba.config.reload_config()


_redirect()
