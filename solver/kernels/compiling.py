"""The one way in which kernels are compiled."""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums is allowed. Assuming that NaN and infinity never occur is not.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from ((?:solver|service)\.[\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk where that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # No cache directory is writable.
        compiled._cache = FunctionCache(function)
        # numba's own stamp covers the kernel's file, but not the helpers and constants compiled into it.
        compiled._cache._cache_file._source_stamp = _stamp(Path(inspect.getfile(function)))
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a helper into each kernel that calls it."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


@cache
def _stamp(module: Path) -> bytes:
    """Return a digest of a module and of every module of ours that it imports, however indirectly."""
    sources = [module]
    for source in sources:
        sources += [each for each in _imports(source) if each not in sources]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


@cache
def _imports(module: Path) -> list[Path]:
    found = []
    for parent, names in _IMPORT.findall(module.read_text("utf-8")):
        place = _ROOT.joinpath(*parent.split("."))
        found += [place.with_suffix(".py"), *(place / f"{name}.py" for name in re.findall(r"\w+", names))]
    return [path for path in dict.fromkeys(found) if path.is_file()]
