"""Folders of built files that need no lock and never serve a damaged one.

A file is named <key>-<digest of its content>, and appears by an atomic rename. Builds that race
publish equal files, and one that is killed leaves only a scratch folder behind.
"""

import atexit
import contextlib
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

from .errors import BuildError

SCRATCH = "scratch-"
STALE_AFTER = 24 * 3600  # seconds; no build takes this long


def digest(*parts: str | bytes) -> str:
    summary = hashlib.sha256()
    for part in parts:
        content = part.encode() if isinstance(part, str) else part
        summary.update(len(content).to_bytes(8) + content)
    return summary.hexdigest()[:24]


def stored_name(key: str, built: Path) -> str:
    return f"{key}-{digest(built.read_bytes())}{built.suffix}"


def find(folder: Path, key: str) -> Path | None:
    with contextlib.suppress(OSError):
        for path in sorted(folder.glob(f"{key}-*")):
            if path.name == stored_name(key, path):
                return path
    return None


def lookup(key: str) -> Path | None:
    """The file for this key in the user's cache, if it is there."""
    with contextlib.suppress(RuntimeError):  # there is no home folder
        return find(_user_cache() / key[-2:], key)
    return None


def cached(key: str, build: Callable[[Path], Path]) -> Path:
    """The file for this key. If there is none, `build` makes it in the folder that it is given."""
    failure = None
    # Shelves by the key's last characters keep each listing short.
    for root in (_user_cache, _private_cache):
        try:
            shelf = root() / key[-2:]
            return find(shelf, key) or _publish(shelf, key, build)
        except (OSError, RuntimeError) as error:
            if isinstance(error, BuildError):
                raise
            failure = error
    raise BuildError(
        f"Cannot write the build: {failure}. Free some disk space, or point the environment "
        "variable NLFGEN_CACHE at a folder that can be written."
    )


def _publish(shelf: Path, key: str, build: Callable[[Path], Path]) -> Path:
    shelf.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    shelf.mkdir(exist_ok=True)
    for leftover in shelf.glob(f"{SCRATCH}*"):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > STALE_AFTER:
                shutil.rmtree(leftover)
    with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=shelf, ignore_cleanup_errors=True) as work:
        built = build(Path(work))
        return built.replace(shelf / stored_name(key, built))


def _user_cache() -> Path:
    if chosen := os.environ.get("NLFGEN_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "nlfgen"


@cache
def _private_cache() -> Path:
    """For this process alone, where the user's cache cannot be written."""
    folder, owner = tempfile.mkdtemp(prefix="nlfgen-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # not a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)
