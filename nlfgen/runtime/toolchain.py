"""Finds the C compiler, and runs it."""

import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .errors import BuildError

# No flag here lets the compiler reorder arithmetic or assume that NaN is absent. Vectorising
# straight-line code is off because it takes long and makes the filters slower.
FLAGS = (
    *("-O3", "-fno-tree-slp-vectorize", "-fno-math-errno", "-fno-trapping-math"),
    *("-ffp-contract=fast", "-fPIC", "-fvisibility=hidden"),
)

# Instruction sets by level. nlf_cpu_level() in the wrapper tests for just these at load time.
LEVELS = (
    (),
    ("avx2", "fma", "bmi2"),
    ("avx2", "fma", "bmi2", "avx512f", "avx512dq", "avx512vl", "avx512bw"),
)

HOW_TO_GET_ONE = (
    "Install gcc or clang (Debian and Ubuntu: `apt install build-essential`; Fedora: "
    "`dnf install gcc`; macOS: `xcode-select --install`; Windows: use WSL), or name one in the "
    "environment variable CC. `nlfgen compile --no-build` writes the sources without a compiler."
)


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    identity: str  # changes when the compiler is replaced

    @property
    def level(self) -> int:
        """The highest of LEVELS that this machine has."""
        return _native_level(self)

    @property
    def tuning(self) -> list[str]:
        flags = [f"-m{feature}" for feature in LEVELS[self.level]]
        return [*flags, "-mtune=native"] if flags else []

    def run(self, arguments: list[str], folder: Path) -> None:
        command = [*self.command, *arguments]
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env=os.environ | {"TMPDIR": str(folder)},
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        except OSError as error:
            raise BuildError(f"Cannot run the C compiler: {error}. {HOW_TO_GET_ONE}") from None
        if done.returncode:
            said = "\n".join(done.stderr.decode(errors="replace").splitlines()[:20])
            raise BuildError(
                f"The C compiler failed with status {done.returncode}. Check that it works and "
                f"that the disk has room, or name another in the environment variable CC.\n"
                f"{shlex.join(command)}\n{said}".rstrip()
            )


def find_compiler() -> Compiler:
    chosen = shlex.split(os.environ.get("CC", ""))
    for name in chosen[:1] or ["cc", "gcc", "clang"]:
        if path := shutil.which(name):
            found = os.stat(path)
            identity = f"{os.path.realpath(path)} {found.st_size} {found.st_mtime_ns}"
            return Compiler((os.path.abspath(path), *chosen[1:]), identity)
    where = f" at CC={chosen[0]}" if chosen else ""
    raise BuildError(f"No C compiler was found{where}. {HOW_TO_GET_ONE}")


def link_flags() -> list[str]:
    mac = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    return ["-shared", *mac, "-lm"]


@cache
def _native_level(compiler: Compiler) -> int:
    probe = [*compiler.command, "-march=native", "-dM", "-E", "-x", "c", os.devnull]
    try:
        macros = subprocess.run(probe, stdin=subprocess.DEVNULL, capture_output=True).stdout
    except OSError:
        return 0
    return max(
        level
        for level, features in enumerate(LEVELS)
        if all(f"__{feature.upper()}__".encode() in macros for feature in features)
    )
