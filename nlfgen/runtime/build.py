"""Builds a filter's libraries, or finds them built.

The part "core" is a cffi extension module: the filter, and a wrapper that is the same for every
model and so is compiled once. The other parts are plain libraries with one loop each.
"""

import io
import os
import platform
import re
import shlex
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path

from . import store
from .errors import BuildError
from .toolchain import FLAGS, LEVELS, Compiler, find_compiler, link_flags

MODULE = "_nlfgen_core"
HOST = "_host"  # the folder of host-only C within a package
Sources = Mapping[str, str]  # the text of each C file, by its path within the package

# The wrapper uses Python's stable ABI, so one build serves every version that has it.
PLATFORM = " ".join(
    [sys.platform, platform.machine(), sys.implementation.name, getattr(sys, "abiflags", "")]
)


def parts_of(sources: Sources) -> list[str]:
    paths = map(Path, sorted(sources))
    return [path.stem for path in paths if path.parent.name == HOST and path.suffix == ".c"]


def shipped_key(sources: Sources, part: str, level: int) -> str:
    """Names a library that travels with its package, to machines that may have no compiler."""
    return f"{part}-level{level}-{store.digest(PLATFORM, *_contents(sources, part))}"


def build(sources: Sources, part: str) -> Path:
    compiler = find_compiler()
    flags = [*FLAGS, *compiler.tuning, *shlex.split(os.environ.get("NLFGEN_CFLAGS", ""))]
    wrapper = [str(_wrapper(sources[f"{HOST}/host.h"], compiler))] if part == "core" else []
    facts = [
        PLATFORM,
        compiler.identity,
        *compiler.command,
        *flags,
        *(Path(w).name for w in wrapper),
    ]

    def compile_in(folder: Path) -> Path:
        (folder / HOST).mkdir()
        for name in _needed(sources, part):
            (folder / name).write_text(sources[name], encoding="utf-8")
        compiler.run(
            [*flags, f"{HOST}/{part}.c", *wrapper, "-o", "built.so", *link_flags()], folder
        )
        return folder / "built.so"

    return store.cached(f"{part}-{store.digest(*facts, *_contents(sources, part))}", compile_in)


def _needed(sources: Sources, part: str) -> list[str]:
    portable = [name for name in sorted(sources) if "/" not in name and part == "core"]
    return [*portable, f"{HOST}/host.h", f"{HOST}/{part}.c"]


def _contents(sources: Sources, part: str) -> list[str]:
    return [text for name in _needed(sources, part) for text in (name, sources[name])]


def _wrapper(header: str, compiler: Compiler) -> Path:
    import cffi
    from cffi import recompiler

    def compile_in(folder: Path) -> Path:
        include = Path(sysconfig.get_path("include"))
        if not (include / "Python.h").exists():
            raise BuildError(
                f"Python's C headers are missing from {include}. Install them (Debian and Ubuntu: "
                "`apt install python3-dev`; Fedora: `dnf install python3-devel`)."
            )
        ffi = cffi.FFI()
        ffi.cdef(_declarations(header) + "int nlf_cpu_level(void);")
        text = io.StringIO()  # FFI.emit_c_code would print to the user's terminal
        recompiler.make_c_source(ffi, MODULE, header + _cpu_level(), text)
        (folder / "wrapper.c").write_text(text.getvalue(), encoding="utf-8")
        # No tuning flags here: this code must run on any CPU, in order to say which it is.
        compiler.run(["-O2", "-fPIC", f"-I{include}", "-c", "wrapper.c", "-o", "wrapper.o"], folder)
        return folder / "wrapper.o"

    facts = (header, _cpu_level(), cffi.__version__, sys.version, PLATFORM, compiler.identity)
    return store.cached(f"wrapper-{store.digest(*facts, *compiler.command)}", compile_in)


def _declarations(header: str) -> str:
    """The header as cffi reads it: without the preprocessor's lines and the export marks."""
    return re.sub(r"^#.*$|\bNLF_EXPORT\b", "", header, flags=re.MULTILINE)


def _cpu_level() -> str:
    tests = [
        "    if ({}) return {};\n".format(
            " && ".join(f'__builtin_cpu_supports("{feature}")' for feature in features), level
        )
        for level, features in reversed(list(enumerate(LEVELS)))
        if features
    ]
    return (
        "static int nlf_cpu_level(void)\n{\n#if defined(__x86_64__) || defined(__i386__)\n"
        f"    __builtin_cpu_init();\n{''.join(tests)}#endif\n    return 0;\n}}\n"
    )
