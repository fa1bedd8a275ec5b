"""The one way to compile a kernel, so that all share their flags and their disk cache."""

import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call, and keep the machine code on disk."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_root() / _source_digest(function.__module__))
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of its callers."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_FLAGS)(function)


def inlined(function: Function) -> Function:
    """Like `helper`, for the few lines of an inner loop that must not cost a call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_FLAGS)(function)


# Fused multiply-add only: the other fast-math flags would let the compiler assume that no NaN occurs.
_FLAGS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}


def _cache_root() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpinu"


@functools.cache
def _source_digest(module: str) -> str:
    """Hash a module with those that it imports from.

    Numba notices a change in a kernel's own file only, and would go on running the old code of its callees.
    """
    found, waiting = {module}, [module]
    while waiting:
        for value in list(vars(sys.modules[waiting.pop()]).values()):
            origin = getattr(value, "__module__", None)
            if isinstance(origin, str) and origin.startswith("mpinu.") and origin not in found:
                found.add(origin)
                waiting.append(origin)
    sources = (Path(str(sys.modules[name].__file__)).read_bytes() for name in sorted(found))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]
