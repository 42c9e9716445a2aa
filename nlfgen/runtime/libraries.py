"""Loads a filter's libraries: those shipped with it if this machine can run them, else new ones."""

import ctypes
import importlib.machinery
import importlib.util
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from . import build, store
from .toolchain import LEVELS

_LOADING = threading.RLock()
_CORES: dict[Path, Any] = {}  # an extension module can be initialised only once


class Libraries:
    def __init__(self, sources: build.Sources, shipped: Path | None) -> None:
        self.sources = sources
        self.parts = build.parts_of(sources)
        self._shipped = shipped
        self._level: int | None = None  # that of the shipped libraries, if they are in use
        core = self._shipped_core() or self._new_core()
        self.ffi, self.lib = core.ffi, core.lib
        self._loops = {"core": (self.ffi.addressof(self.lib, "nlf_work"), self.lib.nlf_size())}

    def _find(self, part: str, level: int | None) -> Path | None:
        if self._shipped is None or level is None:
            return None
        return store.find(self._shipped, build.shipped_key(self.sources, part, level))

    def _shipped_core(self) -> Any:
        for level in range(len(LEVELS)):
            if path := self._find("core", level):
                try:
                    core = _load_core(path)
                except ImportError:  # built against another C library or a newer cffi
                    continue
                if core.lib.nlf_cpu_level() >= level:
                    self._level = level
                    return core
        return None

    def _new_core(self) -> Any:
        """The loop along rows is needed by the first `run`, so it is built alongside."""
        if "rows" not in self.parts:
            return _load_core(build.build(self.sources, "core"))
        with ThreadPoolExecutor(1) as pool:
            core = pool.submit(build.build, self.sources, "core")
            build.build(self.sources, "rows")
        return _load_core(core.result())

    def loop(self, part: str) -> tuple[Any, int]:
        """A part's `nlf_work`, and the bytes of state that it needs. Built on first use."""
        if part not in self._loops:
            path = self._find(part, self._level) or build.build(self.sources, part)
            library = ctypes.CDLL(str(path))
            library.nlf_size.restype = ctypes.c_size_t
            address = ctypes.cast(library.nlf_work, ctypes.c_void_p).value
            work = self.ffi.cast("nlf_loop", address)
            self._loops[part] = (work, library.nlf_size())
        return self._loops[part]


def _load_core(path: Path) -> Any:
    with _LOADING:
        if path not in _CORES:
            loader = importlib.machinery.ExtensionFileLoader(build.MODULE, str(path))
            spec = importlib.machinery.ModuleSpec(build.MODULE, loader, origin=str(path))
            _CORES[path] = importlib.util.module_from_spec(spec)
        return _CORES[path]
